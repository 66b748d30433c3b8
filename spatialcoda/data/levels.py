"""Finds the levels of a categorical column, and matches rows to them.

Levels are compared as text, because one code may be read as 3, 3.0 or '3' from different files.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from spatialcoda.runtime.errors import listing, warn

# Pasted text brings these along: soft hyphens, joiners, marks of direction and of byte order.
_ZERO_WIDTH = dict.fromkeys([0xAD, *range(0x200B, 0x2010), 0x2060, 0xFEFF])


def level_numbers(levels: pd.Index, column: pd.Series) -> np.ndarray:
    """Return each row's position among the levels, or -1 if it is missing or matches none.

    The code 3 matches '3', and 1 matches True.
    """
    codes, distinct = pd.factorize(column)
    positions = np.full(len(distinct), -1)
    # The strictest spelling comes first. The others serve only what is still unmatched.
    for spell in (_as_text, _as_visible_text, _with_booleans_as_digits):
        unmatched = positions < 0
        if unmatched.any():
            lookup = pd.Series(range(len(levels)), index=spell(levels))
            lookup = lookup[~lookup.index.duplicated()]
            positions[unmatched] = lookup.reindex(spell(distinct[unmatched])).fillna(-1)
    # A missing row has the code -1, and so takes the entry that is appended here.
    return np.append(positions, -1)[codes]


def new_levels(levels: pd.Index, column: pd.Series) -> np.ndarray:
    """Return the column's distinct values that are not among the levels."""
    column = column.dropna()
    return column[level_numbers(levels, column) < 0].unique()


def translated(codes: pd.Series, level_of_code: Mapping[object, object]) -> pd.Series:
    """Replace the codes that have a level, and keep the others."""
    levels = codes.astype(object).map(dict(level_of_code)).astype(object)
    return levels.where(codes.isin(list(level_of_code)), codes.astype(object))


def levels_of(column: pd.Series) -> pd.Index:
    """Return the values that occur, in a categorical's order or else sorted.

    Spellings that look the same count as one level.
    """
    column = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.remove_unused_categories().cat.categories
    else:
        _, distinct = pd.factorize(column, sort=True)
        levels = pd.Index(distinct)
    return levels[~_as_visible_text(levels).duplicated()]


def checked_levels(column: pd.Series) -> pd.Index:
    """Return a column's levels, and warn of spellings that were joined, or perhaps should be."""
    levels = levels_of(column)
    joined_count = _as_text(column.dropna().unique()).nunique() - len(levels)
    if joined_count > 0:
        warn(f"Joined {joined_count} levels of {column.name!r} to others that look the same.")
    look_alike = _as_loose_text(levels).duplicated(keep=False)
    if look_alike.any():
        warn(
            f"The levels {listing(levels[look_alike])} of {column.name!r} differ only in case, "
            "width or punctuation, and count as different. If they are one, recode them."
        )
    return levels


def _as_text(values: Iterable[object]) -> pd.Index:
    """Spell the values so that 3, 3.0 and '3' agree, and so do a date and its midnight."""
    texts = [str(value).removesuffix(".0").removesuffix(" 00:00:00") for value in values]
    return pd.Index(texts, dtype=object)


def _as_visible_text(values: Iterable[object]) -> pd.Index:
    """Also ignore what a reader cannot see: the Unicode form, and the kind and number of spaces."""
    composed = (unicodedata.normalize("NFC", str(value)) for value in values)
    return _as_text(" ".join(text.split()) for text in composed)


def _as_loose_text(values: Iterable[object]) -> pd.Index:
    """Also ignore case, the letters' width, and stray punctuation. "A+" and "A-" still differ."""
    narrow = (
        unicodedata.normalize("NFKC", text.translate(_ZERO_WIDTH))
        for text in _as_visible_text(values)
    )
    loose = (re.sub(r"(?<=[^\W\d])[-_ ](?=[^\W\d])|[.,;:。、 ]+$", "", text) for text in narrow)
    return pd.Index([text.casefold().strip('"“”') for text in loose], dtype=object)


def _with_booleans_as_digits(values: Iterable[object]) -> pd.Index:
    """Spell the values so that True and 1 agree."""
    return _as_text(int(value) if isinstance(value, bool | np.bool_) else value for value in values)
