"""Reading tables and vector files as people save them, and giving their rows a geometry."""

import gzip
import io
import re
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal, TypeAlias, TypedDict, Unpack

import geopandas
import numpy as np
import pandas as pd
from pyproj import CRS

from meshes.coordinates import as_crs, crs_of, describe_crs
from meshes.hints import CRSLike
from spatialcoda.data.columns import normalised_name
from spatialcoda.data.places import coordinate_columns
from spatialcoda.data.table import Table
from spatialcoda.io import workbooks
from spatialcoda.io.cells import WorkbookNumber, typed_columns
from spatialcoda.io.delimited import decode, split_rows
from spatialcoda.io.header_and_body import clean_names, frame_from_rows
from spatialcoda.io.sidecars import is_plain, plain_name, with_sidecars
from spatialcoda.runtime.errors import DataError, check_choice, existing_file, listing, warn
from spatialcoda.runtime.hints import FilePath

# The limit is in bytes, and holds also for what a gzip file expands to.
LARGEST_FILE = 1_000_000_000

_GZIP_SIGNATURE = b"\x1f\x8b"
_ZIPPED_VECTOR_SUFFIXES = {".gpkg", ".geojson", ".shp", ".fgb", ".kml", ".gml"}
_VECTOR_SUFFIXES = _ZIPPED_VECTOR_SUFFIXES | {".zip", ".json"}
_GEOMETRY_COLUMN_NAMES = ("geometry", "geom", "wkt")

MissingCodes: TypeAlias = str | float | Iterable[str | float]


class ReadingOptions(TypedDict, total=False):
    """The options of `read_table`, which `read_sites` passes on."""

    layer: str | None
    encoding: str | None
    delimiter: str | None
    decimal: Literal[".", ","] | None
    missing: MissingCodes
    header: int | None
    skip: int | Collection[int] | None


def read_sites(
    path: FilePath,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: CRSLike | None = None,
    **options: Unpack[ReadingOptions],
) -> geopandas.GeoDataFrame:
    """Read a table or vector file of sites.

    Parameters
    ----------
    path
        CSV or other delimited text, Excel, GeoPackage, GeoJSON or shapefile.
    x, y : str, optional
        The coordinate columns. Default: those with usual names.
    crs : optional
        The CRS that the coordinates are in. Default: the file's own, EPSG:4326 for columns
        called longitude and latitude, and otherwise none.
    **options
        Those of `read_table`.
    """
    return place(read_table(path, **options), x, y, crs)


def read_table(
    path: FilePath,
    *,
    layer: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: MissingCodes = (),
    header: int | None = None,
    skip: int | Collection[int] | None = None,
) -> pd.DataFrame:
    """Read a file like `read_sites`, but without looking for coordinates.

    A cell ``12%`` becomes 12. A cell ``<0.05`` in ``Cd`` becomes 0, with 0.05 in ``Cd_limit``.

    Parameters
    ----------
    layer : str, optional
        The sheet of a workbook, or the layer of a vector file.
    encoding, delimiter, decimal : str, optional
        Detected unless given.
    missing : list of str
        More ways in which the file writes a missing value, such as ``["-9999"]``.
    header : int, optional
        The row of names, counted from 0, without empty and skipped lines. Default: guessed.
    skip : int or list of int, optional
        How many lines to drop at the top. Or which lines, from 0, or from -1 at the end; then
        no other line below the header is dropped.
    """
    path = existing_file(path)
    check_choice("decimal mark", decimal, (None, ".", ","))
    missing_codes = _codes_as_text(missing)
    _check_line_counts(header, skip)
    _check_size(path.stat().st_size, path)
    if path.suffix.lower() in _VECTOR_SUFFIXES:
        return _read_vector(path, layer, encoding, decimal, missing_codes)

    content = path.read_bytes()
    if content.startswith(_GZIP_SIGNATURE):
        content = _decompress(content, path)
    if workbooks.is_workbook(content):
        cells = frame_from_rows(_workbook_rows(content, path, layer), header, skip)
        # A sheet in which all numbers are stored as text has declared nothing.
        has_types = any(isinstance(cell, WorkbookNumber) for cell in cells.to_numpy().flat)
        return typed_columns(cells, decimal, missing_codes, has_types=has_types)
    rows, delimiter = split_rows(decode(content, encoding), delimiter)
    cells = frame_from_rows(rows, header, skip)
    return typed_columns(cells, decimal, missing_codes, has_types=False, delimiter=delimiter)


