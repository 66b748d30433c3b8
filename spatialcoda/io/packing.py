"""From a raster's stored numbers to physical values."""

from typing import Any

import numpy as np
import rioxarray  # noqa: F401 - registers the accessor
import xarray as xr

from spatialcoda.runtime.errors import warn

_CODES = ("_FillValue", "missing_value", "nodata", "nodatavals")


def _physical(name: str, layer: xr.DataArray) -> xr.DataArray:
    """Masked, and then unpacked. What xarray has applied has moved from `attrs` to `encoding`."""
    if layer.dtype.kind not in "iuf":
        return layer
    attributes, encoding, band = layer.attrs, layer.encoding, layer.coords.get("band")

    def own(source: dict[Any, Any], one: str, each: str, default: float) -> float:
        if each in source and band is not None:
            return float(np.ravel(source[each])[int(band) - 1])
        return float(source.get(one, default))

    codes = [code for key in _CODES for code in np.ravel(attributes.get(key, [])).tolist()]
    codes = [float(code) for code in codes if code is not None and float(code) == float(code)]
    values = layer
    if codes:
        with np.errstate(over="ignore"):
            single = layer.dtype == np.float32
            values = layer.where(~layer.isin(np.array(codes, dtype="f4" if single else "f8")))
    if str(attributes.get("_Unsigned")).lower() == "true" and layer.dtype.kind == "i":
        values = values.astype(float) % 2.0 ** (8 * layer.dtype.itemsize)
    # Arithmetic keeps the attributes and drops the encoding.
    as_read = layer.dtype.kind in "iu" or bool({"dtype", "rasterio_dtype"} & set(encoding))
    limits: Any = [attributes.get("valid_min", -np.inf), attributes.get("valid_max", np.inf)]
    if as_read and np.isfinite(limits := np.ravel(attributes.get("valid_range", limits))).any():
        step = own(encoding, "scale_factor", "scales", 1.0)
        ends = np.sort(limits * step + own(encoding, "add_offset", "offsets", 0.0))
        slack = 1e-6 * np.abs(ends)
        values = values.where((values >= ends[0] - slack[0]) & (values <= ends[1] + slack[1]))
    scale = own(attributes, "scale_factor", "scales", 1.0)
    offset = own(attributes, "add_offset", "offsets", 0.0)
    if (scale, offset) == (1, 0):
        return values
    if not as_read and not layer.chunks and (values % 1 > 0).any():
        warn(
            f"Layer {name!r} has a scale_factor or add_offset, but no whole numbers, so it was "
            "taken as unpacked. To be sure, open it with mask_and_scale=True."
        )
        return values
    return values.astype(float) * scale + offset
