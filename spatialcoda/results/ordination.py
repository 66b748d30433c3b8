"""An effect's loadings and factors, on principal axes.

The data identify only L Lᵀ, and not the loadings L themselves. So the posterior mean of L Lᵀ,
centred over the parts, is written as E S Eᵀ, and the loadings that users see are E S^½.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialcoda.components import Sharing
from spatialcoda.numerics.weights import weighted_quantiles
from spatialcoda.prediction import summaries
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.rows import report_invalid
from spatialcoda.runtime.errors import DataError
from spatialcoda.runtime.hints import TableLike


class PrincipalAxes(NamedTuple):
    """The loadings, as parts by factors; and the matrix from the effect's values to its factors."""

    loadings: pd.DataFrame
    to_factors: np.ndarray


def principal_axes(fitted: FittedModel, number: int) -> PrincipalAxes:
    """Find the axes of the effect with this number."""
    effect = fitted.latent.effects[number]
    labels, to_parts = _onto_parts(fitted, effect.sharing)
    draws = _drawn_loadings(fitted, number)
    weighted = draws * fitted.posterior.sample_weights[:, None, None]
    variances, axes = np.linalg.eigh(np.tensordot(weighted, draws, ([0, 2], [0, 2])))

    rank = min(effect.sharing.copies, np.linalg.matrix_rank(to_parts))
    loadings = (axes * np.sqrt(np.abs(variances)))[:, ::-1][:, :rank]
    # Each factor's largest loading is positive.
    loadings *= np.sign(loadings[np.abs(loadings).argmax(axis=0), range(rank)])
    names = [f"factor{k + 1}" for k in range(rank)]
    table = pd.DataFrame(loadings, pd.Index(labels, name="part"), names)
    return PrincipalAxes(table, np.linalg.pinv(loadings) @ to_parts)


def loading_intervals(fitted: FittedModel, number: int, level: float) -> pd.DataFrame:
    """Give each loading its interval, with every draw of L first rotated onto the loadings."""
    loadings, draws = principal_axes(fitted, number).loadings, _drawn_loadings(fitted, number)
    # This is the orthogonal Procrustes solution.
    left, _, right = np.linalg.svd(draws.mT @ loadings.to_numpy(), full_matrices=False)
    rotated = (draws @ left @ right).reshape(len(draws), -1)
    index = pd.MultiIndex.from_product([loadings.index, loadings.columns], names=["part", "factor"])
    table, mean = _intervals(fitted, rotated, index, level), loadings.to_numpy().ravel()
    # A loading that symmetry makes zero has an interval of rounding errors.
    return table.assign(
        mean=mean, lower=table["lower"].clip(upper=mean), upper=table["upper"].clip(lower=mean)
    )


def correlations(fitted: FittedModel, number: int, level: float) -> pd.DataFrame:
    """Summarise the correlation in L Lᵀ of each pair of parts."""
    sharing = fitted.latent.sharings[number]
    if not sharing.learns_correlations:
        raise DataError(
            f"The correlations in {sharing.name!r} are set by the form of "
            f"{type(sharing).__name__}, and not by the data. To estimate them, fit three parts or "
            "more with Correlated, or with Factors of rank 2 or more."
        )
    labels = np.array(_onto_parts(fitted, sharing)[0], dtype=object)
    draws = _drawn_loadings(fitted, number)
    directions = draws / np.linalg.norm(draws, axis=-1, keepdims=True).clip(np.finfo(float).tiny)
    first, second = np.triu_indices(len(labels), 1)
    by_pair = (directions @ directions.mT)[:, first, second].clip(-1, 1)
    index = pd.MultiIndex.from_arrays([labels[first], labels[second]], names=["part", "other"])
    return _intervals(fitted, by_pair, index, level)


def _drawn_loadings(fitted: FittedModel, number: int) -> np.ndarray:
    """Return L on the parts, at each point of theta's sample."""
    effect = fitted.latent.effects[number]
    _, to_parts = _onto_parts(fitted, effect.sharing)
    return to_parts @ effect.sharing.embedded_loadings(fitted.theta_sample[:, effect.sharing_theta])


def _intervals(
    fitted: FittedModel, values: np.ndarray, index: pd.Index, level: float
) -> pd.DataFrame:
    """Summarise each column of values, which has a row for each point of theta's sample."""
    weights, ends = fitted.posterior.sample_weights, summaries.probabilities(level)[::2]
    limits = np.reshape([weighted_quantiles(column, weights, ends) for column in values.T], (-1, 2))
    table = np.column_stack([weights @ values, limits])
    return pd.DataFrame(table, index, ["mean", "lower", "upper"])


def effect_table(
    fitted: FittedModel,
    number: int,
    data: TableLike | None,
    level: float,
    labels: Sequence[str],
    mapping: np.ndarray,
) -> pd.DataFrame:
    """Summarise `mapping` times one effect, at the model's rows or at those of `data`."""
    table, effect = fitted.survey.rows, fitted.latent.effects[number]
    if data is not None:
        table = fitted.intake.admit(data, effect)
        effect.structure.check_new_rows(table)
    rows = fitted.intake.effect_rows(table, number)
    report_invalid(table, rows.valid)
    ((mean, covariance),) = fitted.moments(rows)()
    summary = summaries.summarise_normal(mean @ mapping.T, mapping @ covariance @ mapping.T, level)
    summary[~rows.valid] = np.nan
    return table.to_frame(summaries.as_columns(labels, summary))


def _onto_parts(fitted: FittedModel, sharing: Sharing) -> tuple[list[str], np.ndarray]:
    """Return labels, and the matrix from the predictors to the parts' clr.

    An effect on presence has no clr, and keeps its own logits.
    """
    likelihood, entered = fitted.likelihood, sharing.embedding.T
    if not entered[:, likelihood.shares_at].any():
        return list(sharing.predictors), entered
    to_logs = np.pad(likelihood.to_alr, [(0, 1), (0, 0)])
    to_clr = to_logs - to_logs.mean(axis=0)
    return fitted.survey.parts, to_clr[np.argsort(fitted.survey.order)]
