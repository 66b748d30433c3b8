"""Predictions on a raster, in chunks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from shapely import affinity

from meshes import coordinates, outline
from spatialcoda.data.table import Table
from spatialcoda.io import rasters
from spatialcoda.io.layers import regular, stored_transform
from spatialcoda.prediction.extrapolation import Excess
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import Request, check_result_size, predict_rows
from spatialcoda.runtime.errors import DataError, recording, warn
from spatialcoda.runtime.progress import progress_bar
from spatialcoda.runtime.threads import blocks, single_threaded_blas


class _Doubts(NamedTuple):
    """Of one chunk: a sentence on unseen levels, and counts of cells."""

    unseen: str
    lost: int
    excess: Excess
    wanted: int


@dataclass(frozen=True)
class _Job:
    """What every chunk needs."""

    fitted: FittedModel
    request: Request
    crs: Any
    region: Any
    constants: dict[str, Any]
    names: list[str]
    categories: Mapping[str, Mapping[Any, Any]]

    def table(self, y: np.ndarray, x: np.ndarray, layers: list[np.ndarray]) -> Table:
        xy = np.column_stack([axis.ravel() for axis in np.broadcast_arrays(x, y)])
        columns = {name: layer.ravel() for name, layer in zip(self.names, layers, strict=True)}
        frame = pd.DataFrame(columns | self.constants, index=range(len(xy)))
        frame = frame.replace([np.inf, -np.inf], np.nan)
        for name, labels in self.categories.items():
            frame[name] = frame[name].astype(object).replace(dict(labels))
        return Table(frame, xy, self.crs)

    def chunk(
        self, y: np.ndarray, x: np.ndarray, *layers: np.ndarray
    ) -> tuple[np.ndarray, _Doubts]:
        """Bands × rows × columns. The last band marks extrapolation."""
        table, fitted = self.table(y, x, list(layers)), self.fitted
        wanted = table.frame.notna().all(axis=1).to_numpy()
        if self.region is not None:
            # A prepared shape must not be shared between threads, so each chunk makes its own.
            shapely.prepare(region := shapely.from_wkb(self.region))
            wanted = wanted & shapely.intersects_xy(region, *table.coordinates(None).T)
        table = table.take(wanted)
        bands = np.full((len(self.request.columns(fitted)) + 1, len(wanted)), np.nan, "f4")
        doubts = _Doubts("", 0, {}, 0)
        if wanted.any():
            rows, ranges = fitted.rows(table), fitted.ranges
            with single_threaded_blas():
                columns = predict_rows(fitted, rows, self.request)
            bands[:, wanted] = [*columns.values(), ranges.marks(table)]
            lost = int((~rows.valid).sum())
            doubts = _Doubts(fitted.survey.unseen(table), lost, ranges.excess(table), len(table))
        return bands.reshape(-1, len(y), x.shape[1]), doubts

    def report(self, chunks: list[_Doubts]) -> None:
        unseen, lost, excess, counts = zip(*chunks, strict=True)
        if sum(lost):
            levels = " ".join(dict.fromkeys(filter(None, unseen)))
            cause = (
                f"{levels} Those cells, and any outside the mesh,"
                if levels
                else "Those outside the mesh"
            )
            warn(f"{sum(lost)} cells cannot be predicted. {cause} are no-data.")
        self.fitted.ranges.report(excess, sum(counts), "cells")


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


def _lazily(
    job: _Job, y: np.ndarray, x: np.ndarray, layers: list[Any], chunks: Any, bands: int
) -> Any:
    import dask
    import dask.array as da

    axes = [da.from_array(y, (chunks[0], 1)), da.from_array(x, (1, chunks[1]))]
    cells = [layer.chunk(dict(zip("yx", chunks, strict=True))).data for layer in layers]
    # One task holds the model, so it travels to each worker once.
    shared = dask.delayed(job, pure=False, traverse=False)
    return da.map_blocks(
        _lazy_chunk,
        shared,
        *axes,
        *cells,
        new_axis=0,
        chunks=((bands,), *chunks),
        meta=np.empty((0, 0, 0), dtype="f4"),
    )


def _lazy_chunk(job: _Job, *arrays: np.ndarray) -> np.ndarray:
    values, doubts = job.chunk(*arrays)
    job.report([doubts])
    return values


def _region(boundary: Any, crs: Any) -> shapely.Geometry:
    source = coordinates.crs_of(boundary)
    coordinates.report_reprojection("the boundary", source, crs)
    shapes = outline.made_valid(outline.boundary_shapes(boundary))
    return shapely.union_all(outline.made_valid(coordinates.reproject_shapes(shapes, source, crs)))


def _region_on(boundary: Any, crs: Any, y: np.ndarray, x: np.ndarray) -> bytes:
    """The boundary in the raster's CRS and its convention for longitudes."""
    region = _region(boundary, crs)
    if crs is not None and crs.is_geographic:
        region = shapely.union_all([affinity.translate(region, turn) for turn in (-360, 0, 360)])
    cells = shapely.box(x.min(), y.min(), x.max(), y.max()).convex_hull
    if not region.intersects(cells):
        raise DataError("The boundary covers no cell of the raster. Check their CRS and unit.")
    return region.wkb


def _regular_grid(fitted: FittedModel, resolution: Any, boundary: Any) -> xr.DataArray:
    """Square cells over the boundary, or else over the sites, in the mesh's CRS."""
    if not 0 < resolution < np.inf:
        raise DataError(f"resolution={resolution} must be a positive length.")
    meshes = [mesh for effect in fitted.model.effects for mesh in effect.structure.meshes()]
    sites = fitted.survey.rows
    crs = (meshes[0].crs if meshes else None) or sites.crs or coordinates.crs_of(boundary)
    whole_globe = False
    if crs is not None and crs.is_geographic:
        degrees = sites.coordinates(crs)
        whole_globe = coordinates.too_wide(degrees) or (
            bool(meshes) and np.ptp(degrees[:, 0]) > 180
        )
        if not (whole_globe or meshes):
            crs = coordinates.local_crs(degrees)
        else:
            # Degrees, or else metres at the equator; and a whole number of cells from pole to pole.
            size = resolution if resolution <= 45 else np.degrees(resolution / coordinates.RADIUS)
            resolution = 90 / max(round(90 / size), 1)
    if boundary is None and whole_globe:
        bounds = np.array([[-180.0, -90], [180, 90]])
    elif boundary is None:
        xy = sites.coordinates(crs)
        xy = xy[np.isfinite(xy).all(axis=1)]
        xy = xy[~coordinates.remote(xy)]
        bounds = np.array([xy.min(axis=0), xy.max(axis=0)])
    else:
        with recording(silent=True):
            bounds = np.reshape(_region(boundary, crs).bounds, (2, 2))
    first = np.floor(bounds[0] / resolution + 1e-9)
    counts = np.maximum(np.ceil(bounds[1] / resolution - 1e-9) - first, 1)
    if counts.prod() > 50_000_000:
        raise DataError(
            f"resolution={resolution} gives {counts.prod():.2g} cells on an area "
            f"{np.ptp(bounds, axis=0).max():.4g} across; the limit is 5e+07. "
            + coordinates.unit_hint(sites.crs)
        )
    x, y = (
        (start + np.arange(count) + 0.5) * resolution
        for start, count in zip(first, counts, strict=True)
    )
    grid = xr.DataArray(np.broadcast_to(False, (len(y), len(x))), {"y": y[::-1], "x": x})
    return regular("resolution", grid, crs, (resolution, -resolution))
