"""The compiled loops: elimination tree, supernodes, substitution and the selected inverse."""

import numba
import numpy as np

# Wider blocks would spend their time in the triangular inverse, outside BLAS.
_WIDEST = 96

_compiled = numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"})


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
            if stored - needed - counts[column + 1] <= 32 + stored // 8:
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
        # Unsigned indices spare the check for negative ones. With row j set aside and zeroed,
        # the diagonal entry needs no test either.
        first, last = np.uint64(starts[j]), np.uint64(starts[j + 1])
        for k in range(count):
            own[k], work[j, k] = work[j, k], 0.0
        if count < 8:
            for k in range(count):
                value = own[k]
                if transposed:
                    for entry in range(first, last):
                        value -= lower[entry] * work[np.uint64(indices[entry]), k]
                    own[k] = value
                else:
                    value /= diagonal[j]
                    for entry in range(first, last):
                        work[np.uint64(indices[entry]), k] -= lower[entry] * value
        else:
            for entry in range(first, last):
                row, value = np.uint64(indices[entry]), lower[entry]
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
    inverse = np.zeros(offsets[-1])
    depth, places = np.full(len(owner), 0), np.full(len(owner), 0)
    for block in range(len(first) - 2, -1, -1):
        left, width = first[block], first[block + 1] - first[block]
        own = rows[row_starts[block] : row_starts[block + 1]]
        height = len(own) - width
        for i in range(len(own)):
            depth[own[i]] = i
        top, below = np.zeros((width, width)), np.zeros((height, width))
        for j in range(width):
            for entry in range(starts[left + j], starts[left + j + 1]):
                # A back end may pad its factor with zeros outside our pattern.
                if lower[entry] != 0.0:
                    i = depth[indices[entry]]
                    if i < width:
                        top[i, j] = lower[entry]
                    else:
                        below[i - width, j] = lower[entry]

        solved, scaled = np.zeros((width, width)), np.zeros((width, width))
        for i in range(width):
            solved[i, i] = 1.0
            for k in range(i):
                factor = top[i, k]
                for j in range(k + 1):
                    solved[i, j] -= factor * solved[k, j]
            for j in range(i + 1):
                solved[i, j] /= top[i, i]
                scaled[j, i] = solved[i, j] / pivots[left + i]
        corner = np.dot(scaled, solved)

        base = offsets[block]
        if height > 0:
            trailing = np.empty((height, height))
            j = 0
            while j < height:
                source = owner[own[width + j]]
                source_width = first[source + 1] - first[source]
                cursor = row_starts[source]
                end = j
                for i in range(j, height):
                    while rows[cursor] != own[width + i]:
                        cursor += 1
                    places[i] = offsets[source] + (cursor - row_starts[source]) * source_width
                    if own[width + i] < first[source + 1]:
                        end = i + 1
                for i in range(j, height):
                    origin = places[i] - first[source]
                    for k in range(j, end):
                        trailing[i, k] = trailing[k, i] = inverse[origin + own[width + k]]
                j = end
            multipliers = np.dot(below, solved)
            side = np.dot(trailing, multipliers)
            extra = np.dot(multipliers.T, side)
            for i in range(height):
                for j in range(width):
                    inverse[base + (width + i) * width + j] = -side[i, j]
        else:
            extra = np.zeros((width, width))
        for i in range(width):
            for j in range(width):
                inverse[base + i * width + j] = corner[i, j] + extra[i, j]
    return inverse
