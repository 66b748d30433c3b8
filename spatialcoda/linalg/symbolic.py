"""The symbolic factorisation, which finds where the Cholesky factor L of a pattern has entries.

The rows and columns are first reordered, so that L stays sparse. Adjacent columns of L that have
the same rows then form a supernode, which is stored as one dense block.
"""

from collections import deque
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from spatialcoda.linalg import trees
from spatialcoda.runtime.errors import DataError

# A factor with so many entries takes about 6 GB with its selected inverse.
_LARGEST_FACTOR = 400_000_000
_MOST_SPARE_BUFFERS = 2

# The kernels take an analysis as (first_columns, supernode_of, row_starts, rows, offsets).
BlockLayout: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Analysis:
    """The order and the block layout, which every factorisation of one pattern shares.

    Attributes
    ----------
    order, rank
        Column k of L is the matrix's ``order[k]``, and `rank` is the inverse permutation.
    first_columns, supernode_of
        Supernode s has the columns ``first_columns[s]:first_columns[s + 1]`` of L, and column k
        belongs to ``supernode_of[k]``.
    row_starts, rows
        Supernode s has the rows ``rows[row_starts[s]:row_starts[s + 1]]``.
    offsets
        All blocks lie in one array, where that of supernode s begins at ``offsets[s]``.
    tallest, widest
        These are the most rows, and the most columns, of any block.
    flops
        One factorisation takes about so many operations.
    diagonal_entries, lower_entries
        These entries of the pattern lie on the diagonal, in L's order, and in L's triangle.
    positions, lower_positions
        Here each entry or its mirror image, and each of the `lower_entries`, lies in the blocks.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> None:
        self.size = len(order)
        self.order = _postordered(rows, columns, order)
        self.rank = np.argsort(self.order)
        self._reordered = _reorder(rows, columns, self.rank)
        self._lay_out_blocks(self._reordered.starts, self._reordered.indices)
        self._map_entries(rows, columns)
        self._spare_buffers: deque[np.ndarray] = deque(maxlen=_MOST_SPARE_BUFFERS)

    def __getstate__(self) -> dict[str, object]:
        """Leave the spare buffers out of a pickle."""
        return vars(self) | {"_spare_buffers": deque(maxlen=_MOST_SPARE_BUFFERS)}

    def take_buffer(self) -> np.ndarray:
        """Return room for all the blocks. A used buffer spares the time to clear new pages."""
        try:
            return self._spare_buffers.pop()
        except IndexError:
            return np.empty(self.offsets[-1])

    def release_buffer(self, buffer: np.ndarray) -> None:
        """Keep a buffer that is no longer in use, for `take_buffer`."""
        self._spare_buffers.append(buffer)

    def positions_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where these entries of L lie in the array of blocks."""
        supernodes = self.supernode_of[columns]
        heights = np.diff(self.row_starts)
        widths = np.diff(self.first_columns)
        # These keys sort by supernode and then by row, so that one search serves all the entries.
        keys = np.repeat(np.arange(len(heights)), heights) * self.size + self.rows
        row_positions = np.searchsorted(keys, supernodes * self.size + rows)
        row_in_block = row_positions - self.row_starts[supernodes]
        column_in_block = columns - self.first_columns[supernodes]
        return self.offsets[supernodes] + row_in_block * widths[supernodes] + column_in_block

    def permuted(self, values: np.ndarray) -> sparse.csc_matrix:
        """Return the matrix that has these values, in elimination order."""
        starts, indices, entries = self._reordered
        return sparse.csc_matrix((values[entries], indices, starts), shape=(self.size, self.size))

    def _lay_out_blocks(self, starts: np.ndarray, indices: np.ndarray) -> None:
        """Find the supernodes and their rows, or refuse a factor that is too large."""
        parent = trees.elimination_tree(starts, indices)
        self.first_columns, heights = trees.supernodes(starts, indices, parent)
        widths = np.diff(self.first_columns)
        self.offsets = np.concatenate([[0], np.cumsum(widths * heights)])
        if self.offsets[-1] > _LARGEST_FACTOR:
            raise DataError(
                f"The model needs a factor of {self.offsets[-1]:,} entries; the limit is "
                f"{_LARGEST_FACTOR:,}. Use a coarser mesh, or fewer times or parts."
            )
        self.supernode_of = np.repeat(np.arange(len(widths)), widths)
        self.row_starts = np.concatenate([[0], np.cumsum(heights)])
        self.rows = trees.supernode_rows(
            starts, indices, parent, self.first_columns, self.supernode_of, self.row_starts
        )
        self.layout: BlockLayout = (
            self.first_columns,
            self.supernode_of,
            self.row_starts,
            self.rows,
            self.offsets,
        )
        self.tallest = heights.max(initial=0)
        self.widest = widths.max(initial=0)
        self.flops = float(widths @ (heights - widths / 2) ** 2)

    def _map_entries(self, rows: np.ndarray, columns: np.ndarray) -> None:
        """Find where the pattern's entries lie in the blocks."""
        row_ranks = self.rank[rows]
        column_ranks = self.rank[columns]
        self.diagonal_entries = np.flatnonzero(rows == columns)[self.order]
        self.lower_entries = np.flatnonzero(row_ranks >= column_ranks)
        self.positions = self.positions_of(
            np.maximum(row_ranks, column_ranks), np.minimum(row_ranks, column_ranks)
        )
        self.lower_positions = self.positions[self.lower_entries]


class _Reordered(NamedTuple):
    """A reordered pattern, in compressed columns. `entries` are their numbers before reordering."""

    starts: np.ndarray
    indices: np.ndarray
    entries: np.ndarray


def _reorder(rows: np.ndarray, columns: np.ndarray, rank: np.ndarray) -> _Reordered:
    """Move each row and column k of a pattern to ``rank[k]``."""
    size = len(rank)
    entries = np.arange(len(rows))
    matrix = sparse.csc_array((entries, (rank[rows], rank[columns])), shape=(size, size))
    matrix = matrix.sorted_indices()
    return _Reordered(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data)


def _postordered(rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return an order with the same fill, in which the columns of each supernode are adjacent."""
    reordered = _reorder(rows, columns, np.argsort(order))
    parent = trees.elimination_tree(reordered.starts, reordered.indices)
    return order[trees.postorder(parent)]
