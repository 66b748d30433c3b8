"""Polynomial interpolation on the lattice of whole numbers, around each point."""

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

_SPAN = 1 << 20


def _smooth_quintic() -> np.ndarray:
    """Matches the value and five-point first and second differences at both ends of a cell.

    So the pieces join with two derivatives, which a search for a mode and its curvature needs.
    """
    differences = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
    ends = np.vstack([np.pad(differences, [(0, 0), (shift, 1 - shift)]) for shift in (0, 1)])
    terms = [
        polynomial.polyval(t, polynomial.polyder(np.eye(6), k)) for t in (0, 1) for k in range(3)
    ]
    return np.linalg.solve(terms, ends)


# By the number of nodes: from the powers of the place within a cell to the nodes' weights.
_POLYNOMIALS = {4: np.linalg.inv(polynomial.polyvander(np.arange(-1, 3), 3)), 6: _smooth_quintic()}


def stencils(points: np.ndarray, order: int) -> tuple[np.ndarray, sparse.csr_array]:
    """The nodes that the points (n × d) need, and each point's weights on them.

    A point uses `order` nodes (4 or 6) along each axis; other points play no part.
    """
    count, size = points.shape
    cells = np.floor(points)
    offsets = np.arange(order) + 1 - order // 2
    along = (points - cells)[..., None] ** np.arange(order) @ _POLYNOMIALS[order]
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
