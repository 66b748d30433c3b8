"""The table gives the rows' scores for all points of theta at once.

The symbols are those of `evidence`, and all is in the basis T, where the noise has covariance I.
For row i, let d_k be its diagonal entry of Ω_k⁻¹, and g_k its row of Ω_k⁻¹X. Its residual e from
the posterior mean of eta, and its precision Λ given the other rows, are

    e_k = [Ω_k⁻¹ (Z t_k − X J_k β̄)]_i,        Λ_kl = δ_kl d_k − g_kᵀ J_k S J_lᵀ g_l.

`complete_scores` turns those two into the scores, and `gap_scores` does so for rows with gaps.
`censored_scores` goes on from there.

Arrays have the thetas first and the rows last. In `einsum`, those axes are s and n.
"""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Replicates, Scores
from spatialcoda.inference.interpolation.censored_scores import CensoredRows
from spatialcoda.inference.interpolation.complete_scores import TableRows, complete_scores
from spatialcoda.inference.interpolation.evidence import TableSolutions
from spatialcoda.inference.interpolation.gap_scores import fill_gaps, gaps_in, scores_with_gaps
from spatialcoda.inference.interpolation.table import EvidenceTable, Location
from spatialcoda.inference.interpolation.window import Window
from spatialcoda.inference.latent.gaps import Gaps
from spatialcoda.inference.mixture.sums import Sums
from spatialcoda.numerics.lattice import Stencils
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import blocks, thread_map

