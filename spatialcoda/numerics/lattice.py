"""Local polynomial interpolation on the lattice of whole numbers.

Along one axis, a point x lies in the cell ⌊x⌋, at the fraction t = x − ⌊x⌋. Its stencil is the
4 or 6 nodes around that cell:

    f(x) ≈ Σⱼ wⱼ(t) f(⌊x⌋ + j),    for j = −1, …, 2  or  j = −2, …, 3.

The weights wⱼ are polynomials in t. In several dimensions, those of the axes multiply.
"""

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

# A node's key is one integer. Its digits in this base are its coordinates, plus half of the base.
_KEY_BASE = 1 << 20


def _lagrange_cubic() -> np.ndarray:
    """Return the weights' coefficients for the cubic that passes through four nodes."""
    return np.linalg.inv(polynomial.polyvander(np.arange(-1, 3), 3))


def _hermite_quintic() -> np.ndarray:
    """Return the weights' coefficients for a quintic on six nodes.

    It matches the value and the five-point first and second differences at both ends of a cell.
    So the pieces join with two derivatives, which a search for a mode and its curvature needs.
    """
    differences = np.array([[0, 0, 12, 0, 0], [1, -8, 0, 8, -1], [-1, 16, -30, 16, -1]]) / 12
    at_left_end = np.pad(differences, [(0, 0), (0, 1)])
    at_right_end = np.pad(differences, [(0, 0), (1, 0)])
    derivatives_of_powers = [
        polynomial.polyval(end, polynomial.polyder(np.eye(6), derivative))
        for end in (0, 1)
        for derivative in range(3)
    ]
    return np.linalg.solve(derivatives_of_powers, np.vstack([at_left_end, at_right_end]))


# For each number of nodes, entry (k, j) is the coefficient of tᵏ in the weight of the j-th node.
_WEIGHT_COEFFICIENTS = {4: _lagrange_cubic(), 6: _hermite_quintic()}


def stencils(points: np.ndarray, order: int) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the m × d nodes that n × d points need, and the n × m weights of the points on them.

    A point uses `order` nodes (4 or 6) along each axis. The other points play no part.
    """
    count, dimension = points.shape
    cells = np.floor(points)
    weights = _tensor_weights(points - cells, order)

    # Many points share a cell, so each occupied cell's nodes are listed only once.
    cell_keys, cell_of_point = np.unique(_keys_of(cells), return_inverse=True)
    stencil_keys = cell_keys[:, None] + _stencil_steps(order, dimension)
    node_keys, node_numbers = np.unique(stencil_keys, return_inverse=True)

    stencil_size = order**dimension
    columns = node_numbers.reshape(-1, stencil_size)[cell_of_point]
    row_starts = stencil_size * np.arange(count + 1)
    matrix = sparse.csr_array(
        (weights.ravel(), columns.ravel(), row_starts), shape=(count, len(node_keys))
    )
    return _nodes_of(node_keys, dimension), matrix


def _tensor_weights(fractions: np.ndarray, order: int) -> np.ndarray:
    """Return each point's weights on its stencil, with the last axis running fastest."""
    count, dimension = fractions.shape
    powers = fractions[..., None] ** np.arange(order)
    axis_weights = powers @ _WEIGHT_COEFFICIENTS[order]
    weights = np.ones((count, 1))
    for axis in range(dimension):
        outer_products = weights[:, :, None] * axis_weights[:, axis, None]
        weights = outer_products.reshape(count, order ** (axis + 1))
    return weights


def _stencil_steps(order: int, dimension: int) -> np.ndarray:
    """Return the steps from a cell's key to its nodes' keys, with the last axis running fastest."""
    offsets = np.arange(order) + 1 - order // 2
    steps = np.zeros(1, int)
    for _ in range(dimension):
        steps = np.add.outer(steps * _KEY_BASE, offsets).ravel()
    return steps


def _keys_of(nodes: np.ndarray) -> np.ndarray:
    """Pack each node's coordinates into its key."""
    keys = np.zeros(len(nodes), int)
    for coordinates in nodes.T:
        keys = keys * _KEY_BASE + coordinates.astype(int) + _KEY_BASE // 2
    return keys


def _nodes_of(keys: np.ndarray, dimension: int) -> np.ndarray:
    """Unpack each key into its node's coordinates."""
    place_values = _KEY_BASE ** np.arange(dimension)[::-1]
    digits = keys[:, None] // place_values % _KEY_BASE
    return digits - _KEY_BASE // 2
