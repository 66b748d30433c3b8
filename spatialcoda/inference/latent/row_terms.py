"""What the rows add to the log density of the latent values, with or without a correction."""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.problem import LatentModel


class RowTerms(NamedTuple):
    """The rows' summed log density; and each one's gradient and negative Hessian W."""

    value: float
    score: np.ndarray
    curvature: np.ndarray


def exact_terms(model: LatentModel, psi: np.ndarray, eta: np.ndarray) -> RowTerms:
    likelihood, rows = model.likelihood, model.rows
    value = likelihood.log_density(rows, eta, psi).sum()
    return RowTerms(value, *likelihood.derivatives(rows, eta, psi))


class Correction(NamedTuple):
    """What turns Laplace's approximation into the variational normal, as measured at one theta.

    The averaged terms exceed the exact ones by scoreᵀt − ½ tᵀ curvature t, where

        t = widths tanh((eta − eta₀) / widths).

    So the excess levels off far from eta₀, as the true one does. A plain quadratic could curve
    upwards without end, and leave the latent values with no mode where their prior is weak.

    Attributes
    ----------
    eta, psi
        Where it was measured.
    widths
        How far from there each predictor of each row still feels it.
    score, curvature
        By how much the rows' averaged gradient and W exceed the exact ones there.
    log_evidence, skew, psi_slopes
        What the log evidence gains there, and the slopes of that gain in eta and in psi.
    """

    eta: np.ndarray
    psi: np.ndarray
    widths: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    log_evidence: float
    skew: np.ndarray
    psi_slopes: np.ndarray

    def added_to(self, terms: RowTerms, eta: np.ndarray) -> RowTerms:
        """The terms at `eta`, with the excess."""
        t, first, second, _ = self._offsets(eta)
        by_t = self.score - _times(self.curvature, t)
        curvature = terms.curvature + first[:, :, None] * self.curvature * first[:, None]
        diagonal = np.arange(eta.shape[1])
        curvature[:, diagonal, diagonal] -= by_t * second
        value = terms.value + np.vdot(self.score + by_t, t) / 2
        return RowTerms(value, terms.score + by_t * first, curvature)

    def evidence(self, eta: np.ndarray, psi: np.ndarray) -> float:
        """The gain in log evidence. It levels off in psi too, whose tails so keep their shape."""
        by_eta = np.vdot(self.skew, self._offsets(eta)[0])
        return float(self.log_evidence + by_eta + self.psi_slopes @ np.tanh(psi - self.psi))

    def added_skew(self, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """½ ∂ tr(V W) / ∂eta for the excess's own W, less the slope of `evidence`."""
        t, first, second, third = self._offsets(eta)
        by_t = self.score - _times(self.curvature, t)
        variances = np.diagonal(covariance, 0, 1, 2)
        skew = second * _times(covariance * self.curvature, first)
        skew += (first * _times(self.curvature, variances * second) - variances * by_t * third) / 2
        return skew - self.skew * first

    def psi_gradient(self, psi: np.ndarray) -> np.ndarray:
        """The derivative of `evidence` by psi."""
        return self.psi_slopes * (1 - np.tanh(psi - self.psi) ** 2)

    def _offsets(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """t, and its first three derivatives by eta."""
        level = np.tanh((eta - self.eta) / self.widths)
        first = 1 - level**2
        second = -2 * level * first / self.widths
        third = (6 * level**2 - 2) * first / self.widths**2
        return self.widths * level, first, second, third


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("npq,nq->np", matrices, vectors)
