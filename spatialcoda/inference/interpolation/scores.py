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

Arrays have the thetas first and the rows last. In `einsum`, those axes are s and n.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.inference.contracts import Replicates, Scores
from spatialcoda.inference.interpolation.evidence import Conditionals
from spatialcoda.inference.interpolation.table import EvidenceTable, InverseAtRows
from spatialcoda.inference.mixture.sums import Sums
from spatialcoda.numerics.batches import inverse_in_place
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


def score_rows(
    table: EvidenceTable,
    conditionals: Conditionals,
    weights: np.ndarray,
    inverse_at_rows: InverseAtRows,
    interpolator: sparse.csr_array,
    tick: Tick,
) -> tuple[Scores, Replicates]:
    """Score every row at every theta, and average over theta with each row of `weights`.

    `interpolator` has a row for each active coordinate of each theta, and a column for each
    lattice point of `inverse_at_rows`.
    """
    count, width, terms, _ = conditionals.coefficient_maps.shape
    interpolator = _with_inactive_coordinates(interpolator, count, width)
    contrasts = conditionals.contrasts()
    couplings = _couplings(conditionals)

    def score_block(rows: slice) -> tuple[Scores, Replicates]:
        tick()
        lattice_terms = _lattice_terms(table, inverse_at_rows, rows)
        observed = table.reduced[:, terms:].T @ table.orthonormal[rows].T  # Zᵀ
        checked = table.solver.model.checked_rows[rows]
        cells_per_theta = observed.shape[1] * width * (width + terms)
        sums = []
        for chunk in blocks(count, _CELLS_PER_CHUNK // cells_per_theta):
            residuals, precisions = _residuals_and_precisions(
                lattice_terms,
                interpolator[chunk.start * width : chunk.stop * width],
                contrasts[chunk],
                couplings[chunk],
            )
            dual_basis = conditionals.dual_basis[chunk]
            eta_means = observed[:, checked] - dual_basis @ residuals[..., checked]
            log_determinants = conditionals.noise_log_determinants[chunk]
            scores = _closed_form(residuals, precisions, observed, dual_basis, log_determinants)
            sums.append(Sums.of(weights[:, chunk], scores, eta_means))
        return reduce(Sums.plus, sums).finished()

    by_block = thread_map(score_block, _even_blocks(len(table.orthonormal)), waiting=8)
    scores, replicates = zip(*by_block, strict=True)
    return _join_blocks(scores, replicates)


def _even_blocks(row_count: int) -> list[slice]:
    """Divide the rows into the fewest blocks that are allowed, of nearly equal size."""
    block_count = math.ceil(row_count / _MOST_ROWS_PER_BLOCK)
    return blocks(row_count, math.ceil(row_count / block_count))


def _with_inactive_coordinates(
    interpolator: sparse.csr_array, count: int, width: int
) -> sparse.csr_array:
    """Add rows for the coordinates that have no field. They read a new last column, for λ = 0."""
    active = interpolator.shape[0] // count
    extended = sparse.block_diag([interpolator, sparse.eye_array(1)], format="csr")
    source_rows = np.full((count, width), count * active)
    source_rows[:, :active] = np.arange(count * active).reshape(count, active)
    return extended[source_rows.ravel()]


def _couplings(conditionals: Conditionals) -> np.ndarray:
    """Return J_k S J_lᵀ, stacked over k for each l: thetas × K × (K · terms) × terms."""
    count, width, terms, coefficients = conditionals.coefficient_maps.shape
    stacked_maps = conditionals.coefficient_maps.reshape(count, -1, coefficients)
    couplings = stacked_maps @ conditionals.coefficient_covariances @ stacked_maps.mT
    return np.ascontiguousarray(couplings.reshape(count, -1, width, terms).transpose(0, 2, 1, 3))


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


def _residuals_and_precisions(
    lattice_terms: _LatticeTerms,
    interpolator: sparse.csr_array,
    contrasts: np.ndarray,
    couplings: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate the terms to each λ_k, and return e (thetas × K × rows) and Λ."""
    count, width, _, terms = couplings.shape
    diagonals = np.exp(interpolator @ lattice_terms.log_diagonals).reshape(count, width, -1)
    errors = (interpolator @ lattice_terms.left_out_errors).reshape(count, width, terms + width, -1)
    residuals = diagonals * (contrasts[:, :, None] @ errors)[:, :, 0]

    solved_covariates = errors[:, :, :terms] * diagonals[:, :, None]  # g_k
    coupled = (couplings @ solved_covariates).reshape(count, width, width, terms, -1)
    precisions = -np.einsum("slkcn,skcn->skln", coupled, solved_covariates)
    precisions[:, range(width), range(width)] += diagonals
    return residuals, precisions


def _closed_form(
    residuals: np.ndarray,
    precisions: np.ndarray,
    observed: np.ndarray,
    dual_basis: np.ndarray,
    noise_log_determinants: np.ndarray,
) -> Scores:
    """Return the scores at each theta, from e and Λ. This overwrites Λ with its inverse."""
    count, width, _ = residuals.shape
    identity = np.eye(width)[..., None]
    constant = -(noise_log_determinants[:, None] + width * np.log(2 * np.pi)) / 2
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
    """Return E ℓ, Var ℓ and log E exp ℓ, from e, V and c. This overwrites V."""
    mean = constant - (_dot(residuals, residuals) + np.einsum("skkn->sn", covariances)) / 2
    traces_of_squares = np.einsum("skln,skln->sn", covariances, covariances)
    variance = _dot(_times(covariances, residuals), residuals) + traces_of_squares / 2

    # In place, V becomes I + V, and then the inverse of that.
    covariances += np.eye(residuals.shape[1])[..., None]
    log_determinants = inverse_in_place(covariances)
    squared_distances = _dot(_times(covariances, residuals), residuals)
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
    )
    return joined_scores, joined_replicates


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply a vector by a matrix, for each theta and row."""
    return np.einsum("skln,sln->skn", matrices, vectors)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of two vectors, for each theta and row."""
    return np.einsum("skn,skn->sn", first, second)
