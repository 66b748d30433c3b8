"""What map makers report: scores of left-out predictions, shares of variance, a variogram."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from spatialcoda.prediction.fitted import FittedModel, JointDraws
from spatialcoda.prediction.points import Request, log_ratios, predict_rows
from spatialcoda.runtime.threads import single_threaded_blas

_DRAWS, _MOST_ROWS = 200, 1500
_LAGS, _PAIRS = 12, 2000


def scores(fitted: FittedModel, level: float) -> pd.DataFrame:
    survey, left_out, observed = fitted.survey, fitted.posterior.scores, fitted.model.rows
    rows = replace(fitted.rows(survey.rows), observations=observed)

    def moments(block: slice) -> tuple[np.ndarray, np.ndarray]:
        return left_out.left_out_mean[block], left_out.left_out_covariance[block]

    with single_threaded_blas():
        found = predict_rows(fitted, rows, Request(kind="observation", level=level), moments)
    mean, lower, upper = (
        pd.DataFrame({part: found[f"{part}_{name}"] for part in survey.parts})
        for name in ("mean", "lower", "upper")
    )
    # A row with a gap, or a censored part, is a subcomposition.
    unknown = np.isnan(survey.values) | (survey.values == 0) & (
        fitted.likelihood.option("zeros") == "censor"
    )
    seen = pd.DataFrame(survey.values, columns=survey.parts).mask(unknown)
    seen, mean = (one.div(one.sum(axis=1), axis=0) for one in (seen, mean.mask(unknown)))
    inside, errors = (seen >= lower - 1e-6) & (seen <= upper + 1e-6), mean - seen
    table = pd.DataFrame(
        {
            "r2": 1 - (errors**2).mean() / seen.var(ddof=0),
            "rmse": (errors**2).mean() ** 0.5,
            "bias": errors.mean(),
            "coverage": inside[~unknown.any(axis=1)].mean(),
        }
    )
    ratios = np.ma.masked_invalid(fitted.likelihood.coordinates(observed))
    predicted = left_out.left_out_mean @ fitted.likelihood.to_alr.T
    missed, spread = (_squares(ratios - x).mean() for x in (predicted, ratios.mean(axis=0)))
    whole = pd.DataFrame({"r2": 1 - missed / spread, "rmse": missed**0.5}, ["all"])
    return pd.concat([table, whole]).rename_axis("part")


def variance_shares(fitted: FittedModel) -> pd.Series:
    to_alr, sums = fitted.likelihood.to_alr.T, np.zeros(len(fitted.model.effects) + 2)
    for batch, _, noise in _replicates(fitted, _some_rows(fitted)):
        parts = [one @ to_alr for one in (batch.eta - sum(batch.effects), *batch.effects)]
        parts = [one - one.mean(axis=1, keepdims=True) for one in parts]
        sums += [_squares(one).sum() for one in (*parts, noise)]
    names = ["terms", *(effect.name for effect in fitted.model.sharings), "noise"]
    return pd.Series(sums / sums.sum(), names, name="share")


def variogram(fitted: FittedModel, points: np.ndarray) -> pd.DataFrame:
    """Half the squared Aitchison distance of two residuals, by the distance of their sites.

    Residuals are those about joint draws of eta, which are independent if the model holds; so
    the envelope is that of new rows about the same draws.
    """
    some = _some_rows(fitted)
    distances, (first, second) = pdist(points[some]), np.triu_indices(len(some), 1)
    # The lags crowd at the short end, where a variogram rises.
    ends = np.quantile(distances, 0.5) * np.linspace(0, 1, _LAGS + 1)[1:] ** 1.5
    lags, rng = np.searchsorted(ends, distances), np.random.default_rng(0)
    groups = [rng.permutation(np.flatnonzero(lags == lag))[:_PAIRS] for lag in range(_LAGS)]
    groups = [pairs for pairs in groups if len(pairs) >= 10] or [np.arange(len(lags))]

    def halves(x: np.ndarray) -> list[np.ndarray]:
        return [_squares(x[:, first[k]] - x[:, second[k]]).mean(axis=1) / 2 for k in groups]

    found = [[halves(own), halves(new + 0 * own)] for _, own, new in _replicates(fitted, some)]
    own, simulated = np.concatenate(found, axis=-1)
    lower, upper = np.quantile(simulated, [0.025, 0.975], axis=1)
    index = pd.Index([distances[pairs].mean() for pairs in groups], name="distance")
    return pd.DataFrame({"semivariance": own.mean(axis=1), "lower": lower, "upper": upper}, index)


def _some_rows(fitted: FittedModel) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(len(fitted.model.rows))[:_MOST_ROWS])


def _replicates(
    fitted: FittedModel, some: np.ndarray
) -> Iterator[tuple[JointDraws, np.ndarray, np.ndarray]]:
    """Joint draws at some fitted rows; the alr residuals about them; and those of new rows."""
    likelihood, rng, observed = (
        fitted.likelihood,
        np.random.default_rng(0),
        fitted.model.rows.take(some),
    )
    family, seen = likelihood.given_presence, likelihood.coordinates(observed)
    with single_threaded_blas():
        for batch in fitted.draws(fitted.rows(fitted.survey.rows.take(some)), _DRAWS, rng):
            size = (*batch.eta.shape[:2], family.normals_per_part * len(family.parts))
            given = (
                batch.eta[..., likelihood.shares_at],
                fitted.thetas[batch.point, fitted.model.psi],
            )
            new = log_ratios(family, family.observe(observed, *given, rng.standard_normal(size)))
            mean = batch.eta @ likelihood.to_alr.T
            yield batch, seen - mean, new - mean


def _squares(ratios: np.ndarray) -> np.ndarray:
    """The squared Aitchison length of alr vectors, over the parts that are not NaN or masked."""
    known = np.ma.masked_invalid(ratios)
    return (known**2).sum(axis=-1) - known.sum(axis=-1) ** 2 / (known.count(axis=-1) + 1)
