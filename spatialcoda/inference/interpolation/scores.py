"""The table gives the rows' scores for all points of theta at once.

The symbols are those of `evidence`, and all is in the basis T, where the noise has covariance I.
For row i, let d_k be its diagonal entry of Ω_k⁻¹, and g_k its row of Ω_k⁻¹X. Its residual e from
the posterior mean of eta, and its precision Λ given the other rows, are

    e_k = [Ω_k⁻¹ (Z t_k − X J_k β̄)]_i,        Λ_kl = δ_kl d_k − g_kᵀ J_k S J_lᵀ g_l.

Its eta has the posterior covariance V = I − Λ. With ℓ its log density and c = −½ log det 2πΣ,

    E ℓ = c − (eᵀe + tr V) / 2,               Var ℓ = eᵀVe + tr V² / 2,
    log E exp ℓ = c − (log det (I + V) + eᵀ(I + V)⁻¹e) / 2,
    log p(row | the other rows) = c + (log det Λ − eᵀΛ⁻¹e) / 2.

Without the row, its eta misses it by Λ⁻¹e and has the covariance Λ⁻¹ − I.

A row with gaps is first scored as if those held their posterior means. The columns of C say how
the g gaps move the row. Integrating them out takes away from a precision P the part along C:

    P ← P − P C (CᵀPC)⁻¹ CᵀP,    and a log density gains (g log 2π − log det CᵀPC) / 2.

That serves both Λ and the noise's precision I, whose difference is V.

Arrays have the thetas first and the rows last. In `einsum`, those axes are s and n.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.contracts import Replicates, Scores
from spatialcoda.inference.interpolation.evidence import Conditionals
from spatialcoda.inference.interpolation.table import EvidenceTable, InverseAtRows, Location
from spatialcoda.inference.latent.gaps import Gaps, alr_of_parts
from spatialcoda.inference.mixture.sums import Sums
from spatialcoda.numerics.batches import inverse_in_place
from spatialcoda.numerics.lattice import Stencils
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import blocks, thread_map

# A thread scores at most so many rows at a time.
_MOST_ROWS_PER_BLOCK = 200
# It takes the thetas in chunks whose arrays have about so many numbers, to stay in the cache.
_CELLS_PER_CHUNK = 150_000
# Rounding can take d to zero or below, where it would have no logarithm.
_LEAST_DIAGONAL = 1e-14


class _LatticeTerms(NamedTuple):
    """These are interpolated for a block of rows. The first axis is the lattice points'.

    Left-out variances and errors are chosen because they vary more smoothly than those of the fit.
    """

    log_diagonals: np.ndarray  # log d, where 1 / d is a row's left-out variance given β
    left_out_errors: np.ndarray  # Ω_λ⁻¹[X Z] / d, with the columns and the rows on one axis


class _Rows(NamedTuple):
    """This is what the scores of some rows take, at some thetas."""

    residuals: np.ndarray  # e: thetas × K × rows
    precisions: np.ndarray  # Λ
    observed: np.ndarray  # the rows' alr coordinates
    dual_basis: np.ndarray
    constants: np.ndarray  # c


class _BlockGaps(NamedTuple):
    """These are the rows of a block that have gaps."""

    positions: np.ndarray  # in the block
    terms: np.ndarray  # each one's indicator
    directions: np.ndarray  # C in alr coordinates, padded with zeros: K × most gaps × rows
    unscored: np.ndarray  # marks the coordinates that a gap leaves undefined: K × rows


def score_rows(
    table: EvidenceTable,
    gaps: Gaps,
    conditionals: Conditionals,
    weights: np.ndarray,
    inverse_at_rows: InverseAtRows,
    location: Location,
    tick: Tick,
) -> tuple[Scores, Replicates]:
    """Score every row at every theta, and average over theta with each row of `weights`.

    `inverse_at_rows` is for the location's lattice points.
    """
    count, width, terms, _ = conditionals.coefficient_maps.shape
    stencils = _with_inactive_coordinates(location, width)
    contrasts = conditionals.contrasts()
    couplings = _couplings(conditionals)
    constants = -(conditionals.noise_log_determinants[:, None] + width * np.log(2 * np.pi)) / 2

    def score_block(block: slice) -> tuple[Scores, Replicates]:
        tick()
        lattice_terms = _lattice_terms(table, inverse_at_rows, block)
        observed = table.reduced[:, terms:].T @ table.orthonormal[block].T  # Zᵀ
        checked = table.solver.model.checked_rows[block]
        block_gaps = _gaps_in(block, gaps, terms)
        cells_per_theta = observed.shape[1] * width * (width + terms)
        sums = []
        for chunk in blocks(count, _CELLS_PER_CHUNK // cells_per_theta):
            chunk_stencils = stencils.take(slice(chunk.start * width, chunk.stop * width))
            diagonals, residuals, solved = _interpolated(
                lattice_terms, chunk_stencils, contrasts[chunk]
            )
            precisions = _precisions(diagonals, solved, couplings[chunk])
            dual_basis = conditionals.dual_basis[chunk]
            filled = np.tile(observed, (len(dual_basis), 1, 1))
            rows = _Rows(residuals, precisions, filled, dual_basis, constants[chunk])
            if len(block_gaps.positions):
                directions = np.tensordot(conditionals.basis[chunk].mT, block_gaps.directions, 1)
                _fill(rows, block_gaps, directions, contrasts[chunk], solved, couplings[chunk])
                scores = _scores_with_gaps(rows, block_gaps, directions)
            else:
                scores = _closed_form(rows)
            eta_means = filled[..., checked] - dual_basis @ residuals[..., checked]
            sums.append(Sums.of(weights[:, chunk], scores, eta_means))
        return reduce(Sums.plus, sums).finished()

    by_block = thread_map(score_block, _even_blocks(len(table.orthonormal)), waiting=8)
    scores, replicates = zip(*by_block, strict=True)
    return _join_blocks(scores, replicates)


def _even_blocks(row_count: int) -> list[slice]:
    """Divide the rows into the fewest blocks that are allowed, of nearly equal size."""
    block_count = math.ceil(row_count / _MOST_ROWS_PER_BLOCK)
    return blocks(row_count, math.ceil(row_count / block_count))


def _with_inactive_coordinates(location: Location, width: int) -> Stencils:
    """Add stencils for the coordinates that have no field. They read a last point, for λ = 0."""
    count, active = len(location.in_reach), location.ratios_per_theta
    size = location.stencils.nodes.shape[1]
    nodes = np.full((count, width, size), len(location.lattice_points))
    weights = np.full((count, width, size), 1 / size)
    nodes[:, :active] = location.stencils.nodes.reshape(count, active, size)
    weights[:, :active] = location.stencils.weights.reshape(count, active, size)
    return Stencils(nodes.reshape(-1, size), weights.reshape(-1, size))


def _couplings(conditionals: Conditionals) -> np.ndarray:
    """Return J_k S J_lᵀ, the covariance of B t_k with B t_l: thetas × K × terms × K × terms."""
    count, width, terms, coefficients = conditionals.coefficient_maps.shape
    stacked_maps = conditionals.coefficient_maps.reshape(count, -1, coefficients)
    couplings = stacked_maps @ conditionals.coefficient_covariances @ stacked_maps.mT
    return couplings.reshape(count, width, terms, width, terms)


def _lattice_terms(
    table: EvidenceTable, inverse_at_rows: InverseAtRows, rows: slice
) -> _LatticeTerms:
    """Return the rows' terms at each lattice point, and last at λ = 0, where Ω_λ = I."""
    diagonals, products = inverse_at_rows(rows)
    orthonormal = table.orthonormal[rows]
    diagonals = np.vstack([np.maximum(diagonals, _LEAST_DIAGONAL), np.ones(len(orthonormal))])
    products = np.concatenate([products, orthonormal.T[None]])
    errors = table.reduced.T @ (products / diagonals[:, None])
    return _LatticeTerms(np.log(diagonals), errors.reshape(len(diagonals), -1))


