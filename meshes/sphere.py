"""Meshes of the whole globe, made of flat triangles between points of a sphere.

The vertices lie on a golden spiral whose pole is the centre of the data. If edges are to have the
length h(α) at the angle α from that pole, the number of vertices within α is

    n(α) = ∫ 2π sin α (c / h(α))² dα,    for a constant c.

Vertex k lies where n(α) = k + ½, and one golden angle further round than the last. The triangles
are the faces of the vertices' convex hull. Lengths are in radians here.
"""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull, KDTree

from meshes.coordinates import RADIUS, as_crs, on_sphere, to_degrees
from meshes.errors import MeshError
from meshes.hints import CRSLike
from meshes.locate import Locator, neighbours_of, normalised
from meshes.mesh import Mesh
from meshes.settings import Settings

_GOLDEN_ANGLE_DEGREES = 137.50776405003785
# This is c: a spiral's longest edges, over the root of the area that each of its points has.
_EDGE_OVER_SPACING = 1.5
# Edges may lengthen at this rate with distance, up to the longest.
_EDGE_GROWTH = 0.35
_LONGEST_EDGE = 0.3
# n(α) is tabulated at so many angles inside the fine cap, and at as many beyond it.
_TABULATED_ANGLES = 2000
# The first angle beyond the cap is the inner edge over this.
_FIRST_STEP_DIVISOR = 9

_LONGEST_WALK = 100
# Rounding can make a weight this far negative, although the point is inside.
_WEIGHT_TOLERANCE = 1e-9
# A longitude or latitude beyond these is no place on the globe.
_LARGEST_DEGREES = (540, 90 + 1e-9)


class SphericalMesh(Mesh):
    """A mesh whose vertices are longitudes and latitudes. Lengths are metres along the surface."""

    spherical = True

    def __init__(
        self, vertices: ArrayLike, triangles: ArrayLike, crs: CRSLike | None = 4326
    ) -> None:
        vertices = np.array(vertices, dtype=float)
        triangles = np.array(triangles, dtype=np.int64)
        # Seen from outside, every triangle must run anticlockwise.
        clockwise = np.linalg.det(on_sphere(vertices)[triangles]) < 0
        triangles[clockwise] = triangles[clockwise][:, ::-1]
        self._freeze(vertices, triangles, as_crs(crs))

    @property
    def units(self) -> str:
        return "metres along the surface of the globe"

    def in_space(self, xy: np.ndarray) -> np.ndarray:
        return RADIUS * on_sphere(xy)

    def _areas(self) -> np.ndarray:
        edges = self._opposite_edges()
        return np.linalg.norm(np.cross(edges[:, 0], edges[:, 1]), axis=1) / 2

    def _drawn_triangles(self) -> np.ndarray:
        """Leave out the triangles that cross the date line, which would span the whole map."""
        longitude_spans = np.ptp(self.vertices[self.triangles, 0], axis=1)
        return self.triangles[longitude_spans < 180]

    @cached_property
    def _locator(self) -> Locator:
        return _SphereLocator(on_sphere(self.vertices), self.triangles)


