"""Likelihoods for counts, where zeros are ordinary data."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spatialcoda.components.priors import Normal
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.concentration import Concentration
from spatialcoda.likelihoods.special import binomial_quantile, log_gamma_quantile, scaled_log_gamma

# Without overdispersion the likelihood is flat in a large precision; this prior ends that plateau.
_PRECISION_PRIOR = Normal(0.0, 5.0)


@dataclass(frozen=True, eq=False)
class Multinomial(Concentration):
    """Counts from a multinomial distribution, given each row's total.

    Parameters
    ----------
    reference : str, optional
    """

    counts: ClassVar[bool] = True
    reference: str | None = None

    def term(self, order: int, alpha: np.ndarray, values: np.ndarray, logs: Any) -> np.ndarray:
        if order == 0:
            return values * np.log(alpha) - special.gammaln(values + 1)
        return np.broadcast_to(values * (1, -1, 2)[order - 1], alpha.shape)

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        return _deal(rows, self.log_alpha(rows, eta, psi), normals)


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
    precision: str = "1"
    reference: str | None = None
    precision_prior: Normal = field(default=_PRECISION_PRIOR, kw_only=True)

    def __post_init__(self) -> None:
        self._expect(precision=str, precision_prior=Normal)

    def term(self, order: int, alpha: np.ndarray, values: np.ndarray, logs: Any) -> np.ndarray:
        # A zero adds nothing, and half of the counts may be zeros.
        found, seen = np.zeros_like(alpha), values > 0
        own, counts = alpha[..., seen], values[seen]
        raised = (own / (own + counts)) ** order * scaled_log_gamma(order, own + counts)
        constant = special.gammaln(counts + 1) if order == 0 else 0
        found[..., seen] = raised - scaled_log_gamma(order, own) - constant
        return found

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        for_shares, for_counts = np.split(normals, 2, axis=-1)
        return _deal(
            rows, log_gamma_quantile(self.log_alpha(rows, eta, psi), for_shares), for_counts
        )


def _deal(rows: Observations, log_weights: np.ndarray, normals: np.ndarray) -> np.ndarray:
    """Multinomial counts, as one binomial for each part out of what is left."""
    remaining = np.logaddexp.accumulate(log_weights[..., ::-1], axis=-1)[..., ::-1]
    chances = np.minimum(np.exp(log_weights - remaining), 1)
    left, counts = rows.filled.sum(axis=1), []
    for part in range(chances.shape[-1] - 1):
        counts.append(binomial_quantile(normals[..., part], left, chances[..., part]))
        left = left - counts[-1]
    return np.stack([*counts, left], axis=-1)
