"""Reads a formula and a table into the checked arrays of a fit: the compositions y, and X.

Bayesian and maximum-likelihood fits share this. The result also checks the rows to predict.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatialcoda.data import composition
from spatialcoda.data.columns import kind_of
from spatialcoda.data.levels import new_levels
from spatialcoda.data.limits import DetectionLimits, limit_columns
from spatialcoda.data.observations import Observations
from spatialcoda.data.rounding import whole_counts
from spatialcoda.data.table import Table
from spatialcoda.data.wholes import REST, Whole
from spatialcoda.formula.design import Design
from spatialcoda.formula.smooth import Arguments, Smooth, size_of_bases
from spatialcoda.formula.syntax import Formula, split_side
from spatialcoda.formula.terms import Terms, columns_of
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import DataError, check_choice, listing, warn
from spatialcoda.runtime.hints import TableLike
from spatialcoda.simplex import choose_reference
from spatialcoda.simplex.zeros import SHRINK_THRESHOLD


@dataclass(frozen=True)
class SurveyOptions:
    """A likelihood's options for reading the table.

    Attributes
    ----------
    counts
        Whether the parts are counts. Otherwise they are closed to shares.
    per_part
        Whether each part has a predictor. Otherwise each alr coordinate has one.
    reference
        The reference part, or None to choose one.
    zeros, detection_limits, threshold
        The treatment of zeros, and what it needs: see `composition.treat_zeros`.
    precision, presence
        The text of the terms for the log precision, and for whether a part is there.
    weights, whole
        The column of the rows' weights, and what the parts are amounts of.
    has_precision
        Whether all the noise is a Dirichlet's, whose precision has a vague prior.
    """

    counts: bool
    per_part: bool
    reference: str | None
    zeros: str
    precision: str
    detection_limits: DetectionLimits | None = None
    presence: str | None = None
    threshold: float = SHRINK_THRESHOLD
    weights: str | None = None
    whole: Whole | None = None
    has_precision: bool = False


@dataclass(frozen=True, eq=False)
class Survey:
    """The rows to fit, and the means to read covariates from new ones.

    Attributes
    ----------
    table, kept
        The columns in use for all of the caller's rows, and which rows are fitted.
    parts, reference
        The parts in the formula's order, which the three arrays follow, and the reference part.
    raw, values, limits
        The fitted rows' parts as given; as treated; and their detection limits as shares.
    columns
        The names of the columns that a new row needs.
    design, precision
        The terms of the predictors η, and those of the log precision.
    weights, whole
        As in `SurveyOptions`.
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
    weights: str | None = None
    whole: Whole | None = None

    @classmethod
    def read(
        cls,
        formula: str,
        data: TableLike | Table,
        reading: SurveyOptions,
        coefficients: str = "separate",
        more_columns: Sequence[str] = (),
    ) -> "Survey":
        """Check the input, and report what is dropped or replaced.

        A row is fitted only if it also has values in `more_columns`, such as an effect's groups.
        """
        parsed = Formula.parse(formula)
        table = Table.of(data)
        precision_side = reading.precision.strip(" ~")
        parts, raw = composition.read_parts(table, parsed.parts, reading.whole)
        if reading.counts:
            raw = whole_counts(raw)

        sides = [split_side(side) for side in _design_sides(parsed, reading)]
        smooths = {text: Arguments.of(text, table) for side in sides for text in side.smooths}
        plain = [*(side.plain for side in sides), precision_side]
        covariates = [name for side in plain for name in columns_of(side, table)]
        covariates += [name for smooth in smooths.values() for name in smooth.columns(table)]
        columns = list(dict.fromkeys([*covariates, *more_columns]))
        limits_by_column = limit_columns(table, parts, reading.detection_limits)
        of_fit_only = [name for name in (reading.weights, reading.whole) if isinstance(name, str)]
        table = table.keep([*parsed.parts, *columns, *of_fit_only]).assign(limits_by_column)

        # One part alone says nothing of a composition.
        has_two_parts = (~np.isnan(raw)).sum(axis=1) >= 2
        kept = composition.drop_incomplete(table, [*columns, *of_fit_only], has_two_parts)
        if reading.weights is not None:
            kept = composition.drop_weightless(table, reading.weights, kept)
        rows = table.take(kept)
        raw = raw[kept]
        composition.check_parts(rows, parts, raw, counts=reading.counts)
        if not reading.counts and reading.whole is None:
            composition.warn_of_suspect_totals(rows, parts, raw)
        lacks_parts = np.isnan(raw).any(axis=1)
        if lacks_parts.any():
            warn(f"Some parts are missing in {rows.name_rows(lacks_parts)}; the rest are used.")

        reference = _choose_reference(parsed, parts, raw, reading)
        predictors = [part for part in parts if reading.per_part or part != reference]
        absent_parts = _absent_parts(parts, raw, reading)
        design = _learn_design(
            parsed, smooths, rows, reading, predictors, absent_parts, coefficients
        )
        precision = Terms.learn(precision_side, rows)
        values, limits = _treated_parts(rows, parts, raw, reading)
        survey = cls(table, kept, parts, reference, raw, values, limits, columns, design, precision)
        return replace(survey, weights=reading.weights, whole=reading.whole)

    @cached_property
    def rows(self) -> Table:
        """Return the fitted rows."""
        return self.table.take(self.kept)

    @cached_property
    def covariates(self) -> np.ndarray:
        """Return X for the fitted rows."""
        return self.design.matrix(self.rows)

    @cached_property
    def order(self) -> np.ndarray:
        """Return the parts' positions in the likelihood's order, which has the reference last."""
        return np.argsort([part == self.reference for part in self.parts], kind="stable")

    @cached_property
    def observations(self) -> Observations:
        """Return the fitted rows as a likelihood needs them."""
        values, limits = self.values[:, self.order], self.limits[:, self.order]
        covariates = self.precision.matrix(self.rows)
        weights = None if self.weights is None else self.rows.numbers(self.weights)
        return Observations(values, limits, covariates, weights)

    @property
    def typical_weight(self) -> float:
        """Return the geometric mean of the fitted rows' weights."""
        return float(np.exp(self.observations.log_weights.mean()))

    @cached_property
    def selection(self) -> np.ndarray:
        """Return the design's selection, with the predictors in the likelihood's order."""
        selection = self.design.selection
        part_count = len(self.parts)
        composition_predictor_count = selection.shape[1] - len(self.design.presence)
        if composition_predictor_count < part_count:
            # The reference has no predictor, and the others are in order already.
            return selection
        return np.hstack([selection[:, self.order], selection[:, part_count:]])

    @property
    def plain_covariates(self) -> np.ndarray:
        """Return X without the smooth terms."""
        return self.covariates[:, : self.design.plain_count]

    @property
    def plain_selection(self) -> np.ndarray:
        """Return the selection without the smooth terms."""
        return self.selection[: self.design.plain_count, :, : len(self.design.labels)]

    @property
    def usable_columns(self) -> list[str]:
        """Return the `columns`, and those of the weights and the whole."""
        of_rows = [name for name in (self.weights, self.whole) if isinstance(name, str)]
        return list(dict.fromkeys([*self.columns, *of_rows]))

    @property
    def given_parts(self) -> list[str]:
        """Return the parts that are the user's columns, and no rest or complement."""
        return [part for part in self.parts if part in self.table.frame]

    @property
    def ordered_parts(self) -> tuple[str, ...]:
        """Return the parts' names in the likelihood's order."""
        return tuple(self.parts[position] for position in self.order)

    @property
    def levels(self) -> dict[str, pd.Index]:
        """Return the levels of each factor that has plain coefficients."""
        return {name: levels for terms in self.terms for name, levels in terms.levels.items()}

    @cached_property
    def factors(self) -> dict[str, pd.Index]:
        """Return the levels of every factor. Those only in smooth terms admit new levels."""
        inputs = [smooth.inputs for smooth in self.design.smooths.values()]
        return {name: levels for one in inputs for name, levels in one.levels.items()} | self.levels

    @property
    def terms(self) -> list[Terms]:
        """Return every set of terms that formulaic evaluates, with the precision's last."""
        smooths = self.design.smooths.values()
        inside = [terms for smooth in smooths for terms in smooth.inputs.expressions]
        return [*self.design.terms.values(), *inside, self.precision]

    @cached_property
    def plain_columns(self) -> list[str]:
        """Return the names of the columns that the plain terms and the precision read."""
        sides = [*self.design.terms, self.precision.side]
        return list(dict.fromkeys(name for side in sides for name in columns_of(side, self.rows)))

    @cached_property
    def smooth_columns(self) -> list[str]:
        """Return the names of the columns that the smooth terms read."""
        smooths = self.design.smooths.values()
        return list(dict.fromkeys(name for smooth in smooths for name in smooth.columns))

    def check_columns(self, table: Table, names: Sequence[str]) -> None:
        """Refuse new rows that lack a column, or that hold numbers where the fit had dates."""
        table.require(names)
        for name in dict.fromkeys(
            self.rows.not_plain_numbers(names) + table.not_plain_numbers(names)
        ):
            fitted_kind = kind_of(self.rows.column(name))
            new_column = table.column(name)
            new_kind = kind_of(new_column)
            # Levels are judged later, when they are read.
            kinds_clash = fitted_kind != new_kind and "levels" not in (fitted_kind, new_kind)
            if kinds_clash and name not in self.factors and new_column.notna().any():
                raise DataError(
                    f"{name!r} held {fitted_kind} in the fit, and holds {new_kind} here. "
                    "Convert it."
                )

    def describe_unseen_levels(self, table: Table) -> str:
        """Describe the new rows' levels that have no coefficient. Return "" if there are none."""
        sentences = []
        for name, levels in self.levels.items():
            unseen = new_levels(levels, table.column(name))
            if len(unseen) > 0:
                sentences.append(f"{name!r} has levels that the fit never saw: {listing(unseen)}.")
        return " ".join(sentences)

    def check_levels(self, table: Table) -> None:
        """Refuse levels that have no coefficient."""
        complaint = self.describe_unseen_levels(table)
        if complaint:
            raise DataError(f"{complaint} Recode or drop those rows.")

    def blank_rows(self, table: Table, totals: np.ndarray | None = None) -> Observations:
        """Return new rows as a likelihood needs them. One without a total gets the median."""
        median = np.median(self.observations.filled.sum(axis=1))
        values = np.zeros((len(table), len(self.parts)))
        values[:, -1] = np.round(
            median if totals is None else np.where(totals >= 1, totals, median)
        )
        limits = np.full_like(values, np.nan)
        return Observations(values, limits, self.precision.matrix(table), self._weights_of(table))

    def _weights_of(self, table: Table) -> np.ndarray | None:
        """Return new rows' weights. A row without a positive one has the typical weight."""
        if self.weights is None:
            return None
        if not table.has(self.weights):
            return np.full(len(table), self.typical_weight)
        weights = composition.checked_weights(table, self.weights)
        return np.where(weights > 0, weights, self.typical_weight)


