"""A formula and a table, as checked arrays. Bayesian and maximum-likelihood fits share this."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.data import composition
from spatialcoda.data.columns import kind_of
from spatialcoda.data.levels import new_levels
from spatialcoda.data.limits import limit_columns
from spatialcoda.data.observations import Observations
from spatialcoda.data.rounding import whole_counts
from spatialcoda.data.table import Table
from spatialcoda.formula.design import Design
from spatialcoda.formula.syntax import Formula
from spatialcoda.formula.terms import Terms, columns_of
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import DataError, check_choice, listing, warn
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
    presence: str | None = None
    threshold: float = SHRINK_THRESHOLD


@dataclass(frozen=True, eq=False)
class Survey:
    """The rows to fit, and the means to read covariates from new ones.

    Attributes
    ----------
    table, kept
        The columns in use for all of the caller's rows, and which rows are fitted.
    parts : list of str
        In the formula's order, as are the columns of the three arrays.
    raw, values, limits
        The fitted rows' parts as given; as treated; and their detection limits as shares.
    columns : list of str
        Those that a new row needs.
    """

    table: Table
    kept: np.ndarray
    parts: list[str]
    reference: str
    raw: np.ndarray
    values: np.ndarray
    limits: np.ndarray
    columns: list[str]
    design: Design
    precision: Terms

    @classmethod
    def read(
        cls,
        formula: str,
        data: Any,
        reading: Reading,
        coefficients: str = "separate",
        more_columns: Sequence[str] = (),
    ) -> "Survey":
        """Check the input, and report what is dropped or replaced."""
        parsed, table = Formula.parse(formula), Table.of(data)
        precision = reading.precision.strip(" ~")
        parts, raw = composition.read_parts(table, parsed.parts)
        raw = whole_counts(raw) if reading.counts else raw
        given_sides = [*parsed.sides, *filter(None, [(reading.presence or "").strip(" ~")])]
        used = [name for side in (*given_sides, precision) for name in columns_of(side, table)]
        columns = list(dict.fromkeys([*used, *more_columns]))
        given = limit_columns(table, parts, reading.detection_limits)
        table = table.keep([*parsed.parts, *columns]).assign(given)

        # One part alone says nothing of a composition.
        kept = composition.drop_incomplete(table, columns, (~np.isnan(raw)).sum(axis=1) >= 2)
        rows, raw = table.take(kept), raw[kept]
        composition.check_parts(rows, parts, raw, counts=reading.counts)
        if (partial := np.isnan(raw).any(axis=1)).any():
            warn(f"Some parts are missing in {rows.name_rows(partial)}; the rest are used.")

        reference = _choose_reference(parsed, parts, raw, reading)
        predictors = [part for part in parts if reading.per_part or part != reference]
        terms = {side: Terms.learn(side, rows) for side in dict.fromkeys(given_sides)}
        absent = (raw == 0).any(axis=0) & (reading.zeros == "absent")
        own_sides = dict(zip(predictors, parsed.sides, strict=False))
        presence = {
            part: given_sides[-1] if reading.presence else own_sides.get(part, parsed.sides[0])
            for part in np.array(parts)[absent].tolist()
        }
        design = Design(parsed.sides, predictors, terms, coefficients, presence)
        own = Terms.learn(precision, rows)
        values, limits = raw, composition.limits_of(rows, parts)
        if not reading.counts:
            values = composition.treat_zeros(
                rows, parts, raw, limits, reading.zeros, reading.threshold
            )
        limits = limits / np.nansum(raw, axis=1, keepdims=True)
        return cls(table, kept, parts, reference, raw, values, limits, columns, design, own)

    @cached_property
    def rows(self) -> Table:
        """The fitted rows."""
        return self.table.take(self.kept)

    @cached_property
    def covariates(self) -> np.ndarray:
        """X for the fitted rows."""
        return self.design.matrix(self.rows)

    @cached_property
    def order(self) -> np.ndarray:
        """The parts' positions, with the reference last."""
        return np.argsort([part == self.reference for part in self.parts], kind="stable")

    @cached_property
    def observations(self) -> Observations:
        covariates = self.precision.matrix(self.rows)
        return Observations(self.values[:, self.order], self.limits[:, self.order], covariates)

    @cached_property
    def selection(self) -> np.ndarray:
        """The design's, with the predictors in the likelihood's order."""
        selection = self.design.selection
        if selection.shape[1] - len(self.design.presence) < len(self.parts):
            return selection
        return np.hstack([selection[:, self.order], selection[:, len(self.parts) :]])

    @property
    def ordered_parts(self) -> tuple[str, ...]:
        """With the reference last, as the likelihoods have them."""
        return tuple(self.parts[position] for position in self.order)

    @property
    def levels(self) -> dict[str, pd.Index]:
        """The levels of each factor that has coefficients."""
        return {name: levels for terms in self.terms for name, levels in terms.levels.items()}

    @property
    def terms(self) -> list[Terms]:
        return [*self.design.terms.values(), self.precision]

    def check_columns(self, table: Table, names: Sequence[str]) -> None:
        """Refuse new rows that lack a column, or that hold numbers where the fit had dates."""
        table.require(names)
        for name in names:
            kinds = kind_of(self.rows.column(name)), kind_of(table.column(name))
            clash = len(set(kinds) - {"text"}) == 2 and name not in self.levels
            if clash and table.column(name).notna().any():
                raise DataError(
                    f"{name!r} held {kinds[0]} in the fit, and holds {kinds[1]} here. Convert it."
                )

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


def _choose_reference(formula: Formula, parts: list[str], raw: np.ndarray, reading: Reading) -> str:
    if reading.reference is not None:
        check_choice("reference", reading.reference, parts)
        return reading.reference
    if len(formula.sides) > 1 and not reading.per_part:
        raise DataError(
            "Terms split by '|' need an explicit reference=, so that each set belongs to a "
            "known part. For terms of a Dirichlet's precision, use precision= instead."
        )
    return parts[0 if len(formula.parts) == 1 else choose_reference(raw)]
