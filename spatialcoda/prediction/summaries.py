"""Compute means, sds and quantiles of normal variables, and of the shares that are made from them.

A row's K alr coordinates are z ~ N(m, V), plus any noise ε of a new observation. Its shares,

    μ = softmax(z₁, …, z_K, 0),

have no moments in closed form. They are summarised at z = m + R u + ε, where R Rᵀ = V, and the u
are fixed quasi-random points that stand in for standard normal draws. With two or three parts
and no noise, `quadrature` takes the rows for which it is cheaper.

Every row uses the same fixed points. Its route and their number depend on that row alone, so a
result never depends on which other rows are predicted with it.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.numerics.points import normal_points
from spatialcoda.prediction import quadrature
from spatialcoda.runtime.threads import blocks

# A summary holds these along its last axis.
STATISTICS = ("mean", "sd", "lower", "median", "upper")

_FEWEST_POINTS = 256
# These are the largest sds of a log-ratio that 256, 512, ... points summarise to within 0.01 in
# a quantile.
_DOUBLING_SDS = (0.4, 0.6, 0.9, 1.4, 2.0, 3.0)
# The points double again when the number of coordinates passes each of these.
_DOUBLING_DIMENSIONS = (3, 7)
# So many points are to lie outside an interval, unless that takes over 2¹⁷ points in all.
_POINTS_IN_TAILS = 12
_MOST_POINTS_EXPONENT = 17

# A node of the quadrature takes as long as this many fixed points.
_POINTS_PER_NODE = 20

# A block of this many numbers fits the processor's cache.
_CACHED_CELLS = 130_000
# Values are clipped to this size, which single precision holds with room to spare.
_LARGEST_SINGLE = 1e30
# A Cholesky pivot below this fraction of its variance is rounding error.
_PIVOT_TOLERANCE = 1e-9
_NEWTON_STEPS = 3


class NoiseMixture:
    """The noise ε is N(0, Σ), where Σ is one of several `covariances` that are equally likely.

    Their mean is `covariance`.
    """

    def __init__(self, covariances: np.ndarray, covariance: np.ndarray) -> None:
        self.covariance = covariance
        self.component_variances = _variances(covariances)
        self._component_roots = lower_root(covariances)
        self._points_by_count: dict[int, np.ndarray] = {}

    def points(self, count: int) -> np.ndarray:
        """Return `count` fixed points: K columns of standard normal u, and then K columns of ε."""
        if count not in self._points_by_count:
            self._points_by_count[count] = self._new_points(count)
        return self._points_by_count[count]

    def _new_points(self, count: int) -> np.ndarray:
        dimension = len(self.covariance)
        normals = normal_points(count, 2 * dimension + 1)
        for_noise = normals[:, :dimension]
        for_coordinates = normals[:, dimension:-1]
        for_component = special.ndtr(normals[:, -1])

        component_count = len(self._component_roots)
        components = np.minimum((for_component * component_count).astype(int), component_count - 1)
        noise = (self._component_roots[components] @ for_noise[..., None])[..., 0]

        # Whitening and then rescaling makes the points' means and covariances exact.
        points = np.hstack([for_coordinates, noise - noise.mean(axis=0)])
        points = points @ np.linalg.inv(np.linalg.cholesky(points.T @ points / count)).T
        points[:, dimension:] = points[:, dimension:] @ np.linalg.cholesky(self.covariance).T
        return points


class RowNoise(NamedTuple):
    """Row i has the mixture's noise times `scales[i]`, which is one over the root of its weight."""

    mixture: NoiseMixture
    scales: np.ndarray

    @property
    def covariances(self) -> np.ndarray:
        return self.scales[:, None, None] ** 2 * self.mixture.covariance

    def take(self, rows: np.ndarray) -> "RowNoise":
        return RowNoise(self.mixture, self.scales[rows])


