"""A penalty is the prior of a block of X's columns, whose coefficients have a learned sd τ.

Each column has c coefficients, which enter the predictors along the columns of D. They are
independent of the other columns', with the precision

    Λ = w Dᵀ C⁻¹ D / τ².

C is the noise's Σ, and w the typical weight, so τ is in sds of a typical row's noise and no part is
special. The penalty then acts as one more row for each column, which is √w / τ there and zero in
all else. A family without a Σ has a fixed C.

With M the sum of E ββᵀ over the block's q columns, the log evidence gains the derivative

    ½ tr[∂Λ (q Λ⁻¹ − M)].
"""

from dataclasses import dataclass

import numpy as np

from spatialcoda.components.component import Component
from spatialcoda.components.priors import HalfCauchy, Prior
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.calculus import jacobian


@dataclass(frozen=True, eq=False)
class Penalty(Component):
    """One block's prior. Its only hyperparameter is log τ.

    Attributes
    ----------
    text, term, block
        The smooth term's text, the label that users read, and which of its blocks this is.
    columns, coefficients
        The block's columns of X, and their positions in β, as q × c.
    directions, weight
        D and w.
    between
        C, or the family whose noise it is.
    """

    text: str
    term: str
    block: str
    columns: slice
    coefficients: np.ndarray
    directions: np.ndarray
    between: np.ndarray | Likelihood
    weight: float = 1.0

    def priors(self) -> dict[str, Prior]:
        return {f"{self.term}.sd_{self.block}": HalfCauchy()}

    @property
    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices that take each column's c × c block from a matrix over β."""
        return self.coefficients[:, :, None], self.coefficients[:, None]

    def precision(self, psi: np.ndarray, log_sd: np.ndarray) -> np.ndarray:
        """Return Λ, for one theta or many."""
        between = self.between
        covariance = between.noise_scale(psi) if isinstance(between, Likelihood) else between
        assert covariance is not None
        return self.precision_given(np.linalg.inv(covariance), log_sd)

    def precision_given(self, inverse: np.ndarray, log_sd: np.ndarray) -> np.ndarray:
        """Return Λ for this C⁻¹."""
        return self.directions.T @ inverse @ self.directions * self.ridge(log_sd)[..., None, None]

    def log_determinant(self, precision: np.ndarray) -> np.ndarray:
        """Return the block's part of log det Π, given Λ."""
        return len(self.coefficients) * np.linalg.slogdet(precision)[1]

    def ridge(self, log_sd: np.ndarray) -> np.ndarray:
        """Return w / τ²."""
        return np.asarray(self.weight * np.exp(-2 * log_sd))

    def gradient(self, psi: np.ndarray, log_sd: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the evidence's derivatives by ψ and then by log τ, given E ββᵀ."""
        by_precision = len(self.coefficients) * np.linalg.inv(self.precision(psi, log_sd))
        by_precision -= products[self.entries].sum(axis=0)
        slopes = jacobian(lambda at: self.precision(at[:-1], at[-1]), np.append(psi, log_sd))
        return np.tensordot(slopes, by_precision) / 2

    def degrees_of_freedom(
        self, psi: np.ndarray, log_sd: np.ndarray, covariances: np.ndarray
    ) -> np.ndarray:
        """Return tr(I − ΛS) over the block, for each of its c curves, at several thetas."""
        of_block = covariances[:, *self.entries].sum(axis=1)
        traces = np.einsum("nab,nab->n", self.precision(psi, log_sd), of_block)
        return len(self.coefficients) - traces / self.coefficients.shape[1]
