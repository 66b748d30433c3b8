"""The compiled loops of the symbolic factorisation: the elimination tree and its supernodes.

In the elimination tree of Q = L Lᵀ, the parent of column j is the first row i > j with Lᵢⱼ ≠ 0.
Row i of L then has an entry in each column on the paths up the tree to i, from all the j < i with
Qᵢⱼ ≠ 0. Row i of Q has its entries in the columns ``indices[starts[i]:starts[i + 1]]``.
"""

import numpy as np

from spatialcoda.runtime.compiling import compiled

# Wider blocks would spend their time in the triangular inverse, outside BLAS.
_WIDEST = 32
_WIDEST_IF_TALL = 96
_TALL = 400
# A block may store so many zeros, and one more for each so many of its entries.
_FREE_ZEROS = 200
_ENTRIES_PER_ZERO = 8


@compiled
def elimination_tree(starts: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return each column's parent, by Liu's algorithm. A root's parent is the matrix's size."""
    size = len(starts) - 1
    parent = np.full(size, size)
    # The highest ancestor known so far shortens later climbs.
    ancestor = np.full(size, size)
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            node = np.int64(indices[entry])
            while node < row:
                above = ancestor[node]
                ancestor[node] = row
                if above == size:
                    parent[node] = row
                node = above
    return parent


@compiled
def postorder(parent: np.ndarray) -> np.ndarray:
    """Return an order in which every subtree is one run that ends at its root."""
    size = len(parent)
    subtree_sizes = np.full(size + 1, 1)
    for node in range(size):
        subtree_sizes[parent[node]] += subtree_sizes[node]
    # Each node's run is filled from its end. This is where the part that is still free ends.
    free_end = np.full(size + 1, size)
    order = np.full(size, 0)
    for node in range(size - 1, -1, -1):
        free_end[node] = free_end[parent[node]] - 1
        order[free_end[node]] = node
        free_end[parent[node]] -= subtree_sizes[node]
    return order


@compiled
def supernodes(
    starts: np.ndarray, indices: np.ndarray, parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the supernodes' first columns, followed by the size, and their numbers of rows.

    The supernodes are relaxed: a few stored zeros buy wider blocks.
    """
    size = len(parent)
    column_counts = np.full(size, 1)
    last_row_seen = np.full(size, -1)
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            node = np.int64(indices[entry])
            while node < row and last_row_seen[node] != row:
                last_row_seen[node] = row
                column_counts[node] += 1
                node = parent[node]

    first_columns = np.full(size + 1, 0)
    heights = np.full(size, 0)
    supernode = 0
    nonzeros = 0
    for column in range(size):
        width = column + 1 - first_columns[supernode]
        nonzeros += column_counts[column]
        widest = _WIDEST_IF_TALL if column_counts[column] > _TALL else _WIDEST
        if parent[column] == column + 1 < size and width < widest:
            # The next column joins this supernode, unless the block would store too many zeros.
            stored = (width + 1) * column_counts[column + 1] + width * (width + 1) // 2
            zeros = stored - nonzeros - column_counts[column + 1]
            if zeros <= _FREE_ZEROS + stored // _ENTRIES_PER_ZERO:
                continue
        heights[supernode] = width + column_counts[column] - 1
        supernode += 1
        first_columns[supernode] = column + 1
        nonzeros = 0
    return first_columns[: supernode + 1], heights[:supernode]


@compiled
def supernode_rows(
    starts: np.ndarray,
    indices: np.ndarray,
    parent: np.ndarray,
    first_columns: np.ndarray,
    supernode_of: np.ndarray,
    row_starts: np.ndarray,
) -> np.ndarray:
    """Return the sorted rows of each supernode in turn. Those of its triangle come first."""
    rows = np.full(row_starts[-1], 0)
    next_free = row_starts.copy()
    last_row_seen = np.full(len(first_columns), -1)
    for row in range(len(parent)):
        for entry in range(starts[row], starts[row + 1]):
            node = np.int64(indices[entry])
            while node <= row and last_row_seen[supernode_of[node]] != row:
                supernode = supernode_of[node]
                last_row_seen[supernode] = row
                rows[next_free[supernode]] = row
                next_free[supernode] += 1
                last_column = first_columns[supernode + 1] - 1
                node = parent[last_column]
    return rows
