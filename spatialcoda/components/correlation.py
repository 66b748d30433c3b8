"""A full covariance matrix, written as log sds and partial correlations.

    Σ = diag(sd) T Tᵀ diag(sd),    Tᵢⱼ = pᵢⱼ ∏_{k<j} √(1 − pᵢₖ²),    pᵢᵢ = 1.

T is the lower Cholesky factor of the correlation matrix. For j < i, pᵢⱼ is the partial
correlation of i and j given all that come before j. `theta` holds the log sds, and then row by
row the xᵢⱼ for which pᵢⱼ = tanh(xᵢⱼ / 2). So every `theta` gives a positive definite Σ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from spatialcoda.components.priors import Beta, Prior, Reals

# Rounding can leave a correlation matrix a hair short of positive definite. Its diagonal gains
# this much for each of its rows.
_JITTER = 1e-14


@dataclass(frozen=True)
class _Partial(Beta):
    """The prior of a partial correlation, which is reported as an ordinary one."""

    marginal: ClassVar[bool] = False
    # The number of rows of the correlation matrix.
    size: int = 2

    def cdf(self, value: Reals) -> Reals:
        # In a uniform correlation matrix, every ordinary correlation has this distribution.
        return Beta(self.size / 2, self.size / 2, -1.0).cdf(value)


def correlation_priors(names: Sequence[str]) -> dict[str, Prior]:
    """Return priors on the partial correlations that make all correlation matrices equally likely.

    This is the LKJ distribution with shape one.
    """
    size = len(names)
    priors: dict[str, Prior] = {}
    for later in range(size):
        for earlier in range(later):
            shape = (size - earlier) / 2
            name = f"correlation[{names[earlier]},{names[later]}]"
            priors[name] = _Partial(a=shape, b=shape, lower=-1.0, size=size)
    return priors


def covariance_factor(theta: np.ndarray, size: int) -> np.ndarray:
    """Return diag(sd) T, the lower Cholesky factor of the covariance."""
    sds = np.exp(theta[..., :size, None])
    return sds * _correlation_factor(theta[..., size:], size)


def sds_and_correlations(theta: np.ndarray, size: int) -> np.ndarray:
    """Return the sds, then the ordinary correlations in the order of `correlation_priors`."""
    factor = _correlation_factor(theta[..., size:], size)
    correlations = (factor @ factor.mT)[..., *np.tril_indices(size, -1)]
    return np.concatenate([np.exp(theta[..., :size]), correlations], axis=-1)


def from_sds_and_correlations(values: np.ndarray, size: int) -> np.ndarray:
    """Return the `theta` for which `sds_and_correlations` gives these values."""
    below = np.zeros((*values.shape[:-1], size, size))
    below[..., *np.tril_indices(size, -1)] = values[..., size:]
    correlations = below + below.mT + (1 + _JITTER * size) * np.eye(size)
    x = covariance_parameters(correlations)[..., size:]
    return np.concatenate([np.log(values[..., :size]), x], axis=-1)


def covariance_parameters(covariance: np.ndarray) -> np.ndarray:
    """Return the `theta` that gives this covariance."""
    factor = np.linalg.cholesky(covariance)
    # Entry (i, j) is the length of row i from column j on: the sd of i given all before j.
    conditional_sds = np.sqrt(np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1])
    below = np.tril_indices(factor.shape[-1], -1)
    partials = factor[..., *below] / conditional_sds[..., *below]
    log_sds = np.log(conditional_sds[..., 0])
    return np.concatenate([log_sds, special.logit((1 + partials) / 2)], axis=-1)


def _correlation_factor(x: np.ndarray, size: int) -> np.ndarray:
    """Return T, given the unbounded forms x of the partial correlations."""
    fisher_z = np.zeros((*x.shape[:-1], size, size), dtype=x.dtype)
    fisher_z[..., *np.tril_indices(size, -1)] = x / 2
    partials = np.tanh(fisher_z) + np.eye(size)
    # As √(1 − tanh²) = 1 / cosh, these are the products over the earlier columns.
    conditional_sds = np.cosh(fisher_z) / np.cumprod(np.cosh(fisher_z), axis=-1)
    return partials * conditional_sds
