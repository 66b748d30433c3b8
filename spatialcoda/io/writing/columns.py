"""Fitting a table's names and cells to a format. Whatever changes is reported."""

import json
from collections.abc import Callable, Collection, Hashable
from itertools import count

import geopandas
import numpy as np
import pandas as pd
import shapely

from meshes.coordinates import describe_crs, in_degrees
from spatialcoda.runtime.errors import DataError, listing, warn

# A spreadsheet runs text that begins with one of these as a formula.
FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")

# XML cannot hold these characters.
_CONTROL_CHARACTERS = dict.fromkeys({*range(32), 0xFFFE, 0xFFFF} - {9, 10, 13}, " ")
_MOST_WORKBOOK_ROWS = 1_048_575
_LONGEST_WORKBOOK_CELL = 32_767
_SHAPEFILE_NAME_BYTES = 10
_LONGEST_SHAPEFILE_CELL = 254
_LARGEST_SHAPEFILE_NUMBER = 1e22

_Nested = np.ndarray | list | dict


def fitted_to(suffix: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Return the table as a file with this suffix can hold it, or refuse it."""
    frame = _with_lists_as_json(frame.rename(columns=str).reset_index(drop=True))
    if suffix == ".csv":
        return _with_text(_flat(frame), _with_apostrophe, "Put an apostrophe before formula signs")
    if suffix == ".xlsx":
        return _for_workbook(_flat(frame))
    if not isinstance(frame, geopandas.GeoDataFrame):
        raise DataError(f"A {suffix} file needs coordinates, and these rows have none.")
    frame = _with_dates_as_text(frame, lambda column: column.dtype.kind == "m")
    if suffix == ".shp":
        return _for_shapefile(frame)
    if suffix == ".geojson":
        frame = _in_degrees(frame)
    return _with_distinct_names(frame)


def unused_name(name: str, taken: Collection[Hashable], most_bytes: int | None = None) -> str:
    """Return the name, cut to length, and with a number if it is taken in any letter case.

    >>> unused_name("Y", ["y"]), unused_name("cadmium_median", ["cadmiu_med"], 10)
    ('Y_2', 'cadmium_2')
    """
    folded = {str(label).casefold() for label in taken}
    candidates = (name if number == 1 else f"{name}_{number}" for number in count(1))
    shortened = (_shortened(candidate, most_bytes) for candidate in candidates)
    return next(candidate for candidate in shortened if candidate.casefold() not in folded)


def _shortened(name: str, most_bytes: int | None) -> str:
    """Keep three letters of the last word, since a plain cut would merge a mean with a median."""
    if most_bytes is None or len(name.encode()) <= most_bytes:
        return name
    stem, _, last_word = name.rpartition("_")
    ending = f"_{last_word[:3]}" if stem else ""
    # The cut may fall inside a character, which is then dropped.
    kept = (stem or last_word).encode()[: most_bytes - len(ending.encode())]
    return kept.decode(errors="ignore").rstrip("_") + ending


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn points into two columns of coordinates, and other shapes into well-known text."""
    table = pd.DataFrame(frame, copy=True)
    if not isinstance(frame, geopandas.GeoDataFrame):
        return table
    shapes = table.pop(frame.geometry.name).mask(frame.is_empty).to_numpy()
    # Only a missing shape has a lower type than a point.
    if (shapely.get_type_id(shapes) > shapely.GeometryType.POINT).any():
        table[unused_name("geometry", table)] = shapely.to_wkt(shapes, rounding_precision=-1)
        return table
    names = ("longitude", "latitude") if in_degrees(frame.crs) else ("x", "y")
    for name, values in zip(names, (shapely.get_x(shapes), shapely.get_y(shapes)), strict=True):
        if name not in table:
            table[name] = values
        elif not np.allclose(pd.to_numeric(table[name], "coerce"), values, equal_nan=True):
            other_name = unused_name(name, table)
            table[other_name] = values
            warn(f"Wrote the points' {name} as {other_name!r}, since {name!r} holds other values.")
    return table


def _with_apostrophe(text: str) -> str:
    return f"'{text}" if text.startswith(FORMULA_PREFIXES) else text


def _with_text(table: pd.DataFrame, change: Callable[[str], str], action: str) -> pd.DataFrame:
    """Apply a change to all names and cells of text, and report the columns that it alters."""
    changed_table = table.copy()
    altered = [name for name in table if change(name) != name]
    for name, cells in _text_cells(table).items():
        changed_cells = cells.map(change)
        if (changed_cells != cells).any():
            changed_table[name] = table[name].astype(object)
            changed_table.loc[cells.index, name] = changed_cells
            altered.append(name)
    if altered:
        warn(f"{action} in {listing(dict.fromkeys(altered))}.")
    return changed_table.rename(columns=change)


def _text_cells(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the cells that are text, for each column that has any."""
    columns = {name: table[name].astype(object) for name in table if table[name].dtype.kind in "OU"}
    cells = {
        name: column[[isinstance(cell, str) for cell in column]] for name, column in columns.items()
    }
    return {name: text for name, text in cells.items() if len(text)}


def _with_lists_as_json(table: pd.DataFrame) -> pd.DataFrame:
    """Spell out lists and objects, as GeoJSON has them. NumPy's own text would round and omit."""
    names = [
        name
        for name, column in table.items()
        if column.dtype == object and any(isinstance(cell, _Nested) for cell in column)
    ]
    if not names:
        return table
    warn(f"Wrote the lists or objects in {listing(names)} as JSON.")
    table = table.copy()
    for name in names:
        table[name] = table[name].map(_json_text)
    return table


def _json_text(cell: object) -> object:
    if not isinstance(cell, _Nested):
        return cell
    return json.dumps(cell.tolist() if isinstance(cell, np.ndarray) else cell, ensure_ascii=False)


def _with_dates_as_text(
    table: pd.DataFrame, is_unsupported: Callable[[pd.Series], bool]
) -> pd.DataFrame:
    """Write some columns of times in ISO 8601."""
    names = [name for name in table if is_unsupported(table[name])]
    if not names:
        return table
    warn(f"Wrote {listing(names)} as text, since the format has no type for such times.")
    table = table.copy()
    for name in names:
        table[name] = table[name].astype(object).map(_iso_text, na_action="ignore")
    return table


def _iso_text(cell: object) -> object:
    return cell.isoformat() if hasattr(cell, "isoformat") else cell


def _has_time_zones(column: pd.Series) -> bool:
    # Times in several zones are kept as objects.
    if column.dtype == object:
        return any(getattr(cell, "tzinfo", None) for cell in column)
    return isinstance(column.dtype, pd.DatetimeTZDtype)


def _for_workbook(table: pd.DataFrame) -> pd.DataFrame:
    too_long = [
        name
        for name, cells in _text_cells(table).items()
        if cells.str.len().max() > _LONGEST_WORKBOOK_CELL
    ]
    if too_long or len(table) > _MOST_WORKBOOK_ROWS:
        excess = f"cells as long as those of {listing(too_long)}" if too_long else "so many rows"
        raise DataError(f"A workbook cannot hold {excess}. Write a .csv or .gpkg file.")
    table = _with_dates_as_text(table, _has_time_zones)
    action = "Replaced control characters by spaces"
    return _with_text(table, lambda text: text.translate(_CONTROL_CHARACTERS), action)


def _for_shapefile(frame: geopandas.GeoDataFrame) -> geopandas.GeoDataFrame:
    def cut(text: str) -> str:
        return text.encode()[:_LONGEST_SHAPEFILE_CELL].decode(errors="ignore")

    if frame.geom_type.dropna().str.removeprefix("Multi").nunique() > 1:
        raise DataError("A shapefile cannot mix points, lines and polygons. Write a .gpkg file.")
    sizes = frame.select_dtypes("floating").abs()
    is_huge = ((sizes > _LARGEST_SHAPEFILE_NUMBER) & (sizes < np.inf)).any()
    if is_huge.any():
        raise DataError(
            f"A shapefile cannot hold numbers as large as those of "
            f"{listing(is_huge.index[is_huge])}. Write a .gpkg file."
        )
    frame = _with_dates_as_text(frame, lambda column: column.dtype.kind == "M")
    frame = _with_text(frame, cut, f"Cut text to {_LONGEST_SHAPEFILE_CELL} bytes")
    return _with_distinct_names(frame, _SHAPEFILE_NAME_BYTES)


def _in_degrees(frame: geopandas.GeoDataFrame) -> geopandas.GeoDataFrame:
    """By RFC 7946, GeoJSON holds the longitudes and latitudes of WGS 84."""
    if frame.crs is None:
        warn("The rows have no CRS, and other programs will read a GeoJSON file as degrees.")
    elif not frame.crs.equals(4326, ignore_axis_order=True):
        warn(f"Reprojected the rows from {describe_crs(frame.crs)} to longitude and latitude.")
        return frame.to_crs(4326)
    return frame


def _with_distinct_names(
    frame: geopandas.GeoDataFrame, most_bytes: int | None = None
) -> geopandas.GeoDataFrame:
    """Fit the names to a vector file, which ignores their case."""
    new_names = {frame.geometry.name: frame.geometry.name}
    # The results come last, and choose first.
    for name in frame.columns.drop(frame.geometry.name)[::-1]:
        new_names[name] = unused_name(name, new_names.values(), most_bytes)
    changes = [f"{name} to {new_names[name]}" for name in frame if new_names[name] != name]
    if changes:
        verb = "Changed" if most_bytes is None else "Shortened"
        warn(f"{verb} the names {listing(changes, len(changes))}.")
    return frame.rename(columns=new_names)
