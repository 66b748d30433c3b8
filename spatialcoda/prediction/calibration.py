"""Quantile residuals say where each observed alr coordinate z falls in its predictive distribution:

    r = Φ⁻¹(P(Z < z) + u P(Z = z)),    with u uniform on (0, 1).

They are standard normal if the model holds. The term in u breaks the ties that counts have.
If η ~ N(m, V) and the likelihood adds normal noise with covariance Σ, then

    r_k = (z_k − m_k) / √(V_kk + Σ_kk).

For other likelihoods, the probabilities are counted among new observations at fixed points.
"""

import numpy as np
from scipy import special

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.prediction.predictive import NormalRows, log_ratios, new_observations

# Log-ratios that differ by no more than this differ only by rounding.
_TIE_TOLERANCE = 1e-12


def normal_scores(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the quantile residuals (N × K), given the moments of each row's η. `rng` draws u."""
    # A log-ratio exists only between parts that are present.
    family = likelihood.given_presence
    eta = NormalRows(mean, covariance).marginal(likelihood.shares_at)
    observed = family.coordinates(rows)

    noise_covariance = family.noise(psi)
    if noise_covariance is not None:
        noise = noise_covariance / rows.root_weights[:, None, None] ** 2
        variances = np.diagonal(eta.covariance + noise, axis1=1, axis2=2)
        return (observed - eta.mean) / np.sqrt(variances)

    uniforms = rng.random(observed.shape)
    probabilities = np.empty_like(observed)
    for block, simulated in new_observations(family, rows, psi[None], eta):
        differences = log_ratios(family, simulated) - observed[block]
        below = (differences < -_TIE_TOLERANCE).sum(axis=0)
        tied = (np.abs(differences) <= _TIE_TOLERANCE).sum(axis=0)
        # The half and the one keep the probability off 0 and 1, where Φ⁻¹ is infinite.
        probabilities[block] = (below + uniforms[block] * tied + 0.5) / (len(simulated) + 1)
    return np.where(np.isnan(observed), np.nan, special.ndtri(probabilities))
