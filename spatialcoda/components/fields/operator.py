"""The finite-element matrices of a Matérn field on M vertices, and the precision that they give:

    Q = s S C_w⁻¹ S / 4πκ²,    S = κ²C + G,
    log det Q = 2 log det S − log det C_w + M log(s / 4πκ²).

C is the mass matrix and G the stiffness matrix. A barrier gives weights to the triangles, which
enter G and the weighted mass C_w. On a plane s is one; on the sphere it restores unit variance.

With anisotropy, G is that of the tensor

    H = exp [[v₁, v₂], [v₂, −v₁]] = cosh ‖v‖ I + (sinh ‖v‖ / ‖v‖) [[v₁, v₂], [v₂, −v₁]].

G is linear in H. So S = Σ cᵢ Sᵢ, with fixed matrices Sᵢ and coefficients c that depend on θ, and
Q is a sum of fixed terms too, one for each product cᵢcⱼ.
"""

from functools import lru_cache
from itertools import combinations_with_replacement
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from meshes import Mesh
from meshes.coordinates import RADIUS
from spatialcoda.components.component import Scalar
from spatialcoda.linalg import Cholesky, Pattern
from spatialcoda.numerics.calculus import Interpolant

# These are the matrices that v₁ and v₂ multiply in H.
_ANISOTROPIC_TENSORS = (np.diag([1.0, -1.0]), np.array([[0.0, 1.0], [1.0, 0.0]]))
# Adding this to ‖v‖² keeps sinh ‖v‖ / ‖v‖ defined at v = 0.
_TINY_SQUARE = 1e-20
# The sphere's Legendre series is summed over these degrees.
_DEGREES = np.arange(200.0)

# All models on one mesh share its symbolic work. The inner key is the weights and the anisotropy.
_operators: WeakKeyDictionary[Mesh, dict[tuple[bytes, bool], "Operator"]] = WeakKeyDictionary()


def operator_for(mesh: Mesh, triangle_weights: np.ndarray, anisotropic: bool) -> "Operator":
    """Return the operator for these arguments. It is built once, and lives as long as the mesh."""
    on_this_mesh = _operators.setdefault(mesh, {})
    key = (triangle_weights.tobytes(), anisotropic)
    if key not in on_this_mesh:
        on_this_mesh[key] = Operator(mesh, triangle_weights, anisotropic)
    return on_this_mesh[key]


class Operator:
    """Q and its log determinant, as functions of log κ and v. An isotropic field has an empty v.

    Attributes
    ----------
    unit : float
        The unit of length for κ and C. It is the mesh's own size: the root of its area, or the
        sphere's radius.
    links : Pattern
        The entries of S: pairs of vertices that share a triangle.
    pattern : Pattern
        The entries of Q: pairs of vertices at most two edges apart.
    """

    def __init__(self, mesh: Mesh, triangle_weights: np.ndarray, anisotropic: bool) -> None:
        self.spherical = mesh.spherical
        self.unit = RADIUS if mesh.spherical else float(np.sqrt(mesh.mass().sum()))
        mass = mesh.mass() / self.unit**2
        weighted_mass = mesh.mass(triangle_weights).diagonal() / self.unit**2
        stiffness = mesh.stiffness(triangle_weights)
        matrices = [mass, stiffness]
        if anisotropic:
            matrices += [
                mesh.stiffness(triangle_weights, tensor) for tensor in _ANISOTROPIC_TENSORS
            ]

        self.links = Pattern.of(stiffness)
        self.pattern = Pattern.linked_by(self.links.matrix(np.ones(len(self.links))))
        # Each row of these terms holds one fixed matrix: an Sᵢ, or Q's term for a pair i ≤ j.
        self._s_terms = np.array([self.links.values(matrix) for matrix in matrices])
        self._pairs = np.array(list(combinations_with_replacement(range(len(matrices)), 2)))
        self._q_terms = self._pair_terms(matrices, weighted_mass)
        self._log_det_weighted_mass = np.log(weighted_mass).sum()
        self._interpolated_log_det_s = Interpolant(self._isotropic_log_det_s)

    def precision(self, log_kappa: Scalar, v: np.ndarray) -> np.ndarray:
        """Return the values of Q on `pattern`."""
        products = _coefficients(log_kappa, v)[self._pairs].prod(axis=1)
        return (products * self._scale(log_kappa)) @ self._q_terms

    def log_determinant(self, log_kappa: Scalar, v: np.ndarray) -> Scalar:
        """Return log det Q. It factorises S, which is far sparser and better conditioned."""
        if len(v):
            log_det_s = self._anisotropic_log_det_s(log_kappa, v)
        else:
            log_det_s = self._interpolated_log_det_s(log_kappa)
        log_scale = np.log(self._scale(log_kappa))
        return 2 * log_det_s - self._log_det_weighted_mass + self.pattern.size * log_scale

    def factorise(self, coefficients: tuple[float, ...]) -> Cholesky:
        """Return the Cholesky factor of S, for real coefficients c."""
        return Cholesky(self.links, np.asarray(coefficients) @ self._s_terms)

    def _pair_terms(
        self, matrices: list[sparse.csr_array], weighted_mass: np.ndarray
    ) -> np.ndarray:
        """Return, for each pair i ≤ j, the values that cᵢcⱼ multiplies in S C_w⁻¹ S."""
        inverse_mass = sparse.diags_array(1 / weighted_mass)
        terms = []
        for i, j in self._pairs:
            product = matrices[i] @ inverse_mass @ matrices[j]
            both_orders = self.pattern.values(product + product.T)
            terms.append(both_orders / 2 if i == j else both_orders)
        return np.array(terms)

    def _isotropic_log_det_s(self, log_kappa: float) -> float:
        return self.factorise((np.exp(2 * log_kappa), 1.0)).log_determinant

    def _anisotropic_log_det_s(self, log_kappa: Scalar, v: np.ndarray) -> Scalar:
        coefficients = _coefficients(log_kappa, v)
        factor = _cached_factor(self, tuple(coefficients.real))
        if not np.iscomplexobj(coefficients):
            return factor.log_determinant
        # The factor is real, so the complex step is taken by hand: d log det S = tr(S⁻¹ dS).
        change = coefficients.imag @ self._s_terms @ factor.selected_inverse
        return factor.log_determinant + 1j * change

    def _scale(self, log_kappa: Scalar) -> Scalar:
        """Return s / 4πκ², which gives the field unit variance."""
        kappa_squared = np.exp(2 * log_kappa)
        s = _sphere_correction(kappa_squared) if self.spherical else 1.0
        return s / (4 * np.pi * kappa_squared)


# A gradient asks for one factor several times.
_cached_factor = lru_cache(maxsize=4)(Operator.factorise)


def _coefficients(log_kappa: Scalar, v: np.ndarray) -> np.ndarray:
    """Return the coefficients c of the fixed matrices in S."""
    # `np.linalg.norm` takes absolute values, which would lose the complex step.
    length = np.sqrt((v**2).sum() + _TINY_SQUARE)
    return np.array([np.exp(2 * log_kappa), np.cosh(length), *(v * np.sinh(length) / length)])


def _sphere_correction(kappa_squared: Scalar) -> Scalar:
    """Return s = κ² Σₗ (2l + 1) / (κ² + l(l + 1))², from the Legendre series at angle 0."""
    terms = (2 * _DEGREES + 1) / (kappa_squared + _DEGREES * (_DEGREES + 1)) ** 2
    # An integral stands for the higher degrees, from half a degree after the last.
    tail = 1 / (kappa_squared + len(_DEGREES) ** 2 - 0.25)
    return kappa_squared * (terms.sum() + tail)
