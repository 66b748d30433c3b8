"""The variational correction, as it is held fixed for every theta.

It adds an excess to each row's log density:

    scoreᵀt − ½ tᵀ curvature t,    where    t = widths tanh((η − η₀) / widths).

So the excess levels off far from η₀, as the true one does. A plain quadratic could curve upwards
without end, and leave the latent values with no mode where their prior is weak.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialcoda.likelihoods.base import RowTerms
from spatialcoda.numerics.batches import times_rows
from spatialcoda.runtime.compiling import compiled


class Correction(NamedTuple):
    """What turns Laplace's approximation into the variational normal, as measured at one theta.

    Attributes
    ----------
    eta, psi
        Where it was measured: η₀ and ψ₀.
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

    def take(self, rows: np.ndarray) -> "Correction":
        """Return the correction of some of the rows."""
        by_row = ("eta", "widths", "score", "curvature", "skew")
        return self._replace(**{name: getattr(self, name)[rows] for name in by_row})

    def added_to(self, terms: RowTerms, eta: np.ndarray) -> RowTerms:
        """Add the excess to the exact terms at `eta`."""
        score, curvature = np.array(terms.score, order="C"), np.array(terms.curvature, order="C")
        offsets = eta - self.eta
        excess = _add_excess(offsets, self.widths, self.score, self.curvature, score, curvature)
        return RowTerms(terms.value + excess, score, curvature)

    def evidence(self, eta: np.ndarray, psi: np.ndarray) -> float:
        """Return the gain in log evidence: log_evidence + skewᵀt + psi_slopesᵀ tanh(ψ − ψ₀).

        It levels off in psi too, so that the tails of psi's posterior keep their shape.
        """
        t = self._offsets(eta)[0]
        from_eta = np.vdot(self.skew, t)
        from_psi = self.psi_slopes @ np.tanh(psi - self.psi)
        return float(self.log_evidence + from_eta + from_psi)

    def added_skew(self, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Return ½ ∂ tr(V W) / ∂η for the W of the excess, less the slope of `evidence`."""
        t, dt, d2t, d3t = self._offsets(eta)
        slope_in_t = self.score - times_rows(self.curvature, t)
        variances = np.diagonal(covariance, axis1=1, axis2=2)
        # That W has two terms: diag(t′) curvature diag(t′) − diag(slope_in_t t″).
        from_first_term = d2t * times_rows(covariance * self.curvature, dt)
        from_second_term = (
            dt * times_rows(self.curvature, variances * d2t) - variances * slope_in_t * d3t
        ) / 2
        return from_first_term + from_second_term - self.skew * dt

    def psi_gradient(self, psi: np.ndarray) -> np.ndarray:
        """Return the derivative of `evidence` by psi."""
        return self.psi_slopes * (1 - np.tanh(psi - self.psi) ** 2)

    def _offsets(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return t, and its first three derivatives by eta."""
        tanh = np.tanh((eta - self.eta) / self.widths)
        dt = 1 - tanh**2
        d2t = -2 * tanh * dt / self.widths
        d3t = (6 * tanh**2 - 2) * dt / self.widths**2
        return self.widths * tanh, dt, d2t, d3t


@compiled
def _add_excess(
    offsets: np.ndarray,
    widths: np.ndarray,
    excess_score: np.ndarray,
    excess_curvature: np.ndarray,
    score: np.ndarray,
    curvature: np.ndarray,
) -> float:
    """Add the excess's derivatives at η₀ + `offsets` to the last two arrays. Return its value."""
    row_count, width = offsets.shape
    value = 0.0
    t = np.empty(width)
    dt = np.empty(width)
    for n in range(row_count):
        for p in range(width):
            tanh = math.tanh(offsets[n, p] / widths[n, p])
            t[p] = widths[n, p] * tanh
            dt[p] = 1 - tanh * tanh
        for p in range(width):
            slope_in_t = excess_score[n, p]
            for q in range(width):
                slope_in_t -= excess_curvature[n, p, q] * t[q]
                curvature[n, p, q] += dt[p] * excess_curvature[n, p, q] * dt[q]
            value += (excess_score[n, p] + slope_in_t) * t[p] / 2
            score[n, p] += slope_in_t * dt[p]
            curvature[n, p, p] += 2 * slope_in_t * t[p] * dt[p] / widths[n, p] ** 2
    return value
