"""Whether places fit a mesh, and the likely mistake when they do not."""

from typing import Any

import numpy as np
import shapely

from meshes import Mesh, coordinates
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, rounded, warn

_UNITS = {
    1000.0: "kilometres, and the mesh in metres",
    0.001: "metres, and the mesh in kilometres",
}
_DEGREES = "they seem to be longitude and latitude (crs=4326)"


def checked_sites(rows: Table, mesh: Mesh) -> np.ndarray:
    """The coordinates of the rows to fit, in the mesh's CRS."""
    if mesh.crs is None and rows.crs is not None and rows.crs.is_geographic:
        raise DataError(
            "The sites are in degrees, and the mesh has no CRS. Give it one: Mesh(..., crs=)."
        )
    xy, crs = rows.coordinates(mesh.crs), mesh.crs or rows.crs
    if (outside := mesh.locate(xy)[0] < 0).any():
        raise DataError(
            f"{outside.sum()} sites lie outside the mesh, {_distance(mesh, xy[outside], crs)}: "
            f"{rows.name_rows(outside)}. Correct them, or build the mesh from the sites too: "
            "build_mesh(sites, boundary=...)."
        )
    if (far := coordinates.remote(points := mesh.in_space(xy))).any():
        away = np.linalg.norm(points[far] - np.median(points, axis=0), axis=1).max()
        warn(
            f"The sites are {rounded(coordinates.extent(points))} across, but for the remote "
            f"{rows.name_rows(far)}, up to {rounded(away)} away. Check those coordinates. They are "
            "fitted, and set neither the mesh's scale nor the prior on the range."
        )
    if abs((stretch := coordinates.stretch(xy, crs)) - 1) > 0.05:
        warn(
            f"{coordinates.describe_crs(crs)} distorts lengths here: they, and so the range, are "
            f"{stretch:.2f} times those on the ground. For true ones, use to_crs(4326) first."
        )
    return xy


def review(table: Table, mesh: Mesh, crs: Any, diameter: float) -> None:
    """Report a reprojection to `crs`, and refuse places in another unit, order or CRS."""
    given = table.coordinates(None)
    given = given[np.isfinite(given).all(axis=1)]
    given = given[:: len(given) // 2000 + 1]
    own = coordinates.reproject(given, table.crs, crs)
    coordinates.report_reprojection("the points", table.crs, crs)

    def inside(xy: np.ndarray, source: Any = table.crs) -> float:
        return (mesh.locate(coordinates.reproject(xy, source, crs))[0] >= 0).mean()

    def is_speck(factor: float) -> bool:
        """A mesh round the origin catches any far points that shrink to a speck."""
        small = np.ptp(given * factor, axis=0).max() < diameter / 50
        return bool(small and inside(0 * given[:1], None))

    if len(given) == 0:
        return
    share, bare = inside(given), table.crs is None and crs is not None and crs.is_projected
    as_degrees = inside(given, "EPSG:4326") if bare else 0.0
    if as_degrees > 0.5 and is_speck(1.0):
        raise DataError(f"The points have no CRS, and the mesh is projected: {_DEGREES}.")
    if share > 0.25:
        return
    guesses = {"x and y seem to be swapped": inside(given[:, ::-1]), _DEGREES: as_degrees}
    for factor, units in _UNITS.items():
        if share < 0.01 and not is_speck(factor):
            guesses[f"they seem to be in {units}"] = inside(given * factor)
    if share == 0 and crs is None and table.crs is not None:
        far = shapely.distance(mesh.outline(), shapely.multipoints(own)) > 10 * diameter
        named = coordinates.describe_crs(table.crs)
        guesses[f"they are in {named}, and the fit has no CRS to move them to"] = 0.6 * far
    guess = max(guesses, key=guesses.__getitem__)
    if guesses[guess] > max(0.5, 3 * share + 0.2):
        raise DataError(
            f"{1 - share:.0%} of the points lie outside the mesh, {_distance(mesh, own, crs)}: "
            f"{guess}. Give them the unit, order and CRS of the sites."
        )


def on_land(mesh: Mesh, land: shapely.Geometry) -> np.ndarray:
    """Which triangles have their middle in the barrier."""
    shapely.prepare(own := shapely.from_wkb(land.wkb))
    return shapely.contains_xy(own, *mesh.vertices[mesh.triangles].mean(axis=1).T)


def review_barrier(rows: Table, mesh: Mesh, land: shapely.Geometry, *, own: bool) -> None:
    if (inside := shapely.contains_xy(land, *rows.coordinates(mesh.crs).T)).any():
        warn(
            f"{inside.sum()} sites lie inside the barrier, and say little about the rest: "
            f"{rows.name_rows(inside)}. The barrier is the land, and not the water."
        )
    water = shapely.polygons(mesh.vertices[mesh.triangles[~on_land(mesh, land)]])
    touched = water[shapely.STRtree(water).query(land, "intersects")]
    if len(touched) == 0 and len(water) == len(mesh.triangles):
        warn("The barrier lies outside the mesh, and has no effect. Check its CRS and unit.")
    if not own and (cut := shapely.get_num_geometries(shapely.difference(touched, land)) > 1).any():
        warn(
            f"{cut.sum()} triangles reach across the barrier, so it may leak. Build the mesh "
            "with barrier= too."
        )


def _distance(mesh: Mesh, xy: np.ndarray, crs: Any) -> str:
    if mesh.spherical:
        return "beyond any longitude and latitude"
    points = shapely.points(xy[np.isfinite(xy).all(axis=1)][:200])
    farthest = shapely.distance(mesh.outline(), points).max(initial=0)
    return f"at a distance of up to {rounded(farthest)} ({coordinates.describe_unit(crs)})"
