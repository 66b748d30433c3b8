"""The compiled loops on a factor's dense blocks.

A supernode's block holds, row by row, the inverse of its triangle L₁₁ and then L₂₁. `layout` is
`Analysis.layout`. `work` is scratch, and `call` is that of `product`.
"""

from typing import Any

import numpy as np

from spatialcoda.linalg.compiled import compiled, product

# An unsigned index spares the check for a negative one.
_index = np.uint64


@compiled
def factorise(
    blocks: Any, pivots: Any, layout: Any, lists: Any, work: Any, call: Any, factored: bool
) -> bool:
    """Left-looking Cholesky, in place. If the blocks are `factored`, only invert the triangles."""
    first, owner, row_starts, rows, offsets = layout
    # For each supernode: the first that waits to update it, the next in its own queue, and the
    # first row that it has not yet used. For each row: its place in the current block.
    head, after, cursor, depth = lists[0], lists[1], lists[2], lists[3]
    base, scratch = np.intp(blocks.ctypes.data), np.intp(work.ctypes.data)
    for block in range(len(first) - 1):
        left, width, start = first[block], first[block + 1] - first[block], offsets[block]
        height = row_starts[block + 1] - row_starts[block]
        for i in range(height):
            depth[_index(rows[_index(row_starts[block] + i)])] = start + i * width - left
        source = head[block]
        while source >= 0:
            top = bottom = cursor[source]
            end, following = row_starts[source + 1], after[source]
            while bottom < end and rows[bottom] < left + width:
                bottom += 1
            count, inner = bottom - top, first[source + 1] - first[source]
            at = base + 8 * (offsets[source] + (top - row_starts[source]) * inner)
            product(call[0], call[1], 2, end - top, count, inner, at, at, scratch, 1.0, 0.0)
            unbroken = rows[bottom - 1] - rows[top] == count - 1
            for i in range(end - top):
                target, line = depth[_index(rows[_index(top + i)])], _index(i * count)
                if unbroken:
                    begin = _index(target + rows[top])
                    for j in range(_index(count)):
                        blocks[begin + j] -= work[line + j]
                else:
                    for j in range(_index(count)):
                        blocks[_index(target + rows[_index(top) + j])] -= work[line + j]
            if bottom < end:
                cursor[source], later = bottom, owner[rows[bottom]]
                after[source], head[later] = head[later], source
            source = following

        for i in range(width):
            line = _index(start + i * width)
            # The rows above are already those of the inverse, which gives this row of L.
            total = blocks[line + _index(i)]
            for j in range(_index(i)):
                value, above = 0.0, _index(start) + j * _index(width)
                for k in range(j + _index(1)):
                    value += blocks[line + k] * blocks[above + k]
                work[j] = blocks[line + j] if factored else value
                total -= value * value
            pivots[left + i] = total = blocks[line + _index(i)] ** 2 if factored else total
            if not total > 0:
                return False
            for j in range(_index(width)):
                blocks[line + j] = 0.0
            blocks[line + _index(i)] = reciprocal = 1 / np.sqrt(total)
            for j in range(_index(i)):
                weight, above = work[j] * reciprocal, _index(start) + j * _index(width)
                for k in range(j + _index(1)):
                    blocks[line + k] -= weight * blocks[above + k]
        if height > width and not factored:
            below, at = _index(start + width * width), base + 8 * start
            for j in range(_index((height - width) * width)):
                work[j] = blocks[below + j]
            side = at + 8 * width * width
            product(call[0], call[1], 2, height - width, width, width, scratch, at, side, 1.0, 0.0)
            cursor[block], later = row_starts[block] + width, owner[rows[row_starts[block] + width]]
            after[block], head[later] = head[later], block
    return True


