"""Where the rows' noise is not what the family says: in its tails, its weights or its places."""

import numpy as np
import pandas as pd

from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.results.groups import Groups
from spatialcoda.results.residuals import fitted_coordinates, residuals
from spatialcoda.runtime.findings import Finding, Gravity

# Tails are heavy above this excess kurtosis, if normal ones would reach it with less than this
# chance. The test needs so many rows. Arabidopsis has 0.9, and the t serves it (heavy_tails.py).
_HEAVY_KURTOSIS, _FALSE_ALARMS, _FEWEST_ROWS = 0.7, 0.001, 20
# The rows of a level of two conflict if their errors are so many times the median one, which
# for normal errors is four sds. Rows of this leverage or more have no say in that median.
_CONFLICT, _LONE_LEVERAGE = 6, 0.9
# A median of few errors may be far too small. With so many degrees of freedom the limit doubles.
_UNSTEADY_FREEDOM = 8
# Weights are no precisions if the squared residuals rise with more than this power of them, by
# this many standard errors. Beyond a half, equal weights are nearer to the truth.
_WEIGHT_POWER, _WEIGHT_ERRORS = 0.5, 3.5
# That matters if the residuals' weighted mean square, which should be one, is above this.
_TOO_NOISY = 1.2
# The rows of a place are alike if their residuals have this correlation, by this many standard
# errors. That matters if at least this share of the rows has a sister.
_SISTER_CORRELATION, _SISTER_ERRORS, _WITH_SISTERS = 0.2, 3.5, 0.2


def weights_are_no_precisions(fitted: FittedModel) -> list[Finding]:
    """Test whether the quantile residuals grow with the weights, which should have evened them."""
    from scipy import stats

    if fitted.survey.weights is None:
        return []
    squares = (_quantile_residuals(fitted) ** 2).mean(axis=1).to_numpy()
    is_known = squares > 0
    log_weights = fitted.latent.rows.log_weights[is_known]
    if len(log_weights) < _FEWEST_ROWS or np.ptp(log_weights) == 0:
        return []
    line = stats.linregress(log_weights, np.log(squares[is_known]))
    of_heavy_rows = np.average(squares[is_known], weights=np.exp(log_weights))
    if line.slope < max(_WEIGHT_POWER, _WEIGHT_ERRORS * line.stderr) or of_heavy_rows < _TOO_NOISY:
        return []
    problem = (
        f"The noise does not fall with the weight {fitted.survey.weights!r} as a precision's "
        "would, so intervals are too narrow for heavy rows. Survey weights are no precisions."
    )
    return [Finding("weights", Gravity.MISFIT, problem, "Fit without weights=.")]


def heavy_tails(fitted: FittedModel) -> list[Finding]:
    """Test the kurtosis of a normal family's quantile residuals, if the t could take its place."""
    family = fitted.likelihood.given_presence
    if family.noise(fitted.psi) is None or family.options.zeros in ("censor", "absent"):
        return []
    scores = _quantile_residuals(fitted)
    scores = scores[np.isfinite(scores).all(axis=1)]
    if not has_heavy_tails(scores.to_numpy()):
        return []
    kurtoses = scores.kurtosis()
    problem = (
        f"The residuals have heavy tails: the excess kurtosis of {kurtoses.idxmax()!r} is "
        f"{kurtoses.max():.1f}, where a normal has 0."
    )
    return [Finding("tails", Gravity.DOUBT, problem, "Try family='logistic-t', and compare.")]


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


def pairs_in_conflict(fitted: FittedModel) -> list[Finding]:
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
    problem = (
        f"The values in {fitted.survey.rows.name_rows(in_conflict)} disagree with others in a "
        "level of few rows, so the t cannot tell which is the outlier, and that level's intervals "
        "are rough."
    )
    remedy = "Pool such levels, or give them an IID effect instead."
    return [Finding("conflict", Gravity.DOUBT, problem, remedy, in_conflict)]


def sisters_are_alike(fitted: FittedModel, *, has_short_range: bool) -> list[Finding]:
    """Say whether a place's rows share more than the model allows, unless an effect names it.

    A field can hide that from the residuals, by a range that is too short for its mesh.
    """
    places = Groups.of_places(fitted)
    sisters = np.bincount(places.numbers)[places.numbers] - 1
    if np.mean(sisters > 0) < _WITH_SISTERS or 1 in places.per_level(fitted).values():
        return []
    if has_short_range:
        problem = "The rows share places, and the field's short range may only stand for that."
    else:
        errors = residuals(fitted, "alr", np.random.default_rng(0))
        errors = errors.mul(fitted.latent.rows.root_weights, axis=0)
        scores = (errors - errors.mean()) / errors.std()
        of_sisters = scores.groupby(places.numbers).transform("sum") - scores
        products = (scores * of_sisters).mean(axis=1).to_numpy() / np.where(
            sisters, sisters, np.nan
        )
        correlation = pd.Series(products).mean()
        if not correlation > max(
            _SISTER_CORRELATION, _SISTER_ERRORS * places.standard_error(products)
        ):
            return []
        problem = (
            f"The residuals of rows at one place have a correlation of {correlation:.2f}, so they "
            "say less than the model assumes, and its intervals are too narrow."
        )
    remedy = "Add Replicated(IID(column)) to the effects, for a column that names the place."
    return [Finding("places", Gravity.DOUBT, problem, remedy)]


def _quantile_residuals(fitted: FittedModel) -> pd.DataFrame:
    return residuals(fitted, "quantile", np.random.default_rng(0))