def _design_sides(formula: Formula, reading: SurveyOptions) -> list[str]:
    """Return the formula's sets of terms, followed by the set for presence if there is one."""
    sides = list(formula.sides)
    presence_side = (reading.presence or "").strip(" ~")
    if split_side(presence_side).groups:
        raise DataError(
            "presence= takes no groups. Leave it out, and presence gets the formula's own."
        )
    if presence_side:
        sides.append(presence_side)
    return sides


def _choose_reference(
    formula: Formula, parts: list[str], raw: np.ndarray, reading: SurveyOptions
) -> str:
    """Return the reference part: the user's choice, or else the steadiest part."""
    if reading.reference is not None:
        check_choice("reference", reading.reference, parts)
        return reading.reference
    if reading.whole is not None:
        return REST
    if len(formula.sides) > 1 and not reading.per_part:
        raise DataError(
            "Terms split by '|' need an explicit reference=, so that each set belongs to a "
            "known part. For terms of a Dirichlet's precision, use precision= instead."
        )
    if len(formula.parts) == 1:
        # Against its complement, a single part's coordinate is its logit.
        return parts[0]
    return parts[choose_reference(raw)]


def _absent_parts(parts: list[str], raw: np.ndarray, reading: SurveyOptions) -> list[str]:
    """Return the parts that have true zeros, and so need a predictor of their presence."""
    if reading.zeros != "absent":
        return []
    return np.array(parts)[(raw == 0).any(axis=0)].tolist()


