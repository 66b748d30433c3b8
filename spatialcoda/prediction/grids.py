"""Lay out a raster's cells when no layer sets them, and bring a boundary into the raster's CRS."""

import numpy as np
import shapely
import xarray as xr
from geopandas import GeoSeries
from pyproj import CRS

from meshes import coordinates, longitudes, polygons
from spatialcoda.data.table import Table
from spatialcoda.io.layers import regular
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.runtime.errors import DataError, recording
from spatialcoda.runtime.hints import Polygons

_MOST_CELLS = 50_000_000
# On the sphere, a resolution up to this is in degrees, and a larger one in metres at the equator.
_LARGEST_DEGREES = 45
# A bound that passes a cell's edge by less than this fraction of a cell adds no further cell.
_EDGE_TOLERANCE = 1e-9
# A lattice with so many places along each axis stands for a raster, to its boundary.
_PLACES_PER_AXIS = 9


def regular_grid(fitted: FittedModel, resolution: float, boundary: Polygons | None) -> xr.DataArray:
    """Return square cells over the boundary, or else over the sites, in the mesh's CRS."""
    if not 0 < resolution < np.inf:
        raise DataError(f"resolution={resolution} must be a positive length.")
    sites = fitted.survey.rows
    meshes = [mesh for effect in fitted.latent.effects for mesh in effect.structure.meshes()]
    mesh_crs = meshes[0].crs if meshes else None
    crs = mesh_crs or sites.crs or coordinates.crs_of(boundary)

    is_global = False
    if crs is not None and crs.is_geographic:
        degrees = longitudes.wrapped_points(sites.coordinates(crs))
        spans_hemisphere = np.ptp(degrees[:, 0]) > 180
        is_global = coordinates.too_wide(degrees) or (bool(meshes) and spans_hemisphere)
        if is_global or meshes:
            resolution = _resolution_in_degrees(resolution)
        else:
            crs = coordinates.local_crs(degrees)

    if boundary is not None:
        corners = _corners_of_boundary(boundary, crs)
    elif is_global:
        corners = np.array([[-180.0, -90], [180, 90]])
    else:
        corners = _corners_of_sites(sites, crs)

    x, y = _cell_centres(corners, resolution, sites.crs)
    # Only the coordinates matter, so the cells take no memory. Rows run from north to south.
    grid = xr.DataArray(np.broadcast_to(False, (len(y), len(x))), {"y": y[::-1], "x": x})
    return regular("resolution", grid, crs, (resolution, -resolution))


def _resolution_in_degrees(resolution: float) -> float:
    """Return a cell size near this one that gives a whole number of cells from pole to equator."""
    if resolution > _LARGEST_DEGREES:
        resolution = np.degrees(resolution / coordinates.RADIUS)
    return 90 / max(round(90 / resolution), 1)


def _corners_of_sites(sites: Table, crs: CRS | None) -> np.ndarray:
    """Return the lower left and upper right corners of the sites, leaving out any remote ones."""
    xy = sites.coordinates(crs)
    xy = xy[np.isfinite(xy).all(axis=1)]
    if coordinates.in_degrees(crs):
        xy = longitudes.wrapped_points(xy)
    xy = xy[~coordinates.remote(xy)]
    return np.array([xy.min(axis=0), xy.max(axis=0)])


def _cell_centres(
    corners: np.ndarray, resolution: float, sites_crs: CRS | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y for cells that cover the corners, with edges at multiples of their size."""
    lower_left, upper_right = corners
    first_edges = np.floor(lower_left / resolution + _EDGE_TOLERANCE)
    last_edges = np.ceil(upper_right / resolution - _EDGE_TOLERANCE)
    counts = np.maximum(last_edges - first_edges, 1)
    if counts.prod() > _MOST_CELLS:
        raise DataError(
            f"resolution={resolution} gives {counts.prod():.2g} cells on an area "
            f"{np.ptp(corners, axis=0).max():.4g} across; the limit is 5e+07. "
            + coordinates.unit_hint(sites_crs)
        )
    x = (first_edges[0] + np.arange(counts[0]) + 0.5) * resolution
    y = (first_edges[1] + np.arange(counts[1]) + 0.5) * resolution
    return x, y


def boundary_wkb(boundary: Polygons, crs: CRS | None, y: np.ndarray, x: np.ndarray) -> bytes:
    """Return the boundary as WKB in the raster's CRS, or refuse one that misses all its cells."""
    polygons.checked_shapes(boundary)
    coordinates.report_reprojection("the boundary", coordinates.crs_of(boundary), crs)
    axes = (np.linspace(axis.min(), axis.max(), _PLACES_PER_AXIS) for axis in (x, y))
    places = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
    region = polygons.region(boundary, crs, crs, places)
    if not region.intersects(shapely.multipoints(places).convex_hull):
        raise DataError("The boundary covers no cell of the raster. Check their CRS and unit.")
    return region.wkb


def _corners_of_boundary(boundary: Polygons, crs: CRS | None) -> np.ndarray:
    """Return the lower left and upper right corners of the boundary."""
    source, shapes = coordinates.crs_of(boundary), polygons.checked_shapes(boundary)
    centroids = coordinates.point_coordinates(GeoSeries(shapes, crs=source or crs))
    near = coordinates.reproject(centroids, source, crs)
    # `boundary_wkb` reports any repair, and once is enough.
    with recording(silent=True):
        return shapely.total_bounds(polygons.in_crs(shapes, source, crs, near)).reshape(2, 2)