def as_columns(labels: Sequence[str], summary: np.ndarray) -> dict[str, np.ndarray]:
    """Split a rows × labels × statistics array into columns called ``<label>_<statistic>``."""
    return {
        f"{label}_{statistic}": summary[:, k, j]
        for k, label in enumerate(labels)
        for j, statistic in enumerate(STATISTICS)
    }


def probabilities(level: float) -> np.ndarray:
    """Return the probabilities below an interval's lower end, the median and the upper end."""
    return np.array([1 - level, 1, 1 + level]) / 2


def summarise_normal(
    mean: np.ndarray, covariance: np.ndarray, level: float, noise: RowNoise | None = None
) -> np.ndarray:
    """Summarise each coordinate of N(mean, covariance) plus any `noise`: rows × K × statistics."""
    variance = np.maximum(_variances(covariance), 0)[..., None]
    normal_quantile = special.ndtri((1 + level) / 2)
    if noise is None:
        sd = np.sqrt(variance)
        half_width = sd * normal_quantile
    else:
        sd = np.sqrt(variance + _variances(noise.covariances)[..., None])
        of_components = noise.scales[:, None, None] ** 2 * noise.mixture.component_variances.T
        component_sds = np.sqrt(variance + of_components)
        # The components are scaled so that their mixture has exactly the sd that is reported.
        component_sds *= sd / np.sqrt((component_sds**2).mean(axis=-1, keepdims=True))
        half_width = _mixture_quantile(component_sds, normal_quantile, sd * normal_quantile)
    quantiles = mean[..., None] + half_width * np.array([-1, 0, 1])
    return np.concatenate([mean[..., None], sd, quantiles], axis=-1)


def _mixture_quantile(sds: np.ndarray, normal_quantile: float, start: np.ndarray) -> np.ndarray:
    """Return a quantile q of an equal mixture of centred normals, whose sds are the last axis.

    Newton's method solves for the mixture's normal score, which is nearly linear in q:

        −Φ⁻¹(mean of Φ(−q / sds)) = normal_quantile.
    """
    quantile = start
    for _ in range(_NEWTON_STEPS):
        standardised = quantile / sds
        score = -special.ndtri(special.ndtr(-standardised).mean(axis=-1, keepdims=True))
        slope = (np.exp((score**2 - standardised**2) / 2) / sds).mean(axis=-1, keepdims=True)
        quantile = quantile + (normal_quantile - score) / slope
    return quantile


def summarise_draws(draws: np.ndarray, level: float) -> np.ndarray:
    """Replace the last axis, along which the draws run, by the statistics. This sorts `draws`."""
    count = draws.shape[-1]
    mean = draws.mean(axis=-1, keepdims=True)
    centred = draws - mean
    sd = np.sqrt(np.einsum("...s,...s->...", centred, centred) / count)
    draws.sort(axis=-1)
    quantiles = [
        np.einsum("...s,s->...", draws[..., window], weights.astype(draws.dtype))
        for window, weights in _quantile_weights(count, level)
    ]
    return np.stack([mean[..., 0], sd, *quantiles], axis=-1)


@lru_cache(maxsize=64)
def _quantile_weights(count: int, level: float) -> list[tuple[slice, np.ndarray]]:
    """Return, for each quantile, a window of the sorted draws and the weights to average it with.

    A smooth mean of the nearest order statistics halves the noise of picking one. The weights
    are those of local linear regression on the normal scores, with an Epanechnikov kernel.
    """
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    targets = np.clip(special.ndtri(probabilities(level)), scores[0], scores[-1])
    return [_local_linear_weights(scores, target) for target in targets]


