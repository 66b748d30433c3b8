"""The checks of an output's path, which are made before the work that fills it."""

import os
import sqlite3
import string
import zipfile
from collections.abc import Iterable, Sequence
from contextlib import closing
from itertools import combinations, product
from pathlib import Path
from typing import NamedTuple

from spatialcoda.io.sidecars import RASTER_FORMATS, SHAPEFILE_SIDECARS, with_sidecars
from spatialcoda.io.writing.replacing import followed, naming_failures, staging_folder
from spatialcoda.runtime.errors import DataError, check_choice, listing
from spatialcoda.runtime.hints import FilePath

SHEET_NAME = "Sheet1"

_SQLITE_SIGNATURE = b"SQLite format 3"
# GDAL and SQLite refuse a layer whose name starts with one of these.
_RESERVED_LAYER_STARTS = ("gpkg", "sqlite_", *string.punctuation.replace("_", ""))
_GRIDS_WITH_PRJ = (".asc", ".bil", ".bip", ".bsq", ".flt", ".sdat", ".grd")
# A file's own mark lies within so many bytes of its start.
_MARK_BYTES = 64
# A file with one of these suffixes is taken to hold somebody's data.
_DATA_SUFFIXES = {
    *(".csv", ".tsv", ".txt", ".gz", ".zip", ".xls", ".xlsx", ".json", ".geojson", ".gpkg", ".fgb"),
    *(".kml", ".gml", ".nc", ".shp", *SHAPEFILE_SIDECARS, *RASTER_FORMATS),
    *(".parquet", ".feather", ".dat", ".db", ".sqlite", ".rds", ".rdata", ".ods", ".asc", ".vrt"),
}


class Kind(NamedTuple):
    """A kind of output, with the suffixes of its formats.

    Without a `mark`, the suffix chooses the format. With one, any suffix serves, and the mark is
    the bytes near a file's start by which an earlier output of this kind is known.
    """

    name: str
    suffixes: tuple[str, ...]
    mark: bytes | None = None


SPREADSHEET = Kind("table", (".csv", ".xlsx"))
TABLE = Kind("table", (*SPREADSHEET.suffixes, ".gpkg", ".geojson", ".shp"))
RASTER = Kind("raster", RASTER_FORMATS)
FIGURE = Kind("figure", (".png",))
SAVED_FIT = Kind("saved fit", (".fit",), b"manifest.json")
REPORT = Kind("report", (".html", ".htm"), b"<!DOCTYPE html>")


class Output(NamedTuple):
    """A file that a call will write."""

    path: FilePath
    kind: Kind


def check_outputs(outputs: Sequence[Output], inputs: Iterable[FilePath] = ()) -> None:
    """Refuse outputs that cannot be written, or that share a file with an input or each other."""
    targets = [_expanded(output.path) for output in outputs]
    for target, source in product(targets, map(_expanded, inputs)):
        if _share_a_file(target, source):
            raise DataError(f"{target} is also an input. Choose another name for the output.")
    for first, second in combinations(targets, 2):
        # Some file systems ignore case.
        if str(followed(first)).casefold() == str(followed(second)).casefold():
            raise DataError(f"Two outputs are called {first}. Give each its own name.")
    for output in outputs:
        check_target(*output)


def check_target(path: FilePath, kind: Kind) -> Path:
    """Return the path with ~ expanded, or refuse to write this kind of output there."""
    named = _expanded(path)
    target = followed(named)
    suffix = named.suffix.lower()
    with naming_failures(named):
        if not target.parent.is_dir():
            raise DataError(f"The folder {str(target.parent)!r} does not exist. Make it first.")
        if target.is_dir():
            raise DataError(f"{str(named)!r} is a folder. Give a file name.")
        if kind.mark is None:
            check_choice(f"file type for a {kind.name}", suffix, kind.suffixes)
        if suffix == ".shp" and target.suffix.lower() != suffix:
            raise DataError(f"{named} is a link to {target}, which is no shapefile's name.")
        if suffix == ".gpkg" and named.stem.lower().startswith(_RESERVED_LAYER_STARTS):
            raise DataError(
                f"A GeoPackage's layer cannot be called {named.stem!r}. Start the file's name "
                "with another word."
            )
        _check_neighbours(target, suffix)
        if target.exists():
            _check_replaceable(target, named, kind)
        # Only a trial shows whether the folder takes a new file.
        with staging_folder(target.parent):
            return named


