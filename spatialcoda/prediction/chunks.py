"""The chunks of a raster."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from spatialcoda.data.table import Table
from spatialcoda.prediction.extrapolation import Excess
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import Request, predict_rows
from spatialcoda.runtime.errors import warn
from spatialcoda.runtime.threads import single_threaded_blas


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
