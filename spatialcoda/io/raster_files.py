"""Opening raster files through GDAL. A file is read whole, and closed."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import cast

import numpy as np
import rasterio
import rioxarray
import xarray as xr

from spatialcoda.runtime.errors import DataError, existing_file
from spatialcoda.runtime.hints import FilePath

_MOST_CELLS = 500_000_000

# In a netCDF file, variables with these endings hold the edges of cells, and no data.
_BOUNDS_ENDINGS = ("_bnds", "_bounds")


def open_raster(path: FilePath) -> xr.DataArray | dict[str, xr.DataArray]:
    """Return a file's array or, if it holds several variables, each by its name."""
    with _reading(path) as source:
        variables = {name: _read_array(address) for name, address in _subdatasets(source)}
        return variables or _read_array(source)


def cells_in(path: FilePath) -> int:
    """Return the number of cells in a band, from the file's header."""
    with _reading(path) as source:
        addresses = [address for _, address in _subdatasets(source)]
        with rasterio.open(addresses[0] if addresses else source) as file:
            return file.width * file.height


@contextmanager
def _reading(path: FilePath) -> Iterator[Path]:
    """Yield the path for rasterio, and report its failures."""
    path = existing_file(path)
    try:
        with rasterio.Env(GDAL_NETCDF_IGNORE_XY_AXIS_NAME_CHECKS=True), warnings.catch_warnings():
            # `_read_array` refuses a grid without coordinates in its own words.
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # rasterio could take the start of a relative path for the scheme of a URL.
            yield path.absolute()
    except (rasterio.errors.RasterioError, rioxarray.exceptions.RioXarrayError) as error:
        raise DataError(f"Cannot read {str(path)!r} as a raster: {error}") from error


def _subdatasets(path: Path) -> list[tuple[str, str]]:
    """Return the name and GDAL's address of each variable, in a file that has no bands itself."""
    with rasterio.open(path) as file:
        sources = [] if file.count else file.subdatasets
    # An address has the form "netcdf:file:variable".
    return [
        (source.rpartition(":")[2], source)
        for source in sources
        if not source.endswith(_BOUNDS_ENDINGS)
    ]


def _read_array(source: Path | str) -> xr.DataArray:
    """Read the bands of a file or subdataset, masked and unpacked."""
    with rasterio.open(source) as file:
        if file.count * file.width * file.height > _MOST_CELLS:
            raise DataError(
                f"{source} has over {_MOST_CELLS:.0e} cells, the limit for a file that is read "
                "whole. Cut or coarsen it, or pass rioxarray.open_rasterio(path, chunks=True)."
            )
        is_alpha_band = np.array([meaning.name == "alpha" for meaning in file.colorinterp])
        in_degrees = file.crs is None and "degrees_east" in file.tags().values()
        if file.transform.is_identity:
            raise DataError(f"{source} has no regular grid of coordinates. Georeference it.")
        opened = rioxarray.open_rasterio(file, mask_and_scale=True, lock=False)
        # Only a file with subdatasets of several shapes opens as a list.
        with cast(xr.DataArray | xr.Dataset, opened) as lazy:
            loaded = lazy.load()
    array = next(iter(loaded.values())) if isinstance(loaded, xr.Dataset) else loaded
    if is_alpha_band.any() and not is_alpha_band.all():
        array = _mask_transparent_cells(array, is_alpha_band)
    return array.rio.write_crs(4326) if in_degrees else array


def _mask_transparent_cells(array: xr.DataArray, is_alpha_band: np.ndarray) -> xr.DataArray:
    """Drop the alpha band, and mask the other bands where it is zero."""
    data_bands = array[~is_alpha_band]
    is_visible = array[is_alpha_band.argmax()] > 0
    # A copy keeps the encoding, which `where` would drop.
    return data_bands.copy(data=data_bands.where(is_visible).data)
