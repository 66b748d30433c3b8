"""The Cholesky factor of a sparse, positive definite matrix Q.

With a permutation P that keeps the factor sparse, P Q Pᵀ = L Lᵀ. Then

    log det Q = Σ log Lᵢᵢ²,
    Q⁻¹b = PᵀL⁻ᵀ (L⁻¹P b),    where L⁻¹P whitens and PᵀL⁻ᵀ colours,
    PᵀL⁻ᵀz ~ N(0, Q⁻¹),       for standard normal z.
"""

import weakref

import numpy as np

from spatialcoda.linalg import cholmod, kernels
from spatialcoda.linalg.compiled import gemm_scratch
from spatialcoda.linalg.pattern import Pattern
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import NoSolution

# A pivot that cancels to this fraction of its diagonal entry has about four digits left.
_LEAST_RELATIVE_PIVOT = 1e-12


class Cholesky:
    """The factor of the matrix Q that has these values on a pattern.

    It raises `NoSolution` if Q is not positive definite.
    """

    def __init__(self, pattern: Pattern, values: np.ndarray) -> None:
        self._analysis = pattern.analysis
        self._blocks = self._analysis.take_buffer()
        weakref.finalize(self, self._analysis.release_buffer, self._blocks)
        pivots = self._factorise(values)
        diagonal = values[self._analysis.diagonal_entries]
        if not (pivots > _LEAST_RELATIVE_PIVOT * diagonal).all():
            raise NoSolution("The matrix is singular to rounding.")
        self.log_determinant = float(np.log(pivots).sum())

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return Q⁻¹ times a vector or a matrix."""
        columns = right[:, None] if right.ndim == 1 else right
        return self.colour(self.whiten(columns)).reshape(right.shape)

    def whiten(self, right: np.ndarray) -> np.ndarray:
        """Return H = L⁻¹P B for a matrix B. This is half of a solve: HᵀH = BᵀQ⁻¹B."""
        columns = np.ascontiguousarray(right[self._analysis.order], dtype=float)
        return self._substitute(columns, transposed=False)

    def colour(self, half: np.ndarray) -> np.ndarray:
        """Return PᵀL⁻ᵀH, the other half of a solve. H must be C-contiguous, and is overwritten."""
        return self._substitute(half, transposed=True)[self._analysis.rank]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `count` draws from N(0, Q⁻¹), as columns."""
        return self.colour(rng.standard_normal((self._analysis.size, count)))

    @cached_property
    def selected_inverse(self) -> np.ndarray:
        """These are the entries of Q⁻¹ on Q's pattern."""
        analysis = self._analysis
        inverse = analysis.take_buffer()
        work = np.empty(analysis.tallest**2)
        kernels.invert(self._blocks, analysis.layout, inverse, work, gemm_scratch())
        selected = inverse[analysis.positions]
        analysis.release_buffer(inverse)
        return selected

    def _factorise(self, values: np.ndarray) -> np.ndarray:
        """Fill the blocks with the factor, and return the pivots Lᵢᵢ²."""
        analysis = self._analysis
        self._blocks.fill(0)
        lower_values = values[analysis.lower_entries]
        if not np.isfinite(lower_values).all():
            raise NoSolution("The matrix has entries that are not finite.")
        use_cholmod = cholmod.is_faster(analysis)
        if use_cholmod:
            cholmod.factorise(analysis, values, self._blocks)
        else:
            self._blocks[analysis.lower_positions] = lower_values

        pivots = np.empty(analysis.size)
        bookkeeping = np.full((4, analysis.size), -1)
        work = np.empty(analysis.tallest * analysis.widest)
        is_definite = kernels.factorise(
            self._blocks, pivots, analysis.layout, bookkeeping, work, gemm_scratch(), use_cholmod
        )
        if not is_definite:
            raise NoSolution("The matrix is not positive definite.")
        return pivots

    def _substitute(self, columns: np.ndarray, *, transposed: bool) -> np.ndarray:
        """Overwrite the columns with L⁻¹ or L⁻ᵀ times them, and return them."""
        layout = self._analysis.layout
        work = np.empty((self._analysis.tallest, columns.shape[1]))
        if columns.shape[1] == 1:
            kernels.substitute_one(self._blocks, layout, columns.ravel(), work.ravel(), transposed)
        elif columns.size:
            kernels.substitute(self._blocks, layout, columns, work, gemm_scratch(), transposed)
        return columns
