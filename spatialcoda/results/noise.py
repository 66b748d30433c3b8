"""Where the rows' noise is not what the family says: in its tails, weights, size or places."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from spatialcoda.inference.resolving import solver_and_mode
from spatialcoda.numerics.weights import weighted_quantiles
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.results.groups import Groups
from spatialcoda.results.residuals import residuals
from spatialcoda.runtime.errors import NoSolution
from spatialcoda.runtime.findings import Finding, Gravity
from spatialcoda.runtime.threads import numerical_work

# Tails are heavy above this excess kurtosis, if normal ones would reach it with less than this
# chance. The test needs so many rows. Arabidopsis has 0.9, and the t serves it (heavy_tails.py).
_HEAVY_KURTOSIS, _FALSE_ALARMS, _FEWEST_ROWS = 0.7, 0.001, 20
# A row can hold another mode only if its leverage is above this,
_LEAST_LEVERAGE = 0.1
# and its log density is this far below its peak.
_LEAST_DROP = 1.5
# Of those rows, the farthest are tested.
_MOST_TESTED = 50
# These are the multiples of a row's residual by which its η is moved.
_MOVES = np.linspace(-1.5, 1.5, 181)
# Rows conflict if the density along that line has this multiple of the fit's sd (defaults.py).
_WIDER = 1.25
# An effect is tried at this multiple of the way to its sd's upper tail.
_BEYOND = 1.3
# The mean log α then moves by more than this if the approximation fails (defaults.py).
_RUNAWAY = 0.7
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
    scores = _quantile_residuals(fitted).to_numpy()
    excess = heavy_kurtosis(scores[np.isfinite(scores).all(axis=1)])
    if excess is None:
        return []
    problem = (
        f"The residuals have heavy tails: their excess kurtosis is {excess:.1f}, where a normal "
        "has 0."
    )
    return [Finding("tails", Gravity.DOUBT, problem, "Try family='logistic-t', and compare.")]


def heavy_kurtosis(values: np.ndarray) -> float | None:
    """Return the excess of Mardia's kurtosis, if it shows heavy tails.

    That is the mean fourth power of the rows' Mahalanobis distances. An outlying row shows in
    several columns at once, which a test of each column would waste.
    """
    from scipy import stats

    count, width = values.shape
    if count < max(_FEWEST_ROWS, 2 * width):
        return None
    whitened = np.sqrt(count) * np.linalg.qr(values - values.mean(axis=0))[0]
    kurtosis = np.mean((whitened**2).sum(axis=1) ** 2)
    # For normal rows it has about this mean, sd and skewness.
    limit = width * (width + 2)
    mean, sd = limit * (count - 1) / (count + 1), np.sqrt(8 * limit / count)
    chance = stats.pearson3.sf(kurtosis, (width + 8) * sd / limit, mean, sd)
    # For a t, this is the excess kurtosis of each column.
    excess = 3 * (kurtosis / mean - 1)
    return float(excess) if excess > _HEAVY_KURTOSIS and chance < _FALSE_ALARMS else None


def rows_in_conflict(fitted: FittedModel) -> list[Finding]:
    """Find rows that disagree where a heavy tail cannot tell which of them is the outlier.

    Their η then has several modes, which the fit's normal may not span. So the coefficients are
    moved towards each far row, as least squares would move them, and the density is measured.
    """
    model, family = fitted.latent, fitted.likelihood
    if not family.convolves:
        return []
    eta, covariances = model.row_moments(fitted.posterior.moments, slice(0, len(model.rows)))
    errors = np.nan_to_num(family.coordinates(model.rows) - eta)
    at_fit, at_peaks = family.log_density(model.rows, np.stack([eta, eta + errors]), fitted.psi)
    # A smooth term is held in place by its prior, as an effect is.
    model = model.plain
    drops = np.where(model.leverages(fitted.theta) > _LEAST_LEVERAGE, at_peaks - at_fit, 0)
    suspects = np.argsort(-drops)[: min((drops > _LEAST_DROP).sum(), _MOST_TESTED)]
    if len(suspects) == 0:
        return []
    scaled = model.covariates * model.rows.root_weights[:, None]
    of_entries = sparse.kron(sparse.csr_array(scaled.T @ scaled), sparse.eye_array(eta.shape[1]))
    gram = (model.sparse_selection.T @ of_entries @ model.sparse_selection).toarray()

    in_conflict = np.zeros(len(eta), dtype=bool)
    for row in suspects:
        pull = errors[row] @ np.tensordot(model.covariates[row], model.selection, 1)
        moves = model.covariates @ (model.selection @ np.linalg.solve(gram, pull))
        moves /= np.linalg.norm(moves[row])
        # With shared coefficients, this is not the direction of the row's residual.
        direction = moves[row]
        distances = _MOVES * (errors[row] @ direction)
        moved = eta + distances[:, None, None] * moves
        density = special.softmax(family.log_density(model.rows, moved, fitted.psi).sum(axis=1))
        if density @ distances**2 > _WIDER**2 * direction @ covariances[row] @ direction:
            in_conflict |= moves @ direction > 0.5
    if not in_conflict.any():
        return []
    problem = (
        f"The values in {fitted.survey.rows.name_rows(in_conflict)} disagree, and the terms set "
        "those rows apart, as a small level does. The t cannot tell which is the outlier, so "
        "their intervals would be too narrow."
    )
    remedy = "Check those values, pool such levels, or give them an IID effect in place of a term."
    return [Finding("conflict", Gravity.DOUBT, problem, remedy, in_conflict)]


def precision_runs_away(fitted: FittedModel) -> list[Finding]:
    """Test whether slightly larger effects, if they enter log α, would leave the mode no bound.

    Laplace's approximation breaks down there, and the posterior of their sds stops short of it.
    """
    model, weights = fitted.latent, fitted.posterior.sample_weights
    if not model.likelihood.per_part or not model.effects or len(weights) == 1:
        return []
    solver, at_mode = solver_and_mode(model, fitted.posterior)
    for effect in model.effects:
        loadings = effect.sharing.loadings(fitted.theta_sample[:, effect.sharing_theta])
        sizes = np.linalg.norm(loadings, axis=(1, 2))
        in_tail = sizes >= weighted_quantiles(sizes, weights, np.array([0.95]))
        tail = np.average(fitted.theta_sample, axis=0, weights=weights * in_tail)
        try:
            with numerical_work():
                beyond = solver.solve(fitted.theta + _BEYOND * (tail - fitted.theta), at_mode)
            change = (beyond.eta_mean - at_mode.eta_mean)[:, model.likelihood.shares_at].mean()
        except NoSolution:
            change = np.inf
        if not abs(change) < _RUNAWAY:
            problem = (
                f"The effect {effect.sharing.name!r} can follow single rows, and "
                "parametrization='alpha' then understates it."
            )
            return [Finding("precision", Gravity.MISFIT, problem, "Use family='dirichlet'.")]
    return []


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
