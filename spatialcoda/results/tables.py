"""The posterior as tables."""

import numpy as np
import pandas as pd
from scipy import special

from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.summaries import STATISTICS, probabilities

_LEVELS = probabilities(0.95)


def coefficients(fitted: FittedModel) -> pd.DataFrame:
    design, labels = fitted.survey.design, fitted.likelihood.coefficient_labels()
    table = _linear(fitted, design.to_raw, design.labels)
    if not labels:
        return table
    values = fitted.posterior.cloud[:, : len(labels)]
    own = _of_theta(fitted).iloc[: len(labels)]
    own = own.assign(prob_negative=np.minimum(fitted.posterior.cloud_weights @ (values < 0), 1))
    return pd.concat(
        [table, own.set_axis(pd.MultiIndex.from_tuples(labels, names=table.index.names))]
    )


def hyperparameters(fitted: FittedModel) -> pd.DataFrame:
    shown = [prior.reported for prior in fitted.model.hyper.priors.values()]
    return (
        _of_theta(fitted)
        .iloc[np.flatnonzero(shown)]
        .iloc[len(fitted.likelihood.coefficient_labels()) :]
    )


def ratio_effects(fitted: FittedModel) -> pd.DataFrame:
    design, likelihood = fitted.survey.design, fitted.likelihood
    owners, terms = (design.labels.get_level_values(k) for k in (0, 1))
    rows = {}
    for part, contrast in zip(likelihood.parts, likelihood.to_alr, strict=False):
        signs = dict(zip(likelihood.predictors, contrast, strict=True))
        each = np.array([signs.get(owner, contrast.sum()) for owner in owners])
        for term in terms.unique().drop("Intercept", errors="ignore"):
            if (row := each * (terms == term)).any():
                rows[f"{part}/{likelihood.parts[-1]}", term] = row
    index = pd.MultiIndex.from_tuples(list(rows), names=["ratio", "term"])
    table = _linear(
        fitted, np.reshape(list(rows.values()), (-1, len(terms))) @ design.to_raw, index
    )
    table = table[["median", "lower", "upper", "prob_negative"]].copy()
    with np.errstate(over="ignore"):
        table.iloc[:, :3] = 100 * np.expm1(table.iloc[:, :3])
    return table.rename(columns={"median": "percent"})


def pointwise(fitted: FittedModel) -> pd.DataFrame:
    scores, plug_in = fitted.posterior.scores, fitted.posterior.plug_in
    defined = fitted.likelihood.scored_pairs(fitted.model.rows)
    pairs = np.ma.array(scores.left_out_pairs, mask=~defined).mean(axis=1).filled(np.nan)
    columns = {
        "dic": 2 * plug_in - 4 * scores.mean,
        "p_dic": 2 * (plug_in - scores.mean),
        "waic": 2 * (scores.variance - scores.predictive),
        "p_waic": scores.variance,
        "lcpo": -pairs,
        "lcpo_joint": -scores.left_out,
    }
    return pd.DataFrame(columns, index=fitted.survey.rows.index)


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def _of_theta(fitted: FittedModel) -> pd.DataFrame:
    posterior = fitted.posterior
    values, weights = posterior.cloud.copy(), posterior.cloud_weights
    periods = {k: p.period for k, p in enumerate(fitted.model.hyper.priors.values()) if p.period}
    for k, period in periods.items():
        # A direction is unrolled around its mean.
        turns = np.exp(2j * np.pi * values[:, k] / period)
        middle = weights @ turns
        values[:, k] = (np.angle(middle) + np.angle(turns / middle)) * period / (2 * np.pi)
    mean = weights @ values
    quantiles = [weighted_quantiles(column, weights, _LEVELS) for column in values.T]
    summary = np.column_stack(
        [mean, np.sqrt(weights @ (values - mean) ** 2), np.reshape(quantiles, (-1, 3))]
    )
    if posterior.method == "mode":
        summary[:, 0] = summary[:, 3] = posterior.mode
    for k, period in periods.items():
        summary[k, [0, 2, 3, 4]] %= period
    return pd.DataFrame(summary, pd.Index(fitted.model.hyper.priors, name="name"), STATISTICS)


def _linear(fitted: FittedModel, contrasts: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Linear functions of the coefficients, each a mixture of normals."""
    posterior, weights = fitted.posterior, fitted.posterior.weights
    means = posterior.coefficient_means @ contrasts.T
    sds = np.sqrt((contrasts @ posterior.coefficient_covariances * contrasts).sum(axis=-1))
    mean = weights @ means
    sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))
    low, high = (np.tile(mean + side * 7 * sd, (3, 1)) for side in (-1, 1))
    for _ in range(45):
        middle = (low + high) / 2
        short = weights @ special.ndtr((middle[:, None] - means) / sds) < _LEVELS[:, None]
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    negative = np.minimum(weights @ special.ndtr(-means / sds), 1)
    return pd.DataFrame(
        np.column_stack([mean, sd, *low, negative]), index, [*STATISTICS, "prob_negative"]
    )
