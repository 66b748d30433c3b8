"""A quadrature over polygons: each is cut into tiles, which count by their areas.

A tile is the exact intersection of a piece of the polygon with a rectangle, and its point is its
centroid. So the error is of second order in the tiles' size, however thin or scattered the polygon.
"""

from typing import NamedTuple

import numpy as np
import shapely

from meshes.polygons import is_polygonal

# A tile's side is below the root of its polygon's area over the first number, and need not be below
# that over the second. Cuts are by halves, so a polygon gets up to four times so many tiles.
_FEWEST_TILES, _MOST_TILES = 12, 1000
# Thin pieces have hardly any area, so their lengths together get at most about so many tiles.
_MOST_TILES_ALONG = 500


class Tiles(NamedTuple):
    """Tile k belongs to the polygon `polygon[k]`, and has a point and an area."""

    polygon: np.ndarray
    xy: np.ndarray
    area: np.ndarray


def tiles_about(shapes: np.ndarray, side: float, focus: shapely.Geometry) -> Tiles:
    """Cut shapes into tiles. What a polygon has within `focus` gets as many as if it were all."""
    has_both = (shapely.area(shapely.intersection(shapes, focus)) > 0) & ~focus.covers(shapes)
    crossing = np.flatnonzero(has_both)
    within = shapes.copy()
    within[crossing] = shapely.intersection(shapes[crossing], focus)
    tiles = _tiles_of(np.append(within, shapely.difference(shapes[crossing], focus)), side)
    return tiles._replace(polygon=np.append(np.arange(len(shapes)), crossing)[tiles.polygon])


def _tiles_of(shapes: np.ndarray, side: float) -> Tiles:
    """Cut valid shapes into tiles of about this side. A point or a line gets one, of area 1."""
    pieces, polygon = _polygons_in(shapes, np.arange(len(shapes)))
    areas = np.nan_to_num(shapely.area(shapes))
    lengths = np.bincount(polygon, _box_sides(pieces).max(axis=1), len(shapes))
    longest = np.clip(side, np.sqrt(areas / _MOST_TILES), np.sqrt(areas / _FEWEST_TILES))
    longest = np.maximum(longest, lengths / _MOST_TILES_ALONG)

    others = np.flatnonzero((areas == 0) & shapely.is_geometry(shapes) & ~shapely.is_empty(shapes))
    finished, owners = [shapes[others]], [others]
    while len(pieces):
        is_small = _box_sides(pieces).max(axis=1) <= longest[polygon]
        finished.append(pieces[is_small])
        owners.append(polygon[is_small])
        pieces, polygon = _polygons_in(_halves(pieces[~is_small]), np.tile(polygon[~is_small], 2))

    tiles = np.concatenate(finished)
    weights = shapely.area(tiles)
    weights[: len(others)] = 1
    return Tiles(np.concatenate(owners), _points_within(tiles), weights)


def _polygons_in(shapes: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the single polygons that have an area, each with the owner of its shape."""
    # A collection can hold multipolygons, so it is taken apart twice.
    for _ in range(2):
        shapes, positions = shapely.get_parts(shapes, return_index=True)
        owners = owners[positions]
    has_area = is_polygonal(shapes) & (shapely.area(shapes) > 0)
    return shapes[has_area], owners[has_area]


def _box_sides(shapes: np.ndarray) -> np.ndarray:
    bounds = shapely.bounds(shapes)
    return bounds[:, 2:] - bounds[:, :2]


def _halves(pieces: np.ndarray) -> np.ndarray:
    """Cut each piece across its longer side. All the first halves come before the second ones."""
    bounds, sides = shapely.bounds(pieces), _box_sides(pieces)
    half = np.eye(2)[sides.argmax(axis=1)] * sides / 2
    first = np.hstack([bounds[:, :2], bounds[:, 2:] - half])
    second = np.hstack([bounds[:, :2] + half, bounds[:, 2:]])
    return shapely.intersection(np.tile(pieces, 2), shapely.box(*np.vstack([first, second]).T))


def _points_within(tiles: np.ndarray) -> np.ndarray:
    """Return each tile's centroid or, if that lies outside it, a point on its surface."""
    points = shapely.centroid(tiles)
    outside = ~shapely.intersects(tiles, points)
    points[outside] = shapely.point_on_surface(tiles[outside])
    return shapely.get_coordinates(points)
