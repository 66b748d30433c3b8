"""Polynomial interpolation on the lattice of whole numbers, around each point."""

import numpy as np
from scipy import sparse

_SPAN = 1 << 20


def stencils(points: np.ndarray, order: int) -> tuple[np.ndarray, sparse.csr_array]:
    """The nodes that the points (n × d) need, and each point's weights on them.

    A point uses `order` nodes along each axis, so its value never depends on other points.
    """
    count, size = points.shape
    cells = np.floor(points)
    offsets = np.arange(order) + 1 - order // 2
    others = np.array([np.delete(offsets, k) for k in range(order)])
    along = ((points - cells)[..., None, None] - others).prod(axis=-1)
    along /= (offsets[:, None] - others).prod(axis=-1)
    weights, steps, keys = np.ones((count, 1)), np.zeros(1, int), np.zeros(count, int)
    for axis in range(size):
        weights = (weights[:, :, None] * along[:, axis, None]).reshape(count, order ** (axis + 1))
        steps = np.add.outer(steps * _SPAN, offsets).ravel()
        keys = keys * _SPAN + cells[:, axis].astype(int) + _SPAN // 2
    distinct, cell = np.unique(keys, return_inverse=True)
    nodes, place = np.unique(distinct[:, None] + steps, return_inverse=True)
    columns, starts = place.reshape(-1, len(steps))[cell], len(steps) * np.arange(count + 1)
    matrix = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (count, len(nodes)))
    return nodes[:, None] // _SPAN ** np.arange(size)[::-1] % _SPAN - _SPAN // 2, matrix
