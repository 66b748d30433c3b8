"""Where a model does not suit its data. As in `checks`, each gives a message with a remedy."""

import numpy as np

from spatialcoda.data.composition import advice_on_zeros
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import predict_rows
from spatialcoda.prediction.request import Request
from spatialcoda.results.residuals import fitted_coordinates, residuals
from spatialcoda.runtime.threads import single_threaded_blas

# Mean and expected shares differ if some part's do by this much, on average over so many rows.
_NOTABLE_SHARE, _MOST_ROWS = 0.02, 100
# Amounts differ if they do by this fraction.
_NOTABLE_RATIO = 0.1
# Tails are heavy above this excess kurtosis, if normal ones would reach it with less than this
# chance. The test needs so many rows. Arabidopsis has 0.9, and the t serves it (heavy_tails.py).
_HEAVY_KURTOSIS, _FALSE_ALARMS, _FEWEST_ROWS = 0.7, 0.001, 20
# The rows of a level of two conflict if their errors are so many times the median one, which
# for normal errors is four sds. Rows of this leverage or more have no say in that median.
_CONFLICT, _LONE_LEVERAGE = 6, 0.9
# A median of few errors may be far too small. With so many degrees of freedom the limit doubles.
_UNSTEADY_FREEDOM = 8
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


def pairs_in_conflict(fitted: FittedModel) -> list[str]:
    """Find rows that disagree where a heavy tail cannot tell which of them is the outlier."""
    if not fitted.likelihood.convolves or not fitted.latent.paired_rows.any():
        return []
    model = fitted.latent
    errors = np.abs(fitted.likelihood.coordinates(model.rows) - fitted_coordinates(fitted))
    # A row pulls the fit towards itself, and one that is alone in its level has no error left.
    spreads = np.sqrt(1 - model.leverages.clip(max=_LONE_LEVERAGE)) / model.rows.root_weights
    errors /= spreads[:, None]
    typical = np.nanmedian(errors[model.leverages < _LONE_LEVERAGE], axis=0)
    limit = _CONFLICT * (1 + _UNSTEADY_FREEDOM / (1 - model.leverages).sum()) * typical
    in_conflict = model.paired_rows & (errors > limit).any(axis=1)
    if not in_conflict.any():
        return []
    return [
        f"The values in {fitted.survey.rows.name_rows(in_conflict)} disagree with others in a "
        "level of few rows, so the t cannot tell which is the outlier, and that level's intervals "
        "are rough. Pool such levels, or give them an IID effect."
    ]


def mean_is_not_expected(fitted: FittedModel) -> list[str]:
    """Say whether the noise is so large that the default prediction is not the mean of samples."""
    if fitted.likelihood.given_presence.mean_is_expected:
        return []
    if fitted.doubt_on_means:
        return [fitted.doubt_on_means]
    survey = fitted.survey
    some = np.random.default_rng(0).permutation(len(survey.rows))[:_MOST_ROWS]
    rows = fitted.rows(survey.rows.take(some))
    with single_threaded_blas():
        mean = predict_rows(fitted, rows, Request(kind="mean"))
        expected = predict_rows(fitted, rows, Request(kind="expected"))
    means, expectations = (
        np.array([columns[f"{part}_mean"] for part in survey.parts]) for columns in (mean, expected)
    )
    # Two parts have one gap but for rounding, and the first is the one to name.
    gaps = np.abs(expectations - means).mean(axis=1).round(4)
    if gaps.max() > _NOTABLE_SHARE:
        part, gap = survey.parts[gaps.argmax()], f"{gaps.max():.2f}"
    else:
        # Trace amounts are all tiny shares, so they are compared by their ratios.
        ratios = np.abs(means / expectations - 1).mean(axis=1)
        if survey.whole is None or not ratios.max() > _NOTABLE_RATIO:
            return []
        part, gap = survey.parts[ratios.argmax()], f"{ratios.max():.0%}"
    return [
        f"The noise is large, so the default prediction of {part!r} differs by {gap} on "
        "average from the mean share of new samples. To map that mean, use kind='expected'."
    ]
