"""Predict at the centre of each cell of a raster.

This module checks the covariates' layers, brings them onto one grid, and labels the result.
`grids` makes a grid where no layer gives one, and `chunks` computes the cells.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from meshes.coordinates import as_crs
from spatialcoda.data.table import Table
from spatialcoda.io import rasters
from spatialcoda.io.layers import stored_transform
from spatialcoda.prediction.chunks import (
    Categories,
    ChunkLengths,
    RasterJob,
    predict_in_strips,
    predict_lazily,
)
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.grids import boundary_wkb, regular_grid
from spatialcoda.prediction.points import check_result_size
from spatialcoda.prediction.request import Request
from spatialcoda.prediction.scenarios import baseline_name
from spatialcoda.runtime.errors import DataError
from spatialcoda.runtime.hints import Polygons

if TYPE_CHECKING:
    import dask.array

# The CRS and the unit are judged on at most this many cells along each axis.
_REVIEWED_PER_AXIS = 44
_MOST_CELLS = 2_000_000_000


def predict_raster(
    fitted: FittedModel,
    request: Request,
    description: str,
    covariates: object = None,
    resolution: float | None = None,
    boundary: Polygons | None = None,
    categories: Categories | None = None,
    extrapolation: bool = False,
    chunk_size: int = 250_000,
    progress: bool | None = None,
) -> xr.Dataset:
    """Return a band for each of the request's columns. They are lazy if any layer is.

    `description` names the model in the result. `Fit.predict_raster` explains the other options.
    """
    band_names = request.columns(fitted)
    categories = categories or {}
    _check_size(
        rasters.cells_of_first_file(covariates), len(band_names), is_lazy=_any_is_lazy(covariates)
    )
    scenarios = request.scenarios
    sources = rasters.named_sources(covariates) | scenarios.first_values
    # The baseline's layers come last, so that they never set the grid.
    of_baseline = {baseline_name(name): one for name, one in scenarios.baseline.items()}
    sources |= rasters.named_sources(of_baseline)
    needed = dict.fromkeys([*fitted.intake.needed_columns(sources), *scenarios.baseline])
    first_raster, layers = rasters.select(sources, [*needed, *of_baseline])
    request.check_offered(fitted, layers)
    if unknown := set(categories) - set(layers):
        raise DataError(f"categories names {sorted(unknown)}, which the model does not use.")
    categories = {**categories} | {
        baseline_name(name): categories[name] for name in scenarios.baseline if name in categories
    }

    arrays = [
        layer for layer in (first_raster, *layers.values()) if isinstance(layer, xr.DataArray)
    ]
    grid = _chosen_grid(fitted, arrays, resolution, boundary)
    lazy_arrays = [array for array in arrays if array.chunks]
    _check_size(grid.size, len(band_names), is_lazy=bool(lazy_arrays))
    varying, constants = _aligned_layers(fitted, layers, grid)

    y = grid.y.to_numpy().astype(float)[:, None]
    x = grid.x.to_numpy().astype(float)[None]
    crs = _reviewed_crs(fitted, list(needed), y, x, as_crs(grid.rio.crs))
    region = None if boundary is None else boundary_wkb(boundary, crs, y, x)
    for_workers = replace(request, scenarios=scenarios.without_values())
    job = RasterJob(fitted, for_workers, crs, region, constants, list(varying), categories)
    varying_layers = list(varying.values())
    # One cell of zeros shows each layer's type, without computing a lazy one.
    one_cell = [np.zeros(1, layer.dtype) for layer in varying_layers]
    one_place = scenarios.stacked(job.table(y[:1], x[:, :1], one_cell))
    fitted.survey.check_columns(one_place, list(needed))

    bands: np.ndarray | dask.array.Array
    if lazy_arrays:
        bands = predict_lazily(job, y, x, varying_layers, _chunk_lengths(grid, lazy_arrays[0]))
    else:
        bands = predict_in_strips(job, y, x, varying_layers, chunk_size, progress)

    dataset = xr.Dataset(
        _labelled_bands(bands, band_names, request, extrapolation),
        coords={"y": y.ravel(), "x": x.ravel()},
        attrs=_dataset_attributes(description, request),
    )
    dataset = dataset.rio.write_transform(stored_transform(grid), inplace=True)
    return dataset if crs is None else dataset.rio.write_crs(crs, inplace=True)


def _chosen_grid(
    fitted: FittedModel,
    arrays: Sequence[xr.DataArray],
    resolution: float | None,
    boundary: Polygons | None,
) -> xr.DataArray:
    """Return the raster whose cells are predicted: the first of the caller's, or a new one."""
    if arrays and resolution is None:
        return arrays[0]
    if not arrays and resolution is not None:
        return regular_grid(fitted, resolution, boundary)
    raise DataError("Give either covariate rasters, whose grid is used, or a resolution.")


