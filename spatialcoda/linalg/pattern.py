"""Sparsity patterns: the positions of a symmetric matrix's entries, apart from their values.

A precision Q changes with θ, but its pattern does not. So a matrix is held as a plain vector of
values, and all such matrices share the pattern's ordering and symbolic factorisation.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.linalg.ordering import fill_reducing_order
from spatialcoda.linalg.symbolic import Analysis
from spatialcoda.runtime.threads import blocks

# `Pattern.products` gathers about so many numbers at a time.
_GATHERED_NUMBERS = 30_000


class Pattern:
    """A fixed, symmetric set of entries. A matrix on it is a vector of values, in the same order.

    Sparse sums drop entries that cancel; a pattern never does, so its analysis can be reused.

    Parameters
    ----------
    size
        The number of rows, and of columns.
    keys
        Each entry's row × size + column. They must be sorted and distinct.
    order
        An elimination order, if a good one is already known.
    """

    def __init__(self, size: int, keys: np.ndarray, order: np.ndarray | None = None) -> None:
        self.size = size
        self.keys = keys
        self.rows, self.columns = np.divmod(keys, max(size, 1))
        self._known_order = order

    @classmethod
    def from_entries(
        cls, size: int, rows: np.ndarray, columns: np.ndarray, order: np.ndarray | None = None
    ) -> "Pattern":
        """Return the pattern of these entries, their mirror images and the diagonal."""
        listed = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(size, size))
        symmetric = listed + listed.T + sparse.eye_array(size)
        entries = symmetric.tocsr().sorted_indices().tocoo()
        return cls(size, entries.row.astype(np.int64) * size + entries.col, order)

    @classmethod
    def of(cls, *matrices: sparse.sparray) -> "Pattern":
        """Return the pattern of every entry that one of the matrices stores."""
        rows, columns = np.hstack([sparse.coo_array(matrix).coords for matrix in matrices])
        return cls.from_entries(matrices[0].shape[0], rows, columns)

    @classmethod
    def linked_by(cls, projector: sparse.csr_array) -> "Pattern":
        """Return the pattern of AᵀA, which holds the pairs of A's columns that share a row."""
        support = projector.copy()
        support.data[:] = 1
        return cls.of(support.T @ support)

    def __len__(self) -> int:
        return len(self.keys)

    def __or__(self, other: "Pattern") -> "Pattern":
        """Return the union of two patterns."""
        if self.holds(other):
            return self
        return Pattern.of(self.matrix(np.ones(len(self))), other.matrix(np.ones(len(other))))

    def holds(self, other: "Pattern") -> bool:
        """Return whether every entry of the other pattern is in this one."""
        positions = np.minimum(np.searchsorted(self.keys, other.keys), len(self) - 1)
        return bool((self.keys[positions] == other.keys).all())

    def find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the positions of these entries, which the pattern must hold."""
        return np.searchsorted(self.keys, rows.astype(np.int64) * self.size + columns)

    def values(self, matrix: sparse.sparray) -> np.ndarray:
        """Convert a sparse matrix to its values on this pattern."""
        entries = sparse.coo_array(matrix)
        positions = self.find(*entries.coords)
        return np.bincount(positions, weights=entries.data, minlength=len(self))

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """Convert values on this pattern to a sparse matrix."""
        shape = (self.size, self.size)
        return sparse.csr_array((values, self.columns, self._row_starts), shape=shape)

    @classmethod
    def linked_within(cls, projector: sparse.csr_array, size: int) -> "Pattern":
        """Return the pairs of columns that each run of `size` rows combines."""
        entries = np.ones(projector.nnz), projector.indices, projector.indptr[::size]
        runs = sparse.csr_array(entries, shape=(projector.shape[0] // size, projector.shape[1]))
        return cls.linked_by(runs)

    def pairs(self, projector: sparse.csr_array) -> sparse.csr_array:
        """Return the linear map from the values of a matrix C to the diagonal of A C Aᵀ.

        A is the projector. Row i of the map holds AᵢⱼAᵢₖ at the position of entry (j, k).
        """
        return self._bilinear_map(projector, projector)

    def pairs_within(self, projector: sparse.csr_array, groups: np.ndarray) -> sparse.csr_array:
        """Return the map to the diagonal blocks of A C Aᵀ. `groups` has a line of rows for each."""
        first, second = np.broadcast_arrays(groups[:, :, None], groups[:, None])
        return self._bilinear_map(projector[first.ravel()], projector[second.ravel()])

    def _bilinear_map(self, left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
        products = _row_products(left, right)
        positions = self.find(products.left_columns, products.right_columns)
        shape = (left.shape[0], len(self))
        return sparse.csr_array((products.values, positions, products.row_starts), shape=shape)

    def products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return ``left[row] @ right[column].T`` for each entry.

        These must be the blocks of a symmetric matrix, since only its upper half is computed.
        """
        products = np.empty((len(self), left.shape[1], right.shape[1]))
        upper_entries = np.flatnonzero(self.rows <= self.columns)
        numbers_per_entry = max(left.shape[1] * left.shape[2], 1)
        for batch in blocks(len(upper_entries), _GATHERED_NUMBERS // numbers_per_entry):
            entries = upper_entries[batch]
            left_factors = left.take(self.rows[entries], axis=0)
            right_factors = right.take(self.columns[entries], axis=0)
            upper_products = left_factors @ right_factors.mT
            products[self._mirror_positions[entries]] = upper_products.mT
            products[entries] = upper_products
        return products

    def kron(self, other: "Pattern") -> tuple["Pattern", np.ndarray]:
        """Return the pattern of a Kronecker product, and the order of its values.

        For values a here and b on the other pattern, those are ``np.outer(a, b).ravel()[order]``.
        """
        size = self.size * other.size
        rows = np.add.outer(self.rows * other.size, other.rows)
        columns = np.add.outer(self.columns * other.size, other.columns)
        keys = (rows * size + columns).ravel()
        order = np.argsort(keys)
        return Pattern(size, keys[order]), order

    @cached_property
    def order(self) -> np.ndarray:
        """This elimination order gives the Cholesky factor little fill."""
        if self._known_order is not None:
            return self._known_order
        return fill_reducing_order(self.size, self.rows, self.columns)

    @cached_property
    def analysis(self) -> Analysis:
        """All matrices on the pattern share this symbolic factorisation."""
        return Analysis(self.rows, self.columns, self.order)

    @cached_property
    def _mirror_positions(self) -> np.ndarray:
        return self.find(self.columns, self.rows)

    @cached_property
    def _row_starts(self) -> np.ndarray:
        return np.searchsorted(self.rows, np.arange(self.size + 1))


def row_kron(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Return the Kronecker product of each row with the same row of the other matrix."""
    products = _row_products(left, right)
    columns = products.left_columns.astype(np.int64) * right.shape[1] + products.right_columns
    shape = (left.shape[0], left.shape[1] * right.shape[1])
    return sparse.csr_array((products.values, columns, products.row_starts), shape=shape)


class _RowProducts(NamedTuple):
    """The products leftᵢⱼ rightᵢₖ, with their columns j and k, and where each row i starts."""

    values: np.ndarray
    left_columns: np.ndarray
    right_columns: np.ndarray
    row_starts: np.ndarray


def _row_products(left: sparse.csr_array, right: sparse.csr_array) -> _RowProducts:
    """Multiply each entry of a row by each entry in the same row of the other matrix."""
    left_counts = np.diff(left.indptr)
    right_counts = np.diff(right.indptr).astype(np.int64)
    # Each left entry starts a run of products, which goes through the right entries of its row.
    run_lengths = np.repeat(right_counts, left_counts)
    run_starts = np.cumsum(run_lengths) - run_lengths
    first_partners = np.repeat(right.indptr[:-1], left_counts)
    left_entries = np.repeat(np.arange(left.nnz), run_lengths)
    right_entries = np.arange(len(left_entries)) - (run_starts - first_partners)[left_entries]
    return _RowProducts(
        values=left.data[left_entries] * right.data[right_entries],
        left_columns=left.indices[left_entries],
        right_columns=right.indices[right_entries],
        row_starts=np.concatenate([[0], np.cumsum(left_counts * right_counts)]),
    )
