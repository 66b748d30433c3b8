"""A row's support: the place, or the shape, over which it sees a field's mean.

A polygon, a line or a set of points is cut into tiles. Its row of A is the mean of the tiles'
rows, weighted by their ground. A shape that is small beside the mesh's edges stays its centroid.
"""

import numpy as np
import shapely
from pyproj import CRS
from scipy import sparse

from meshes import Mesh, longitudes
from meshes.coordinates import ground_areas, in_degrees, reproject
from meshes.polygons import in_crs
from meshes.tiles import Tiles, tiles_of
from spatialcoda.components.structure import Projection
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import warn

# Tiles are this share of an edge, but a shape needs only about the second number of them. Each
# pair of the nodes under one shape costs a covariance (benchmarks/defaults.py).
_TILE_IN_EDGES, _MOST_TILES = 0.5, 100


def tiles_of_large_shapes(table: Table, mesh: Mesh, crs: CRS | None) -> Tiles:
    """Cut the shapes that span more than an edge. The tiles' points are moved to `crs`."""
    if table.shapes is None or (shapely.get_type_id(table.shapes) <= 0).all():
        return Tiles(np.empty(0, dtype=int), np.empty((0, 2)), np.empty(0))
    bounds, centroids = shapely.bounds(table.shapes), table.coordinates(None)
    places = (centroids, bounds[:, :2], bounds[:, 2:])
    middle, low, high = (mesh.in_space(reproject(xy, table.crs, crs)) for xy in places)
    spans = np.linalg.norm(high - middle, axis=1) + np.linalg.norm(middle - low, axis=1)
    spans /= np.median(mesh.longest_edges())
    large = np.flatnonzero(spans > 1)
    if len(large) == 0:
        return Tiles(large, np.empty((0, 2)), np.empty(0))

    is_in_degrees = in_degrees(table.crs)
    near = longitudes.wrapped_points(centroids[large]) if is_in_degrees else centroids[large]
    shapes = in_crs(table.shapes[large], table.crs, table.crs, near)
    west, south, east, north = shapely.bounds(shapes).T
    edges = np.hypot(east - west, north - south) / spans[large]
    owner, xy, areas = tiles_of(shapes, _TILE_IN_EDGES * edges, _MOST_TILES)
    xy = longitudes.wrapped_points(xy, 0) if is_in_degrees else xy
    areas = areas * np.where(shapely.area(shapes)[owner] > 0, ground_areas(xy, table.crs), 1)
    return Tiles(large[owner], reproject(xy, table.crs, crs), areas)


def places_to_mesh(rows: Table, mesh: Mesh) -> np.ndarray:
    """Return the centroids and the tiles' points, all of which a default mesh must hold."""
    return np.vstack([rows.coordinates(mesh.crs), tiles_of_large_shapes(rows, mesh, mesh.crs).xy])


def means_over_shapes(table: Table, mesh: Mesh, crs: CRS | None) -> Projection:
    """Return A for these rows. A shape that is partly outside the mesh has the mean of the rest."""
    centroids, tiles = table.coordinates(crs), tiles_of_large_shapes(table, mesh, crs)
    if len(tiles.owner) == 0:
        return at_points(centroids, mesh)
    small = np.setdiff1d(np.arange(len(table)), tiles.owner)
    owner = np.append(small, tiles.owner)
    points = at_points(np.vstack([centroids[small], tiles.xy]), mesh)
    areas = np.append(np.ones(len(small)), tiles.area) * points.valid
    totals = np.bincount(owner, areas, len(table))
    shares = areas / np.where(totals > 0, totals, 1)[owner]
    means = sparse.csr_array((shares, (owner, np.arange(len(owner)))), (len(table), len(owner)))
    return Projection((means @ points.weights).sorted_indices(), valid=totals > 0)


def at_points(xy: np.ndarray, mesh: Mesh) -> Projection:
    """Return A for points in the mesh's CRS."""
    triangles, weights = mesh.locate(xy)
    return Projection(weights, valid=triangles >= 0)


def warn_of_cut_shapes(table: Table, mesh: Mesh, crs: CRS | None) -> None:
    """Warn of the shapes that the mesh holds only in part."""
    owner, xy, _ = tiles_of_large_shapes(table, mesh, crs)
    is_inside = mesh.locate(xy)[0] >= 0
    is_cut = np.isin(np.arange(len(table)), np.intersect1d(owner[is_inside], owner[~is_inside]))
    if is_cut.any():
        warn(
            f"The shapes in {table.name_rows(is_cut)} are partly outside the mesh, and take the "
            "field's mean over the rest."
        )
