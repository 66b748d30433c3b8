"""The table gives the latent values' moments, mixed over many theta.

The symbols are those of `table` and `evidence`, and P_k is P_λ at λ_k. At the point theta_s, of
weight w_s, the b coefficients are β = β̄_s + S_s^½ ε for a standard normal ε. With u_k a column
of T⁻ᵀ,

    E(F | theta_s, β) = Σ_k λ_k P_k⁻¹Aᵀ (Z t_k − X J_k β) u_kᵀ,
    Cov(F | theta_s, β) = Σ_k λ_k P_k⁻¹ ⊗ u_k u_kᵀ.

That mean is linear in (1, ε), and so is β. By the law of total covariance,

    Cov(F) = Σ_s w_s Cov(F | theta_s, β) + D Dᵀ,    Cov(β) = Γ Γᵀ,    Cov(F, β) = D Γᵀ.

D and Γ have 1 + b columns for each point s, all scaled by √w_s. The first is the point's mean less
the overall mean, and the others are the slopes in ε.

D is never formed. It has low rank, and is projected on a few directions: those of Γ's rows, which
makes Cov(F, β) exact, and those that matter most at some probed nodes.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.inference.interpolation.evidence import TableSolutions
from spatialcoda.inference.interpolation.table import EvidenceTable, Location
from spatialcoda.inference.interpolation.window import Window
from spatialcoda.inference.moments import Covariances, Moments
from spatialcoda.runtime.threads import thread_map

# At most this many directions are added to those of the coefficients.
_MOST_DIRECTIONS = 32
# A direction with a smaller share of the sum of squares is rounding, and would not be orthogonal
# to the others.
_LEAST_SHARE = 1e-10


class _FieldMeans(NamedTuple):
    """With a window's means, these factors give E(F | theta_s, β) for all points s."""

    interpolator: sparse.csr_array  # (points · active) × lattice points
    residuals: np.ndarray  # Oᵀ(Z t_k − X J_k β), by 1 and ε: points × active × r × (1 + b)
    dual_basis: np.ndarray  # u_k: points × K × active

    def on_lattice(self, combinations: np.ndarray) -> np.ndarray:
        """Return the weights of a window's means that sum F over the points.

        `combinations` weighs each point's 1 and ε, and is points × (1 + b) × n. The result is
        lattice points × r × (K · n).
        """
        count, active, rank, _ = self.residuals.shape
        lattice_size, width = self.interpolator.shape[1], self.dual_basis.shape[1]
        residuals = (self.residuals @ combinations[:, None]).reshape(count * active, -1)
        weights = np.empty((lattice_size, rank, width, combinations.shape[2]))

        def fill(predictor: int) -> None:
            loadings = self.dual_basis[:, predictor].reshape(-1, 1)
            sums = self.interpolator.multiply(loadings).T.tocsr() @ residuals
            weights[:, :, predictor] = sums.reshape(lattice_size, rank, -1)

        list(thread_map(fill, range(width)))
        return weights.reshape(lattice_size, rank, -1)

    def probe(self, probed_means: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the rows of D that belong to the probed nodes."""
        lattice_size, rank, nodes = probed_means.shape
        count, width, active = self.dual_basis.shape
        interpolated = self.interpolator @ probed_means.mT.reshape(lattice_size, -1)
        decoupled = interpolated.reshape(count, active, nodes, rank) @ self.residuals
        fields = self.dual_basis @ decoupled.reshape(count, active, -1)
        fields = fields.reshape(count, width * nodes, -1)
        fields[..., 0] -= weights @ fields[..., 0]
        fields *= np.sqrt(weights)[:, None, None]
        return fields.swapaxes(0, 1).reshape(width * nodes, -1)


def mixed_moments(
    table: EvidenceTable,
    solutions: TableSolutions,
    weights: np.ndarray,
    window: Window,
    location: Location,
    selection: np.ndarray,
) -> Moments:
    """Return the means and covariances of B and F, over points of theta with these weights.

    The `window` has the location's lattice points.
    """
    model = table.solver.model
    _, width, coefficients = selection.shape
    active = location.ratios_per_theta
    coefficient_mean = weights @ solutions.coefficient_means
    offsets = solutions.coefficient_means - coefficient_mean
    flat_selection = selection.reshape(-1, coefficients)
    if not active:
        covariance = np.tensordot(weights, solutions.coefficient_covariances, 1)
        covariance += offsets.T * weights @ offsets
        covariances = Covariances(
            coefficients=flat_selection @ covariance @ flat_selection.T,
            cross=np.zeros((0, width, len(flat_selection))),
            nodes=np.zeros((0, width, width)),
        )
        return Moments(model.links, selection @ coefficient_mean, np.zeros((0, width)), covariances)

    covariance_roots = np.linalg.cholesky(solutions.coefficient_covariances)
    directions, triangle = _coefficient_directions(offsets, covariance_roots, weights)
    coefficient_root = flat_selection @ triangle.T

    residuals = _linear_residuals(table, solutions, covariance_roots, active)
    interpolator = location.stencils.matrix(len(location.lattice_points))
    field_means = _FieldMeans(interpolator, residuals, solutions.dual_basis[..., :active])
    probed_rows = field_means.probe(window.probed_means(), weights)
    directions = np.hstack([directions, _leading_directions(probed_rows, directions)])
    covariance_weights = _covariance_weights(location, solutions, weights)
    field_mean, field_root, on_links = _field_moments(
        window, field_means, directions, weights, covariance_weights
    )

    on_links += model.links.products(field_root, field_root)
    # The coefficients' directions come first, and Γ is zero along the others.
    cross = field_root[..., :coefficients] @ coefficient_root.T
    covariances = Covariances(coefficient_root @ coefficient_root.T, cross, on_links)
    return Moments(model.links, selection @ coefficient_mean, field_mean, covariances)


def _coefficient_directions(
    offsets: np.ndarray, covariance_roots: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the QR factors of Γᵀ, given each point's β̄_s less the overall mean, and its S_s^½."""
    deviations = np.concatenate([offsets[..., None], covariance_roots], axis=-1)
    weighted = np.sqrt(weights)[:, None, None] * deviations
    return np.linalg.qr(weighted.mT.reshape(-1, offsets.shape[1]))


def _linear_residuals(
    table: EvidenceTable, solutions: TableSolutions, covariance_roots: np.ndarray, active: int
) -> np.ndarray:
    """Return Oᵀ(Z t_k − X J_k β). The last axis has its value at β̄_s, and then its slopes in ε."""
    maps = solutions.coefficient_maps[:, :active]
    terms = maps.shape[2]
    slopes = -table.reduced[:, :terms] @ maps @ covariance_roots[:, None]
    at_mean = solutions.contrasts()[:, :active] @ table.reduced.T
    return np.concatenate([at_mean[..., None], slopes], axis=-1)


def _leading_directions(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the leading right singular vectors of what the `known` orthonormal ones leave."""
    remainder = rows - (rows @ known) @ known.T
    squares, left_vectors = np.linalg.eigh(remainder @ remainder.T)
    kept = np.flatnonzero(squares > _LEAST_SHARE * (rows**2).sum())[-_MOST_DIRECTIONS:]
    return remainder.T @ (left_vectors[:, kept] / np.sqrt(squares[kept]))


def _field_moments(
    window: Window,
    field_means: _FieldMeans,
    directions: np.ndarray,
    weights: np.ndarray,
    covariance_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean of F; D times the directions; and Σ_s w_s Cov(F | theta_s, β) on the links.

    One pass over the window gives all three.
    """
    count, _, _, columns = field_means.residuals.shape
    width = field_means.dual_basis.shape[1]
    averaging = weights[:, None, None] * np.eye(columns, 1)
    projecting = np.sqrt(weights)[:, None, None] * directions.reshape(count, columns, -1)
    mean_weights = field_means.on_lattice(np.concatenate([averaging, projecting], axis=-1))
    combined, on_links = window.sums(mean_weights, covariance_weights)
    combined = combined.reshape(len(combined), width, -1)
    mean = combined[..., 0].copy()
    # D measures each point's mean from the overall one, which was not known until now.
    root = combined[..., 1:] - mean[..., None] * projecting[:, 0].sum(axis=0)
    return mean, root, on_links.reshape(-1, width, width)


def _covariance_weights(
    location: Location, solutions: TableSolutions, weights: np.ndarray
) -> np.ndarray:
    """Return the weights of a window's covariances in the mixture: lattice points × K²."""
    # A weak field's covariances are in proportion to λ. Half of that growth is taken out, by
    # dividing them by √λ on the lattice and multiplying by √λ again at the thetas.
    roots = np.sqrt(solutions.signal_to_noise.clip(0))
    lattice_roots = location.lattice_roots
    loadings = solutions.dual_basis[..., : location.ratios_per_theta]
    width = loadings.shape[1]
    outer_products = np.einsum("sk,spk,sqk->skpq", weights[:, None] * roots, loadings, loadings)
    interpolator = location.stencils.matrix(len(lattice_roots))
    return interpolator.T @ outer_products.reshape(-1, width**2) / lattice_roots[:, None]
