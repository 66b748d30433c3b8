"""The compiled loops of the supernodal Cholesky factorisation Q = L Lᵀ.

A supernode is a run of adjacent columns of L that have the same rows. Its dense block has a
triangle L₁₁ on the diagonal, and a rectangle L₂₁ below. It is stored row by row, with L₁₁⁻¹ in the
place of L₁₁, so that all the work is matrix products. For each supernode in turn:

    factorise     L₁₁L₁₁ᵀ = Q₁₁  and  L₂₁ = Q₂₁L₁₁⁻ᵀ,  once the earlier ones are subtracted from Q
    L x = b       x₁ = L₁₁⁻¹b₁,  and then  b₂ ← b₂ − L₂₁x₁
    Lᵀx = b       x₁ = L₁₁⁻ᵀ(b₁ − L₂₁ᵀx₂),  from the last supernode back
    Z = Q⁻¹       Z₂₁ = −Z₂₂Y  and  Z₁₁ = L₁₁⁻ᵀL₁₁⁻¹ − YᵀZ₂₁,  with Y = L₂₁L₁₁⁻¹,  also backwards

A block has `width` columns and `height` rows, of which `below` are in L₂₁. Variables that are named
for these matrices hold their addresses, for `gemm`. `work` is scratch.
"""

import numpy as np

from spatialcoda.linalg.compiled import (
    PLAIN,
    TRANSPOSE_A,
    TRANSPOSE_B,
    GemmScratch,
    gemm,
)
from spatialcoda.linalg.symbolic import BlockLayout
from spatialcoda.runtime.compiling import compiled

# An unsigned index spares the check for a negative one.
_index = np.uint64
# An entry of a matrix takes so many bytes.
_BYTES = 8


@compiled
def factorise(
    blocks: np.ndarray,
    pivots: np.ndarray,
    layout: BlockLayout,
    bookkeeping: np.ndarray,
    work: np.ndarray,
    scratch: GemmScratch,
    factored: bool,
) -> bool:
    """Overwrite Q's blocks with L's, by left-looking Cholesky. Return whether Q is definite.

    `pivots` gets the squares of L's diagonal. `bookkeeping` has four rows as long as Q's, and is
    filled with −1. If the blocks are already `factored`, only the triangles are inverted.
    """
    first_columns, supernode_of, row_starts, rows, offsets = layout
    ints, reals = scratch
    # Each supernode has a queue, as a linked list, of the earlier ones that wait to update it.
    queue_head = bookkeeping[0]
    next_in_queue = bookkeeping[1]
    # For each supernode, this is the position in `rows` of the first that it has not yet used.
    first_unused = bookkeeping[2]
    # Entry (row, column) of the current supernode is blocks[row_origin[row] + column].
    row_origin = bookkeeping[3]
    blocks_at = np.intp(blocks.ctypes.data)
    work_at = np.intp(work.ctypes.data)

    for supernode in range(len(first_columns) - 1):
        left = first_columns[supernode]
        width = first_columns[supernode + 1] - left
        height = row_starts[supernode + 1] - row_starts[supernode]
        start = offsets[supernode]
        for i in range(height):
            row_origin[_index(rows[_index(row_starts[supernode] + i)])] = start + i * width - left

        # Subtract the update of each earlier supernode that has rows among these columns.
        source = queue_head[supernode]
        while source >= 0:
            next_source = next_in_queue[source]
            # The source's rows[top:bottom] are among these columns, and rows[bottom:end] are later.
            top = bottom = first_unused[source]
            end = row_starts[source + 1]
            while bottom < end and rows[bottom] < left + width:
                bottom += 1
            # The update is m × n: the source's unused rows, times the first n of them transposed.
            m = end - top
            n = bottom - top
            source_width = first_columns[source + 1] - first_columns[source]
            used_entries = (top - row_starts[source]) * source_width
            unused = blocks_at + _BYTES * (offsets[source] + used_entries)
            gemm(ints, reals, TRANSPOSE_B, m, n, source_width, unused, unused, work_at, 1.0, 0.0)
            columns_are_adjacent = rows[bottom - 1] - rows[top] == n - 1
            for i in range(m):
                origin = row_origin[_index(rows[_index(top + i)])]
                update_row = _index(i * n)
                if columns_are_adjacent:
                    target = _index(origin + rows[top])
                    for j in range(_index(n)):
                        blocks[target + j] -= work[update_row + j]
                else:
                    for j in range(_index(n)):
                        blocks[_index(origin + rows[_index(top) + j])] -= work[update_row + j]
            if bottom < end:
                # The source joins the queue of the next supernode that it updates.
                first_unused[source] = bottom
                later = supernode_of[rows[bottom]]
                next_in_queue[source] = queue_head[later]
                queue_head[later] = source
            source = next_source

        # Factorise the triangle and invert it, in one pass over its rows.
        for i in range(width):
            row_i = _index(start + i * width)
            # The rows above are already those of L₁₁⁻¹. They give row i of L₁₁, which goes to work.
            pivot = blocks[row_i + _index(i)]
            for j in range(_index(i)):
                row_j = _index(start) + j * _index(width)
                entry = 0.0
                for k in range(j + _index(1)):
                    entry += blocks[row_i + k] * blocks[row_j + k]
                work[j] = blocks[row_i + j] if factored else entry
                pivot -= entry * entry
            if factored:
                pivot = blocks[row_i + _index(i)] ** 2
            pivots[left + i] = pivot
            if not pivot > 0:
                return False
            # Row i of L₁₁⁻¹ follows by forward substitution.
            for j in range(_index(width)):
                blocks[row_i + j] = 0.0
            reciprocal = 1 / np.sqrt(pivot)
            blocks[row_i + _index(i)] = reciprocal
            for j in range(_index(i)):
                row_j = _index(start) + j * _index(width)
                weight = work[j] * reciprocal
                for k in range(j + _index(1)):
                    blocks[row_i + k] -= weight * blocks[row_j + k]

        below = height - width
        if below > 0 and not factored:
            # Set L₂₁ = Q₂₁L₁₁⁻ᵀ. A product cannot overwrite its factor, so Q₂₁ is copied first.
            rectangle = _index(start + width * width)
            for j in range(_index(below * width)):
                work[j] = blocks[rectangle + j]
            l11_inverse = blocks_at + _BYTES * start
            l21 = l11_inverse + _BYTES * width * width
            gemm(ints, reals, TRANSPOSE_B, below, width, width, work_at, l11_inverse, l21, 1.0, 0.0)
            # This supernode joins the queue of the first one that it updates.
            first_unused[supernode] = row_starts[supernode] + width
            later = supernode_of[rows[row_starts[supernode] + width]]
            next_in_queue[supernode] = queue_head[later]
            queue_head[later] = supernode
    return True


