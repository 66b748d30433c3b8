"""Normal alr coordinates with any covariance: alr(y) ~ N(η, Σ).

A row with gaps is a subcomposition. It shows only the contrasts C alr(y) among its positive
parts; a complete row has C = I. With the residual r = alr(y) − η,

    ℓ = −½ rᵀWr − ½ log|2π CΣCᵀ|,    ∂ℓ/∂η = Wr,    W = Cᵀ(CΣCᵀ)⁻¹C.

A row of weight w has Σ / w in place of Σ.

W does not depend on η, so there is no skew, and the mean of η is its mode. The gradient in ψ
follows by the chain rule from

    ∂[ℓ − ½ tr(VW)]/∂Σ = ½ (WrrᵀW + WVW − W).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spatialcoda.components.priors import DEFAULT_SD, PCSd
from spatialcoda.data.limits import DetectionLimits
from spatialcoda.data.observations import Observations
from spatialcoda.formula.terms import Terms
from spatialcoda.likelihoods.base import Likelihood, RowTerms, RowTermsAt, ZeroTreatment
from spatialcoda.numerics.calculus import jacobian


@dataclass(frozen=True, eq=False)
class Gaussian(Likelihood, ABC):
    """A subclass writes Σ as `noise`, and its inverse function as `parameters`."""

    reference: str | None = None
    zeros: ZeroTreatment = "replace"
    sd: PCSd | None = None
    detection_limits: DetectionLimits | None = None
    presence: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(sd=PCSd | None)

    def bind(self, parts: tuple[str, ...], terms: Terms) -> Self:
        return super().bind(parts, terms)._with(sd=self.sd or DEFAULT_SD)

    @abstractmethod
    def noise(self, psi: np.ndarray) -> np.ndarray:
        """Return Σ, as (..., K, K). `psi` runs along the last axis, and may be complex."""

    @abstractmethod
    def parameters(self, covariance: np.ndarray) -> np.ndarray:
        """Return the `psi` whose `noise` is this covariance, or else is close to it."""

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        return self.parameters(covariance / np.mean(rows.root_weights**-2))

    def for_weights(self, typical: float) -> Self:
        """Put the default prior on the noise of a typical row."""
        return self._with(sd=self.sd or replace(DEFAULT_SD, upper=DEFAULT_SD.upper * typical**0.5))

    def average(self, psis: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the `psi` of the posterior mean of Σ."""
        return self.parameters(np.tensordot(weights, self.noise(psis), 1))

    def is_gaussian(self, rows: Observations) -> bool:
        # A zero that is still in the rows is censored.
        return not (rows.values == 0).any()

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        precision, log_constant = self.precision_and_constant(rows, psi)
        residuals = residuals_of(rows, eta)
        return (
            log_constant
            - np.einsum("...p,...p", residuals, times_precision(precision, residuals)) / 2
        )

    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.terms_given(rows, psi)(eta)[1:]

    def terms_given(self, rows: Observations, psi: np.ndarray) -> RowTermsAt:
        precision, log_constant = self.precision_and_constant(rows, psi)
        constant = np.broadcast_to(log_constant, len(rows)).sum()
        coordinates = residuals_of(rows, 0)
        curvature = np.broadcast_to(precision, (*coordinates.shape, coordinates.shape[1]))

        def terms_at(eta: np.ndarray) -> RowTerms:
            residuals = coordinates - eta
            gradient = times_precision(precision, residuals)
            return RowTerms(constant - np.vdot(residuals, gradient) / 2, gradient, curvature)

        return terms_at

    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        errors = normals[..., :-1] @ np.linalg.cholesky(self.noise(psi)).T
        coordinates = eta + errors / rows.root_weights[:, None]
        return np.concatenate([coordinates, np.zeros_like(coordinates[..., :1])], axis=-1)

    def pair_log_densities(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> np.ndarray:
        variances = np.diagonal(self.noise(psi)) / rows.root_weights[:, None] ** 2
        squares = residuals_of(rows, eta) ** 2 / variances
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
        mode_to_mean: np.ndarray,
    ) -> np.ndarray:
        if not self.is_gaussian(rows):
            return super().parameter_gradient(rows, eta, psi, covariance, mode_to_mean)
        gradient, precision = self.derivatives(rows, eta, psi)
        scales = rows.root_weights**-2
        by_noise = gradient.T * scales @ gradient
        by_noise += np.tensordot(scales, precision @ covariance @ precision - precision, 1)
        return np.tensordot(jacobian(self.noise, psi), by_noise / 2)

    def precision_and_constant(
        self, rows: Observations, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return W and −½ log|2π CΣCᵀ| for each row, or just once if all rows are alike."""
        patterns, pattern_of_row = rows.gaps
        contrasts, in_use = _contrasts(patterns)
        # Unit variances in the unused places keep the matrix invertible, and change nothing.
        padding = np.eye(in_use.shape[1]) * ~in_use[:, None]
        covariance = contrasts @ self.noise(psi) @ contrasts.mT + padding
        precision = contrasts.mT @ np.linalg.solve(covariance, contrasts)
        _, log_determinant = np.linalg.slogdet(covariance)
        log_constant = -(log_determinant + in_use.sum(axis=1) * np.log(2 * np.pi)) / 2
        if len(patterns) == 1 and rows.weights is None:
            return precision[0], log_constant[0]
        return (
            precision[pattern_of_row] * rows.root_weights[:, None, None] ** 2,
            log_constant[pattern_of_row] + rows.contrast_counts * rows.log_weights / 2,
        )


def _contrasts(patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a K × K matrix C for each pattern of positive parts, and which of its rows are used.

    Each positive part is contrasted with the last positive one. The other rows are zero.
    """
    part_count = patterns.shape[1]
    last_positive = part_count - 1 - patterns[:, ::-1].argmax(axis=1)
    in_use = (patterns & (np.arange(part_count) != last_positive[:, None]))[:, :-1]
    contrasts = np.eye(part_count - 1) - np.eye(part_count)[last_positive, None, :-1]
    return contrasts * in_use[..., None], in_use


def residuals_of(rows: Observations, eta: np.ndarray | float) -> np.ndarray:
    """Return r = alr(y) − η. A gap counts as a log of zero, which C then cancels."""
    return rows.logs[:, :-1] - rows.logs[:, -1:] - eta


def times_precision(precision: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return Wr, with one W for all rows or one for each."""
    if precision.ndim == 2:
        return residuals @ precision
    if residuals.ndim == 2:
        return np.einsum("npq,nq->np", precision, residuals)
    # With many points for each row, one product for each row is far quicker.
    by_row = residuals.reshape(-1, *residuals.shape[-2:]).swapaxes(0, 1) @ precision
    return by_row.swapaxes(0, 1).reshape(residuals.shape)
