"""The finite-element matrices of a Matérn field, and the precision that they give."""

from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from meshes import Mesh
from meshes.coordinates import RADIUS
from spatialcoda.linalg import Cholesky, Pattern
from spatialcoda.numerics.calculus import Interpolant

_TENSORS = (None, np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [1.0, 0.0]]))
_DEGREES = np.arange(200.0)
# All models on one mesh share its symbolic work.
_operators: WeakKeyDictionary[Mesh, dict[Any, "Operator"]] = WeakKeyDictionary()


def operator_for(mesh: Mesh, weights: np.ndarray, directed: bool) -> "Operator":
    known, key = _operators.setdefault(mesh, {}), (weights.tobytes(), directed)
    if key not in known:
        known[key] = Operator(mesh, weights, directed)
    return known[key]


class Operator:
    """Q = s S C_w⁻¹ S / 4πκ², with S = κ²C + G, in units of the mesh's own size.

    The triangles' `weights` are in C_w and G. If `directed`, G is that of the tensor
    H = exp [[v₁, v₂], [v₂, −v₁]]. On a plane s is one.
    """

    def __init__(self, mesh: Mesh, weights: np.ndarray, directed: bool) -> None:
        self.spherical = mesh.spherical
        self.unit = RADIUS if mesh.spherical else float(np.sqrt(mesh.mass().sum()))
        parts = [mesh.mass() / self.unit**2]
        parts += [mesh.stiffness(weights, tensor) for tensor in _TENSORS[: 3 if directed else 1]]
        self.links = Pattern.of(parts[1])
        self.pattern = Pattern.linked_by(self.links.matrix(np.ones(len(self.links))))
        noise = mesh.mass(weights).diagonal() / self.unit**2
        self._pairs = np.array(list(combinations_with_replacement(range(len(parts)), 2)))
        products = [parts[i] @ sparse.diags_array(1 / noise) @ parts[j] for i, j in self._pairs]
        halves = np.where(np.equal(*self._pairs.T), 0.5, 1)[:, None]
        self._terms = halves * [self.pattern.values(one + one.T) for one in products]
        self._parts = np.array([self.links.values(part) for part in parts])
        self._log_noise, self._along_range = np.log(noise).sum(), Interpolant(self._isotropic)

    def precision(self, log_kappa: Any, v: np.ndarray) -> np.ndarray:
        factors = _factors(log_kappa, v)[self._pairs].prod(axis=1)
        return factors * self._scale(log_kappa) @ self._terms

    def log_determinant(self, log_kappa: Any, v: np.ndarray) -> Any:
        # S is far sparser than Q, and better conditioned.
        if len(v):
            factors = _factors(log_kappa, v)
            factor = _factor(self, tuple(factors.real))
            root: Any = factor.log_determinant
            if np.iscomplexobj(factors):
                root += 1j * (factors.imag @ self._parts @ factor.selected_inverse)
        else:
            root = self._along_range(log_kappa)
        return 2 * root - self._log_noise + self.pattern.size * np.log(self._scale(log_kappa))

    def root(self, factors: Any) -> Cholesky:
        return Cholesky(self.links, np.asarray(factors) @ self._parts)

    def _isotropic(self, log_kappa: float) -> float:
        return self.root([np.exp(2 * log_kappa), 1]).log_determinant

    def _scale(self, log_kappa: Any) -> Any:
        square, variance = np.exp(2 * log_kappa), 1.0
        if self.spherical:
            # The Legendre series at angle 0, with an integral for its tail.
            terms = (2 * _DEGREES + 1) / (square + _DEGREES * (_DEGREES + 1)) ** 2
            variance = square * (terms.sum() + 1 / (square + len(_DEGREES) ** 2 - 0.25))
        return variance / (4 * np.pi * square)


# A gradient asks for one factor several times.
_factor = lru_cache(maxsize=4)(Operator.root)


def _factors(log_kappa: Any, v: np.ndarray) -> np.ndarray:
    """Of S's parts."""
    length = np.sqrt((v**2).sum() + 1e-20)
    return np.array([np.exp(2 * log_kappa), np.cosh(length), *(v * np.sinh(length) / length)])
