"""The Dirichlet likelihood: y ~ Dirichlet(α), with α = φμ or α = exp(η).

The log density of the alr coordinates is

    ℓ = Σ f(α_d) + lnΓ(Σα),    f = α log y − lnΓ(α).

It has α log y where the density of the shares has (α − 1) log y, as the Jacobian is Π y_d.
`concentration` builds the gradient and W from the scaled derivatives f_k = αᵏ f⁽ᵏ⁾(α):

    f₁ = α log y − α lnΓ′(α),    f₂ = −α² lnΓ″(α),    f₃ = −α³ lnΓ‴(α).
"""

from dataclasses import dataclass, field
from typing import Literal, Self

import numpy as np
from scipy import special

from spatialcoda.components.priors import VAGUE, Normal
from spatialcoda.data.limits import DetectionLimits
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.concentration import Concentration
from spatialcoda.likelihoods.special import log_gamma_quantile, scaled_log_gamma
from spatialcoda.runtime.errors import DataError, check_choice

# A first guess adds at least this much of the mean to each row, so that every log is finite.
_LEAST_SHRINKAGE = 1e-9
# At this α the noise has an sd of 0.0003, and the left-out scores still have three digits.
_LARGEST_LOG_SECOND_ALPHA = 16.0
# Beyond this, rounding in the log Γ of the largest part stops Newton's method.
_LARGEST_LOG_PRECISION = 21.0


@dataclass(frozen=True, eq=False)
class Dirichlet(Concentration):
    """Shares from a Dirichlet distribution.

    Parameters
    ----------
    parametrization : {"mean", "alpha"}
        "mean" has the alr predictors of the LNDM, and a precision. "alpha" has one predictor,
        log α, for each part.
    precision : str
        The terms of the log precision, such as ``"depth"``.
    reference, zeros, detection_limits, presence
        As for `LNDM`, but zeros cannot be censored.
    precision_prior : Normal
        The prior on each coefficient of the log precision, for standardised columns.
    """

    parametrization: Literal["mean", "alpha"] = "mean"
    precision: str = "1"
    reference: str | None = None
    zeros: Literal["replace", "shrink", "absent", "error"] = "replace"
    detection_limits: DetectionLimits | None = field(default=None, kw_only=True)
    presence: str | None = field(default=None, kw_only=True)
    precision_prior: Normal = field(default=VAGUE, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(precision=str, precision_prior=Normal)
        check_choice("parametrization", self.parametrization, ("mean", "alpha"))
        if self.per_part and self.precision.strip(" ~") != "1":
            raise DataError("A precision formula needs parametrization='mean'.")

    @property
    def per_part(self) -> bool:
        return self.parametrization == "alpha"

    @property
    def _coefficient_prior(self) -> Normal | None:
        return None if self.per_part else self.precision_prior

    def with_noise_floor(self, rows: Observations) -> Self:
        """Limit the precision, which a vague prior lets grow until no row can be left out.

        The least noisy log-ratio is that of the two largest parts. Its variance is about 1 / α of
        the second.
        """
        second_largest = np.sort(rows.filled, axis=1)[:, -2]
        typical = np.median(second_largest[second_largest > 0])
        largest = min(_LARGEST_LOG_SECOND_ALPHA - np.log(typical), _LARGEST_LOG_PRECISION)
        return self._with(largest_log_precision=largest)

    def scaled_terms(
        self, orders: int, alpha: np.ndarray, values: np.ndarray, logs: np.ndarray
    ) -> np.ndarray:
        terms = -scaled_log_gamma(orders, alpha.ravel()).reshape(orders, *alpha.shape)
        terms[:2] += alpha * logs
        return terms

    def rough_eta(self, rows: Observations) -> np.ndarray:
        """Shrink each row towards the mean, as the log of a tiny share says little for its size."""
        shares = special.softmax(np.pad(super().rough_eta(rows), [(0, 0), (0, 1)]), axis=1)
        mean = shares.mean(axis=0)
        # This is the moment estimate of 1 / (1 + φ).
        dispersion = shares.var(axis=0).sum() / (mean @ (1 - mean))
        logs = np.log(shares + np.clip(dispersion, _LEAST_SHRINKAGE, 1) * mean)
        if not self.per_part:
            return logs[:, :-1] - logs[:, -1:]

        def eta_and_psi(log_phi: float) -> tuple[np.ndarray, np.ndarray]:
            return np.full_like(logs, log_phi + np.log(mean)), np.empty(0)

        return logs + self._best_log_precision(rows, eta_and_psi)

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Return the logs of gamma variables with shapes α, which are Dirichlet once closed."""
        return log_gamma_quantile(self.log_alpha(rows, eta, psi), normals)
