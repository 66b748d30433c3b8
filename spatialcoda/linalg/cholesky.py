"""The factor of a sparse, positive definite matrix."""

import weakref

import numpy as np

from spatialcoda.linalg import cholmod, kernels
from spatialcoda.linalg.pattern import Pattern
from spatialcoda.runtime.caching import cached_property

# A pivot that cancels to this fraction of its diagonal entry has about four digits left.
_LEAST_REMAINING = 1e-12


class Cholesky:
    """Raises `numpy.linalg.LinAlgError` if the matrix is not positive definite."""

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        analysis = self._analysis = pattern.analysis
        blocks = self._blocks = analysis.buffer()
        weakref.finalize(self, analysis.spare.append, blocks)
        blocks.fill(0)
        lower = values[analysis.lower]
        if not np.isfinite(lower).all():
            raise np.linalg.LinAlgError("The matrix has entries that are not finite.")
        if factored := cholmod.suits(analysis):
            cholmod.factorise(analysis, values, blocks)
        else:
            blocks[analysis.lower_positions] = lower
        pivots, lists = np.empty(pattern.size), np.full((4, pattern.size), -1)
        work = np.empty(analysis.tallest * analysis.widest)
        if not kernels.factorise(blocks, pivots, analysis.layout, lists, work, _call(), factored):
            raise np.linalg.LinAlgError("The matrix is not positive definite.")
        if not (pivots > _LEAST_REMAINING * values[analysis.diagonal]).all():
            raise np.linalg.LinAlgError("The matrix is singular to rounding.")
        self.log_determinant = float(np.log(pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times a vector or matrix."""
        half = self.whiten(right[:, None] if right.ndim == 1 else right)
        return self.colour(half).reshape(right.shape)

    def whiten(self, right: np.ndarray) -> np.ndarray:
        """Half of a solve: an H for which HᵀH is rightᵀ times the inverse times right."""
        columns = np.ascontiguousarray(right[self._analysis.order], dtype=float)
        return self._substitute(columns, transposed=False)

    def colour(self, half: np.ndarray) -> np.ndarray:
        """The other half. It overwrites `half`, which must be in C's order."""
        return self._substitute(half, transposed=True)[self._analysis.rank]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Columns of centred normal draws that have this matrix as their precision."""
        return self.colour(rng.standard_normal((self._analysis.size, count)))

    @cached_property
    def selected_inverse(self) -> np.ndarray:
        """The entries of the inverse on the matrix's pattern."""
        analysis = self._analysis
        inverse, work = analysis.buffer(), np.empty(analysis.tallest**2)
        kernels.invert(self._blocks, analysis.layout, inverse, work, _call())
        selected = inverse[analysis.positions]
        analysis.spare.append(inverse)
        return selected

    def _substitute(self, columns: np.ndarray, *, transposed: bool) -> np.ndarray:
        work, layout = np.empty((self._analysis.tallest, columns.shape[1])), self._analysis.layout
        if columns.shape[1] == 1:
            kernels.substitute_one(self._blocks, layout, columns.ravel(), work.ravel(), transposed)
        elif columns.size:
            kernels.substitute(self._blocks, layout, columns, work, _call(), transposed)
        return columns


def _call() -> tuple[np.ndarray, np.ndarray]:
    return np.empty(7, dtype=np.int32), np.empty(2)
