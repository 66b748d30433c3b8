"""New observations at fixed points."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.points import normal_points
from spatialcoda.prediction import summaries
from spatialcoda.runtime.threads import blocks

_POINTS = 8192
_BLOCK_CELLS = 250_000


def new_observations(
    likelihood: Likelihood,
    rows: Observations,
    psis: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> Iterator[tuple[slice, np.ndarray]]:
    """What `observe` gives at fixed points, for blocks of rows: points × rows × parts.

    Each of the equally likely `psis` takes its share of the points.
    """
    noise = likelihood.normals_per_part * len(likelihood.parts)
    for block, eta, normals in _eta_draws(mean, covariance, noise):
        shares = zip(np.split(eta, len(psis)), psis, np.split(normals, len(psis)), strict=True)
        own = rows.take(block)
        yield block, np.concatenate([likelihood.observe(own, *share) for share in shares])


def closed(likelihood: Likelihood, observed: np.ndarray) -> np.ndarray:
    """Observations as shares."""
    if likelihood.counts:
        return observed / observed.sum(axis=-1, keepdims=True)
    return special.softmax(observed, axis=-1)


def log_ratios(likelihood: Likelihood, observed: np.ndarray) -> np.ndarray:
    """Observations as alr coordinates. Counts get half a count more, as the data do."""
    logs = np.log(observed + 0.5) if likelihood.counts else observed
    return logs[..., :-1] - logs[..., -1:]


def _eta_draws(
    mean: np.ndarray, covariance: np.ndarray, spare: int, count: int = _POINTS
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """eta (points × rows × P), and `spare` more normal numbers for each point."""
    width = mean.shape[1]
    points, roots = normal_points(count, spare + width), summaries.lower_root(covariance)
    for block in blocks(len(mean), _BLOCK_CELLS // (count * width)):
        eta = mean[block] + (points[:, spare:] @ roots[block].mT).transpose(1, 0, 2)
        yield block, eta, points[:, None, :spare]
