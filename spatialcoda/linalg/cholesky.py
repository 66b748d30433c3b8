"""One interface to the factor of a sparse, positive definite matrix."""

import numpy as np
from scipy import sparse

from spatialcoda.caching import cached_property
from spatialcoda.linalg import backends, kernels
from spatialcoda.linalg.pattern import Pattern

_EMPTY = backends.Decomposition(sparse.csc_matrix((0, 0)), np.empty(0), 0.0, np.copy)


class Factor:
    """Raises `numpy.linalg.LinAlgError` if the matrix is not positive definite."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError("The matrix has entries that are not finite.")
        self._analysis = pattern.analysis
        self._parts = backends.decompose(self._analysis, values) if pattern.size else _EMPTY
        self.log_determinant = self._parts.log_determinant

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times a vector or matrix."""
        return self._parts.solve(right[self._analysis.order])[self._analysis.rank]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Columns of centred normal draws that have this matrix as their precision."""
        noise = rng.standard_normal((self._analysis.size, count))
        coloured = self._parts.lower @ (np.sqrt(self._parts.pivots)[:, None] * noise)
        return self._parts.solve(coloured)[self._analysis.rank]

    @cached_property
    def selected_inverse(self) -> np.ndarray:
        """The entries of the inverse on the matrix's pattern."""
        lower, layout = self._parts.lower, self._analysis
        return kernels.selected_inverse(
            lower.indptr,
            lower.indices,
            lower.data,
            self._parts.pivots,
            layout.first,
            layout.owner,
            layout.row_starts,
            layout.rows,
            layout.offsets,
        )[layout.positions]