def place(
    frame: pd.DataFrame, x: str | None, y: str | None, crs: CRSLike | None
) -> geopandas.GeoDataFrame:
    """Give a table its geometry.

    That comes from the first of these that exists: the columns `x` and `y`, a geometry that the
    table has, columns with the usual names of coordinates, or a column of well-known text.
    """
    crs = as_crs(crs)
    if (x is None) != (y is None):
        raise DataError("Name both coordinate columns, x and y, or neither.")
    if x is None and isinstance(frame, geopandas.GeoDataFrame):
        return _in_crs(frame, crs)

    degrees_first = crs is None or crs.is_geographic
    names = (x, y) if x and y else coordinate_columns(frame.columns, degrees_first=degrees_first)
    if names is None:
        return _from_well_known_text(frame, crs)
    x_name, y_name = names
    table = Table.of(frame).at(x_name, y_name, crs)
    lacks_coordinates = pd.isna(table.coordinates(None)).any(axis=1)
    if lacks_coordinates.any():
        warn(f"The coordinates are missing in {table.name_rows(lacks_coordinates)}.")
    return table.to_frame(table.frame)


def _in_crs(frame: geopandas.GeoDataFrame, crs: CRS | None) -> geopandas.GeoDataFrame:
    """Reproject a frame that has another CRS. One that has none is taken to be in this one."""
    if crs is None:
        return frame
    if frame.crs is None or crs.equals(frame.crs, ignore_axis_order=True):
        return frame.set_crs(crs, allow_override=True)
    warn(f"Reprojected the file from {describe_crs(frame.crs)} to {describe_crs(crs)}.")
    return frame.to_crs(crs)


def _from_well_known_text(frame: pd.DataFrame, crs: CRS | None) -> geopandas.GeoDataFrame:
    """Take the geometry from the first column that is named as one and whose cells all parse."""
    for name in frame.columns:
        if normalised_name(name) in _GEOMETRY_COLUMN_NAMES and frame[name].dtype.kind not in "biuf":
            shapes = geopandas.GeoSeries.from_wkt(frame[name], on_invalid="ignore")
            if shapes.notna().equals(frame[name].notna()):
                return geopandas.GeoDataFrame(frame.drop(columns=name), geometry=shapes, crs=crs)
    raise DataError(
        f"Found no coordinate columns among {listing(frame.columns, 25)}. Name them with x= and "
        "y=, or use read_table for a file that has none."
    )


def _codes_as_text(missing: MissingCodes) -> list[str]:
    """Return the codes for missing values as a list of text, also if only one was given."""
    if isinstance(missing, float | int) or np.isscalar(missing):
        return [str(missing)]
    return [str(code) for code in missing]


def _check_line_counts(header: int | None, skip: int | Collection[int] | None) -> None:
    counts = [header or 0]
    if not isinstance(skip, Collection):
        counts.append(skip or 0)
    if not all(isinstance(count, int | np.integer) and count >= 0 for count in counts):
        raise DataError("header and skip count lines, from 0. skip can also be a list of lines.")


def _check_size(size: int, path: Path) -> None:
    if size > LARGEST_FILE:
        raise DataError(
            f"{path.name} exceeds the limit of {LARGEST_FILE / 1e9:g} GB. "
            "Read the columns you need with pandas, and pass the table."
        )


def _decompress(content: bytes, path: Path) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as file:
            # One byte more than the limit shows that it is passed, and fills no more memory.
            expanded = file.read(LARGEST_FILE + 1)
    except Exception as error:
        raise DataError(f"{path.name} is a damaged gzip file: {error}.") from error
    _check_size(len(expanded), path)
    return expanded


