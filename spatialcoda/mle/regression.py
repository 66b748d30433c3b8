"""Dirichlet regression by maximum likelihood.

This module turns the user's arguments into a survey, a family and weights, and refits with changed
arguments. The likelihood and its maximum are in `coefficients`.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from spatialcoda.data.composition import read_parts
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey, SurveyOptions
from spatialcoda.formula.syntax import Formula, split_side
from spatialcoda.likelihoods import Dirichlet
from spatialcoda.mle.coefficients import RegressionObjective
from spatialcoda.mle.density import CLOSURE_TOLERANCE
from spatialcoda.mle.results import RegressionArguments, RegressionResults
from spatialcoda.model.identification import missing_maximum
from spatialcoda.runtime.errors import DataError, check_choice, recording, warn
from spatialcoda.runtime.hints import TableLike
from spatialcoda.runtime.threads import numerical_work
from spatialcoda.simplex.zeros import SHRINK_THRESHOLD

# The weights travel as this column of the table, so that they lose the rows that it loses.
_WEIGHT_COLUMN = "(weights)"
# A subcomposition pools the other parts under this name.
_POOLED_PART = "rest"
# This matches a dot that is no part of a number or a name.
_LONE_DOT = re.compile(r"(?<![\w.`])\.(?![\w.`])")


def dirichlet_regression(
    formula: str,
    data: TableLike,
    *,
    parametrization: Literal["alpha", "mean"] = "alpha",
    precision: str = "1",
    reference: str | None = None,
    weights: str | ArrayLike | None = None,
    zeros: Literal["shrink", "replace", "error"] = "shrink",
    threshold: float = SHRINK_THRESHOLD,
    subset: ArrayLike | None = None,
    subcomposition: Sequence[str] | None = None,
) -> RegressionResults:
    """Fit a Dirichlet regression, or a beta regression for one column in [0, 1].

    Parameters
    ----------
    formula, data
        As for `Model`.
    parametrization : {"alpha", "mean"}
        A predictor for each log α; or for each log-ratio of the mean, and for the log precision.
    precision : str
        The terms of the log precision, with "mean".
    reference : str, optional
        With "mean". Default: the first part.
    weights : column name or one number for each row, optional
        Frequency weights.
    zeros : {"shrink", "replace", "error"}
        The treatment of shares that are zero.
    threshold : float
        With "shrink", all rows shrink if a share is this close to 0 or 1. Use 1 to force it.
    subset : one boolean for each row, optional
        The rows to use.
    subcomposition : list of str, optional
        The parts to keep. The others are pooled into a first part, called "rest".

    Examples
    --------
    >>> import spatialcoda as sc
    >>> sites = sc.datasets.load_meuse().sites
    >>> sites["share"] = sites.lead / (sites.lead + sites.zinc)
    >>> sc.dirichlet_regression("share ~ dist", sites, parametrization="mean").converged
    True
    """
    arguments = RegressionArguments(
        data=data,
        parametrization=parametrization,
        precision=precision,
        reference=reference,
        weights=weights,
        zeros=zeros,
        threshold=threshold,
        subset=subset,
        subcomposition=subcomposition,
    )
    family = Dirichlet(parametrization, precision, reference, zeros)
    check_choice("treatment of zeros", zeros, ("shrink", "replace", "error"))

    table = Table.of(data)
    if weights is not None:
        table = _with_weights(table, weights)
    if subset is not None:
        table = _subset_of(table, subset)
    fitted_formula = formula
    if subcomposition is not None:
        fitted_formula, table = _pooled(formula, table, subcomposition)
    reading = SurveyOptions(
        counts=False,
        per_part=family.per_part,
        reference=_reference(fitted_formula, table, family),
        zeros=zeros,
        precision=precision,
        threshold=threshold,
    )
    with recording() as notes:
        survey, row_weights = _read(fitted_formula, table, reading, is_weighted=weights is not None)

    likelihood = family.bind(survey.ordered_parts, survey.precision)
    with numerical_work():
        known_failure = missing_maximum(survey, likelihood, row_weights > 0)
        maximum = RegressionObjective(survey, likelihood, row_weights).maximum(known_failure)
    if maximum.failure:
        warn(f"The regression did not converge: {maximum.failure}.")
    return RegressionResults(
        formula=formula,
        survey=survey,
        _likelihood=likelihood,
        weights=row_weights,
        _estimate=maximum.estimate,
        _covariance=maximum.covariance,
        llf=maximum.log_likelihood,
        _failure=maximum.failure,
        notes=notes,
        _refit=partial(_refit, formula, arguments),
    )


def _with_weights(table: Table, weights: str | ArrayLike) -> Table:
    """Add the column of weights, from a column's name or from a number for each row."""
    if isinstance(weights, str):
        values = np.asarray(table.column(weights))
    else:
        values = _one_per_row(weights, table, "weights")
    return table.assign({_WEIGHT_COLUMN: values})


