"""Bringing the covariates of a raster prediction onto one grid.

`named_sources` names all that the user gave, `select` checks the layers that the model uses, and
`aligned` puts each of those on the grid of the first raster.
"""

import re
from collections.abc import Mapping
from enum import Enum, auto
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeGuard

import numpy as np
import pandas as pd
import xarray as xr
from rasterio.enums import Resampling

from meshes.coordinates import as_crs, describe_crs, reproject
from meshes.longitudes import wrapped
from spatialcoda.data.columns import normalised_name
from spatialcoda.io.layers import (
    Layer,
    checked_layer,
    checked_raster,
    regular,
    spatial_axes,
    stored_transform,
)
from spatialcoda.io.raster_files import cells_in, open_raster
from spatialcoda.runtime.errors import DataError, listing, warn
from spatialcoda.runtime.hints import FilePath

_RASTER_FILE_NAME = r"(?i)\.(tiff?|vrt|asc|img|nc4?|grd|bil|gpkg|jp2|sdat|rst)$"
# Two grids are the same if their centres differ by at most this many cells.
_SAME_GRID_TOLERANCE = 1e-3
# A layer of codes has at most these values, and these cells for each.
_MOST_CODES, _CELLS_PER_CODE = 50, 10
# Resampling needs a CRS. Between two grids that have none, any planar one serves.
_ANY_PLANAR_CRS = 3857


class Ambiguous(Enum):
    """A marker for a name that several bands have. Such a name is refused only if it is used."""

    NAME = auto()


class _NamedLayer(NamedTuple):
    """A layer under one of its names.

    A key, or the name of a file or array, is explicit. A band's description or number is not.
    """

    name: str
    layer: Layer
    is_explicit: bool
    is_alias: bool = False


def named_sources(covariates: object, *, aliases: bool = True) -> dict[str, Layer | Ambiguous]:
    """Return each layer by its name, unchecked and in the order given.

    `covariates` is a file, a folder, an xarray object, or a list or dict of those; a dict may hold
    constants too. With `aliases`, a lone band also goes by its description, if no layer has
    that name.
    """
    entries = [entry for entry in _named_layers(covariates) if aliases or not entry.is_alias]
    explicit: dict[str, Layer] = {}
    for name, layer, is_explicit, _ in entries:
        if is_explicit and explicit.setdefault(name, layer) is not layer:
            raise DataError(f"Two layers are called {name!r}. Name each in a dict.")

    sources: dict[str, Layer | Ambiguous] = {}
    for name, layer, *_ in entries:
        if name in explicit:
            sources[name] = explicit[name]
        elif sources.setdefault(name, layer) is not layer:
            sources[name] = Ambiguous.NAME
    return sources


def files_in(folder: FilePath) -> list[Path]:
    """Return a folder's rasters, those with the most cells first, so that they set the grid.

    A GeoPackage there more likely holds the sites.
    """
    paths = sorted(Path(folder).expanduser().iterdir())
    files = [
        path
        for path in paths
        if re.search(_RASTER_FILE_NAME, path.name)
        and path.suffix.lower() != ".gpkg"
        and not path.name.startswith(".")
    ]
    if not files:
        raise DataError(f"The folder {str(folder)!r} holds no rasters, such as .tif or .nc files.")
    return sorted(files, key=cells_in, reverse=True)


def is_folder(path: object) -> TypeGuard[FilePath]:
    return isinstance(path, str | PathLike) and Path(path).expanduser().is_dir()


def cells_of_first_file(covariates: object) -> int:
    """Return the size of the grid without reading it, if a file sets it. Otherwise return zero."""
    if is_folder(covariates):
        covariates = files_in(covariates)
    if isinstance(covariates, Mapping) and not isinstance(covariates, xr.Dataset):
        covariates = [
            layer
            for layer in covariates.values()
            if isinstance(layer, PathLike | xr.DataArray | xr.Dataset)
            or (isinstance(layer, str) and names_a_file(layer))
        ]
    if isinstance(covariates, list | tuple) and covariates:
        return cells_of_first_file(covariates[0])
    return cells_in(covariates) if isinstance(covariates, str | PathLike) else 0


