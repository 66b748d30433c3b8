"""How the shares move with one covariate."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.data.levels import levels_of
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.prediction import summaries
from spatialcoda.prediction.extrapolation import Ranges
from spatialcoda.runtime.errors import DataError, check_choice, check_level

_MOST_ROWS, _VALUES = 400, 25

DrawShares = Callable[[Table], Iterable[np.ndarray]]


def marginal_effects(
    survey: Survey,
    draw_shares: DrawShares,
    column: str,
    values: Any,
    kind: str,
    level: float,
    weights: np.ndarray | None = None,
) -> pd.DataFrame:
    """`draw_shares` gives batches of joint draws at some rows: draws × rows × parts."""
    check_choice("covariate", column, survey.columns)
    check_choice("kind", kind, ("shares", "slopes", "average"))
    check_level(level)
    seen = survey.rows.column(column)
    numeric = seen.dtype.kind in "iuf" and column not in survey.levels
    count = min(len(seen), _MOST_ROWS * (_VALUES if kind == "average" else 1))
    # A fixed random choice, since a regular one could fall in step with the table's order.
    chosen = np.random.default_rng(0).permutation(len(seen))[:count]
    rows, weights = survey.rows.take(chosen), None if weights is None else weights[chosen]
    if values is None:
        values = np.linspace(seen.min(), seen.max(), _VALUES) if numeric else levels_of(seen)
    index = (pd.Index if numeric else pd.CategoricalIndex)(values, name=column)
    settings = np.repeat(index.to_numpy()[:, None], count, axis=1)
    if kind == "average":
        if not numeric:
            raise DataError(f"{column!r} is a factor, and has no slope. Use kind='slopes'.")
        index, settings = pd.Index(["average"], name=column), rows.numbers(column)[None]

    step: Any = 1e-4 * (seen.max() - seen.min()) if numeric else 0
    if numeric and kind != "shares":
        # Towards the middle, so that a spline stays within its bounds.
        step = np.where(settings > seen.median(), -step, step)
        settings = np.vstack([settings, settings + step])
    table = rows.take(np.tile(np.arange(count), len(settings))).assign({column: settings.ravel()})
    if unseen := survey.unseen(table):
        raise DataError(unseen)
    Ranges(survey).review(table.take(slice(count * len(index))))
    results = []
    for shares in draw_shares(table):
        shares = shares.reshape(len(shares), -1, count, shares.shape[-1])
        if numeric and kind != "shares":
            shares = (shares[:, len(index) :] - shares[:, : len(index)]) / step[..., None]
        elif kind == "slopes":
            shares = shares - shares[:, :1]
        results.append(np.average(shares, 2, weights).transpose(1, 2, 0))
    summary = summaries.summarise_draws(np.concatenate(results, axis=-1), level)
    return pd.DataFrame(summaries.as_columns(survey.parts, summary), index=index)
