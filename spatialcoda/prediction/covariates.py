"""Marginal effects show how the mean shares move with one covariate.

Let μ_i(v) be the mean composition of fitted row i, had its covariate the value v. Each kind of
effect is a mean over the rows, which is taken within each joint draw:

    shares      mean of μ_i(v)
    expected    the same, with the expected composition as μ
    slopes      mean of (μ_i(v + h) − μ_i(v)) / h,    for a small step h
                mean of μ_i(v) − μ_i(v₁),             for a factor whose first level is v₁
    average     mean of (μ_i(x_i + h) − μ_i(x_i)) / h,    at each row's observed value x_i
"""

from collections.abc import Callable, Iterable
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from spatialcoda.data.levels import levels_of
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.prediction import summaries
from spatialcoda.prediction.extrapolation import Ranges
from spatialcoda.runtime.errors import DataError, check_choice, check_level

# A mean runs over at most this many rows, since each is predicted at every value.
_MOST_ROWS, _FEW_ROWS = 400, 150
# By default, this many values span a numeric covariate's range.
_DEFAULT_VALUES = 25
# The step h is this fraction of the covariate's range.
_RELATIVE_STEP = 1e-4

EffectKind: TypeAlias = Literal["shares", "expected", "slopes", "average"]
# Such a function gives batches of joint draws of μ at a table's rows: draws × rows × parts.
DrawShares: TypeAlias = Callable[[Table], Iterable[np.ndarray]]


def marginal_effects(
    survey: Survey,
    draw_shares: DrawShares,
    column: str,
    values: Iterable[object] | None,
    kind: EffectKind,
    level: float,
    weights: np.ndarray | None = None,
) -> pd.DataFrame:
    """Summarise the effect of `column` at each of `values`. `weights` weigh the fitted rows."""
    check_choice("covariate", column, survey.columns)
    check_choice("kind", kind, get_args(EffectKind))
    check_level(level)
    observed = survey.rows.column(column)
    is_numeric, index = _is_numeric(survey, column), _value_index(survey, column, values)

    chosen = _chosen_rows(len(observed), kind)
    rows = survey.rows.take(chosen)
    row_weights = None if weights is None else weights[chosen]

    # A scenario gives the covariate a value in every row, so the array is scenarios × rows.
    if kind == "average":
        if not is_numeric:
            raise DataError(f"{column!r} is a factor, and has no slope. Use kind='slopes'.")
        index = pd.Index(["average"], name=column)
        scenarios = rows.numbers(column)[None]
    else:
        scenarios = np.repeat(index.to_numpy()[:, None], len(rows), axis=1)
    steps = None
    if is_numeric and kind in ("slopes", "average"):
        steps = _difference_steps(observed, scenarios)
        scenarios = np.vstack([scenarios, scenarios + steps])

    repeated_rows = rows.take(np.tile(np.arange(len(rows)), len(scenarios)))
    table = repeated_rows.assign({column: scenarios.ravel()})
    if unseen := survey.describe_unseen_levels(table):
        raise DataError(unseen)
    # The stepped scenarios are left out, since the caller did not ask for them.
    Ranges(survey).check_new_rows(table.take(slice(len(rows) * len(index))))

    batches = []
    for shares in draw_shares(table):
        by_scenario = shares.reshape(len(shares), -1, len(rows), shares.shape[-1])
        row_effects = _row_effects(by_scenario, kind, steps)
        batches.append(np.average(row_effects, axis=2, weights=row_weights).transpose(1, 2, 0))
    summary = summaries.summarise_draws(np.concatenate(batches, axis=-1), level)
    return pd.DataFrame(summaries.as_columns(survey.parts, summary), index=index)


def shares_along_each(
    survey: Survey, draw_shares: DrawShares, columns: list[str], level: float
) -> list[pd.DataFrame]:
    """Return the kind "shares" for several columns. They take one set of draws, at fewer rows."""
    rows = survey.rows.take(_chosen_rows(len(survey.rows), "shares")[:_FEW_ROWS])
    indexes = [_value_index(survey, column, None) for column in columns]
    table = rows.take(np.tile(np.arange(len(rows)), sum(map(len, indexes))))
    starts = np.cumsum([0, *map(len, indexes)]).tolist()
    changed = {}
    for column, index, start in zip(columns, indexes, starts, strict=False):
        values = table.column(column).astype(float if _is_numeric(survey, column) else object)
        values.iloc[start * len(rows) : (start + len(index)) * len(rows)] = index.repeat(len(rows))
        changed[column] = values.array
    batches = [
        shares.reshape(len(shares), -1, len(rows), shares.shape[-1]).mean(axis=2)
        for shares in draw_shares(table.assign(changed))
    ]
    summary = summaries.summarise_draws(np.concatenate(batches).transpose(1, 2, 0), level)
    return [
        pd.DataFrame(summaries.as_columns(survey.parts, of_column), index)
        for of_column, index in zip(np.split(summary, starts[1:-1]), indexes, strict=True)
    ]


def _is_numeric(survey: Survey, column: str) -> bool:
    return survey.rows.column(column).dtype.kind in "iuf" and column not in survey.factors


def _value_index(survey: Survey, column: str, values: Iterable[object] | None) -> pd.Index:
    """Return the values v as an index. By default they span the observed range or levels."""
    observed = survey.rows.column(column)
    if _is_numeric(survey, column):
        if values is None:
            values = np.linspace(observed.min(), observed.max(), _DEFAULT_VALUES)
        return pd.Index(values, name=column)
    if values is None:
        values = levels_of(observed)
    return pd.CategoricalIndex(values, name=column)


def _chosen_rows(row_count: int, kind: EffectKind) -> np.ndarray:
    """Return the positions of the fitted rows that the mean runs over."""
    # The average has one scenario and not one for each value, so it can afford more rows.
    most = _MOST_ROWS * _DEFAULT_VALUES if kind == "average" else _MOST_ROWS
    # The choice is random but fixed, since a regular one could fall in step with the table's order.
    return np.random.default_rng(0).permutation(row_count)[:most]


def _difference_steps(observed: pd.Series, scenarios: np.ndarray) -> np.ndarray:
    """Return each step h. It points towards the middle, so that a spline stays in its bounds."""
    size = _RELATIVE_STEP * (observed.max() - observed.min())
    return np.where(scenarios > observed.median(), -size, size)


def _row_effects(shares: np.ndarray, kind: EffectKind, steps: np.ndarray | None) -> np.ndarray:
    """Return each row's term of the mean, from shares that are draws × scenarios × rows × parts.

    With `steps`, the second half of the scenarios is the first half plus those steps.
    """
    if steps is not None:
        at_values, after_steps = np.split(shares, 2, axis=1)
        return (after_steps - at_values) / steps[..., None]
    if kind == "slopes":
        return shares - shares[:, :1]
    return shares
