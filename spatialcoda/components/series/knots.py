"""Places along one axis, such as time: reading them, and locating them between sorted knots."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from spatialcoda.data.columns import kind_of
from spatialcoda.data.levels import level_numbers
from spatialcoda.data.numerals import NAMED_MONTH, YEAR_LAST, is_word
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError

_ISO_MONTH = r"\d{4}-(?:0?[1-9]|1[0-2])"
_MONTHS = 12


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


class Axis(NamedTuple):
    """How a column is read as places, as learned from the fitted rows. Dates count in days."""

    name: str
    # These are the levels of an ordered factor, which lie one step apart.
    order: pd.Index | None = None
    holds_dates: bool = False
    # This says whether a date such as 03/04/2020 begins with its day, if the fitted rows show it.
    day_first: bool | None = None

    @classmethod
    def of(cls, rows: Table, name: str) -> "Axis":
        column = rows.column(name)
        # A categorical's dates and numbers count as such, and along an axis a month is a date.
        cells = pd.Series(np.asarray(column.dropna().unique()))
        if kind_of(cells) == "dates" or cells.astype(str).str.fullmatch(_ISO_MONTH).all():
            return cls(name, holds_dates=True, day_first=_day_first(cells))
        if pd.to_numeric(cells, errors="coerce").notna().all():
            return cls(name)
        if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
            return cls(name, order=column.cat.categories)
        if cells.astype(str).map(is_word).all():
            raise DataError(
                f"{name!r} holds levels that have no order. Give them one with "
                "pd.Categorical(values, levels, ordered=True), or use IID. If they are dates, "
                "convert them with pd.to_datetime."
            )
        return cls(name)

    def values(self, table: Table) -> np.ndarray:
        """Return each row's place, or NaN."""
        if self.order is not None:
            steps = level_numbers(self.order, table.column(self.name))
            return np.where(steps < 0, np.nan, steps)
        return self._days(table) if self.holds_dates else table.numbers(self.name)

    def distinct(self, rows: Table, least: int) -> np.ndarray:
        """Return the sorted places that occur. Refuse fewer than `least`."""
        values = np.unique(self.values(rows))
        if len(values) < least:
            raise DataError(
                f"{self.name!r} needs at least {least} distinct values, and has {len(values)}."
            )
        return values

    def _days(self, table: Table) -> np.ndarray:
        column = table.column(self.name)
        codes, distinct = pd.factorize(column)
        cells = pd.Series(distinct).astype(str).str.strip()
        day_first = _day_first(cells) if self.day_first is None else self.day_first
        if day_first is None and cells.str.match(YEAR_LAST).any():
            raise DataError(
                f"In {self.name!r}, {cells[0]!r} may begin with its day or its month. Convert the "
                "column with pd.to_datetime(..., dayfirst=)."
            )
        # An ISO date must not be read with its day first.
        is_iso = ~cells.str.match(YEAR_LAST) & ~cells.str.match(NAMED_MONTH)
        to_dates = partial(pd.to_datetime, utc=True, errors="coerce")
        others = to_dates(cells.mask(is_iso), format="mixed", dayfirst=bool(day_first))
        dates = to_dates(cells.where(is_iso), format="ISO8601").where(is_iso, others)
        days = ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(dtype=float)
        # A missing row has the code -1, and so takes the entry that is appended here.
        days = np.append(days, np.nan)[codes]
        unreadable = np.isnan(days) & (codes >= 0)
        if unreadable.any():
            raise DataError(
                f"{self.name!r} is not a date like 2020-12-31 in {table.name_rows(unreadable)}."
            )
        return days


def _day_first(cells: pd.Series) -> bool | None:
    """Say whether dates that end with their year begin with their day. None stands for doubt."""
    fields = cells.astype(str).str.extract(YEAR_LAST).dropna()
    if (fields[2].astype(int) > _MONTHS).any():
        return False
    return True if ((fields[0].astype(int) > _MONTHS) | (fields[1] == ".")).any() else None


def bracket(knots: np.ndarray, values: np.ndarray) -> Intervals:
    """Find each value's interval. A missing value is put at the first knot."""
    values = np.where(np.isnan(values), knots[0], values)
    left = np.clip(np.searchsorted(knots, values, side="right") - 1, 0, len(knots) - 2)
    return Intervals(left, from_left=values - knots[left], to_right=knots[left + 1] - values)
