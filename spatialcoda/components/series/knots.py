"""Places along one axis, such as time: reading them, and locating them between sorted knots."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spatialcoda.data.columns import kind_of
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError


class Intervals(NamedTuple):
    """Where some values lie among the knots. A value beyond the ends takes the nearest interval."""

    # The number of the knot at which each value's interval begins.
    left: np.ndarray
    # The value minus its left knot. It is negative before the first knot.
    from_left: np.ndarray
    # The right knot minus the value. It is negative after the last knot.
    to_right: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        """The length of each value's interval."""
        return self.from_left + self.to_right

    @property
    def overshoot(self) -> np.ndarray:
        """How far each value lies beyond the ends. It is zero between them."""
        return np.maximum(-np.minimum(self.from_left, self.to_right), 0)

    def projector(self, on_left: np.ndarray, on_right: np.ndarray, size: int) -> sparse.csr_array:
        """Return a matrix of values × `size` knots, with these weights on each interval's ends."""
        weights = np.column_stack([on_left, on_right]).ravel()
        columns = np.add.outer(self.left, [0, 1]).ravel()
        row_starts = 2 * np.arange(len(self.left) + 1)
        projector = sparse.csr_array((weights, columns, row_starts), shape=(len(self.left), size))
        projector.eliminate_zeros()
        return projector


def axis_values(table: Table, name: str) -> np.ndarray:
    """Read a column as numbers. Dates, also as ISO text, count in days."""
    column = table.column(name)
    if kind_of(column) != "dates":
        return table.numbers(name)
    dates = pd.to_datetime(column, utc=True, format="ISO8601", errors="coerce")
    unreadable = dates.isna() & column.notna()
    if unreadable.any():
        raise DataError(f"{name!r} is not a date like 2020-12-31 in {table.name_rows(unreadable)}.")
    days = (dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
    return days.to_numpy(dtype=float)


def distinct_values(table: Table, name: str, least: int) -> np.ndarray:
    """Return the sorted values that occur in a column. Refuse fewer than `least`."""
    values = np.unique(axis_values(table, name))
    if len(values) < least:
        raise DataError(f"{name!r} needs at least {least} distinct values, and has {len(values)}.")
    return values


def bracket(knots: np.ndarray, values: np.ndarray) -> Intervals:
    """Find each value's interval. A missing value is put at the first knot."""
    values = np.where(np.isnan(values), knots[0], values)
    left = np.clip(np.searchsorted(knots, values, side="right") - 1, 0, len(knots) - 2)
    return Intervals(left, from_left=values - knots[left], to_right=knots[left + 1] - values)
