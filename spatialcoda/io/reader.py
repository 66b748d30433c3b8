"""Reading tables and vector files as people save them."""

import gzip
import io
import zipfile
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd

from meshes.coordinates import as_crs, crs_of, describe_crs
from spatialcoda.data.columns import folded
from spatialcoda.data.places import coordinate_columns
from spatialcoda.data.table import Table
from spatialcoda.io import workbooks
from spatialcoda.io.cells import typed_columns
from spatialcoda.io.decoding import decode
from spatialcoda.io.delimited import split_rows
from spatialcoda.io.header_and_body import clean_names, frame_from_rows
from spatialcoda.runtime.errors import DataError, check_choice, existing_file, listing, warn

LARGEST_FILE = 1_000_000_000
_VECTOR = {".gpkg", ".geojson", ".json", ".shp", ".zip", ".fgb", ".kml", ".gml"}


def read_sites(
    path: str | PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    **options: Any,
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
    path: str | PathLike[str],
    *,
    layer: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing: Collection[str] = (),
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
    missing = [str(code) for code in ([missing] if np.isscalar(missing) else missing)]
    counts = [header or 0] if isinstance(skip, Collection) else [header or 0, skip or 0]
    if not all(isinstance(count, int | np.integer) and count >= 0 for count in counts):
        raise DataError("header and skip count lines, from 0. skip can also be a list of lines.")
    _check_size(path.stat().st_size, path)
    if path.suffix.lower() in _VECTOR:
        return _read_vector(path, layer, decimal, missing)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = _unzipped(content, path)
    if content.startswith(workbooks.MARKS):
        rows, usual_mark = _workbook_rows(content, path, layer), None
    else:
        rows, delimiter = split_rows(decode(content, encoding), delimiter)
        usual_mark = {",": ".", ";": ","}.get(delimiter)
    return typed_columns(frame_from_rows(rows, header, skip), decimal, usual_mark, missing)


def place(frame: pd.DataFrame, x: str | None, y: str | None, crs: Any) -> geopandas.GeoDataFrame:
    """Give a table its geometry."""
    crs = as_crs(crs)
    if (x is None) != (y is None):
        raise DataError("Name both coordinate columns, x and y, or neither.")
    if x is None and isinstance(frame, geopandas.GeoDataFrame):
        if crs is not None and frame.crs is not None and not crs.equals(frame.crs, True):
            warn(f"Reprojected the file from {describe_crs(frame.crs)} to {describe_crs(crs)}.")
            return frame.to_crs(crs)
        return frame if crs is None else frame.set_crs(crs, allow_override=True)
    degrees_first = crs is None or crs.is_geographic
    names = (x, y) if x and y else coordinate_columns(frame.columns, degrees_first=degrees_first)
    if names is None:
        return _from_well_known_text(frame, crs)
    table = Table.of(frame).at(names[0], names[1], crs)
    if (lost := pd.isna(table.coordinates(None)).any(axis=1)).any():
        warn(f"The coordinates are missing in {table.name_rows(lost)}.")
    return table.framed(table.frame)


def _from_well_known_text(frame: pd.DataFrame, crs: Any) -> geopandas.GeoDataFrame:
    for name in frame.columns:
        if folded(name) in ("geometry", "geom", "wkt") and frame[name].dtype.kind not in "biuf":
            shapes = geopandas.GeoSeries.from_wkt(frame[name], on_invalid="ignore")
            if shapes.notna().equals(frame[name].notna()):
                return geopandas.GeoDataFrame(frame.drop(columns=name), geometry=shapes, crs=crs)
    raise DataError(
        f"Found no coordinate columns among {listing(frame.columns, 25)}. Name them with x= and "
        "y=, or use read_table for a file that has none."
    )


def _check_size(size: int, path: Path) -> None:
    if size > LARGEST_FILE:
        raise DataError(
            f"{path.name} exceeds the limit of {LARGEST_FILE / 1e9:g} GB. "
            "Read the columns you need with pandas, and pass the table."
        )


def _unzipped(content: bytes, path: Path) -> bytes:
    try:
        with gzip.open(io.BytesIO(content)) as file:
            content = file.read(LARGEST_FILE + 1)
    except Exception as error:
        raise DataError(f"{path.name} is a damaged gzip file: {error}.") from error
    _check_size(len(content), path)
    return content


def _choose_layer(sizes: dict[str, int], layer: str | None, path: Path) -> str:
    """The layer asked for, or else the largest."""
    if layer is not None:
        check_choice(f"sheet or layer of {path.name}", layer, sizes)
        return layer
    if not sizes:
        raise DataError(f"{path.name} holds no table.")
    layer = max(sizes, key=sizes.__getitem__)
    if others := [name for name, size in sizes.items() if size and name != layer]:
        warn(f"Read {layer!r} from {path.name}. For {listing(others)}, pass layer=.")
    return layer


def _workbook_rows(content: bytes, path: Path, sheet: str | None) -> list[list[str]]:
    try:
        sheets = workbooks.sheets_of(content)
    except Exception as error:
        raise DataError(f"Cannot read {path.name} as an Excel workbook: {error}.") from error
    name = _choose_layer({name: cells.size for name, cells in sheets.items()}, sheet, path)
    return workbooks.rows_of(content, name, sheets[name])


def _vector_sources(path: Path) -> list[str]:
    """The file; or those inside a zip archive, in whatever folder."""
    if path.suffix.lower() != ".zip":
        return [str(path)]
    with zipfile.ZipFile(path) as archive:
        members = [Path(name) for name in archive.namelist() if not Path(name).name.startswith(".")]
    inner = [one for one in members if one.suffix.lower() in _VECTOR - {".zip", ".json"}]
    return [f"/vsizip/{path.resolve().as_posix()}/{one.as_posix()}" for one in inner] or [str(path)]


def _read_vector(
    path: Path, layer: str | None, decimal: str | None, missing: Collection[str]
) -> pd.DataFrame:
    import pyogrio

    try:
        sources = {
            name: source
            for source in _vector_sources(path)
            for name in pyogrio.list_layers(source)[:, 0]
        }
        sizes = {name: pyogrio.read_info(sources[name], name)["features"] for name in sources}
        layer = _choose_layer(sizes, layer, path)
        frame = geopandas.read_file(sources[layer], layer=layer)
    except (RuntimeError, IndexError, UnicodeError, zipfile.BadZipFile) as error:
        raise DataError(f"Cannot read {path.name} as a vector file: {error}") from error
    # A GeoJSON file that names no CRS passes for degrees.
    if (crs := crs_of(frame)) and crs.is_geographic and (np.abs(frame.total_bounds) > 360).any():
        warn(f"The coordinates in {path.name} cannot be degrees, so they have no CRS but crs=.")
        frame = frame.set_crs(None, allow_override=True)
    table = Table.of(frame)
    columns = table.frame.set_axis(clean_names(list(table.frame.columns)), axis=1)
    return table.framed(typed_columns(columns, decimal, None, missing))