def _choose_layer(sizes: dict[str, int], layer: str | None, path: Path) -> str:
    """Return the name of the sheet or layer that was asked for, or else of the largest."""
    if layer is not None:
        check_choice(f"sheet or layer of {path.name}", layer, sizes)
        return layer
    if not sizes:
        raise DataError(f"{path.name} holds no table.")
    largest = max(sizes, key=lambda name: sizes[name])
    unread = [name for name, size in sizes.items() if size and name != largest]
    if unread:
        warn(f"Read {largest!r} from {path.name}. For {listing(unread)}, pass layer=.")
    return largest


def _workbook_rows(content: bytes, path: Path, layer: str | None) -> list[list[str]]:
    try:
        sheets = workbooks.read_sheets(content)
    except Exception as error:
        raise DataError(f"Cannot read {path.name} as an Excel workbook: {error}.") from error
    sizes = {name: sum(bool(cell) for row in rows for cell in row) for name, rows in sheets.items()}
    return sheets[_choose_layer(sizes, layer, path)]


def _read_vector(
    path: Path,
    layer: str | None,
    encoding: str | None,
    decimal: str | None,
    missing: Collection[str],
) -> pd.DataFrame:
    """Read a vector file, and treat its attributes as the columns of any other table."""
    with _under_a_plain_name(path) as source:
        frame = _read_vector_layer(source, layer, encoding)
    # A GeoJSON file that names no CRS passes for degrees.
    crs = crs_of(frame)
    if crs and crs.is_geographic and (np.abs(frame.total_bounds) > 360).any():
        warn(f"The coordinates in {path.name} cannot be degrees, so they have no CRS but crs=.")
        frame = frame.set_crs(None, allow_override=True)
    table = Table.of(frame)
    attributes = table.frame.set_axis(clean_names(list(table.frame.columns)), axis=1)
    return table.to_frame(typed_columns(attributes, decimal, missing, has_types=True))


@contextmanager
def _under_a_plain_name(path: Path) -> Iterator[Path]:
    """Yield the file's absolute path, or that of a copy if pyogrio would misread it."""
    if is_plain(path):
        yield path.absolute()
        return
    with tempfile.TemporaryDirectory() as folder:
        for member in with_sidecars(path):
            shutil.copyfile(member, Path(folder, plain_name(member.name)))
        yield Path(folder, plain_name(path.name))


def _read_vector_layer(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    import pyogrio

    try:
        source_of_layer = {
            name: source
            for source in _vector_sources(path)
            for name, _geometry_type in pyogrio.list_layers(source)
        }
        infos = {name: pyogrio.read_info(source, name) for name, source in source_of_layer.items()}
        layer = _choose_layer({name: info["features"] for name, info in infos.items()}, layer, path)
        source, key = source_of_layer[layer], infos[layer]["fid_column"]
        # The other formats are UTF-8 by their definitions.
        encoding = encoding if infos[layer]["driver"] == "ESRI Shapefile" else None
        frame = geopandas.read_file(source, layer=layer, encoding=encoding, fid_as_index=True)
    except (RuntimeError, LookupError, UnicodeError, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot read {path.name} as a vector file: {error}") from error
    # A GeoPackage's primary key is the user's, unless it is the format's own count of the rows.
    is_count = re.fullmatch(r"fid(_\d+)?", key) and frame.index.equals(
        pd.RangeIndex(len(frame)) + 1
    )
    if key and not is_count and key not in frame:
        frame.insert(0, key, frame.index)
    return frame.reset_index(drop=True)


def _vector_sources(path: Path) -> list[str]:
    """Return GDAL's name for the file, or for each vector file in any folder of a zip archive."""
    if path.suffix.lower() != ".zip":
        return [str(path)]
    with zipfile.ZipFile(path) as archive:
        members = [Path(name) for name in archive.namelist()]
    sources = [
        f"/vsizip/{path.as_posix()}/{member.as_posix()}"
        for member in members
        if member.suffix.lower() in _ZIPPED_VECTOR_SUFFIXES and not member.name.startswith(".")
    ]
    return sources or [str(path)]
