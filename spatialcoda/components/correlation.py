"""A full covariance matrix as log sds and partial correlations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spatialcoda.components.priors import Beta, Prior


@dataclass(frozen=True)
class _Partial(Beta):
    """The prior of a partial correlation, which is reported as an ordinary one."""

    marginal: ClassVar[bool] = False
    size: int = 2

    def cdf(self, value: Any) -> Any:
        return Beta(self.size / 2, self.size / 2, -1.0).cdf(value)


def correlation_priors(names: Sequence[str]) -> dict[str, Prior]:
    """Priors on the partial correlations that make all correlation matrices equally likely."""
    priors: dict[str, Prior] = {}
    for later, earlier in np.transpose(np.tril_indices(len(names), -1)).tolist():
        shape = float(len(names) - earlier) / 2
        priors[f"correlation[{names[earlier]},{names[later]}]"] = _Partial(
            shape, shape, -1.0, len(names)
        )
    return priors


def covariance_factor(theta: np.ndarray, size: int) -> np.ndarray:
    """The lower Cholesky factor of the covariance."""
    return np.exp(theta[..., :size, None]) * _correlation_factor(theta[..., size:], size)


def sds_and_correlations(theta: np.ndarray, size: int) -> np.ndarray:
    """The sds, then the ordinary correlations in the order of `correlation_priors`."""
    factor = _correlation_factor(theta[..., size:], size)
    below = (factor @ factor.mT)[..., *np.tril_indices(size, -1)]
    return np.concatenate([np.exp(theta[..., :size]), below], axis=-1)


def from_sds_and_correlations(values: np.ndarray, size: int) -> np.ndarray:
    """The inverse of `sds_and_correlations`."""
    half = np.zeros((*values.shape[:-1], size, size))
    half[..., *np.tril_indices(size, -1)] = values[..., size:]
    # Rounding can leave a correlation matrix a hair short of positive definite.
    theta = covariance_parameters(half + half.mT + (1 + 1e-14 * size) * np.eye(size))
    return np.concatenate([np.log(values[..., :size]), theta[..., size:]], axis=-1)


def covariance_parameters(covariance: np.ndarray) -> np.ndarray:
    """The inverse of `covariance_factor`."""
    factor = np.linalg.cholesky(covariance)
    remaining = np.sqrt(np.cumsum(factor[..., ::-1] ** 2, axis=-1)[..., ::-1])
    below = np.tril_indices(factor.shape[-1], -1)
    partial = factor[..., *below] / remaining[..., *below]
    return np.concatenate([np.log(remaining[..., 0]), special.logit((1 + partial) / 2)], axis=-1)


def _correlation_factor(unbounded: np.ndarray, size: int) -> np.ndarray:
    angles = np.zeros((*unbounded.shape[:-1], size, size), dtype=unbounded.dtype)
    angles[..., *np.tril_indices(size, -1)] = unbounded / 2
    remaining = np.cosh(angles) / np.cumprod(np.cosh(angles), axis=-1)
    return (np.tanh(angles) + np.eye(size)) * remaining
