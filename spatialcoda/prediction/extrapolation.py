"""Find and report covariates that lie far outside the range on which the model was fitted.

A value extrapolates if it lies beyond that range by over half the range's width. For a covariate
inside a spline, it does so as soon as it passes a boundary knot. In a smooth term, a new level
extrapolates too.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from spatialcoda.data.columns import kind_of
from spatialcoda.data.levels import level_numbers
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.runtime.errors import warn

# A warning describes at most these columns.
_MOST_CLAUSES = 3
# Rasters hold single precision, so a value at a knot may be rounded past it by this fraction.
_ROUNDING_SLACK = 1e-6


class ColumnExcess(NamedTuple):
    """This many values of one column lie beyond its limits, from `least` to `greatest`.

    Those two are NaN for new levels.
    """

    size: int
    least: float
    greatest: float


# Only the columns that have values beyond their limits are listed.
Excess: TypeAlias = dict[str, ColumnExcess]


class Ranges:
    """Holds each numeric covariate's fitted range, and the limits beyond which it extrapolates.

    The covariates are the columns in the survey's terms, and any `more` that are named.
    """

    def __init__(self, survey: Survey, more: Sequence[str] = ()) -> None:
        rows = survey.rows
        self._unbounded = {*survey.plain_columns, *more}
        smoothed = survey.smooth_columns
        names = list(dict.fromkeys([*survey.plain_columns, *more, *smoothed]))

        factors, levels = survey.factors, survey.levels
        self._levels = {name: factors[name] for name in smoothed if name in factors.keys() - levels}
        others = rows.not_plain_numbers(names)
        skipped = {*factors, *(name for name in others if kind_of(rows.column(name)) != "numbers")}
        self._names = [name for name in names if name not in skipped]
        values = rows.matrix(self._names)
        low, high = values.min(axis=0), values.max(axis=0)
        self._fitted_ranges = np.column_stack([low, high])
        self._limits = np.column_stack([1.5 * low - high / 2, 1.5 * high - low / 2])

        # A spline's boundary knots replace the wider limits above.
        for terms in survey.terms:
            for name, bounds in terms.bounds(rows).items():
                slack = _ROUNDING_SLACK * np.abs(bounds).max()
                self._fitted_ranges[self._names.index(name)] = bounds
                self._limits[self._names.index(name)] = np.add(bounds, [-slack, slack])

    def beyond(self, table: Table, size: int = 1) -> tuple[np.ndarray, Excess]:
        """Mark the places where any covariate extrapolates, and count them column by column.

        Each place has `size` consecutive rows.
        """
        values = table.matrix(self._names)
        is_beyond = (values < self._limits[:, 0]) | (values > self._limits[:, 1])
        found = {
            self._names[column]: (is_beyond[:, column], values[is_beyond[:, column], column])
            for column in np.flatnonzero(is_beyond.any(axis=0))
        }
        for name, levels in self._levels.items():
            factor = table.column(name)
            is_new = (level_numbers(levels, factor) < 0) & factor.notna().to_numpy()
            if is_new.any():
                found[name] = is_new, np.array([np.nan])

        marks, excess = np.zeros(len(table) // size, dtype=bool), {}
        for name, (in_rows, far) in found.items():
            in_places = in_rows.reshape(-1, size).any(axis=1)
            marks |= in_places
            excess[name] = ColumnExcess(int(in_places.sum()), far.min(), far.max())
        return marks, excess

    def check_new_rows(self, table: Table, size: int = 1) -> None:
        """Warn if any row of the table extrapolates."""
        self.report([self.beyond(table, size)[1]], len(table) // size, "rows")

    def report(self, chunks: Sequence[Excess], count: int, unit: str) -> None:
        """Give one warning for all the chunks, which together hold `count` rows or cells."""
        sizes: Counter[str] = Counter()
        for chunk in chunks:
            sizes.update({name: excess.size for name, excess in chunk.items()})
        if not sizes:
            return
        names = [name for name, _ in sizes.most_common()]
        unbounded = [name for name in names if name in self._unbounded]
        shown = unbounded[:_MOST_CLAUSES] or names[:1]
        clauses = [self._clause(name, chunks, count, unit) for name in shown]
        if len(names) > len(shown):
            clauses.append(f"{len(names) - len(shown)} more of the columns do too")
        if unbounded:
            warn(
                f"The prediction extrapolates: {'; '.join(clauses)}. Look for a no-data code or "
                "another unit. extrapolation=True marks those places."
            )
        else:
            warn(f"The prediction extrapolates, and s() levels off: {'; '.join(clauses)}.")

    def _clause(self, name: str, chunks: Sequence[Excess], count: int, unit: str) -> str:
        """Say how far and how often one column extrapolates."""
        excesses = [chunk[name] for chunk in chunks if name in chunk]
        affected = sum(excess.size for excess in excesses)
        often = f"in {affected} of {count} {unit} ({100 * affected / count:.3g}%)"
        if name in self._levels:
            return f"{name!r} has new levels {often}"
        least = f"{min(excess.least for excess in excesses):.6g}"
        greatest = f"{max(excess.greatest for excess in excesses):.6g}"
        span = least if least == greatest else f"{least} to {greatest}"
        low, high = self._fitted_ranges[self._names.index(name)]
        return f"{name!r} is {span} {often}, and was fitted on {low:.6g} to {high:.6g}"
