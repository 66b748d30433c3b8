"""Covariate rasters, brought onto one grid."""

from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rioxarray
import xarray as xr

from meshes.coordinates import as_crs, describe_crs
from spatialcoda.data.columns import coordinate_columns, folded
from spatialcoda.runtime.errors import DataError, existing_file, listing, warn

MOST_CELLS = 2_000_000_000


def named_layers(covariates: Any) -> dict[str, Any]:
    """Each layer as a y × x array, or a constant."""
    if covariates is None:
        return {}
    if isinstance(covariates, list | tuple):
        return {name: layer for one in covariates for name, layer in named_layers(one).items()}
    if isinstance(covariates, Mapping):
        return {
            str(name): _layer(str(name), value, covariates) for name, value in covariates.items()
        }
    array = _open(covariates) if isinstance(covariates, str | PathLike) else covariates
    if not isinstance(array, xr.DataArray):
        raise DataError("Covariates must be GeoTIFF paths or xarray objects, or a dict of them.")
    names = np.atleast_1d(array.attrs.get("long_name", [])).tolist()
    if array.sizes.get("band", 1) == 1:
        own = [Path(covariates).stem] if isinstance(covariates, str | PathLike) else [array.name]
        return dict.fromkeys(map(str, own + names), _layer(str(own[0]), array, None))
    if len(names) != array.sizes["band"]:
        names = array["band"].to_numpy().tolist()
    return {str(name): _layer(str(name), array.isel(band=k), None) for k, name in enumerate(names)}


def select(layers: dict[str, Any], needed: list[str]) -> dict[str, Any]:
    """The layers that the model uses."""
    by_name = {folded(name): layer for name, layer in layers.items()}
    if missing := [name for name in needed if folded(name) not in by_name]:
        raise DataError(
            f"The model needs covariates {listing(missing)}, and the layers are "
            f"{listing(layers) or 'none'}. Pass a dict from name to raster or to a constant."
        )
    return {name: layers.get(name, by_name[folded(name)]) for name in needed}


def aligned(layer: Any, grid: xr.DataArray, name: str, factors: Collection[str]) -> Any:
    """A layer on the grid. Levels take the nearest cell's value; numbers are interpolated."""
    if not isinstance(layer, xr.DataArray):
        return layer
    same_crs = layer.rio.crs is None or grid.rio.crs is None or layer.rio.crs == grid.rio.crs
    if same_crs and layer.shape == grid.shape:
        slack = 1e-6 * np.ptp(grid.x.to_numpy()) / grid.shape[1]
        if all(np.allclose(layer[axis], grid[axis], rtol=0, atol=slack) for axis in "xy"):
            return layer
    if layer.rio.crs is None or grid.rio.crs is None or layer.dtype.kind not in "biuf":
        raise DataError(
            f"Layer {name!r} is on another grid, and needs a CRS and numbers to be resampled."
        )
    method = "nearest" if name in factors else "bilinear"
    warn(
        f"Reprojected layer {name!r} from {describe_crs(as_crs(layer.rio.crs))} onto the first "
        f"layer's grid ({method})."
    )
    layer = layer.astype(float).rio.write_nodata(np.nan, encoded=False)
    return layer.rio.reproject_match(grid, resampling=rasterio.enums.Resampling[method])


def _open(path: Any) -> Any:
    path = existing_file(path)
    try:
        return rioxarray.open_rasterio(path, mask_and_scale=True, cache=False)
    except (rasterio.errors.RasterioError, rioxarray.exceptions.RioXarrayError) as error:
        raise DataError(f"Cannot read {str(path)!r} as a raster: {error}") from error


def _layer(name: str, value: Any, parent: Any) -> Any:
    if isinstance(value, PathLike) or (isinstance(value, str) and _is_path(value)):
        value = _open(value)
    if not isinstance(value, xr.DataArray):
        if np.ndim(value) > 0:
            raise DataError(f"Layer {name!r} needs coordinates: pass a DataArray or a GeoTIFF.")
        return value
    if value.ndim == 0:
        return value.item()
    crs = value.rio.crs or (parent.rio.crs if isinstance(parent, xr.Dataset) else None)
    axes = coordinate_columns(value.dims, degrees_first=False)
    value = value.squeeze([d for d in value.dims if value.sizes[d] == 1 and d not in (axes or ())])
    if axes is None or value.ndim != 2 or not all(axis in value.coords for axis in axes):
        raise DataError(
            f"Layer {name!r} has dimensions {listing(value.dims)}. It needs one band, and "
            "coordinates y and x along the axes."
        )
    if crs is None and folded(axes[1]).startswith("lat"):
        crs = "EPSG:4326"
    value = value.rename(dict(zip(axes, "xy", strict=True))).transpose("y", "x")
    if (nodata := value.rio.nodata) is not None and nodata == nodata:
        value = value.where(value != nodata)
    return value.rio.write_crs(crs) if crs else value


def _is_path(text: str) -> bool:
    return Path(text).suffix.lower() in (".tif", ".tiff", ".vrt", ".asc", ".img", ".nc")