def select(
    sources: Mapping[str, Layer | Ambiguous], needed: list[str]
) -> tuple[xr.DataArray | None, dict[str, Layer]]:
    """Return the grid, and the checked layers that the model needs.

    The first raster sets the grid, even if the model does not use it. With no raster it is None.
    """
    name_by_folded_name = {normalised_name(name): name for name in sources}
    missing = [name for name in needed if normalised_name(name) not in name_by_folded_name]
    if missing:
        raise DataError(
            f"The model needs covariates {listing(missing)}, and the layers are "
            f"{listing(sources) or 'none'}. Pass a dict from name to raster or to a constant."
        )

    layers: dict[str, Layer] = {}
    checked_by_id: dict[int, Layer] = {}
    for name in needed:
        source_name = name
        if name not in sources:
            source_name = name_by_folded_name[normalised_name(name)]
            warn(f"Took the layer {source_name!r} for {name!r}.")
        source = sources[source_name]
        if isinstance(source, Ambiguous):
            raise DataError(f"Two bands are described as {source_name!r}. Name each in a dict.")
        layers[name] = checked_layer(name, source)
        checked_by_id[id(source)] = layers[name]
    return _first_grid(sources, checked_by_id), layers


def aligned(layer: xr.DataArray, grid: xr.DataArray, name: str, *, discrete: bool) -> xr.DataArray:
    """Put a layer on the grid. Codes take the nearest cell's value; numbers are interpolated."""
    layer_crs = as_crs(layer.rio.crs)
    grid_crs = as_crs(grid.rio.crs)
    if layer_crs is not None and layer_crs.is_geographic and grid_crs is not None:
        layer = _wrap_longitudes(name, layer, grid)

    may_share_crs = layer_crs is None or grid_crs is None or layer.rio.crs == grid.rio.crs
    if may_share_crs and layer.shape == grid.shape and _have_same_centres(layer, grid):
        return layer

    only_one_has_crs = (layer_crs is None) != (grid_crs is None)
    if only_one_has_crs or layer.dtype.kind not in "biuf":
        raise DataError(
            f"Layer {name!r} is on another grid. To be resampled it needs numbers, and both need "
            "a CRS: see .rio.write_crs."
        )
    layer = layer.compute()
    is_discrete = discrete or _holds_codes(layer.to_numpy())
    method = Resampling.nearest if is_discrete else Resampling.bilinear
    warn(
        f"Reprojected layer {name!r} from {describe_crs(layer_crs)} onto the first layer's grid "
        f"({method.name})."
    )
    values = layer.astype(float).rio.write_nodata(np.nan, encoded=False)
    if layer_crs is None:
        values = values.rio.write_crs(_ANY_PLANAR_CRS)
        grid = grid.rio.write_crs(_ANY_PLANAR_CRS)
    return values.rio.reproject_match(grid, resampling=method)


def _holds_codes(values: np.ndarray) -> bool:
    """Say whether a layer has few values, all whole and repeated. This needs no model."""
    distinct = pd.unique(values[np.isfinite(values)]).astype(float)
    is_few = len(distinct) <= min(_MOST_CODES, max(values.size / _CELLS_PER_CODE, 2))
    return is_few and bool((distinct % 1 == 0).all())


def _named_layers(covariates: object) -> list[_NamedLayer]:
    """Open any files, and list every layer under each name that it goes by."""
    if covariates is None:
        return []
    if is_folder(covariates):
        covariates = files_in(covariates)
    if isinstance(covariates, list | tuple):
        return [entry for member in covariates for entry in _named_layers(member)]
    if isinstance(covariates, xr.Dataset):
        covariates = _with_grid_mappings_as_coordinates(covariates)
    if isinstance(covariates, Mapping):
        return [
            _NamedLayer(str(key), _layer_for_key(str(key), covariates[key]), is_explicit=True)
            for key in covariates
        ]
    if isinstance(covariates, str | PathLike):
        content = open_raster(covariates)
        if isinstance(content, dict):
            return _named_layers(content)
        return _named_bands(content, Path(covariates).stem)
    if isinstance(covariates, xr.DataArray):
        return _named_bands(covariates, covariates.name)
    raise DataError("Covariates must be raster files or xarray objects, or a dict of them.")


