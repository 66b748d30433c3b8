"""Local polynomial interpolation on the lattice of whole numbers.

Along one axis, a point x lies in the cell ⌊x⌋, at the fraction t = x − ⌊x⌋. Its stencil is the
4 or 6 nodes around that cell:

    f(x) ≈ Σⱼ wⱼ(t) f(⌊x⌋ + j),    for j = −1, …, 2  or  j = −2, …, 3.

The weights wⱼ are polynomials in t. In several dimensions, those of the axes multiply.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse

from spatialcoda.runtime.compiling import compiled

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


class Stencils(NamedTuple):
    """Each of n points reads a few nodes. Both arrays have a row for each point."""

    nodes: np.ndarray  # the nodes' numbers
    weights: np.ndarray

    def take(self, points: slice) -> "Stencils":
        """Return the stencils of some of the points."""
        return Stencils(self.nodes[points], self.weights[points])

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """Return a row of values for each point, given a row for each node."""
        return _weighted_rows(self.nodes, self.weights, np.ascontiguousarray(values))

    def matrix(self, node_count: int) -> sparse.csr_array:
        """Return the weights as a matrix of points × nodes."""
        count, size = self.nodes.shape
        entries = self.weights.ravel(), self.nodes.ravel(), size * np.arange(count + 1)
        return sparse.csr_array(entries, shape=(count, node_count))


def stencils(points: np.ndarray, order: int) -> tuple[np.ndarray, Stencils]:
    """Return the m × d nodes that n × d points need, and the points' stencils on them.

    A point uses `order` nodes (4 or 6) along each axis. The other points play no part.
    """
    dimension = points.shape[1]
    cells = np.floor(points)
    weights = _tensor_weights(points - cells, order)

    # Many points share a cell, so each occupied cell's nodes are listed only once.
    cell_keys, cell_of_point = np.unique(_keys_of(cells), return_inverse=True)
    stencil_keys = cell_keys[:, None] + _stencil_steps(order, dimension)
    node_keys, node_numbers = np.unique(stencil_keys, return_inverse=True)

    nodes = node_numbers.reshape(-1, order**dimension)[cell_of_point]
    return _nodes_of(node_keys, dimension), Stencils(nodes, weights)


@compiled
def _weighted_rows(nodes: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum each stencil's rows of `values`, with its weights."""
    count, size = nodes.shape
    totals = np.zeros((count, values.shape[1]))
    for point in range(count):
        total = totals[point]
        # A stencil has an even size, and two rows at a time halve the writing.
        for j in range(0, size, 2):
            first_weight, second_weight = weights[point, j], weights[point, j + 1]
            first, second = values[nodes[point, j]], values[nodes[point, j + 1]]
            for column in range(len(total)):
                total[column] += first_weight * first[column] + second_weight * second[column]
    return totals


def _tensor_weights(fractions: np.ndarray, order: int) -> np.ndarray:
    """Return each point's weights on its stencil, with the last axis running fastest."""
    count, dimension = fractions.shape
    # NumPy is quickest with the long axis last.
    powers = np.ones((order, dimension, count))
    for power in range(1, order):
        powers[power] = powers[power - 1] * fractions.T
    axis_weights = _WEIGHT_COEFFICIENTS[order].T @ powers.swapaxes(0, 1)
    weights = np.ones((1, count))
    for axis in range(dimension):
        weights = (weights[:, None] * axis_weights[axis]).reshape(order ** (axis + 1), count)
    return np.ascontiguousarray(weights.T)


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
