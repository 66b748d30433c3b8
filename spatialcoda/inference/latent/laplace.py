"""The general solver: Laplace's approximation on one sparse system, for any model.

Let the latent values x have the posterior mode x̂, where log p(y, x | θ) has the negative Hessian H.
Their posterior is taken as normal with precision H, and

    log p(y | θ) ≈ log p(y, x̂ | θ) − ½ log det(H / 2π).

That is exact for normal rows. `joint` defines the density and H, `newton` finds x̂, and `solution`
gives the moments and the gradient by θ.
"""

import numpy as np

from spatialcoda.inference.contracts import Point
from spatialcoda.inference.latent.hessians import FieldHessian
from spatialcoda.inference.latent.joint import JointDensity
from spatialcoda.inference.latent.layout import Layout
from spatialcoda.inference.latent.newton import find_mode, mode_of_quadratic
from spatialcoda.inference.latent.row_terms import Correction
from spatialcoda.inference.latent.solution import LaplaceSolution
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods.base import RowTermsAt
from spatialcoda.runtime.copying import Copyable

# A step of Newton's method costs so many operations in the interpreter.
_STEP_OPERATIONS = 1.2e7
# A factor is cheap if it costs less than so many steps. One more is then repaid by the steps that
# it saves.
_CHEAP_FACTOR_STEPS = 4


class Laplace(Copyable):
    """The solver, which holds what every theta shares.

    Attributes
    ----------
    exact
        Whether the rows are normal, so that the approximation has no error.
    correction
        The variational correction, if there is one.
    """

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        self.layout = Layout(model)
        self.hessian = FieldHessian.cheapest(self.layout)
        self.exact = model.likelihood.is_gaussian(model.rows)
        self.correction: Correction | None = None
        self._step_operations = _STEP_OPERATIONS + model.likelihood.operations(model.rows)
        self._factors_cheaply = (
            self.hessian.operations < _CHEAP_FACTOR_STEPS * self._step_operations
        )

    @property
    def operations(self) -> float:
        """About how much arithmetic one solution takes."""
        rounds = 1 if self.exact else 2
        return (self._step_operations + self.hessian.operations) * rounds

    def corrected(self, correction: Correction | None) -> "Laplace":
        """Return a copy that adds this correction to the rows' terms."""
        return self._with(correction=correction)

    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> LaplaceSolution:
        """Solve at `theta`. The search starts from `near` if that is a solution of this kind."""
        if not isinstance(near, LaplaceSolution):
            near = None
        elif rough and near.solver is self and np.array_equal(near.theta, theta):
            return near
        return self._solve(self._terms_given(theta[self.model.psi]), theta, near, rough=rough)

    def solve_with(
        self, terms_at: RowTermsAt, theta: np.ndarray, near: LaplaceSolution
    ) -> LaplaceSolution:
        """Solve roughly, with other terms in place of the likelihood's."""
        return self._solve(terms_at, theta, near, rough=True)

    def _solve(
        self, terms_at: RowTermsAt, theta: np.ndarray, near: LaplaceSolution | None, *, rough: bool
    ) -> LaplaceSolution:
        joint = JointDensity(self.layout, self.hessian, theta, terms_at)
        if self.exact:
            mode = mode_of_quadratic(joint)
        else:
            nearby_mode = None if near is None else near.mode
            mode = find_mode(joint, nearby_mode, rough=rough, factors_cheaply=self._factors_cheaply)
        return LaplaceSolution(self, joint, mode, self.correction, exact=self.exact)

    def _terms_given(self, psi: np.ndarray) -> RowTermsAt:
        exact_terms_at = self.model.likelihood.terms_given(self.model.rows, psi)
        correction = self.correction
        if correction is None:
            return exact_terms_at
        return lambda eta: correction.added_to(exact_terms_at(eta), eta)
