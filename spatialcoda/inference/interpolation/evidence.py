"""The table gives the log posterior of many theta at once, by small dense algebra.

A basis T with TᵀΣT = I and TᵀLLᵀT = diag(λ) makes the K columns of ZT independent. With t_k a
column of T, β the free coefficients, and J_k the matrix for which B t_k = J_k β,

    Z t_k ~ N(X J_k β, Ω_k),    Ω_k = I + λ_k A Q⁻¹ Aᵀ,    β ~ N(β₀, Π⁻¹).

The table has [X Z] = O [R_X R_Z]. It gives log det Ω_k, and the Cholesky factor G_k of OᵀΩ_k⁻¹O.
Coordinate k is then a regression, with unit errors, of z_k = G_kᵀ R_Z t_k on X_k = G_kᵀ R_X. So
β's posterior is N(β̄, S), where

    S⁻¹ = Π + Σ_k J_kᵀ X_kᵀ X_k J_k,    β̄ = S (Π β₀ + Σ_k J_kᵀ X_kᵀ z_k),

    −2 log p(Z | theta) = N log det 2πΣ + Σ_k log det Ω_k + Σ_k ‖z_k − X_k J_k β̄‖²
                          + log det S⁻¹ + (β̄ − β₀)ᵀ Π (β̄ − β₀) − log det Π.

A coordinate is *active* if the effect enters it. Those come first, and the rest have Ω_k = I.
Every array has the thetas along its first axis.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.interpolation.table import EvidenceTable, unpack_evidence
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.batches import cholesky, log_determinants

# Six lattice points on each axis give two continuous derivatives, which the search needs.
_STENCIL_ORDER = 6
# A theta with a larger whitened loading has no value, lest the loading's square overflow.
_LARGEST_LOADING = 1e100


class Conditionals(NamedTuple):
    """These are the decoupled coordinates and the coefficients' posterior, given each theta."""

    basis: np.ndarray  # T: K × K
    dual_basis: np.ndarray  # T⁻ᵀ, which takes decoupled coordinates back to alr coordinates
    noise_log_determinants: np.ndarray  # log det Σ
    coefficient_maps: np.ndarray  # J_k: K × terms × coefficients
    coefficient_means: np.ndarray  # m
    coefficient_covariances: np.ndarray  # S

    def contrasts(self) -> np.ndarray:
        """Return for each k the vector that takes [X Z] to the residual Z t_k − X J_k β̄."""
        coefficients = (self.coefficient_maps @ self.coefficient_means[:, None, :, None])[..., 0]
        return np.concatenate([-coefficients, self.basis.mT], axis=-1)

    def take(self, indices: np.ndarray) -> "Conditionals":
        """Keep only the thetas at these indices."""
        return Conditionals(*(array[indices] for array in self))


class Batch(NamedTuple):
    """A batch holds what the table says of some values of theta."""

    values: np.ndarray  # the log posterior, or -inf where there is none
    conditionals: Conditionals
    signal_to_noise: np.ndarray  # λ of the active coordinates


class _CoefficientPosterior(NamedTuple):
    """This is N(β̄, S) for each theta."""

    means: np.ndarray
    covariances: np.ndarray
    precision_log_determinants: np.ndarray
    solvable: np.ndarray  # whether S⁻¹ has a Cholesky factor


def evaluate_batch(
    model: LatentModel, table: EvidenceTable, thetas: np.ndarray, fineness: int
) -> Batch:
    """Evaluate the log posterior, on a lattice whose spacing is halved `fineness` times.

    A theta that fails at some step goes on with harmless numbers, and gets -inf at the end.
    """
    count = len(thetas)
    width = model.selection.shape[1]
    noise_roots, valid = cholesky(model.noise(thetas[:, model.psi]))
    noise_log_determinants = log_determinants(noise_roots)
    # This gathers the terms of −2 log p(Z | theta), in the order of the equation.
    deviances = len(model.rows) * (noise_log_determinants + width * np.log(2 * np.pi))

    # Without an effect, T only whitens the noise, and every G_k is the identity.
    basis = np.linalg.inv(noise_roots).mT
    dual_basis = noise_roots
    signal_to_noise = np.zeros((count, 0))
    gram_roots = np.tile(np.eye(len(table.reduced)), (count, width, 1, 1))
    if model.effects:
        (effect,) = model.effects
        whitened_loadings = basis.mT @ effect.sharing.embedded_loadings(
            thetas[:, effect.sharing_theta]
        )
        valid &= np.abs(whitened_loadings).max(axis=(1, 2)) < _LARGEST_LOADING
        whitened_loadings[~valid] = 0
        signal_to_noise, axes = _principal_axes(whitened_loadings)
        basis = basis @ axes
        dual_basis = noise_roots @ axes

        structure_thetas = thetas[:, effect.structure_theta]
        packed, has_value = _interpolate(table, structure_thetas, signal_to_noise, fineness)
        valid &= has_value
        packed[~valid] = 0
        active = signal_to_noise.shape[1]
        covariance_log_determinants = unpack_evidence(packed, gram_roots[:, :active])
        deviances += covariance_log_determinants.sum(axis=1)

    maps = _coefficient_maps(model, basis)
    designs, responses = _whitened_regressions(model, table, basis, gram_roots)
    posterior = _coefficient_posterior(model, maps, designs, responses)
    residual_squares = _residual_squares(maps, designs, responses, posterior.means)
    deviances += residual_squares + posterior.precision_log_determinants
    offsets = posterior.means - model.prior_mean
    deviances += ((offsets @ model.prior_precision) * offsets).sum(axis=1)

    values = model.hyper.log_prior(thetas) - (deviances - model.prior_log_determinant) / 2
    values = np.where(valid & posterior.solvable & np.isfinite(values), values, -np.inf)
    conditionals = Conditionals(
        basis, dual_basis, noise_log_determinants, maps, posterior.means, posterior.covariances
    )
    return Batch(values, conditionals, signal_to_noise)


