"""One interface to the factor of a sparse, positive definite matrix."""

import numpy as np
from scipy import sparse

from spatialcoda.linalg import backends, kernels
from spatialcoda.linalg.pattern import Pattern
from spatialcoda.runtime.caching import cached_property

# A pivot that cancels to this fraction of its diagonal entry has about four digits left.
_LEAST_REMAINING = 1e-12
_EMPTY = backends.Decomposition(sparse.csc_matrix((0, 0)), np.empty(0))


class Factor:
    """Raises `numpy.linalg.LinAlgError` if the matrix is not positive definite."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        if not np.isfinite(values).all():
            raise np.linalg.LinAlgError("The matrix has entries that are not finite.")
        self._analysis = pattern.analysis
        self._lower, self._pivots = (
            backends.decompose(self._analysis, values) if pattern.size else _EMPTY
        )
        self._diagonal = self._lower.diagonal()
        remaining = self._diagonal**2 * self._pivots
        if not (remaining > _LEAST_REMAINING * values[self._analysis.diagonal]).all():
            raise np.linalg.LinAlgError("The matrix is singular to rounding.")
        self.log_determinant = float(np.log(remaining).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times a vector or matrix."""
        columns = right[:, None] if right.ndim == 1 else right
        work = np.ascontiguousarray(columns[self._analysis.order], dtype=float)
        self._substitute(work, transposed=False)
        work /= self._pivots[:, None]
        self._substitute(work, transposed=True)
        return work[self._analysis.rank].reshape(right.shape)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Columns of centred normal draws that have this matrix as their precision."""
        work = rng.standard_normal((self._analysis.size, count)) / np.sqrt(self._pivots)[:, None]
        self._substitute(work, transposed=True)
        return work[self._analysis.rank]

    @cached_property
    def selected_inverse(self) -> np.ndarray:
        """The entries of the inverse on the matrix's pattern."""
        lower, layout = self._lower, self._analysis
        return kernels.selected_inverse(
            lower.indptr,
            lower.indices,
            lower.data,
            self._pivots,
            layout.first,
            layout.owner,
            layout.row_starts,
            layout.rows,
            layout.offsets,
        )[layout.positions]

    def _substitute(self, work: np.ndarray, *, transposed: bool) -> None:
        lower = self._lower
        kernels.substitute(
            lower.indptr, lower.indices, lower.data, self._diagonal, work, transposed
        )