def _interpolated(
    lattice_terms: _LatticeTerms, stencils: Stencils, contrasts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Interpolate the terms to each λ_k, and return d, e and g."""
    count, width, columns = contrasts.shape
    diagonals = np.exp(stencils.interpolate(lattice_terms.log_diagonals)).reshape(count, width, -1)
    errors = stencils.interpolate(lattice_terms.left_out_errors).reshape(count, width, columns, -1)
    residuals = diagonals * (contrasts[:, :, None] @ errors)[:, :, 0]
    return diagonals, residuals, errors[:, :, :-width] * diagonals[:, :, None]


def _precisions(diagonals: np.ndarray, solved: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """Return Λ from d and g. It is symmetric, so only one half is computed."""
    count, width, terms, row_count = solved.shape
    precisions = np.empty((count, width, width, row_count))
    for k in range(width):
        upper = slice(k + 1)
        coupled = couplings[:, upper, :, k].reshape(count, -1, terms) @ solved[:, k]
        coupled = coupled.reshape(count, k + 1, terms, row_count)
        column = -np.einsum("slcn,slcn->sln", coupled, solved[:, upper])
        column[:, k] += diagonals[:, k]
        precisions[:, upper, k] = column
        precisions[:, k, upper] = column
    return precisions


def _gaps_in(block: slice, gaps: Gaps, term_count: int) -> _BlockGaps:
    """Describe the gaps in one block of rows."""
    numbers = np.flatnonzero((gaps.rows >= block.start) & (gaps.rows < block.stop))
    missing = gaps.missing[numbers]
    parts = np.argsort(~missing, axis=1, kind="stable")[:, : missing.sum(axis=1).max(initial=0)]
    is_gap = np.take_along_axis(missing, parts, axis=1)
    return _BlockGaps(
        positions=gaps.rows[numbers] - block.start,
        terms=term_count - len(gaps.rows) + numbers,
        directions=(alr_of_parts(missing.shape[1] - 1)[parts] * is_gap[..., None]).T,
        unscored=(missing[:, :-1] | missing[:, -1:]).T,
    )


def _fill(
    rows: _Rows,
    gaps: _BlockGaps,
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
    rows.observed[..., positions] += rows.dual_basis @ contrasts[..., gaps.terms]
    of_indicators = couplings[:, :, gaps.terms]
    covariances = np.einsum("sknlc,slcn->skln", of_indicators, solved[..., positions])
    variances = np.einsum("sknln->skln", of_indicators[..., gaps.terms])
    # Var δ is singular. Adding the projector on what C leaves does not change its inverse along C.
    projectors, _ = _without_gaps(_identities(variances.shape), directions)
    inverses = np.ascontiguousarray(variances + projectors)
    inverse_in_place(inverses)
    rows.precisions[..., positions] += _sandwich(covariances, inverses)


def _scores_with_gaps(rows: _Rows, gaps: _BlockGaps, directions: np.ndarray) -> Scores:
    """Score rows that `_fill` has completed, and integrate their gaps out again."""
    positions = gaps.positions
    precisions, left_out_gains = _without_gaps(rows.precisions[..., positions], directions)
    projectors, noise_gains = _without_gaps(_identities(precisions.shape), directions)
    scores = _closed_form(rows)

    mean, variance, predictive = _posterior_scores(
        rows.residuals[..., positions], projectors - precisions, rows.constants + noise_gains
    )
    scores.mean[:, positions] = mean
    scores.variance[:, positions] = variance
    scores.predictive[:, positions] = predictive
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


def _closed_form(rows: _Rows) -> Scores:
    """Return the scores of complete rows at each theta. This overwrites Λ with its inverse."""
    residuals, precisions, observed, dual_basis, constant = rows
    count, width, _ = residuals.shape
    identity = np.eye(width)[..., None]
    mean, variance, predictive = _posterior_scores(residuals, identity - precisions, constant)

    precision_log_determinants = inverse_in_place(precisions)
    inverse_precisions = precisions
    errors = _times(inverse_precisions, residuals)
    left_out = constant + (precision_log_determinants - _dot(errors, residuals)) / 2

    # The rest is in alr coordinates, where eta's left-out covariance is T⁻ᵀ (Λ⁻¹ − I) T⁻¹.
    half_turned = dual_basis @ (inverse_precisions - identity).reshape(count, width, -1)
    left_out_covariance = dual_basis[:, None] @ half_turned.reshape(precisions.shape)
    alr_errors = dual_basis @ errors
    noise_variances = (dual_basis**2).sum(axis=2, keepdims=True)
    alr_variances = np.einsum("skkn->skn", left_out_covariance) + noise_variances
    left_out_pairs = -(alr_errors**2 / alr_variances + np.log(2 * np.pi * alr_variances)) / 2
    left_out_mean = observed - alr_errors
    return Scores(
        mean, variance, predictive, left_out, left_out_pairs, left_out_mean, left_out_covariance
    )


def _posterior_scores(
    residuals: np.ndarray, covariances: np.ndarray, constant: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return E ℓ, Var ℓ and log E exp ℓ, from e, V and c."""
    mean = constant - (_dot(residuals, residuals) + np.einsum("skkn->sn", covariances)) / 2
    traces_of_squares = np.einsum("skln,skln->sn", covariances, covariances)
    variance = _dot(_times(covariances, residuals), residuals) + traces_of_squares / 2

    inverses = np.ascontiguousarray(covariances + np.eye(residuals.shape[1])[..., None])
    log_determinants = inverse_in_place(inverses)
    squared_distances = _dot(_times(inverses, residuals), residuals)
    predictive = constant - (log_determinants + squared_distances) / 2
    return mean, variance, predictive


def _join_blocks(
    scores: tuple[Scores, ...], replicates: tuple[Replicates, ...]
) -> tuple[Scores, Replicates]:
    """Join the results of the blocks of rows. WAIC is a sum over the blocks."""
    joined_scores = Scores(*map(np.concatenate, zip(*scores, strict=True)))
    joined_replicates = Replicates(
        waic=np.sum([block.waic for block in replicates], axis=0),
        left_out=np.hstack([block.left_out for block in replicates]),
        means=np.hstack([block.means for block in replicates]),
        left_out_points=np.hstack([block.left_out_points for block in replicates]),
        reweighting=np.hstack([block.reweighting for block in replicates]),
    )
    return joined_scores, joined_replicates


def _identities(shape: tuple[int, ...]) -> np.ndarray:
    """Return an identity matrix for each theta and row."""
    return np.broadcast_to(np.eye(shape[1])[..., None], shape)


def _sandwich(outer: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """Return outerᵀ inner outer, for each theta and row."""
    return np.einsum("skan,skbn->sabn", outer, np.einsum("skln,slbn->skbn", inner, outer))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply a vector by a matrix, for each theta and row."""
    return np.einsum("skln,sln->skn", matrices, vectors)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of two vectors, for each theta and row."""
    return np.einsum("skn,skn->sn", first, second)
