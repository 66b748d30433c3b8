"""The rows see a unit field u ~ N(0, Q⁻¹) only through the projector A, and so in A's row space.

That has a dimension r of N at most. Let O hold an orthonormal basis of it, and let R be the
Cholesky factor of OᵀQ⁻¹O. Then

    Oᵀu = R z,    A u = (A O) R z,    u = E z + e,    E = Q⁻¹O R⁻ᵀ,

where z is standard normal, and e is independent of it with the covariance Q⁻¹ − EEᵀ. No row
informs e. R is smooth in the structure's theta, and is interpolated if that is one number.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.components import Structure
from spatialcoda.inference import settings
from spatialcoda.linalg import Cholesky, Pattern
from spatialcoda.numerics.calculus import Interpolant, differences, jacobian
from spatialcoda.runtime.caching import cached_property

# With this many nodes in a piece, the interpolated R has about ten digits.
_NODES = 19


class Whitened(NamedTuple):
    """With Q = CCᵀ, this is the QR decomposition C⁻¹O = `orthonormal` Rᵀ at one theta."""

    prior: Cholesky  # C
    orthonormal: np.ndarray
    root: np.ndarray  # R

    def directions(self) -> np.ndarray:
        """Return E."""
        return self.prior.colour(self.orthonormal.copy())

    def residuals(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns of draws of e."""
        normals = rng.standard_normal((len(self.orthonormal), count))
        return self.prior.colour(normals - self.orthonormal @ (self.orthonormal.T @ normals))


class RowSpace:
    """The row space of one effect's projector.

    Attributes
    ----------
    basis, at_rows
        O and A O.
    pattern
        Q is factored on this pattern, so that its inverse is known on the `links` too.
    """

    def __init__(self, structure: Structure, projector: sparse.csr_array, links: Pattern) -> None:
        self.structure = structure
        self.pattern = structure.pattern | links
        self._prior_indices = self.pattern.find(structure.pattern.rows, structure.pattern.columns)

        self.basis = _orthonormal_basis(projector)
        self.at_rows = projector @ self.basis
        self._interpolated_root = Interpolant(lambda x: self._exact_root(np.array([x])), _NODES)

    @property
    def rank(self) -> int:
        """The dimension r."""
        return self.basis.shape[1]

    def whitened(self, theta: np.ndarray) -> Whitened:
        """Factor Q, and whiten the basis."""
        prior = self._prior(theta)
        orthonormal, triangle = np.linalg.qr(prior.whiten(self.basis))
        signs = np.sign(np.diagonal(triangle))
        return Whitened(prior, orthonormal * signs, triangle.T * signs)

    def root(self, theta: np.ndarray) -> np.ndarray:
        """Return R."""
        if len(theta) == 0:
            return self._fixed_root
        if self._is_interpolated(theta):
            return self._interpolated_root(theta[0])
        return self._exact_root(theta)

    def root_slopes(self, theta: np.ndarray) -> np.ndarray:
        """Return the derivatives of R by theta, along the first axis."""
        if self._is_interpolated(theta):
            return jacobian(lambda at: self._interpolated_root(at[0]), theta)
        slopes = differences(lambda step: self._exact_root(theta + step), len(theta))
        return slopes.reshape(len(theta), self.rank, self.rank)

    def _is_interpolated(self, theta: np.ndarray) -> bool:
        return len(theta) == 1 and self._interpolated_root.reaches(theta[0])

    @cached_property
    def _fixed_root(self) -> np.ndarray:
        return self._exact_root(np.empty(0))

    def _exact_root(self, theta: np.ndarray) -> np.ndarray:
        triangle = np.asarray(np.linalg.qr(self._prior(theta).whiten(self.basis), mode="r"))
        return triangle.T * np.sign(np.diagonal(triangle))

    def _prior(self, theta: np.ndarray) -> Cholesky:
        values = np.zeros(len(self.pattern))
        values[self._prior_indices] = self.structure.precision(theta)
        return Cholesky(self.pattern, values)


def _orthonormal_basis(projector: sparse.csr_array) -> np.ndarray:
    """Return O. An effect that enters no row still gets one direction, so that O is not empty."""
    touched = np.union1d(projector.indices, [0])
    triangle = np.linalg.qr(projector[:, touched].toarray(), mode="r")
    _, singular_values, directions = np.linalg.svd(triangle, full_matrices=False)
    rank = max(int((singular_values > settings.RANK_TOLERANCE * singular_values[0]).sum()), 1)
    basis = np.zeros((projector.shape[1], rank))
    basis[touched] = directions[:rank].T
    return basis


def greatest_rank(projector: sparse.csr_array) -> int:
    """Bound the dimension of the row space quickly, by the distinct rows and the nodes in use."""
    fingerprints = projector @ np.sin(np.arange(1, projector.shape[1] + 1))
    return min(len(np.unique(fingerprints)), len(np.unique(projector.indices)))