@compiled
def substitute(
    blocks: np.ndarray,
    layout: BlockLayout,
    right: np.ndarray,
    work: np.ndarray,
    scratch: GemmScratch,
    transposed: bool,
) -> None:
    """Overwrite the n columns of `right` with L⁻¹ times them, or with L⁻ᵀ if `transposed`."""
    first_columns, _, row_starts, rows, offsets = layout
    ints, reals = scratch
    n = right.shape[1]
    work_at = np.intp(work.ctypes.data)
    supernodes = len(first_columns) - 1
    for step in range(supernodes):
        supernode = supernodes - 1 - step if transposed else step
        width = first_columns[supernode + 1] - first_columns[supernode]
        top = row_starts[supernode]
        below = row_starts[supernode + 1] - top - width
        l11_inverse = np.intp(blocks.ctypes.data) + _BYTES * offsets[supernode]
        l21 = l11_inverse + _BYTES * width * width
        x1 = np.intp(right.ctypes.data) + _BYTES * first_columns[supernode] * n

        # Gather b₁ into work, and after it x₂ if that is needed.
        b1 = work_at
        x2 = work_at + _BYTES * width * n
        for i in range(width + below if transposed else width):
            for k in range(_index(n)):
                work[_index(i), k] = right[_index(rows[top + i]), k]
        if transposed:
            if below:
                gemm(ints, reals, TRANSPOSE_A, width, n, below, l21, x2, b1, -1.0, 1.0)
            gemm(ints, reals, TRANSPOSE_A, width, n, width, l11_inverse, b1, x1, 1.0, 0.0)
        else:
            gemm(ints, reals, PLAIN, width, n, width, l11_inverse, b1, x1, 1.0, 0.0)
            if below:
                # Subtract L₂₁x₁ from b₂, whose rows are scattered.
                gemm(ints, reals, PLAIN, below, n, width, l21, x1, work_at, 1.0, 0.0)
                for i in range(below):
                    for k in range(_index(n)):
                        right[_index(rows[top + width + i]), k] -= work[_index(i), k]


