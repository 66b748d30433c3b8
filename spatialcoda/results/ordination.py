"""An effect's loadings and factors, on principal axes: all that the data identify of them."""

from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.prediction import summaries
from spatialcoda.prediction.fitted import FittedModel, report_invalid


def principal_axes(fitted: FittedModel, number: int) -> tuple[pd.DataFrame, np.ndarray]:
    """The loadings, from the posterior mean of LLᵀ; and the map from the effect to its factors."""
    effect, likelihood = fitted.model.effects[number], fitted.likelihood
    labels, rows = list(effect.sharing.predictors), effect.sharing.embedding.T
    if rows[:, likelihood.shares_at].any():
        labels, rows = fitted.survey.parts, np.pad(likelihood.to_alr, [(0, 1), (0, 0)])
        rows = (rows - rows.mean(axis=0))[np.argsort(fitted.survey.order)]
    each = rows @ effect.sharing.placed(fitted.cloud[:, effect.sharing_theta])
    weighted = each * fitted.posterior.cloud_weights[:, None, None]
    sizes, axes = np.linalg.eigh(np.tensordot(weighted, each, ([0, 2], [0, 2])))
    rank = min(effect.sharing.copies, np.linalg.matrix_rank(rows))
    loadings = (axes * np.sqrt(np.abs(sizes)))[:, ::-1][:, :rank]
    # Each factor's largest loading is positive.
    loadings *= np.sign(loadings[np.abs(loadings).argmax(axis=0), range(rank)])
    names = [f"factor{k + 1}" for k in range(rank)]
    return pd.DataFrame(loadings, pd.Index(labels, name="part"), names), np.linalg.pinv(
        loadings
    ) @ rows


def effect_table(
    fitted: FittedModel, number: int, data: Any, level: float, labels: Any, mapping: np.ndarray
) -> pd.DataFrame:
    """Summaries of linear functions of one effect, at the model's rows or at others."""
    table, effect = fitted.survey.rows, fitted.model.effects[number]
    if data is not None:
        table = fitted.admit(data, effect)
        effect.structure.review(table)
    rows = fitted.effect_rows(table, number)
    report_invalid(table, rows.valid)
    mean, covariance = fitted.moments(rows)()
    summary = summaries.summarise_normal(mean @ mapping.T, mapping @ covariance @ mapping.T, level)
    summary[~rows.valid] = np.nan
    return table.framed(summaries.as_columns(labels, summary))
