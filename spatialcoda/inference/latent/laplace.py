"""The general solver: Laplace's approximation on one sparse system, for any model.

The unknowns x are the coefficients and then the unit fields u, with F = u Lᵀ in each effect.
"""

from functools import partial

import numpy as np

from spatialcoda.inference.contracts import Point
from spatialcoda.inference.latent.hessians import Hessian
from spatialcoda.inference.latent.joint import Joint, RowTermsAt
from spatialcoda.inference.latent.layout import Layout
from spatialcoda.inference.latent.row_terms import Correction, RowTerms, exact_terms
from spatialcoda.inference.latent.solution import Solution
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.copying import Copyable

# What a step of Newton's method costs in the interpreter.
_STEP_OPERATIONS = 1.2e7
# Up to this multiple of those costs, one more factor is repaid by the steps that it saves.
_CHEAP_FACTOR = 4


class Laplace(Copyable):
    """What every theta shares: the layout, and the variational correction if there is one."""

    def __init__(self, model: LatentModel) -> None:
        self.model, self.layout = model, Layout(model)
        self.hessian = Hessian.cheapest(self.layout)
        self.pairs = model.pairs[:, self.layout.touched]
        self.gather, self.collect = model.projector.T.tocsr(), self.pairs.T.tocsr()
        self.exact = model.likelihood.is_gaussian(model.rows)
        self.correction: Correction | None = None
        self._row_operations = _STEP_OPERATIONS + model.likelihood.operations(model.rows)
        self.factors_cheaply = self.hessian.operations < _CHEAP_FACTOR * self._row_operations

    @property
    def operations(self) -> float:
        return (self._row_operations + self.hessian.operations) * (1 if self.exact else 2)

    def corrected(self, correction: Correction | None) -> "Laplace":
        return self._with(correction=correction)

    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> "Solution":
        start = near if isinstance(near, Solution) else None
        if rough and start and start.joint.solver is self and np.array_equal(start.theta, theta):
            return start
        joint = Joint(self, theta, partial(self._terms, theta[self.model.psi]), rough)
        return Solution(joint, start)

    def solve_with(self, terms: RowTermsAt, theta: np.ndarray, near: "Solution") -> "Solution":
        """A rough solution for other terms than the rows' own."""
        return Solution(Joint(self, theta, terms, rough=True), near)

    def _terms(self, psi: np.ndarray, eta: np.ndarray) -> RowTerms:
        terms = exact_terms(self.model, psi, eta)
        return terms if self.correction is None else self.correction.added_to(terms, eta)
