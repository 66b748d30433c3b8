"""Each format's encoding. Every file is read back, since GDAL hides an error of its last flush."""

import io
import shutil
import sqlite3
import tempfile
import warnings
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

import geopandas
import numpy as np
import pandas as pd
import shapely

from spatialcoda.io.sidecars import is_plain
from spatialcoda.io.writing import columns
from spatialcoda.io.writing.replacing import replacing, staging_folder
from spatialcoda.io.writing.targets import (
    RASTER,
    SHEET_NAME,
    TABLE,
    Kind,
    check_target,
    is_database,
)
from spatialcoda.runtime.errors import DataError, recording
from spatialcoda.runtime.hints import FilePath

if TYPE_CHECKING:
    import xarray as xr

# A shapefile holds numbers as text, with 15 decimals.
_READ_BACK_TOLERANCE = 1e-6


def write_bytes(content: bytes, path: FilePath, kind: Kind) -> None:
    """Write a file whose content is at hand."""
    with replacing(check_target(path, kind)) as staged:
        staged.write_bytes(content)
        _require_intact(staged.read_bytes() == content)


def check_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Refuse rows that the file's format cannot hold, before more columns are computed for them."""
    with recording(silent=True):
        columns.fitted_to(Path(path).suffix.lower(), frame)


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Write a table in the format that the path's suffix names."""
    target = check_target(path, TABLE)
    layer, suffix = Path(path).stem, Path(path).suffix.lower()
    frame = columns.fitted_to(suffix, frame)
    with replacing(target) as staged, warnings.catch_warnings():
        # Rows without a CRS have none in the file either, which is no news to the user.
        warnings.filterwarnings("ignore", "'crs' was not provided")
        # On a full disk GDAL says this of every cell. Reading back gives one error for them all.
        warnings.filterwarnings("ignore", "Value .* not successfully written")
        if suffix in (".gpkg", ".shp"):
            before = _stamp(target)
            _write_layer(frame, layer, suffix, staged, old=target)
            if _stamp(check_target(path, TABLE)) != before:
                raise DataError(f"Another program changed {target} meanwhile. Write it again.")
            return
        encode = {".csv": _as_csv, ".xlsx": _as_workbook, ".geojson": _as_geojson}[suffix]
        content = encode(frame, layer)
        staged.write_bytes(content)
        _require_intact(staged.read_bytes() == content)


def write_raster(bands: "xr.Dataset", path: FilePath) -> None:
    """Write a GeoTIFF, with a band for each variable."""
    import rasterio

    with replacing(check_target(path, RASTER)) as staged:
        bands.rio.to_raster(
            staged, driver="GTiff", windowed=True, compress="deflate", bigtiff="if_safer"
        )
        with rasterio.open(staged) as file:
            _require_intact(file.descriptions == tuple(bands.data_vars))
            _require_intact(bool(file.crs) == bool(bands.rio.crs))
            for number, band in enumerate(bands.data_vars.values(), start=1):
                _require_intact(np.array_equal(file.read(number), band, equal_nan=True))


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


def _require_intact(is_intact: bool) -> None:
    if not is_intact:
        raise OSError("the new file does not read back as it was written")


def _as_csv(table: pd.DataFrame, _layer: str) -> bytes:
    text = table.to_csv(index=False)
    # Excel needs the byte order mark to know UTF-8. Plain ASCII is spared it, for other programs.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_workbook(table: pd.DataFrame, _layer: str) -> bytes:
    content = io.BytesIO()
    with pd.ExcelWriter(content, engine="openpyxl") as writer:
        table.to_excel(writer, sheet_name=SHEET_NAME, index=False)
        cells = (cell for row in writer.sheets[SHEET_NAME] for cell in row)
        for cell in cells:
            # openpyxl takes text such as "=1+1" for a formula, and "#N/A" for an error.
            if isinstance(cell.value, str) and cell.value:
                cell.data_type = "s"
                cell.quotePrefix = cell.value.startswith(columns.FORMULA_PREFIXES)
    return content.getvalue()


def _as_geojson(frame: geopandas.GeoDataFrame, layer: str) -> bytes:
    content = io.BytesIO()
    frame.to_file(content, driver="GeoJSON", layer=layer, index=False, engine="pyogrio")
    return content.getvalue()


def _write_layer(
    frame: geopandas.GeoDataFrame, layer: str, suffix: str, staged: Path, old: Path
) -> None:
    """Have GDAL write under a name that pyogrio cannot misread, and then move its files."""
    parent = staged.parent if is_plain(staged.parent) else Path(tempfile.gettempdir())
    with staging_folder(parent) as folder:
        plain = folder / f"layer{suffix}"
        if suffix == ".gpkg":
            _write_into_geopackage(frame, layer, plain, old)
        else:
            frame.to_file(plain, index=False, engine="pyogrio")
            _check_layer(frame, plain, None)
        for written in list(folder.iterdir()):
            _require_intact(written.stat().st_size > 0)
            shutil.move(written, staged if written == plain else staged.with_suffix(written.suffix))


def _write_into_geopackage(frame: geopandas.GeoDataFrame, layer: str, new: Path, old: Path) -> None:
    """Replace one layer in a copy of the old file, so that all else is kept."""
    kept_tables = set()
    if is_database(old):
        shutil.copyfile(old, new)
        kept_tables = _table_names(new)
    # The format's own two columns give way to the user's.
    options = {
        "FID": columns.unused_name("fid", frame.columns),
        "GEOMETRY_NAME": columns.unused_name("geom", frame.columns),
        "OVERWRITE": "YES",
    }
    frame.to_file(new, layer=layer, index=False, engine="pyogrio", layer_options=options)
    _check_layer(frame, new, layer)
    _require_intact(kept_tables <= _table_names(new) and list(new.parent.iterdir()) == [new])


def _table_names(path: Path) -> set[str]:
    """Check a database, and name its tables. Spatial indexes come and go with their layers."""
    with closing(sqlite3.connect(path)) as database:
        _require_intact(database.execute("PRAGMA quick_check").fetchall() == [("ok",)])
        rows = database.execute("SELECT lower(name) FROM sqlite_master WHERE type = 'table'")
        return {name for (name,) in rows if not name.startswith("rtree_")}


def _check_layer(frame: geopandas.GeoDataFrame, path: Path, layer: str | None) -> None:
    """Compare a layer's size, CRS, shapes and numbers with those that were written."""
    read_back = geopandas.read_file(path, layer=layer, engine="pyogrio")
    _require_intact(read_back.shape == frame.shape and bool(read_back.crs) == bool(frame.crs))
    corners = [shapely.get_num_coordinates(rows.geometry.values) for rows in (read_back, frame)]
    _require_intact(np.array_equal(*corners))
    results = [name for name in frame if frame[name].dtype in (np.float64, np.float32, np.int64)]
    written, read = (rows.filter(results).to_numpy(float) for rows in (frame, read_back))
    agrees = np.isclose(read, written, _READ_BACK_TOLERANCE, _READ_BACK_TOLERANCE)
    _require_intact(bool((agrees | ~np.isfinite(written)).all()))
