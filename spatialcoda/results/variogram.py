"""The residuals' variogram, in Aitchison's geometry. For alr coordinates z of D parts,

|z|² = Σ z_k² − (Σ z_k)² / D.
"""

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.results.replicates import replicates, some_rows

# The variogram has so many lags. Each needs the second number of pairs, and uses up to the third.
_LAGS, _LEAST_PAIRS, _MOST_PAIRS = 12, 10, 2000


def variogram(fitted: FittedModel, points: np.ndarray) -> pd.DataFrame:
    """Give the mean of ½ |r_i − r_j|² for residuals r, by the distance between their sites.

    Residuals are those about joint draws of eta, which are independent if the model holds. So
    the envelope is that of new rows about the same draws.
    """
    subset = some_rows(len(points))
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


def _pairs_by_lag(distances: np.ndarray) -> list[np.ndarray]:
    """Group the pairs up to the median distance. If no group is large enough, all make one."""
    # The lags crowd at the short end, where a variogram rises.
    ends = np.quantile(distances, 0.5) * np.linspace(0, 1, _LAGS + 1)[1:] ** 1.5
    lag_of_pair, rng = np.searchsorted(ends, distances), np.random.default_rng(0)
    groups = [rng.permutation(np.flatnonzero(lag_of_pair == lag)) for lag in range(_LAGS)]
    groups = [pairs[:_MOST_PAIRS] for pairs in groups if len(pairs) >= _LEAST_PAIRS]
    return groups or [np.arange(len(distances))]


def _squared_lengths(ratios: np.ndarray) -> np.ndarray:
    """Return |z|² for each alr vector, over the parts that are not NaN or masked."""
    known = np.ma.masked_invalid(ratios)
    return (known**2).sum(axis=-1) - known.sum(axis=-1) ** 2 / (known.count(axis=-1) + 1)
