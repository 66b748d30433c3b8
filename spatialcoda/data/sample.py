"""A formula and a table, as checked arrays. Bayesian and maximum-likelihood fits share this."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.data import composition
from spatialcoda.data.design import Design
from spatialcoda.data.formula import Formula
from spatialcoda.data.observations import Observations
from spatialcoda.data.table import Table
from spatialcoda.data.terms import Terms, columns_of, new_levels
from spatialcoda.errors import DataError, check_choice, listing, warn
from spatialcoda.simplex import choose_reference
from spatialcoda.simplex.zeros import SHRINK_THRESHOLD


@dataclass(frozen=True)
class Reading:
    """How to read the parts. With `per_part`, each part has a predictor; else each alr ratio."""

    counts: bool
    per_part: bool
    reference: str | None
    zeros: str
    precision: str
    detection_limits: Any = None
    threshold: float = SHRINK_THRESHOLD


class Sample:
    """The rows to fit, and the means to read covariates from new ones.

    Attributes
    ----------
    table, rows : Table
        The columns in use, for all of the caller's rows and for those that are fitted.
    parts : list of str
        In the formula's order. `order` lists their positions with the reference last.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        reading: Reading,
        coefficients: str = "separate",
        more_columns: Sequence[str] = (),
    ) -> None:
        parsed, table = Formula.parse(formula), Table.of(data)
        precision = reading.precision.strip(" ~")
        self.parts, values = composition.read_parts(table, parsed.parts)
        used = [name for side in (*parsed.sides, precision) for name in columns_of(side, table)]
        self.columns = list(dict.fromkeys([*used, *more_columns]))
        limits = composition.limit_columns(table, self.parts, reading.detection_limits)
        self.table = table.keep([*parsed.parts, *self.columns]).assign(limits)

        # One part alone says nothing of a composition.
        usable = (~np.isnan(values)).sum(axis=1) >= 2
        self.kept, report = composition.drop_incomplete(self.table, self.columns, usable)
        if report:
            warn(report)
        self.rows, self.raw = self.table.take(self.kept), values[self.kept]
        composition.check_parts(self.rows, self.parts, self.raw, counts=reading.counts)
        if (partial := np.isnan(self.raw).any(axis=1)).any():
            warn(f"Some parts are missing in {self.rows.name_rows(partial)}; the rest are used.")

        self.reference = self._choose_reference(parsed, reading)
        self.order = np.argsort([part == self.reference for part in self.parts], kind="stable")
        predictors = [p for p in self.parts if reading.per_part or p != self.reference]
        self.design = Design(parsed.sides, predictors, self.rows, coefficients)
        self.selection = self.design.selection[:, self.order if reading.per_part else slice(None)]
        self.precision = Terms(precision, self.rows)
        blank = np.full(len(table), np.nan)
        cells = np.column_stack([limits.get(f"{part}_limit", blank) for part in self.parts])
        self.observations = self._observe(reading, cells[self.kept])

    @property
    def ordered_parts(self) -> tuple[str, ...]:
        """With the reference last, as the likelihoods have them."""
        return tuple(self.parts[position] for position in self.order)

    @property
    def levels(self) -> dict[str, pd.Index]:
        """The levels of each factor that has coefficients."""
        every = (*self.design.terms.values(), self.precision)
        return {name: levels for terms in every for name, levels in terms.levels.items()}

    def unseen(self, table: Table) -> str:
        """A sentence on the levels that have no coefficient; empty if there are none."""
        sentences = []
        for name, levels in self.levels.items():
            if len(new := new_levels(levels, table.column(name))):
                sentences.append(f"{name!r} has levels that the fit never saw: {listing(new)}.")
        return " ".join(sentences)

    def check_levels(self, table: Table) -> None:
        """Refuse levels that have no coefficient."""
        if unseen := self.unseen(table):
            raise DataError(f"{unseen} Recode or drop those rows.")

    def blank_rows(self, table: Table) -> Observations:
        """New rows as a likelihood needs them for prediction, each with the median total."""
        total = np.round(np.median(self.observations.filled.sum(axis=1)))
        values = np.zeros((len(table), len(self.parts)))
        values[:, -1] = total
        return Observations(values, np.full_like(values, np.nan), self.precision.matrix(table))

    def _choose_reference(self, formula: Formula, reading: Reading) -> str:
        if reading.reference is not None:
            check_choice("reference", reading.reference, self.parts)
            return reading.reference
        if len(formula.sides) > 1 and not reading.per_part:
            raise DataError(
                "Terms split by '|' need an explicit reference=, so that each set belongs to a "
                "known part. For terms of a Dirichlet's precision, use precision= instead."
            )
        return self.parts[0 if len(formula.parts) == 1 else choose_reference(self.raw)]

    def _observe(self, reading: Reading, limits: np.ndarray) -> Observations:
        values = self.raw
        if not reading.counts:
            values, report = composition.treat_zeros(
                self.rows, self.parts, self.raw, limits, reading.zeros, reading.threshold
            )
            if report:
                warn(report)
        limits = limits / np.nansum(self.raw, axis=1, keepdims=True)
        return Observations(
            values[:, self.order], limits[:, self.order], self.precision.matrix(self.rows)
        )
