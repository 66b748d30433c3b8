"""Widen and join polygons, so that their outlines are safe to triangulate.

Lengths are fractions of the data's diameter.
"""

from typing import NamedTuple

import numpy as np
import shapely

from meshes.errors import MeshError, warn
from meshes.polygons import is_polygonal, made_valid
from meshes.settings import SPACING

# Outlines snap to this grid, so that rounding noise leaves no slivers.
_GRID = 2.0**-32
_SMALLEST_AREA = 1e-12
# A site this close to an outline is on it.
_ON_OUTLINE = 2e-8
# A site is near an area if it lies within the perimeter over this.
_NEARNESS_DIVISOR = 100

# Before and after an area is widened, it is simplified to within the offset over these.
_SIMPLIFY_BEFORE_DIVISOR = 50
_SIMPLIFY_AFTER_DIVISOR = 25
# It is widened by this multiple of the offset, as simplifying and cutting corners take some back.
_WIDENING_SLACK = 1.1

# Land is clipped this many edges beyond the mesh, and simplified to within this part of an edge.
_COAST_MARGIN = 4
_COAST_TOLERANCE = 1 / 8


class PlanarGraph(NamedTuple):
    """A planar straight-line graph, whose segments meet only at their ends.

    `segments` are pairs of vertex numbers, and `holes` has a point inside each hole.
    """

    vertices: np.ndarray
    segments: np.ndarray
    holes: np.ndarray


def merged_area(shapes: np.ndarray) -> shapely.Geometry:
    """Return one valid area from polygons that may cross, touch or overlap."""
    # A collection can hold multipolygons, so it is taken apart twice.
    parts = shapely.get_parts(shapely.get_parts(made_valid(shapes)))
    area = _snapped_union(parts[is_polygonal(parts)])
    if area.area < _SMALLEST_AREA:
        raise MeshError("The boundary has no area. Check its coordinates.")
    return area


def extended_to(area: shapely.Geometry, sites: np.ndarray, margin: float) -> shapely.Geometry:
    """Return the area, with a corridor of half-width `margin` out to each site outside it."""
    shapely.prepare(area)
    outside = shapely.points(sites[~shapely.intersects_xy(area, *sites.T)])
    outside = outside[~shapely.dwithin(area, outside, _ON_OUTLINE)]
    if len(outside) == 0:
        return area
    near_distance = area.length / _NEARNESS_DIVISOR
    if len(outside) == len(sites) and not shapely.dwithin(area, outside, near_distance).any():
        raise MeshError(
            "No site lies in or near the boundary. Check that the two have the same CRS and "
            "unit, and that x and y are not swapped."
        )
    warn(f"{len(outside)} sites lie outside the boundary. The mesh is extended to hold them.")
    corridors = shapely.buffer(shapely.shortest_line(area, outside), margin, quad_segs=2)
    return _snapped_union(np.append(corridors, area))


def widened(area: shapely.Geometry, offset: float) -> shapely.Geometry:
    """Return a shape with few vertices that holds the area and at least `offset` around it."""
    if offset == 0:
        return area
    simplified = area.simplify(offset / _SIMPLIFY_BEFORE_DIVISOR)
    buffered = simplified.buffer(offset * _WIDENING_SLACK, quad_segs=4)
    return buffered.simplify(offset / _SIMPLIFY_AFTER_DIVISOR)


def coast(land: shapely.Geometry, area: shapely.Geometry, edge: float) -> shapely.Geometry:
    """Return the lines for a mesh to follow, without the detail and islets that it cannot show."""
    pieces = shapely.get_parts(shapely.intersection(land, area.buffer(_COAST_MARGIN * edge)))
    pieces = pieces[(shapely.length(pieces) > edge) & is_polygonal(pieces)]
    if len(pieces):
        lines = shapely.multipolygons(pieces).simplify(_COAST_TOLERANCE * edge).boundary
    else:
        lines = shapely.LineString()
    return shapely.segmentize(lines.intersection(area), SPACING * edge)


def planar_graph(area: shapely.Geometry, inner_lines: shapely.Geometry, edge: float) -> PlanarGraph:
    """Return the area's outline and the lines within it, in segments no longer than `edge`."""
    linework = area.boundary if inner_lines.is_empty else [area.boundary, inner_lines]
    # The union splits the lines wherever they cross.
    lines = shapely.get_parts(shapely.union_all(linework, grid_size=_GRID))

    faces = shapely.get_parts(shapely.polygonize(lines))
    face_points = shapely.point_on_surface(faces)
    holes = shapely.get_coordinates(face_points[~shapely.intersects(area, face_points)])

    xy, line_numbers = shapely.get_coordinates(shapely.segmentize(lines, edge), return_index=True)
    vertices, vertex_numbers = np.unique(xy, axis=0, return_inverse=True)
    successive = np.column_stack([vertex_numbers[:-1], vertex_numbers[1:]])
    on_one_line = line_numbers[:-1] == line_numbers[1:]
    has_length = successive[:, 0] != successive[:, 1]
    return PlanarGraph(vertices, successive[on_one_line & has_length], holes)


def _snapped_union(polygons: np.ndarray) -> shapely.Geometry:
    """Return the union with its corners on the grid, and without parts that collapse there."""
    parts = shapely.get_parts(shapely.set_precision(shapely.union_all(polygons), _GRID))
    is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    area = shapely.multipolygons(parts[is_polygon])
    if not area:
        return shapely.Polygon()
    # A precision of zero stops later operations from snapping too.
    return shapely.normalize(shapely.set_precision(area, 0))
