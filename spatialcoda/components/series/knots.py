"""Places along one axis, such as time."""

import numpy as np
import pandas as pd
from scipy import sparse

from spatialcoda.data.columns import kind_of
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError


def axis_values(table: Table, name: str) -> np.ndarray:
    """A column as numbers. Dates, also as ISO text, count in days."""
    column = table.column(name)
    if kind_of(column) == "dates":
        dates = pd.to_datetime(column, utc=True, format="ISO8601", errors="coerce")
        if (broken := dates.isna() & column.notna()).any():
            raise DataError(f"{name!r} is not a date like 2020-12-31 in {table.name_rows(broken)}.")
        return ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(dtype=float)
    return table.numbers(name)


def distinct_values(table: Table, name: str, least: int) -> np.ndarray:
    """The sorted values that occur."""
    values = np.unique(axis_values(table, name))
    if len(values) < least:
        raise DataError(f"{name!r} needs at least {least} distinct values, and has {len(values)}.")
    return values


def bracket(knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each value's interval (the nearest, outside), and its signed distances to both ends."""
    values = np.where(np.isnan(values), knots[0], values)
    left = np.clip(np.searchsorted(knots, values, side="right") - 1, 0, len(knots) - 2)
    return left, values - knots[left], knots[left + 1] - values


def interval_weights(
    left: np.ndarray, on_left: np.ndarray, on_right: np.ndarray, size: int
) -> sparse.csr_array:
    """A projector with a weight on each end of every row's interval."""
    entries = np.column_stack([on_left, on_right]).ravel(), np.add.outer(left, [0, 1]).ravel()
    weights = sparse.csr_array((*entries, 2 * np.arange(len(left) + 1)), (len(left), size))
    weights.eliminate_zeros()
    return weights
