"""The levels of a column, and each row's place among them."""

from typing import Any

import numpy as np
import pandas as pd


def level_numbers(levels: pd.Index, column: pd.Series) -> np.ndarray:
    """Each row's position among the levels, or -1. The code 3 matches the level '3'."""
    codes, present = pd.factorize(column)
    found = _as_text(levels).get_indexer(_as_text(present))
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
    return levels[~_as_text(levels).duplicated()]


def _as_text(values: Any) -> pd.Index:
    return pd.Index([str(value).removesuffix(".0") for value in values], dtype=object)
