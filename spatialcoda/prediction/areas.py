"""Predict the mean shares over polygons.

For each joint draw of η, a polygon's mean composition is

    Σ_i w_i μ(η_i) / Σ_i w_i,    over the points i inside it,

where μ(η) is the mean or the expected composition, and w_i is the user's weight, or else the area
that point i stands for. With scenarios, μ is their weighted sum.
The draws are joint because the errors at nearby points are correlated, and do not average out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from scipy import sparse

from meshes import longitudes
from meshes.coordinates import extent, ground_areas, in_degrees, report_reprojection, reproject
from meshes.polygons import in_crs
from meshes.tiles import tiles_about
from spatialcoda.data.composition import checked_weights
from spatialcoda.data.places import warn_of_repeated_places
from spatialcoda.data.table import Table
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import check_result_size, units_of
from spatialcoda.prediction.request import Request, alr_labels
from spatialcoda.prediction.scenarios import Scenarios, baseline_name
from spatialcoda.runtime.errors import DataError, check_choice, warn
from spatialcoda.runtime.hints import Polygons, TableLike

# Without a grid, so many tiles would span the sites. That is two to an edge of the default mesh.
_TILES_ACROSS_SITES = 60
# A draw takes so many numbers for its own bookkeeping.
_NUMBERS_PER_DRAW = 8


class _Membership(NamedTuple):
    """Point `point[k]` lies in polygon `area[k]`. Where polygons overlap, it is listed for each.

    It stands for the `size[k]`, in the square of the coordinates' unit or in cells of a grid.
    """

    area: np.ndarray
    point: np.ndarray
    size: np.ndarray


def predict_areas(
    fitted: FittedModel,
    polygons: Polygons,
    grid: TableLike | None,
    request: Request,
    weight_column: str | None,
    draws: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Summarise each polygon's mean shares, over the points of `grid` or else over its tiles."""
    check_choice("kind", request.kind, ("mean", "expected"))
    check_choice("scale", request.scale, ("simplex", "alr", "both", "amount"))
    names, scenarios = request.columns(fitted), request.scenarios
    if not isinstance(weight_column, str | None):
        raise DataError("weights must be the name of a column. Add one to the grid.")
    if weight_column is not None and grid is None:
        raise DataError("weights names a column of the grid, so give a grid= of points too.")
    areas = Table.of(polygons)
    if areas.shapes is None or (shapely.get_dimensions(areas.shapes) < 2).all():
        raise DataError("predict_areas needs a GeoDataFrame or GeoSeries of polygons.")
    numbers_per_draw = len(areas) * len(fitted.survey.parts) + _NUMBERS_PER_DRAW
    check_result_size(int(draws) * numbers_per_draw, "The draws", "Ask for fewer.")
    if grid is None:
        points, membership = _tile_points(fitted, fitted.intake.with_crs(areas), scenarios)
    else:
        points, membership = _grid_points(fitted, areas, scenarios.completed(Table.of(grid)))
    if len(points) == 0:
        raise DataError("No point of the grid lies in a polygon. Check their CRS and unit.")
    stacked = fitted.intake.admit(scenarios.stacked(points))
    fitted.survey.check_levels(stacked)
    fitted.intake.check_new_rows(stacked, len(scenarios))
    points = stacked.take(slice(None, None, len(scenarios)))
    rows = fitted.intake.rows(stacked, scenarios)
    if request.reads_noise(fitted.likelihood) and (doubt := fitted.intake.doubt_on_weights(rows)):
        if weight_column == fitted.survey.weights:
            doubt = (
                f"The grid's {weight_column!r} lies far beyond the fitted weights of that name. It "
                "weighs the points in their areas, and their samples are taken as typical ones."
            )
            typical = np.full(len(stacked), fitted.survey.typical_weight)
            rows = replace(rows, observations=replace(rows.observations, weights=typical))
        warn(doubt)

    request.check_offered(fitted, points.frame.columns)
    units = units_of(rows, request)
    point_weights = _point_weights(points, weight_column)
    valid = scenarios.in_all(rows.valid & np.isfinite(units)) & np.isfinite(point_weights)
    point_weights = np.where(valid, point_weights, 0)
    weights = sparse.csr_array(
        (membership.size * point_weights[membership.point], (membership.area, membership.point)),
        shape=(len(areas), len(points)),
    )
    total_weights = weights.sum(axis=1)
    is_empty = total_weights == 0
    _report_uncovered(areas, membership, valid, is_empty)

    weights = sparse.diags_array(1 / np.where(is_empty, 1, total_weights)) @ weights
    weights = sparse.kron(weights, scenarios.weights[None]).multiply(np.nan_to_num(units)).tocsr()
    labels = [*fitted.survey.parts] * request.wants_shares
    labels += alr_labels(fitted.likelihood) * request.wants_alr
    sums = []
    for batch in fitted.draws(rows, draws, rng):
        values = [fitted.shares_of(rows, batch, request.kind)] if request.wants_shares else []
        values += [batch.eta @ fitted.likelihood.to_alr.T] if request.wants_alr else []
        sums.append(_weighted_sums(weights, np.concatenate(values, axis=-1)))
    columns = request.summary_of(labels, np.concatenate(sums, axis=-1))
    found = {name: np.where(is_empty, np.nan, columns[name]) for name in names if name in columns}
    return areas.to_frame(found)


