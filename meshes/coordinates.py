"""Coordinates of points and outlines, and their reference systems."""

from functools import lru_cache
from typing import Any

import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import CRSError, ProjError

from meshes.errors import MeshError, warn

# An azimuthal projection stretches lengths by 21% at this angle from its centre.
_WIDEST_DEGREES = 60.0
# A remote place lies this many median distances out, past a gap of this ratio.
_REMOTE, _GAP = 3.0, 1.4
RADIUS = 6_371_008.8
_DIRECTIONS = np.indices((7, 7, 7)).reshape(3, -1) - 3.0


def as_crs(crs: Any) -> CRS | None:
    """Parse anything that pyproj knows."""
    try:
        return None if crs is None else CRS.from_user_input(crs)
    except CRSError as error:
        raise MeshError(f"Unknown CRS {crs!r}. Give an EPSG code, such as 4326.") from error


def crs_of(data: Any) -> CRS | None:
    """The CRS that a GeoPandas object carries; None for anything else."""
    return as_crs(getattr(data, "crs", None))


def describe_crs(crs: CRS | None) -> str:
    """A short name that a user can pass back as ``crs=``."""
    if crs is None:
        return "no CRS"
    if len(crs.srs) < 90:
        return crs.srs.removesuffix(" +type=crs")
    if crs.name.lower() not in ("unknown", "unnamed"):
        return crs.name
    method = crs.coordinate_operation and crs.coordinate_operation.method_name
    return f"a {method or 'local'} projection"


def describe_unit(crs: CRS | None) -> str:
    """The unit of length, in the plural."""
    if crs is None:
        return "the unit of the coordinates"
    return f"{crs.axis_info[0].unit_name}s".replace("foots", "feet")


def unit_hint(source: CRS | None) -> str:
    """For a length that seems too short, when the data came in this CRS."""
    if source is not None and source.is_geographic:
        return "Lengths are in metres, although the data came in degrees: a degree is 111 km."
    return "Lengths are in the unit of the CRS, usually metres: did you mean kilometres?"


def point_coordinates(points: Any) -> np.ndarray:
    """N × 2 coordinates. Other shapes give their centroid, and missing ones NaN."""
    if hasattr(points, "geometry"):
        shapes = np.array(points.geometry.values, dtype=object)
        extended = shapely.get_type_id(shapes) > 0
        shapes[extended] = shapely.centroid(shapes[extended])
        found, rows = shapely.get_coordinates(shapes, return_index=True)
        xy = np.full((len(shapes), 2), np.nan)
        xy[rows] = found
        return xy
    try:
        xy = np.asarray(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise MeshError("Points must be a GeoDataFrame, a GeoSeries or N × 2 numbers.") from error
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise MeshError(f"Points must be N × 2 coordinates, not an array of shape {xy.shape}.")
    return xy


def on_sphere(degrees: np.ndarray) -> np.ndarray:
    """Longitudes and latitudes as unit vectors."""
    longitude, latitude = np.radians(degrees).T
    across = np.cos(latitude)
    return np.column_stack(
        [across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)]
    )


def too_wide(degrees: np.ndarray) -> bool:
    """Whether longitudes and latitudes span too much of the globe for one projection."""
    if (np.abs(degrees) > (360, 90)).any():
        raise MeshError(
            "The CRS is in degrees, but the coordinates are not longitudes and latitudes. "
            "Check whether x and y are swapped, or give the right CRS."
        )
    points = on_sphere(degrees)
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    return (points @ centre).min() <= np.cos(np.radians(_WIDEST_DEGREES)) * np.linalg.norm(centre)


def local_crs(degrees: np.ndarray) -> CRS:
    """A metric projection centred on some longitudes and latitudes, also across 180°."""
    if too_wide(degrees):
        raise MeshError(
            "The coordinates span too much of the globe for one flat mesh. "
            "Use build_mesh(sphere=True), or project the data to a CRS of your choice."
        )
    points = on_sphere(degrees)
    points = points[~remote(points)]
    x, y, z = (points.min(axis=0) + points.max(axis=0)) / 2
    east, north = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    return CRS(f"+proj=aeqd +lon_0={east:.2f} +lat_0={north:.2f} +datum=WGS84 +units=m")


