"""Where each observed coordinate falls in its predictive distribution."""

import numpy as np
from scipy import special

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.prediction.predictive import log_ratios, new_observations


def normal_scores(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Quantile residuals (N × K): standard normal if the model holds. `rng` breaks counts' ties."""
    own, likelihood = likelihood.shares_at, likelihood.given_presence
    mean, covariance = mean[:, own], covariance[:, own, own]
    seen, noise = likelihood.coordinates(rows), likelihood.noise(psi)
    if noise is not None:
        return (seen - mean) / np.sqrt(np.diagonal(covariance + noise, 0, 1, 2))
    levels, jitter = np.empty_like(seen), rng.random(seen.shape)
    for block, observed in new_observations(likelihood, rows, psi[None], mean, covariance):
        gaps = log_ratios(likelihood, observed) - seen[block]
        below, tied = (gaps < -1e-12).sum(axis=0), (np.abs(gaps) <= 1e-12).sum(axis=0)
        levels[block] = (below + jitter[block] * tied + 0.5) / (len(gaps) + 1)
    return np.where(np.isnan(seen), np.nan, special.ndtri(levels))