def _any_is_lazy(covariates: object) -> bool:
    if isinstance(covariates, Mapping):
        covariates = list(covariates.values())
    if isinstance(covariates, list | tuple):
        return any(map(_any_is_lazy, covariates))
    return isinstance(covariates, xr.DataArray) and bool(covariates.chunks)


def _check_size(cells: int, band_count: int, *, is_lazy: bool) -> None:
    if cells > _MOST_CELLS:
        raise DataError(f"The raster has {cells:.2g} cells; the limit is 2e+09.")
    if not is_lazy:
        remedy = "Cut or coarsen the layers, or open them in Python with chunks=True."
        check_result_size(cells * band_count, "The raster", remedy)


def _aligned_layers(
    fitted: FittedModel, layers: Mapping[str, object], grid: xr.DataArray
) -> tuple[dict[str, xr.DataArray], dict[str, object]]:
    """Return the layers that vary, brought onto the grid, and then those that are constants."""
    discrete = _discrete_columns(fitted)
    varying: dict[str, xr.DataArray] = {}
    constants: dict[str, object] = {}
    for name, layer in layers.items():
        if isinstance(layer, xr.DataArray):
            varying[name] = rasters.aligned(layer, grid, name, discrete=name in discrete)
        else:
            constants[name] = layer
    return varying, constants


def _discrete_columns(fitted: FittedModel) -> set[str]:
    """Return the columns whose values must not be interpolated.

    They are flags, factors, the columns that structures read, and those that terms compare.
    """
    survey = fitted.survey
    discrete = {name for name in survey.columns if survey.rows.column(name).isin([0, 1]).all()}
    discrete.update(survey.factors)
    for effect in fitted.latent.effects:
        discrete.update(effect.structure.columns)
    for terms in survey.terms:
        discrete.update(terms.compared_columns)
    return discrete | set(map(baseline_name, discrete))


def _reviewed_crs(
    fitted: FittedModel, names: list[str], y: np.ndarray, x: np.ndarray, crs: CRS | None
) -> CRS | None:
    """Judge the CRS and the unit on cells from all over the raster, and return the CRS to use."""
    x_stride = x.size // _REVIEWED_PER_AXIS + 1
    y_stride = y.size // _REVIEWED_PER_AXIS + 1
    lattice = np.meshgrid(x[0, ::x_stride], y[::y_stride, 0])
    xy = np.column_stack([axis.ravel() for axis in lattice])
    no_covariates = pd.DataFrame(np.nan, index=range(len(xy)), columns=names)
    table = fitted.intake.admit(Table(no_covariates, xy, crs))
    fitted.intake.check_new_rows(table)
    return table.crs


def _chunk_lengths(grid: xr.DataArray, lazy_array: xr.DataArray) -> ChunkLengths:
    """Return the grid's chunks. If it has none, cut it into chunks of the lazy array's size."""
    if grid.chunks:
        return grid.chunks
    rows, columns = lazy_array.data.chunksize
    chunked = grid.chunk({"y": rows, "x": columns})
    return chunked.data.chunks


def _labelled_bands(
    bands: "np.ndarray | dask.array.Array",
    names: Sequence[str],
    request: Request,
    extrapolation: bool,
) -> dict[str, xr.Variable]:
    """Return each band by name, with the attributes of the CF conventions."""
    variables = {}
    for number, name in enumerate(names):
        attributes = {"long_name": name, "_FillValue": np.float32("nan")}
        variables[name] = xr.Variable(("y", "x"), bands[number], attributes)
    if request.classes is not None:
        meanings = [name.replace(" ", "_") for name in request.classes.names]
        variables["class"].attrs.update(
            flag_values=list(range(len(meanings))), flag_meanings=" ".join(meanings)
        )
    if extrapolation:
        # One file holds one type, so the marks are 0 and 1.
        marks = (bands[-1] == 1).astype(np.float32)
        attributes = {"long_name": "extrapolated", "_FillValue": np.float32("nan")}
        variables["extrapolated"] = xr.Variable(("y", "x"), marks, attributes)
    return variables


def _dataset_attributes(description: str, request: Request) -> dict[str, object]:
    """Record which model and which request made the raster."""
    thresholds = {f"{part}_threshold": threshold for part, threshold in request.above.items()}
    return {
        "model": description,
        "kind": request.kind,
        "scale": request.scale,
        "level": request.level,
        **thresholds,
        **request.scenarios.in_words(),
    }
