"""Outlines that are safe to triangulate. Lengths here are fractions of the diameter."""

from typing import Any

import numpy as np
import shapely

from meshes.coordinates import crs_of, reproject_shapes
from meshes.errors import MeshError, warn

# Outlines snap to this grid, so that rounding noise leaves no slivers.
_GRID = 2.0**-32


def boundary_shapes(boundary: Any) -> np.ndarray:
    """The shapes in a GeoPandas object, a list or one shape."""
    shapes = np.array(getattr(boundary, "geometry", boundary), dtype=object).ravel()
    if not shapely.is_valid_input(shapes).all():
        raise MeshError("The boundary must be GeoPandas or shapely polygons.")
    shapes = shapes[shapely.is_geometry(shapes) & ~shapely.is_empty(shapes)]
    if len(shapes) == 0 or (shapely.get_dimensions(shapes) < 2).all():
        raise MeshError("The boundary holds no polygon. Close its lines, or pass it as points.")
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise MeshError("The boundary has missing or infinite coordinates.")
    return shapes


def made_valid(shapes: np.ndarray) -> np.ndarray:
    """Shapes that no longer cross themselves. What an outline goes round twice stays inside."""
    broken = shapely.is_geometry(shapes) & ~shapely.is_valid(shapes)
    if broken.any():
        reason = shapely.is_valid_reason(shapes[broken][0]).partition("[")[0].lower()
        warn(f"Repaired an invalid boundary ({reason}).")
        shapes = shapes.copy()
        shapes[broken] = shapely.make_valid(shapes[broken], method="structure")
    return shapes


def repaired(shapes: np.ndarray) -> shapely.Geometry:
    """One valid area from polygons that may cross, touch or overlap."""
    parts = shapely.get_parts(shapely.get_parts(made_valid(shapes)))
    area = _snapped_union(parts[shapely.get_dimensions(parts) == 2])
    if area.area < 1e-12:
        raise MeshError("The boundary has no area. Check its coordinates.")
    return area


def covering(area: shapely.Geometry, sites: np.ndarray, margin: float) -> shapely.Geometry:
    """The area, with a tongue out to each site that lies outside it."""
    shapely.prepare(area)
    stray = shapely.points(sites[~shapely.intersects_xy(area, *sites.T)])
    stray = stray[~shapely.dwithin(area, stray, 2e-8)]
    if len(stray) == 0:
        return area
    if len(stray) == len(sites) and not shapely.dwithin(area, stray, area.length / 100).any():
        raise MeshError(
            "No site lies in or near the boundary. Check that the two have the same CRS and "
            "unit, and that x and y are not swapped."
        )
    warn(f"{len(stray)} sites lie outside the boundary. The mesh is extended to hold them.")
    tongues = shapely.buffer(shapely.shortest_line(area, stray), margin, quad_segs=2)
    return _snapped_union(np.append(tongues, area))


def widened(area: shapely.Geometry, offset: float) -> shapely.Geometry:
    """The area and at least `offset` around it, with few vertices."""
    if offset == 0:
        return area
    return area.simplify(offset / 50).buffer(offset * 1.1, quad_segs=4).simplify(offset / 25)


def land(barrier: Any, assumed: Any, crs: Any) -> shapely.Geometry:
    """A barrier as one valid shape in a CRS. Without a CRS of its own it has the `assumed` one."""
    given = np.array(getattr(barrier, "geometry", barrier), dtype=object).ravel()
    if (
        shapely.is_valid_input(given).all()
        and (shapely.is_missing(given) | shapely.is_empty(given)).all()
    ):
        return shapely.Polygon()
    shapes, source = made_valid(boundary_shapes(barrier)), crs_of(barrier) or assumed
    shapes = made_valid(reproject_shapes(shapes, source, crs))
    return shapely.union_all(shapes[shapely.get_dimensions(shapes) == 2])


def coast(land: shapely.Geometry, area: shapely.Geometry, edge: float) -> shapely.Geometry:
    """The lines for a mesh to follow, without the detail and the islets that it cannot show."""
    pieces = shapely.get_parts(shapely.intersection(land, area.buffer(4 * edge)))
    pieces = pieces[(shapely.length(pieces) > edge) & (shapely.get_dimensions(pieces) == 2)]
    lines = (
        shapely.multipolygons(pieces).simplify(edge / 8).boundary
        if len(pieces)
        else shapely.LineString()
    )
    return shapely.segmentize(lines.intersection(area), 0.85 * edge)


def planar_graph(
    area: shapely.Geometry, lines: Any, edge: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vertices, segments that meet only at their ends, and a point in each hole."""
    both = area.boundary if lines.is_empty else [area.boundary, lines]
    lines = shapely.get_parts(shapely.union_all(both, grid_size=_GRID))
    faces = shapely.point_on_surface(shapely.get_parts(shapely.polygonize(lines)))
    holes = shapely.get_coordinates(faces[~shapely.intersects(area, faces)])
    xy, line = shapely.get_coordinates(shapely.segmentize(lines, edge), return_index=True)
    vertices, number = np.unique(xy, axis=0, return_inverse=True)
    segments = np.column_stack([number[:-1], number[1:]])[line[:-1] == line[1:]]
    return vertices, segments[segments[:, 0] != segments[:, 1]], holes


def _snapped_union(polygons: np.ndarray) -> shapely.Geometry:
    parts = shapely.get_parts(shapely.set_precision(shapely.union_all(polygons), _GRID))
    area = shapely.multipolygons(parts[shapely.get_type_id(parts) == 3])
    return shapely.normalize(shapely.set_precision(area, 0)) if area else shapely.Polygon()
