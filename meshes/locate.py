"""Find the triangle under each point."""

from functools import cached_property

import numpy as np
import shapely
from scipy import sparse
from scipy.spatial import KDTree

# As a fraction of the mesh's extent: a point this close to the outline is on it.
_ON_OUTLINE = 1e-7
_LONGEST_WALK = 30


class Locator:
    """Walks from a nearby triangle towards each point, all points at once."""

    def __init__(self, vertices: np.ndarray, triangles: np.ndarray) -> None:
        self.origin = vertices.min(axis=0)
        self.corners = (vertices - self.origin)[triangles]
        self.extent = np.ptp(vertices, axis=0)
        self.tolerance = _ON_OUTLINE * self.extent.max()
        self.inverse = np.linalg.inv(self.corners[:, 1:] - self.corners[:, :1])
        self.neighbours = neighbours_of(triangles)
        self.cells = int(np.sqrt(len(triangles))) + 1
        centres = (np.indices((self.cells, self.cells)).reshape(2, -1).T + 0.5) / self.cells
        self.starts = KDTree(self.corners.mean(axis=1)).query(centres * self.extent)[1]

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's triangle (-1 outside), and its barycentric weights (0 outside)."""
        points = points - self.origin
        found = np.full(len(points), -1)
        weights = np.zeros((len(points), 3))
        near = ((points >= -self.tolerance) & (points <= self.extent + self.tolerance)).all(axis=1)
        walking = np.flatnonzero(near)
        cell = np.clip((points[walking] / self.extent * self.cells).astype(int), 0, self.cells - 1)
        current = self.starts[cell[:, 0] * self.cells + cell[:, 1]]
        for _ in range(_LONGEST_WALK):
            trial = self._weights(points[walking], current)
            worst = trial.argmin(axis=1)
            arrived = trial[np.arange(len(trial)), worst] >= -1e-12
            found[walking[arrived]], weights[walking[arrived]] = current[arrived], trial[arrived]
            current = self.neighbours[current, worst]
            onward = ~arrived & (current >= 0)
            walking, current = walking[onward], current[onward]
            if len(walking) == 0:
                break
        # A walk can end at a hole or a bay although the point lies beyond it.
        lost = np.flatnonzero(near & (found < 0))
        if len(lost):
            point, triangle = self._tree.query(
                shapely.points(points[lost]), "dwithin", distance=self.tolerance
            )
            trial = self._weights(points[lost[point]], triangle)
            best_last = np.argsort(trial.min(axis=1))
            rows = lost[point[best_last]]
            found[rows], weights[rows] = triangle[best_last], trial[best_last]
        weights = np.maximum(weights, 0)
        return found, weights / np.maximum(weights.sum(axis=1, keepdims=True), 0.5)

    def _weights(self, points: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        offsets = points - self.corners[triangles, 0]
        inverse = self.inverse[triangles]
        last_two = offsets[:, :1] * inverse[:, 0] + offsets[:, 1:] * inverse[:, 1]
        return np.column_stack([1 - last_two[:, 0] - last_two[:, 1], last_two])

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(shapely.polygons(self.corners))


def neighbours_of(triangles: np.ndarray) -> np.ndarray:
    """The triangle opposite each corner, or -1. Triangles all run anticlockwise."""
    start, end = triangles[:, [1, 2, 0]].ravel(), triangles[:, [2, 0, 1]].ravel()
    size = triangles.max() + 1
    owner = sparse.csr_array((np.arange(len(start)) // 3 + 1, (start, end)), shape=(size, size))
    return owner[end, start].reshape(-1, 3) - 1
