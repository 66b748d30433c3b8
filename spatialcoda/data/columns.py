"""Finding columns by name, and reading numbers from them."""

import difflib
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.data.numerals import is_word
from spatialcoda.data.places import axis_of
from spatialcoda.runtime.errors import DataError, listing


def folded(name: Any) -> str:
    """A name without its letter case, outer spaces or Unicode form."""
    return unicodedata.normalize("NFC", str(name)).strip().casefold()


def find_column(frame: pd.DataFrame, name: str, *, coordinate: bool = False) -> Any:
    """The column with this name; failing that, the one that differs only in case.

    That does not hold for the name of a planar `coordinate`, unless one is wanted: Y is yttrium.
    """
    found = [column for column in frame.columns if column == name]
    if not found and (coordinate or (axis := axis_of(name)) is None or axis.kind == "degrees"):
        found = [column for column in frame.columns if folded(column) == folded(name)]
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
        words = text & column.isin([cell for cell in column[text].unique() if is_word(str(cell))])
        odd, remedy = (
            (words, "Correct those cells, or list them in read_sites(missing=).")
            if words.any()
            else (text, "read_sites understands decimal commas, '12%', '<0.05' and 'n.d.'.")
        )
        raise DataError(
            f"Column {column.name!r} must hold numbers, but has text in "
            f"{name_rows(column.index, odd)}: {listing(column[odd].unique(), 3)}. {remedy}"
        )
    if (infinite := np.isinf(values)).any():
        raise DataError(
            f"Column {column.name!r} is infinite in {name_rows(column.index, infinite)}. "
            "Correct those cells, or make them missing."
        )
    return np.where(absent, np.nan, values)


def kind_of(column: pd.Series) -> str:
    """Whether it holds "dates" (also as ISO text), "durations", "numbers" or "text"."""
    if column.dtype.kind != "O":
        return {"M": "dates", "m": "durations"}.get(column.dtype.kind, "numbers")
    text = pd.Series(column.dropna().unique(), dtype=object).astype(str)
    if text.str.match(r"\d{4}-\d").any():
        return "dates"
    return "numbers" if pd.to_numeric(text, errors="coerce").notna().all() else "text"
