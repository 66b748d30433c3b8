"""Predict a raster one chunk of cells at a time, either at once or lazily with Dask.

The cells' centres are a column `y` and a row `x`, which broadcast to the raster's shape. A result
is bands × rows × columns, in single precision. It has a band for each of the request's columns,
and a last one that marks extrapolation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from pyproj import CRS

from spatialcoda.data.levels import translated
from spatialcoda.data.table import Table
from spatialcoda.prediction.extrapolation import Excess
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import predict_rows
from spatialcoda.prediction.recent import RecentChunks
from spatialcoda.prediction.request import Categories, Request
from spatialcoda.runtime.errors import warn
from spatialcoda.runtime.progress import progress_bar
from spatialcoda.runtime.threads import blocks, single_threaded_blas

if TYPE_CHECKING:
    import dask.array

# A strip holds no more of the layers' values than this.
_STRIP_VALUES = 8_000_000

# These are the lengths of the chunks along y, and along x.
ChunkLengths: TypeAlias = tuple[tuple[int, ...], ...]


class ChunkReport(NamedTuple):
    """Holds what a warning may have to say of one chunk."""

    # So many cells have every covariate, and lie inside any boundary.
    wanted_cells: int
    # So many of those cannot be predicted, as when they lie outside the mesh.
    invalid_cells: int
    # This sentence names the levels that the fit never saw. It is empty if there are none.
    unseen_levels: str
    excess: Excess


@dataclass(frozen=True)
class RasterJob:
    """Holds what every chunk needs, in a form that can travel to a worker.

    Attributes
    ----------
    region
        The boundary as WKB in the raster's `crs`, or None.
    constants
        The covariates that have one value in all cells.
    names
        The names of the other covariates, in the order in which their layers are passed.
    recent
        The latest chunks of a lazy raster.
    """

    fitted: FittedModel
    request: Request
    crs: CRS | None
    region: bytes | None
    constants: dict[str, object]
    names: list[str]
    categories: Categories
    recent: RecentChunks[ChunkReport] = field(default_factory=RecentChunks)

    @property
    def band_count(self) -> int:
        return len(self.request.columns(self.fitted)) + 1

    def table(self, y: np.ndarray, x: np.ndarray, layers: Sequence[np.ndarray]) -> Table:
        """Return a table with a row for each cell, in which infinite values count as missing."""
        xy = np.column_stack([axis.ravel() for axis in np.broadcast_arrays(x, y)])
        columns = {name: layer.ravel() for name, layer in zip(self.names, layers, strict=True)}
        frame = pd.DataFrame(columns | self.constants, index=range(len(xy)))
        frame = frame.replace([np.inf, -np.inf], np.nan)
        for name, level_of_code in self.categories.items():
            frame[name] = translated(frame[name], level_of_code)
        return Table(frame, xy, self.crs)

    def predict(
        self, y: np.ndarray, x: np.ndarray, layers: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, ChunkReport]:
        """Return the bands of one chunk, and its report."""
        cells = self.table(y, x, layers)
        is_wanted = self._is_wanted(cells)
        bands = np.full((self.band_count, len(cells)), np.nan, dtype=np.float32)
        if is_wanted.any():
            bands[:, is_wanted], report = self._predict_cells(cells.take(is_wanted))
        else:
            report = ChunkReport(wanted_cells=0, invalid_cells=0, unseen_levels="", excess={})
        return bands.reshape(-1, y.size, x.size), report

    def warn_of(self, reports: Sequence[ChunkReport]) -> None:
        """Warn once of the cells that cannot be predicted, and once of extrapolation."""
        invalid_cells = sum(report.invalid_cells for report in reports)
        if invalid_cells:
            sentences = [report.unseen_levels for report in reports if report.unseen_levels]
            if sentences:
                unseen_levels = " ".join(dict.fromkeys(sentences))
                subject = f"{unseen_levels} Those cells, and any outside the mesh,"
            else:
                subject = "Those outside the mesh"
            warn(f"{invalid_cells} cells cannot be predicted. {subject} are no-data.")
        wanted_cells = sum(report.wanted_cells for report in reports)
        self.fitted.intake.ranges.report(
            [report.excess for report in reports], wanted_cells, "cells"
        )

    def _is_wanted(self, cells: Table) -> np.ndarray:
        """Return a mask of the cells that have every covariate, and lie inside any boundary."""
        is_complete = cells.frame.notna().all(axis=1).to_numpy()
        if self.region is None:
            return is_complete
        # A prepared shape must not be shared between threads, so each chunk makes a new one.
        region = shapely.from_wkb(self.region)
        shapely.prepare(region)
        x, y = cells.coordinates(None).T
        return is_complete & shapely.intersects_xy(region, x, y)

    def _predict_cells(self, cells: Table) -> tuple[list[np.ndarray], ChunkReport]:
        fitted, scenarios = self.fitted, self.request.scenarios
        stacked = scenarios.stacked(cells)
        rows = fitted.intake.rows(stacked, scenarios)
        with single_threaded_blas():
            columns = predict_rows(fitted, rows, self.request)
        marks, excess = fitted.intake.ranges.beyond(stacked, len(scenarios))
        bands = [*columns.values(), marks]
        report = ChunkReport(
            wanted_cells=len(cells),
            invalid_cells=int((~scenarios.in_all(rows.valid)).sum()),
            unseen_levels=fitted.survey.describe_unseen_levels(stacked),
            excess=excess,
        )
        return bands, report


def predict_in_strips(
    job: RasterJob,
    y: np.ndarray,
    x: np.ndarray,
    layers: Sequence[xr.DataArray],
    chunk_size: int,
    progress: bool | None,
) -> np.ndarray:
    """Compute the bands now, in strips of whole rows that hold about `chunk_size` cells."""
    bands = np.empty((job.band_count, y.size, x.size), dtype=np.float32)
    reports = []
    stacked_rows = min(chunk_size, _STRIP_VALUES // max(len(layers), 1))
    strips = blocks(y.size, stacked_rows // len(job.request.scenarios) // x.size)
    with progress_bar(progress, "Predicting", total=len(strips)) as tick:
        for strip in strips:
            strip_layers = [layer[strip].to_numpy() for layer in layers]
            bands[:, strip], report = job.predict(y[strip], x, strip_layers)
            reports.append(report)
            tick()
    job.warn_of(reports)
    if not any(report.wanted_cells for report in reports):
        warn("The raster is empty: no cell has every covariate and lies inside any boundary.")
    return bands


def predict_lazily(
    job: RasterJob,
    y: np.ndarray,
    x: np.ndarray,
    layers: Sequence[xr.DataArray],
    chunks: ChunkLengths,
) -> "dask.array.Array":
    """Return the bands as a Dask array. Each chunk gives its warnings when it is computed."""
    import dask
    import dask.array

    y_chunks, x_chunks = chunks
    lazy_y = dask.array.from_array(y, (y_chunks, 1))
    lazy_x = dask.array.from_array(x, (1, x_chunks))
    lazy_layers = [layer.chunk({"y": y_chunks, "x": x_chunks}).data for layer in layers]
    # One task holds the model, so it travels to each worker once.
    shared_job = dask.delayed(job, pure=False, traverse=False)
    return dask.array.map_blocks(
        _lazy_chunk,
        shared_job,
        lazy_y,
        lazy_x,
        *lazy_layers,
        new_axis=0,
        chunks=((job.band_count,), y_chunks, x_chunks),
        meta=np.empty((0, 0, 0), dtype=np.float32),
    )


def _lazy_chunk(job: RasterJob, y: np.ndarray, x: np.ndarray, *layers: np.ndarray) -> np.ndarray:
    from dask.base import tokenize

    # The key holds the layers' values, since their source may change between computations.
    bands, report = job.recent.get(tokenize(y, x, *layers), lambda: job.predict(y, x, layers))
    job.warn_of([report])
    return bands