def _principal_axes(loadings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise LLᵀ for whitened loadings L, with the largest eigenvalue first.

    Return the λ of the active coordinates, one for each column of L, and all K eigenvectors.
    """
    active = loadings.shape[2]
    eigenvalues, eigenvectors = np.linalg.eigh(loadings @ loadings.mT)
    return eigenvalues[:, ::-1][:, :active], eigenvectors[..., ::-1]


def _interpolate(
    table: EvidenceTable, structure_thetas: np.ndarray, signal_to_noise: np.ndarray, fineness: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return log det Ω_k and G_k, packed, for each active k; and which thetas have values."""
    location = table.locate(structure_thetas, signal_to_noise, _STENCIL_ORDER, fineness)
    packed = location.interpolator @ table.evidence(location.lattice_points)
    packed = packed.reshape(*signal_to_noise.shape, -1)
    # A lattice point that failed shows in the first numbers of its row.
    return packed, location.in_reach & np.isfinite(packed[..., :2]).all(axis=(1, 2))


def _coefficient_maps(model: LatentModel, basis: np.ndarray) -> np.ndarray:
    """Return each J_k, which takes β to B t_k, the coefficients of coordinate k."""
    terms, width, coefficients = model.selection.shape
    maps = basis.mT.reshape(-1, width) @ np.hstack([*model.selection])
    return maps.reshape(len(basis), width, terms, coefficients)


def _whitened_regressions(
    model: LatentModel, table: EvidenceTable, basis: np.ndarray, gram_roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each design X_k = G_kᵀ R_X, and each response z_k = G_kᵀ R_Z t_k."""
    count, width, rank, _ = gram_roots.shape
    terms = len(model.selection)
    designs = gram_roots.mT.reshape(-1, rank) @ table.reduced[:, :terms]
    responses = np.einsum("nkij,nki->nkj", gram_roots, basis.mT @ table.reduced[:, terms:].T)
    return designs.reshape(count, width, rank, -1), responses


def _coefficient_posterior(
    model: LatentModel, maps: np.ndarray, designs: np.ndarray, responses: np.ndarray
) -> _CoefficientPosterior:
    """Solve S⁻¹ = Π + Σ_k J_kᵀ X_kᵀ X_k J_k and β̄ = S (Π β₀ + Σ_k J_kᵀ X_kᵀ z_k)."""
    count, _, _, coefficients = maps.shape
    # With the J_k stacked, one product takes the sum over k.
    stacked_maps = maps.reshape(count, -1, coefficients)
    information = stacked_maps.mT @ (designs.mT @ designs @ maps).reshape(stacked_maps.shape)
    precision_roots, solvable = cholesky(information + model.prior_precision)
    inverse_roots = np.linalg.inv(precision_roots)
    covariances = inverse_roots.mT @ inverse_roots
    cross_products = (responses[:, :, None] @ designs).reshape(count, 1, -1) @ stacked_maps
    means = ((cross_products + model.prior_precision @ model.prior_mean) @ covariances)[:, 0]
    return _CoefficientPosterior(means, covariances, log_determinants(precision_roots), solvable)


def _residual_squares(
    maps: np.ndarray, designs: np.ndarray, responses: np.ndarray, means: np.ndarray
) -> np.ndarray:
    """Return Σ_k ‖z_k − X_k J_k β̄‖²."""
    count, width, terms, coefficients = maps.shape
    by_coordinate = maps.reshape(count, -1, coefficients) @ means[..., None]
    fitted = designs @ by_coordinate.reshape(count, width, terms, 1)
    return ((responses - fitted[..., 0]) ** 2).sum(axis=(1, 2))
