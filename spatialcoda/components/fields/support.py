"""A row's support: the place, or the shape, over which it sees a field's mean.

A polygon, a line or a set of points is cut into tiles. Its row of A is the mean of the tiles'
rows, weighted by their ground. A shape that is small beside the mesh's edges stays its centroid.
"""

import numpy as np
import shapely
from pyproj import CRS
from scipy import sparse

from meshes import Mesh, longitudes
from meshes.coordinates import extent, ground_areas, in_degrees, reproject
from meshes.polygons import in_crs
from meshes.settings import DEFAULT_EDGE
from meshes.tiles import Tiles, tiles_of
from spatialcoda.components.structure import Projection
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import warn

# A tile's side is this share of an edge of the mesh.
_TILE_IN_EDGES = 0.5
# Each pair of the nodes under one shape costs a covariance, so a shape's tiles are limited
# (benchmarks/defaults.py).
_TILES_PER_SHAPE = 100


def places_to_mesh(rows: Table) -> np.ndarray:
    """Return the centroids, and the corners of the boxes of shapes that a default mesh resolves."""
    centroids = rows.coordinates(None)
    if not _has_shapes(rows):
        return centroids
    shapes = np.asarray(rows.shapes)
    bounds = shapely.bounds(longitudes.in_one_piece(shapes) if in_degrees(rows.crs) else shapes)
    corners = bounds[:, [[0, 1], [0, 3], [2, 1], [2, 3]]]
    everywhere = corners.reshape(-1, 2)
    width = extent(longitudes.wrapped_points(everywhere) if in_degrees(rows.crs) else everywhere)
    is_large = np.linalg.norm(bounds[:, 2:] - bounds[:, :2], axis=1) > DEFAULT_EDGE * width
    return np.vstack([centroids, corners[is_large].reshape(-1, 2)])


def _has_shapes(table: Table) -> bool:
    # Only a missing shape has a lower type than a point.
    types = () if table.shapes is None else shapely.get_type_id(table.shapes)
    return bool(np.any(np.greater(types, shapely.GeometryType.POINT)))


def _spans(table: Table, mesh: Mesh, crs: CRS | None) -> np.ndarray:
    """Return the diagonal of each shape's box, in edges of the mesh."""
    if not _has_shapes(table):
        return np.zeros(len(table))
    bounds = shapely.bounds(table.shapes)
    # The way leads through the centroid, since a box across the date line has both ends there.
    places = (bounds[:, :2], table.coordinates(None), bounds[:, 2:])
    path = np.array([mesh.in_space(reproject(xy, table.crs, crs)) for xy in places])
    lengths = np.linalg.norm(np.diff(path, axis=0), axis=2).sum(axis=0)
    return lengths / np.median(mesh.longest_edges())


def _tiles(table: Table, large: np.ndarray, spans: np.ndarray, crs: CRS | None) -> Tiles:
    """Cut the shapes in the `large` rows. The tiles' points are moved to `crs`."""
    centroids = table.coordinates(None)
    is_in_degrees = in_degrees(table.crs)
    near = longitudes.wrapped_points(centroids[large]) if is_in_degrees else centroids[large]
    shapes = in_crs(np.asarray(table.shapes)[large], table.crs, table.crs, near)
    west, south, east, north = shapely.bounds(shapes).T
    edges = np.hypot(east - west, north - south) / spans[large]
    owner, xy, areas = tiles_of(shapes, _TILE_IN_EDGES * edges, _TILES_PER_SHAPE)
    xy = longitudes.wrapped_points(xy, 0) if is_in_degrees else xy
    areas = areas * np.where(shapely.area(shapes)[owner] > 0, ground_areas(xy, table.crs), 1)
    return Tiles(large[owner], reproject(xy, table.crs, crs), areas)


def means_over_shapes(table: Table, mesh: Mesh, crs: CRS | None) -> Projection:
    """Return A for these rows. A shape that is partly outside the mesh has the mean of the rest."""
    centroids, spans = table.coordinates(crs), _spans(table, mesh, crs)
    if not (spans > 1).any():
        return at_points(centroids, mesh)
    tiles = _tiles(table, np.flatnonzero(spans > 1), spans, crs)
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
    large = np.flatnonzero(_spans(table, mesh, crs) > 1)
    if len(large) == 0:
        return
    corners, position = shapely.get_coordinates(np.asarray(table.shapes)[large], return_index=True)
    owner = np.append(large[position], large)
    xy = np.vstack([corners, table.coordinates(None)[large]])
    is_inside = mesh.locate(reproject(xy, table.crs, crs))[0] >= 0
    is_cut = np.isin(np.arange(len(table)), np.intersect1d(owner[is_inside], owner[~is_inside]))
    if is_cut.any():
        warn(
            f"The shapes in {table.name_rows(is_cut)} are partly outside the mesh, and take the "
            "field's mean over the rest."
        )
