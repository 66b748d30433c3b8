"""Summarise Σ_s w_s g(η_s) at each place, for the weighted sums that `scenarios` describes.

A place's η in all S scenarios is jointly normal, so a sum of log-ratios is normal too. Shares are
summed at fixed points u of that joint distribution, η = m + R u, which all places share.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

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
# A place takes no more points than these, with up to three parts and with more. Means are then
# within about 0.002, and a change costs about four maps at most (benchmarks/change.py).
_MOST_POINTS = (1024, 2048)
# These points at least give the chance of a threshold, a largest part or a class.
_CHANCE_POINTS = 1024
# These give the chance that a part is present.
_PRESENCE_POINTS = 1024


def summed_columns(
    fitted: FittedModel, request: Request, rows: Observations, eta: NormalRows, units: np.ndarray
) -> Columns:
    """Return the request's columns for some places.

    `rows` and `units` are stacked. A place's `eta` has all its scenarios' predictors in turn.
    """
    likelihood, weights, count = fitted.likelihood, request.scenarios.weights, len(eta.mean)
    maps = eta.affine_maps().reshape(count, len(weights), len(likelihood.predictors), -1)
    columns = _alr_columns(likelihood, request, maps) if request.wants_alr else {}
    if not (request.wants_shares or request.above or request.largest):
        return columns

    factors = (units.reshape(count, -1) * weights).astype(np.float32)
    point_counts = _point_counts(likelihood, request, maps)
    for point_count in np.unique(point_counts).tolist():
        places = np.flatnonzero(point_counts == point_count)
        by_scenario = [
            _share_draws(fitted, request, rows.take(len(weights) * places + s), one, point_count)
            for s, one in enumerate(maps[places].swapaxes(0, 1))
        ]
        for batches in zip(*by_scenario, strict=True):
            block = places[batches[0][0]]
            sums = sum(factors[block, s, None, None] * one for s, (_, one) in enumerate(batches))
            for name, values in _share_columns(fitted, request, np.asarray(sums)).items():
                columns.setdefault(name, np.empty(count))[block] = values
    if request.classes is None and request.wants_shares and has_absences(likelihood):
        columns |= _presence_columns(likelihood, weights, maps)
    return columns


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
    fitted: FittedModel, request: Request, rows: Observations, maps: np.ndarray, count: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks of places, each with one scenario's shares: places × parts × points."""
    likelihood = fitted.likelihood
    if request.kind_for(likelihood) == "expected":
        is_bulk = summaries.enough_points(request.level) <= BULK_POINTS
        batches = expected_draws(fitted, rows, maps, count, is_bulk=is_bulk)
        return ((block, expected) for block, _, expected in batches)
    if has_absences(likelihood):
        return _draws_of(likelihood.mean_shares, maps, count)
    return summaries.shares_at(likelihood.to_alr @ maps, normal_points(count, maps.shape[2] - 1))


def _draws_of(
    function: Callable[[np.ndarray], np.ndarray], maps: np.ndarray, count: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks of places, each with a function of η at the fixed points."""
    points = np.column_stack([normal_points(count, maps.shape[2] - 1), np.ones(count)])
    for block in blocks(len(maps), _BLOCK_CELLS // (count * maps.shape[1])):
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


def _presence_columns(likelihood: Likelihood, weights: np.ndarray, maps: np.ndarray) -> Columns:
    chances = np.zeros((len(maps), len(likelihood.parts)))
    for weight, one in zip(weights, maps.swapaxes(0, 1), strict=True):
        for block, draws in _draws_of(likelihood.chances_present, one, _PRESENCE_POINTS):
            chances[block] += weight * draws.mean(axis=-1)
    return {f"{part}_presence": chances[:, k] for k, part in enumerate(likelihood.parts)}


def _alr_columns(likelihood: Likelihood, request: Request, maps: np.ndarray) -> Columns:
    summed = likelihood.to_alr @ np.tensordot(request.scenarios.weights, maps, (0, 1))
    mean, roots, labels = summed[..., -1], summed[..., :-1], alr_labels(likelihood)
    summary = summaries.summarise_normal(mean, roots @ roots.mT, request.level)
    columns = summaries.as_columns(labels, summary)
    if request.scenarios.baseline:
        # A change that is nothing but rounding is no rise.
        rises = special.ndtr((mean - _ROUNDING) / summary[..., 1].clip(_ROUNDING**2))
        columns |= {f"{label}_prob_rise": rises[:, k] for k, label in enumerate(labels)}
    return columns
