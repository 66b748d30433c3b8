"""The logistic normal with a full covariance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialcoda.components import correlation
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
        own: dict[str, Prior] = {f"sigma2[{name}]": Variance(self.sd) for name in self.predictors}
        return own | correlation.correlation_priors(self.predictors)

    def natural(self, theta: np.ndarray) -> np.ndarray:
        values = correlation.sds_and_correlations(theta, len(self.predictors))
        return values ** self._powers()

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        sds_first = values ** (1 / self._powers())
        return correlation.from_sds_and_correlations(sds_first, len(self.predictors))

    def noise(self, psi: np.ndarray) -> Any:
        factor = correlation.covariance_factor(psi, len(self.predictors))
        return factor @ factor.mT

    def parameters(self, covariance: np.ndarray) -> np.ndarray:
        return correlation.covariance_parameters(covariance)

    def _powers(self) -> np.ndarray:
        """The sds are reported as variances."""
        return 1 + (np.arange(len(self.priors())) < len(self.predictors))
