"""Coordinates and their reference systems (CRS): reading, naming, transforming and measuring them.

`xy` is an N × 2 array in any CRS. `degrees` is one of longitudes and latitudes, in that order.
"""

from functools import lru_cache

import numpy as np
import shapely
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import CRSError, ProjError

from meshes import longitudes
from meshes.errors import MeshError, warn
from meshes.hints import CRSLike, PointsLike

# This is the Earth's mean radius, in metres.
RADIUS = 6_371_008.8
# An azimuthal projection stretches lengths by 21% at this angle from its centre.
_WIDEST_DEGREES = 60.0
# A CRS whose definition is shorter than this is quoted in full.
_LONGEST_QUOTED_CRS = 90

# A remote place lies this many median distances out, past a gap of this ratio.
_REMOTE_MEDIANS = 3.0
_REMOTE_GAP = 1.4
# One place may be remote, and one more for each so many. Among very few places, none is.
_PLACES_PER_REMOTE = 20
_LEAST_PLACES_FOR_REMOTE = 8

# A diameter is sought among the points that lie farthest in each of many directions.
_PLANE_DIRECTION_COUNT = 360
_SPACE_DIRECTIONS = np.indices((7, 7, 7)).reshape(3, -1) - 3.0
_MOST_POINTS_IN_SPACE = 20_000


def as_crs(crs: CRSLike | None) -> CRS | None:
    """Parse anything that pyproj knows as a CRS."""
    if crs is None:
        return None
    try:
        return CRS.from_user_input(crs)
    except CRSError as error:
        raise MeshError(f"Unknown CRS {crs!r}. Give an EPSG code, such as 4326.") from error


def crs_of(data: object) -> CRS | None:
    """Return the CRS that a GeoPandas object carries, or None for anything else."""
    return as_crs(data.crs) if hasattr(data, "crs") else None


def in_degrees(crs: CRS | None) -> bool:
    """Return whether there is a CRS, and its coordinates are longitudes and latitudes."""
    return crs is not None and crs.is_geographic


def describe_crs(crs: CRS | None) -> str:
    """Return a short name, if possible one that a user can pass back as ``crs=``."""
    if crs is None:
        return "no CRS"
    if len(crs.srs) < _LONGEST_QUOTED_CRS:
        return crs.srs.removesuffix(" +type=crs")
    if crs.name.lower() not in ("unknown", "unnamed"):
        return crs.name
    operation = crs.coordinate_operation
    if operation and operation.method_name:
        return f"the {operation.method_name} projection"
    return "a local projection"


def describe_unit(crs: CRS | None) -> str:
    """Name the unit of length, in the plural."""
    if crs is None:
        return "the unit of the coordinates"
    return f"{crs.axis_info[0].unit_name}s".replace("foots", "feet")


def unit_hint(source: CRS | None) -> str:
    """Return advice on a length that seems too short, for data that came in this CRS."""
    if in_degrees(source):
        return "Lengths are in metres, although the data came in degrees: a degree is 111 km."
    return "Lengths are in the unit of the CRS, usually metres: did you mean kilometres?"


def point_coordinates(points: PointsLike) -> np.ndarray:
    """Return N × 2 coordinates. Other shapes than points give their centroid, missing ones NaN."""
    if hasattr(points, "geometry"):
        shapes = np.array(points.geometry.values, dtype=object)
        return _centroids(longitudes.in_one_piece(shapes) if in_degrees(crs_of(points)) else shapes)
    try:
        xy = np.asarray(points, dtype=float)
    except (TypeError, ValueError) as error:
        raise MeshError("Points must be a GeoDataFrame, a GeoSeries or N × 2 numbers.") from error
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise MeshError(f"Points must be N × 2 coordinates, not an array of shape {xy.shape}.")
    return xy


def describe_placeless(points: PointsLike, xy: np.ndarray) -> str:
    """Name the rows that lack coordinates, and any column from which those would have come."""
    is_lost = ~np.isfinite(xy).all(axis=1)
    labels = np.asarray(points.axes[0] if hasattr(points, "axes") else range(len(xy)))[is_lost]
    text = f"row{'s' if len(labels) > 1 else ''} {', '.join(map(repr, labels[:6].tolist()))}"
    if len(labels) > 6:
        text += f" and {len(labels) - 6} more"
    columns = points.select_dtypes("number").items() if hasattr(points, "select_dtypes") else []
    for name, column in columns:
        values = column.to_numpy(float, na_value=np.nan)
        is_coordinate = (values[~is_lost, None] == xy[~is_lost]).all(axis=0).any()
        if is_coordinate and np.isnan(values[is_lost]).any():
            text += f"; {name!r} is empty there"
    return text


