"""The positions of a symmetric sparse matrix's entries, apart from their values."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spatialcoda.linalg.symbolic import Analysis, nested_dissection


class Pattern:
    """A fixed, symmetric set of entries. A matrix is a vector of values in its order.

    Sparse sums drop entries that cancel; a pattern never does, so its analysis can be reused.
    """

    def __init__(self, size: int, keys: np.ndarray, order: np.ndarray | None = None) -> None:
        """`keys` are sorted and distinct: row × size + column."""
        self.size = size
        self.keys = keys
        self.rows, self.columns = np.divmod(keys, max(size, 1))
        self._order = order

    @classmethod
    def from_entries(
        cls, size: int, rows: np.ndarray, columns: np.ndarray, order: np.ndarray | None = None
    ) -> "Pattern":
        """These entries, their mirror images and the diagonal."""
        present = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        whole = (present + present.T + sparse.eye_array(size)).tocsr().sorted_indices().tocoo()
        return cls(size, whole.row.astype(np.int64) * size + whole.col, order)

    @classmethod
    def of(cls, *matrices: sparse.sparray) -> "Pattern":
        """Every entry that one of the matrices stores."""
        entries = np.hstack([sparse.coo_array(matrix).coords for matrix in matrices])
        return cls.from_entries(matrices[0].shape[0], *entries)

    @classmethod
    def linked_by(cls, projector: sparse.csr_array) -> "Pattern":
        """The pairs of columns that share a row."""
        support = projector.copy()
        support.data[:] = 1
        return cls.of(support.T @ support)

    def __len__(self) -> int:
        return len(self.keys)

    def __or__(self, other: "Pattern") -> "Pattern":
        if self.holds(other):
            return self
        return Pattern.of(self.matrix(np.ones(len(self))), other.matrix(np.ones(len(other))))

    def holds(self, other: "Pattern") -> bool:
        """Whether every entry of the other pattern is in this one."""
        found = np.minimum(np.searchsorted(self.keys, other.keys), len(self) - 1)
        return bool((self.keys[found] == other.keys).all())

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The positions of entries that the pattern holds."""
        return np.searchsorted(self.keys, rows.astype(np.int64) * self.size + columns)

    def values(self, matrix: sparse.sparray) -> np.ndarray:
        """A matrix as values on this pattern."""
        entries = sparse.coo_array(matrix)
        return np.bincount(self.find(*entries.coords), entries.data, len(self))

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """Values on this pattern as a matrix."""
        return sparse.csr_array((values, self.columns, self._starts), (self.size, self.size))

    def pairs(self, projector: sparse.csr_array) -> sparse.csr_array:
        """Row i holds aᵢⱼaᵢₖ at entry (j, k): it takes a matrix C to the diagonal of A C Aᵀ."""
        counts = np.diff(projector.indptr)
        repeats = np.repeat(counts, counts)
        first = np.repeat(np.arange(projector.nnz), repeats)
        shift = np.cumsum(repeats) - repeats - np.repeat(projector.indptr[:-1], counts)
        second = np.arange(len(first)) - shift[first]
        positions = self.find(projector.indices[first], projector.indices[second])
        starts = np.concatenate([[0], np.cumsum(counts.astype(np.int64) ** 2)])
        products = projector.data[first] * projector.data[second]
        return sparse.csr_array((products, positions, starts), (len(counts), len(self)))

    @cached_property
    def order(self) -> np.ndarray:
        """An elimination order with little fill."""
        if self._order is not None:
            return self._order
        return nested_dissection(self.size, self.rows, self.columns)

    @cached_property
    def analysis(self) -> Analysis:
        """The symbolic factorisation."""
        return Analysis(self.rows, self.columns, self.order)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.rows, np.arange(self.size + 1))
