"""The integral of a t's density against a normal, by quadrature over the t's weight.

A t is a normal whose covariance is divided by a weight w ~ Gamma(ν/2, ν/2). Take coordinates in
which the t's scale is I, and η has independent entries with the variances λ. Given w, a row's
residual r from the mean of η is normal with the variances λ + 1/w. With a = w / (1 + wλ), its m
contrasts then have the density

    Z(w) ∝ w^(m/2) Π (1 + wλ)^(−½) exp(−½ Σ a r²).

Z is the mean of that over w. With moments over the posterior of w, its log has in the mean of η

    the gradient E[a r],    and the negative Hessian diag E[a] − Cov[a r].

The integrand is smooth in log w, and no narrower than √(2 / (ν + m)). So the trapezoidal rule with
steps of that size errs by about exp(−2π²).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.runtime.compiling import compiled

# The nodes lie this many widths apart. They begin so many widths above the highest possible peak.
_STEP = 0.7
_REACH = 6.0
# They end below the lowest possible peak, where the log integrand has fallen by this much.
_NEGLIGIBLE = 23.0
_MOST_NODES = 4000
# A node with a smaller share of the mass is not worth any points.
_LEAST_SCORED_SHARE = 1e-6


class MixtureIntegrals(NamedTuple):
    """For each row: log Z with its two derivatives, and posterior moments of the t's log density.

    Both logs lack the constant of the normal whose covariance is the t's scale.
    """

    log_density: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    weight: np.ndarray  # E w


class WhitenedRows(NamedTuple):
    """These are each row's r, λ and m."""

    residuals: np.ndarray
    variances: np.ndarray
    counts: np.ndarray

    def integrals(
        self, df: np.ndarray | float, points: np.ndarray | None = None
    ) -> MixtureIntegrals:
        """Integrate the rows. The moments are taken only if there are standard normal `points`."""
        if points is None:
            points = np.empty((0, self.residuals.shape[1]))
        dfs = np.broadcast_to(df, len(self.counts))
        residuals, variances, counts, dfs, points = (
            np.array(one, dtype=float, order="C") for one in (*self, dfs, points)
        )
        log_density, score, curvature, moments = _integrate(
            residuals, variances, counts, dfs, points
        )
        mean, square, weight = moments.T
        constants = log_t_constant(df, counts)
        return MixtureIntegrals(
            log_density, score, curvature, constants + mean, square - mean**2, weight
        )

    def log_integral_of_square(self, df: float) -> np.ndarray:
        """Return log Z for the square of the t's density, which is a narrower t's."""
        squared_df = 2 * df + self.counts
        ratios = (squared_df / df)[:, None]
        narrower = WhitenedRows(self.residuals * ratios**0.5, self.variances * ratios, self.counts)
        constants = 2 * log_t_constant(df, self.counts) - log_t_constant(squared_df, self.counts)
        return constants + narrower.integrals(squared_df).log_density


def log_t_constant(df: np.ndarray | float, dimensions: np.ndarray) -> np.ndarray:
    """Return the log of a t's density at its centre, less that of the normal with its scale."""
    log_ratio = special.gammaln((df + dimensions) / 2) - special.gammaln(df / 2)
    return log_ratio - dimensions * np.log(df / 2) / 2


@compiled
def _integrate(
    residuals: np.ndarray,
    variances: np.ndarray,
    counts: np.ndarray,
    dfs: np.ndarray,
    points: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    row_count, width = residuals.shape
    log_densities = np.empty(row_count)
    scores = np.zeros((row_count, width))
    curvatures = np.zeros((row_count, width, width))
    moments = np.zeros((row_count, 3))
    weights, log_masses = np.empty(_MOST_NODES), np.empty(_MOST_NODES)
    a = np.empty(width)
    for row in range(row_count):
        r, variance, m, df = residuals[row], variances[row], counts[row], dfs[row]
        node_count = _place_nodes(r, variance, m, df, weights, log_masses)
        peak = log_masses[:node_count].max()
        shares = np.exp(log_masses[:node_count] - peak)
        log_densities[row] = peak + math.log(shares.sum())
        shares /= shares.sum()

        score, curvature = scores[row], curvatures[row]
        for node in range(node_count):
            moments[row, 2] += shares[node] * weights[node]
            for k in range(width):
                a[k] = weights[node] / (1 + weights[node] * variance[k])
            for k in range(width):
                pull = shares[node] * a[k] * r[k]
                score[k] += pull
                curvature[k, k] += shares[node] * a[k]
                for j in range(width):
                    curvature[k, j] -= pull * a[j] * r[j]
            if len(points) and shares[node] > _LEAST_SCORED_SHARE:
                _add_moments(r, variance, m, df, weights[node], shares[node], points, moments[row])
        for k in range(width):
            for j in range(width):
                curvature[k, j] += score[k] * score[j]
    return log_densities, scores, curvatures, moments


@compiled
def _place_nodes(
    r: np.ndarray,
    variance: np.ndarray,
    m: float,
    df: float,
    weights: np.ndarray,
    log_masses: np.ndarray,
) -> int:
    """Fill in each node's w and the log of its term of Z, downwards. Return their number."""
    width = math.sqrt(2 / (df + m))
    highest = math.log1p(m / df) + _REACH * width
    lowest_peak = math.log(df / (df + (r * r).sum()))
    step = max(_STEP * width, 2 * (highest - lowest_peak) / len(weights))
    # This is the gamma's constant, less the ν/2 that `expm1` takes care of.
    log_constant = math.log(step) + df / 2 * (math.log(df / 2) - 1) - math.lgamma(df / 2)

    peak = -np.inf
    for node in range(len(weights)):
        log_w = highest - node * step
        w = math.exp(log_w)
        determinant, squares = 1.0, 0.0
        for k in range(len(r)):
            determinant *= 1 + w * variance[k]
            squares += w * r[k] ** 2 / (1 + w * variance[k])
        log_prior = log_constant + df / 2 * (log_w - math.expm1(log_w))
        weights[node] = w
        log_masses[node] = log_prior + (m * log_w - math.log(determinant) - squares) / 2
        peak = max(peak, log_masses[node])
        if not (log_w > lowest_peak or log_masses[node] > peak - _NEGLIGIBLE):
            return node + 1
    return len(weights)


@compiled
def _add_moments(
    r: np.ndarray,
    variance: np.ndarray,
    m: float,
    df: float,
    w: float,
    share: float,
    points: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Add one node's share of E ℓ and E ℓ², for ℓ = −½ (ν + m) log(1 + |noise|² / ν)."""
    # Given w, the row's noise is normal.
    means = r / (1 + w * variance)
    sds = np.sqrt(variance / (1 + w * variance))
    for point in points:
        squares = 0.0
        for k in range(len(r)):
            squares += (means[k] + sds[k] * point[k]) ** 2
        log_density = -(df + m) / 2 * math.log1p(squares / df)
        moments[0] += share / len(points) * log_density
        moments[1] += share / len(points) * log_density**2
