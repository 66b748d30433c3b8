"""Orders of elimination that keep a Cholesky factor sparse.

METIS has no wheels for Windows or ARM Linux, so it is optional. `benchmarks/orderings.py` measures
what its absence costs.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu


def fill_reducing_order(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Return the nodes in their order of elimination. The entries must be sorted by row."""
    off_diagonal = rows != columns
    if not off_diagonal.any():
        return np.arange(size)
    starts = np.searchsorted(rows[off_diagonal], np.arange(size + 1))
    neighbours = columns[off_diagonal]
    try:
        return nested_dissection(starts, neighbours)
    except ImportError:
        return minimum_degree(starts, neighbours)


def nested_dissection(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return METIS's order for a graph in compressed rows."""
    import pymetis

    order, _ = pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours))
    return np.asarray(order, dtype=np.int64)


def minimum_degree(starts: np.ndarray, neighbours: np.ndarray) -> np.ndarray:
    """Return SuperLU's multiple minimum degree order for a graph in compressed rows.

    SciPy gives it only with a factor. An incomplete one that drops all entries costs little.
    """
    size = len(starts) - 1
    graph = (np.ones(len(neighbours)), neighbours.astype(np.int32), starts.astype(np.int32))
    dominant = sparse.csc_array(graph, (size, size)) + 2.0 * size * sparse.eye_array(size)
    factor = spilu(
        sparse.csc_matrix(dominant),
        drop_tol=1,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)
