"""Covariates that lie far outside their fitted range."""

from collections.abc import Iterable, Sequence

import numpy as np

from spatialcoda.data.columns import kind_of
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.formula.terms import columns_of
from spatialcoda.runtime.errors import warn

# For each column with values beyond its limits: their count, the least and the greatest.
Excess = dict[str, tuple[int, float, float]]


class Ranges:
    """The limits are half the range's width beyond it, or else a spline's boundary knots."""

    def __init__(self, survey: Survey, more: Iterable[str] = ()) -> None:
        rows = survey.rows
        names = [name for terms in survey.terms for name in columns_of(terms.side, rows)]
        self.fitted, self.limits = {}, {}
        for name in [*names, *more]:
            if name not in survey.levels and kind_of(rows.column(name)) == "numbers":
                low, high = self.fitted[name] = rows.numbers(name).min(), rows.numbers(name).max()
                self.limits[name] = 1.5 * low - high / 2, 1.5 * high - low / 2
        for terms in survey.terms:
            for name, (low, high) in terms.bounds(rows).items():
                # Rasters hold single precision.
                slack = 1e-6 * max(abs(low), abs(high))
                self.fitted[name], self.limits[name] = (low, high), (low - slack, high + slack)

    def marks(self, table: Table) -> np.ndarray:
        """Which rows have a covariate beyond its limits."""
        each = [self._beyond(table, name) for name in self.limits]
        return np.any([np.zeros(len(table), dtype=bool), *each], axis=0)

    def excess(self, table: Table) -> Excess:
        found = {name: table.numbers(name)[self._beyond(table, name)] for name in self.limits}
        return {name: (len(x), x.min(), x.max()) for name, x in found.items() if len(x)}

    def review(self, table: Table) -> None:
        self.report([self.excess(table)], len(table), "rows")

    def report(self, chunks: Sequence[Excess], count: int, unit: str) -> None:
        """One warning for all the chunks, which hold `count` rows or cells."""
        found = []
        for name, (low, high) in self.fitted.items():
            if own := [chunk[name] for chunk in chunks if name in chunk]:
                counts, least, greatest = np.transpose(own)
                values = dict.fromkeys(f"{x:.6g}" for x in (least.min(), greatest.max()))
                found.append(
                    f"{name!r} is {' to '.join(values)} in {counts.sum():.0f} of {count} {unit} "
                    f"({100 * counts.sum() / count:.3g}%), and was fitted on "
                    f"{low:.6g} to {high:.6g}"
                )
        if found:
            warn(
                f"The prediction extrapolates: {'; '.join(found)}. Look for a no-data code or "
                "another unit. extrapolation=True marks those places."
            )

    def _beyond(self, table: Table, name: str) -> np.ndarray:
        values, (low, high) = table.numbers(name), self.limits[name]
        return (values < low) | (values > high)
