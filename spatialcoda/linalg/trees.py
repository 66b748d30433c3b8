"""The compiled loops of the symbolic factorisation: the elimination tree and its supernodes."""

import numpy as np

from spatialcoda.linalg.compiled import compiled

# Wider blocks would spend their time in the triangular inverse, outside BLAS.
_WIDEST, _WIDEST_IF_TALL, _TALL = 32, 96, 400


@compiled
def parents(starts: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The elimination tree; a root's parent is the size."""
    size = len(starts) - 1
    parent, ancestor = np.full(size, size), np.full(size, size)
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
    """An order in which every subtree is one run that ends at its root."""
    size = len(parent)
    below = np.full(size + 1, 1)
    for node in range(size):
        below[parent[node]] += below[node]
    free, order = np.full(size + 1, size), np.full(size, 0)
    for node in range(size - 1, -1, -1):
        free[node] = free[parent[node]] - 1
        order[free[node]] = node
        free[parent[node]] -= below[node]
    return order


@compiled
def supernodes(
    starts: np.ndarray, indices: np.ndarray, parent: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each supernode's first column and number of rows. A few stored zeros buy wider blocks."""
    size = len(parent)
    counts, seen = np.full(size, 1), np.full(size, -1)
    for row in range(size):
        for entry in range(starts[row], starts[row + 1]):
            node = np.int64(indices[entry])
            while node < row and seen[node] != row:
                seen[node] = row
                counts[node] += 1
                node = parent[node]
    first, heights = np.full(size + 1, 0), np.full(size, 0)
    found = needed = 0
    for column in range(size):
        width = column + 1 - first[found]
        needed += counts[column]
        widest = _WIDEST_IF_TALL if counts[column] > _TALL else _WIDEST
        if parent[column] == column + 1 < size and width < widest:
            stored = (width + 1) * counts[column + 1] + width * (width + 1) // 2
            if stored - needed - counts[column + 1] <= 200 + stored // 8:
                continue
        heights[found] = width + counts[column] - 1
        found += 1
        first[found] = column + 1
        needed = 0
    return first[: found + 1], heights[:found]


@compiled
def supernode_rows(
    starts: np.ndarray,
    indices: np.ndarray,
    parent: np.ndarray,
    first: np.ndarray,
    owner: np.ndarray,
    row_starts: np.ndarray,
) -> np.ndarray:
    """The sorted rows of each supernode, its own columns first."""
    rows, filled = np.full(row_starts[-1], 0), row_starts.copy()
    seen = np.full(len(first), -1)
    for row in range(len(parent)):
        for entry in range(starts[row], starts[row + 1]):
            node = np.int64(indices[entry])
            while node <= row and seen[owner[node]] != row:
                block = owner[node]
                seen[block] = row
                rows[filled[block]] = row
                filled[block] += 1
                node = parent[first[block + 1] - 1]
    return rows
