"""CHOLMOD, an extra, for the factors on which it is faster than our own."""

from importlib.util import find_spec
from weakref import WeakKeyDictionary

import numpy as np

from spatialcoda.linalg.symbolic import Analysis
from spatialcoda.runtime.threads import without_openmp

INSTALLED = find_spec("sksparse") is not None
# Flops for each entry of the factor, above which its wider blocks repay the conversion to ours.
DENSE_ENOUGH = 2000.0
_layouts: WeakKeyDictionary = WeakKeyDictionary()


def suits(analysis: Analysis) -> bool:
    return INSTALLED and analysis.flops > DENSE_ENOUGH * analysis.offsets[-1]


def factorise(analysis: Analysis, values: np.ndarray, blocks: np.ndarray) -> None:
    """Write the Cholesky factor into blocks of zeros."""
    from sksparse import cholmod

    matrix = analysis.permuted(values)
    try:
        # CHOLMOD starts four threads for each small block, which makes it four times slower.
        with without_openmp():
            if hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.5
                lower = cholmod.cholesky(
                    matrix, lower=True, order=None, supernodal_mode="supernodal"
                )
            else:
                lower = cholmod.cholesky(matrix, mode="supernodal", ordering_method="natural").L()
    except cholmod.CholmodNotPositiveDefiniteError as error:
        raise np.linalg.LinAlgError("The matrix is not positive definite.") from error
    if analysis not in _layouts:
        _layouts[analysis] = analysis.places(*lower.tocoo().coords)
    # Its own padding holds zeros, and can lie outside our blocks.
    filled = lower.data != 0
    blocks[_layouts[analysis][filled]] = lower.data[filled]
