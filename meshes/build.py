"""Build a mesh from sites and a boundary.

This module checks the input, and chooses between the globe and a plane. For a plane, it projects
the input and scales it to a diameter of one. `sphere` and `planar` then place the vertices.
"""

from typing import NamedTuple

import numpy as np
import shapely
from pyproj import CRS

from meshes import coordinates, outline, polygons
from meshes.errors import MeshError
from meshes.hints import Lengths, PointsLike, ShapesLike
from meshes.mesh import Mesh
from meshes.planar import mesh_area
from meshes.settings import Options, Settings
from meshes.sphere import spherical_mesh

# Sites snap to this fraction of the diameter, so that unit and origin break no tie.
_SITE_GRID = 2.0**-20
# A corridor to a site outside the boundary has at most this half-width, over the diameter.
_WIDEST_CORRIDOR = 0.02
# A diameter below this fraction of the coordinates is rounding error.
_NEGLIGIBLE_DIAMETER = 1e-11
_LARGEST_COORDINATE = 1e100
# On the globe, a grid with this step stands for the inside of a polygon.
_GRID_DEGREES = 4.0


class _Inputs(NamedTuple):
    """N × 2 sites and the boundary's shapes, of which one may be empty, and the CRS of each."""

    sites: np.ndarray
    shapes: np.ndarray
    site_crs: CRS | None
    shape_crs: CRS | None