def on_sphere(degrees: np.ndarray) -> np.ndarray:
    """Convert longitudes and latitudes to unit vectors."""
    longitude, latitude = np.radians(degrees).T
    from_axis = np.cos(latitude)
    return np.column_stack(
        [from_axis * np.cos(longitude), from_axis * np.sin(longitude), np.sin(latitude)]
    )


def to_degrees(vectors: np.ndarray) -> np.ndarray:
    """Convert one vector, or N × 3 of them, to longitude and latitude. Lengths play no part."""
    x, y, z = vectors.T
    longitude = np.arctan2(y, x)
    latitude = np.arctan2(z, np.hypot(x, y))
    return np.degrees([longitude, latitude]).T


def exceed_degrees(xy: np.ndarray) -> bool:
    """Return whether any coordinate is too large for a longitude or a latitude."""
    return bool((np.abs(xy) > (360, 90)).any())


def too_wide(degrees: np.ndarray) -> bool:
    """Return whether longitudes and latitudes span too much of the globe for one projection."""
    if exceed_degrees(degrees):
        raise MeshError(
            "The CRS is in degrees, but the coordinates are not longitudes and latitudes. "
            "Check whether x and y are swapped, or give the right CRS."
        )
    points = on_sphere(degrees)
    centre = box_centre(points)
    least_cosine = np.cos(np.radians(_WIDEST_DEGREES))
    return (points @ centre).min() <= least_cosine * np.linalg.norm(centre)


def local_crs(degrees: np.ndarray) -> CRS:
    """Return an azimuthal equidistant projection centred on some places, also across 180°."""
    if too_wide(degrees):
        raise MeshError(
            "The coordinates span too much of the globe for one flat mesh. "
            "Use build_mesh(sphere=True), or project the data to a CRS of your choice."
        )
    points = on_sphere(degrees)
    longitude, latitude = to_degrees(box_centre(points[~remote(points)]))
    return CRS(f"+proj=aeqd +lon_0={longitude:.2f} +lat_0={latitude:.2f} +datum=WGS84 +units=m")


def in_lengths(xy: np.ndarray, crs: CRS | None) -> tuple[np.ndarray, str]:
    """Return points whose distances are lengths, and the name of their unit.

    Degrees are projected if they can be, and otherwise become points in space.
    """
    if not in_degrees(crs):
        return xy, describe_unit(crs)
    if too_wide(xy):
        return RADIUS * on_sphere(xy), "metres"
    return reproject(xy, crs, local_crs(xy)), "metres"


def report_reprojection(what: str, source: CRS | None, target: CRS | None) -> None:
    """Warn the user, if coordinates change their CRS."""
    if needs_transform(source, target):
        warn(f"Reprojected {what} from {describe_crs(source)} to {describe_crs(target)}.")


def reproject(xy: np.ndarray, source: CRS | None, target: CRS | None) -> np.ndarray:
    """Transform N × 2 coordinates from one CRS to another."""
    if not needs_transform(source, target) or len(xy) == 0:
        return xy
    return np.column_stack(_transformer(source, target).transform(xy[:, 0], xy[:, 1]))


def box_centre(points: np.ndarray) -> np.ndarray:
    """Return the centre of the points' bounding box."""
    return (points.min(axis=0) + points.max(axis=0)) / 2