class _SphereLocator:
    """A `Locator` that walks to the triangle through which a place is seen from the centre."""

    def __init__(self, unit_vertices: np.ndarray, triangles: np.ndarray) -> None:
        corners = unit_vertices[triangles]
        # These matrices write a vector as a weighted sum of a triangle's corners.
        self._to_weights = np.linalg.inv(corners)
        self.neighbours = neighbours_of(triangles)
        self._centroids = KDTree(corners.mean(axis=1))

    def locate(self, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each place's triangle and barycentric weights, or −1 and 0 off the globe."""
        triangles = np.full(len(degrees), -1)
        weights = np.zeros((len(degrees), 3))
        walking = np.flatnonzero((np.abs(degrees) <= _LARGEST_DEGREES).all(axis=1))
        points = on_sphere(degrees[walking])
        _, current = self._centroids.query(points)
        for _ in range(_LONGEST_WALK):
            trial_weights = np.einsum("ni,nij->nj", points, self._to_weights[current])
            triangles[walking] = current
            weights[walking] = trial_weights.clip(0)

            continuing = trial_weights.min(axis=1) < -_WEIGHT_TOLERANCE
            across_edge = self.neighbours[current, trial_weights.argmin(axis=1)]
            current = across_edge[continuing]
            walking = walking[continuing]
            points = points[continuing]
        return triangles, normalised(weights)


def spherical_mesh(degrees: np.ndarray, settings: Settings) -> SphericalMesh:
    """Mesh the globe, finely in a cap round these places, and more coarsely away from it."""
    points = on_sphere(degrees)
    # The nudge gives a centre to places that balance exactly.
    centre = points.mean(axis=0) + np.array([0, 0, 1e-9])
    centre /= np.linalg.norm(centre)
    cosines = points @ centre
    data_radius = np.arccos(cosines.min().clip(-1, 1))

    angles, counts = _cumulative_counts(data_radius, settings)
    spiral = _golden_spiral(angles, counts)
    triangles = ConvexHull(spiral).simplices
    # By Euler's formula, the hull has this many faces only if it has used every vertex.
    if len(triangles) != 2 * len(spiral) - 4:
        raise MeshError("These edges are too short for the sphere. Use a flat mesh.")

    # The spiral turns with the places: its pole is their centre, and its start their farthest.
    rotation = _axes(pole=centre, towards=points[cosines.argmin()])
    return SphericalMesh(to_degrees(spiral @ rotation), triangles)


def _cumulative_counts(data_radius: float, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """Return angles α from 0 to π, and n(α). Refuse settings that need too many vertices."""
    diameter = settings.diameter / RADIUS
    inner_edge = settings.inner_edge * diameter
    outer_edge = settings.outer_edge * diameter
    cap_radius = data_radius + settings.inner_offset * diameter

    inside_cap = np.linspace(0, cap_radius, _TABULATED_ANGLES)
    steps_outside = np.geomspace(inner_edge / _FIRST_STEP_DIVISOR, np.pi, _TABULATED_ANGLES)
    angles = np.append(inside_cap, cap_radius + steps_outside)
    angles = np.append(angles[angles < np.pi], np.pi)

    # Edges grow from the cap's rim up to the outer edge, and again beyond the buffer.
    beyond_cap = np.maximum(angles - cap_radius, 0)
    beyond_buffer = (beyond_cap - settings.outer_offset * diameter).clip(0)
    edges = np.minimum(
        inner_edge + _EDGE_GROWTH * beyond_cap, outer_edge + _EDGE_GROWTH * beyond_buffer
    )
    edges = np.minimum(edges, _LONGEST_EDGE)

    density = 2 * np.pi * np.sin(angles) * (_EDGE_OVER_SPACING / edges) ** 2
    trapezoids = np.diff(angles) * (density[1:] + density[:-1]) / 2
    counts = np.append(0, np.cumsum(trapezoids))
    if counts[-1] > settings.max_vertices:
        raise MeshError(
            f"max_edge={inner_edge * RADIUS:.4g} needs about {counts[-1]:.2g} vertices; "
            f"max_vertices is {settings.max_vertices:,}. On the sphere, lengths are metres."
        )
    return angles, counts


def _golden_spiral(angles: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return unit vectors, of which about ``counts[i]`` lie within ``angles[i]`` of north."""
    total = counts[-1]
    numbers = np.arange(round(total))
    polar_angles = np.interp((numbers + 0.5) * total / len(numbers), counts, angles)
    longitudes = numbers * _GOLDEN_ANGLE_DEGREES
    latitudes = 90 - np.degrees(polar_angles)
    return on_sphere(np.column_stack([longitudes, latitudes]))


def _axes(pole: np.ndarray, towards: np.ndarray) -> np.ndarray:
    """Return orthonormal rows x, y and z, where z is the pole and x leans `towards` a point."""
    # The nudge gives a direction even if the point is the pole.
    y_axis = np.cross(pole, towards + np.array([1e-12, 2e-12, 0]))
    y_axis /= np.linalg.norm(y_axis)
    return np.array([np.cross(y_axis, pole), y_axis, pole])
