"""Dirichlet regression by maximum likelihood."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from spatialcoda.data.composition import read_parts
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Reading, Survey
from spatialcoda.formula.syntax import Formula
from spatialcoda.likelihoods import Dirichlet
from spatialcoda.mle.coefficients import RegressionObjective
from spatialcoda.mle.results import RegressionResults
from spatialcoda.model.identification import missing_maximum
from spatialcoda.runtime.errors import DataError, check_choice, recording, warn
from spatialcoda.runtime.threads import numerical_work
from spatialcoda.simplex.zeros import SHRINK_THRESHOLD

_WEIGHT, _REST = "(weights)", "rest"


def dirichlet_regression(
    formula: str,
    data: Any,
    *,
    parametrization: str = "alpha",
    precision: str = "1",
    reference: str | None = None,
    weights: Any = None,
    zeros: str = "shrink",
    threshold: float = SHRINK_THRESHOLD,
    subset: Any = None,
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
    threshold : float
        With "shrink", all rows shrink if a share is this close to 0 or 1. Use 1 to force it.
    subset : one boolean for each row, optional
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
    arguments = {name: value for name, value in locals().items() if name != "formula"}
    family = Dirichlet(parametrization, precision, reference, zeros)
    check_choice("treatment of zeros", zeros, ("shrink", "replace", "error"))
    table = Table.of(data)
    if weights is not None:
        given = (
            table.column(weights)
            if isinstance(weights, str)
            else _per_row(weights, table, "weights")
        )
        table = table.assign({_WEIGHT: np.asarray(given)})
    if subset is not None:
        if (mask := _per_row(subset, table, "subset")).dtype != bool:
            raise DataError("subset must hold True or False for each row.")
        table = table.take(mask)
    used, table = (
        (formula, table) if subcomposition is None else _pooled(formula, table, subcomposition)
    )
    parsed = Formula.parse(used)
    if reference is None and (len(parsed.sides) == 1 or family.per_part):
        with recording(silent=True):
            reference = read_parts(table, parsed.parts)[0][0]
    reading = Reading(False, family.per_part, reference, zeros, precision, threshold=threshold)
    with recording() as notes:
        survey = Survey.read(used, table, reading, more_columns=[_WEIGHT] * (weights is not None))
        if (unclosed := np.abs(survey.raw.sum(axis=1) - 1) > 1e-6).any():
            warn(f"{unclosed.sum()} rows do not sum to one, and were closed.")
    row_weights = np.ones(len(survey.rows)) if weights is None else survey.rows.numbers(_WEIGHT)
    if (negative := row_weights < 0).any() or not row_weights.any():
        raise DataError(f"Weights must be positive or zero; see {survey.rows.name_rows(negative)}.")
    survey = replace(survey, columns=[name for name in survey.columns if name != _WEIGHT])
    likelihood = family.bind(survey.ordered_parts, survey.precision)
    with numerical_work():
        failure = missing_maximum(survey, likelihood, row_weights > 0)
        estimate, covariance, llf, failure = RegressionObjective(
            survey, likelihood, row_weights
        ).maximum(failure)
    if failure:
        warn(f"The regression did not converge: {failure}.")
    refit = partial(_refit, formula, arguments)
    return RegressionResults(
        formula, survey, likelihood, row_weights, estimate, covariance, llf, failure, notes, refit
    )


def _per_row(values: Any, table: Table, name: str) -> np.ndarray:
    values = table.aligned(values)
    if np.shape(values) != (len(table),):
        raise DataError(f"{name} needs one value for each of the {len(table)} rows.")
    return np.asarray(values)


def _pooled(formula: str, table: Table, kept: Sequence[str]) -> tuple[str, Table]:
    parsed = Formula.parse(formula)
    parts, values = read_parts(table, parsed.parts)
    for part in kept:
        check_choice("part", part, parts)
    if not 0 < len(set(kept)) < len(parts) or _REST in kept:
        raise DataError(f"subcomposition must keep some parts, not all, and none called {_REST!r}.")
    rest = values[:, ~np.isin(parts, list(kept))].sum(axis=1)
    return str(replace(parsed, parts=(_REST, *kept))), table.assign({_REST: rest})


def _refit(
    formula: str, arguments: dict[str, Any], change: str, **options: Any
) -> RegressionResults:
    """A dot in the changed formula, or in `precision`, stands for what was there."""

    def filled(new: str, old: str) -> str:
        return re.sub(r"(?<![\w.`])\.(?![\w.`])", lambda _: old, new)

    old, new = Formula.parse(formula), Formula.parse(change)
    count = max(len(old.sides), len(new.sides))
    if {len(old.sides), len(new.sides)} - {1, count}:
        raise DataError(
            f"The model has {len(old.sides)} sets of terms, and the change {len(new.sides)}."
        )
    sides = tuple(
        filled(new.sides[k % len(new.sides)], old.sides[k % len(old.sides)]) for k in range(count)
    )
    parts = tuple(name for part in new.parts for name in (old.parts if part == "." else [part]))
    options["precision"] = filled(options.get("precision", "."), arguments["precision"])
    return dirichlet_regression(str(Formula(parts, sides)), **(arguments | options))
