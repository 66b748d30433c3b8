"""Longitudes that differ by a whole turn are one, so each set of places needs a range.

That range reaches 180° to either side of a *centre*, which lies amid the places. They then form one
piece, whether they were written from −180° or from 0°, and whether or not they cross the date line.

A polygon's edge is a straight line in degrees, as in GeoJSON. The exception is a *jump*, such as
from 172° to −170°, which is nearly always meant to cross the date line. It does so unless some
places lie far from there.
"""

import numpy as np
import shapely
from shapely import affinity

from meshes.errors import warn

_TURN = 360.0
# Places keep the range in which they came, unless it leaves a wider gap than this among them.
_WIDEST_GAP = 120.0
# An edge that is this close to a whole turn runs round the globe, as a world map's frame does.
_ROUNDING = 1e-6
# An edge that is longer than this is a jump.
_LONGEST_PLAIN_EDGE = 270.0


def centre_of(longitudes: np.ndarray) -> float:
    """Return the middle of the arc that holds the longitudes.

    >>> centre_of(np.array([172.0, -170])), centre_of(np.array([350.0, 340]))
    (181.0, 345.0)
    """
    ordered = np.unique(longitudes[np.isfinite(longitudes)])
    if len(ordered) == 0:
        return 0.0
    if np.ptp(ordered) > _TURN + _ROUNDING:
        ordered = np.unique(wrapped(ordered, 0))
    gaps = np.diff(ordered)
    if gaps.max(initial=0) <= max(_TURN - np.ptp(ordered), _WIDEST_GAP):
        return float(ordered[0] + ordered[-1]) / 2
    widest = gaps.argmax()
    middle = float(ordered[widest] + ordered[widest + 1] + _TURN) / 2
    return middle - _TURN if middle > 0.75 * _TURN else middle


def wrapped(longitudes: np.ndarray, centre: float) -> np.ndarray:
    """Move each longitude by whole turns, to within 180° of the centre."""
    with np.errstate(invalid="ignore"):
        return longitudes - _TURN * np.round((longitudes - centre) / _TURN)


def wrapped_points(degrees: np.ndarray, centre: float | None = None) -> np.ndarray:
    """Bring N × 2 places into one range: that round the centre, or else their own."""
    longitudes, latitudes = degrees.T
    centre = centre_of(longitudes) if centre is None else centre
    return np.column_stack([wrapped(longitudes, centre), latitudes])


def in_one_piece(shapes: np.ndarray) -> np.ndarray:
    """Bring each shape that the date line divides into its own range, as its centroid needs."""
    shapes = shapes.copy()
    for position in _wide(shapes):
        rings = shapely.get_rings(_pieces(shapes[position]))
        longest = max((np.abs(np.diff(_corners(ring)[:, 0])).max() for ring in rings), default=0)
        if longest <= _TURN / 2 or _LONGEST_PLAIN_EDGE < longest < _TURN - _ROUNDING:
            shapes[position] = shapely.transform(shapes[position], wrapped_points)
    return shapes


def unbroken(shapes: np.ndarray, places: np.ndarray | None) -> np.ndarray:
    """Let jumps go the short way round, if the longitudes of the `places` are all near them.

    Without places, every edge of over 180° does. That suits shapes that a projection has made.
    """
    shapes = shapes.copy()
    for position in _wide(shapes):
        pieces = _pieces(shapes[position])
        polygons = pieces[shapely.get_dimensions(pieces) == 2]
        mended = [_unbroken_polygon(polygon, places) for polygon in polygons]
        if not shapely.equals_exact(mended, polygons).all():
            shapes[position] = shapely.MultiPolygon(mended)
    return shapes


def cut_to_range(shapes: np.ndarray, centre: float) -> np.ndarray:
    """Move valid shapes into the range round the centre. One that crosses its end is cut there."""
    west, _, east, _ = shapely.bounds(shapes).T
    frame = shapely.box(centre - _TURN / 2, -_TURN, centre + _TURN / 2, _TURN)
    outside = np.maximum(centre - west, east - centre) > _TURN / 2 + _ROUNDING
    copies = [
        shapely.transform(shapes[outside], lambda xy, turns=turns: xy + [turns * _TURN, 0])
        for turns in range(-2, 3)
    ]
    shapes = shapes.copy()
    shapes[outside] = shapely.union_all(shapely.intersection(copies, frame), axis=0)
    return shapes


def _wide(shapes: np.ndarray) -> np.ndarray:
    """Return the positions of the few shapes that span over 180°."""
    west, _, east, _ = shapely.bounds(shapes).T
    return np.flatnonzero((east - west > _TURN / 2) & (east - west <= 2 * _TURN))


def _pieces(shape: shapely.Geometry) -> np.ndarray:
    # A collection can hold multipolygons, so it is taken apart twice.
    return shapely.get_parts(shapely.get_parts(shape))


def _corners(ring: shapely.LinearRing) -> np.ndarray:
    return shapely.get_coordinates(ring)


def _unbroken_polygon(polygon: shapely.Polygon, places: np.ndarray | None) -> shapely.Polygon:
    shell, *holes = (_unbroken_ring(ring, places) for ring in shapely.get_rings(polygon))
    middle = (shell.bounds[0] + shell.bounds[2]) / 2
    shifts = [wrapped(hole.centroid.x, middle) - hole.centroid.x for hole in holes]
    return shapely.Polygon(shell, list(map(affinity.translate, holes, shifts)))


def _unbroken_ring(ring: shapely.LinearRing, places: np.ndarray | None) -> shapely.LinearRing:
    corners = _corners(ring)
    steps = np.diff(corners[:, 0])
    jumps = np.abs(steps) > _TURN / 2
    if places is not None:
        jumps = (np.abs(steps) > _LONGEST_PLAIN_EDGE) & (np.abs(steps) < _TURN - _ROUNDING)
        first = jumps.argmax()
        if not (jumps.any() and _is_crossing(corners[first, 0], corners[first + 1, 0], places)):
            return ring
    turns = np.cumsum(np.sign(steps) * jumps)
    corners[1:, 0] -= _TURN * turns
    if turns[-1]:
        # The ring ends a turn from its start, so it goes round a pole, and is closed there.
        pole = np.copysign(90, corners[:, 1].mean())
        corners = np.vstack([corners, [corners[-1, 0], pole], [corners[0, 0], pole]])
    return shapely.LinearRing(corners)


def _is_crossing(start: float, end: float, places: np.ndarray) -> bool:
    """Say whether a jump goes the short way. Warn if places lie along both ways."""
    half_step = wrapped(np.array(end - start), 0) / 2
    distances = np.abs(wrapped(places - start - half_step, 0))
    if (distances < _TURN / 4).all():
        return True
    if (distances < np.abs(half_step)).any():
        warn(
            f"A polygon's edge from {start:g}° to {end:g}° was taken to go the long way round. To "
            f"cross the date line, write its end as {start + 2 * half_step:g}°."
        )
    return False
