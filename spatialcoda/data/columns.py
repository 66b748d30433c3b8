"""Finding columns by name, and reading numbers from them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.runtime.errors import DataError, listing

_DEGREES = [
    ("longitude", "latitude"),
    ("lon", "lat"),
    ("long", "lat"),
    ("lng", "lat"),
    ("decimallongitude", "decimallatitude"),
    ("longitud", "latitud"),
]
_PLANAR = [
    ("x", "y"),
    ("easting", "northing"),
    ("eastings", "northings"),
    ("east", "north"),
    ("utme", "utmn"),
]
_DECORATION = r"coordinates?|coords?|utm|point|degrees|deg|dd|wgs84|km|m|\d"


def folded(name: Any) -> str:
    """A name without its letter case, outer spaces or Unicode form."""
    return unicodedata.normalize("NFC", str(name)).strip().casefold()


def find_column(frame: pd.DataFrame, name: str) -> Any:
    """The column with this name; failing that, the one that differs only in case."""
    found = [column for column in frame.columns if column == name]
    found = found or [column for column in frame.columns if folded(column) == folded(name)]
    if len(found) > 1:
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    if not found:
        close = difflib.get_close_matches(str(name), [str(column) for column in frame.columns], 1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise DataError(
            f"The data have no column {name!r}.{hint} They have {listing(frame.columns, 25)}."
        )
    return found[0]


def name_rows(index: pd.Index, mask: Any) -> str:
    """Rows as the user labels them."""
    labels = index[np.asarray(mask)].tolist()
    return f"row{'s' if len(labels) > 1 else ''} {listing(labels)}"


def numbers(column: pd.Series) -> np.ndarray:
    """A column as floats, NaN where missing. Text and infinities are refused."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    absent = column.isna().to_numpy()
    if (text := np.isnan(values) & ~absent).any():
        raise DataError(
            f"Column {column.name!r} must hold numbers, but has text in "
            f"{name_rows(column.index, text)}: {listing(column[text].unique(), 3)}. Correct or "
            "empty those cells; read_sites understands decimal commas, '12%' and '<0.05'."
        )
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"Column {column.name!r} is infinite in {name_rows(column.index, infinite)}. "
            "Correct those cells, or make them missing."
        )
    return np.where(absent, np.nan, values)


def in_degrees(x: Any, y: Any) -> bool:
    """Whether two column names say longitude and latitude."""
    return any(_is_called(x, first) and _is_called(y, second) for first, second in _DEGREES)


def coordinate_columns(columns: Iterable[Any], *, degrees_first: bool) -> tuple[Any, Any] | None:
    """The x and y columns, by their usual names."""
    columns = list(columns)
    for pairs in (_DEGREES, _PLANAR) if degrees_first else (_PLANAR, _DEGREES):
        for pair in pairs:
            xs, ys = (_called(columns, word) for word in pair)
            if len(xs) == len(ys) == 1:
                return xs[0], ys[0]
            # R adds a column X of row numbers to tables that also hold x and y.
            if pair[0] in xs and pair[1] in ys and len(ys) == 1:
                return pair
            if xs and ys:
                raise DataError(
                    f"Any of {listing(xs + ys)} could be the coordinates. Name them with x= and y=."
                )
    return None


def _called(columns: list[Any], word: str) -> list[Any]:
    exact = [column for column in columns if folded(column) == word]
    return exact or [column for column in columns if _is_called(column, word)]


def _is_called(name: Any, word: str) -> bool:
    plain = re.sub(r"\(.*\)|\[.*\]|[\W_]", "", folded(name))
    if re.fullmatch(r"[xy]\d+", plain):
        return False
    return bool(re.fullmatch(f"({_DECORATION})*{word}({_DECORATION})*", plain))
