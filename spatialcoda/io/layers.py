"""The gate that every raster layer passes: physical values on a regular grid, with their CRS."""

from typing import Any

import numpy as np
import rioxarray  # noqa: F401 - registers the accessor
import xarray as xr
from rasterio import Affine

from spatialcoda.data.places import axis_of, coordinate_columns
from spatialcoda.io.packing import _physical
from spatialcoda.runtime.errors import DataError, listing

# How far a centre may lie from its place on the grid, in cells.
_JITTER = 0.02


def checked_layer(name: str, value: Any) -> Any:
    """A y × x array without attributes, NaN where it has no data; or a constant."""
    if not isinstance(value, xr.DataArray):
        if np.ndim(value) > 0:
            raise DataError(f"Layer {name!r} needs coordinates: pass a DataArray or a raster file.")
        return value
    if value.ndim == 0:
        return _physical(name, value).to_numpy()[()]
    axes = spatial_axes(value)
    if axes is not None and _is_rotated(value):
        raise DataError(f"Layer {name!r} is on a rotated grid. Turn it with .rio.reproject(crs).")
    value = value.squeeze([d for d in value.dims if value.sizes[d] == 1 and d not in (axes or ())])
    if axes is None or value.ndim != 2 or not all(axis in value.coords for axis in axes):
        raise DataError(
            f"Layer {name!r} has dimensions {listing(value.dims)}. It needs one band, and "
            "coordinates y and x along the axes."
        )
    named, unit = axis_of(axes[0]), str(value[axes[0]].attrs.get("units", ""))
    in_degrees = (named and named.kind == "degrees") or unit.lower().endswith(("_east", "_e"))
    crs = value.rio.crs or ("EPSG:4326" if in_degrees else None)
    if crs and unit == "km" and getattr(crs, "linear_units", "") in ("metre", "meter"):
        value = value.assign_coords({axis: value[axis] * 1000.0 for axis in axes})
    value = value.rename(dict(zip(axes, "xy", strict=True))).transpose("y", "x")
    stored = stored_transform(value)
    plain = xr.DataArray(_physical(name, value).data, {axis: value[axis].data for axis in "yx"})
    return regular(name, plain, crs, (stored.a, stored.e))


def spatial_axes(array: xr.DataArray) -> tuple[Any, Any] | None:
    """The x and y dimensions, by their names or by the CF conventions."""
    marked = {array[d].attrs.get("axis"): d for d in array.dims}
    if {"X", "Y"} <= set(marked):
        return marked["X"], marked["Y"]
    return coordinate_columns(array.dims, degrees_first=False)


def regular(name: str, layer: xr.DataArray, crs: Any, sizes: tuple[float, float]) -> xr.DataArray:
    """With missing rows and columns put in. `sizes` serve for an axis that has one cell."""
    steps = []
    for axis, size in zip("xy", sizes, strict=True):
        gaps = np.diff(layer[axis].to_numpy().astype(float))
        if not ((gaps > 0).all() or (gaps < 0).all()):
            layer = layer.sortby(axis)
        centres = layer[axis].to_numpy().astype(float)
        if len(centres) < 2:
            steps.append(size)
            continue
        gaps, span = np.abs(np.diff(centres)), centres[-1] - centres[0]
        with np.errstate(all="ignore"):
            places = np.append(
                0,
                np.round(
                    gaps / np.median(gaps[gaps < 1.5 * gaps.min()] if gaps.min() else 0)
                ).cumsum(),
            )
            steps.append(span / places[-1])
            off = np.abs((centres - centres[0]) / steps[-1] - places).max()
            rounding = np.spacing(np.abs(layer[axis].to_numpy()).max()) / abs(steps[-1])
        if not (off < _JITTER + 2 * min(rounding, 0.1) and places[-1] < 100 * len(centres)):
            raise DataError(
                f"Layer {name!r} is not on a regular grid: its {axis} is unevenly spaced. "
                "Interpolate it onto one, or pass its cells to predict as a table."
            )
        if places[-1] >= len(centres):
            full = centres[0] + steps[-1] * np.arange(places[-1] + 1)
            full[places.astype(int)] = centres
            layer = layer.assign_coords({axis: centres}).reindex({axis: full})
    if layer.size == 0:
        raise DataError(f"Layer {name!r} has no cells. Check how it was cut.")
    corner = [float(layer[axis][0]) - step / 2 for axis, step in zip("xy", steps, strict=True)]
    transform = Affine(steps[0], 0, corner[0], 0, steps[1], corner[1])
    layer = layer.rio.write_transform(transform, inplace=True)
    return layer.rio.write_crs(crs, inplace=True) if crs else layer


def stored_transform(array: xr.DataArray) -> Affine:
    mapping = array.coords.get(array.rio.grid_mapping)
    text = None if mapping is None else mapping.attrs.get("GeoTransform")
    return Affine.from_gdal(*map(float, text.split())) if text else Affine.scale(1, -1)


def _is_rotated(array: xr.DataArray) -> bool:
    stored = stored_transform(array)
    return abs(stored.b) + abs(stored.d) > 1e-9 * abs(stored.a)
