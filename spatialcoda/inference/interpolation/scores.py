"""The rows' scores from the table, for all points of theta at once.

In the basis T, a row's residuals r have precision M given the other rows, and its eta has
posterior covariance V = I − M. Arrays have the points first and the rows last.
"""

from functools import reduce

import numpy as np
from scipy import sparse

from spatialcoda.inference.contracts import Replicates, Scores
from spatialcoda.inference.interpolation.evidence import Rotation
from spatialcoda.inference.interpolation.table import AtRows, EvidenceTable
from spatialcoda.inference.mixture.sums import Sums
from spatialcoda.numerics.batches import inverse_in_place
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import blocks, thread_map

_CACHED_CELLS, _ROWS = 150_000, 200


def score_rows(
    table: EvidenceTable,
    rotation: Rotation,
    weights: np.ndarray,
    at_rows: AtRows,
    lookup: sparse.csr_array,
    tick: Tick,
) -> tuple[Scores, Replicates]:
    """`lookup` has each point's and coordinate's weights on the places of `at_rows`."""
    count, width, terms, size = rotation.slopes.shape
    lookup = _for_all_coordinates(lookup, count, width)
    contrasts, flat = rotation.contrasts(), rotation.slopes.reshape(count, -1, size)
    coupling = (flat @ rotation.covariance @ flat.mT).reshape(count, -1, width, terms)
    coupling = np.ascontiguousarray(coupling.transpose(0, 2, 1, 3))

    def score_block(rows: slice) -> tuple[Scores, Replicates]:
        tick()
        (free, left), basis = at_rows(rows), table.basis[rows]
        # The left-out variances and residuals vary more smoothly than those of the fit.
        free = np.vstack([np.maximum(free, 1e-14), np.ones(len(basis))])
        left = np.concatenate([left, basis.T[None]])
        errors = (table.columns.T @ (left / free[:, None])).reshape(len(free), -1)
        logs, parts = np.log(free), []
        checked = table.path.model.checked_rows[rows]
        seen = table.columns[:, terms:].T @ basis.T
        for some in blocks(count, _CACHED_CELLS // (len(basis) * width * (width + terms))):
            on_places = lookup[some.start * width : some.stop * width]
            diagonal = np.exp(on_places @ logs).reshape(-1, width, len(basis))
            whole = (on_places @ errors).reshape(-1, width, terms + width, len(basis))
            residual = diagonal * (contrasts[some, :, None] @ whole)[:, :, 0]
            pulls = whole[:, :, :terms] * diagonal[:, :, None]
            spread = (coupling[some] @ pulls).reshape(len(pulls), width, width, terms, -1)
            precision = -np.einsum("rlkcn,rkcn->rkln", spread, pulls)
            precision[:, range(width), range(width)] += diagonal
            turn = rotation.back[some], rotation.log_determinants[some]
            means = seen[:, checked] - rotation.back[some] @ residual[..., checked]
            scores = _closed_form(residual, precision, seen, *turn)
            parts.append(Sums.of(weights[:, some], scores, means))
        return reduce(Sums.plus, parts).finished()

    rows = len(table.basis)
    pieces = -(-rows // _ROWS)
    by_block = thread_map(score_block, blocks(rows, -(-rows // pieces)), 8)
    scores, replicates = zip(*by_block, strict=True)
    waics, *by_row = zip(*replicates, strict=True)
    joined = Replicates(np.sum(waics, axis=0), *map(np.hstack, by_row))
    return Scores(*map(np.concatenate, zip(*scores, strict=True))), joined


def _for_all_coordinates(lookup: sparse.csr_array, count: int, width: int) -> sparse.csr_array:
    """With rows for the coordinates that have no field, and a last place for their λ = 0."""
    active = lookup.shape[0] // count
    extended = sparse.block_diag([lookup, sparse.eye_array(1)], format="csr")
    rows = np.full((count, width), count * active)
    rows[:, :active] = np.arange(count * active).reshape(count, active)
    return extended[rows.ravel()]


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
