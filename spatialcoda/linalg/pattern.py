"""The positions of a symmetric sparse matrix's entries, apart from their values."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spatialcoda.linalg.symbolic import Analysis, nested_dissection
from spatialcoda.runtime.threads import blocks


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
        products, first, second, starts = row_products(projector, projector)
        entries = (products, self.find(first, second), starts)
        return sparse.csr_array(entries, (projector.shape[0], len(self)))

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """``left[row] @ right[column].T`` for each entry, where that is a symmetric whole."""
        found = np.empty((len(self), left.shape[1], right.shape[1]))
        upper = np.flatnonzero(self.rows <= self.columns)
        for block in blocks(len(upper), 30_000 // max(left.shape[1] * left.shape[2], 1)):
            own = upper[block]
            half = left.take(self.rows[own], 0) @ right.take(self.columns[own], 0).mT
            found[self._mirrors[own]], found[own] = half.mT, half
        return found

    def kron(self, other: "Pattern") -> tuple["Pattern", np.ndarray]:
        """The Kronecker product's pattern, and the order that sorts an outer product into it."""
        rows = np.add.outer(self.rows * other.size, other.rows)
        columns = np.add.outer(self.columns * other.size, other.columns)
        keys = (rows * self.size * other.size + columns).ravel()
        order = np.argsort(keys)
        return Pattern(self.size * other.size, keys[order]), order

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
    def _mirrors(self) -> np.ndarray:
        return self.find(self.columns, self.rows)

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.searchsorted(self.rows, np.arange(self.size + 1))


def row_products(
    left: sparse.csr_array, right: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each entry of a row times each of the other's: products, both columns, and row starts."""
    left_counts, right_counts = np.diff(left.indptr), np.diff(right.indptr).astype(np.int64)
    repeats = np.repeat(right_counts, left_counts)
    first = np.repeat(np.arange(left.nnz), repeats)
    shift = np.cumsum(repeats) - repeats - np.repeat(right.indptr[:-1], left_counts)
    second = np.arange(len(first)) - shift[first]
    starts = np.concatenate([[0], np.cumsum(left_counts * right_counts)])
    return left.data[first] * right.data[second], left.indices[first], right.indices[second], starts


def row_kron(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """The Kronecker product of each row with the same row of the other matrix."""
    products, first, second, starts = row_products(left, right)
    entries = (products, first.astype(np.int64) * right.shape[1] + second, starts)
    return sparse.csr_array(entries, (left.shape[0], left.shape[1] * right.shape[1]))
