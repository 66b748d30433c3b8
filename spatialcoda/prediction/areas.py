"""Predict the mean shares over polygons.

For each joint draw of η, a polygon's mean composition is

    Σ_i w_i μ(η_i) / Σ_i w_i,    over the points i inside it,

where μ(η) is the mean composition, and w_i is proportional to the area that point i stands for.
The draws are joint because the errors at nearby points are correlated, and do not average out.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from meshes.coordinates import report_reprojection, reproject_shapes
from meshes.outline import made_valid
from spatialcoda.data.table import Table
from spatialcoda.prediction import summaries
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.runtime.errors import DataError, warn
from spatialcoda.runtime.hints import Polygons, TableLike

# Without a grid, the polygons share about this many lattice points.
_LATTICE_POINTS = 20_000
# These are the fewest and the most points along a side of one polygon's lattice.
_LATTICE_SIDE = (6, 50)


class _Membership(NamedTuple):
    """Point `point[k]` lies in polygon `area[k]`. Where polygons overlap, it is listed for each."""

    area: np.ndarray
    point: np.ndarray


def predict_areas(
    fitted: FittedModel,
    polygons: Polygons,
    grid: TableLike | None,
    level: float,
    draws: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Summarise each polygon's mean shares, over the points of `grid` or else over a lattice."""
    areas = Table.of(polygons)
    if areas.shapes is None or (shapely.get_dimensions(areas.shapes) < 2).all():
        raise DataError("predict_areas needs a GeoDataFrame or GeoSeries of polygons.")
    shapes = made_valid(areas.shapes)
    if grid is None:
        points, membership = _lattice_points(fitted, areas, shapes)
    else:
        points, membership = _grid_points(fitted, areas, shapes, grid)
    if len(points) == 0:
        raise DataError("No point of the grid lies in a polygon. Check their CRS and unit.")
    fitted.survey.check_levels(points)
    points = fitted.admit(points)
    fitted.check_new_rows(points)
    rows = fitted.rows(points)

    point_weights = _point_weights(points, rows.valid)
    weights = sparse.csr_array(
        (point_weights[membership.point], (membership.area, membership.point)),
        shape=(len(areas), len(points)),
    )
    total_weights = weights.sum(axis=1)
    is_empty = total_weights == 0
    _report_uncovered(areas, membership, rows.valid, is_empty)

    sums = [
        _weighted_sums(weights, fitted.shares(batch.eta))
        for batch in fitted.draws(rows, draws, rng)
    ]
    summary = summaries.summarise_draws(np.concatenate(sums, axis=-1), level)
    summary /= np.where(is_empty, np.nan, total_weights)[:, None, None]
    return areas.to_frame(summaries.as_columns(fitted.survey.parts, summary))


def _grid_points(
    fitted: FittedModel, areas: Table, shapes: np.ndarray, grid: TableLike
) -> tuple[Table, _Membership]:
    """Return those points of the caller's grid that lie in a polygon."""
    points = fitted.admit(grid).located()
    report_reprojection("the polygons", areas.crs, points.crs)
    tree = shapely.STRtree(shapely.points(points.coordinates(None)))
    area, grid_row = tree.query(reproject_shapes(shapes, areas.crs, points.crs), "intersects")
    used_rows, point = np.unique(grid_row, return_inverse=True)
    return points.take(used_rows), _Membership(area, point)


def _lattice_points(
    fitted: FittedModel, areas: Table, shapes: np.ndarray
) -> tuple[Table, _Membership]:
    """Lay a lattice of points in each polygon, and give them that polygon's covariates."""
    try:
        areas = areas.keep(fitted.survey.columns)
    except DataError as error:
        raise DataError(f"{error} Give a grid= of points with the covariates.") from error

    side = int(np.clip(np.sqrt(_LATTICE_POINTS / len(areas)), *_LATTICE_SIDE))
    unit_lattice = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    bounds = shapely.bounds(shapes)
    lower_left = bounds[:, None, :2]
    upper_right = bounds[:, None, 2:]
    lattices = lower_left + unit_lattice * (upper_right - lower_left)
    inside = shapely.intersects_xy(shapes[:, None], lattices[..., 0], lattices[..., 1])

    # A thin polygon can slip between its lattice's points. It then gets one point on its surface.
    missed = np.flatnonzero(~inside.any(axis=1))
    surface_xy, among_missed = shapely.get_coordinates(
        shapely.point_on_surface(shapes[missed]), return_index=True
    )
    area = np.concatenate([np.nonzero(inside)[0], missed[among_missed]])
    xy = np.vstack([lattices[inside], surface_xy])
    return Table(areas.frame.iloc[area], xy, areas.crs), _Membership(area, np.arange(len(area)))


def _point_weights(points: Table, valid: np.ndarray) -> np.ndarray:
    """Return w, which is zero at the points that cannot be predicted."""
    weights = valid.astype(float)
    if points.crs is not None and points.crs.is_geographic:
        # Cells of equal degrees shrink towards the poles.
        latitudes = np.nan_to_num(points.coordinates(None)[:, 1])
        weights *= np.cos(np.radians(latitudes))
    return weights


def _report_uncovered(
    areas: Table, membership: _Membership, valid: np.ndarray, is_empty: np.ndarray
) -> None:
    """Warn of the polygons in which all points, or only a part of them, cannot be predicted."""
    if is_empty.any():
        warn(
            f"The polygons in {areas.name_rows(is_empty)} get NaN: they lie outside the mesh, or "
            "hold no point of the grid."
        )
    invalid_counts = np.bincount(
        membership.area, weights=~valid[membership.point], minlength=len(areas)
    )
    is_partial = (invalid_counts > 0) & ~is_empty
    if is_partial.any():
        warn(
            f"The polygons in {areas.name_rows(is_partial)} are partly outside the mesh or lack "
            "covariates; their means cover the rest."
        )


def _weighted_sums(weights: sparse.csr_array, shares: np.ndarray) -> np.ndarray:
    """Sum shares (draws × points × parts) within each polygon, to give polygons × parts × draws."""
    draw_count, point_count, part_count = shares.shape
    by_point = shares.transpose(1, 2, 0).reshape(point_count, -1)
    return (weights @ by_point).reshape(-1, part_count, draw_count)
