"""Normal alr coordinates, with any covariance. A row with gaps is a subcomposition."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialcoda.components.priors import DEFAULT_SD, PCSd
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.base import Likelihood
from spatialcoda.numerics.calculus import jacobian


@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood, ABC):
    """A subclass writes Σ as `noise`, also for many `psi`, and `parameters` as its inverse."""

    reference: str | None = None
    zeros: str = "replace"
    sd: PCSd = DEFAULT_SD
    detection_limits: Any = None
    presence: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(sd=PCSd)

    @abstractmethod
    def parameters(self, covariance: np.ndarray) -> np.ndarray:
        """The `psi` whose `noise` is this covariance, or else is close to it."""

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return self.parameters(covariance)

    def average(self, psis: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.parameters(np.tensordot(weights, self.noise(psis), 1))

    def is_gaussian(self, rows: Observations) -> bool:
        return not (rows.values == 0).any()

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        precision, constant = self._precisions(rows, psi)
        residual = rows.logs[:, :-1] - rows.logs[:, -1:] - eta
        return constant - np.einsum("...p,...p", residual, _times(precision, residual)) / 2

    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        precision = self._precisions(rows, psi)[0]
        gradient = _times(precision, rows.logs[:, :-1] - rows.logs[:, -1:] - eta)
        return gradient, np.broadcast_to(precision, (*eta.shape, eta.shape[1]))

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        coordinates = eta + normals[..., :-1] @ np.linalg.cholesky(self.noise(psi)).T
        return np.concatenate([coordinates, np.zeros_like(coordinates[..., :1])], axis=-1)

    def pair_log_densities(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> Any:
        variances = np.diagonal(self.noise(psi))
        squares = (rows.logs[:, :-1] - rows.logs[:, -1:] - eta) ** 2 / variances
        return -(squares + np.log(2 * np.pi * variances)) / 2

    def skew(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        if self.is_gaussian(rows):
            return np.zeros_like(eta)
        return super().skew(rows, eta, psi, covariance)

    def parameter_gradient(
        self,
        rows: Observations,
        eta: np.ndarray,
        psi: np.ndarray,
        covariance: np.ndarray,
        correction: np.ndarray,
    ) -> np.ndarray:
        if not self.is_gaussian(rows):
            return super().parameter_gradient(rows, eta, psi, covariance, correction)
        gradient, precision = self.derivatives(rows, eta, psi)
        by_noise = gradient.T @ gradient + (precision @ covariance @ precision - precision).sum(0)
        return np.tensordot(jacobian(self.noise, psi), by_noise / 2)

    def _precisions(self, rows: Observations, psi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """W and the log normalising constant: for each row, or once if all rows are alike."""
        seen, which = rows.gaps
        size = seen.shape[1]
        base = size - 1 - seen[:, ::-1].argmax(axis=1)
        # One contrast with the last part seen, for each other part seen; the rest is padding.
        active = (seen & (np.arange(size) != base[:, None]))[:, :-1]
        contrasts = (np.eye(size - 1) - np.eye(size)[base, None, :-1]) * active[..., None]
        covariance = (
            contrasts @ self.noise(psi) @ contrasts.mT + np.eye(size - 1) * ~active[:, None]
        )
        precision = contrasts.mT @ np.linalg.solve(covariance, contrasts)
        constant = -(np.linalg.slogdet(covariance)[1] + active.sum(axis=1) * np.log(2 * np.pi)) / 2
        return (
            (precision[0], constant[0]) if len(seen) == 1 else (precision[which], constant[which])
        )


def _times(precision: np.ndarray, residual: np.ndarray) -> np.ndarray:
    if precision.ndim == 2:
        return residual @ precision
    return np.einsum("npq,...nq->...np", precision, residual)
