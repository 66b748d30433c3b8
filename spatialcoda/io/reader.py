"""Reading tables and vector files as people save them."""

import gzip
import io
from collections.abc import Collection
from os import PathLike
from pathlib import Path
from typing import Any

import geopandas
import pandas as pd

from meshes.coordinates import as_crs, describe_crs
from spatialcoda.data.columns import coordinate_columns, folded
from spatialcoda.data.table import Table
from spatialcoda.io.cells import typed_columns
from spatialcoda.io.layout import clean_names, frame_from_rows
from spatialcoda.io.text import decode, split_rows
from spatialcoda.runtime.errors import DataError, check_choice, existing_file, listing, warn

LARGEST_FILE = 1_000_000_000
_VECTOR = {".gpkg", ".geojson", ".json", ".shp", ".zip", ".fgb", ".kml", ".gml"}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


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
    """
    path = existing_file(path)
    check_choice("decimal mark", decimal, (None, ".", ","))
    missing = [str(code) for code in ([missing] if isinstance(missing, str) else missing)]
    _check_size(path.stat().st_size, path)
    if path.suffix.lower() in _VECTOR:
        return _read_vector(path, layer, decimal, missing)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        content = _unzipped(content, path)
    if content.startswith(_WORKBOOK_MARKS):
        rows, usual_mark = _workbook_rows(content, path, layer), None
    else:
        rows, delimiter = split_rows(decode(content, encoding), delimiter)
        usual_mark = {",": ".", ";": ","}.get(delimiter)
    return typed_columns(frame_from_rows(rows), decimal, usual_mark, missing)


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
    layer = max(sizes, key=sizes.__getitem__)
    if others := [name for name, size in sizes.items() if size and name != layer]:
        warn(f"Read {layer!r} from {path.name}. For {listing(others)}, pass layer=.")
    return layer


def _workbook_rows(content: bytes, path: Path, sheet: str | None) -> list[list[str]]:
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), None, header=None, dtype=object, na_filter=False
        )
    except Exception as error:
        raise DataError(f"Cannot read {path.name} as an Excel workbook: {error}.") from error
    cells = sheets[_choose_layer({name: s.size for name, s in sheets.items()}, sheet, path)]
    return cells.map(_cell_text).to_numpy().tolist()


def _cell_text(value: Any) -> str:
    # The exponent keeps a stored 1.234 from being taken for thousands.
    return f"{value:.17e}" if isinstance(value, float) and value == value else str(value)


def _read_vector(
    path: Path, layer: str | None, decimal: str | None, missing: Collection[str]
) -> pd.DataFrame:
    import pyogrio

    try:
        names = pyogrio.list_layers(path)[:, 0]
        sizes = {name: pyogrio.read_info(path, layer=name)["features"] for name in names}
        frame = geopandas.read_file(path, layer=_choose_layer(sizes, layer, path))
    except (RuntimeError, IndexError, UnicodeError) as error:
        raise DataError(f"Cannot read {path.name} as a vector file: {error}") from error
    table = Table.of(frame)
    columns = table.frame.set_axis(clean_names(list(table.frame.columns)), axis=1)
    return table.framed(typed_columns(columns, decimal, None, missing))
