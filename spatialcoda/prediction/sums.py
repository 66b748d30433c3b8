"""Summarise Σ_s w_s g(η_s) at each place, for the weighted sums that `scenarios` describes.

In each stratum h of θ, a place's η in all S scenarios is jointly normal, so a sum of log-ratios is
a mixture of normals. Shares are summed at fixed points, which all places share. The H strata take
equal runs of the normal points u, at which η = m_h + R_h u. One affine map serves all of them, if
a point holds √H (u, 1) in its own stratum's columns, and zeros in the others:

    η = m + [R_1, m_1 − m, …, R_H, m_H − m] point / √H,    where m is the mean of the m_h.

That matrix is a root of the mixture's covariance, as R is of one normal's.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, special
from scipy.optimize.elementwise import find_root

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.points import normal_points
from spatialcoda.prediction import summaries
from spatialcoda.prediction.expected_draws import BULK_POINTS, expected_draws
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.predictive import NormalRows
from spatialcoda.prediction.request import Columns, Request, alr_labels, has_absences
from spatialcoda.runtime.threads import blocks

# A block of draws has about this many numbers, and so stays in the cache.
_BLOCK_CELLS = 130_000
_ROUNDING = 1e-6
# A sum that cancels keeps this variance, so that its quantiles can be found.
_LEAST_VARIANCE = 1e-18
# A quantile of a mixture is found to within this in its normal score.
_SCORE_TOLERANCE = 1e-3
# A place takes no more points than these, with up to three parts and with more. Means are then
# within about 0.002, and a change costs about four maps at most (benchmarks/change.py).
_MOST_POINTS = (1024, 2048)
# These points at least give the chance of a threshold, a largest part or a class.
_CHANCE_POINTS = 1024
# These give the chance that a part is present.
_PRESENCE_POINTS = 1024


def summed_columns(
    fitted: FittedModel,
    request: Request,
    rows: Observations,
    strata: list[NormalRows],
    units: np.ndarray,
) -> Columns:
    """Return the request's columns for some places.

    `rows` and `units` are stacked. A place's η has all its scenarios' predictors in turn.
    """
    likelihood, weights, count = fitted.likelihood, request.scenarios.weights, len(strata[0].mean)
    columns = _alr_columns(likelihood, request, strata) if request.wants_alr else {}
    if not (request.wants_shares or request.above or request.largest):
        return columns

    maps = _affine_maps(strata).reshape(count, len(weights), len(likelihood.predictors), -1)
    factors = (units.reshape(count, -1) * weights).astype(np.float32)
    point_counts = _point_counts(likelihood, request, maps)
    for point_count in np.unique(point_counts).tolist():
        places, points = np.flatnonzero(point_counts == point_count), _points(strata, point_count)
        by_scenario = [
            _share_draws(fitted, request, rows.take(len(weights) * places + s), one, points)
            for s, one in enumerate(maps[places].swapaxes(0, 1))
        ]
        for batches in zip(*by_scenario, strict=True):
            block = places[batches[0][0]]
            sums = sum(factors[block, s, None, None] * one for s, (_, one) in enumerate(batches))
            for name, values in _share_columns(fitted, request, np.asarray(sums)).items():
                columns.setdefault(name, np.empty(count))[block] = values
    if request.classes is None and request.wants_shares and has_absences(likelihood):
        columns |= _presence_columns(likelihood, weights, maps, _points(strata, _PRESENCE_POINTS))
    return columns


def _affine_maps(strata: list[NormalRows]) -> np.ndarray:
    """Return each place's matrix of this module's formula, with m as its last column."""
    mean = np.mean([eta.mean for eta in strata], axis=0)
    maps = [NormalRows(eta.mean - mean, eta.covariance).affine_maps() for eta in strata]
    return np.dstack([*(one / len(strata) ** 0.5 for one in maps), mean])


def _points(strata: list[NormalRows], count: int) -> np.ndarray:
    """Return that formula's points. Each ends with a spare normal number, which picks ψ."""
    normals = normal_points(count, strata[0].mean.shape[1] + 1)
    runs = np.split(np.column_stack([normals[:, :-1], np.ones(count)]), len(strata))
    return np.column_stack([len(strata) ** 0.5 * linalg.block_diag(*runs), normals[:, -1]])


