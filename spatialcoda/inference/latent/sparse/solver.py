"""Laplace's approximation on the nodes, in the symbols of `laplace` and `joint`.

Apart from ψ, θ enters through L and Q, and each has a method for its part of the gradient.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.conditional import NodeConditional
from spatialcoda.inference.latent.correction import Correction
from spatialcoda.inference.latent.laplace import Laplace, LaplaceSolution
from spatialcoda.inference.latent.newton import Joint, LatentMode
from spatialcoda.inference.latent.sparse.hessian import FieldHessian
from spatialcoda.inference.latent.sparse.joint import SparseJoint, SparseSystem
from spatialcoda.inference.latent.sparse.layout import Layout
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods.base import RowTermsAt
from spatialcoda.numerics.batches import times_rows
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import DataError


def factor_operations(model: LatentModel) -> float:
    """Estimate what a factor costs, without setting one up."""
    if not model.effects:
        return settings.STEP_OPERATIONS
    copies = _typical_copies(model)
    # Assembling H, and the substitutions of one solution, touch each entry six times.
    assembly = 6 * settings.ENTRY_OPERATIONS * len(model.pattern) * copies**2
    return settings.STEP_OPERATIONS + assembly + model.pattern.analysis.flops * copies**3


def _typical_copies(model: LatentModel) -> float:
    sizes = [effect.structure.pattern.size for effect in model.effects]
    return np.average([effect.sharing.copies for effect in model.effects], weights=sizes)


def _check_size(model: LatentModel) -> None:
    """Refuse a Hessian whose pattern alone would take gigabytes."""
    entries = len(model.pattern) * _typical_copies(model) ** 2 if model.effects else 0
    # Ordering and mapping an entry takes twice the memory of a working array's.
    if entries > settings.MOST_CELLS / 2:
        raise DataError(
            f"The coupled fields need a matrix of {entries:.2g} entries; the limit is "
            f"{settings.MOST_CELLS / 2:.0e}. Use Factors for many parts, or a coarser mesh."
        )


class SparseLaplace(Laplace):
    """The solver for many rows, whose cost grows with the number of nodes."""

    name = "sparse"

    def __init__(self, model: LatentModel, correction: Correction | None = None) -> None:
        _check_size(model)
        self._layout = Layout(model)
        self._hessian = FieldHessian(self._layout)
        super().__init__(model, correction, self._hessian.operations)

    def _joint(self, theta: np.ndarray, terms_at: RowTermsAt) -> Joint:
        return SparseJoint(self._layout, self._hessian, theta, terms_at)

    def _solution(self, joint: Joint, mode: LatentMode) -> LaplaceSolution:
        return _SparseSolution(self, joint, mode)


class _CovarianceRoots(NamedTuple):
    """What the uncertainty of the coefficients adds to H⁻¹, as a factor of low rank:

    Cov(β, β) = R_β R_βᵀ,    Cov(β, u) = −R_β R_uᵀ,    Cov(u, u) = H_uu⁻¹ + R_u R_uᵀ.
    """

    coefficients: np.ndarray  # R_β
    fields: np.ndarray  # R_u


class _SparseSolution(LaplaceSolution[SparseJoint, SparseSystem], NodeConditional):
    @property
    def _layout(self) -> Layout:
        return self.joint.layout

    @property
    def coefficient_covariance(self) -> np.ndarray:
        return self.system.coefficient_covariance

    @cached_property
    def node_mean(self) -> np.ndarray:
        return self.joint.nodes(self.mean)

    def node_slopes(self) -> np.ndarray:
        return -self.joint.loadings @ self._layout.padded(self.system.solved_cross)

    def link_covariance(self) -> np.ndarray:
        links = self.model.links
        loadings = self.joint.loadings
        inverse_blocks = self.joint.hessian.inverse_blocks(
            self.system.factor, np.arange(len(links))
        )
        return loadings[links.rows] @ inverse_blocks @ loadings[links.columns].mT

    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.joint.loadings @ self._layout.padded(self.system.factor.draw(count, rng))

    @cached_property
    def row_covariance(self) -> np.ndarray:
        """V for each row: the covariance of η given β, plus what the uncertainty of β adds."""
        model = self.model
        loadings = self.joint.loadings
        row_count, term_count = model.covariates.shape
        _, width, coefficient_count = model.selection.shape

        first, second = self._layout.row_link_ends
        on_links = loadings[first] @ self._inverse_on_row_links @ loadings[second].mT
        from_fields = self._layout.rows_from_links @ on_links.reshape(-1, width**2)

        # These are the slopes of η's mean in β, and then in β whitened by its covariance.
        slopes = model.covariates @ model.selection.reshape(term_count, -1)
        slopes += model.projector @ self.node_slopes().reshape(-1, width * coefficient_count)
        root = np.linalg.cholesky(self.coefficient_covariance)
        slopes = slopes.reshape(-1, coefficient_count) @ root
        slopes = slopes.reshape(row_count, width, coefficient_count)
        return from_fields.reshape(-1, width, width) + slopes @ slopes.mT

    def gradient_by_effects(self, eta_step: np.ndarray) -> np.ndarray:
        model = self.model
        coefficient_root = np.linalg.cholesky(self.coefficient_covariance)
        roots = _CovarianceRoots(coefficient_root, self.system.solved_cross @ coefficient_root)

        gradient = np.zeros(len(self.theta))
        by_loadings = self._gradients_by_loadings(eta_step, roots)
        for number, effect in enumerate(model.effects):
            sharing_theta = self.theta[effect.sharing_theta]
            loading_slopes = jacobian(effect.sharing.embedded_loadings, sharing_theta, batched=True)
            copies = loading_slopes.shape[-1]
            without_padding = by_loadings[number][:, :copies]
            gradient[effect.sharing_theta] = np.tensordot(loading_slopes, without_padding)
            gradient[effect.structure_theta] = self._gradient_by_structure(number, roots)
        return gradient

    def _gradients_by_loadings(
        self, eta_step: np.ndarray, roots: _CovarianceRoots
    ) -> list[np.ndarray]:
        """Return the derivative by each effect's L, as P × R. It sums, over the effect's nodes m,

            + [Aᵀ(g − s − W Jδ)]_m û_mᵀ           as L changes η at the mode,
            + [Aᵀg]_m δ_mᵀ                        as it changes the J in ∇f,
            − [AᵀWX]_m Cov(β, u_m)                as it changes H_uβ,
            − Σ_k [AᵀWA]_km L_k Cov(u_k, u_m)     as it changes H_uu.

        The last sum is over all the nodes k that share a row with m.
        """
        layout = self._layout
        point = self.point
        system = self.system
        count = self.joint.coefficient_count
        fields = layout.padded(self.mode.x[count:])
        field_step = layout.padded(self._step[count:])
        field_root = layout.padded(roots.fields)

        # The first three terms are M × P × R, and are summed in place.
        by_eta = point.score - self._skew - times_rows(point.curvature, eta_step)
        node_terms = (layout.nodes_from_rows @ by_eta)[..., None] * fields[:, None]
        node_terms += (layout.nodes_from_rows @ point.score)[..., None] * field_step[:, None]
        node_terms += system.cross_curvature @ roots.coefficients @ field_root.mT

        first, second = layout.row_link_ends
        field_covariance = self._inverse_on_row_links + field_root[first] @ field_root[second].mT
        link_terms = system.link_curvature @ self.joint.loadings[first] @ field_covariance

        gradients = []
        for effect in self.model.effects:
            ends_in_effect = (second >= effect.nodes.start) & (second < effect.nodes.stop)
            total = node_terms[effect.nodes].sum(axis=0) - link_terms[ends_in_effect].sum(axis=0)
            gradients.append(total)
        return gradients

    def _gradient_by_structure(self, effect_number: int, roots: _CovarianceRoots) -> np.ndarray:
        """Return the derivatives by the hyperparameters of one effect's Q.

        Each is a sum over the effect's unit fields u:

            ½ Σ [∂ log det Q − tr(∂Q Cov(u, u)) − ûᵀ ∂Q (û + 2δ)].
        """
        effect = self.model.effects[effect_number]
        structure = effect.structure
        structure_theta = self.theta[effect.structure_theta]
        unknowns = self._layout.unknowns_of(effect.nodes)
        node_count, copies = unknowns.shape
        in_x = self.joint.coefficient_count + unknowns
        fields = self.mode.x[in_x]
        stepped_fields = fields + 2 * self._step[in_x]
        inverse_traces = self.joint.hessian.inverse_traces(self.system.factor, effect_number)
        field_root = roots.fields[unknowns].reshape(node_count, -1)

        log_determinant_slopes = copies * jacobian(structure.log_determinant, structure_theta)
        gradient = np.empty(len(structure_theta))
        for j, slope_values in enumerate(jacobian(structure.precision, structure_theta)):
            slope = structure.pattern.matrix(slope_values)  # ∂Q
            trace = slope_values @ inverse_traces + np.vdot(slope @ field_root, field_root)
            quadratic = np.vdot(slope @ fields, stepped_fields)
            gradient[j] = (log_determinant_slopes[j] - trace - quadratic) / 2
        return gradient

    @cached_property
    def _inverse_on_row_links(self) -> np.ndarray:
        """The blocks of H_uu⁻¹ for the pairs of nodes that share a row."""
        return self.joint.hessian.inverse_blocks(self.system.factor, self._layout.row_links)