def _local_linear_weights(scores: np.ndarray, target: float) -> tuple[slice, np.ndarray]:
    distances = np.abs(scores - target)
    # A line needs two points, so the kernel reaches at least past the second nearest.
    second_nearest = np.partition(distances, 1)[1]
    bandwidth = max(3 / np.cbrt(len(scores)), 1.01 * second_nearest)
    inside = np.flatnonzero(distances < bandwidth)
    window = slice(inside[0], inside[-1] + 1)

    offsets = scores[window] - target
    kernel = 1 - (offsets / bandwidth) ** 2
    # The scores crowd near zero, and dividing by their normal density evens that out.
    weights = kernel * np.exp(scores[window] ** 2 / 2)
    # This tilt makes the estimate exact for a normal variable.
    weights *= weights @ offsets**2 - (weights @ offsets) * offsets
    return window, weights / weights.sum()


def summarise_shares(
    mean: np.ndarray, covariance: np.ndarray, level: float, noise: RowNoise | None = None
) -> np.ndarray:
    """Summarise the shares μ, given the moments of their alr coordinates and any `noise`.

    The result is rows × parts × statistics, with the reference last.
    """
    row_count, dimension = mean.shape
    total_covariance = covariance if noise is None else covariance + noise.covariances
    point_counts = _point_counts(_largest_log_ratio_sd(total_covariance), dimension, level, noise)
    summary = np.empty((row_count, dimension + 1, len(STATISTICS)))
    for count in np.unique(point_counts):
        rows = np.flatnonzero(point_counts == count)
        row_noise = None if noise is None else noise.take(rows)
        for block, draws in share_draws(mean[rows], covariance[rows], int(count), row_noise):
            summary[rows[block]] = summarise_draws(draws, level)
    return _closed(summary)


def summarise_mean_shares(mean: np.ndarray, covariance: np.ndarray, level: float) -> np.ndarray:
    """Do the same without noise, by quadrature in the rows for which that is cheaper."""
    row_count, dimension = mean.shape
    if dimension >= quadrature.MOST_PARTS:
        return summarise_shares(mean, covariance, level)
    largest_sd = _largest_log_ratio_sd(covariance)
    point_counts = _point_counts(largest_sd, dimension, level, None)
    ratios = _log_ratios(mean, covariance)
    summary = np.empty((row_count, dimension + 1, len(STATISTICS)))
    is_left = np.ones(row_count, dtype=bool)
    for rows, node_count in _quadrature_blocks(ratios, largest_sd, point_counts, level):
        summary[rows] = _closed(quadrature.summarise(ratios.take(rows), node_count, level))
        is_left[rows] = False
    summary[is_left] = summarise_shares(mean[is_left], covariance[is_left], level)
    return summary


def _closed(summary: np.ndarray) -> np.ndarray:
    """Make the means sum to one, which single precision or a rule leaves them a little off."""
    summary[..., 0] /= summary[..., 0].sum(axis=1, keepdims=True)
    return np.minimum(summary, 1)


def _log_ratios(mean: np.ndarray, covariance: np.ndarray) -> quadrature.LogRatios:
    """Return what the quadrature works on."""
    dimension = mean.shape[1]
    contrasts = quadrature.contrasts(dimension)
    # One product with the Kronecker squares is far quicker than two with each small matrix.
    squares = np.einsum("pik,pjl->klpij", contrasts, contrasts)
    covariances = np.tensordot(covariance, squares)
    roots = lower_root(covariances.reshape(-1, dimension, dimension)).reshape(covariances.shape)
    return quadrature.LogRatios(np.tensordot(mean, contrasts, (1, 2)), roots)