@compiled
def substitute_one(
    blocks: np.ndarray, layout: BlockLayout, right: np.ndarray, work: np.ndarray, transposed: bool
) -> None:
    """Do as `substitute` does for a single vector, where BLAS would spend its time on copies."""
    first_columns, _, row_starts, rows, offsets = layout
    supernodes = len(first_columns) - 1
    for step in range(supernodes):
        supernode = supernodes - 1 - step if transposed else step
        left = _index(first_columns[supernode])
        width = _index(first_columns[supernode + 1] - first_columns[supernode])
        start = _index(offsets[supernode])
        for j in range(width):
            work[j] = 0.0 if transposed else right[left + j]
        top = _index(row_starts[supernode])
        height = _index(row_starts[supernode + 1]) - top
        if transposed:
            # Work becomes L₂₁ᵀx₂, and then b₁ − L₂₁ᵀx₂.
            for i in range(width, height):
                weight = right[_index(rows[top + i])]
                row_i = start + i * width
                for j in range(width):
                    work[j] += weight * blocks[row_i + j]
            for j in range(width):
                work[j] = right[left + j] - work[j]
                right[left + j] = 0.0
            # L₁₁⁻ᵀ times that is x₁.
            for i in range(width):
                weight = work[i]
                row_i = start + i * width
                for j in range(width):
                    right[left + j] += weight * blocks[row_i + j]
        else:
            # Work holds b₁. The triangle's rows give x₁, and the others subtract L₂₁x₁ from b₂.
            for i in range(height):
                total = 0.0
                row_i = start + i * width
                if i < width:
                    for j in range(width):
                        total += blocks[row_i + j] * work[j]
                    right[left + i] = total
                else:
                    for j in range(width):
                        total += blocks[row_i + j] * right[left + j]
                    right[_index(rows[top + i])] -= total


@compiled
def invert(
    blocks: np.ndarray,
    layout: BlockLayout,
    inverse: np.ndarray,
    work: np.ndarray,
    scratch: GemmScratch,
) -> None:
    """Write Z = Q⁻¹ on L's pattern into the blocks of `inverse`, by Takahashi's recursion."""
    first_columns, supernode_of, row_starts, rows, offsets = layout
    ints, reals = scratch
    z22 = np.intp(work.ctypes.data)
    for supernode in range(len(first_columns) - 2, -1, -1):
        width = first_columns[supernode + 1] - first_columns[supernode]
        # The rows of L₂₁ are rows[top : top + below].
        top = row_starts[supernode] + width
        below = row_starts[supernode + 1] - top
        l11_inverse = np.intp(blocks.ctypes.data) + _BYTES * offsets[supernode]
        z11 = np.intp(inverse.ctypes.data) + _BYTES * offsets[supernode]
        gemm(ints, reals, TRANSPOSE_A, width, width, width, l11_inverse, l11_inverse, z11, 1.0, 0.0)
        if below == 0:
            continue

        # Gather Z₂₂ into work. Each later supernode that holds a part gives the columns begin:stop.
        begin = stop = 0
        while begin < below:
            source = supernode_of[rows[top + begin]]
            while stop < below and rows[top + stop] < first_columns[source + 1]:
                stop += 1
            source_width = first_columns[source + 1] - first_columns[source]
            cursor = row_starts[source]
            for i in range(begin, below):
                while rows[_index(cursor)] != rows[_index(top + i)]:
                    cursor += 1
                source_row = offsets[source] + (cursor - row_starts[source]) * source_width
                origin = source_row - first_columns[source]
                for k in range(_index(begin), _index(stop)):
                    entry = inverse[_index(origin + rows[_index(top) + k])]
                    work[_index(i * below) + k] = entry
                    work[k * _index(below) + _index(i)] = entry
            begin = stop

        l21 = l11_inverse + _BYTES * width * width
        z21 = z11 + _BYTES * width * width
        y = z22 + _BYTES * below * below
        gemm(ints, reals, PLAIN, below, width, width, l21, l11_inverse, y, 1.0, 0.0)
        gemm(ints, reals, PLAIN, below, width, below, z22, y, z21, -1.0, 0.0)
        gemm(ints, reals, TRANSPOSE_A, width, width, below, y, z21, z11, -1.0, 1.0)
