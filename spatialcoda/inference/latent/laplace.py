"""The general solver: Laplace's approximation, for any model.

The predictors are linear in the unknowns x, as η = J x. Row i adds its log density ℓ_i(η_i), with
the gradient g_i and the negative Hessian W_i. With Λ for the prior precision of x, and less the
prior's normalising constant, the joint log density is

    f(x) = Σ_i ℓ_i(η_i) − ½ (x − x₀)ᵀ Λ (x − x₀),    with the negative Hessian    H = JᵀWJ + Λ.

The posterior is taken as normal, at the mode x̂ and with precision H. That is exact for normal rows:

    log p(y | θ) ≈ f + ½ log det Λ − ½ log det H.

Let V_i be the covariance of η_i under that normal. The rows' skews, and the step they give, are

    s_i = ½ ∂ tr(V_i W_i) / ∂η_i,    δ = −H⁻¹ Jᵀ s.

The step has two uses. The posterior mean is about x̂ + δ. And x̂ moves with θ, which changes
log det H through W; that gives the last term of

    d log p(y | θ) / dθ = ∂f + ½ ∂ log det Λ − ½ tr(H⁻¹ ∂H) + δᵀ ∂∇f,

where ∂ holds x fixed. `sparse` and `dense` choose x in two ways, which give the same posterior.
"""

import copy
from abc import abstractmethod
from typing import Generic, Self, TypeVar, cast

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.conditional import Conditional, Expansion
from spatialcoda.inference.contracts import Point, Solver
from spatialcoda.inference.latent.correction import Correction
from spatialcoda.inference.latent.newton import (
    Joint,
    LatentMode,
    System,
    find_mode,
    mode_of_quadratic,
)
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods.base import RowTermsAt
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import solving

SomeJoint = TypeVar("SomeJoint", bound=Joint)
SomeSystem = TypeVar("SomeSystem", bound=System)

# A factor is cheap if it costs less than this many steps. One more is then repaid by the steps that
# it saves.
_CHEAP_FACTOR_STEPS = 4
# Where a predictor's posterior sd is above this, its skew is scaled down for the mean.
_WIDEST_EXPANSION = 3.0


class Laplace(Solver):
    """The solver, which holds what every theta shares. A subclass chooses the unknowns.

    Attributes
    ----------
    exact
        Whether the rows are normal, so that the approximation has no error.
    correction
        The variational correction, if there is one.
    """

    def __init__(
        self, model: LatentModel, correction: Correction | None, factor_operations: float
    ) -> None:
        self.model = model
        self.exact = model.likelihood.is_gaussian(model.rows)
        self.correction = correction
        self._factor_operations = factor_operations
        self._step_operations = settings.STEP_OPERATIONS + model.likelihood.operations(model.rows)

    @property
    def operations(self) -> float:
        rounds = 1 if self.exact else 2
        return (self._step_operations + self._factor_operations) * rounds

    def corrected(self, correction: Correction | None) -> Self:
        """Return a copy that adds this correction to the rows' terms."""
        solver = copy.copy(self)
        solver.correction = correction
        return solver

    @solving()
    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> "LaplaceSolution":
        """Solve at `theta`. The search starts from `near` if that is a solution of this kind."""
        if not isinstance(near, LaplaceSolution):
            near = None
        elif rough and near.solver is self and np.array_equal(near.theta, theta):
            return near
        return self.solve_with(self._terms_given(theta[self.model.psi]), theta, near, rough=rough)

    @solving()
    def solve_with(
        self,
        terms_at: RowTermsAt,
        theta: np.ndarray,
        near: "LaplaceSolution | None",
        *,
        rough: bool = True,
    ) -> "LaplaceSolution":
        """Solve with these terms for the rows."""
        joint = self._joint(theta, terms_at)
        if self.exact:
            return self._solution(joint, mode_of_quadratic(joint))
        nearby_mode = None if near is None else near.mode
        is_cheap = self._factor_operations < _CHEAP_FACTOR_STEPS * self._step_operations
        mode = find_mode(joint, nearby_mode, rough=rough, factors_cheaply=is_cheap)
        return self._solution(joint, mode)

    @abstractmethod
    def _joint(self, theta: np.ndarray, terms_at: RowTermsAt) -> Joint:
        """Return f at this theta."""

    @abstractmethod
    def _solution(self, joint: Joint, mode: LatentMode) -> "LaplaceSolution":
        """Return the normal at the mode of a density that `_joint` gave."""

    def _terms_given(self, psi: np.ndarray) -> RowTermsAt:
        exact_terms_at = self.model.likelihood.terms_given(self.model.rows, psi)
        correction = self.correction
        if correction is None:
            return exact_terms_at
        return lambda eta: correction.added_to(exact_terms_at(eta), eta)


