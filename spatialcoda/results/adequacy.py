"""Where a model does not suit its data. As in `checks`, each gives a message with a remedy."""

import numpy as np

from spatialcoda.data.composition import advice_on_zeros
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import predict_rows
from spatialcoda.prediction.request import Request
from spatialcoda.results.residuals import residuals
from spatialcoda.runtime.threads import single_threaded_blas

# Mean and expected shares differ if some part's do by this much, on average over so many rows.
_NOTABLE_SHARE, _MOST_ROWS = 0.02, 100
# Tails are heavy above this excess kurtosis, if normal ones would reach it with less than this
# chance. The test needs so many rows. Arabidopsis has 0.9, and the t serves it (heavy_tails.py).
_HEAVY_KURTOSIS, _FALSE_ALARMS, _FEWEST_ROWS = 0.7, 0.001, 20
# A shared intercept is off if a coordinate's mean misses it by so many of that coordinate's sds.
_OFF_CENTRE = 1.0


def many_replaced_zeros(fitted: FittedModel) -> list[str]:
    """Advise another treatment, if a value stands in for many of a part's zeros."""
    family, survey = fitted.likelihood.given_presence, fitted.survey
    if family.counts or family.options.zeros not in ("replace", "shrink"):
        return []
    advice = advice_on_zeros(survey.parts, survey.raw)
    return [advice] if advice else []


def one_intercept_for_unlike_parts(fitted: FittedModel) -> list[str]:
    """Say whether an effect, or the noise, has to make up for intercepts that the model lacks."""
    model, likelihood = fitted.latent, fitted.likelihood
    if fitted.survey.design.coefficients != "shared" or len(likelihood.parts) < 3:
        return []
    of_terms = model.covariates @ fitted.posterior.moments.coefficients @ likelihood.to_alr.T
    unexplained = np.ma.masked_invalid(likelihood.coordinates(model.rows) - of_terms)
    if not (np.abs(unexplained.mean(axis=0)) > _OFF_CENTRE * unexplained.std(axis=0)).any():
        return []
    substitute = f"effect {model.sharings[0].name!r}" if model.sharings else "noise"
    return [
        f"The parts share one intercept, but their mean log-ratios differ, so the {substitute} "
        "stands in for their intercepts. Use separate coefficients: Type II, IV, VI or VIII."
    ]


def heavy_tails(fitted: FittedModel) -> list[str]:
    """Test the kurtosis of a normal family's left-out residuals, if the t could take its place."""
    family = fitted.likelihood.given_presence
    if family.noise(fitted.psi) is None or family.options.zeros in ("censor", "absent"):
        return []
    scores = residuals(fitted, "quantile", np.random.default_rng(0))
    scores = scores[np.isfinite(scores).all(axis=1)]
    if not has_heavy_tails(scores.to_numpy()):
        return []
    kurtoses = scores.kurtosis()
    return [
        f"The residuals have heavy tails: the excess kurtosis of {kurtoses.idxmax()!r} is "
        f"{kurtoses.max():.1f}, where a normal has 0. Try family='logistic-t', and compare."
    ]


def has_heavy_tails(values: np.ndarray) -> bool:
    """Test Mardia's kurtosis: the mean fourth power of the rows' Mahalanobis distances.

    An outlying row shows in several columns at once, which a test of each column would waste.
    """
    from scipy import stats

    count, width = values.shape
    if count < max(_FEWEST_ROWS, 2 * width):
        return False
    whitened = np.sqrt(count) * np.linalg.qr(values - values.mean(axis=0))[0]
    kurtosis = np.mean((whitened**2).sum(axis=1) ** 2)
    # For normal rows it has about this mean, sd and skewness.
    limit = width * (width + 2)
    mean, sd = limit * (count - 1) / (count + 1), np.sqrt(8 * limit / count)
    chance = stats.pearson3.sf(kurtosis, (width + 8) * sd / limit, mean, sd)
    # For a t, this is the excess kurtosis of each column.
    excess = 3 * (kurtosis / mean - 1)
    return bool(excess > _HEAVY_KURTOSIS and chance < _FALSE_ALARMS)


def mean_is_not_expected(fitted: FittedModel) -> list[str]:
    """Say whether the noise is so large that the default prediction is not the mean of samples."""
    if fitted.likelihood.given_presence.mean_is_expected:
        return []
    survey = fitted.survey
    some = np.random.default_rng(0).permutation(len(survey.rows))[:_MOST_ROWS]
    rows = fitted.rows(survey.rows.take(some))
    with single_threaded_blas():
        mean = predict_rows(fitted, rows, Request(kind="mean"))
        expected = predict_rows(fitted, rows, Request(kind="expected"))
    gaps = {
        part: np.abs(expected[f"{part}_mean"] - mean[f"{part}_mean"]).mean()
        for part in survey.parts
    }
    part = max(gaps, key=lambda name: gaps[name])
    if not gaps[part] > _NOTABLE_SHARE:
        return []
    return [
        f"The noise is large, so the default prediction of {part!r} differs by {gaps[part]:.2f} on "
        "average from the mean share of new samples. To map that mean, use kind='expected'."
    ]
