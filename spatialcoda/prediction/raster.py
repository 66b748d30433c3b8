"""Predictions on a raster, in chunks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from rasterio import Affine

from meshes import coordinates, outline
from spatialcoda.data.table import Table
from spatialcoda.io import rasters
from spatialcoda.prediction.points import Request, check_result_size, predict_rows
from spatialcoda.prediction.predictor import Predictor
from spatialcoda.runtime.errors import DataError, recording, warn
from spatialcoda.runtime.progress import progress_bar
from spatialcoda.runtime.threads import blocks, single_threaded_blas


@dataclass(frozen=True)
class _Job:
    """What every chunk needs."""

    predictor: Predictor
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
    ) -> tuple[np.ndarray, str, int]:
        """Bands × rows × columns, a sentence on unseen levels, and the count of cells left out."""
        table = self.table(y, x, list(layers))
        wanted = table.frame.notna().all(axis=1).to_numpy()
        if self.region is not None:
            # A prepared shape must not be shared between threads, so each chunk makes its own.
            shapely.prepare(region := shapely.from_wkb(self.region))
            wanted = wanted & shapely.intersects_xy(region, *table.coordinates(None).T)
        table = table.take(wanted)
        bands = np.full((len(self.request.columns(self.predictor)), len(wanted)), np.nan, "f4")
        unseen, lost = "", 0
        if wanted.any():
            rows = self.predictor.rows(table)
            with single_threaded_blas():
                bands[:, wanted] = list(predict_rows(self.predictor, rows, self.request).values())
            unseen, lost = self.predictor.sample.unseen(table), int((~rows.valid).sum())
        return bands.reshape(-1, len(y), x.shape[1]), unseen, lost


def predict_raster(
    predictor: Predictor,
    request: Request,
    covariates: Any,
    resolution: float | None,
    boundary: Any,
    categories: Mapping[str, Mapping[Any, Any]],
    chunk_size: int,
    progress: bool | None,
    description: str,
) -> xr.Dataset:
    bands, sample = request.columns(predictor), predictor.sample
    given = rasters.named_layers(covariates)
    layers = rasters.select(given, sample.columns)
    if unknown := set(categories) - set(layers):
        raise DataError(f"categories names {sorted(unknown)}, which the model does not use.")
    arrays = [x for x in (*layers.values(), *given.values()) if isinstance(x, xr.DataArray)]
    if bool(arrays) == (resolution is not None):
        raise DataError("Give either covariate rasters, whose grid is used, or a resolution.")
    grid = arrays[0] if arrays else _regular_grid(predictor, resolution, boundary)
    lazy = any(array.chunks for array in arrays)
    if grid.size > rasters.MOST_CELLS:
        raise DataError(f"The raster has {grid.size:.2g} cells; the limit is 2e+09.")
    if not lazy:
        check_result_size(grid.size * len(bands), "The raster", "Open the layers with chunks=True.")
    factors = set(sample.levels) | {
        name for effect in predictor.model.effects for name in effect.structure.columns
    }
    layers = {name: rasters.aligned(x, grid, name, factors) for name, x in layers.items()}
    varying = {name: x for name, x in layers.items() if isinstance(x, xr.DataArray)}
    constants = {name: x for name, x in layers.items() if name not in varying}

    y, x = grid.y.to_numpy().astype(float)[:, None], grid.x.to_numpy().astype(float)[None]
    crs = _review(predictor, y, x, coordinates.as_crs(grid.rio.crs))
    region = None if boundary is None else _region(boundary, crs).wkb
    job = _Job(predictor, request, crs, region, constants, list(varying), categories)
    if lazy:
        chunks = next(array.chunks for array in arrays if array.chunks)
        values = _lazily(job, y, x, list(varying.values()), chunks, len(bands))
    else:
        values = np.empty((len(bands), *grid.shape), dtype="f4")
        reports: list[Any] = []
        strips = blocks(len(y), chunk_size // x.size)
        with progress_bar(progress, "Predicting", total=len(strips)) as tick:
            for strip in strips:
                cells = [layer[strip].to_numpy() for layer in varying.values()]
                values[:, strip], *report = job.chunk(y[strip], x, *cells)
                reports.append(report)
                tick()
        _report(" ".join(dict.fromkeys(r[0] for r in reports if r[0])), sum(r[1] for r in reports))

    variables = {
        name: (("y", "x"), values[k], {"long_name": name, "_FillValue": np.float32("nan")})
        for k, name in enumerate(bands)
    }
    attributes = {"model": description, "kind": request.kind, "level": request.level}
    attributes |= {f"{part}_threshold": value for part, value in request.above.items()}
    result = xr.Dataset(variables, {"y": y.ravel(), "x": x.ravel()}, attributes)
    result = result.rio.write_transform(grid.rio.transform(), inplace=True)
    return result if crs is None else result.rio.write_crs(crs, inplace=True)


def _review(predictor: Predictor, y: np.ndarray, x: np.ndarray, crs: Any) -> Any:
    """Judge the CRS and unit on cells from all over the raster. Returns the CRS to use."""
    across = np.meshgrid(x[0, :: x.size // 44 + 1], y[:: y.size // 44 + 1, 0])
    xy = np.column_stack([axis.ravel() for axis in across])
    blank = pd.DataFrame(np.nan, index=range(len(xy)), columns=predictor.sample.columns)
    table = predictor.admit(Table(blank, xy, crs))
    predictor.review(table)
    return table.crs


def _report(unseen: str, lost: int) -> None:
    if lost:
        cause = (
            f"{unseen} Those cells, and any outside the mesh,"
            if unseen
            else "Those outside the mesh"
        )
        warn(f"{lost} cells cannot be predicted. {cause} are no-data.")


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
    values, unseen, lost = job.chunk(*arrays)
    _report(unseen, lost)
    return values


def _region(boundary: Any, crs: Any) -> shapely.Geometry:
    source = coordinates.crs_of(boundary)
    coordinates.report_reprojection("the boundary", source, crs)
    shapes = coordinates.reproject_shapes(outline.boundary_shapes(boundary), source, crs)
    return shapely.union_all(shapely.make_valid(shapes))


def _regular_grid(predictor: Predictor, resolution: Any, boundary: Any) -> xr.DataArray:
    """Square cells over the boundary, or else over the sites, in the mesh's CRS."""
    if not 0 < resolution < np.inf:
        raise DataError(f"resolution={resolution} must be a positive length.")
    meshes = [mesh for effect in predictor.model.effects for mesh in effect.structure.meshes()]
    sites = predictor.sample.rows
    crs = (meshes[0].crs if meshes else None) or sites.crs or coordinates.crs_of(boundary)
    if crs is not None and crs.is_geographic:
        crs = coordinates.local_crs(sites.coordinates(None))
    if boundary is None:
        xy = sites.coordinates(crs)
        bounds = np.array([np.nanmin(xy, axis=0), np.nanmax(xy, axis=0)])
    else:
        with recording(silent=True):
            bounds = np.reshape(_region(boundary, crs).bounds, (2, 2))
    first = np.floor(bounds[0] / resolution + 1e-9)
    counts = np.maximum(np.ceil(bounds[1] / resolution - 1e-9) - first, 1)
    if counts.prod() > 50_000_000:
        raise DataError(
            f"resolution={resolution} gives {counts.prod():.2g} cells on an area "
            f"{np.ptp(bounds, axis=0).max():.4g} across; the limit is 5e+07. It is in the unit of "
            "the CRS, usually metres: did you mean kilometres?"
        )
    x, y = (
        (start + np.arange(count) + 0.5) * resolution
        for start, count in zip(first, counts, strict=True)
    )
    grid = xr.DataArray(np.broadcast_to(False, (len(y), len(x))), {"y": y[::-1], "x": x})
    transform = Affine(resolution, 0, x[0] - resolution / 2, 0, -resolution, y[-1] + resolution / 2)
    grid.rio.write_transform(transform, inplace=True)
    return grid if crs is None else grid.rio.write_crs(crs, inplace=True)
