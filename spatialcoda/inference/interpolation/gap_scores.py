"""The table's scores for rows with gaps, in the symbols of `scores` and `complete_scores`.

A row with gaps is first scored as if those held their posterior means. The columns of C say how
the m gaps move the row. Integrating them out takes away from a precision P the part along C:

    P ← P − P C (CᵀPC)⁻¹ CᵀP,    and a log density gains (m log 2π − log det CᵀPC) / 2.

That serves both Λ and the noise's precision I, whose difference is V.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.contracts import Scores
from spatialcoda.inference.interpolation.complete_scores import (
    TableRows,
    complete_scores,
    whitened_scores,
)
from spatialcoda.inference.latent.gaps import Gaps, alr_of_parts
from spatialcoda.numerics.batches import inverse_in_place


class BlockGaps(NamedTuple):
    """These are the rows of a block that have gaps."""

    positions: np.ndarray  # in the block
    terms: np.ndarray  # each one's indicator
    root_weights: np.ndarray  # the value of that indicator in the scaled row
    directions: np.ndarray  # C in alr coordinates, padded with zeros: K × most gaps × rows
    unscored: np.ndarray  # marks the coordinates that a gap leaves undefined: K × rows


def gaps_in(block: np.ndarray, gaps: Gaps, term_count: int, root_weights: np.ndarray) -> BlockGaps:
    """Describe the gaps in one block of rows, whose numbers are in order."""
    numbers = np.flatnonzero(np.isin(gaps.rows, block))
    missing = gaps.missing[numbers]
    parts = np.argsort(~missing, axis=1, kind="stable")[:, : missing.sum(axis=1).max(initial=0)]
    is_gap = np.take_along_axis(missing, parts, axis=1)
    return BlockGaps(
        positions=np.searchsorted(block, gaps.rows[numbers]),
        terms=term_count - len(gaps.rows) + numbers,
        root_weights=root_weights[gaps.rows[numbers]],
        directions=(alr_of_parts(missing.shape[1] - 1)[parts] * is_gap[..., None]).T,
        unscored=(missing[:, :-1] | missing[:, -1:]).T,
    )


def fill_gaps(
    rows: TableRows,
    gaps: BlockGaps,
    directions: np.ndarray,
    contrasts: np.ndarray,
    solved: np.ndarray,
    couplings: np.ndarray,
) -> None:
    """Change the rows with gaps in place, as if those had been observed at their posterior means.

    A row's indicator has the coefficients δ, which lie along C. Once they are known, g_kᵀ J_k β
    is less uncertain, and Λ gains what they explained of it.
    """
    positions = gaps.positions
    rows.observed[..., positions] += (
        rows.dual_basis @ contrasts[..., gaps.terms] * gaps.root_weights
    )
    of_indicators = couplings[:, :, gaps.terms]
    covariances = np.einsum("sknlc,slcn->skln", of_indicators, solved[..., positions])
    variances = np.einsum("sknln->skln", of_indicators[..., gaps.terms])
    # Var δ is singular. Adding the projector on what C leaves does not change its inverse along C.
    projectors, _ = _without_gaps(_identities(variances.shape), directions)
    inverses = np.ascontiguousarray(variances + projectors)
    inverse_in_place(inverses)
    rows.precisions[..., positions] += _sandwich(covariances, inverses)


def scores_with_gaps(rows: TableRows, gaps: BlockGaps, directions: np.ndarray) -> Scores:
    """Score rows that `fill_gaps` has completed, and integrate their gaps out again."""
    positions = gaps.positions
    precisions, left_out_gains = _without_gaps(rows.precisions[..., positions], directions)
    projectors, noise_gains = _without_gaps(_identities(precisions.shape), directions)
    scores = complete_scores(rows)

    remainders = _identities(precisions.shape) - projectors + precisions
    seen = whitened_scores(rows.residuals[..., positions], remainders, rows.constants + noise_gains)
    scores.mean[:, positions] = seen.mean
    scores.variance[:, positions] = seen.variance
    scores.predictive[:, positions] = seen.predictive
    scores.left_out[:, positions] += left_out_gains
    scores.left_out_pairs[..., positions] += np.where(gaps.unscored, np.nan, 0)
    return scores


def _without_gaps(precisions: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return P − P C (CᵀPC)⁻¹ CᵀP, and what the log density gains."""
    is_padding = ~directions.any(axis=1)
    along_gaps = np.ascontiguousarray(_sandwich(directions, precisions))
    np.einsum("sggn->sgn", along_gaps)[is_padding] = 1
    log_determinants = inverse_in_place(along_gaps)
    explained = _sandwich(np.einsum("skgn,skln->sgln", directions, precisions), along_gaps)
    gains = ((~is_padding).sum(axis=1) * np.log(2 * np.pi) - log_determinants) / 2
    return precisions - explained, gains


def _identities(shape: tuple[int, ...]) -> np.ndarray:
    """Return an identity matrix for each theta and row."""
    return np.broadcast_to(np.eye(shape[1])[..., None], shape)


def _sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return outerᵀ inner outer, for each theta and row."""
    return np.einsum("skan,skbn->sabn", outer, np.einsum("skln,slbn->skbn", inner, outer))
