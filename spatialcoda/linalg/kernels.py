"""The compiled loops: elimination tree, supernodes, substitution and the selected inverse."""

import numba
import numpy as np

# Wider blocks would spend their time in the triangular inverse, outside BLAS.
_WIDEST = 96

# An unsigned index spares the check for a negative one.
_index = np.uint64
_compiled = numba.njit(
    cache=True, nogil=True, error_model="numpy", fastmath={"contract", "reassoc"}
)


@_compiled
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


@_compiled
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


@_compiled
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
        if parent[column] == column + 1 < size and width < _WIDEST:
            stored = (width + 1) * counts[column + 1] + width * (width + 1) // 2
            if stored - needed - counts[column + 1] <= 100 + stored // 8:
                continue
        heights[found] = width + counts[column] - 1
        found += 1
        first[found] = column + 1
        needed = 0
    return first[: found + 1], heights[:found]


@_compiled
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


@_compiled
def substitute(
    starts: np.ndarray,
    indices: np.ndarray,
    lower: np.ndarray,
    diagonal: np.ndarray,
    work: np.ndarray,
    transposed: bool,
) -> None:
    """Overwrite the columns of `work` with L⁻¹ or L⁻ᵀ times them."""
    size, count = work.shape
    own = np.zeros(count)
    for step in range(size):
        j = size - 1 - step if transposed else step
        # With row j set aside and zeroed, the diagonal entry needs no test.
        first, last = _index(starts[j]), _index(starts[j + 1])
        for k in range(count):
            own[k], work[j, k] = work[j, k], 0.0
        if count < 8:
            for k in range(count):
                value = own[k]
                if transposed:
                    for entry in range(first, last):
                        value -= lower[entry] * work[_index(indices[entry]), k]
                    own[k] = value
                else:
                    value /= diagonal[j]
                    for entry in range(first, last):
                        work[_index(indices[entry]), k] -= lower[entry] * value
        else:
            for entry in range(first, last):
                row, value = _index(indices[entry]), lower[entry]
                if transposed:
                    for k in range(count):
                        own[k] -= value * work[row, k]
                else:
                    value /= diagonal[j]
                    for k in range(count):
                        work[row, k] -= value * own[k]
        for k in range(count):
            work[j, k] = own[k] / diagonal[j]


@_compiled
def selected_inverse(
    starts: np.ndarray,
    indices: np.ndarray,
    lower: np.ndarray,
    pivots: np.ndarray,
    first: np.ndarray,
    owner: np.ndarray,
    row_starts: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """Takahashi's recursion by blocks: the inverse Z of L diag(pivots) Lᵀ on L's pattern.

    With Y = L₂₁L₁₁⁻¹:  Z₂₁ = −Z₂₂Y  and  Z₁₁ = L₁₁⁻ᵀ diag(pivots)⁻¹ L₁₁⁻¹ − YᵀZ₂₁.
    """
    inverse = np.empty(offsets[-1])
    depth = np.full(len(owner), _index(0))
    for block in range(len(first) - 2, -1, -1):
        left, width = first[block], first[block + 1] - first[block]
        own = rows[row_starts[block] : row_starts[block + 1]]
        for i in range(len(own)):
            depth[_index(own[i])] = i
        factor = np.zeros((len(own), width))
        for j in range(width):
            for entry in range(_index(starts[left + j]), _index(starts[left + j + 1])):
                # A back end may pad its factor with zeros outside our pattern.
                if lower[entry] != 0.0:
                    factor[depth[_index(indices[entry])], j] = lower[entry]

        solved, scaled = np.zeros((width, width)), np.zeros((width, width))
        for i in range(width):
            solved[i, i] = 1.0
            for k in range(i):
                weight = factor[i, k]
                for j in range(k + 1):
                    solved[i, j] -= weight * solved[k, j]
            reciprocal, inverse_pivot = 1 / factor[i, i], 1 / pivots[left + i]
            for j in range(i + 1):
                solved[i, j] *= reciprocal
                scaled[i, j] = solved[i, j] * inverse_pivot

        result = inverse[offsets[block] : offsets[block + 1]].reshape(len(own), width)
        np.dot(scaled.T, solved, result[:width])
        if len(own) > width:
            trailing = _gather(inverse, own[width:], first, owner, row_starts, rows, offsets)
            multipliers = np.dot(factor[width:], solved)
            np.dot(trailing, multipliers, result[width:])
            np.dot(multipliers.T, result[width:], scaled)
            for i in range(width):
                for j in range(width):
                    result[i, j] += scaled[i, j]
            side = inverse[offsets[block] + width * width : offsets[block + 1]]
            for i in range(len(side)):
                side[i] = -side[i]
    return inverse


@_compiled
def _gather(
    inverse: np.ndarray,
    wanted: np.ndarray,
    first: np.ndarray,
    owner: np.ndarray,
    row_starts: np.ndarray,
    rows: np.ndarray,
    offsets: np.ndarray,
) -> np.ndarray:
    """The dense block of the inverse on some later rows, from the supernodes that hold it."""
    size = _index(len(wanted))
    dense = np.empty((len(wanted), len(wanted)))
    start = end = _index(0)
    while start < size:
        source = owner[wanted[start]]
        while end < size and wanted[end] < first[source + 1]:
            end += _index(1)
        width, cursor = first[source + 1] - first[source], row_starts[source]
        for i in range(start, size):
            while rows[_index(cursor)] != wanted[i]:
                cursor += 1
            origin = offsets[source] + (cursor - row_starts[source]) * width - first[source]
            for k in range(start, end):
                dense[i, k] = dense[k, i] = inverse[_index(origin + wanted[k])]
        start = end
    return dense
