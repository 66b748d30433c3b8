"""Checking a raster layer. Each comes out as physical values on a regular grid, with its CRS."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import pyproj
import rasterio
import rioxarray  # noqa: F401 - registers the accessor
import xarray as xr
from rasterio import Affine

from spatialcoda.data.places import axis_of, coordinate_columns
from spatialcoda.io.packing import physical_values
from spatialcoda.runtime.errors import DataError, listing

# A covariate is either a raster, or one value for all cells.
Constant: TypeAlias = str | float | np.generic | pd.Timestamp
Layer: TypeAlias = xr.DataArray | Constant

# A centre may lie this many cells from its place on the grid.
_CENTRE_TOLERANCE = 0.02
# The rounding of a coordinate is allowed for too, up to this many cells.
_MOST_ROUNDING = 0.1
# Gaps below this multiple of the smallest lie between neighbours. Wider ones skip cells.
_NEIGHBOUR_GAP = 1.5
# Putting in the missing cells may lengthen an axis by less than this factor.
_MOST_GROWTH = 100
# A grid is rotated if its transform's cross terms exceed this fraction of a cell's width.
_ROTATION_TOLERANCE = 1e-9


class _AxisGrid(NamedTuple):
    """The signed step of an evenly spaced axis, and the index on it of each centre."""

    step: float
    indices: np.ndarray


def checked_layer(name: str, layer: Layer) -> Layer:
    """Return a constant as a scalar, and a raster as `checked_raster` does."""
    if not isinstance(layer, xr.DataArray):
        if np.ndim(layer) > 0:
            raise DataError(f"Layer {name!r} needs coordinates: pass a DataArray or a raster file.")
        return layer
    if layer.ndim == 0:
        return physical_values(name, layer).to_numpy()[()]
    return checked_raster(name, layer)


def checked_raster(name: str, raster: xr.DataArray) -> xr.DataArray:
    """Return a y × x array on a regular grid, without attributes and with NaN for no data."""
    axes = spatial_axes(raster)
    if axes is not None and _is_rotated(raster):
        raise DataError(f"Layer {name!r} is on a rotated grid. Turn it with .rio.reproject(crs).")
    other_dimensions = [dim for dim in raster.dims if dim not in (axes or ())]
    raster = raster.squeeze([dim for dim in other_dimensions if raster.sizes[dim] == 1])
    if axes is None or raster.ndim != 2 or not all(axis in raster.coords for axis in axes):
        raise DataError(
            f"Layer {name!r} has dimensions {listing(raster.dims)}. It needs one band, and "
            "coordinates y and x along the axes."
        )

    x_axis, y_axis = axes
    unit = str(raster[x_axis].attrs.get("units", ""))
    crs = raster.rio.crs
    if not crs:
        crs = "EPSG:4326" if _is_longitude(x_axis, unit) else None
        if not crs and raster.attrs.get("grid_mapping") not in (None, *raster.coords):
            raise DataError(
                f"Layer {name!r} has left its CRS behind, in {raster.attrs['grid_mapping']!r}. "
                'Open its file with decode_coords="all", or pass the whole Dataset.'
            )
    elif unit == "km" and crs.linear_units in ("metre", "meter"):
        raster = raster.assign_coords({axis: raster[axis] * 1000.0 for axis in axes})

    raster = raster.rename({x_axis: "x", y_axis: "y"}).transpose("y", "x")
    transform = stored_transform(raster)
    values = physical_values(name, raster).data
    bare = xr.DataArray(values, {"y": raster["y"].data, "x": raster["x"].data})
    return regular(name, bare, crs, (transform.a, transform.e))


def spatial_axes(array: xr.DataArray) -> tuple[Hashable, Hashable] | None:
    """Return the x and y dimensions, found by the CF attribute `axis` or else by their names."""
    dimension_of_axis = {array[dim].attrs.get("axis"): dim for dim in array.dims}
    if "X" in dimension_of_axis and "Y" in dimension_of_axis:
        return dimension_of_axis["X"], dimension_of_axis["Y"]
    return coordinate_columns(array.dims, degrees_first=False)


def stored_transform(array: xr.DataArray) -> Affine:
    """Return the affine transform that the array carries, or else one of unit cells, north up.

    Its `a` and `e` are the signed steps in x and y, and its `b` and `d` rotate the grid.
    """
    grid_mapping = array.coords.get(array.rio.grid_mapping)
    text = None if grid_mapping is None else grid_mapping.attrs.get("GeoTransform")
    if not text:
        return Affine.scale(1, -1)
    return Affine.from_gdal(*map(float, text.split()))


def regular(
    name: str,
    layer: xr.DataArray,
    crs: pyproj.CRS | rasterio.CRS | str | None,
    sizes: tuple[float, float],
) -> xr.DataArray:
    """Turn a layer north up, put in its missing rows and columns, and write its transform and CRS.

    `sizes` are the steps in x and y. They serve only for an axis that has one cell.
    """
    layer, x_step = _evenly_spaced(name, layer, "x", abs(sizes[0]))
    layer, y_step = _evenly_spaced(name, layer, "y", -abs(sizes[1]))
    if layer.size == 0:
        raise DataError(f"Layer {name!r} has no cells. Check how it was cut.")
    x_corner = float(layer["x"][0]) - x_step / 2
    y_corner = float(layer["y"][0]) - y_step / 2
    transform = Affine(x_step, 0, x_corner, 0, y_step, y_corner)
    layer = layer.rio.write_transform(transform, inplace=True)
    return layer.rio.write_crs(crs, inplace=True) if crs else layer


def _evenly_spaced(
    name: str, layer: xr.DataArray, axis: str, default_step: float
) -> tuple[xr.DataArray, float]:
    """Return the layer in the direction of `default_step` with no cell skipped, and its step."""
    gaps = np.diff(layer[axis].to_numpy().astype(float)) * default_step
    if (gaps < 0).all():
        layer = layer.isel({axis: slice(None, None, -1)})
    elif not (gaps > 0).all():
        layer = layer.sortby(axis, ascending=default_step > 0)
    if layer.sizes[axis] < 2:
        return layer, default_step

    grid = _fit_axis_grid(layer[axis].to_numpy())
    if grid is None:
        raise DataError(
            f"Layer {name!r} is not on a regular grid: its {axis} is unevenly spaced. "
            "Interpolate it onto one, or pass its cells to predict as a table."
        )
    centres = layer[axis].to_numpy().astype(float)
    cell_count = grid.indices[-1] + 1
    if cell_count > len(centres):
        all_centres = centres[0] + grid.step * np.arange(cell_count)
        # `reindex` matches exactly, so the cells that exist keep their own coordinates.
        all_centres[grid.indices] = centres
        layer = layer.assign_coords({axis: centres}).reindex({axis: all_centres})
    return layer, grid.step


def _fit_axis_grid(coordinates: np.ndarray) -> _AxisGrid | None:
    """Find the even spacing on which ordered coordinates lie, or return None if there is none."""
    centres = coordinates.astype(float)
    gaps = np.abs(np.diff(centres))
    # A repeated centre gives a step of zero. The errors are then NaN, and fail the test below.
    with np.errstate(all="ignore"):
        rough_step = np.median(gaps[gaps < _NEIGHBOUR_GAP * gaps.min()]) if gaps.min() else 0.0
        indices = np.append(0, np.round(gaps / rough_step).cumsum())
        step = (centres[-1] - centres[0]) / indices[-1]
        worst_error = np.abs((centres - centres[0]) / step - indices).max()
        rounding = np.spacing(np.abs(coordinates).max()) / abs(step)
    tolerance = _CENTRE_TOLERANCE + 2 * min(rounding, _MOST_ROUNDING)
    if worst_error < tolerance and indices[-1] < _MOST_GROWTH * len(centres):
        return _AxisGrid(step, indices.astype(int))
    return None


def _is_longitude(dimension: Hashable, unit: str) -> bool:
    """Tell whether the x axis is in degrees, by its name or by a unit such as "degrees_east"."""
    axis = axis_of(dimension)
    named_as_degrees = axis is not None and axis.kind == "degrees"
    return named_as_degrees or unit.lower().endswith(("_east", "_e"))


def _is_rotated(array: xr.DataArray) -> bool:
    transform = stored_transform(array)
    return abs(transform.b) + abs(transform.d) > _ROTATION_TOLERANCE * abs(transform.a)
