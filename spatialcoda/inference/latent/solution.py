"""Laplace's approximation at one theta, and its gradient."""

import numpy as np

from spatialcoda.inference.conditional import Conditional, Expansion
from spatialcoda.inference.latent.joint import Joint
from spatialcoda.inference.latent.newton import find_mode
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.runtime.caching import cached_property

_WIDEST_EXPANSION = 3.0


class Solution(Conditional):
    """The normal at the mode of the joint density, with its mean corrected for skew."""

    def __init__(self, joint: Joint, near: "Solution | None") -> None:
        self.joint, self.model, self.theta = joint, joint.model, joint.theta
        self.layout, self.correction = joint.solver.layout, joint.solver.correction
        self.mode, self.point, self.system = find_mode(joint, near)
        self.coefficient_covariance = self.system.coefficient_covariance
        self.log_evidence = (
            self.point.value + (joint.log_determinant - self.system.log_determinant) / 2
        )
        if self.correction is not None:
            self.log_evidence += self.correction.evidence(self.point.eta, joint.psi)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.mode - self.system.solve(self.joint.pull_back(self._bounded_skew))

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean[: self.joint.split], self.joint.nodes(self.mean)

    def response(self) -> np.ndarray:
        return -self.joint.loadings @ self.layout.padded(self.system.solved)

    def link_covariance(self) -> np.ndarray:
        links, loadings = self.model.links, self.joint.loadings
        blocks = self.system.factor.blocks(np.arange(len(links)))
        return loadings[links.rows] @ blocks @ loadings[links.columns].mT

    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.joint.loadings @ self.layout.padded(self.system.factor.draw(count, rng))

    def expansion(self) -> Expansion | None:
        own = self.point.eta, self._bounded_skew, self.point.score, self.point.curvature
        return None if self.joint.solver.exact else Expansion(*own)

    def evidence_gradient(self) -> np.ndarray:
        model, joint, point, system, theta = (
            self.model,
            self.joint,
            self.point,
            self.system,
            self.theta,
        )
        layout, (first, second) = self.layout, self.layout.ends
        shift = joint.predictors(self._mean_step)
        gradient = np.zeros(len(theta))
        gradient[model.psi] = model.likelihood.parameter_gradient(
            model.rows, point.eta, joint.psi, self.row_covariance, shift
        )
        if self.correction is not None:
            gradient[model.psi] += self.correction.psi_gradient(joint.psi)
        fields, moved = self.mode[joint.split :], self._mean_step[joint.split :]
        # Cov(u, u) = selected inverse + spread spreadᵀ, and Cov(coefficients, u) = −root spreadᵀ.
        root = np.linalg.cholesky(self.coefficient_covariance)
        spread = system.solved @ root
        padded = layout.padded(spread)
        blocks = self._touched_blocks + padded[first] @ padded[second].mT
        # Each node's share of the derivative by its loadings: M × P × R.
        drift = point.score - self._skew - np.einsum("npq,nq->np", point.curvature, shift)
        by_loadings = (joint.solver.gather @ drift)[..., None] * layout.padded(fields)[:, None]
        by_loadings += (joint.solver.gather @ point.score)[..., None] * layout.padded(moved)[
            :, None
        ]
        by_loadings += system.by_node @ root @ padded.mT
        by_link = system.by_link @ joint.loadings[first] @ blocks
        for number, effect in enumerate(model.effects):
            own = layout.own(effect.nodes)
            ending_here = (second >= effect.nodes.start) & (second < effect.nodes.stop)
            total = by_loadings[effect.nodes].sum(axis=0) - by_link[ending_here].sum(axis=0)
            slopes = jacobian(effect.sharing.placed, theta[effect.sharing_theta], batched=True)
            gradient[effect.sharing_theta] = np.tensordot(slopes, total[:, : own.shape[1]])
            inner = theta[effect.structure_theta]
            inverse = system.factor.traces(number)
            loose = spread[own].reshape(len(own), -1)
            changes = own.shape[1] * jacobian(effect.structure.log_determinant, inner)
            for j, change in enumerate(jacobian(effect.structure.precision, inner)):
                matrix = effect.structure.pattern.matrix(change)
                changes[j] -= change @ inverse + np.vdot(matrix @ loose, loose)
                changes[j] -= np.vdot(matrix @ fields[own], (fields + 2 * moved)[own])
            gradient[effect.structure_theta] = changes / 2
        return gradient

    @cached_property
    def _touched_blocks(self) -> np.ndarray:
        return self.system.factor.blocks(self.layout.touched)

    @cached_property
    def row_covariance(self) -> np.ndarray:
        model, solver, loadings = self.model, self.joint.solver, self.joint.loadings
        (count, terms), (_, width, size) = model.covariates.shape, model.selection.shape
        first, second = self.layout.ends
        linked = loadings[first] @ self._touched_blocks @ loadings[second].mT
        slopes = model.covariates @ model.selection.reshape(terms, -1)
        slopes += model.projector @ self.response().reshape(-1, width * size)
        slopes = slopes.reshape(-1, size) @ np.linalg.cholesky(self.coefficient_covariance)
        slopes = slopes.reshape(count, width, size)
        return (solver.pairs @ linked.reshape(-1, width**2)).reshape(
            -1, width, width
        ) + slopes @ slopes.mT

    @cached_property
    def _skew(self) -> np.ndarray:
        """s = ½ ∂ tr(V W) / ∂eta, less what the correction already holds."""
        model, eta = self.model, self.point.eta
        skew = model.likelihood.skew(model.rows, eta, self.joint.psi, self.row_covariance)
        if self.correction is None:
            return skew
        return skew + self.correction.added_skew(eta, self.row_covariance)

    @cached_property
    def _bounded_skew(self) -> np.ndarray:
        """The step grows like a variance, and a true mean lies within two sds of the mode."""
        sds = np.sqrt(np.diagonal(self.row_covariance, 0, 1, 2))
        return self._skew * _WIDEST_EXPANSION / np.maximum(sds, _WIDEST_EXPANSION)

    @cached_property
    def _mean_step(self) -> np.ndarray:
        """The implicit part of the gradient, which is also the step from mode to mean."""
        return -self.system.solve(self.joint.pull_back(self._skew))
