"""What map makers report: scores of left-out predictions, and a variogram.

All sizes of compositions are in Aitchison's geometry. For alr coordinates z of D parts,

    |z|² = Σ z_k² − (Σ z_k)² / D.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.prediction.fitted import FittedModel, JointDraws
from spatialcoda.prediction.left_out import predict_left_out
from spatialcoda.prediction.predictive import log_ratios
from spatialcoda.prediction.request import Request
from spatialcoda.runtime.threads import single_threaded_blas

# The shares of variance and the variogram use so many draws, at so many rows at most.
_DRAWS, _MOST_ROWS = 200, 1500
# The variogram has so many lags. Each needs the second number of pairs, and uses up to the third.
_LAGS, _LEAST_PAIRS, _MOST_PAIRS = 12, 10, 2000
# A share of exactly 0 or 1 is inside an interval that ends within rounding of it.
_ROUNDING = 1e-6


class Replicate(NamedTuple):
    """Joint draws, with the alr residuals about them: of the data, and of simulated rows."""

    draws: JointDraws
    observed: np.ndarray
    simulated: np.ndarray


def scores(fitted: FittedModel, level: float) -> pd.DataFrame:
    """Score each part's left-out predictions, and then those of the whole composition."""
    table = pd.concat([_scores_of_parts(fitted, level), _scores_of_compositions(fitted)])
    return table.rename_axis("part")


def mean_squared_distance(likelihood: Likelihood, rows: Observations, alr: np.ndarray) -> float:
    """Average the rows' squared Aitchison distances from these alr coordinates.

    Each row is compared on the parts that it has, if those are at least two.
    """
    errors = likelihood.log_parts(rows) - np.pad(alr, [(0, 0), (0, 1)])
    errors = errors[np.isfinite(errors).sum(axis=1) > 1]
    if len(errors) == 0:
        return np.nan
    return np.nansum((errors - np.nanmean(errors, axis=1, keepdims=True)) ** 2) / len(errors)


def variogram(fitted: FittedModel, points: np.ndarray) -> pd.DataFrame:
    """Give the mean of ½ |r_i − r_j|² for residuals r, by the distance between their sites.

    Residuals are those about joint draws of eta, which are independent if the model holds. So
    the envelope is that of new rows about the same draws.
    """
    subset = subset_of_rows(fitted)
    distances = pdist(points[subset])
    first, second = np.triu_indices(len(subset), 1)
    lags = _pairs_by_lag(distances)

    def semivariances(residuals: np.ndarray) -> list[np.ndarray]:
        differences = (residuals[:, first[pairs]] - residuals[:, second[pairs]] for pairs in lags)
        return [_squared_lengths(one).mean(axis=1) / 2 for one in differences]

    of_data, of_model = [], []
    for _, observed, simulated in replicates(fitted, subset):
        of_data.append(semivariances(observed))
        # The simulated rows get the same gaps as the data.
        of_model.append(semivariances(np.where(np.isfinite(observed), simulated, np.nan)))
    lower, upper = np.quantile(np.hstack(of_model), [0.025, 0.975], axis=1)
    columns = {"semivariance": np.hstack(of_data).mean(axis=1), "lower": lower, "upper": upper}
    index = pd.Index([distances[pairs].mean() for pairs in lags], name="distance")
    return pd.DataFrame(columns, index)


def _scores_of_parts(fitted: FittedModel, level: float) -> pd.DataFrame:
    survey = fitted.survey
    predicted = predict_left_out(fitted, Request(kind="observation", level=level))
    centre = "median" if fitted.doubt_on_means else "mean"
    mean, lower, upper = (
        pd.DataFrame({part: predicted[f"{part}_{statistic}"] for part in survey.parts})
        for statistic in (centre, "lower", "upper")
    )
    # A row with a gap, or a censored part, is a subcomposition.
    unknown = np.isnan(survey.values)
    if fitted.likelihood.options.zeros == "censor":
        unknown |= survey.values == 0
    observed = _closed(pd.DataFrame(survey.values, columns=survey.parts).mask(unknown))
    errors = _closed(mean.mask(unknown)) - observed
    inside = (observed >= lower - _ROUNDING) & (observed <= upper + _ROUNDING)
    mean_squares = (errors**2).mean()
    return pd.DataFrame(
        {
            "r2": 1 - mean_squares / observed.var(ddof=0),
            "rmse": mean_squares**0.5,
            "bias": errors.mean(),
            "coverage": inside[~unknown.any(axis=1)].mean(),
        }
    )


def _scores_of_compositions(fitted: FittedModel) -> pd.DataFrame:
    likelihood, rows = fitted.likelihood, fitted.latent.rows
    predicted = fitted.posterior.scores.left_out_mean @ likelihood.to_alr.T
    mean_square = mean_squared_distance(likelihood, rows, predicted)
    centre = np.ma.masked_invalid(likelihood.coordinates(rows)).mean(axis=0).filled(0)
    variance = mean_squared_distance(likelihood, rows, centre[None])
    return pd.DataFrame({"r2": 1 - mean_square / variance, "rmse": mean_square**0.5}, ["all"])


def _pairs_by_lag(distances: np.ndarray) -> list[np.ndarray]:
    """Group the pairs up to the median distance. If no group is large enough, all make one."""
    # The lags crowd at the short end, where a variogram rises.
    ends = np.quantile(distances, 0.5) * np.linspace(0, 1, _LAGS + 1)[1:] ** 1.5
    lag_of_pair, rng = np.searchsorted(ends, distances), np.random.default_rng(0)
    groups = [rng.permutation(np.flatnonzero(lag_of_pair == lag)) for lag in range(_LAGS)]
    groups = [pairs[:_MOST_PAIRS] for pairs in groups if len(pairs) >= _LEAST_PAIRS]
    return groups or [np.arange(len(distances))]


def subset_of_rows(fitted: FittedModel) -> np.ndarray:
    """Return the positions of a fixed random subset of the fitted rows."""
    return np.sort(np.random.default_rng(0).permutation(len(fitted.latent.rows))[:_MOST_ROWS])


def replicates(fitted: FittedModel, subset: np.ndarray) -> Iterator[Replicate]:
    """Yield batches of joint draws at these rows, with new rows simulated about them."""
    likelihood, family = fitted.likelihood, fitted.likelihood.given_presence
    observations = fitted.latent.rows.take(subset)
    observed = likelihood.coordinates(observations)
    rng = np.random.default_rng(0)
    with single_threaded_blas():
        rows = fitted.rows(fitted.survey.rows.take(subset))
        for draws in fitted.draws(rows, _DRAWS, rng):
            shape = *draws.eta.shape[:2], family.normals_per_part * len(family.parts)
            eta = draws.eta[..., likelihood.shares_at]
            psi = fitted.thetas[draws.point, fitted.latent.psi]
            new_rows = family.observe(observations, eta, psi, rng.standard_normal(shape))
            mean = draws.eta @ likelihood.to_alr.T
            yield Replicate(draws, observed - mean, log_ratios(family, new_rows) - mean)


def _closed(shares: pd.DataFrame) -> pd.DataFrame:
    return shares.div(shares.sum(axis=1), axis=0)


def _squared_lengths(ratios: np.ndarray) -> np.ndarray:
    """Return |z|² for each alr vector, over the parts that are not NaN or masked."""
    known = np.ma.masked_invalid(ratios)
    return (known**2).sum(axis=-1) - known.sum(axis=-1) ** 2 / (known.count(axis=-1) + 1)
