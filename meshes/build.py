"""From sites and a boundary to a mesh."""

from typing import Any

import numpy as np
import shapely
from pyproj import CRS

from meshes import coordinates, outline
from meshes.errors import MeshError
from meshes.mesh import Mesh
from meshes.planar import mesh_area
from meshes.settings import Settings
from meshes.sphere import spherical_mesh

# Sites snap to this fraction of the diameter, so that unit and origin break no tie.
_SITE_GRID = 2.0**-20


def build_mesh(
    points: Any = None,
    *,
    boundary: Any = None,
    max_edge: float | tuple[float, float] | None = None,
    cutoff: float | None = None,
    offset: float | tuple[float, float] | None = None,
    min_angle: float = 21.0,
    max_vertices: int = 500_000,
    barrier: Any = None,
    sphere: bool | None = None,
) -> Mesh:
    """Triangulate a fine zone around the sites or boundary, and a coarse buffer beyond it.

    Lengths are in the unit of the CRS; longitude and latitude are projected to metres.

    Parameters
    ----------
    points : GeoDataFrame, GeoSeries or N × 2 array, optional
        The sites. The mesh holds them all; a remote one gets an island, and sets no default.
    boundary : GeoPandas or shapely polygons, optional
        The region to map. Default: the convex hull of the sites.
    max_edge : number or (inner, outer), optional
        The longest edge. Default: a thirtieth of the diameter, and 3.5 times that outside.
    cutoff : number, optional
        Sites closer than this share a vertex. Default: half the inner edge.
    offset : number or (inner, outer), optional
        How far the fine zone, and then the buffer, reach. Default: 5% and 30% of the
        diameter. One number is their sum; 0 meshes the boundary as it is, without its holes.
    min_angle : number
        The smallest angle in degrees, except in corners of the boundary that are sharper.
    max_vertices : int
        Settings that need more are refused.
    barrier : GeoPandas or shapely polygons, optional
        Land, for `Matern(barrier=)`. The edges follow its coast.
    sphere : bool, optional
        Mesh the globe, finely in a cap round the sites; `cutoff` and `min_angle` play no part.
        Default: only if longitudes and latitudes span too much for one projection.

    Examples
    --------
    >>> mesh = build_mesh(boundary=shapely.box(0, 0, 2, 1), max_edge=0.2, offset=0)
    >>> round(float(mesh.mass().sum()), 6)
    2.0
    """
    lengths = max_edge, cutoff, offset, min_angle, max_vertices
    sites, shapes, site_crs, shape_crs = _checked_inputs(points, boundary)
    if len(degrees := _on_globe(sites, shapes, site_crs, shape_crs, sphere)):
        if barrier is not None:
            raise MeshError("A barrier needs a flat mesh. Fit one region, or project the data.")
        across = coordinates.diameter(coordinates.RADIUS * coordinates.on_sphere(degrees))
        across = across or np.pi * coordinates.RADIUS
        return spherical_mesh(degrees, Settings.resolve(across, *lengths, "Lengths are metres."))
    sites, shapes, crs = _projected(sites, shapes, site_crs, shape_crs)
    far = coordinates.remote(sites) if len(sites) else np.zeros(0, dtype=bool)
    if len(shapes):
        far[far] = ~shapely.intersects_xy(shapely.box(*shapely.total_bounds(shapes)), *sites[far].T)
    everything = np.vstack([sites[~far], shapely.get_coordinates(shapes)])
    diameter = coordinates.diameter(everything)
    if diameter <= 1e-11 * np.abs(everything).max():
        raise MeshError("All sites lie at one place. Give a boundary, or fit without a field.")
    settings = Settings.resolve(diameter, *lengths, coordinates.unit_hint(site_crs))
    centre = (everything.min(axis=0) + everything.max(axis=0)) / 2
    scaled = (sites - centre) / diameter
    snapped = np.round(scaled / _SITE_GRID) * _SITE_GRID
    if len(shapes):
        area = outline.repaired(shapely.transform(shapes, lambda xy: (xy - centre) / diameter))
        settings.check_size(area, area)
        area = outline.covering(area, scaled[~far], min(settings.inner_edge / 2, 0.02))
    else:
        area = shapely.convex_hull(shapely.linestrings(snapped[~far])).buffer(
            2 * _SITE_GRID, cap_style="square", join_style="mitre"
        )
    land = shapely.transform(
        outline.land(barrier, site_crs, crs), lambda xy: (xy - centre) / diameter
    )
    vertices, triangles, chosen = mesh_area(area, land, snapped, far, settings)
    vertices = vertices * diameter + centre
    vertices[: len(chosen)] = sites[chosen]
    used, triangles = np.unique(triangles, return_inverse=True)
    return Mesh(vertices[used], triangles.reshape(-1, 3), crs)


