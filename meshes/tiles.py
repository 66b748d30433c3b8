"""A quadrature over shapes: each is cut into tiles, which count by their areas.

A tile is the exact intersection of a piece of the polygon with a rectangle, and its point is its
centroid. So the error is of second order in the tiles' size, however thin or scattered the polygon.
A shape without an area counts as one unit, spread evenly along its lines or else over its points.
"""

from typing import NamedTuple

import numpy as np
import shapely

# A tile's side is below the root of its polygon's area over the first number, and need not be below
# that over the second. Cuts are by halves, so a polygon gets up to four times so many tiles.
_FEWEST_TILES, _MOST_TILES = 12, 1000


class Tiles(NamedTuple):
    """Tile k belongs to the shape `owner[k]`, and has a point and an area."""

    owner: np.ndarray
    xy: np.ndarray
    area: np.ndarray


def tiles_about(shapes: np.ndarray, side: float, focus: shapely.Geometry) -> Tiles:
    """Cut shapes into tiles. What a polygon has within `focus` gets as many as if it were all."""
    has_both = (shapely.area(shapely.intersection(shapes, focus)) > 0) & ~focus.covers(shapes)
    crossing = np.flatnonzero(has_both)
    within = shapes.copy()
    within[crossing] = shapely.intersection(shapes[crossing], focus)
    tiles = tiles_of(np.append(within, shapely.difference(shapes[crossing], focus)), side)
    return tiles._replace(owner=np.append(np.arange(len(shapes)), crossing)[tiles.owner])


def tiles_of(shapes: np.ndarray, side: float | np.ndarray, most: int = _MOST_TILES) -> Tiles:
    """Cut valid shapes into tiles of about this side, or into about the `most` for one shape."""
    pieces, polygon = _polygons_in(shapes, np.arange(len(shapes)))
    areas = np.nan_to_num(shapely.area(shapes))
    lengths = np.bincount(polygon, _box_sides(pieces).max(axis=1), len(shapes))
    longest = np.clip(side, np.sqrt(areas / most), np.sqrt(areas / _FEWEST_TILES))
    # Thin pieces have hardly any area, so their lengths together limit the tiles too.
    longest = np.maximum(longest, 2 * lengths / most)

    finished, owners = [pieces[:0]], [polygon[:0]]
    while len(pieces):
        is_small = _box_sides(pieces).max(axis=1) <= longest[polygon]
        finished.append(pieces[is_small])
        owners.append(polygon[is_small])
        pieces, polygon = _polygons_in(_halves(pieces[~is_small]), np.tile(polygon[~is_small], 2))

    tiles = np.concatenate(finished)
    of_polygons = Tiles(np.concatenate(owners), _points_within(tiles), shapely.area(tiles))
    of_others = _tiles_along(np.where(areas == 0, shapes, shapely.Point()), side, most)
    return Tiles(*map(np.concatenate, zip(of_others, of_polygons, strict=True)))


def _tiles_along(shapes: np.ndarray, side: float | np.ndarray, most: int) -> Tiles:
    """Put a point in the middle of each equal stretch of a line. A point stays as it is."""
    pieces, owners = _pieces_in(shapes, np.arange(len(shapes)))
    lengths = shapely.length(pieces)
    totals = np.bincount(owners, lengths, len(shapes))
    steps = np.clip(side, totals / most, totals / _FEWEST_TILES)[owners]
    counts = np.ceil(lengths / np.where(steps > 0, steps, 1)).astype(int).clip(1)
    piece = np.repeat(np.arange(len(pieces)), counts)
    fractions = (np.arange(len(piece)) - (counts.cumsum() - counts)[piece] + 0.5) / counts[piece]

    points, is_line = shapely.centroid(pieces)[piece], shapely.get_dimensions(pieces)[piece] == 1
    points[is_line] = shapely.line_interpolate_point(
        pieces[piece[is_line]], fractions[is_line], normalized=True
    )
    sizes = np.where(totals[owners] > 0, lengths / counts, 1)[piece]
    owner = owners[piece]
    return Tiles(owner, shapely.get_coordinates(points), sizes / np.bincount(owner, sizes)[owner])


def _pieces_in(shapes: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the single shapes that are not empty, each with the owner of its whole."""
    # A collection can hold multipolygons, so it is taken apart twice.
    for _ in range(2):
        shapes, positions = shapely.get_parts(shapes, return_index=True)
        owners = owners[positions]
    is_there = ~shapely.is_empty(shapes)
    return shapes[is_there], owners[is_there]


def _polygons_in(shapes: np.ndarray, owners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the single shapes that have an area."""
    shapes, owners = _pieces_in(shapes, owners)
    has_area = shapely.area(shapes) > 0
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