# A thread scores at most this many rows at a time.
_MOST_ROWS_PER_BLOCK = 200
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
    gaps: Gaps,
    thetas: np.ndarray,
    solutions: TableSolutions,
    weights: np.ndarray,
    window: Window,
    location: Location,
    tick: Tick,
) -> tuple[Scores, Replicates]:
    """Score every row at every theta, and average over theta with each row of `weights`.

    The `window` has the location's lattice points.
    """
    model = table.solver.model
    count, width, terms, _ = solutions.coefficient_maps.shape
    stencils = _with_inactive_coordinates(location, width)
    contrasts = solutions.contrasts()
    couplings = _couplings(solutions)
    constants = -(solutions.noise_log_determinants[:, None] + width * np.log(2 * np.pi)) / 2

    def score_block(block: np.ndarray) -> tuple[Scores, Replicates]:
        tick()
        lattice_terms = _lattice_terms(table, window, block)
        observed = table.reduced[:, terms:].T @ table.orthonormal[block].T  # Zᵀ
        checked = model.checked_rows[block]
        observations = gaps.observations.take(block)
        censored = None
        if not model.likelihood.is_gaussian(observations):
            sites = gaps.by_part(solutions.site_precisions)[:, np.isin(gaps.rows, block)]
            psis = thetas[:, model.psi]
            censored = CensoredRows(model.likelihood, observations, psis, solutions.basis, sites)
        block_gaps = gaps_in(block, gaps, terms, model.rows.root_weights)
        cells_per_theta = observed.shape[1] * width * (width + terms)
        sums = []
        for chunk in blocks(count, settings.CACHE_CELLS // cells_per_theta):
            chunk_stencils = stencils.take(slice(chunk.start * width, chunk.stop * width))
            diagonals, residuals, solved = _interpolated(
                lattice_terms, chunk_stencils, contrasts[chunk]
            )
            precisions = _precisions(diagonals, solved, couplings[chunk])
            dual_basis = solutions.dual_basis[chunk]
            filled = np.tile(observed, (len(dual_basis), 1, 1))
            rows = TableRows(residuals, precisions, filled, dual_basis, constants[chunk])
            if len(block_gaps.positions):
                directions = np.tensordot(solutions.basis[chunk].mT, block_gaps.directions, 1)
                fill_gaps(rows, block_gaps, directions, contrasts[chunk], solved, couplings[chunk])
                scores = scores_with_gaps(rows, block_gaps, directions)
            else:
                scores = complete_scores(rows)
            scores = _unscaled(scores, observations)
            eta_means = (filled - dual_basis @ residuals) / observations.root_weights
            if censored is not None:
                scores = censored.scores(chunk, scores, eta_means, residuals)
            sums.append(Sums.of(weights[:, chunk], scores, eta_means[..., checked]))
        return reduce(Sums.plus, sums).finished()

    row_blocks = _row_blocks(len(model.rows), gaps.censored_rows)
    scores, replicates = zip(*thread_map(score_block, row_blocks, waiting=8), strict=True)
    return _join_blocks(scores, replicates, np.concatenate(row_blocks), model.checked_rows)


def _unscaled(scores: Scores, rows: Observations) -> Scores:
    """Turn the scores of rows that were scaled by their weights into those of the rows."""
    if rows.weights is None:
        return scores
    log_jacobians = rows.contrast_counts * rows.log_weights / 2
    return Scores(
        mean=scores.mean + log_jacobians,
        variance=scores.variance,
        predictive=scores.predictive + log_jacobians,
        left_out=scores.left_out + log_jacobians,
        left_out_pairs=scores.left_out_pairs + rows.log_weights / 2,
        left_out_mean=scores.left_out_mean / rows.root_weights,
        left_out_covariance=scores.left_out_covariance / rows.weights,
    )


def _row_blocks(row_count: int, censored_rows: np.ndarray) -> list[np.ndarray]:
    """Divide the rows into the fewest blocks that are allowed. Censored rows get their own."""
    groups = np.delete(np.arange(row_count), censored_rows), censored_rows
    return [
        block
        for group in groups
        if len(group)
        for block in np.array_split(group, math.ceil(len(group) / _MOST_ROWS_PER_BLOCK))
    ]


def _with_inactive_coordinates(location: Location, width: int) -> Stencils:
    """Add stencils for the coordinates that have no field. They read a last point, for λ = 0."""
    count, active = len(location.in_reach), location.ratios_per_theta
    size = location.stencils.nodes.shape[1]
    nodes = np.full((count, width, size), len(location.lattice_points))
    weights = np.full((count, width, size), 1 / size)
    nodes[:, :active] = location.stencils.nodes.reshape(count, active, size)
    weights[:, :active] = location.stencils.weights.reshape(count, active, size)
    return Stencils(nodes.reshape(-1, size), weights.reshape(-1, size))


def _couplings(solutions: TableSolutions) -> np.ndarray:
    """Return J_k S J_lᵀ, the covariance of B t_k with B t_l: thetas × K × terms × K × terms."""
    count, width, terms, coefficients = solutions.coefficient_maps.shape
    stacked_maps = solutions.coefficient_maps.reshape(count, -1, coefficients)
    couplings = stacked_maps @ solutions.coefficient_covariances @ stacked_maps.mT
    return couplings.reshape(count, width, terms, width, terms)


def _lattice_terms(table: EvidenceTable, window: Window, rows: np.ndarray) -> _LatticeTerms:
    """Return the rows' terms at each lattice point, and last at λ = 0, where Ω_λ = I."""
    diagonals, products = window.inverse_at_rows(rows)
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


def _join_blocks(
    scores: tuple[Scores, ...],
    replicates: tuple[Replicates, ...],
    rows: np.ndarray,
    checked_rows: np.ndarray,
) -> tuple[Scores, Replicates]:
    """Join the results of the blocks, which hold these `rows` in turn. WAIC is their sum."""
    order, checked_order = np.argsort(rows), np.argsort(rows[checked_rows[rows]])
    joined_scores = Scores(*(np.concatenate(score)[order] for score in zip(*scores, strict=True)))
    joined_replicates = Replicates(
        waic=np.sum([block.waic for block in replicates], axis=0),
        left_out=np.hstack([block.left_out for block in replicates])[:, order],
        means=np.hstack([block.means for block in replicates])[:, checked_order],
        left_out_points=np.hstack([block.left_out_points for block in replicates])[order],
        reweighting=np.hstack([block.reweighting for block in replicates])[order],
    )
    return joined_scores, joined_replicates
