"""The symbolic factorisation: order, supernodes and the layout of their dense blocks."""

from collections import deque

import numpy as np
import pymetis
from scipy import sparse

from spatialcoda.linalg import trees
from spatialcoda.runtime.errors import DataError

# About 6 GB with its selected inverse.
_LARGEST_FACTOR = 400_000_000


def nested_dissection(size: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """METIS's fill-reducing order, for entries sorted by row."""
    off_diagonal = rows != columns
    if not off_diagonal.any():
        return np.arange(size)
    starts = np.searchsorted(rows[off_diagonal], np.arange(size + 1))
    graph = pymetis.CSRAdjacency(starts, columns[off_diagonal])
    return np.asarray(pymetis.nested_dissection(graph)[0], dtype=np.int64)


class Analysis:
    """What every factorisation of one pattern shares.

    Supernode s owns columns ``first[s]:first[s + 1]`` of the factor. Its rows are
    ``rows[row_starts[s]:row_starts[s + 1]]``, and its dense block begins at ``offsets[s]``.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> None:
        self.size = len(order)
        self._permute(rows, columns, order)
        # In postorder, the columns of a supernode are adjacent.
        self._permute(rows, columns, order[trees.postorder(trees.parents(*self._graph()))])
        parents = trees.parents(*self._graph())
        self.first, heights = trees.supernodes(*self._graph(), parents)
        widths = np.diff(self.first)
        self.offsets = np.concatenate([[0], np.cumsum(widths * heights)])
        if self.offsets[-1] > _LARGEST_FACTOR:
            raise DataError(
                f"The model needs a factor of {self.offsets[-1]:,} entries; the limit is "
                f"{_LARGEST_FACTOR:,}. Use a coarser mesh, or fewer times or parts."
            )
        self.owner = np.repeat(np.arange(len(widths)), widths)
        self.row_starts = np.concatenate([[0], np.cumsum(heights)])
        self.rows = trees.supernode_rows(
            *self._graph(), parents, self.first, self.owner, self.row_starts
        )
        self.diagonal = np.flatnonzero(rows == columns)[self.order]
        self.layout = self.first, self.owner, self.row_starts, self.rows, self.offsets
        self.tallest, self.widest = heights.max(initial=0), widths.max(initial=0)
        self.flops = float(widths @ (heights - widths / 2) ** 2)
        ranks = self.rank[rows], self.rank[columns]
        self.positions = self.places(np.maximum(*ranks), np.minimum(*ranks))
        self.lower = np.flatnonzero(ranks[0] >= ranks[1])
        self.lower_positions = self.positions[self.lower]
        self.spare: deque[np.ndarray] = deque(maxlen=2)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"spare": deque(maxlen=2)}

    def buffer(self) -> np.ndarray:
        """Room for a factor. A used one spares the system's time to clear new pages."""
        try:
            return self.spare.pop()
        except IndexError:
            return np.empty(self.offsets[-1])

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where entries of the factor lie in its blocks."""
        block, heights = self.owner[columns], np.diff(self.row_starts)
        keys = np.repeat(np.arange(len(heights)), heights) * self.size + self.rows
        depth = np.searchsorted(keys, block * self.size + rows) - self.row_starts[block]
        return (
            self.offsets[block] + depth * np.diff(self.first)[block] + columns - self.first[block]
        )

    def permuted(self, values: np.ndarray) -> sparse.csc_matrix:
        """The matrix with these values, in elimination order."""
        shape = (self.size, self.size)
        return sparse.csc_matrix((values[self._source], self._indices, self._starts), shape)

    def _permute(self, rows: np.ndarray, columns: np.ndarray, order: np.ndarray) -> None:
        self.order, self.rank = order, np.argsort(order)
        entries = (np.arange(len(rows)), (self.rank[rows], self.rank[columns]))
        matrix = sparse.csc_array(entries, shape=(self.size, self.size)).sorted_indices()
        self._source = matrix.data
        self._indices, self._starts = matrix.indices.astype("i4"), matrix.indptr.astype("i4")

    def _graph(self) -> tuple[np.ndarray, np.ndarray]:
        return self._starts, self._indices
