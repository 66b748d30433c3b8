"""Means, sds and quantiles of normal variables, and of what is made from them.

Every row uses the same fixed points, and their number depends on that row alone. So a result
never depends on which other rows are predicted with it.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from spatialcoda.numerics.points import normal_points
from spatialcoda.runtime.threads import blocks

STATISTICS = ("mean", "sd", "lower", "median", "upper")
# The largest sd of a log-ratio that 256, 512, ... points summarise to within 0.01 in a quantile.
_SPREADS = (0.4, 0.6, 0.9, 1.4, 2.0, 3.0)
_CACHED_CELLS = 130_000


class Noise:
    """A normal whose covariance is one of several, each as likely; their mean is `covariance`."""

    def __init__(self, covariances: np.ndarray, covariance: np.ndarray) -> None:
        self.covariance, self.variances = covariance, np.diagonal(covariances, 0, 1, 2)
        self.roots, self._points = lower_root(covariances), {}  # type: ignore[var-annotated]

    def points(self, count: int) -> np.ndarray:
        """Fixed draws: standard normal ones, and then as many columns of this noise."""
        if count not in self._points:
            size = len(self.covariance)
            normals = normal_points(count, 2 * size + 1)
            which = (special.ndtr(normals[:, -1]) * len(self.roots)).astype(int)
            own = (self.roots[np.minimum(which, len(self.roots) - 1)] @ normals[:, :size, None])[
                ..., 0
            ]
            both = np.hstack([normals[:, size:-1], own - own.mean(axis=0)])
            both = both @ np.linalg.inv(np.linalg.cholesky(both.T @ both / count)).T
            both[:, size:] = both[:, size:] @ np.linalg.cholesky(self.covariance).T
            self._points[count] = both
        return self._points[count]


def as_columns(labels: Sequence[str], summary: np.ndarray) -> dict[str, np.ndarray]:
    """Name a rows × labels × statistics array."""
    return {
        f"{label}_{statistic}": summary[:, k, j]
        for k, label in enumerate(labels)
        for j, statistic in enumerate(STATISTICS)
    }


def probabilities(level: float) -> np.ndarray:
    """Those of the lower end, the median and the upper end."""
    return np.array([1 - level, 1, 1 + level]) / 2


def summarise_normal(
    mean: np.ndarray, covariance: np.ndarray, level: float, noise: Noise | None = None
) -> np.ndarray:
    own = np.maximum(np.diagonal(covariance, 0, 1, 2), 0)[..., None]
    sd = np.sqrt(own if noise is None else own + np.diagonal(noise.covariance)[:, None])
    reach = sd * (score := special.ndtri((1 + level) / 2))
    if noise is not None:
        # Newton's method on the mixture's normal score, which is nearly linear.
        sds = np.sqrt(own + noise.variances.T)
        sds *= sd / np.sqrt((sds**2).mean(axis=-1, keepdims=True))
        for _ in range(3):
            found = -special.ndtri(special.ndtr(-reach / sds).mean(axis=-1, keepdims=True))
            slope = (np.exp((found**2 - (reach / sds) ** 2) / 2) / sds).mean(axis=-1, keepdims=True)
            reach = reach + (score - found) / slope
    quantiles = mean[..., None] + reach * np.array([-1, 0, 1])
    return np.concatenate([mean[..., None], sd, quantiles], axis=-1)


def summarise_draws(draws: np.ndarray, level: float) -> np.ndarray:
    """Of draws along the last axis, which this sorts in place."""
    mean = draws.mean(axis=-1, keepdims=True)
    centred = draws - mean
    sd = np.sqrt(np.einsum("...s,...s->...", centred, centred) / draws.shape[-1])
    draws.sort(axis=-1)
    quantiles = [
        np.einsum("...s,s->...", draws[..., window], weights.astype(draws.dtype))
        for window, weights in _quantile_weights(draws.shape[-1], level)
    ]
    return np.stack([mean[..., 0], sd, *quantiles], axis=-1)


def summarise_shares(
    mean: np.ndarray, covariance: np.ndarray, level: float, noise: Noise | None = None
) -> np.ndarray:
    """Of the shares, reference last, whose alr coordinates are normal but for any `noise`."""
    whole = covariance if noise is None else covariance + noise.covariance
    variances = np.diagonal(whole, 0, 1, 2)
    between = variances[:, :, None] + variances[:, None] - 2 * whole
    spread = np.sqrt(np.maximum(between.max(axis=(1, 2)), variances.max(axis=1)).clip(0))
    doublings = np.searchsorted(_SPREADS, spread) + (mean.shape[1] > 3) + (mean.shape[1] > 7)
    counts = np.maximum(256 << doublings + (noise is not None), enough_points(level))
    summary = np.empty((len(mean), mean.shape[1] + 1, len(STATISTICS)))
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        for block, draws in share_draws(mean[rows], covariance[rows], int(count), noise):
            summary[rows[block]] = summarise_draws(draws, level)
    summary[..., 0] /= summary[..., 0].sum(axis=1, keepdims=True)
    return np.minimum(summary, 1)


def enough_points(level: float) -> int:
    """A power of two that leaves several points beyond each end of the interval."""
    return int(2 ** min(np.ceil(np.log2(12 / (1 - level))), 17))


def share_draws(
    mean: np.ndarray, covariance: np.ndarray, count: int, noise: Noise | None = None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Rows × parts × points, in blocks that fit the cache; single precision is twice as quick."""
    size = mean.shape[1]
    points = normal_points(count, size) if noise is None else noise.points(count)
    points = np.vstack([points.T, np.ones(count)]).astype(np.float32, order="C")
    maps = np.zeros((len(mean), size + 1, len(points)), dtype=np.float32)
    maps[:, :-1, size:-1] = np.eye(size)[:, : len(points) - size - 1]
    maps[:, :-1, :size], maps[:, :-1, -1] = (
        np.clip(x, -1e30, 1e30) for x in (lower_root(covariance), mean)
    )
    for block in blocks(len(mean), _CACHED_CELLS // (count * (size + 1))):
        draws = maps[block] @ points
        draws -= draws.max(axis=1, keepdims=True)
        np.exp(draws, out=draws)
        draws /= draws.sum(axis=1, keepdims=True)
        yield block, draws


def lower_root(covariance: np.ndarray) -> np.ndarray:
    """Cholesky factors that also exist for singular covariances, as a shared effect has."""
    root = np.zeros_like(covariance)
    for k in range(covariance.shape[-1]):
        column = covariance[:, k:, k] - np.einsum("nij,nj->ni", root[:, k:, :k], root[:, k, :k])
        alive = column[:, :1] > 1e-9 * covariance[:, k, k : k + 1]
        root[:, k:, k] = alive * column / np.sqrt(np.where(alive, np.abs(column[:, :1]), 1))
    return root


@lru_cache(maxsize=64)
def _quantile_weights(count: int, level: float) -> list[tuple[slice, np.ndarray]]:
    """A smooth mean of the nearest order statistics halves the noise of picking one."""
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    found = []
    for target in np.clip(special.ndtri(probabilities(level)), scores[0], scores[-1]):
        offsets = scores - target
        width = max(3 / np.cbrt(count), 1.01 * np.partition(np.abs(offsets), 1)[1])
        inside = np.flatnonzero(np.abs(offsets) < width)
        window = slice(inside[0], inside[-1] + 1)
        offsets = offsets[window]
        weights = (1 - (offsets / width) ** 2) * np.exp(scores[window] ** 2 / 2)
        # The tilt makes the estimate exact for a normal variable.
        weights *= weights @ offsets**2 - (weights @ offsets) * offsets
        found.append((window, weights / weights.sum()))
    return found