def _with_grid_mappings_as_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """Make the variables that hold a CRS into coordinates, so that each layer carries its own."""
    grid_mappings = [variable.attrs.get("grid_mapping") for variable in dataset.values()]
    return dataset.set_coords([name for name in grid_mappings if name in dataset])


def _named_bands(array: xr.DataArray, explicit_name: object) -> list[_NamedLayer]:
    """Name several bands by their descriptions or numbers, and a lone band in every way known."""
    descriptions = np.atleast_1d(array.attrs.get("long_name", [])).tolist()
    band_count = array.sizes.get("band", 1)
    if band_count > 1:
        all_described = len(descriptions) == band_count
        names = descriptions if all_described else array["band"].to_numpy().tolist()
        return [
            _NamedLayer(str(name), array.isel(band=band), is_explicit=False)
            for band, name in enumerate(names)
        ]
    names = [explicit_name, descriptions[0] if len(descriptions) == 1 else None, array.name]
    first, *others = [name for name in names if name is not None] or [None]
    return [
        _NamedLayer(str(first), array, is_explicit=explicit_name is not None),
        *(_NamedLayer(str(name), array, is_explicit=False, is_alias=True) for name in others),
    ]


def _layer_for_key(key: str, value: Layer | FilePath | xr.Dataset) -> Layer:
    """Return the one layer that a value in the user's dict stands for."""
    if isinstance(value, str) and names_a_file(value):
        value = Path(value)
    content = open_raster(value) if isinstance(value, PathLike) else value
    if not isinstance(content, dict | xr.Dataset):
        return content
    variables = {entry.name: entry.layer for entry in _named_layers(content)}
    if key in variables:
        return variables[key]
    if len(variables) > 1:
        raise DataError(f"The layer for {key!r} has the variables {listing(variables)}. Pick one.")
    return next(iter(variables.values()))


def names_a_file(text: str) -> bool:
    """Tell whether text names a file, or looks as if it did. Any other text is a level."""
    if Path(text).suffix and Path(text).expanduser().is_file():
        return True
    return bool(re.search(_RASTER_FILE_NAME, text))


def _first_grid(
    sources: Mapping[str, Layer | Ambiguous], checked_by_id: Mapping[int, Layer]
) -> xr.DataArray | None:
    """Return the first raster, checked. A second check would repeat its work and its warnings."""
    for name, source in sources.items():
        if not isinstance(source, xr.DataArray):
            continue
        axes = spatial_axes(source)
        if axes is None:
            continue
        checked = checked_by_id.get(id(source))
        if isinstance(checked, xr.DataArray):
            return checked
        first_band = source.isel({dim: 0 for dim in source.dims if dim not in axes})
        return checked_raster(name, first_band)
    return None


def _wrap_longitudes(name: str, layer: xr.DataArray, grid: xr.DataArray) -> xr.DataArray:
    """Move a layer's longitudes to within 180° of the grid's, whether they ran from -180 or 0."""
    grid_centre = np.array([[grid.x.mean(), grid.y.mean()]], dtype=float)
    central_longitude = reproject(grid_centre, as_crs(grid.rio.crs), as_crs(layer.rio.crs))[0, 0]
    longitudes = layer.x.to_numpy().astype(float)
    transform = stored_transform(layer)

    # A layer that circles the globe is cut and joined again. Any other moves in one piece.
    circles_the_globe = np.ptp(longitudes) + 1.5 * abs(transform.a) > 360
    anchors = longitudes if circles_the_globe else longitudes.mean(keepdims=True)
    shifts = np.nan_to_num(wrapped(anchors, central_longitude) - anchors).round()
    if not shifts.any():
        return layer
    # After rounding, a column that the layer holds at both ends has one longitude.
    moved = layer.assign_coords(x=(longitudes + shifts).round(9)).drop_duplicates("x")
    return regular(name, moved, layer.rio.crs, (transform.a, transform.e))


def _have_same_centres(layer: xr.DataArray, grid: xr.DataArray) -> bool:
    tolerance = _SAME_GRID_TOLERANCE * abs(stored_transform(grid).a)
    return all(np.allclose(layer[axis], grid[axis], rtol=0, atol=tolerance) for axis in ("x", "y"))
