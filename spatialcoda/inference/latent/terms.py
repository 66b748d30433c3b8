"""What the rows add to the log density of the latent values, with or without a correction."""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.problem import LatentModel


class Terms(NamedTuple):
    """The rows' summed log density; and each one's gradient and negative Hessian W."""

    value: float
    score: np.ndarray
    curvature: np.ndarray


def exact_terms(model: LatentModel, psi: np.ndarray, eta: np.ndarray) -> Terms:
    likelihood, rows = model.likelihood, model.rows
    value = likelihood.log_density(rows, eta, psi).sum()
    return Terms(value, *likelihood.derivatives(rows, eta, psi))


class Correction(NamedTuple):
    """What turns Laplace's approximation into the variational normal, as measured at one theta.

    Attributes
    ----------
    eta, psi
        Where it was measured.
    score, curvature
        By how much the rows' averaged gradient and W exceed the exact ones there.
    log_evidence, skew, psi_slopes
        What the log evidence gains there, and the slopes of that gain in eta and in psi.
    """

    eta: np.ndarray
    psi: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    log_evidence: float
    skew: np.ndarray
    psi_slopes: np.ndarray

    def added_to(self, terms: Terms, eta: np.ndarray) -> Terms:
        """The terms at `eta`, with the excess as a quadratic in it."""
        offsets = eta - self.eta
        pull = np.einsum("npq,nq->np", self.curvature, offsets)
        value = terms.value + np.vdot(self.score - pull / 2, offsets)
        return Terms(value, terms.score + self.score - pull, terms.curvature + self.curvature)

    def evidence(self, eta: np.ndarray, psi: np.ndarray) -> float:
        """The gain in log evidence. It levels off in psi, so that psi's tails keep their shape."""
        by_eta = np.vdot(self.skew, eta - self.eta)
        return float(self.log_evidence + by_eta + self.psi_slopes @ np.tanh(psi - self.psi))

    def psi_gradient(self, psi: np.ndarray) -> np.ndarray:
        """The derivative of `evidence` by psi."""
        return self.psi_slopes * (1 - np.tanh(psi - self.psi) ** 2)
