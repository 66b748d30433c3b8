"""Finds a table's columns by name, says what they hold, and reads numbers from them."""

import difflib
import unicodedata
from collections.abc import Collection, Hashable
from functools import lru_cache
from typing import Literal, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatialcoda.data.numerals import DATE, is_above_limit, is_word
from spatialcoda.data.places import axis_of
from spatialcoda.runtime.errors import DataError, listing

Kind = Literal["dates", "durations", "numbers", "levels"]

# A spectrum's thousands of names may each be compared with all the others.
_CACHED_NAMES = 20_000

# These are pandas' names for what the cells of a column hold.
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(["datetime64", "datetime", "date"], "dates"),
    **dict.fromkeys(["timedelta64", "timedelta"], "durations"),
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "decimal", "empty"], "numbers"),
}


@lru_cache(maxsize=_CACHED_NAMES, typed=True)
def normalised_name(name: Hashable) -> str:
    """Return a name in a form that ignores letter case, outer spaces and Unicode composition."""
    return unicodedata.normalize("NFC", str(name)).strip().casefold()


def find_column(frame: pd.DataFrame, name: str, *, coordinate: bool = False) -> str:
    """Return the label of the column with this name, or else of one that differs only in case.

    The name of a planar coordinate must match exactly, since Y may be yttrium and y a northing.
    With `coordinate`, the caller wants a coordinate, and so its case is free too.
    """
    matches = matching_labels(frame.columns, name, coordinate=coordinate)
    if len(matches) > 1:
        raise DataError(f"Several columns are called {name!r}. Rename all but one.")
    if not matches:
        labels = [str(label) for label in frame.columns]
        similar = difflib.get_close_matches(str(name), labels, n=1)
        hint = f" Did you mean {similar[0]!r}?" if similar else ""
        raise DataError(
            f"The data have no column {name!r}.{hint} They have "
            f"{listing(frame.columns, 25) or 'none'}."
        )
    return matches[0]


def matching_labels(labels: Collection[str], name: str, *, coordinate: bool = False) -> list[str]:
    """Return the labels that `find_column` would choose from."""
    labels = labels.tolist() if isinstance(labels, pd.Index) else list(labels)
    matches = [name] * labels.count(name)
    if matches or (_names_planar_axis(name) and not coordinate):
        return matches
    wanted = normalised_name(name)
    return [label for label in labels if normalised_name(label) == wanted]


def _names_planar_axis(name: str) -> bool:
    axis = axis_of(name)
    return axis is not None and axis.kind != "degrees"


def name_rows(index: pd.Index, mask: ArrayLike) -> str:
    """Name the masked rows by the user's labels, as in "rows 3, 7"."""
    labels = index[np.asarray(mask)].tolist()
    noun = "rows" if len(labels) > 1 else "row"
    return f"{noun} {listing(labels)}"


def numbers(column: pd.Series) -> np.ndarray:
    """Return a column as floats, with NaN where it is missing. Refuse text and infinities."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    missing = column.isna().to_numpy()
    is_text = np.isnan(values) & ~missing
    if is_text.any():
        _refuse_text(column, is_text)
    infinite = np.isinf(values)
    if infinite.any():
        raise DataError(
            f"Column {column.name!r} is infinite in {name_rows(column.index, infinite)}. "
            "Correct those cells, or make them missing."
        )
    return np.where(missing, np.nan, values)


def _refuse_text(column: pd.Series, is_text: np.ndarray) -> NoReturn:
    """Report true words if there are any, since `read_sites` can read all other text."""
    words = [cell for cell in column[is_text].unique() if is_word(str(cell))]
    holds_word = is_text & column.isin(words)
    above_limit = is_text & column.isin([cell for cell in words if is_above_limit(str(cell))])
    if above_limit.any():
        reported = above_limit
        remedy = (
            "Only lower limits can be censored. Put in a value somewhat above the limit, and see "
            "whether another changes the result. Treating them as missing would bias the fit. "
            f"If the cells name classes, write C({column.name}) in the formula."
        )
    elif holds_word.any():
        reported = holds_word
        remedy = (
            "Correct those cells, and write a value below a detection limit as '<0.05'. If they "
            "were not measured, list them in read_sites(missing=)."
        )
    else:
        reported = is_text
        remedy = (
            "read_sites understands decimal commas, '12%', '<0.05' and 'n.d.'. For a file's text "
            "field, give it decimal=."
        )
    raise DataError(
        f"Column {column.name!r} must hold numbers, but has text in "
        f"{name_rows(column.index, reported)}: {listing(column[reported].unique(), 3)}. {remedy}"
    )


def kind_of(column: pd.Series) -> Kind:
    """Say what a column means, wherever it came from. Text is levels, unless it spells dates."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "levels"
    if column.dtype.kind in "biuf":
        return "numbers"
    distinct = pd.Series(column.dropna().unique())
    kind = _KINDS.get(pd.api.types.infer_dtype(distinct))
    if kind is not None:
        return kind
    # Numbers beside numerals were never declared as text.
    is_mixed = (
        not distinct.map(pd.api.types.is_bool).any() and distinct.map(pd.api.types.is_number).any()
    )
    if is_mixed and pd.to_numeric(distinct, errors="coerce").notna().all():
        return "numbers"
    return "dates" if distinct.astype(str).str.fullmatch(DATE).mean() > 0.5 else "levels"
