"""The flat mesh of an area. Lengths here are fractions of the data's diameter.

1. The area is widened to a fine inner zone, and that to the whole mesh, with its coarse buffer.
2. The rim, which is the outline and any coast, is cut into segments that the mesh must keep.
3. The thinned sites become vertices, and lattices fill the space between them and the rim.
4. Triangle joins the vertices, and adds more until the angles and the edges meet the settings.
"""

from functools import partial

import numpy as np
import shapely

from meshes import outline, seeds
from meshes.errors import MeshError, warn
from meshes.outline import PlanarGraph
from meshes.settings import SPACING, Settings
from meshes.triangulate import Triangulation, triangulate

# A lattice point stays these fractions of an edge away from other vertices, and from the rim.
_VERTEX_CLEARANCE = 0.45
_RIM_CLEARANCE = 0.35
# To meet the least angle, a mesh may grow to this multiple of its seeds, plus so many vertices.
_REFINEMENT_RATIO = 30
_REFINEMENT_ALLOWANCE = 20_000


def mesh_area(
    area: shapely.Geometry,
    land: shapely.Geometry,
    sites: np.ndarray,
    is_remote: np.ndarray,
    settings: Settings,
) -> tuple[Triangulation, np.ndarray]:
    """Return the triangulation, and the indices of the sites that are its first vertices."""
    inner, whole = _zones(area, sites[is_remote], settings)
    settings.check_size(inner, whole)
    rim = _Rim(whole, land, settings)
    shapely.prepare(inner)

    vertex_sites = seeds.thinned(sites, settings.cutoff)
    vertex_sites = vertex_sites[rim.is_clear(sites[vertex_sites], settings.cutoff / 2)]
    vertices = np.vstack([sites[vertex_sites], rim.graph.vertices])

    # An edge that touches the inner zone must be short, so the fine lattice reaches beyond it.
    fine_zone = outline.widened(inner, settings.inner_edge).intersection(whole)
    vertices = _with_lattice(vertices, fine_zone, settings.inner_edge, rim)
    vertices = _with_lattice(vertices, whole - fine_zone, settings.outer_edge, rim)

    graph = PlanarGraph(vertices, rim.graph.segments + len(vertex_sites), rim.graph.holes)
    return _refine(graph, inner, settings), vertex_sites


class _Rim:
    """The lines that a mesh's edges must follow: its outline, and any coast within it."""

    def __init__(self, whole: shapely.Geometry, land: shapely.Geometry, settings: Settings) -> None:
        # Behind a buffer that is thinner than a fine edge, the outline must be fine too.
        has_wide_buffer = settings.outer_offset > settings.inner_edge
        self._edge = settings.outer_edge if has_wide_buffer else settings.inner_edge
        coast = outline.coast(land, whole, settings.inner_edge)
        self.graph = outline.planar_graph(whole, coast, SPACING * self._edge)
        self._lines = shapely.union(whole.boundary, coast)
        shapely.prepare(self._lines)

    def is_clear(self, points: np.ndarray, distance: float) -> np.ndarray:
        """Return whether each point is more than `distance` from the rim."""
        # Only points near the rim's vertices need the slower, exact test.
        clear = seeds.clear_of(points, self.graph.vertices, distance + self._edge)
        near = ~clear
        clear[near] = ~shapely.dwithin(self._lines, shapely.points(points[near]), distance)
        return clear


def _zones(
    area: shapely.Geometry, remote_sites: np.ndarray, settings: Settings
) -> tuple[shapely.Geometry, shapely.Geometry]:
    """Return the inner zone, and all that is meshed. Each remote site gets an island."""
    inner = outline.widened(area, settings.inner_offset)
    whole = inner
    if settings.outer_offset > 0:
        whole = outline.widened(inner.convex_hull, settings.outer_offset)
    if len(remote_sites):
        island_radius = max(settings.outer_offset, settings.inner_edge)
        whole = whole.union(outline.widened(shapely.multipoints(remote_sites), island_radius))
    return inner, whole


def _with_lattice(
    vertices: np.ndarray, zone: shapely.Geometry, edge: float, rim: _Rim
) -> np.ndarray:
    """Append the points of a lattice in the zone that are clear of the vertices and the rim."""
    if zone.area == 0:
        return vertices
    points = np.vstack([seeds.lattice(part, SPACING * edge) for part in shapely.get_parts(zone)])
    points = points[seeds.clear_of(points, vertices, _VERTEX_CLEARANCE * edge)]
    points = points[rim.is_clear(points, _RIM_CLEARANCE * edge)]
    return np.vstack([vertices, points])


def _refine(graph: PlanarGraph, inner: shapely.Geometry, settings: Settings) -> Triangulation:
    """Triangulate with short enough edges and, if that is affordable, wide enough angles."""
    too_long = partial(_too_long, inner=inner, settings=settings)
    budget = _REFINEMENT_RATIO * len(graph.vertices) + _REFINEMENT_ALLOWANCE
    budget = min(settings.max_vertices, budget)
    triangulation = triangulate(graph, too_long, settings.min_angle, budget)
    if triangulation is not None:
        return triangulation

    # Slivers in an outline can take endless refinement; then give up the angle, not the mesh.
    triangulation = triangulate(graph, too_long, 0.0, settings.max_vertices)
    if triangulation is None:
        raise MeshError(
            f"The mesh needs more than max_vertices={settings.max_vertices:,}. "
            "Raise max_edge or cutoff, simplify the boundary, or raise max_vertices."
        )
    if settings.min_angle > 0:
        warn(
            f"min_angle={settings.min_angle:g} needs more than {budget:,} vertices here, "
            "so some angles are smaller. Simplify the boundary or raise the cutoff."
        )
    return triangulation


def _too_long(ends: np.ndarray, inner: shapely.Geometry, settings: Settings) -> np.ndarray:
    """Return whether each edge, of E × 2 × 2 ends, exceeds the limit of its zone."""
    lengths = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
    # An edge within both limits needs no test of its zone.
    suspects = np.flatnonzero(lengths > min(settings.inner_edge, settings.outer_edge))
    touches_inner = shapely.intersects(inner, shapely.linestrings(ends[suspects]))
    limits = np.full(len(ends), np.inf)
    limits[suspects] = np.where(touches_inner, settings.inner_edge, settings.outer_edge)
    return lengths > limits
