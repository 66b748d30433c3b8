"""Writing files. A file is written whole or not at all, and a table's text stays text."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import geopandas
import pandas as pd
import shapely

from spatialcoda.runtime.errors import DataError, check_choice, listing, warn
from spatialcoda.runtime.hints import FilePath

SPREADSHEET_FORMATS = (".csv", ".xlsx")
TABLE_FORMATS = (*SPREADSHEET_FORMATS, ".gpkg", ".geojson", ".shp")

# A spreadsheet runs text that begins with one of these as a formula.
_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")
# A shapefile cuts the name of a column at this many bytes.
_SHAPEFILE_NAME_BYTES = 10


def check_target(path: FilePath) -> Path:
    """Return the path with ``~`` expanded, or refuse it if no file can be written there."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise DataError(f"The folder {str(path.parent)!r} does not exist. Make it first.")
    if path.is_dir():
        raise DataError(f"{str(path)!r} is a folder. Give a file name.")
    return path


@contextmanager
def atomic_write(path: FilePath) -> Iterator[Path]:
    """Yield a temporary path to write to. On success, the file there replaces the one at `path`.

    Files that were written beside it, such as the parts of a shapefile, move into place too.
    """
    path = check_target(path)
    # A move is atomic only within one file system, so the folder lies beside the target.
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".writing-") as folder:
        yield Path(folder, path.name)
        for written in Path(folder).iterdir():
            with written.open("rb+") as file:
                os.fsync(file.fileno())
            written.replace(path.parent / written.name)


def write_table(frame: pd.DataFrame, path: FilePath) -> None:
    """Write a table in the format that the path's suffix names."""
    suffix = Path(path).suffix.lower()
    check_choice("file type", suffix, TABLE_FORMATS)
    with atomic_write(path) as target:
        if suffix == ".csv":
            _for_spreadsheets(frame).to_csv(target, index=False)
        elif suffix == ".xlsx":
            _for_spreadsheets(frame).to_excel(target, index=False)
        elif not isinstance(frame, geopandas.GeoDataFrame):
            raise DataError(f"A {suffix} file needs coordinates, and these rows have none.")
        elif suffix == ".shp":
            _for_shapefiles(frame).to_file(target, index=False)
        else:
            frame.to_file(target, index=False)


def _for_spreadsheets(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its geometry as columns, and with no text that runs as a formula."""
    if isinstance(frame, geopandas.GeoDataFrame):
        table = _with_geometry_as_columns(frame)
    else:
        table = pd.DataFrame(frame)
    for name in table.columns:
        if table[name].dtype.kind == "O":
            table[name] = table[name].map(_escape_formula)
    return table.rename(columns=_escape_formula)


def _with_geometry_as_columns(frame: geopandas.GeoDataFrame) -> pd.DataFrame:
    """Turn points into two columns of coordinates, and other shapes into well-known text."""
    table = pd.DataFrame(frame)
    shapes = table.pop(frame.geometry.name).to_numpy()
    # Only a missing shape has a lower type than a point.
    if (shapely.get_type_id(shapes) > shapely.GeometryType.POINT).any():
        table["geometry"] = shapely.to_wkt(shapes, rounding_precision=-1)
        return table
    in_degrees = frame.crs and frame.crs.is_geographic
    x_name, y_name = ("longitude", "latitude") if in_degrees else ("x", "y")
    coordinates = {x_name: shapely.get_x(shapes), y_name: shapely.get_y(shapes)}
    new_columns = {name: values for name, values in coordinates.items() if name not in table}
    return table.assign(**new_columns)


def _escape_formula(cell: object) -> object:
    if isinstance(cell, str) and cell.startswith(_FORMULA_PREFIXES):
        return f"'{cell}"
    return cell


def _for_shapefiles(frame: geopandas.GeoDataFrame) -> geopandas.GeoDataFrame:
    """Shorten long names. The format's own cut would merge a part's mean with its median."""
    short_names = {
        name: _shorten(str(name))
        for name in frame.columns
        if len(str(name).encode()) > _SHAPEFILE_NAME_BYTES
    }
    renamed = frame.rename(columns=short_names)
    if not renamed.columns.is_unique:
        raise DataError("These names do not fit a shapefile's ten letters. Write a .gpkg file.")
    if short_names:
        changes = [f"{name} to {short_name}" for name, short_name in short_names.items()]
        warn(f"Shortened the names {listing(changes)}.")
    return renamed


def _shorten(name: str) -> str:
    """Fit a name to a shapefile, and keep three letters of its last word.

    >>> _shorten("cadmium_mean"), _shorten("cadmium_median")
    ('cadmiu_mea', 'cadmiu_med')
    """
    stem, _, last_word = name.rpartition("_")
    if stem:
        ending = f"_{last_word[:3]}"
    else:
        stem = last_word
        ending = ""
    stem_bytes = _SHAPEFILE_NAME_BYTES - len(ending.encode())
    # The cut may fall inside a character, which is then dropped.
    return stem.encode()[:stem_bytes].decode(errors="ignore") + ending
