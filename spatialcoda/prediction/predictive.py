"""Evaluate a row's predictive distribution at fixed points, for any likelihood.

With η ~ N(m, V) and R Rᵀ = V, a point gives

    η = m + R u,    and then a new observation y = observe(η, ψ, u′).

Here (u′, u) are fixed quasi-random points that stand in for standard normal draws. All rows use
the same ones, so a result never depends on which other rows are predicted with it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.points import normal_points
from spatialcoda.prediction.summaries import lower_root
from spatialcoda.runtime.threads import blocks

DEFAULT_POINTS = 8192
# The values of η in a block of rows come to about this many numbers.
_BLOCK_CELLS = 250_000


class NormalRows(NamedTuple):
    """Each row is normal, with a `mean` (rows × P) and a `covariance` (rows × P × P)."""

    mean: np.ndarray
    covariance: np.ndarray

    def affine_maps(self) -> np.ndarray:
        """Return each row's [R, m], which takes (u, 1) to its η."""
        return np.concatenate([lower_root(self.covariance), self.mean[..., None]], axis=2)

    def marginal(self, columns: slice) -> "NormalRows":
        """Return the distribution of these columns alone."""
        return NormalRows(self.mean[:, columns], self.covariance[:, columns, columns])


def eta_draws(
    eta: NormalRows, extra_normals: int = 0, count: int = DEFAULT_POINTS
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """Yield blocks of rows, each with η (points × rows × P) and u′ (points × 1 × extra_normals)."""
    row_count, predictor_count = eta.mean.shape
    normals = normal_points(count, extra_normals + predictor_count)
    for_caller = normals[:, None, :extra_normals]
    for_eta = normals[:, extra_normals:]
    roots = lower_root(eta.covariance)
    for block in blocks(row_count, _BLOCK_CELLS // (count * predictor_count)):
        deviations = (for_eta @ roots[block].mT).transpose(1, 0, 2)
        yield block, eta.mean[block] + deviations, for_caller


def new_observations(
    likelihood: Likelihood,
    rows: Observations,
    psis: np.ndarray,
    eta: NormalRows,
    count: int = DEFAULT_POINTS,
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield blocks of rows, each with what `Likelihood.observe` gives: points × rows × parts.

    The `psis` are equally likely, so each takes an equal part of the points.
    """
    normals_per_row = likelihood.normals_per_part * len(likelihood.parts)
    for block, draws, normals in eta_draws(eta, normals_per_row, count):
        block_rows = rows.take(block)
        draws_by_psi = np.split(draws, len(psis))
        normals_by_psi = np.split(normals, len(psis))
        observed = [
            likelihood.observe(block_rows, draws_by_psi[k], psi, normals_by_psi[k])
            for k, psi in enumerate(psis)
        ]
        yield block, np.concatenate(observed)


def closed(likelihood: Likelihood, observed: np.ndarray) -> np.ndarray:
    """Turn what `Likelihood.observe` gives, which is counts or logs, into shares."""
    if likelihood.counts:
        return observed / observed.sum(axis=-1, keepdims=True)
    return special.softmax(observed, axis=-1)


def log_ratios(likelihood: Likelihood, observed: np.ndarray) -> np.ndarray:
    """Turn what `Likelihood.observe` gives into alr coordinates.

    Counts get half a count more, as the data do.
    """
    logs = np.log(observed + 0.5) if likelihood.counts else observed
    return logs[..., :-1] - logs[..., -1:]