def _point_counts(likelihood: Likelihood, request: Request, maps: np.ndarray) -> np.ndarray:
    """Return how many points each place needs, which its least certain scenario decides."""
    roots = likelihood.to_alr @ maps.reshape(-1, *maps.shape[2:])[..., :-1]
    counts = summaries.points_for_shares(roots @ roots.mT, request.level)
    wants_chances = request.above or request.largest or request.classes is not None
    # The far tails need their points, however many those are.
    most = max(_MOST_POINTS[len(likelihood.parts) > 3], summaries.enough_points(request.level))
    least = _CHANCE_POINTS if wants_chances else 0
    return counts.reshape(len(maps), -1).max(axis=1).clip(least, most)


def _share_draws(
    fitted: FittedModel, request: Request, rows: Observations, maps: np.ndarray, points: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks of places, each with one scenario's shares: places × parts × points."""
    likelihood = fitted.likelihood
    if request.kind_for(likelihood) == "expected":
        is_bulk = summaries.enough_points(request.level) <= BULK_POINTS
        batches = expected_draws(fitted, rows, maps, points, is_bulk=is_bulk)
        return ((block, expected) for block, _, expected in batches)
    if has_absences(likelihood):
        return _draws_of(likelihood.mean_shares, maps, points)
    return summaries.shares_at(likelihood.to_alr @ maps, points[:, :-1])


def _draws_of(
    function: Callable[[np.ndarray], np.ndarray], maps: np.ndarray, points: np.ndarray
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks of places, each with a function of η at the fixed points."""
    points = np.column_stack([points[:, :-1], np.ones(len(points))])
    for block in blocks(len(maps), _BLOCK_CELLS // (len(points) * maps.shape[1])):
        yield block, function(points @ maps[block].mT).mT


def _share_columns(fitted: FittedModel, request: Request, sums: np.ndarray) -> Columns:
    parts = fitted.likelihood.parts
    if request.classes is not None:
        chances = request.classes.chances(sums[:, np.argsort(fitted.survey.order)])
        return dict(zip(request.columns(fitted), [chances.argmax(axis=0), *chances], strict=True))
    columns = request.chances_among(parts, sums)
    if request.wants_shares:
        columns |= request.summary_of(parts, sums)
    return columns


def _presence_columns(
    likelihood: Likelihood, weights: np.ndarray, maps: np.ndarray, points: np.ndarray
) -> Columns:
    chances = np.zeros((len(maps), len(likelihood.parts)))
    for weight, one in zip(weights, maps.swapaxes(0, 1), strict=True):
        for block, draws in _draws_of(likelihood.chances_present, one, points):
            chances[block] += weight * draws.mean(axis=-1)
    return {f"{part}_presence": chances[:, k] for k, part in enumerate(likelihood.parts)}


def _alr_columns(likelihood: Likelihood, request: Request, strata: list[NormalRows]) -> Columns:
    to_sums, labels = np.kron(request.scenarios.weights, likelihood.to_alr), alr_labels(likelihood)
    means = np.array([eta.mean @ to_sums.T for eta in strata])
    variances = np.array([((to_sums @ eta.covariance) * to_sums).sum(axis=2) for eta in strata])
    sds = np.sqrt(variances.clip(_LEAST_VARIANCE))
    columns = summaries.as_columns(labels, _mixture_summary(means, sds, request.level))
    if request.scenarios.baseline:
        # A change that is nothing but rounding is no rise.
        rises = special.ndtr((means - _ROUNDING) / sds).mean(axis=0)
        columns |= {f"{label}_prob_rise": rises[:, k] for k, label in enumerate(labels)}
    return columns


def _mixture_summary(means: np.ndarray, sds: np.ndarray, level: float) -> np.ndarray:
    """Summarise an equal mixture of normals. Both arrays are strata × places × coordinates."""

    def excess(value: np.ndarray, score: np.ndarray, entry: np.ndarray) -> np.ndarray:
        mean, sd = (one.reshape(len(one), -1).take(entry, axis=1) for one in (means, sds))
        return special.ndtri(special.ndtr((value - mean) / sd).mean(axis=0)) - score

    # The normals' own quantiles bracket the mixture's.
    scores = special.ndtri(summaries.probabilities(level))
    own = means[..., None] + sds[..., None] * scores
    roots = find_root(
        excess,
        (own.min(axis=0), own.max(axis=0)),
        args=(scores, np.arange(means[0].size).reshape(*means[0].shape, 1)),
        tolerances={"fatol": _SCORE_TOLERANCE},
    )
    sd = np.sqrt((sds**2).mean(axis=0) + means.var(axis=0))
    return np.dstack([means.mean(axis=0), sd, roots.x])
