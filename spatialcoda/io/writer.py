"""Writing files: whole or not at all, and with text that stays text."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas
import pandas as pd
import shapely

from spatialcoda.runtime.errors import DataError, check_choice, listing, warn

TABLE_FORMATS = (".csv", ".xlsx", ".gpkg", ".geojson", ".shp")
_SHAPEFILE_NAME = 10


def check_target(path: str | PathLike[str]) -> Path:
    """Refuse a place where no file can be written."""
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise DataError(f"The folder {str(path.parent)!r} does not exist. Make it first.")
    if path.is_dir():
        raise DataError(f"{str(path)!r} is a folder. Give a file name.")
    return path


@contextmanager
def replacing(path: str | PathLike[str]) -> Iterator[Path]:
    """A path to write to. On success it, and any files beside it, move into place."""
    path = check_target(path)
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".writing-") as folder:
        yield Path(folder, path.name)
        for written in Path(folder).iterdir():
            with written.open("rb+") as file:
                os.fsync(file.fileno())
            written.replace(path.parent / written.name)


def write_table(frame: pd.DataFrame, path: str | PathLike[str]) -> None:
    """Write in the format that the suffix names."""
    suffix = Path(path).suffix.lower()
    check_choice("file type", suffix, TABLE_FORMATS)
    with replacing(path) as target:
        if suffix == ".csv":
            _for_spreadsheets(frame).to_csv(target, index=False)
        elif suffix == ".xlsx":
            _for_spreadsheets(frame).to_excel(target, index=False)
        elif not isinstance(frame, geopandas.GeoDataFrame):
            raise DataError(f"A {suffix} file needs coordinates, and these rows have none.")
        elif suffix == ".shp":
            _with_short_names(frame).to_file(target, index=False)
        else:
            frame.to_file(target, index=False)


def _for_spreadsheets(frame: pd.DataFrame) -> pd.DataFrame:
    """Geometry as columns, and text that a spreadsheet would run as a formula defused."""
    plain = pd.DataFrame(frame)
    if isinstance(frame, geopandas.GeoDataFrame):
        shapes = plain.pop(frame.geometry.name).to_numpy()
        if (shapely.get_type_id(shapes) > 0).any():
            plain["geometry"] = shapely.to_wkt(shapes, rounding_precision=-1)
        else:
            names = ("longitude", "latitude") if frame.crs and frame.crs.is_geographic else "xy"
            places = zip(names, (shapely.get_x(shapes), shapely.get_y(shapes)), strict=True)
            plain = plain.assign(**{name: values for name, values in places if name not in plain})
    for name in plain.columns:
        if plain[name].dtype.kind == "O":
            plain[name] = plain[name].map(_defused)
    return plain.rename(columns=_defused)


def _defused(cell: Any) -> Any:
    risky = isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{cell}" if risky else cell


def _with_short_names(frame: geopandas.GeoDataFrame) -> geopandas.GeoDataFrame:
    """A shapefile cuts names at ten bytes, which would merge a part's mean with its median."""
    short = {}
    for name in frame.columns:
        if len(str(name).encode()) > _SHAPEFILE_NAME:
            stem, _, last = str(name).rpartition("_")
            tail = f"_{last[:3]}" if stem else ""
            room = _SHAPEFILE_NAME - len(tail.encode())
            short[name] = (stem or last).encode()[:room].decode(errors="ignore") + tail
    renamed = frame.rename(columns=short)
    if not renamed.columns.is_unique:
        raise DataError("These names do not fit a shapefile's ten letters. Write a .gpkg file.")
    if short:
        warn(f"Shortened the names {listing(f'{a} to {b}' for a, b in short.items())}.")
    return renamed