def _quadrature_blocks(
    ratios: quadrature.LogRatios, largest_sd: np.ndarray, point_counts: np.ndarray, level: float
) -> Iterator[tuple[np.ndarray, int]]:
    """Yield blocks of the rows for which quadrature is cheaper, each with its number of nodes."""
    _, part_count, dimension = ratios.mean.shape
    needed = quadrature.node_counts(ratios, largest_sd, level)
    cost = _POINTS_PER_NODE * needed ** (dimension - 1)
    is_cheaper = np.isfinite(needed) & (cost < point_counts)
    for node_count in np.unique(needed[is_cheaper]).astype(int).tolist():
        rows = np.flatnonzero(is_cheaper & (needed == node_count))
        for block in blocks(len(rows), _CACHED_CELLS // (part_count * node_count**dimension)):
            yield rows[block], node_count


def points_for_shares(covariance: np.ndarray, level: float) -> np.ndarray:
    """Return how many points each row needs, given the covariance of its alr coordinates."""
    return _point_counts(_largest_log_ratio_sd(covariance), covariance.shape[1], level, None)


def _point_counts(
    largest_sd: np.ndarray, dimension: int, level: float, noise: RowNoise | None
) -> np.ndarray:
    """Return how many points each row needs: a power of two that grows with its uncertainty."""
    doublings = np.searchsorted(_DOUBLING_SDS, largest_sd)
    doublings += np.searchsorted(_DOUBLING_DIMENSIONS, dimension)
    if noise is not None:
        doublings += 1
    return np.maximum(_FEWEST_POINTS * 2**doublings, enough_points(level))


def _largest_log_ratio_sd(covariance: np.ndarray) -> np.ndarray:
    """Return each row's largest sd of a log-ratio between any two parts, the reference included."""
    to_reference = _variances(covariance)
    between_others = to_reference[:, :, None] + to_reference[:, None] - 2 * covariance
    largest = np.maximum(between_others.max(axis=(1, 2)), to_reference.max(axis=1))
    return np.sqrt(largest.clip(0))


def enough_points(level: float) -> int:
    """Return a power of two that leaves several points beyond each end of the interval."""
    exponent = np.ceil(np.log2(_POINTS_IN_TAILS / (1 - level)))
    return int(2 ** min(exponent, _MOST_POINTS_EXPONENT))


def share_draws(
    mean: np.ndarray, covariance: np.ndarray, count: int, noise: RowNoise | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks of rows, each with its shares at `count` fixed points: rows × parts × points.

    The blocks fit the cache. They are in single precision, which is twice as quick.
    """
    dimension = mean.shape[1]
    points = normal_points(count, dimension) if noise is None else noise.mixture.points(count)
    of_noise = [] if noise is None else [noise.scales[:, None, None] * np.eye(dimension)]
    return shares_at(
        np.concatenate([lower_root(covariance), *of_noise, mean[..., None]], 2), points
    )


def shares_at(maps: np.ndarray, points: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Do the same for these points, given each row's map [R, m] from a point and a one to its z."""
    columns = np.vstack([points.T, np.ones(len(points))]).astype(np.float32, order="C")
    # The last row of each map stays zero, for the reference.
    affine_maps = np.zeros((len(maps), maps.shape[1] + 1, len(columns)), dtype=np.float32)
    affine_maps[:, :-1] = np.clip(maps, -_LARGEST_SINGLE, _LARGEST_SINGLE)

    for block in blocks(len(maps), _CACHED_CELLS // (len(points) * affine_maps.shape[1])):
        draws = affine_maps[block] @ columns
        # The softmax works in place, to stay in the cache.
        draws -= draws.max(axis=1, keepdims=True)
        np.exp(draws, out=draws)
        draws /= draws.sum(axis=1, keepdims=True)
        yield block, draws


def lower_root(covariance: np.ndarray) -> np.ndarray:
    """Return the Cholesky factors R of a stack of covariances.

    A covariance may be singular, as a shared effect's is. A vanishing pivot gives a zero column.
    """
    root = np.zeros_like(covariance)
    for k in range(covariance.shape[-1]):
        column = covariance[:, k:, k] - np.einsum("nij,nj->ni", root[:, k:, :k], root[:, k, :k])
        pivot = column[:, :1]
        is_positive = pivot > _PIVOT_TOLERANCE * covariance[:, k, k : k + 1]
        divisor = np.sqrt(np.where(is_positive, np.abs(pivot), 1))
        root[:, k:, k] = is_positive * column / divisor
    return root


def _variances(covariances: np.ndarray) -> np.ndarray:
    return np.diagonal(covariances, axis1=1, axis2=2)
