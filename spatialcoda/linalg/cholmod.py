"""CHOLMOD, an optional dependency, computes the factors on which it is faster than `kernels`."""

from importlib.util import find_spec
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from spatialcoda.linalg.symbolic import Analysis
from spatialcoda.runtime.errors import NoSolution
from spatialcoda.runtime.threads import without_openmp

INSTALLED = find_spec("sksparse") is not None
# Above so many flops for each entry of the factor, its wider blocks repay the conversion to ours.
DENSE_ENOUGH = 2000.0

# For each analysis, this holds where the entries of CHOLMOD's factor lie in our blocks.
_positions: WeakKeyDictionary[Analysis, np.ndarray] = WeakKeyDictionary()


def is_faster(analysis: Analysis) -> bool:
    """Return whether CHOLMOD is installed, and the factor is dense enough to gain from it."""
    factor_entries = analysis.offsets[-1]
    return INSTALLED and analysis.flops > DENSE_ENOUGH * factor_entries


def factorise(analysis: Analysis, values: np.ndarray, blocks: np.ndarray) -> None:
    """Write the Cholesky factor into blocks of zeros."""
    factor = _lower_factor(analysis.permuted(values))
    if analysis not in _positions:
        rows, columns = factor.tocoo().coords
        _positions[analysis] = analysis.positions_of(rows, columns)
    # CHOLMOD pads its blocks with zeros, which can lie outside our blocks.
    nonzero = factor.data != 0
    blocks[_positions[analysis][nonzero]] = factor.data[nonzero]


def _lower_factor(matrix: sparse.csc_matrix) -> sparse.csc_matrix | sparse.csc_array:
    """Return CHOLMOD's factor of a matrix that is already in elimination order."""
    from sksparse import cholmod

    try:
        # CHOLMOD starts four threads for each small block, which makes it four times slower.
        with without_openmp():
            if hasattr(cholmod, "cho_factor"):  # The interface changed in scikit-sparse 0.5.
                return cholmod.cholesky(
                    matrix, lower=True, order=None, supernodal_mode="supernodal"
                )
            return cholmod.cholesky(matrix, mode="supernodal", ordering_method="natural").L()
    except cholmod.CholmodNotPositiveDefiniteError as error:
        raise NoSolution("The matrix is not positive definite.") from error