def _subset_of(table: Table, subset: ArrayLike) -> Table:
    """Keep the rows that a mask selects."""
    mask = _one_per_row(subset, table, "subset")
    if mask.dtype != bool:
        raise DataError("subset must hold True or False for each row.")
    return table.take(mask)


def _one_per_row(values: ArrayLike, table: Table, argument: str) -> np.ndarray:
    """Return an argument's values in the order of the table's rows."""
    aligned = table.aligned(values)
    if np.shape(aligned) != (len(table),):
        raise DataError(f"{argument} needs one value for each of the {len(table)} rows.")
    return np.asarray(aligned)


def _pooled(formula: str, table: Table, kept: Sequence[str]) -> tuple[str, Table]:
    """Return the formula and the table with all parts but the `kept` summed into a first part."""
    parsed = Formula.parse(formula)
    parts, values = read_parts(table, parsed.parts)
    for part in kept:
        check_choice("part", part, parts)
    if not 0 < len(set(kept)) < len(parts) or _POOLED_PART in kept:
        raise DataError(
            f"subcomposition must keep some parts, not all, and none called {_POOLED_PART!r}."
        )
    rest = values[:, ~np.isin(parts, list(kept))].sum(axis=1)
    return str(replace(parsed, parts=(_POOLED_PART, *kept))), table.assign({_POOLED_PART: rest})


def _read(
    formula: str, table: Table, reading: SurveyOptions, *, is_weighted: bool
) -> tuple[Survey, np.ndarray]:
    """Return the checked rows, and the weight of each."""
    if any(split_side(side).plain != side for side in Formula.parse(formula).sides):
        raise DataError(
            "s() and groups have priors, which maximum likelihood cannot use. Fit them with "
            "Model(..., family='dirichlet'), or write bs(x, df=5) and C(site)."
        )
    more_columns = [_WEIGHT_COLUMN] if is_weighted else []
    survey = Survey.read(formula, table, reading, more_columns=more_columns)
    unclosed = np.abs(survey.raw.sum(axis=1) - 1) > CLOSURE_TOLERANCE
    if unclosed.any():
        warn(f"{unclosed.sum()} rows do not sum to one, and were closed.")

    weights = survey.rows.numbers(_WEIGHT_COLUMN) if is_weighted else np.ones(len(survey.rows))
    negative = weights < 0
    if not weights.any():
        raise DataError("All weights are zero. At least some rows need a positive one.")
    if negative.any():
        raise DataError(f"Weights must be positive or zero; see {survey.rows.name_rows(negative)}.")
    # New rows need no weights to be predicted.
    columns = [name for name in survey.columns if name != _WEIGHT_COLUMN]
    return replace(survey, columns=columns), weights


def _reference(formula: str, table: Table, family: Dirichlet) -> str | None:
    """Return the user's reference, or else the first part.

    There is no default if each log-ratio has its own terms. The survey then asks for a reference.
    """
    parsed = Formula.parse(formula)
    terms_differ_by_ratio = len(parsed.sides) != 1 and not family.per_part
    if family.reference is not None or terms_differ_by_ratio:
        return family.reference
    # The survey reads the parts again, and gives any warnings then.
    with recording(silent=True):
        parts, _ = read_parts(table, parsed.parts)
    return parts[0]


def _refit(
    formula: str,
    arguments: RegressionArguments,
    change: str,
    **options: Unpack[RegressionArguments],
) -> RegressionResults:
    """Fit again. A dot in the changed formula, or in `precision`, stands for what was there."""
    new_formula = _changed_formula(Formula.parse(formula), Formula.parse(change))
    new_arguments = arguments | options
    new_arguments["precision"] = _fill_dots(options.get("precision", "."), arguments["precision"])
    return dirichlet_regression(str(new_formula), **new_arguments)


def _changed_formula(old: Formula, change: Formula) -> Formula:
    """Fill the dots of a change from the old formula. One set of terms pairs with any number."""
    count = max(len(old.sides), len(change.sides))
    if len(old.sides) not in (1, count) or len(change.sides) not in (1, count):
        raise DataError(
            f"The model has {len(old.sides)} sets of terms, and the change {len(change.sides)}."
        )
    sides = [
        _fill_dots(change.sides[k % len(change.sides)], old.sides[k % len(old.sides)])
        for k in range(count)
    ]
    parts: list[str] = []
    for part in change.parts:
        parts.extend(old.parts if part == "." else [part])
    return Formula(tuple(parts), tuple(sides))


def _fill_dots(terms: str, old_terms: str) -> str:
    """Put the old terms in the place of each lone dot."""
    # A function keeps `re` from reading backslashes in the old terms as escapes.
    return _LONE_DOT.sub(lambda _: old_terms, terms)
