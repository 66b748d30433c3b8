"""The levels of a column, and each row's place among them."""

import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.runtime.errors import listing, warn


def level_numbers(levels: pd.Index, column: pd.Series) -> np.ndarray:
    """Each row's position among the levels, or -1. The code 3 matches '3', and 1 matches True."""
    codes, present = pd.factorize(column)
    found = np.full(len(present), -1)
    for key in (_as_text, _as_read, _as_truth):
        if (lost := found < 0).any():
            places = pd.Series(range(len(levels)), key(levels))
            found[lost] = places[~places.index.duplicated()].reindex(key(present[lost])).fillna(-1)
    return np.append(found, -1)[codes]


def new_levels(levels: pd.Index, column: pd.Series) -> Any:
    """The distinct values that are not among the levels."""
    column = column.dropna()
    return column[level_numbers(levels, column) < 0].unique()


def levels_of(column: pd.Series) -> pd.Index:
    """The values that occur, in a categorical's own order or else sorted."""
    column = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories
    else:
        levels = pd.Index(pd.factorize(column, sort=True)[1])
    return levels[~_as_read(levels).duplicated()]


def checked_levels(column: pd.Series) -> pd.Index:
    """The same, with a warning for spellings that were joined, or that perhaps should be."""
    levels = levels_of(column)
    if (joined := _as_text(column.dropna().unique()).nunique() - len(levels)) > 0:
        warn(f"Joined {joined} levels of {column.name!r} to others that look the same.")
    if (alike := _as_read(levels).str.casefold().duplicated(keep=False)).any():
        warn(
            f"The levels {listing(levels[alike])} of {column.name!r} differ only in case, and "
            "count as different. If they are one, recode them."
        )
    return levels


def _as_text(values: Any) -> pd.Index:
    return pd.Index([str(value).removesuffix(".0") for value in values], dtype=object)


def _as_read(values: Any) -> pd.Index:
    """Without what a reader cannot see: the Unicode form, and the kind and number of spaces."""
    return _as_text(" ".join(unicodedata.normalize("NFC", str(value)).split()) for value in values)


def _as_truth(values: Any) -> pd.Index:
    return _as_text(int(value) if isinstance(value, bool | np.bool_) else value for value in values)
