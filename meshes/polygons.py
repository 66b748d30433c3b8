"""The one reading of a user's polygons: checked, repaired, and moved to the places that they serve.

Those places are `near`: N × 2 coordinates in the target CRS. In degrees they choose the range of
longitudes, and so which way round the globe a jump goes.
"""

import numpy as np
import shapely
from pyproj import CRS, Geod

from meshes import longitudes
from meshes.coordinates import (
    as_crs,
    crs_of,
    in_degrees,
    needs_transform,
    on_sphere,
    reproject,
    to_degrees,
)
from meshes.errors import MeshError, warn
from meshes.hints import ShapesLike

# Before shapes are transformed, each one's edges are cut to its extent over this.
_SEGMENTS_ACROSS = 50
# A region is kept to this multiple of the places' radius, which is beyond any default buffer.
_REACH = 8
# In degrees, that is at least the first number. Projections fail far from their centres, so it is
# at most the second, or else the places' radius and the third.
_LEAST_REACH, _MOST_REACH, _LEAST_MARGIN = 5, 60, 20
_MOST_PLACES = 10_000
_FAR = 1e12


def checked_shapes(polygons: ShapesLike, name: str = "boundary") -> np.ndarray:
    """Return the shapes that are not empty, or refuse a set that holds no polygon."""
    shapes = _as_array(polygons)
    if not shapely.is_valid_input(shapes).all():
        raise MeshError(f"The {name} must be GeoPandas or shapely polygons.")
    shapes = shapes[shapely.is_geometry(shapes) & ~shapely.is_empty(shapes)]
    if not is_polygonal(shapes).any():
        raise MeshError(
            f"The {name} holds no polygon, only points or lines. Close an outline with "
            "polygonize(), or give a line its width with buffer()."
        )
    _check_finite(shapes, name)
    return shapes


def is_polygonal(shapes: np.ndarray) -> np.ndarray:
    """Mark the shapes that have an area."""
    return shapely.get_dimensions(shapes) == 2


def made_valid(shapes: np.ndarray, *, silent: bool = False) -> np.ndarray:
    """Repair shapes that cross themselves. What an outline goes round twice stays inside."""
    invalid = shapely.is_geometry(shapes) & ~shapely.is_valid(shapes)
    if not invalid.any():
        return shapes
    if not silent:
        # The reason ends with a place in brackets, which is left out.
        reason = shapely.is_valid_reason(shapes[invalid][0]).partition("[")[0].lower()
        warn(f"Repaired an invalid boundary ({reason}).")
    shapes = shapes.copy()
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure")
    return shapes


def in_crs(
    shapes: np.ndarray, source: CRS | None, target: CRS | None, near: np.ndarray
) -> np.ndarray:
    """Return each shape, valid and in the target CRS. Without one of the CRS, the other serves."""
    source, target = source or target, target or source
    _check_finite(shapes, "table of polygons")
    shapes = _read(shapes, source, target, near).copy()
    # A valid collection's members may overlap, and their common ground must count once.
    collections = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    shapes[collections] = shapely.union_all(shapes[collections, None], axis=1)
    return _transformed(shapes, source, target, near)


def region(
    polygons: ShapesLike | None,
    assumed: CRS | None,
    target: CRS | None,
    near: np.ndarray,
    name: str = "boundary",
) -> shapely.Geometry:
    """Return the union of some polygons, as far as it matters to the places. It may be empty.

    Polygons that carry no CRS are taken to be in the `assumed` one. Distant ones are cut off in
    their own CRS, since a projection turns land round its antipode inside out.
    """
    if polygons is None or _is_blank(_as_array(polygons)):
        return shapely.Polygon()
    source = crs_of(polygons) or assumed or target
    target = target or source
    shapes = _read(checked_shapes(polygons, name), source, target, near)
    if needs_transform(source, target) and not _is_global(near, target):
        window = _window(source, target, near)
        shapes = np.where(window.covers(shapes), shapes, shapely.intersection(shapes, window))
    pieces = shapely.get_parts(shapes)
    # Pieces that meet at the date line are joined while their edges still coincide.
    union = np.array([shapely.union_all(pieces[is_polygonal(pieces)])])
    return _transformed(union, source, target, near)[0]


def _check_finite(shapes: np.ndarray, name: str) -> None:
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise MeshError(f"The {name} has missing or infinite coordinates.")