def _checked_inputs(points: Any, boundary: Any) -> tuple[np.ndarray, np.ndarray, Any, Any]:
    """Sites and boundary shapes, and the CRS of each."""
    sites = np.empty((0, 2)) if points is None else coordinates.point_coordinates(points)
    shapes = np.empty(0, dtype=object) if boundary is None else outline.boundary_shapes(boundary)
    if len(sites) + len(shapes) == 0:
        raise MeshError("A mesh needs points, a boundary or both.")
    if (missing := np.flatnonzero(~np.isfinite(sites).all(axis=1))).size:
        raise MeshError(
            f"{len(missing)} points have missing or infinite coordinates, at positions "
            f"{missing[:5].tolist()}. Drop them first."
        )
    site_crs = coordinates.crs_of(points)
    shape_crs = coordinates.crs_of(boundary) or site_crs
    return sites, shapes, site_crs or shape_crs, shape_crs


def _on_globe(
    sites: np.ndarray, shapes: np.ndarray, site_crs: Any, shape_crs: Any, sphere: bool | None
) -> np.ndarray:
    """The longitudes and latitudes that a sphere must be fine at; none, for a flat mesh."""
    geographic = (
        site_crs is not None and site_crs.is_geographic and (shape_crs or site_crs).is_geographic
    )
    corners = shapely.get_coordinates(shapes)
    if not (
        sphere
        or (sphere is None and geographic and coordinates.too_wide(np.vstack([sites, corners])))
    ):
        return np.empty((0, 2))
    degrees = coordinates.as_crs(4326)
    sites, shapes = (
        coordinates.reproject(sites, site_crs, degrees),
        coordinates.reproject_shapes(shapes, shape_crs, degrees) if len(shapes) else shapes,
    )
    if (np.abs(np.vstack([sites, shapely.get_coordinates(shapes)])) > (360, 90)).any():
        raise MeshError("A sphere needs longitudes and latitudes, or coordinates with a CRS.")
    if len(sites):
        sites = sites[~coordinates.remote(coordinates.on_sphere(sites))]
    # A polygon's corners can be close together on the globe, and its inside far from them.
    grid = np.mgrid[-178:360:4.0, -88:90:4.0].reshape(2, -1).T
    inside = shapely.intersects_xy(shapes[:, None], *grid.T).any(axis=0)
    return np.vstack([sites, shapely.get_coordinates(shapes), grid[inside]])


def _projected(
    sites: np.ndarray, shapes: np.ndarray, site_crs: Any, shape_crs: Any
) -> tuple[np.ndarray, np.ndarray, CRS | None]:
    crs = site_crs
    if crs is not None and crs.is_geographic:
        if shape_crs is not None and not shape_crs.is_geographic:
            crs = shape_crs
        else:
            crs = coordinates.local_crs(np.vstack([sites, shapely.get_coordinates(shapes)]))
    if len(sites):
        coordinates.report_reprojection("the sites", site_crs, crs)
        sites = coordinates.reproject(sites, site_crs, crs)
    if len(shapes):
        coordinates.report_reprojection("the boundary", shape_crs, crs)
        shapes = coordinates.reproject_shapes(shapes, shape_crs, crs)
    if not (np.abs(np.vstack([sites, shapely.get_coordinates(shapes)])) < 1e100).all():
        raise MeshError("Some coordinates are far out of range. Check them and their CRS.")
    return sites, shapes, crs
