"""Find and report covariates that lie far outside the range on which the model was fitted.

A value extrapolates if it lies beyond that range by over half the range's width. For a covariate
inside a spline, it does so as soon as it passes a boundary knot.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from spatialcoda.data.columns import kind_of
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.formula.terms import columns_of
from spatialcoda.runtime.errors import warn

# Rasters hold single precision, so a value at a knot may be rounded past it by this fraction.
_ROUNDING_SLACK = 1e-6


class ColumnExcess(NamedTuple):
    """This many values of one column lie beyond its limits, from `least` to `greatest`."""

    size: int
    least: float
    greatest: float


# Only the columns that have values beyond their limits are listed.
Excess: TypeAlias = dict[str, ColumnExcess]


class Ranges:
    """Holds each numeric covariate's fitted range, and the limits beyond which it extrapolates.

    The covariates are the columns in the survey's terms, and any `more` that are named.
    """

    def __init__(self, survey: Survey, more: Iterable[str] = ()) -> None:
        self._fitted_ranges: dict[str, tuple[float, float]] = {}
        self._limits: dict[str, tuple[float, float]] = {}
        rows = survey.rows

        in_terms = [name for terms in survey.terms for name in columns_of(terms.side, rows)]
        for name in [*in_terms, *more]:
            if name not in survey.levels and kind_of(rows.column(name)) == "numbers":
                values = rows.numbers(name)
                low, high = values.min(), values.max()
                self._fitted_ranges[name] = (low, high)
                self._limits[name] = (1.5 * low - high / 2, 1.5 * high - low / 2)

        # A spline's boundary knots replace the wider limits above.
        for terms in survey.terms:
            for name, (low, high) in terms.bounds(rows).items():
                slack = _ROUNDING_SLACK * max(abs(low), abs(high))
                self._fitted_ranges[name] = (low, high)
                self._limits[name] = (low - slack, high + slack)

    def marks(self, table: Table) -> np.ndarray:
        """Return a mask of the rows in which any covariate lies beyond its limits."""
        extrapolated = np.zeros(len(table), dtype=bool)
        for name in self._limits:
            extrapolated |= self._is_beyond(name, table.numbers(name))
        return extrapolated

    def excess(self, table: Table) -> Excess:
        """Count the values that lie beyond their limits, column by column."""
        excess = {}
        for name in self._limits:
            values = table.numbers(name)
            beyond = values[self._is_beyond(name, values)]
            if len(beyond):
                excess[name] = ColumnExcess(len(beyond), beyond.min(), beyond.max())
        return excess

    def check_new_rows(self, table: Table) -> None:
        """Warn if any row of the table extrapolates."""
        self.report([self.excess(table)], len(table), "rows")

    def report(self, chunks: Sequence[Excess], count: int, unit: str) -> None:
        """Give one warning for all the chunks, which together hold `count` rows or cells."""
        clauses = []
        for name in self._fitted_ranges:
            excesses = [chunk[name] for chunk in chunks if name in chunk]
            if excesses:
                clauses.append(self._clause(name, excesses, count, unit))
        if clauses:
            warn(
                f"The prediction extrapolates: {'; '.join(clauses)}. Look for a no-data code or "
                "another unit. extrapolation=True marks those places."
            )

    def _clause(self, name: str, excesses: Sequence[ColumnExcess], count: int, unit: str) -> str:
        """Say how far and how often one column extrapolates."""
        affected = sum(excess.size for excess in excesses)
        least = f"{min(excess.least for excess in excesses):.6g}"
        greatest = f"{max(excess.greatest for excess in excesses):.6g}"
        span = least if least == greatest else f"{least} to {greatest}"
        low, high = self._fitted_ranges[name]
        return (
            f"{name!r} is {span} in {affected} of {count} {unit} "
            f"({100 * affected / count:.3g}%), and was fitted on {low:.6g} to {high:.6g}"
        )

    def _is_beyond(self, name: str, values: np.ndarray) -> np.ndarray:
        low, high = self._limits[name]
        return (values < low) | (values > high)