def _read(
    shapes: np.ndarray, source: CRS | None, target: CRS | None, near: np.ndarray
) -> np.ndarray:
    """Repair the shapes in their own CRS, and bring any longitudes to the places' range."""
    if not in_degrees(source):
        return made_valid(shapes)
    places = _longitudes_of(near, target, source)
    shapes = made_valid(longitudes.unbroken(shapes, places))
    return longitudes.cut_to_range(shapes, longitudes.centre_of(places))


def _transformed(
    shapes: np.ndarray, source: CRS | None, target: CRS | None, near: np.ndarray
) -> np.ndarray:
    """Transform valid shapes, with more vertices so that long edges bend as they should."""
    if not needs_transform(source, target):
        return shapes
    west, south, east, north = shapely.bounds(shapes).T
    extents = np.maximum(east - west, north - south)
    shapes = shapely.segmentize(shapes, np.where(extents > 0, extents / _SEGMENTS_ACROSS, 1))
    shapes = shapely.transform(shapes, lambda xy: reproject(xy, source, target))
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise MeshError("Some polygons lie beyond the reach of the sites' CRS. Check their CRS.")
    if not in_degrees(target):
        return made_valid(shapes, silent=True)
    shapes = made_valid(longitudes.unbroken(shapes, None), silent=True)
    return longitudes.cut_to_range(shapes, longitudes.centre_of(near[:, 0]))


def _longitudes_of(places: np.ndarray, crs: CRS | None, degrees: CRS | None) -> np.ndarray:
    return reproject(_some(places), crs, degrees)[:, 0]


def _some(places: np.ndarray) -> np.ndarray:
    """Return an even sample of the places that have coordinates."""
    places = places[np.isfinite(places).all(axis=1)]
    return places[:: len(places) // _MOST_PLACES + 1]


def _cap(near: np.ndarray, crs: CRS | None) -> tuple[np.ndarray, float]:
    """Return the middle of the places and their radius, in degrees. A failure gives NaN."""
    with np.errstate(invalid="ignore"):
        vectors = on_sphere(reproject(_some(near), crs, as_crs(4326)))
        middle = vectors.mean(axis=0) / np.linalg.norm(vectors.mean(axis=0))
        return to_degrees(middle), float(
            np.degrees(np.arccos((vectors @ middle).min().clip(-1, 1)))
        )


def _is_global(near: np.ndarray, crs: CRS | None) -> bool:
    """Say whether the places and their margin need more than a hemisphere."""
    return not _cap(near, crs)[1] + _LEAST_MARGIN < 90


def _window(source: CRS | None, target: CRS | None, near: np.ndarray) -> shapely.Geometry:
    """Return a wide circle round the places, or boxes that hold it, in the source CRS.

    A CRS that cannot hold the circle is a regional one, and needs no cut.
    """
    middle, radius = _cap(near, target)
    reach = np.clip(_REACH * radius, _LEAST_REACH, max(_MOST_REACH, radius + _LEAST_MARGIN))
    # On this sphere a degree has a length of one.
    sphere = Geod(a=np.degrees(1), f=0)
    lons, lats, azimuths, distances = np.broadcast_arrays(*middle, np.arange(360.0), reach)
    circle = np.column_stack(sphere.fwd(lons, lats, azimuths, distances)[:2])
    disc = made_valid(longitudes.unbroken(np.array([shapely.Polygon(circle)]), None), silent=True)
    if in_degrees(source):
        centre = longitudes.centre_of(_longitudes_of(near, target, source))
        return longitudes.cut_to_range(disc, centre)[0]
    # A map of the world has the two sides of the date line at its two ends.
    sides = shapely.get_parts(shapely.segmentize(longitudes.cut_to_range(disc, 0), 1))
    outlines = [reproject(shapely.get_coordinates(side), as_crs(4326), source) for side in sides]
    if not all(np.isfinite(outline).all() for outline in outlines):
        return shapely.box(-_FAR, -_FAR, _FAR, _FAR)
    return shapely.union_all([shapely.multipoints(outline).envelope for outline in outlines])


def _as_array(shapes: ShapesLike) -> np.ndarray:
    """Return the contents of a GeoPandas object, a list or one shape as a flat array."""
    geometry = shapes.geometry if hasattr(shapes, "geometry") else shapes
    return np.array(geometry, dtype=object).ravel()


def _is_blank(shapes: np.ndarray) -> bool:
    """Return whether the array holds nothing but missing and empty shapes."""
    if not shapely.is_valid_input(shapes).all():
        return False
    return (shapely.is_missing(shapes) | shapely.is_empty(shapes)).all()
