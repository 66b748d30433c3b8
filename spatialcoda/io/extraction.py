"""Reading layers at sites, as a raster prediction would read the cells that hold them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from meshes.coordinates import as_crs, in_degrees
from meshes.longitudes import wrapped
from spatialcoda.data.columns import matching_labels
from spatialcoda.data.levels import translated
from spatialcoda.data.table import Table
from spatialcoda.io import rasters
from spatialcoda.io.layers import stored_transform
from spatialcoda.runtime.errors import DataError, listing, warn
from spatialcoda.runtime.hints import TableLike


def extract(
    layers: object,
    sites: TableLike,
    *,
    categories: Mapping[str, Mapping[Any, object]] | None = None,
) -> pd.DataFrame:
    """Return the sites, with a column for each layer.

    A site gets the value of its cell, as `Fit.predict_raster` would read it. Give both the same
    layers, in the same order, since the first one sets the grid.

    Parameters
    ----------
    layers
        Files, a folder of them, xarray objects or a dict, as for `Fit.predict_raster`.
    sites : GeoDataFrame, or DataFrame with coordinates
        A polygon or a line is read at its centroid. A site outside the grid gets NaN.
    categories : dict, optional
        For a categorical layer, its codes' levels: ``{"soil": {1: "peat", 2: "loam"}}``.
    """
    table, categories = Table.of(sites), categories or {}
    sources = rasters.named_sources(layers, aliases=False)
    if str(None) in sources:
        raise DataError("A layer has no name. Pass a dict from each column's name to its layer.")
    grid, checked = rasters.select(sources, list(sources))
    if grid is None:
        raise DataError("extract needs a raster among its layers, and then the sites.")
    if unknown := set(categories) - set(checked):
        raise DataError(f"categories names {sorted(unknown)}; the layers are {listing(checked)}.")

    cells, is_inside = _cells_of(table, grid)
    columns = {}
    for name, layer in checked.items():
        if isinstance(layer, xr.DataArray):
            on_grid = rasters.aligned(layer, grid, name, discrete=name in categories)
            values = pd.Series(on_grid.isel(cells).to_numpy()).where(is_inside)
            values = values.replace([np.inf, -np.inf], np.nan)
        else:
            values = pd.Series(layer, range(len(table)))
        columns[name] = translated(values, categories[name]) if name in categories else values
    extracted = pd.DataFrame(columns).set_axis(table.index)
    _report_gaps(table, extracted, is_inside)

    frame = sites if isinstance(sites, pd.DataFrame) else table.to_frame(table.frame)
    replaced = [label for name in columns for label in matching_labels(table.frame.columns, name)]
    if replaced:
        warn(f"The layers replaced the sites' own {listing(replaced)}.")
    return pd.concat([frame.drop(columns=replaced), extracted], axis=1)


def _cells_of(sites: Table, grid: xr.DataArray) -> tuple[dict[str, xr.DataArray], np.ndarray]:
    """Return each site's position along the grid's axes, and whether it lies on the grid."""
    crs = as_crs(grid.rio.crs)
    x, y = sites.coordinates(crs).T
    if in_degrees(crs or sites.located().crs):
        x = wrapped(x, float(grid.x.mean()))
    transform, cells = stored_transform(grid), {}
    is_inside = np.ones(len(sites), dtype=bool)
    for axis, values, step in (("x", x, transform.a), ("y", y, transform.e)):
        positions = np.floor((values - float(grid[axis][0])) / step + 0.5)
        is_on_axis = (positions >= 0) & (positions < grid.sizes[axis])
        cells[axis] = xr.DataArray(np.where(is_on_axis, positions, 0).astype(int), dims="site")
        is_inside &= is_on_axis
    if not is_inside.any():
        raise DataError("No site lies on the layers' grid. Check the CRS and the unit of both.")
    return cells, is_inside


def _report_gaps(sites: Table, extracted: pd.DataFrame, is_inside: np.ndarray) -> None:
    is_missing = extracted.isna().to_numpy() & is_inside[:, None]
    sentences = []
    if not is_inside.all():
        sentences.append(f"The layers' grid does not reach {sites.name_rows(~is_inside)}.")
    if is_missing.any():
        names = listing(extracted.columns[is_missing.any(axis=0)], 3)
        sentences.append(f"{names} has no data at {sites.name_rows(is_missing.any(axis=1))}.")
    if sentences:
        warn(f"{' '.join(sentences)} Those values are NaN.")