def _expanded(path: FilePath) -> Path:
    return Path(os.path.expanduser(path))


def _share_a_file(first: Path, second: Path) -> bool:
    files = [with_sidecars(path) + with_sidecars(followed(path)) for path in (first, second)]
    return any(one.samefile(other) for one, other in product(*files))


def _check_neighbours(target: Path, suffix: str) -> None:
    """Refuse a name whose sidecars belong to another program, or to another file."""
    for journal in (Path(f"{target}-wal"), Path(f"{target}-journal")):
        if suffix == ".gpkg" and journal.exists():
            raise DataError(
                f"{target} is open in another program, or one left {journal.name} behind. Close "
                "it there first; if the GeoPackage is gone, delete that file too."
            )
    for ending in _GRIDS_WITH_PRJ if suffix == ".shp" else ():
        if any(target.with_suffix(spelling).exists() for spelling in (ending, ending.upper())):
            raise DataError(
                f"{target} would share its .prj file with {target.stem}{ending}, and change that "
                "grid's CRS. Choose another name."
            )


def _check_replaceable(target: Path, named: Path, kind: Kind) -> None:
    """Refuse to replace an existing file, if that would lose more than an earlier output."""
    if not target.is_file():
        raise DataError(f"{named} is a device or a pipe. Give the name of a file.")
    if not os.access(target, os.W_OK):
        raise DataError(f"{named} is read-only. Choose another name, or allow writing to it.")
    with target.open("rb") as file:
        start = file.read(_MARK_BYTES)

    suffix = named.suffix.lower()
    if kind.mark is not None:
        other_suffixes = {*_DATA_SUFFIXES, *SAVED_FIT.suffixes} - set(kind.suffixes)
        if suffix in other_suffixes and start and kind.mark not in start:
            raise DataError(
                f"{named} exists, and is no {kind.name}. Choose a name that ends in "
                f"{kind.suffixes[0]}."
            )
    elif suffix == ".xlsx" and start.startswith((b"PK", b"\xd0\xcf")):
        _check_workbook(target, named)
    elif suffix == ".gpkg" and is_database(target):
        _check_geopackage(target, named)


def _check_workbook(target: Path, named: Path) -> None:
    """Refuse a workbook with other sheets. openpyxl would drop their charts and images."""
    import openpyxl

    try:
        with target.open("rb") as file, closing(openpyxl.load_workbook(file, True)) as book:
            others = [name for name in book.sheetnames if name != SHEET_NAME]
    except (zipfile.BadZipFile, KeyError, ValueError) as error:
        raise DataError(
            f"{named} is a workbook that cannot be read. Choose another name, or delete it."
        ) from error
    if others:
        raise DataError(
            f"{named} holds the sheets {listing(others)}, which would be lost. Choose another name."
        )


def _check_geopackage(target: Path, named: Path) -> None:
    """Refuse a GeoPackage in which our layer's name belongs to other data."""
    with closing(sqlite3.connect(target)) as database:
        rows = database.execute("SELECT name FROM pragma_table_info(?)", [named.stem])
        columns = {name for (name,) in rows}
    # A survey may have a column such as temp_mean, but hardly with temp_lower beside it.
    stems = [name.removesuffix("_mean") for name in columns if name.endswith("_mean")]
    if columns and not any(f"{stem}_lower" in columns for stem in stems):
        raise DataError(
            f"{named} has a layer {named.stem!r} that is no prediction, and would be replaced. "
            "Choose another name."
        )


def is_database(path: Path) -> bool:
    """Say whether the file exists, and is an SQLite database, as a GeoPackage is."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_SQLITE_SIGNATURE)) == _SQLITE_SIGNATURE
