"""The Cholesky factor L of one dense, positive definite matrix H = L Lᵀ.

SciPy's wrappers of LAPACK hold the interpreter's lock, so threads could not factor side by side.
The costly routines are therefore called through their addresses.
"""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import NoSolution

# A pivot that cancels to this fraction of its diagonal entry has about two digits left.
_LEAST_RELATIVE_PIVOT = 1e-14

# Both take a triangle's letter, the size, the matrix, its rows' length and room for a status.
_INTEGER = ctypes.POINTER(ctypes.c_int)
_Routine = ctypes.CFUNCTYPE(None, ctypes.c_char_p, _INTEGER, ctypes.c_void_p, _INTEGER, _INTEGER)
_ROUTINES = {
    name: _Routine(get_cython_function_address("scipy.linalg.cython_lapack", name))
    for name in ("dpotrf", "dpotri")
}
# This takes three letters, the size, the matrix, its rows' length, a vector and its stride.
_LETTER, _ARRAY = ctypes.c_char_p, ctypes.c_void_p
_Substitution = ctypes.CFUNCTYPE(
    None, _LETTER, _LETTER, _LETTER, _INTEGER, _ARRAY, _INTEGER, _ARRAY, _INTEGER
)
_dtrsv = _Substitution(get_cython_function_address("scipy.linalg.cython_blas", "dtrsv"))


class DenseCholesky:
    """The factor of a matrix, of which it reads and overwrites only the lower triangle.

    It raises `NoSolution` if the matrix is not positive definite.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        self._root = np.ascontiguousarray(matrix, dtype=float)
        least_pivots = _LEAST_RELATIVE_PIVOT * self._root.diagonal()
        succeeded = _in_place("dpotrf", self._root)
        pivots = self._root.diagonal() ** 2
        if not (succeeded and (pivots > least_pivots).all()):
            raise NoSolution("The matrix is not positive definite.")
        self.log_determinant = float(np.log(pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return H⁻¹ times a vector."""
        solution = np.array(right, dtype=float).reshape(len(self._root))
        size, stride = ctypes.c_int(len(solution)), ctypes.c_int(1)
        root_at, solution_at = self._root.ctypes.data, solution.ctypes.data
        for transposed in (b"T", b"N"):
            _dtrsv(b"U", transposed, b"N", size, root_at, size, solution_at, stride)
        return solution

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` draws from N(0, H⁻¹), as columns."""
        return lapack.dtrtrs(self._root.T, rng.standard_normal((len(self._root), count)))[0]

    @cached_property
    def inverse(self) -> np.ndarray:
        """H⁻¹."""
        inverse = self._root.copy()
        _in_place("dpotri", inverse)
        return np.where(np.tri(len(inverse), dtype=bool), inverse, inverse.T)


def _in_place(routine: str, matrix: np.ndarray) -> bool:
    """Run a routine on a lower triangle, which Fortran sees as an upper one. Say if it worked."""
    size, status = ctypes.c_int(len(matrix)), ctypes.c_int()
    _ROUTINES[routine](b"U", size, matrix.ctypes.data, size, status)
    return status.value == 0
