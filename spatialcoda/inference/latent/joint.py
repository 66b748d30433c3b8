"""The joint density of the rows and the latent values, and its Hessian."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spatialcoda.inference.conditional import invert
from spatialcoda.inference.latent.row_terms import RowTerms

if TYPE_CHECKING:
    from spatialcoda.inference.latent.laplace import Laplace

# From the rows' predictors to their terms.
RowTermsAt = Callable[[np.ndarray], RowTerms]


class JointPoint(NamedTuple):
    value: float
    gradient: np.ndarray
    eta: np.ndarray
    score: np.ndarray
    curvature: np.ndarray


class Joint:
    """The log density of the rows and x, at one theta."""

    def __init__(
        self, solver: "Laplace", theta: np.ndarray, terms: RowTermsAt, rough: bool
    ) -> None:
        model, layout, self.terms, self.rough = solver.model, solver.layout, terms, rough
        self.solver, self.model, self.theta, self.psi = solver, model, theta, theta[model.psi]
        _, width, self.split = model.selection.shape
        self.loadings = np.zeros((len(layout.used), width, layout.used.shape[1]))
        self.log_determinant = model.prior_log_determinant
        self.priors, precisions = [], []
        for effect in model.effects:
            own = effect.sharing.placed(theta[effect.sharing_theta])
            self.loadings[effect.nodes, :, : own.shape[1]] = own
            inner = theta[effect.structure_theta]
            precisions.append(values := effect.structure.precision(inner))
            self.priors.append((layout.own(effect.nodes), effect.structure.pattern.matrix(values)))
            self.log_determinant += own.shape[1] * effect.structure.log_determinant(inner)
        self.hessian = solver.hessian.at(precisions)

    def nodes(self, x: np.ndarray) -> np.ndarray:
        return np.einsum("mpr,mr->mp", self.loadings, self.solver.layout.padded(x[self.split :]))

    def predictors(self, x: np.ndarray) -> np.ndarray:
        fixed = self.model.covariates @ (self.model.selection @ x[: self.split])
        return fixed + self.model.projector @ self.nodes(x)

    def pull_back(self, by_eta: np.ndarray) -> np.ndarray:
        """The transpose of `predictors`."""
        fixed = np.tensordot(self.model.covariates.T @ by_eta, self.model.selection)
        by_nodes = np.einsum("mpr,mp->mr", self.loadings, self.solver.gather @ by_eta)
        return np.concatenate([fixed, by_nodes[self.solver.layout.used]])

    def at(self, x: np.ndarray, _: JointPoint | None = None) -> JointPoint:
        model, eta = self.model, self.predictors(x)
        offset = np.concatenate([x[: self.split] - model.prior_mean, x[self.split :]])
        pull = np.empty_like(x)
        pull[: self.split] = model.prior_precision @ offset[: self.split]
        for own, precision in self.priors:
            pull[self.split + own] = precision @ x[self.split + own]
        value, score, curvature = self.terms(eta)
        return JointPoint(
            float(value - offset @ pull / 2), self.pull_back(score) - pull, eta, score, curvature
        )


class System:
    """The factored Hessian for one set of row curvatures W."""

    def __init__(self, joint: Joint, curvature: np.ndarray) -> None:
        model, layout, loadings = joint.model, joint.solver.layout, joint.loadings
        terms, width, self.split = model.selection.shape
        flat = model.selection.reshape(-1, self.split)
        self.by_link = (joint.solver.collect @ curvature.reshape(-1, width**2)).reshape(
            -1, width, width
        )
        self.factor = joint.hessian.given(loadings, curvature, self.by_link)
        weighted = curvature[:, :, None, :] * model.covariates[:, None, :, None]
        weighted = weighted.reshape(len(curvature), -1)
        self.by_node = (joint.solver.gather @ weighted).reshape(-1, width, len(flat)) @ flat
        cross = (loadings.mT @ self.by_node)[layout.used]
        self.solved = self.factor.solve(cross)
        own = flat.T @ (model.covariates.T @ weighted).reshape(len(flat), -1) @ flat
        schur = own + model.prior_precision - cross.T @ self.solved
        self.coefficient_covariance, log_determinant = invert(schur)
        self.log_determinant = log_determinant + self.factor.log_determinant

    def solve(self, right: np.ndarray) -> np.ndarray:
        top, bottom = right[: self.split], right[self.split :]
        coefficients = self.coefficient_covariance @ (top - self.solved.T @ bottom)
        return np.concatenate(
            [coefficients, self.factor.solve(bottom) - self.solved @ coefficients]
        )