@compiled
def substitute(
    blocks: Any, layout: Any, right: Any, work: Any, call: Any, transposed: bool
) -> None:
    """Overwrite the columns of `right` with L⁻¹ or L⁻ᵀ times them."""
    first, _, row_starts, rows, offsets = layout
    count, scratch = right.shape[1], np.intp(work.ctypes.data)
    for step in range(len(first) - 1):
        block = len(first) - 2 - step if transposed else step
        width, top = first[block + 1] - first[block], row_starts[block]
        rest, at = (
            row_starts[block + 1] - top - width,
            np.intp(blocks.ctypes.data) + 8 * offsets[block],
        )
        own = np.intp(right.ctypes.data) + 8 * first[block] * count
        side, tail = at + 8 * width * width, scratch + 8 * width * count
        for i in range(width + rest if transposed else width):
            for k in range(_index(count)):
                work[_index(i), k] = right[_index(rows[top + i]), k]
        if transposed and rest:
            product(call[0], call[1], 1, width, count, rest, side, tail, scratch, -1.0, 1.0)
        product(call[0], call[1], int(transposed), width, count, width, at, scratch, own, 1.0, 0.0)
        if rest and not transposed:
            product(call[0], call[1], 0, rest, count, width, side, own, scratch, 1.0, 0.0)
            for i in range(rest):
                for k in range(_index(count)):
                    right[_index(rows[top + width + i]), k] -= work[_index(i), k]


@compiled
def substitute_one(blocks: Any, layout: Any, right: Any, work: Any, transposed: bool) -> None:
    """The same for one column, where BLAS would spend its time on copies."""
    first, _, row_starts, rows, offsets = layout
    for step in range(len(first) - 1):
        block = len(first) - 2 - step if transposed else step
        left, width = _index(first[block]), _index(first[block + 1] - first[block])
        line = _index(offsets[block])
        for j in range(width):
            work[j] = 0.0 if transposed else right[left + j]
        top = _index(row_starts[block])
        height = _index(row_starts[block + 1]) - top
        if transposed:
            for i in range(width, height):
                value, at = right[_index(rows[top + i])], line + i * width
                for j in range(width):
                    work[j] += value * blocks[at + j]
            for j in range(width):
                work[j], right[left + j] = right[left + j] - work[j], 0.0
            for i in range(width):
                value, at = work[i], line + i * width
                for j in range(width):
                    right[left + j] += value * blocks[at + j]
            continue
        for i in range(height):
            value, at = 0.0, line + i * width
            if i < width:
                for j in range(width):
                    value += blocks[at + j] * work[j]
                right[left + i] = value
            else:
                for j in range(width):
                    value += blocks[at + j] * right[left + j]
                right[_index(rows[top + i])] -= value


@compiled
def invert(blocks: Any, layout: Any, inverse: Any, work: Any, call: Any) -> None:
    """Takahashi's recursion by blocks: the inverse Z of L Lᵀ, on L's pattern.

    With Y = L₂₁L₁₁⁻¹:  Z₂₁ = −Z₂₂Y  and  Z₁₁ = L₁₁⁻ᵀL₁₁⁻¹ − YᵀZ₂₁.
    """
    first, owner, row_starts, rows, offsets = layout
    scratch = np.intp(work.ctypes.data)
    for block in range(len(first) - 2, -1, -1):
        width = first[block + 1] - first[block]
        top = row_starts[block] + width
        rest = row_starts[block + 1] - top
        at = np.intp(blocks.ctypes.data) + 8 * offsets[block]
        result, skip = np.intp(inverse.ctypes.data) + 8 * offsets[block], 8 * width * width
        product(call[0], call[1], 1, width, width, width, at, at, result, 1.0, 0.0)
        if rest == 0:
            continue
        # Z₂₂ is gathered from the later supernodes that hold it, some of its columns from each.
        begin = stop = 0
        while begin < rest:
            source = owner[rows[top + begin]]
            while stop < rest and rows[top + stop] < first[source + 1]:
                stop += 1
            inner, cursor = first[source + 1] - first[source], row_starts[source]
            for i in range(begin, rest):
                while rows[_index(cursor)] != rows[_index(top + i)]:
                    cursor += 1
                origin = offsets[source] + (cursor - row_starts[source]) * inner - first[source]
                for k in range(_index(begin), _index(stop)):
                    value = inverse[_index(origin + rows[_index(top) + k])]
                    work[_index(i * rest) + k] = work[k * _index(rest) + _index(i)] = value
            begin = stop
        y = scratch + 8 * rest * rest
        product(call[0], call[1], 0, rest, width, width, at + skip, at, y, 1.0, 0.0)
        product(call[0], call[1], 0, rest, width, rest, scratch, y, result + skip, -1.0, 0.0)
        product(call[0], call[1], 1, width, width, rest, y, result + skip, result, -1.0, 1.0)
