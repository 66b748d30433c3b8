"""The posterior as tables: coefficients, hyperparameters and criteria.

With ℓ a row's log density, its terms of the criteria are

    DIC = −4 E ℓ + 2 ℓ(posterior means),    WAIC = −2 log E exp ℓ + 2 Var ℓ,
    lcpo_joint = −log p(the row | the other rows).

The coefficients' posterior is a mixture of normals, with one for each point of theta.
"""

import numpy as np
import pandas as pd
from scipy import special

from spatialcoda.numerics.weights import weighted_quantiles
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.summaries import STATISTICS, probabilities

_LEVELS = probabilities(0.95)
# A mixture's quantile is found by bisection, from so many sds on each side of the mean.
_BRACKET_SDS, _BISECTIONS = 7, 45


def coefficients(fitted: FittedModel) -> pd.DataFrame:
    """Summarise the coefficients, and then the hyperparameters that users see as such."""
    design, posterior = fitted.survey.design, fitted.posterior
    table = _linear_functions(fitted, design.to_raw, design.labels)
    labels = fitted.likelihood.coefficient_labels()
    if not labels:
        return table
    negative = posterior.sample_weights @ (posterior.natural_sample[:, : len(labels)] < 0)
    of_family = _all_of_theta(fitted).iloc[: len(labels)]
    of_family = of_family.assign(prob_negative=np.minimum(negative, 1))
    index = pd.MultiIndex.from_tuples(labels, names=table.index.names)
    return pd.concat([table, of_family.set_axis(index)])


def hyperparameters(fitted: FittedModel) -> pd.DataFrame:
    """Summarise those hyperparameters that mean something alone, and are not coefficients."""
    reported = np.flatnonzero([prior.reported for prior in fitted.latent.hyper.priors.values()])
    shown_as_coefficients = len(fitted.likelihood.coefficient_labels())
    return _all_of_theta(fitted).iloc[reported[shown_as_coefficients:]]


def ratio_effects(fitted: FittedModel) -> pd.DataFrame:
    """Summarise 100 (exp b − 1), for each term's slope b in each alr coordinate."""
    design, likelihood = fitted.survey.design, fitted.likelihood
    predictors = design.labels.get_level_values("predictor")
    terms = design.labels.get_level_values("term")
    contrasts = {}
    for part, to_ratio in zip(likelihood.parts[:-1], likelihood.to_alr, strict=True):
        signs = dict(zip(likelihood.predictors, to_ratio, strict=True))
        # A shared coefficient enters every predictor.
        weights = np.array([signs.get(predictor, to_ratio.sum()) for predictor in predictors])
        for term in terms.unique().drop("Intercept", errors="ignore"):
            contrast = weights * (terms == term)
            if contrast.any():
                contrasts[f"{part}/{likelihood.parts[-1]}", term] = contrast

    index = pd.MultiIndex.from_tuples(list(contrasts), names=["ratio", "term"])
    matrix = np.reshape(list(contrasts.values()), (-1, len(terms)))
    slopes = _linear_functions(fitted, matrix @ design.to_raw, index)
    with np.errstate(over="ignore"):
        table = 100 * np.expm1(slopes[["median", "lower", "upper"]])
    return table.rename(columns={"median": "percent"}).assign(prob_negative=slopes["prob_negative"])


def pointwise(fitted: FittedModel) -> pd.DataFrame:
    """Give each row's term of each criterion."""
    scores, plug_in = fitted.posterior.scores, fitted.posterior.plug_in
    defined = fitted.likelihood.scored_pairs(fitted.latent.rows)
    by_coordinate = np.ma.array(scores.left_out_pairs, mask=~defined)
    columns = {
        "dic": 2 * plug_in - 4 * scores.mean,
        "p_dic": 2 * (plug_in - scores.mean),
        "waic": 2 * (scores.variance - scores.predictive),
        "p_waic": scores.variance,
        "lcpo": -by_coordinate.mean(axis=1).filled(np.nan),
        "lcpo_joint": -scores.left_out,
    }
    return pd.DataFrame(columns, index=fitted.survey.rows.index)


def criteria(fitted: FittedModel) -> pd.Series:
    table = totals(pointwise(fitted))
    table["log_evidence"] = fitted.posterior.log_evidence
    return table


def totals(rows: pd.DataFrame) -> pd.Series:
    """Sum the rows' terms of DIC and WAIC, and average those of the LCPOs."""
    table = rows.sum(skipna=False, min_count=1)
    # A row without the reference has no coordinate, and so no term of lcpo.
    table.update(rows.filter(like="lcpo").mean())
    if not np.isfinite(rows["lcpo_joint"]).all():
        table[["lcpo", "lcpo_joint"]] = np.nan
    return table


def _all_of_theta(fitted: FittedModel) -> pd.DataFrame:
    """Summarise every hyperparameter, from the weighted sample."""
    posterior, priors = fitted.posterior, fitted.latent.hyper.priors
    values, weights = posterior.natural_sample.copy(), posterior.sample_weights
    periods = {column: prior.period for column, prior in enumerate(priors.values()) if prior.period}
    for column, period in periods.items():
        values[:, column] = _unrolled(values[:, column], weights, period)

    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    quantiles = [weighted_quantiles(column, weights, _LEVELS) for column in values.T]
    summary = np.column_stack([mean, sd, np.reshape(quantiles, (-1, len(_LEVELS)))])
    table = pd.DataFrame(summary, pd.Index(priors, name="name"), STATISTICS)
    if posterior.method == "mode":
        table["mean"] = table["median"] = posterior.mode
    for column, period in periods.items():
        table.loc[table.index[column], ["mean", "lower", "median", "upper"]] %= period
    return table


def _unrolled(directions: np.ndarray, weights: np.ndarray, period: float) -> np.ndarray:
    """Return the directions within half a period of their circular mean."""
    on_circle = np.exp(2j * np.pi * directions / period)
    middle = weights @ on_circle
    return (np.angle(middle) + np.angle(on_circle / middle)) * period / (2 * np.pi)


def _linear_functions(fitted: FittedModel, contrasts: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """Summarise each row of `contrasts` times the coefficients."""
    posterior, weights = fitted.posterior, fitted.posterior.weights
    means = posterior.coefficient_means @ contrasts.T
    sds = np.sqrt((contrasts @ posterior.coefficient_covariances * contrasts).sum(axis=-1))
    mean = weights @ means
    sd = np.sqrt(weights @ (sds**2 + (means - mean) ** 2))

    low = np.tile(mean - _BRACKET_SDS * sd, (len(_LEVELS), 1))
    high = np.tile(mean + _BRACKET_SDS * sd, (len(_LEVELS), 1))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_low = weights @ special.ndtr((middle[:, None] - means) / sds) < _LEVELS[:, None]
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)

    negative = np.minimum(weights @ special.ndtr(-means / sds), 1)
    summary = np.column_stack([mean, sd, *low, negative])
    return pd.DataFrame(summary, index, [*STATISTICS, "prob_negative"])
