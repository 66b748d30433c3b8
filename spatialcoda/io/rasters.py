"""Covariate rasters: found by name, and brought onto one grid."""

import re
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import xarray as xr

from meshes.coordinates import as_crs, describe_crs, reproject
from spatialcoda.data.columns import folded
from spatialcoda.io.layers import checked_layer, regular, spatial_axes, stored_transform
from spatialcoda.io.raster_files import MOST_CELLS as MOST_CELLS
from spatialcoda.io.raster_files import _open
from spatialcoda.runtime.errors import DataError, listing, warn


def named_sources(covariates: Any) -> dict[str, Any]:
    """Each layer as it was given, in order. A band also goes by its description, if free."""
    found: dict[str, Any] = {}
    entries = _entries(covariates)
    for name, source in [entry[:2] for entry in entries if entry[2]]:
        if found.setdefault(name, source) is not source:
            raise DataError(f"Two layers are called {name!r}. Name each in a dict.")
    for name, source, _ in entries:
        if name not in found:
            rivals = {id(entry[1]) for entry in entries if entry[0] == name}
            found[name] = source if len(rivals) == 1 else DataError
    return {name: found[name] for name, _, _ in entries}


def select(sources: dict[str, Any], needed: list[str]) -> tuple[Any, dict[str, Any]]:
    """The first raster, which sets the grid, or None; and the layers that the model uses."""
    by_name = {folded(name): name for name in sources}
    if missing := [name for name in needed if folded(name) not in by_name]:
        raise DataError(
            f"The model needs covariates {listing(missing)}, and the layers are "
            f"{listing(sources) or 'none'}. Pass a dict from name to raster or to a constant."
        )
    layers, checked = {}, {}
    for name in needed:
        if (own := name if name in sources else by_name[folded(name)]) != name:
            warn(f"Took the layer {own!r} for {name!r}.")
        if sources[own] is DataError:
            raise DataError(f"Two bands are described as {own!r}. Name each in a dict.")
        layers[name] = checked[id(sources[own])] = checked_layer(name, sources[own])
    for name, source in sources.items():
        if isinstance(source, xr.DataArray) and spatial_axes(source):
            return checked[id(source)] if id(source) in checked else _grid_of(name, source), layers
    return None, layers


def aligned(layer: Any, grid: xr.DataArray, name: str, *, discrete: bool) -> Any:
    """A layer on the grid. Levels take the nearest cell's value; numbers are interpolated."""
    if not isinstance(layer, xr.DataArray):
        return layer
    own, target = as_crs(layer.rio.crs), as_crs(grid.rio.crs)
    if own is not None and own.is_geographic and target is not None:
        layer = _turned_to(name, layer, grid)
    if (
        own is None or target is None or layer.rio.crs == grid.rio.crs
    ) and layer.shape == grid.shape:
        slack = 1e-3 * abs(stored_transform(grid).a)
        same = layer.isel({a: slice(None, None, _direction(layer, grid, a)) for a in "xy"})
        if all(np.allclose(same[axis], grid[axis], rtol=0, atol=slack) for axis in "xy"):
            return same
    if (own is None) != (target is None) or layer.dtype.kind not in "biuf":
        raise DataError(
            f"Layer {name!r} is on another grid. To be resampled it needs numbers, and both need "
            "a CRS: see .rio.write_crs."
        )
    method = "nearest" if discrete or layer.dtype == bool else "bilinear"
    warn(
        f"Reprojected layer {name!r} from {describe_crs(own)} onto the first layer's grid "
        f"({method})."
    )
    layer = layer.astype(float).rio.write_nodata(np.nan, encoded=False)
    if own is None:  # Any planar CRS serves, if it is the same.
        layer, grid = layer.rio.write_crs(3857), grid.rio.write_crs(3857)
    return layer.rio.reproject_match(grid, resampling=rasterio.enums.Resampling[method])


def _direction(layer: xr.DataArray, grid: xr.DataArray, axis: str) -> int:
    return 1 if (layer[axis][0] < layer[axis][-1]) == (grid[axis][0] < grid[axis][-1]) else -1


def _turned_to(name: str, layer: xr.DataArray, grid: xr.DataArray) -> xr.DataArray:
    """With its longitudes within 180° of the grid's, whether they ran from -180 or from 0."""
    middle = np.array([[grid.x.mean(), grid.y.mean()]], dtype=float)
    centre = reproject(middle, as_crs(grid.rio.crs), as_crs(layer.rio.crs))[0, 0]
    x, transform = layer.x.to_numpy().astype(float), stored_transform(layer)
    whole_globe = np.ptp(x) + 1.5 * abs(transform.a) > 360
    turns = np.nan_to_num(np.floor(((x if whole_globe else x.mean()) - centre) / 360 + 0.5))
    if not turns.any():
        return layer
    turned = layer.assign_coords(x=(x - 360 * turns).round(9)).drop_duplicates("x")
    return regular(name, turned, layer.rio.crs, (transform.a, transform.e))


def _grid_of(name: str, source: xr.DataArray) -> xr.DataArray:
    axes = spatial_axes(source) or ()
    return checked_layer(name, source.isel({d: 0 for d in source.dims if d not in axes}))


def _entries(covariates: Any) -> list[tuple[str, Any, bool]]:
    """Name, layer, and whether the name is the user's own: a key, or that of a file or array."""
    if covariates is None:
        return []
    if isinstance(covariates, list | tuple):
        return [entry for one in covariates for entry in _entries(one)]
    if isinstance(covariates, xr.Dataset):
        mappings = [one.attrs.get("grid_mapping") for one in covariates.values()]
        covariates = covariates.set_coords([name for name in mappings if name in covariates])
    if isinstance(covariates, Mapping):
        return [(str(name), _keyed(str(name), covariates[name]), True) for name in covariates]
    from_file = isinstance(covariates, str | PathLike)
    array = _open(covariates) if from_file else covariates
    if isinstance(array, dict):
        return _entries(array)
    if not isinstance(array, xr.DataArray):
        raise DataError("Covariates must be raster files or xarray objects, or a dict of them.")
    names = np.atleast_1d(array.attrs.get("long_name", [])).tolist()
    if array.sizes.get("band", 1) > 1:
        names = names if len(names) == array.sizes["band"] else array["band"].to_numpy().tolist()
        return [(str(name), array.isel(band=k), False) for k, name in enumerate(names)]
    own = Path(covariates).stem if from_file else array.name
    others = [(str(name), array, False) for name in [*names[: len(names) == 1], array.name]]
    return [(str(own), array, own is not None), *others]


def _keyed(name: str, value: Any) -> Any:
    """Text is a level, unless it names a file or looks like one."""
    if isinstance(value, str):
        exists = Path(value).suffix and Path(value).expanduser().is_file()
        like = re.search(r"(?i)\.(tiff?|vrt|asc|img|nc4?|grd|bil|gpkg|jp2|sdat|rst)$", value)
        value = Path(value) if exists or like else value
    value = _open(value) if isinstance(value, PathLike) else value
    if isinstance(value, dict | xr.Dataset):
        variables = {key: layer for key, layer, _ in _entries(value)}
        if name not in variables and len(variables) > 1:
            raise DataError(
                f"The layer for {name!r} has the variables {listing(variables)}. Pick one."
            )
        return variables.get(name, next(iter(variables.values())))
    return value
