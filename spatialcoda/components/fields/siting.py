"""Checks that places and barriers fit a mesh, which name the likely mistake when they do not.

To find the mistake, each usual one is undone in turn: swapped axes, degrees without a CRS, and
the wrong unit. The one that brings most points into the mesh is reported.
"""

from dataclasses import dataclass

import numpy as np
import shapely
from pyproj import CRS

from meshes import Mesh, coordinates
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, rounded, warn

# Each factor undoes the mistake that its text describes.
_UNIT_MISTAKES = {
    1000.0: "kilometres, and the mesh in metres",
    0.001: "metres, and the mesh in kilometres",
}
_DEGREES_MISTAKE = "they seem to be longitude and latitude (crs=4326)"

# A projection may distort lengths by this fraction without a warning.
_MOST_DISTORTION = 0.05
# At most so many points are tested for a mistake, and so many measured for a message.
_MOST_TESTED_POINTS = 2000
_MOST_MEASURED_POINTS = 200

# With more than this share of the points inside the mesh, they are taken to be right.
_PLAUSIBLE_SHARE = 0.25
# Another unit is suspected only with less than this share inside.
_WRONG_UNIT_SHARE = 0.01
# A mistake is reported if undoing it brings more than this share inside, and also more than
# this multiple of the present share, plus this margin.
_CONVINCING_SHARE = 0.5
_CONVINCING_MULTIPLE = 3
_CONVINCING_MARGIN = 0.2
# If the fit has no CRS, no test can undo a foreign one. Points that lie this many diameters away
# get this score in place of a share: it convinces, but a better guess still wins.
_FAR_DIAMETERS = 10
_FOREIGN_CRS_SCORE = 0.6
# Points form a speck if the diameter is more than this many times their extent.
_SPECK_RATIO = 50


def check_sites(rows: Table, mesh: Mesh) -> None:
    """Refuse rows to fit that lie outside the mesh, and warn of doubtful coordinates."""
    if mesh.crs is None and rows.crs is not None and rows.crs.is_geographic:
        raise DataError(
            "The sites are in degrees, and the mesh has no CRS. Give it one: Mesh(..., crs=)."
        )
    xy = rows.coordinates(mesh.crs)
    crs = mesh.crs or rows.crs
    triangles, _ = mesh.locate(xy)
    outside = triangles < 0
    if outside.any():
        distance = _distance_in_words(mesh, xy[outside], crs)
        raise DataError(
            f"{outside.sum()} sites lie outside the mesh, {distance}: "
            f"{rows.name_rows(outside)}. Correct them, or build the mesh from the sites too: "
            "build_mesh(sites, boundary=...)."
        )
    _warn_of_remote_sites(rows, mesh.in_space(xy))
    _warn_of_distortion(xy, crs)


def _warn_of_remote_sites(rows: Table, points: np.ndarray) -> None:
    remote = coordinates.remote(points)
    if remote.any():
        farthest = np.linalg.norm(points[remote] - np.median(points, axis=0), axis=1).max()
        warn(
            f"The sites are {rounded(coordinates.extent(points))} across, but for the remote "
            f"{rows.name_rows(remote)}, up to {rounded(farthest)} away. Check those coordinates. "
            "They are fitted, and set neither the mesh's scale nor the prior on the range."
        )


def _warn_of_distortion(xy: np.ndarray, crs: CRS | None) -> None:
    stretch = coordinates.stretch(xy, crs)
    if abs(stretch - 1) > _MOST_DISTORTION:
        warn(
            f"{coordinates.describe_crs(crs)} distorts lengths here: they, and so the range, are "
            f"{stretch:.2f} times those on the ground. For true ones, use to_crs(4326) first."
        )


@dataclass(frozen=True)
class _Domain:
    """Where points are expected: in a mesh whose vertices are in `crs`, on sites of this size."""

    mesh: Mesh
    crs: CRS | None
    diameter: float

    def share_inside(self, xy: np.ndarray, source: CRS | None) -> float:
        """Return the share of the points that lie in the mesh, if their CRS is `source`."""
        triangles, _ = self.mesh.locate(coordinates.reproject(xy, source, self.crs))
        return (triangles >= 0).mean()

    def catches_as_speck(self, xy: np.ndarray) -> bool:
        """Say whether these points could lie inside by accident.

        A mesh round the origin catches any far points that shrink to a speck.
        """
        is_speck = np.ptp(xy, axis=0).max() < self.diameter / _SPECK_RATIO
        return bool(is_speck and self.share_inside(np.zeros((1, 2)), None) > 0)


