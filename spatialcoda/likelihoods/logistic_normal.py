"""The logistic normal: alr(y) ~ N(η, Σ), with Σ = diag(σ) R diag(σ) for any correlations R.

With the residual r = alr(y) − η, a complete row has

    ℓ = −½ rᵀΣ⁻¹r − ½ log|2πΣ|,    ∂ℓ/∂η = Σ⁻¹r,    W = Σ⁻¹.

`gaussian` computes these, for rows with gaps too. This module maps ψ to Σ and back: ψ holds each
log σ, and then the partial correlations of R on an unbounded scale.
"""

from dataclasses import dataclass

import numpy as np

from spatialcoda.components import correlation
from spatialcoda.components.component import resolved
from spatialcoda.components.priors import Prior, Variance
from spatialcoda.likelihoods.gaussian import Gaussian


@dataclass(frozen=True, eq=False)
class LogisticNormal(Gaussian):
    """Normal alr coordinates, each with its own variance, and with any correlations.

    Parameters
    ----------
    reference, zeros, sd, detection_limits, presence
        As for `LNDM`, but zeros cannot be censored.
    """

    def priors(self) -> dict[str, Prior]:
        variances = {f"sigma2[{name}]": Variance(resolved(self.sd)) for name in self.predictors}
        return {**variances, **correlation.correlation_priors(self.predictors)}

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Return the variances, and then the ordinary correlations."""
        sds_and_correlations = correlation.sds_and_correlations(theta, len(self.predictors))
        return sds_and_correlations ** self._reported_powers()

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        sds_and_correlations = values ** (1 / self._reported_powers())
        return correlation.from_sds_and_correlations(sds_and_correlations, len(self.predictors))

    def noise(self, psi: np.ndarray) -> np.ndarray:
        factor = correlation.covariance_factor(psi, len(self.predictors))
        return factor @ factor.mT

    def parameters(self, covariance: np.ndarray) -> np.ndarray:
        return correlation.covariance_parameters(covariance)

    def _reported_powers(self) -> np.ndarray:
        """Return 2 for each sd, which is reported as a variance, and 1 for each correlation."""
        is_sd = np.arange(len(self.priors())) < len(self.predictors)
        return np.where(is_sd, 2, 1)
