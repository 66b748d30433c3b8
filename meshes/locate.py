"""Find the triangle under each point, and the point's barycentric weights in it.

In a triangle with corners v₀, v₁ and v₂, the weights w of a point p solve

    p = w₀v₀ + w₁v₁ + w₂v₂,    w₀ + w₁ + w₂ = 1.

The point is inside if no weight is negative. Otherwise it lies beyond the edge opposite the corner
of least weight, and the search walks across that edge. All the points walk at once.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

# A point within this fraction of the mesh's extent from the outline is on it.
_ON_OUTLINE = 1e-7
# Rounding can make a weight this far negative, although the point is inside.
_WEIGHT_TOLERANCE = 1e-12
_LONGEST_WALK = 30


class Locator(Protocol):
    """A search for points in one mesh. `neighbours` is the result of `neighbours_of`."""

    neighbours: np.ndarray

    def locate(self, points: np.ndarray, /) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's triangle (−1 outside), and its barycentric weights (0 outside)."""


class PlaneLocator:
    """The `Locator` of a flat mesh. A coarse grid gives each walk a nearby triangle to start at."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self.neighbours = neighbours_of(triangles)
        self._origin = vertices.min(axis=0)
        self._extent = np.ptp(vertices, axis=0)
        self._tolerance = _ON_OUTLINE * self._extent.max()
        self._corners = (vertices - self._origin)[triangles]
        # These matrices take p − v₀ to (w₁, w₂).
        self._to_weights = np.linalg.inv(self._corners[:, 1:] - self._corners[:, :1])

        # The grid has about as many cells as the mesh has triangles.
        self._grid_side = int(np.sqrt(len(triangles))) + 1
        cells = np.indices((self._grid_side, self._grid_side)).reshape(2, -1).T
        cell_centres = (cells + 0.5) / self._grid_side * self._extent
        centroids = self._corners.mean(axis=1)
        _, self._triangle_near_cell = KDTree(centroids).query(cell_centres)

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's triangle (−1 outside), and its barycentric weights (0 outside)."""
        points = points - self._origin
        within_bounds = (points >= -self._tolerance) & (points <= self._extent + self._tolerance)
        in_box = within_bounds.all(axis=1)
        triangles, weights = self._walk(points, np.flatnonzero(in_box))

        # A walk can end at a hole or a bay although the point lies beyond it.
        lost = np.flatnonzero(in_box & (triangles < 0))
        if len(lost):
            triangles[lost], weights[lost] = self._search_tree(points[lost])
        return triangles, normalised(np.maximum(weights, 0))

    def _walk(self, points: np.ndarray, walking: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return every point's triangle and weights, after walks to those listed in `walking`."""
        triangles = np.full(len(points), -1)
        weights = np.zeros((len(points), 3))
        current = self._nearby_triangles(points[walking])
        for _ in range(_LONGEST_WALK):
            trial_weights = self._weights(points[walking], current)
            least_corner = trial_weights.argmin(axis=1)
            least_weight = trial_weights[np.arange(len(walking)), least_corner]
            arrived = least_weight >= -_WEIGHT_TOLERANCE
            triangles[walking[arrived]] = current[arrived]
            weights[walking[arrived]] = trial_weights[arrived]

            across_edge = self.neighbours[current, least_corner]
            continuing = ~arrived & (across_edge >= 0)
            walking = walking[continuing]
            current = across_edge[continuing]
            if len(walking) == 0:
                break
        return triangles, weights

    def _search_tree(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' triangles and weights, from an R-tree of all the triangles."""
        point_numbers, candidates = self._tree.query(
            shapely.points(points), "dwithin", distance=self._tolerance
        )
        candidate_weights = self._weights(points[point_numbers], candidates)
        # Of several candidates for a point, the one that is written last stays.
        best_last = np.argsort(candidate_weights.min(axis=1))
        triangles = np.full(len(points), -1)
        weights = np.zeros((len(points), 3))
        triangles[point_numbers[best_last]] = candidates[best_last]
        weights[point_numbers[best_last]] = candidate_weights[best_last]
        return triangles, weights

    def _nearby_triangles(self, points: np.ndarray) -> np.ndarray:
        """Return the triangle that the grid holds for each point's cell."""
        side = self._grid_side
        cells = np.clip((points / self._extent * side).astype(int), 0, side - 1)
        return self._triangle_near_cell[cells[:, 0] * side + cells[:, 1]]

    def _weights(self, points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """Return each point's barycentric weights in the triangle that it is paired with."""
        offsets = points - self._corners[triangles, 0]
        to_weights = self._to_weights[triangles]
        last_two = offsets[:, :1] * to_weights[:, 0] + offsets[:, 1:] * to_weights[:, 1]
        return np.column_stack([1 - last_two[:, 0] - last_two[:, 1], last_two])

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.polygons(self._corners))


def neighbours_of(triangles: np.ndarray) -> np.ndarray:
    """Return the triangle opposite each corner, or −1. The triangles must all run anticlockwise."""
    edge_starts = triangles[:, [1, 2, 0]].ravel()
    edge_ends = triangles[:, [2, 0, 1]].ravel()
    size = triangles.max() + 1
    # The triangles are counted from one here, so that a missing entry means none.
    numbers = np.arange(len(edge_starts)) // 3 + 1
    triangle_of_edge = sparse.csr_array((numbers, (edge_starts, edge_ends)), shape=(size, size))
    # A neighbour runs along the shared edge in the other direction.
    return triangle_of_edge[edge_ends, edge_starts].reshape(-1, 3) - 1


def normalised(weights: np.ndarray) -> np.ndarray:
    """Scale each row of weights, whose sum is about one or else zero, to sum to one or zero."""
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 0.5)
