"""Laplace's approximation at one θ, with its moments and its gradient, in the symbols of `joint`.

With Λ = diag(Π, Q ⊗ I) for the prior precision of x, and everything taken at the mode x̂,

    log p(y | θ) ≈ f + ½ log det Λ − ½ log det H.

Let V_i be the covariance of η_i under N(x̂, H⁻¹). Each row's skew, and the step that they give, are

    s_i = ½ ∂ tr(V_i W_i) / ∂η_i,    δ = −H⁻¹ Jᵀ s.

The step has two uses. The posterior mean is about x̂ + δ. And x̂ moves with θ, which changes
log det H through W; that gives the last term of

    d log p(y | θ) / dθ = ∂f + ½ ∂ log det Λ − ½ tr(H⁻¹ ∂H) + δᵀ ∂∇f,

where ∂ holds x fixed. θ enters through ψ, L and Q, and each has a method for its part.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.conditional import Conditional, Expansion
from spatialcoda.inference.contracts import Solver
from spatialcoda.inference.latent.joint import JointDensity
from spatialcoda.inference.latent.newton import LatentMode
from spatialcoda.inference.latent.row_terms import Correction, times_rows
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.runtime.caching import cached_property

# Where a predictor's posterior sd is above this, its skew is scaled down for the mean.
_WIDEST_EXPANSION = 3.0


class _CovarianceRoots(NamedTuple):
    """What the uncertainty of the coefficients adds to H⁻¹, as a factor of low rank:

    Cov(β, β) = R_β R_βᵀ,    Cov(β, u) = −R_β R_uᵀ,    Cov(u, u) = H_uu⁻¹ + R_u R_uᵀ.
    """

    coefficients: np.ndarray  # R_β
    fields: np.ndarray  # R_u


class LaplaceSolution(Conditional):
    """The normal at the mode of the joint density, with its mean corrected for skew.

    Attributes
    ----------
    solver
        The solver that made it, which reuses it when asked for the same theta again.
    point, system
        The joint density and its factored Hessian at the `mode`.
    """

    def __init__(
        self,
        solver: Solver,
        joint: JointDensity,
        mode: LatentMode,
        correction: Correction | None,
        *,
        exact: bool,
    ) -> None:
        self.solver = solver
        self.joint = joint
        self.model = joint.model
        self.theta = joint.theta
        self.mode = mode
        self.point = mode.point
        self.system = mode.system
        self._layout = joint.layout
        self._correction = correction
        self._exact = exact

        self.coefficient_covariance = self.system.coefficient_covariance
        log_determinant_ratio = joint.prior_log_determinant - self.system.log_determinant
        self.log_evidence = self.point.value + log_determinant_ratio / 2
        if correction is not None:
            self.log_evidence += correction.evidence(self.point.eta, joint.psi)

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean of x, which is x̂ + δ with the skew bounded.

        It also takes the last Newton step. A rough mode is a few hundredths of an sd off, and
        leaving out a row with high leverage would magnify that without limit.
        """
        pull = self.point.gradient - self.joint.pull_back(self._bounded_skew)
        return self.mode.x + self.system.solve(pull)

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean[: self.joint.coefficient_count], self.joint.nodes(self.mean)

    def node_slopes(self) -> np.ndarray:
        return -self.joint.loadings @ self._layout.padded(self.system.solved_cross)

    def link_covariance(self) -> np.ndarray:
        links = self.model.links
        loadings = self.joint.loadings
        inverse_blocks = self.system.factor.inverse_blocks(np.arange(len(links)))
        return loadings[links.rows] @ inverse_blocks @ loadings[links.columns].mT

    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.joint.loadings @ self._layout.padded(self.system.factor.draw(count, rng))

    def expansion(self) -> Expansion | None:
        if self._exact:
            return None
        point = self.point
        return Expansion(point.eta, self._bounded_skew, point.score, point.curvature)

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

    def evidence_gradient(self) -> np.ndarray:
        model = self.model
        eta_step = self.joint.predictors(self._step)
        coefficient_root = np.linalg.cholesky(self.coefficient_covariance)
        roots = _CovarianceRoots(coefficient_root, self.system.solved_cross @ coefficient_root)

        gradient = np.zeros(len(self.theta))
        gradient[model.psi] = self._gradient_by_psi(eta_step)
        by_loadings = self._gradients_by_loadings(eta_step, roots)
        for number, effect in enumerate(model.effects):
            sharing_theta = self.theta[effect.sharing_theta]
            loading_slopes = jacobian(effect.sharing.embedded_loadings, sharing_theta, batched=True)
            copies = loading_slopes.shape[-1]
            without_padding = by_loadings[number][:, :copies]
            gradient[effect.sharing_theta] = np.tensordot(loading_slopes, without_padding)
            gradient[effect.structure_theta] = self._gradient_by_structure(number, roots)
        return gradient

    def _gradient_by_psi(self, eta_step: np.ndarray) -> np.ndarray:
        """Return ∂/∂ψ of Σ_i [ℓ_i − ½ tr(V_i W_i) + (Jδ)_iᵀ g_i], with the correction's gain."""
        model = self.model
        psi = self.joint.psi
        gradient = model.likelihood.parameter_gradient(
            model.rows, self.point.eta, psi, self.row_covariance, eta_step
        )
        if self._correction is None:
            return gradient
        return gradient + self._correction.psi_gradient(psi)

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
        inverse_traces = self.system.factor.inverse_traces(effect_number)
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
        return self.system.factor.inverse_blocks(self._layout.row_links)

    @cached_property
    def _skew(self) -> np.ndarray:
        """The skew s, less what the correction already holds."""
        model = self.model
        eta = self.point.eta
        skew = model.likelihood.skew(model.rows, eta, self.joint.psi, self.row_covariance)
        if self._correction is None:
            return skew
        return skew + self._correction.added_skew(eta, self.row_covariance)

    @cached_property
    def _bounded_skew(self) -> np.ndarray:
        """The skew, scaled down where a predictor's posterior is wide.

        The step grows like a variance, but a true mean lies within two sds of the mode.
        """
        sds = np.sqrt(np.diagonal(self.row_covariance, axis1=1, axis2=2))
        return self._skew * _WIDEST_EXPANSION / np.maximum(sds, _WIDEST_EXPANSION)

    @cached_property
    def _step(self) -> np.ndarray:
        """δ with no bound on the skew, as the exact gradient needs it."""
        return -self.system.solve(self.joint.pull_back(self._skew))