def diameter(xy: np.ndarray) -> float:
    """Return the largest distance between two points.

    N × 3 points lie on the globe, in metres, and their distance is along its surface.
    """
    if xy.shape[1] == 3:
        subsample = xy[:: len(xy) // _MOST_POINTS_IN_SPACE + 1]
        chord = _longest_chord(subsample, _SPACE_DIRECTIONS)
        return float(2 * RADIUS * np.arcsin(min(chord / 2 / RADIUS, 1)))
    # The first point is repeated, since a line needs two.
    line = shapely.linestrings(np.vstack([xy, xy[0]]))
    hull = shapely.get_coordinates(shapely.convex_hull(line))
    angles = np.linspace(0, 2 * np.pi, _PLANE_DIRECTION_COUNT, endpoint=False)
    return _longest_chord(hull - hull[0], np.array([np.cos(angles), np.sin(angles)]))


def remote(points: np.ndarray) -> np.ndarray:
    """Return whether each point lies far from all the rest. About one place in twenty may."""
    distances = np.linalg.norm(points - np.median(points, axis=0), axis=1)
    # Repeated visits to a place count once.
    ordered = np.unique(distances)
    if len(ordered) < _LEAST_PLACES_FOR_REMOTE:
        return np.zeros(len(points), dtype=bool)
    candidate_count = 1 + len(ordered) // _PLACES_PER_REMOTE
    candidates = ordered[-candidate_count:]
    next_nearer = ordered[-candidate_count - 1 : -1]
    thresholds = np.maximum(_REMOTE_GAP * next_nearer, _REMOTE_MEDIANS * np.median(ordered))
    nearest_remote = candidates[candidates > thresholds].min(initial=np.inf)
    return distances >= nearest_remote


def extent(xy: np.ndarray) -> float:
    """Return the diameter of the points that are not remote."""
    return diameter(xy[~remote(xy)])


def stretch(xy: np.ndarray, crs: CRS | None) -> float:
    """Return the projection's scale factor amid the points, along the axis where it is worse.

    That is a length on the map over the same length on the ground.
    """
    if crs is None or not crs.is_projected:
        return 1.0
    # These are the ends of a unit step along x, and of one along y.
    step_ends = np.median(xy, axis=0) + np.array([[0, 0], [1, 0], [0, 0], [0, 1]])
    base = crs.geodetic_crs or crs
    # The base's angles may be in grads.
    degrees_per_unit = np.degrees(base.axis_info[0].unit_conversion_factor)
    end_degrees = degrees_per_unit * reproject(step_ends, crs, base).reshape(2, 4)
    _, _, ground_metres = Geod(ellps="WGS84").inv(*end_degrees.T)
    factors = crs.axis_info[0].unit_conversion_factor / ground_metres
    worse = max(factors, key=lambda factor: abs(np.log(factor)))
    return float(np.nan_to_num(worse, nan=1.0))


def ground_areas(xy: np.ndarray, crs: CRS | None) -> np.ndarray:
    """Return the ground that a unit square of the map covers at each place, in some one unit.

    In degrees, and in Web Mercator, that shrinks towards the poles.
    """
    if in_degrees(crs):
        return np.cos(np.radians(xy[:, 1]))
    if crs is None or not crs.is_projected:
        return np.ones(len(xy))
    with np.errstate(invalid="ignore"):
        here, east, north = (
            on_sphere(reproject(xy + step, crs, as_crs(4326))) for step in ([0, 0], [1, 0], [0, 1])
        )
        return np.linalg.norm(np.cross(east - here, north - here), axis=1)


def _centroids(shapes: np.ndarray) -> np.ndarray:
    """Return each shape's centroid, or NaN if it is missing or empty. It overwrites `shapes`."""
    # Only points and missing shapes have no higher type number.
    has_extent = shapely.get_type_id(shapes) > shapely.GeometryType.POINT
    shapes[has_extent] = shapely.centroid(shapes[has_extent])
    known_xy, rows = shapely.get_coordinates(shapes, return_index=True)
    xy = np.full((len(shapes), 2), np.nan)
    xy[rows] = known_xy
    return xy


def _longest_chord(points: np.ndarray, directions: np.ndarray) -> float:
    """Return the largest distance among the points that lie farthest along some direction."""
    extremes = points[np.unique((points @ directions).argmax(axis=0))]
    return float(np.linalg.norm(extremes[:, None] - extremes, axis=-1).max())


def needs_transform(source: CRS | None, target: CRS | None) -> bool:
    """Return whether the two CRS differ. Coordinates without a CRS are taken as they are."""
    return source is not None and target is not None and source != target


@lru_cache(maxsize=16)
def _transformer(source: CRS, target: CRS) -> Transformer:
    try:
        return Transformer.from_crs(source, target, always_xy=True)
    except ProjError as error:
        raise MeshError(
            f"Cannot transform coordinates from {describe_crs(source)} to {describe_crs(target)}. "
            "Give both sets of places in one CRS."
        ) from error
