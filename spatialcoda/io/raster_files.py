"""Opening raster files."""

import warnings
from typing import Any

import numpy as np
import rasterio
import rioxarray
import xarray as xr

from spatialcoda.runtime.errors import DataError, existing_file

MOST_CELLS = 2_000_000_000


def _open(path: Any) -> Any:
    """A file's array, or its variables by name. The file is read whole, and closed."""
    path = existing_file(path)
    try:
        with rasterio.Env(GDAL_NETCDF_IGNORE_XY_AXIS_NAME_CHECKS=True), warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path) as file:
                inner = [] if file.count else file.subdatasets
            inner = [name for name in inner if not name.endswith(("_bnds", "_bounds"))]
            arrays = {name.rpartition(":")[2]: _read(name) for name in inner}
            return arrays or _read(path)
    except (rasterio.errors.RasterioError, rioxarray.exceptions.RioXarrayError) as error:
        raise DataError(f"Cannot read {str(path)!r} as a raster: {error}") from error


def _read(source: Any) -> xr.DataArray:
    with rasterio.open(source) as file:
        if file.count * file.width * file.height > MOST_CELLS:
            raise DataError(f"{source} has over {MOST_CELLS:.0e} cells. Cut or coarsen it.")
        alpha = np.array([kind.name == "alpha" for kind in file.colorinterp])
        in_degrees = file.crs is None and "degrees_east" in file.tags().values()
        if file.transform.is_identity:
            raise DataError(f"{source} has no regular grid of coordinates. Georeference it.")
        opened: Any = rioxarray.open_rasterio(file, mask_and_scale=True, lock=False)
        with opened:
            opened = opened.load()
    array = next(iter(opened.values())) if isinstance(opened, xr.Dataset) else opened
    if alpha.any() and not alpha.all():
        array = array[~alpha].copy(data=array[~alpha].where(array[alpha.argmax()] > 0).data)
    return array.rio.write_crs(4326) if in_degrees else array