def check_new_rows(table: Table, mesh: Mesh, crs: CRS | None, diameter: float) -> None:
    """Report a reprojection to `crs`, and refuse places in another unit, order or CRS."""
    xy = table.coordinates(None)
    xy = xy[np.isfinite(xy).all(axis=1)]
    xy = xy[:: len(xy) // _MOST_TESTED_POINTS + 1]
    reprojected = coordinates.reproject(xy, table.crs, crs)
    coordinates.report_reprojection("the points", table.crs, crs)
    if len(xy) == 0:
        return

    domain = _Domain(mesh, crs, diameter)
    share = domain.share_inside(xy, table.crs)
    share_as_degrees = 0.0
    if table.crs is None and crs is not None and crs.is_projected:
        share_as_degrees = domain.share_inside(xy, CRS("EPSG:4326"))
    # Degrees that are read as metres form a speck, which can lie inside the mesh.
    if share_as_degrees > _CONVINCING_SHARE and domain.catches_as_speck(xy):
        raise DataError(f"The points have no CRS, and the mesh is projected: {_DEGREES_MISTAKE}.")
    if share > _PLAUSIBLE_SHARE:
        return

    # A mistake's score is the share of the points that lie inside once it is undone.
    scores = {
        "x and y seem to be swapped": domain.share_inside(xy[:, ::-1], table.crs),
        _DEGREES_MISTAKE: share_as_degrees,
    }
    if share < _WRONG_UNIT_SHARE:
        scores |= _unit_scores(domain, xy, table.crs)
    if share == 0 and crs is None and table.crs is not None:
        scores |= _foreign_crs_scores(domain, xy, table.crs)
    mistake = max(scores, key=lambda words: scores[words])
    if scores[mistake] > max(_CONVINCING_SHARE, _CONVINCING_MULTIPLE * share + _CONVINCING_MARGIN):
        distance = _distance_in_words(mesh, reprojected, crs)
        raise DataError(
            f"{1 - share:.0%} of the points lie outside the mesh, {distance}: "
            f"{mistake}. Give them the unit, order and CRS of the sites."
        )


def _unit_scores(domain: _Domain, xy: np.ndarray, source: CRS | None) -> dict[str, float]:
    """Score the mistakes of kilometres for metres, and of metres for kilometres."""
    return {
        f"they seem to be in {units}": domain.share_inside(xy * factor, source)
        for factor, units in _UNIT_MISTAKES.items()
        if not domain.catches_as_speck(xy * factor)
    }


def _foreign_crs_scores(domain: _Domain, xy: np.ndarray, source: CRS) -> dict[str, float]:
    """Score the mistake of giving points with a CRS to a fit that has none."""
    distance = shapely.distance(domain.mesh.outline(), shapely.multipoints(xy))
    is_far = distance > _FAR_DIAMETERS * domain.diameter
    name = coordinates.describe_crs(source)
    mistake = f"they are in {name}, and the fit has no CRS to move them to"
    return {mistake: _FOREIGN_CRS_SCORE if is_far else 0.0}


def on_land(mesh: Mesh, land: shapely.Geometry) -> np.ndarray:
    """Say which triangles have their centroid in the barrier."""
    # Preparing changes a shape in place, so it is done to a copy.
    prepared = shapely.from_wkb(land.wkb)
    shapely.prepare(prepared)
    x, y = mesh.vertices[mesh.triangles].mean(axis=1).T
    return shapely.contains_xy(prepared, x, y)


def review_barrier(rows: Table, mesh: Mesh, land: shapely.Geometry, *, is_users_mesh: bool) -> None:
    """Warn of sites on land, of a barrier that misses the mesh, and of one that may leak."""
    x, y = rows.coordinates(mesh.crs).T
    inside = shapely.contains_xy(land, x, y)
    if inside.any():
        warn(
            f"{inside.sum()} sites lie inside the barrier, and say little about the rest: "
            f"{rows.name_rows(inside)}. The barrier is the land, and not the water."
        )
    in_water = shapely.polygons(mesh.vertices[mesh.triangles[~on_land(mesh, land)]])
    coastal = in_water[shapely.STRtree(in_water).query(land, "intersects")]
    if len(coastal) == 0 and len(in_water) == len(mesh.triangles):
        warn("The barrier lies outside the mesh, and has no effect. Check its CRS and unit.")
    # A default mesh follows the coast. In another, the land may cut a triangle of water in two.
    if is_users_mesh:
        cut = shapely.get_num_geometries(shapely.difference(coastal, land)) > 1
        if cut.any():
            warn(
                f"{cut.sum()} triangles reach across the barrier, so it may leak. Build the mesh "
                "with barrier= too."
            )


def _distance_in_words(mesh: Mesh, xy: np.ndarray, crs: CRS | None) -> str:
    """Say how far from the mesh's outline these points lie."""
    if mesh.spherical:
        return "beyond any longitude and latitude"
    points = shapely.points(xy[np.isfinite(xy).all(axis=1)][:_MOST_MEASURED_POINTS])
    farthest = shapely.distance(mesh.outline(), points).max(initial=0)
    return f"at a distance of up to {rounded(farthest)} ({coordinates.describe_unit(crs)})"
