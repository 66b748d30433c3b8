"""The rows' scores on the tabulated path, for all points of theta at once.

In the basis T, a row's residuals r have precision M given the other rows, and its eta has
posterior covariance V = I − M. Arrays have the points first and the rows last.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.interpolation.table import AtRows, Table
from spatialcoda.inference.mixture.scores import Scores
from spatialcoda.inference.mixture.sums import Mixture
from spatialcoda.numerics.batches import inverse_in_place
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import blocks, thread_map

_CACHED_CELLS, _ROWS = 150_000, 256


class Rotation(NamedTuple):
    """At each point: T, T⁻ᵀ, log det Σ; the coefficients' map to each coordinate, and moments."""

    basis: np.ndarray
    back: np.ndarray
    log_determinants: np.ndarray
    slopes: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    def contrasts(self) -> np.ndarray:
        """Y times this is the residual of each coordinate."""
        fitted = (self.slopes @ self.mean[:, None, :, None])[..., 0]
        return np.concatenate([-fitted, self.basis.mT], axis=-1)


def score_rows(
    table: Table,
    rotation: Rotation,
    weights: np.ndarray,
    at_rows: AtRows,
    lookup: np.ndarray,
    tick: Tick,
) -> tuple[Scores, np.ndarray]:
    """`lookup` has each point's and coordinate's weights on the places of `at_rows`."""
    (count, width, terms, size), active = rotation.slopes.shape, lookup.shape[1]
    # One more node stands for λ = 0.
    lookup = np.pad(lookup, [(0, 0), (0, width - active), (0, 1)])
    lookup[:, active:, -1] = 1
    contrasts, flat = rotation.contrasts(), rotation.slopes.reshape(count, -1, size)
    coupling = (flat @ rotation.covariance @ flat.mT).reshape(count, -1, width, terms)
    coupling = np.ascontiguousarray(coupling.transpose(0, 2, 1, 3))

    def score_block(rows: slice) -> tuple[Scores, np.ndarray]:
        tick()
        (free, left), basis = at_rows(rows), table.basis[rows]
        # The left-out variances and residuals vary more smoothly than those of the fit.
        free = np.vstack([np.maximum(free, 1e-14), np.ones(len(basis))])
        left = np.concatenate([left, basis.T[None]])
        errors = (table.columns.T @ (left / free[:, None])).reshape(len(free), -1)
        logs, mixture = np.log(free), Mixture()
        seen = table.columns[:, terms:].T @ basis.T
        for some in blocks(count, _CACHED_CELLS // (len(basis) * width * (width + terms))):
            own = lookup[some].reshape(-1, len(free))
            diagonal = np.exp(own @ logs).reshape(-1, width, len(basis))
            whole = (own @ errors).reshape(-1, width, terms + width, len(basis))
            residual = diagonal * (contrasts[some, :, None] @ whole)[:, :, 0]
            pulls = whole[:, :, :terms] * diagonal[:, :, None]
            spread = (coupling[some] @ pulls).reshape(len(pulls), width, width, terms, -1)
            precision = -np.einsum("rlkcn,rkcn->rkln", spread, pulls)
            precision[:, range(width), range(width)] += diagonal
            turn = rotation.back[some], rotation.log_determinants[some]
            mixture.add(weights[:, some], _closed_form(residual, precision, seen, *turn))
        return mixture.scores()

    rows = len(table.basis)
    found = thread_map(score_block, blocks(rows, min(_ROWS, -(-rows // 2))), 8)
    scores, waics = zip(*found, strict=True)
    return Scores(*map(np.concatenate, zip(*scores, strict=True))), np.sum(waics, axis=0)


def _closed_form(
    residual: np.ndarray,
    precision: np.ndarray,
    seen: np.ndarray,
    back: np.ndarray,
    log_determinants: np.ndarray,
) -> Scores:
    count, width, rows = residual.shape
    unit = np.eye(width)[..., None]
    constant = -(log_determinants[:, None] + width * np.log(2 * np.pi)) / 2

    def times(matrices: np.ndarray) -> np.ndarray:
        return np.einsum("rkln,rln->rkn", matrices, residual)

    def dot(vectors: np.ndarray) -> np.ndarray:
        return np.einsum("rkn,rkn->rn", vectors, residual)

    covariance = unit - precision
    mean = constant - (dot(residual) + np.einsum("rkkn->rn", covariance)) / 2
    variance = dot(times(covariance)) + np.einsum("rkln,rkln->rn", covariance, covariance) / 2
    covariance += unit
    predictive = constant - (inverse_in_place(covariance) + dot(times(covariance))) / 2
    change, error = inverse_in_place(precision), times(precision)
    half = (back @ (precision - unit).reshape(count, width, -1)).reshape(precision.shape)
    without, missed = back[:, None] @ half, back @ error
    spread = np.einsum("rkkn->rkn", without) + (back**2).sum(axis=2, keepdims=True)
    pairs = -(missed**2 / spread + np.log(2 * np.pi * spread)) / 2
    left_out = constant + (change - dot(error)) / 2
    return Scores(mean, variance, predictive, left_out, pairs, seen - missed, without)