def build_mesh(
    points: "PointsLike | None" = None,
    *,
    boundary: "ShapesLike | None" = None,
    max_edge: Lengths | None = None,
    cutoff: float | None = None,
    offset: Lengths | None = None,
    min_angle: float = 21.0,
    max_vertices: int = 500_000,
    barrier: "ShapesLike | None" = None,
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
    options = Options(max_edge, cutoff, offset, min_angle, max_vertices)
    inputs = _checked_inputs(points, boundary)
    if sphere is None:
        sphere = _too_wide_for_a_plane(inputs)
    if sphere:
        return _mesh_globe(inputs, barrier, options)
    return _mesh_plane(inputs, barrier, options)


def _checked_inputs(points: "PointsLike | None", boundary: "ShapesLike | None") -> _Inputs:
    """Return the input as arrays. If only the sites or the boundary have a CRS, both get it."""
    sites = np.empty((0, 2)) if points is None else coordinates.point_coordinates(points)
    shapes = np.empty(0, dtype=object) if boundary is None else polygons.checked_shapes(boundary)
    if len(sites) + len(shapes) == 0:
        raise MeshError("A mesh needs points, a boundary or both.")
    if points is not None and not np.isfinite(sites).all():
        raise MeshError(
            "The points have missing or infinite coordinates in "
            f"{coordinates.describe_placeless(points, sites)}. Fill or drop those rows."
        )
    site_crs = coordinates.crs_of(points)
    shape_crs = coordinates.crs_of(boundary)
    return _Inputs(sites, shapes, site_crs or shape_crs, shape_crs or site_crs)


def _sites_and_corners(sites: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    return np.vstack([sites, shapely.get_coordinates(shapes)])


def _too_wide_for_a_plane(inputs: _Inputs) -> bool:
    """Return whether all the input is in degrees, and spans too much for one projection."""
    if coordinates.in_degrees(inputs.site_crs) and coordinates.in_degrees(inputs.shape_crs):
        return coordinates.too_wide(_sites_and_corners(inputs.sites, inputs.shapes))
    return False


def _mesh_globe(inputs: _Inputs, barrier: "ShapesLike | None", options: Options) -> Mesh:
    """Build a mesh of the whole sphere."""
    degrees = _places_on_globe(inputs)
    if barrier is not None:
        raise MeshError("A barrier needs a flat mesh. Fit one region, or project the data.")
    diameter = coordinates.diameter(coordinates.RADIUS * coordinates.on_sphere(degrees))
    if diameter == 0:
        # One place has no size, so the globe's sets the defaults.
        diameter = np.pi * coordinates.RADIUS
    return spherical_mesh(degrees, Settings.resolve(options, diameter, "Lengths are metres."))


def _places_on_globe(inputs: _Inputs) -> np.ndarray:
    """Return the longitudes and latitudes at which the sphere's mesh must be fine."""
    wgs84 = coordinates.as_crs(4326)
    sites = coordinates.reproject(inputs.sites, inputs.site_crs, wgs84)
    shapes = inputs.shapes
    if coordinates.needs_transform(inputs.shape_crs, wgs84):
        shapes = polygons.in_crs(shapes, inputs.shape_crs, wgs84, sites)
    if coordinates.exceed_degrees(_sites_and_corners(sites, shapes)):
        raise MeshError("A sphere needs longitudes and latitudes, or coordinates with a CRS.")
    if len(sites):
        sites = sites[~coordinates.remote(coordinates.on_sphere(sites))]
    # A polygon's corners can be close together on the globe, and its inside far from them.
    grid = np.mgrid[-178:360:_GRID_DEGREES, -88:90:_GRID_DEGREES].reshape(2, -1).T
    inside = shapely.intersects_xy(shapes[:, None], *grid.T).any(axis=0)
    return np.vstack([_sites_and_corners(sites, shapes), grid[inside]])


def _mesh_plane(inputs: _Inputs, barrier: "ShapesLike | None", options: Options) -> Mesh:
    """Build a flat mesh, in coordinates that are centred and scaled to a diameter of one."""
    crs = _planar_crs(inputs)
    sites, shapes = _projected(inputs, crs)
    is_remote = _remote_sites(sites, shapes)
    centre, diameter = _centre_and_diameter(_sites_and_corners(sites[~is_remote], shapes))
    settings = Settings.resolve(options, diameter, coordinates.unit_hint(inputs.site_crs))

    def scaled(xy: np.ndarray) -> np.ndarray:
        return (xy - centre) / diameter

    scaled_sites = scaled(sites)
    snapped_sites = np.round(scaled_sites / _SITE_GRID) * _SITE_GRID
    if len(shapes):
        area = _boundary_area(shapely.transform(shapes, scaled), scaled_sites[~is_remote], settings)
    else:
        area = _hull_area(snapped_sites[~is_remote])
    places = _sites_and_corners(sites, shapes)
    land = polygons.region(barrier, inputs.site_crs, crs, places, "barrier")
    land = shapely.transform(land, scaled)
    triangulation, vertex_sites = mesh_area(area, land, snapped_sites, is_remote, settings)

    vertices = triangulation.vertices * diameter + centre
    # The sites that became vertices get their exact coordinates back.
    vertices[: len(vertex_sites)] = sites[vertex_sites]
    # Vertices that belong to no triangle are dropped.
    used, renumbered = np.unique(triangulation.triangles, return_inverse=True)
    return Mesh(vertices[used], renumbered.reshape(-1, 3), crs)


def _planar_crs(inputs: _Inputs) -> CRS | None:
    """Return the first CRS that is not in degrees: the sites', the boundary's or a local one."""
    if not coordinates.in_degrees(inputs.site_crs):
        return inputs.site_crs
    if not coordinates.in_degrees(inputs.shape_crs):
        return inputs.shape_crs
    return coordinates.local_crs(_sites_and_corners(inputs.sites, inputs.shapes))


def _projected(inputs: _Inputs, crs: CRS | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the sites and the shapes in this CRS, and warn of any change."""
    sites, shapes, site_crs, shape_crs = inputs
    if len(sites):
        coordinates.report_reprojection("the sites", site_crs, crs)
        sites = coordinates.reproject(sites, site_crs, crs)
    if len(shapes):
        coordinates.report_reprojection("the boundary", shape_crs, crs)
        corners = coordinates.reproject(shapely.get_coordinates(shapes), shape_crs, crs)
        shapes = polygons.in_crs(shapes, shape_crs, crs, sites if len(sites) else corners)
    if not (np.abs(_sites_and_corners(sites, shapes)) < _LARGEST_COORDINATE).all():
        raise MeshError("Some coordinates are far out of range. Check them and their CRS.")
    return sites, shapes


def _remote_sites(sites: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Return whether each site is far from the others, and outside any boundary's bounding box."""
    if len(sites) == 0:
        return np.zeros(0, dtype=bool)
    is_remote = coordinates.remote(sites)
    if len(shapes):
        bounding_box = shapely.box(*shapely.total_bounds(shapes))
        is_remote[is_remote] = ~shapely.intersects_xy(bounding_box, *sites[is_remote].T)
    return is_remote


def _centre_and_diameter(xy: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the middle of the points' bounding box, and their diameter, which may not be zero."""
    diameter = coordinates.diameter(xy)
    if diameter <= _NEGLIGIBLE_DIAMETER * np.abs(xy).max():
        raise MeshError("All sites lie at one place. Give a boundary, or fit without a field.")
    return coordinates.box_centre(xy), diameter


def _boundary_area(shapes: np.ndarray, sites: np.ndarray, settings: Settings) -> shapely.Geometry:
    """Return the area within the boundary, extended to hold all the sites."""
    area = outline.merged_area(shapes)
    settings.check_size(area, area)
    return outline.extended_to(area, sites, margin=min(settings.inner_edge / 2, _WIDEST_CORRIDOR))


def _hull_area(snapped_sites: np.ndarray) -> shapely.Geometry:
    """Return the sites' convex hull, with a margin that holds them as they were before snapping."""
    hull = shapely.convex_hull(shapely.linestrings(snapped_sites))
    return hull.buffer(2 * _SITE_GRID, cap_style="square", join_style="mitre")
