"""Turning the numbers that a raster stores into physical values.

By the CF conventions, a stored number that is no code for missing data, and that lies in the
valid range, stands for

    physical = stored × scale_factor + add_offset.

xarray may have done this already. What it has applied has moved from `attrs` to `encoding`.
"""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spatialcoda.runtime.errors import warn

_NO_DATA_ATTRIBUTES = ("_FillValue", "missing_value", "nodata", "nodatavals")
# A value may pass an end of the valid range by this fraction of it, as unpacking rounds.
_RANGE_TOLERANCE = 1e-6


class _Packing(NamedTuple):
    scale: float
    offset: float


def physical_values(name: str, layer: xr.DataArray) -> xr.DataArray:
    """Mask the cells that have no data, and then unpack the others."""
    if layer.dtype.kind not in "iuf":
        return layer
    values = _mask_no_data(layer)
    if "_Unsigned" in layer.attrs and (modulus := _unsigned_modulus(layer)):
        values = values.astype(float) % modulus

    is_as_read = _is_as_read(layer)
    if is_as_read:
        values = _mask_outside_valid_range(values, layer)

    pending = _packing_in(layer.attrs, layer)
    if pending == _Packing(scale=1, offset=0):
        return values
    if not is_as_read and not layer.chunks and (values % 1 > 0).any():
        warn(
            f"Layer {name!r} has a scale_factor or add_offset, but no whole numbers, so it was "
            "taken as unpacked. To be sure, open it with mask_and_scale=True."
        )
        return values
    return values.astype(float) * pending.scale + pending.offset


def _unsigned_modulus(layer: xr.DataArray) -> float | None:
    """Classic netCDF has no unsigned types, so the upper half of such values reads as negative."""
    stored = np.dtype(layer.encoding.get("dtype", layer.dtype))
    is_unsigned = str((layer.encoding | layer.attrs).get("_Unsigned")).lower() == "true"
    return 2.0 ** (8 * stored.itemsize) if is_unsigned and stored.kind == "i" else None


def _is_as_read(layer: xr.DataArray) -> bool:
    """Tell whether the values are still those of the file, so that the attributes describe them.

    Arithmetic keeps the attributes and drops the encoding.
    """
    has_encoding = "dtype" in layer.encoding or "rasterio_dtype" in layer.encoding
    return layer.dtype.kind in "iu" or has_encoding


def _mask_no_data(layer: xr.DataArray) -> xr.DataArray:
    codes = []
    for attribute in _NO_DATA_ATTRIBUTES:
        for code in np.ravel(layer.attrs.get(attribute, [])).tolist():
            if code is not None and not math.isnan(float(code)):
                codes.append(float(code))
    if not codes:
        return layer
    # A code such as -3.4e38 equals its cells only when it is rounded to their precision.
    precision = np.float32 if layer.dtype == np.float32 else np.float64
    with np.errstate(over="ignore"):
        return layer.where(~layer.isin(np.array(codes, dtype=precision)))


def _mask_outside_valid_range(values: xr.DataArray, layer: xr.DataArray) -> xr.DataArray:
    """Mask the `values` that lie outside the range in the layer's attributes."""
    min_and_max = [layer.attrs.get("valid_min", -np.inf), layer.attrs.get("valid_max", np.inf)]
    stored_range = np.ravel(layer.attrs.get("valid_range", min_and_max))
    if not np.isfinite(stored_range).any():
        return values
    if modulus := _unsigned_modulus(layer):
        stored_range = stored_range + modulus * (stored_range < 0)
    # The range is in stored numbers, so it needs whatever unpacking the values have had.
    applied = _packing_in(layer.encoding, layer)
    ends = np.sort(stored_range * applied.scale + applied.offset)
    tolerance = _RANGE_TOLERANCE * np.abs(ends)
    return values.where((values >= ends[0] - tolerance[0]) & (values <= ends[1] + tolerance[1]))


def _packing_in(metadata: Mapping[Hashable, ArrayLike], layer: xr.DataArray) -> _Packing:
    """Read the scale and the offset from the layer's `attrs` or from its `encoding`."""
    band = layer.coords.get("band")

    def look_up(key: str, key_by_band: str, default: float) -> float:
        # GDAL may list a value for each band, and counts the bands from 1.
        if key_by_band in metadata and band is not None:
            return float(np.ravel(metadata[key_by_band])[int(band) - 1])
        return float(np.asarray(metadata.get(key, default)))

    return _Packing(
        scale=look_up("scale_factor", "scales", 1.0), offset=look_up("add_offset", "offsets", 0.0)
    )
