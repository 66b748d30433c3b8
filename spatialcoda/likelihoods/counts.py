"""Likelihoods for counts y, given each row's total n. Zeros are ordinary data.

Both have ℓ = Σ f(α_d; y_d) − f(Σα; n), and `concentration` builds the gradient and W from the
scaled derivatives f_k = αᵏ f⁽ᵏ⁾(α).

The multinomial has α = μ, and

    f = y log α − log y!,    f₁ = y,    f₂ = −y,    f₃ = 2y.

The Dirichlet-multinomial has α = φμ. So

    f = lnΓ(α + y) − lnΓ(α) − log y!,    f_k = αᵏ [lnΓ⁽ᵏ⁾(α + y) − lnΓ⁽ᵏ⁾(α)].
"""

import math
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np
from scipy import special

from spatialcoda.components.priors import Normal, Prior
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.concentration import Concentration
from spatialcoda.likelihoods.special import (
    binomial_quantile,
    log_gamma_quantile,
    scaled_log_gamma_at,
)
from spatialcoda.runtime.compiling import compiled

# Without overdispersion the likelihood is flat in a large precision; this prior ends that plateau.
_PRECISION_PRIOR = Normal(0.0, 5.0)
# For k from 1 to 3, this is αᵏ times the k-th derivative of log α.
_SCALED_LOG_DERIVATIVES = np.array([1, -1, 2])


@dataclass(frozen=True, eq=False)
class Multinomial(Concentration):
    """Counts from a multinomial distribution, given each row's total.

    Parameters
    ----------
    reference : str, optional
        The denominator of the log-ratios, as for `LNDM`.
    """

    counts: ClassVar[bool] = True
    reference: str | None = None

    def scaled_terms(
        self, orders: int, alpha: np.ndarray, values: np.ndarray, logs: np.ndarray
    ) -> np.ndarray:
        terms = np.empty((orders, *alpha.shape))
        terms[0] = values * np.log(alpha) - special.gammaln(values + 1)
        terms[1:] = values * _SCALED_LOG_DERIVATIVES[: orders - 1, None, None]
        return terms

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        return _multinomial_counts(rows, self.log_alpha(rows, eta, psi), normals)


@dataclass(frozen=True, eq=False)
class DirichletMultinomial(Concentration):
    """Counts whose shares vary from row to row as a Dirichlet does.

    Parameters
    ----------
    precision, reference, precision_prior
        As for `Dirichlet`. The default prior is Normal(0, 5).
    """

    counts: ClassVar[bool] = True
    normals_per_part: ClassVar[int] = 2
    # From here on it is the multinomial for all purposes, and lnΓ(α + y) − lnΓ(α) loses its digits.
    largest_log_precision: float = field(default=20.0, init=False, repr=False)
    precision: str = "1"
    reference: str | None = None
    precision_prior: Normal = field(default=_PRECISION_PRIOR, kw_only=True)
    _intercept_shift: float = field(default=0.0, init=False, repr=False)

    def __post_init__(self) -> None:
        self._expect(precision=str, precision_prior=Normal)

    def for_weights(self, typical: float) -> Self:
        """Put the default prior on the precision of a typical row."""
        is_default = self.precision_prior == _PRECISION_PRIOR
        return self._with(_intercept_shift=-np.log(typical)) if is_default else self

    def priors(self) -> dict[str, Prior]:
        priors, prior = super().priors(), self.precision_prior
        if "precision[Intercept]" in priors:
            priors["precision[Intercept]"] = Normal(prior.mean + self._intercept_shift, prior.sd)
        return priors

    @property
    def _coefficient_prior(self) -> Normal:
        return self.precision_prior

    def scaled_terms(
        self, orders: int, alpha: np.ndarray, values: np.ndarray, logs: np.ndarray
    ) -> np.ndarray:
        return _overdispersed_terms(orders, alpha, values)

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        for_shares, for_counts = np.split(normals, 2, axis=-1)
        log_gammas = log_gamma_quantile(self.log_alpha(rows, eta, psi), for_shares)
        return _multinomial_counts(rows, log_gammas, for_counts)


@compiled
def _overdispersed_terms(orders: int, alpha: np.ndarray, counts: np.ndarray) -> np.ndarray:
    batches, cells = alpha.shape
    terms = np.zeros((orders, batches, cells))
    for cell in range(cells):
        # A zero adds nothing, and half of the counts may be zeros.
        if counts[cell] == 0:
            continue
        log_factorial = math.lgamma(counts[cell] + 1)
        for batch in range(batches):
            prior_alpha = alpha[batch, cell]
            posterior_alpha = prior_alpha + counts[cell]
            of_prior = scaled_log_gamma_at(prior_alpha, orders > 1)
            of_posterior = scaled_log_gamma_at(posterior_alpha, orders > 1)
            # This turns the scaling by (α + y)ᵏ into one by αᵏ.
            rescaling = 1.0
            for k in range(orders):
                terms[k, batch, cell] = rescaling * of_posterior[k] - of_prior[k]
                rescaling *= prior_alpha / posterior_alpha
            terms[0, batch, cell] -= log_factorial
    return terms


def _multinomial_counts(
    rows: Observations, log_weights: np.ndarray, normals: np.ndarray
) -> np.ndarray:
    """Share out each row's total. Each part in turn takes a binomial count of what is left."""
    log_remaining_weights = np.logaddexp.accumulate(log_weights[..., ::-1], axis=-1)[..., ::-1]
    chances = np.minimum(np.exp(log_weights - log_remaining_weights), 1)
    remaining = rows.filled.sum(axis=1)
    counts = []
    for part in range(chances.shape[-1] - 1):
        count = binomial_quantile(normals[..., part], remaining, chances[..., part])
        counts.append(count)
        remaining = remaining - count
    return np.stack([*counts, remaining], axis=-1)
