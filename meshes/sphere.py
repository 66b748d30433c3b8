"""Meshes of the whole globe: flat triangles between points of a sphere."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from meshes.coordinates import RADIUS, as_crs, on_sphere
from meshes.errors import MeshError
from meshes.locate import neighbours_of
from meshes.mesh import Mesh
from meshes.settings import Settings

# A spiral's longest edges, over the root of the area that each of its points has.
_DIAGONAL = 1.5
# How fast edges may lengthen with distance, and the longest, in radians.
_GROWTH, _LONGEST = 0.35, 0.3


class SphericalMesh(Mesh):
    """Its vertices are longitudes and latitudes, and its lengths metres along the surface."""

    spherical = True

    def __init__(self, vertices: Any, triangles: Any, crs: Any = 4326) -> None:
        vertices, triangles = np.array(vertices, dtype=float), np.array(triangles, dtype=np.int64)
        inwards = np.linalg.det(on_sphere(vertices)[triangles]) < 0
        triangles[inwards] = triangles[inwards][:, ::-1]
        vertices.flags.writeable = triangles.flags.writeable = False
        vars(self).update(vertices=vertices, triangles=triangles, crs=as_crs(crs))

    @property
    def units(self) -> str:
        return "metres along the surface of the globe"

    def in_space(self, xy: np.ndarray) -> np.ndarray:
        return RADIUS * on_sphere(xy)

    def _areas(self) -> np.ndarray:
        edges = self._edges()
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2

    def _drawn(self) -> np.ndarray:
        return self.triangles[np.ptp(self.vertices[self.triangles, 0], axis=1) < 180]

    @cached_property
    def _locator(self) -> Any:
        return _Rays(on_sphere(self.vertices), self.triangles)


class _Rays:
    """Finds the triangle through which each place is seen from the centre."""

    def __init__(self, points: np.ndarray, triangles: np.ndarray) -> None:
        self.inverse, self.neighbours = np.linalg.inv(points[triangles]), neighbours_of(triangles)
        self.middles = KDTree(points[triangles].mean(axis=1))

    def locate(self, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found, weights = np.full(len(degrees), -1), np.zeros((len(degrees), 3))
        walking = np.flatnonzero((np.abs(degrees) <= (540, 90 + 1e-9)).all(axis=1))
        points = on_sphere(degrees[walking])
        current = self.middles.query(points)[1]
        for _ in range(100):
            trial = np.einsum("ni,nij->nj", points, self.inverse[current])
            found[walking], weights[walking], onward = (
                current,
                trial.clip(0),
                trial.min(axis=1) < -1e-9,
            )
            current = self.neighbours[current, trial.argmin(axis=1)][onward]
            walking, points = walking[onward], points[onward]
        return found, weights / np.maximum(weights.sum(axis=1, keepdims=True), 0.5)


def spherical_mesh(degrees: np.ndarray, settings: Settings) -> SphericalMesh:
    """A golden spiral that is fine in a cap round the places, and widens away from it."""
    points, unit = on_sphere(degrees), settings.diameter / RADIUS
    centre = points.mean(axis=0) + np.array([0, 0, 1e-9])
    centre /= np.linalg.norm(centre)
    cap = np.arccos((points @ centre).min().clip(-1, 1)) + settings.inner_offset * unit
    inner, outer = settings.inner_edge * unit, settings.outer_edge * unit
    angles = np.append(np.linspace(0, cap, 2000), cap + np.geomspace(inner / 9, np.pi, 2000))
    angles = np.append(angles[angles < np.pi], np.pi)
    beyond = np.maximum(angles - cap, 0)
    edges = np.minimum(
        inner + _GROWTH * beyond, outer + _GROWTH * (beyond - settings.outer_offset * unit).clip(0)
    )
    density = 2 * np.pi * np.sin(angles) * (_DIAGONAL / np.minimum(edges, _LONGEST)) ** 2
    counts = np.append(0, np.cumsum(np.diff(angles) * (density[1:] + density[:-1]) / 2))
    if counts[-1] > settings.max_vertices:
        raise MeshError(
            f"max_edge={inner * RADIUS:.4g} needs about {counts[-1]:.2g} vertices; max_vertices "
            f"is {settings.max_vertices:,}. On the sphere, lengths are metres."
        )
    steps = np.arange(round(counts[-1]))
    polar = np.interp((steps + 0.5) * counts[-1] / len(steps), counts, angles)
    spiral = on_sphere(np.column_stack([steps * 137.50776405003785, 90 - np.degrees(polar)]))
    # The spiral turns with the places: its pole is their centre, and its start their farthest.
    farthest = points[(points @ centre).argmin()]
    side = np.cross(centre, farthest + np.array([1e-12, 2e-12, 0]))
    side /= np.linalg.norm(side)
    x, y, z = (spiral @ np.array([np.cross(side, centre), side, centre])).T
    triangles = ConvexHull(spiral).simplices
    if len(triangles) != 2 * len(spiral) - 4:
        raise MeshError("These edges are too short for the sphere. Use a flat mesh.")
    return SphericalMesh(np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T, triangles)