def _grid_points(fitted: FittedModel, areas: Table, grid: Table) -> tuple[Table, _Membership]:
    """Return those points of the caller's grid that lie in a polygon."""
    points = fitted.intake.with_crs(fitted.intake.admit(grid).located())
    report_reprojection("the polygons", areas.crs, points.crs)
    # Points survive any projection, so they go to the polygons.
    crs = areas.crs or points.crs
    xy = points.coordinates(crs)
    if in_degrees(crs):
        xy = longitudes.wrapped_points(xy)
    shapes = in_crs(np.asarray(areas.shapes), crs, crs, xy)
    area, grid_row = shapely.STRtree(shapely.points(xy)).query(shapes, "intersects")
    used_rows, point = np.unique(grid_row, return_inverse=True)
    warn_of_repeated_places(xy[used_rows], "each counts in its area's mean")
    return points.take(used_rows), _Membership(area, point, np.ones(len(area)))


def _tile_points(
    fitted: FittedModel, areas: Table, scenarios: Scenarios
) -> tuple[Table, _Membership]:
    """Cut each polygon into tiles, and give their points that polygon's covariates."""
    try:
        areas = scenarios.completed(areas)
        needed = fitted.intake.needed_columns(areas.frame.columns)
        areas = areas.keep([*needed, *map(baseline_name, scenarios.baseline)])
    except DataError as error:
        raise DataError(f"{error} Give a grid= of points with the covariates.") from error

    # Only the sites set the range of longitudes and the tiles' size, so no other polygon does.
    sites = fitted.survey.rows
    xy = np.empty((0, 2)) if sites.xy is None else reproject(sites.xy, sites.crs, areas.crs)
    xy = xy[np.isfinite(xy).all(axis=1)]
    if in_degrees(areas.crs):
        xy = longitudes.wrapped_points(xy)
    side = extent(xy) / _TILES_ACROSS_SITES if len(xy) else np.inf
    shapes = in_crs(np.asarray(areas.shapes), areas.crs, areas.crs, xy)
    tiles = tiles_about(shapes, side, _box_of_meshes(fitted, areas.crs, xy))
    tile_xy = longitudes.wrapped_points(tiles.xy, 0) if in_degrees(areas.crs) else tiles.xy
    points = Table(areas.frame.iloc[tiles.owner], tile_xy, areas.crs)
    return points, _Membership(tiles.owner, np.arange(len(points)), tiles.area)


def _box_of_meshes(fitted: FittedModel, crs: CRS | None, sites: np.ndarray) -> shapely.Geometry:
    """Return a box that holds the flat meshes. Without any, it is empty."""
    meshes = [mesh for effect in fitted.latent.effects for mesh in effect.structure.meshes()]
    vertices = [reproject(mesh.vertices, mesh.crs, crs) for mesh in meshes if not mesh.spherical]
    xy = np.vstack([np.empty((0, 2)), *vertices])
    xy = xy[np.isfinite(xy).all(axis=1)]
    if in_degrees(crs) and len(xy):
        xy = longitudes.wrapped_points(xy, longitudes.centre_of(sites[:, 0]))
    return shapely.multipoints(xy).envelope if len(xy) else shapely.Polygon()


def _point_weights(points: Table, column: str | None) -> np.ndarray:
    """Return the user's weights, or else the ground that a unit of size covers."""
    if column is not None:
        points.require([column])
        return checked_weights(points, column)
    return ground_areas(points.coordinates(None), points.crs)


def _report_uncovered(
    areas: Table, membership: _Membership, valid: np.ndarray, is_empty: np.ndarray
) -> None:
    """Warn of the polygons in which all points, or only a part of them, cannot be predicted."""
    if is_empty.any():
        warn(
            f"The polygons in {areas.name_rows(is_empty)} get NaN: they lie outside the mesh, or "
            "hold no point of the grid that has a weight."
        )
    invalid_counts = np.bincount(
        membership.area, weights=~valid[membership.point], minlength=len(areas)
    )
    is_partial = (invalid_counts > 0) & ~is_empty
    if is_partial.any():
        warn(
            f"The polygons in {areas.name_rows(is_partial)} are partly outside the mesh or lack "
            "covariates or weights; their means cover the rest."
        )


def _weighted_sums(weights: sparse.csr_array, shares: np.ndarray) -> np.ndarray:
    """Sum shares (draws × points × parts) within each polygon, to give polygons × parts × draws."""
    draw_count, point_count, part_count = shares.shape
    by_point = shares.transpose(1, 2, 0).reshape(point_count, -1)
    return (weights @ by_point).reshape(-1, part_count, draw_count)
