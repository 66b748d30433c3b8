"""The two sparse factorisations. Each takes a matrix that is already in elimination order."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from spatialcoda.linalg.symbolic import Analysis
from spatialcoda.runtime.threads import without_openmp

try:
    # These names are those of the 0.4 series; with any other, SuperLU serves.
    from sksparse.cholmod import CholmodNotPositiveDefiniteError, analyze
except ImportError:
    analyze = None

_NOT_DEFINITE = "The matrix is not positive definite."
_symbolic: WeakKeyDictionary = WeakKeyDictionary()


class Decomposition(NamedTuple):
    """A matrix as lower · diag(pivots) · lowerᵀ."""

    lower: sparse.csc_matrix
    pivots: np.ndarray


def superlu(analysis: Analysis, values: np.ndarray) -> Decomposition:
    """SciPy's LU, which without pivoting is LDLᵀ."""
    try:
        factor = splu(analysis.permuted(values), "NATURAL", 0.0, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(_NOT_DEFINITE) from error
    pivots = factor.U.diagonal()
    if not (pivots > 0).all() or (factor.perm_r != np.arange(analysis.size)).any():
        raise np.linalg.LinAlgError(_NOT_DEFINITE)
    # Only arrays leave: SciPy never frees a SuperLU object that dies on another thread.
    return Decomposition(factor.L, pivots)


def cholmod(analysis: Analysis, values: np.ndarray) -> Decomposition:
    """CHOLMOD's supernodal Cholesky factorisation."""
    matrix = analysis.permuted(values)
    if analysis not in _symbolic:
        _symbolic[analysis] = analyze(matrix, mode="supernodal", ordering_method="natural")
    try:
        # CHOLMOD starts four threads for each small block, which makes it four times slower.
        with without_openmp():
            factor = _symbolic[analysis].cholesky(matrix)
    except CholmodNotPositiveDefiniteError as error:
        raise np.linalg.LinAlgError(_NOT_DEFINITE) from error
    return Decomposition(factor.L(), np.ones(analysis.size))


decompose = superlu if analyze is None else cholmod
