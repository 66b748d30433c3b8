"""Predictions on a raster, in chunks."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meshes import coordinates
from spatialcoda.data.table import Table
from spatialcoda.io import rasters
from spatialcoda.io.layers import stored_transform
from spatialcoda.prediction.chunks import _Job, _lazily
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.grids import _region_on, _regular_grid
from spatialcoda.prediction.points import Request, check_result_size
from spatialcoda.runtime.errors import DataError, warn
from spatialcoda.runtime.progress import progress_bar
from spatialcoda.runtime.threads import blocks


def predict_raster(
    fitted: FittedModel,
    request: Request,
    description: str,
    covariates: Any = None,
    resolution: float | None = None,
    boundary: Any = None,
    categories: Mapping[str, Mapping[Any, Any]] | None = None,
    extrapolation: bool = False,
    chunk_size: int = 250_000,
    progress: bool | None = None,
) -> xr.Dataset:
    bands, survey, categories = request.columns(fitted), fitted.survey, categories or {}
    grid, layers = rasters.select(rasters.named_sources(covariates), survey.columns)
    if unknown := set(categories) - set(layers):
        raise DataError(f"categories names {sorted(unknown)}, which the model does not use.")
    arrays = [x for x in (grid, *layers.values()) if isinstance(x, xr.DataArray)]
    if bool(arrays) == (resolution is not None):
        raise DataError("Give either covariate rasters, whose grid is used, or a resolution.")
    grid = arrays[0] if arrays else _regular_grid(fitted, resolution, boundary)
    lazy = any(array.chunks for array in arrays)
    if grid.size > rasters.MOST_CELLS:
        raise DataError(f"The raster has {grid.size:.2g} cells; the limit is 2e+09.")
    if not lazy:
        check_result_size(grid.size * len(bands), "The raster", "Open the layers with chunks=True.")
    discrete = _discrete_columns(fitted)
    layers = {
        name: rasters.aligned(x, grid, name, discrete=name in discrete)
        for name, x in layers.items()
    }
    varying = {name: x for name, x in layers.items() if isinstance(x, xr.DataArray)}
    constants = {name: x for name, x in layers.items() if name not in varying}

    y, x = grid.y.to_numpy().astype(float)[:, None], grid.x.to_numpy().astype(float)[None]
    crs = _review(fitted, y, x, coordinates.as_crs(grid.rio.crs))
    region = None if boundary is None else _region_on(boundary, crs, y, x)
    job = _Job(fitted, request, crs, region, constants, list(varying), categories)
    one_cell = [np.zeros(1, layer.dtype) for layer in varying.values()]
    survey.check_columns(job.table(y[:1], x[:, :1], one_cell), survey.columns)
    if lazy:
        sizes = next(array.data.chunksize for array in arrays if array.chunks)
        chunks = grid.chunks or grid.chunk(dict(zip("yx", sizes, strict=True))).chunks
        values = _lazily(job, y, x, list(varying.values()), chunks, len(bands) + 1)
    else:
        values = np.empty((len(bands) + 1, *grid.shape), dtype="f4")
        reports = []
        strips = blocks(len(y), chunk_size // x.size)
        with progress_bar(progress, "Predicting", total=len(strips)) as tick:
            for strip in strips:
                cells = [layer[strip].to_numpy() for layer in varying.values()]
                values[:, strip], report = job.chunk(y[strip], x, *cells)
                reports.append(report)
                tick()
        job.report(reports)
        if not any(report.wanted for report in reports):
            warn("The raster is empty: no cell has every covariate and lies inside any boundary.")

    variables: dict[str, Any] = {
        name: (("y", "x"), values[k], {"long_name": name, "_FillValue": np.float32("nan")})
        for k, name in enumerate(bands)
    }
    if request.classes:
        names = [name.replace(" ", "_") for name in request.classes.names]
        variables["class"][2].update(
            flag_values=list(range(len(names))), flag_meanings=" ".join(names)
        )
    if extrapolation:
        # One file holds one type, so the marks are 0 and 1.
        marks = (values[-1] == 1).astype("f4")
        variables["extrapolated"] = (
            ("y", "x"),
            marks,
            variables[bands[0]][2] | {"long_name": "extrapolated"},
        )
    attributes = {"model": description, "kind": request.kind, "level": request.level}
    attributes |= {f"{part}_threshold": value for part, value in request.above.items()}
    result = xr.Dataset(variables, {"y": y.ravel(), "x": x.ravel()}, attributes)
    result = result.rio.write_transform(stored_transform(grid), inplace=True)
    return result if crs is None else result.rio.write_crs(crs, inplace=True)


def _review(fitted: FittedModel, y: np.ndarray, x: np.ndarray, crs: Any) -> Any:
    """Judge the CRS and unit on cells from all over the raster. Returns the CRS to use."""
    across = np.meshgrid(x[0, :: x.size // 44 + 1], y[:: y.size // 44 + 1, 0])
    xy = np.column_stack([axis.ravel() for axis in across])
    blank = pd.DataFrame(np.nan, index=range(len(xy)), columns=fitted.survey.columns)
    table = fitted.admit(Table(blank, xy, crs))
    fitted.review(table)
    return table.crs


def _discrete_columns(fitted: FittedModel) -> set[str]:
    """Those whose values must not be interpolated."""
    survey = fitted.survey
    flags = {name for name in survey.columns if survey.rows.column(name).isin([0, 1]).all()}
    groups = [effect.structure.columns for effect in fitted.model.effects]
    return flags.union(survey.levels, *groups, *(terms.compared for terms in survey.terms))