def _learn_design(
    formula: Formula,
    arguments: dict[str, Arguments],
    rows: Table,
    reading: SurveyOptions,
    predictors: list[str],
    absent_parts: list[str],
    coefficients: str,
) -> Design:
    """Learn each set of terms from the fitted rows, and give every predictor its set."""
    sides = _design_sides(formula, reading)
    plain = dict.fromkeys(split_side(side).plain for side in sides)
    terms = {side: Terms.learn(side, rows) for side in plain}
    if reading.presence:
        presence = dict.fromkeys(absent_parts, sides[-1])
    else:
        # A part's presence takes the terms of its predictor, or else the first set.
        side_of_part = dict(zip(predictors, formula.sides, strict=False))
        presence = {part: side_of_part.get(part, formula.sides[0]) for part in absent_parts}
    # Without a true zero, nothing uses the terms for presence.
    used = [split_side(side).smooths for side in (*formula.sides, *presence.values())]
    size = size_of_bases(len(predictors))
    if reading.has_precision:
        # Terms that could pass through all the rows would let that rise without end.
        size = min(size, len(rows) // 2 // max(len(arguments), 1))
    smooths = {
        text: Smooth.learn(of_term, rows, size)
        for text, of_term in arguments.items()
        if any(text in texts for texts in used)
    }
    return Design(formula.sides, predictors, terms, coefficients, presence, smooths)


def _treated_parts(
    rows: Table, parts: list[str], raw: np.ndarray, reading: SurveyOptions
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values that the likelihood sees, and the detection limits as shares."""
    limits = composition.limits_of(rows, parts)
    if reading.counts:
        values = raw
    else:
        values = composition.treat_zeros(rows, parts, raw, limits, reading.zeros, reading.threshold)
    return values, limits / np.nansum(raw, axis=1, keepdims=True)
