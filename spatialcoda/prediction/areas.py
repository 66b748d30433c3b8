"""Mean shares over polygons, from joint draws."""

from typing import Any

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

_OWN_POINTS = 20_000


def predict_areas(
    predictor: FittedModel,
    polygons: Any,
    grid: Any,
    level: float,
    draws: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    areas = Table.of(polygons)
    if areas.shapes is None or (shapely.get_dimensions(areas.shapes) < 2).all():
        raise DataError("predict_areas needs a GeoDataFrame or GeoSeries of polygons.")
    shapes = made_valid(areas.shapes)
    if grid is None:
        area, points = _own_points(predictor, areas, shapes)
        point = np.arange(len(area))
    else:
        points = predictor.admit(grid).located()
        report_reprojection("the polygons", areas.crs, points.crs)
        tree = shapely.STRtree(shapely.points(points.coordinates(None)))
        area, point = tree.query(reproject_shapes(shapes, areas.crs, points.crs), "intersects")
        used, point = np.unique(point, return_inverse=True)
        points = points.take(used)
    if len(points) == 0:
        raise DataError("No point of the grid lies in a polygon. Check their CRS and unit.")
    predictor.survey.check_levels(points)
    predictor.review(points := predictor.admit(points))
    rows = predictor.rows(points)

    weights = rows.valid.astype(float)
    if points.crs is not None and points.crs.is_geographic:
        # Cells of equal degrees shrink towards the poles.
        weights *= np.cos(np.radians(np.nan_to_num(points.coordinates(None)[:, 1])))
    averaging = sparse.csr_array((weights[point], (area, point)), shape=(len(areas), len(points)))
    totals = averaging.sum(axis=1)
    if (empty := totals == 0).any():
        warn(
            f"The polygons in {areas.name_rows(empty)} get NaN: they lie outside the mesh, or hold "
            "no point of the grid."
        )
    if (partial := (np.bincount(area, ~rows.valid[point], len(areas)) > 0) & ~empty).any():
        warn(
            f"The polygons in {areas.name_rows(partial)} are partly outside the mesh or lack "
            "covariates; their means cover the rest."
        )
    means = []
    for batch in predictor.draws(rows, draws, rng):
        shares = predictor.shares(batch.eta).transpose(1, 2, 0)
        means.append((averaging @ shares.reshape(len(points), -1)).reshape(-1, *shares.shape[1:]))
    summary = summaries.summarise_draws(np.concatenate(means, axis=-1), level)
    summary /= np.where(empty, np.nan, totals)[:, None, None]
    return areas.framed(summaries.as_columns(predictor.survey.parts, summary))


def _own_points(
    predictor: FittedModel, areas: Table, shapes: np.ndarray
) -> tuple[np.ndarray, Table]:
    """A lattice in each polygon, with the polygon's own covariates."""
    try:
        areas = areas.keep(predictor.survey.columns)
    except DataError as error:
        raise DataError(f"{error} Give a grid= of points with the covariates.") from error
    side = int(np.clip(np.sqrt(_OWN_POINTS / len(areas)), 6, 50))
    steps = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    bounds = shapely.bounds(shapes)
    xy = bounds[:, None, :2] + steps * (bounds[:, None, 2:] - bounds[:, None, :2])
    inside = shapely.intersects_xy(shapes[:, None], xy[..., 0], xy[..., 1])
    missed = np.flatnonzero(~inside.any(axis=1))
    spare, owner = shapely.get_coordinates(
        shapely.point_on_surface(shapes[missed]), return_index=True
    )
    area = np.concatenate([np.nonzero(inside)[0], missed[owner]])
    return area, Table(areas.frame.iloc[area], np.vstack([xy[inside], spare]), areas.crs)