def in_lengths(xy: np.ndarray, crs: CRS | None) -> tuple[np.ndarray, str]:
    """Points whose distances are lengths, and their unit. Degrees are projected if they can be."""
    if crs is None or not crs.is_geographic:
        return xy, describe_unit(crs)
    return RADIUS * on_sphere(xy) if too_wide(xy) else reproject(xy, crs, local_crs(xy)), "metres"


def differ(source: CRS | None, target: CRS | None) -> bool:
    """Whether coordinates must be transformed. Those without a CRS are taken as they are."""
    return source is not None and target is not None and source != target


def report_reprojection(what: str, source: CRS | None, target: CRS | None) -> None:
    """Tell the user, if coordinates change their CRS."""
    if differ(source, target):
        warn(f"Reprojected {what} from {describe_crs(source)} to {describe_crs(target)}.")


def reproject(xy: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    """Transform N × 2 coordinates."""
    if not differ(source, target) or len(xy) == 0:
        return xy
    return np.column_stack(_transformer(source, target).transform(xy[:, 0], xy[:, 1]))


def reproject_shapes(shapes: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    """Transform shapes, adding vertices so that long edges bend as they should."""
    if not differ(source, target):
        return shapes
    sides = np.ptp(shapely.get_coordinates(shapes), axis=0)
    wraps = source is not None and source.is_geographic and sides[0] > 180
    if not wraps and sides.max() > 0:
        # Segmentizing would discard one lobe of an invalid polygon.
        valid = shapely.is_valid(shapes)
        shapes = shapes.copy()
        shapes[valid] = shapely.segmentize(shapes[valid], sides.max() / 50)
    return shapely.transform(shapes, lambda xy: reproject(xy, source, target))


def diameter(xy: np.ndarray) -> float:
    """The largest distance between two points; for points of the globe, along its surface."""
    if xy.shape[1] == 3:
        some = xy[:: len(xy) // 20_000 + 1]
        ends = some[np.unique((some @ _DIRECTIONS).argmax(axis=0))]
        chord = np.linalg.norm(ends[:, None] - ends, axis=-1).max()
        return float(2 * RADIUS * np.arcsin(min(chord / 2 / RADIUS, 1)))
    hull = shapely.get_coordinates(shapely.convex_hull(shapely.linestrings(np.vstack([xy, xy[0]]))))
    angles = np.linspace(0, 2 * np.pi, 360, endpoint=False)
    hull = hull - hull[0]
    extremes = hull[np.unique((hull @ [np.cos(angles), np.sin(angles)]).argmax(axis=0))]
    return float(np.linalg.norm(extremes[:, None] - extremes, axis=-1).max())


def remote(points: np.ndarray) -> np.ndarray:
    """Which points, of at most one place in twenty, lie far from all the rest."""
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    ordered = np.unique(distances)
    if len(ordered) < 8:
        return np.zeros(len(points), dtype=bool)
    outer = ordered[-2 - len(ordered) // 20 :]
    gaps = outer[1:] > np.maximum(_GAP * outer[:-1], _REMOTE * np.median(ordered))
    return distances >= outer[1:][gaps].min(initial=np.inf)


def extent(xy: np.ndarray) -> float:
    """The diameter of the points that are not remote."""
    return diameter(xy[~remote(xy)])


def stretch(xy: np.ndarray, crs: CRS | None) -> float:
    """Length on the map over length on the ground, amid the points, along the worse axis."""
    if crs is None or not crs.is_projected:
        return 1.0
    steps = np.median(xy, axis=0) + np.array([[0, 0], [1, 0], [0, 0], [0, 1]])
    ends = reproject(steps, crs, crs.geodetic_crs).reshape(2, 4)
    ratios = crs.axis_info[0].unit_conversion_factor / Geod(ellps="WGS84").inv(*ends.T)[2]
    return float(np.nan_to_num(max(ratios, key=lambda ratio: abs(np.log(ratio))), nan=1.0))


@lru_cache(maxsize=16)
def _transformer(source: CRS, target: CRS) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise MeshError(
            f"Cannot transform coordinates from {describe_crs(source)} to {describe_crs(target)}. "
            "Give both sets of places in one CRS."
        ) from error