class LaplaceSolution(Conditional, Generic[SomeJoint, SomeSystem]):
    """The normal at the mode of the joint density, with its mean corrected for skew.

    Attributes
    ----------
    solver
        The solver that made it, which reuses it when asked for the same theta again.
    point, system
        The joint density and its factored Hessian at the `mode`.
    """

    joint: SomeJoint
    system: SomeSystem

    def __init__(self, solver: Laplace, joint: Joint, mode: LatentMode) -> None:
        self.solver = solver
        self.model = solver.model
        self.theta = joint.theta
        self.mode = mode
        self.point = mode.point
        self.joint = cast(SomeJoint, joint)
        self.system = cast(SomeSystem, mode.system)

        log_determinant_ratio = joint.prior_log_determinant - self.system.log_determinant
        self.log_evidence = self.point.value + log_determinant_ratio / 2
        if solver.correction is not None:
            self.log_evidence += solver.correction.evidence(self.point.eta, joint.psi)

    @property
    @abstractmethod
    def row_covariance(self) -> np.ndarray:
        """V for each row."""

    @abstractmethod
    def gradient_by_effects(self, eta_step: np.ndarray) -> np.ndarray:
        """Return the evidence's derivatives by the effects' entries of theta, given Jδ."""

    @cached_property
    def mean(self) -> np.ndarray:
        """The posterior mean of x, which is x̂ + δ with the skew bounded."""
        return self.mean_with(self.bounded_skew)

    def mean_with(self, skew: np.ndarray) -> np.ndarray:
        """Return x̂ + δ for this skew.

        It also takes the last Newton step. A rough mode is a few hundredths of an sd off, and
        leaving out a row with high leverage would magnify that without limit.
        """
        return self.mode.x + self.system.solve(self.point.gradient - self.joint.pull_back(skew))

    @property
    def coefficient_mean(self) -> np.ndarray:
        return self.mean[: len(self.model.prior_mean)]

    @cached_property
    def eta_mean(self) -> np.ndarray:
        return self.joint.predictors(self.mean)

    def row_moments(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        return self.eta_mean[rows], self.row_covariance[rows]

    def expansion(self) -> Expansion | None:
        if self.solver.exact:
            return None
        point = self.point
        return Expansion(point.eta, self.bounded_skew, point.score, point.curvature)

    def evidence_gradient(self) -> np.ndarray:
        model, psi = self.model, self.joint.psi
        eta_step = self.joint.predictors(self._step)
        # This is ∂/∂ψ of Σ_i [ℓ_i − ½ tr(V_i W_i) + (Jδ)_iᵀ g_i].
        by_psi = model.likelihood.parameter_gradient(
            model.rows, self.point.eta, psi, self.row_covariance, eta_step
        )
        if self.solver.correction is not None:
            by_psi = by_psi + self.solver.correction.psi_gradient(psi)
        gradient = self.gradient_by_effects(eta_step)
        gradient[model.psi] = by_psi
        return gradient + self.gradient_by_penalties()

    def gradient_by_penalties(self) -> np.ndarray:
        """Return the evidence's derivatives through the coefficients' prior."""
        count = len(self.model.prior_mean)
        mode, step = self.mode.x[:count], self._step[:count]
        products = self.coefficient_covariance + np.outer(mode, mode + 2 * step)
        return self.model.gradient_by_penalties(self.theta, products)

    @cached_property
    def bounded_skew(self) -> np.ndarray:
        """The skew, scaled down where a predictor's posterior is wide.

        The step grows like a variance, but a true mean lies within two sds of the mode.
        """
        sds = np.sqrt(np.diagonal(self.row_covariance, axis1=1, axis2=2))
        return self._skew * _WIDEST_EXPANSION / np.maximum(sds, _WIDEST_EXPANSION)

    @cached_property
    def _skew(self) -> np.ndarray:
        """The skew s, less what the correction already holds."""
        model, correction = self.model, self.solver.correction
        eta = self.point.eta
        if self.solver.exact:
            return np.zeros_like(eta)
        skew = model.likelihood.skew(model.rows, eta, self.joint.psi, self.row_covariance)
        if correction is None:
            return skew
        return skew + correction.added_skew(eta, self.row_covariance)

    @cached_property
    def _step(self) -> np.ndarray:
        """δ with no bound on the skew, as the exact gradient needs it."""
        return -self.system.solve(self.joint.pull_back(self._skew))
