"""The calculus that the Dirichlet and the count likelihoods share.

Each has concentrations α, and a log density that sums over the parts that are not missing:

    ℓ = Σ f(α_d) + h(A),    A = Σ α_d.

A family writes the scaled derivatives f_k = αᵏ f⁽ᵏ⁾(α). Its h is −f at the row's totals, and
h_k = Aᵏ h⁽ᵏ⁾(A). In a = log α, with the shares s = α / A, the gradient and the Hessian are

    g = f₁ + h₁ s,    G = diag(g + f₂) + h₂ ssᵀ.

Either a = η, or a = log φ + log μ, where μ = softmax(η, 0) and φ is the precision. Both have the
Jacobian J = I − 1μᵀ, if μ is taken as zero in the first case. So

    ∂ℓ/∂η = Jᵀg,    W = −JᵀGJ + (1ᵀg)(diag μ − μμᵀ),
    ∂ℓ/∂log φ = 1ᵀg,    ∂²ℓ/∂η∂log φ = JᵀG1,    ∂²ℓ/∂(log φ)² = 1ᵀG1.

A row's weight multiplies its α. `_trace_derivatives` has the third derivatives.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from spatialcoda.components.priors import Prior
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.base import Likelihood, Quantity, RowTerms, RowTermsAt
from spatialcoda.runtime.compiling import compiled

# These bounds keep the exponentials, and their powers, from overflowing or vanishing.
_LARGEST_LOG_RATIO = 300
_SMALLEST_LOG_ALPHA = -300
_LARGEST_LOG_ALPHA = 100
# A first log precision is the best of these, as judged on no more than so many rows.
_LOG_PRECISION_GRID = np.arange(-5, 16, 0.75)
_MOST_ROWS_FOR_GRID = 200


class _Derivatives(NamedTuple):
    """The rows' derivatives in a = log α, at one point. Each h is N × 1, and the rest N × D."""

    value: float  # Σ ℓ
    mu: np.ndarray
    shares: np.ndarray
    gradient: np.ndarray
    f2: np.ndarray
    h2: np.ndarray
    f3: np.ndarray
    h3: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        """The vector g + f₂, which is the diagonal term of G."""
        return self.gradient + self.f2

    @property
    def row_sums(self) -> np.ndarray:
        """The vector G1."""
        return self.diagonal + self.h2 * self.shares

    @property
    def mixed_derivative(self) -> np.ndarray:
        """The vector JᵀG1, which is the derivative of ∂ℓ/∂η by log φ."""
        row_sums = self.row_sums
        return row_sums - _sum(row_sums) * self.mu


@dataclass(frozen=True, eq=False)
class Concentration(Likelihood, ABC):
    """A subclass writes f as `scaled_terms`. `psi` holds the coefficients of the log precision."""

    mean_is_expected: ClassVar[bool] = True
    # The precision acts as 1 / (1/φ + 1/φ_max), so the noise has a floor. This is log φ_max.
    largest_log_precision: float = field(default=np.inf, init=False, repr=False)

    @abstractmethod
    def scaled_terms(
        self, orders: int, alpha: np.ndarray, values: np.ndarray, logs: np.ndarray
    ) -> np.ndarray:
        """Return f_k for the first 1 or 4 `orders`, as orders × batches × cells.

        `alpha` is batches × cells, and each cell has an observed value and its log. Order 0
        includes the density's constants.
        """

    @property
    def _coefficient_prior(self) -> Prior | None:
        """The prior on each coefficient of log φ, or None if the family has no precision."""
        return None

    @property
    def has_precision(self) -> bool:
        """Whether φ has coefficients of its own."""
        return self._coefficient_prior is not None

    def for_weights(self, typical: float) -> Self:
        return self if self.per_part or self.has_precision else super().for_weights(typical)

    def priors(self) -> dict[str, Prior]:
        prior = self._coefficient_prior
        if prior is None:
            return {}
        return {f"precision[{term}]": prior for term in self.terms.names}

    def coefficient_labels(self) -> list[tuple[str, str]]:
        return [("precision", term) for term in self.terms.names] if self.has_precision else []

    def natural(self, theta: np.ndarray) -> np.ndarray:
        """Convert coefficients of the standardised columns to those of the user's columns."""
        return theta @ self.terms.to_raw.T if self.has_precision else theta

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        return values @ np.linalg.inv(self.terms.to_raw).T if self.has_precision else values

    def quantities(self) -> dict[str, tuple[tuple[str, ...], Quantity]]:
        if not (self.per_part or self.has_precision):
            return {}
        return {
            "alpha": (tuple(f"alpha_{part}" for part in self.parts), self._alpha),
            "precision": (("precision",), self._precision),
        }

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Start from the best precision that is the same in all rows."""
        if not self.has_precision:
            return np.empty(0)
        # These coefficients give log φ = 1 in every row, as nearly as the terms allow.
        unit = np.linalg.lstsq(rows.covariates, np.ones(len(rows)))[0]
        return self._best_log_precision(rows, lambda log_phi: (eta, log_phi * unit)) * unit

    def noise_at_floor(self, rows: Observations, psi: np.ndarray) -> float | None:
        # The noise of a part's log has a variance of about 1 / α.
        if not self.has_precision:
            return None
        # From here on, the floor is over a quarter of the noise's variance.
        if np.median(rows.covariates @ psi + rows.log_weights) < self.largest_log_precision - 1:
            return None
        shares = np.ma.masked_equal(rows.filled, 0) / _sum(rows.filled)
        smallest_alpha = np.exp(self.largest_log_precision) * np.ma.median(shares, axis=0).min()
        return float(smallest_alpha**-0.5)

    def log_alpha(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """Return a = log α, as (..., N, D)."""
        if self.per_part:
            return eta + rows.log_weights[:, None]
        log_ratios = np.ascontiguousarray(eta, dtype=float).reshape(-1, eta.shape[-1])
        log_mu = _log_shares(log_ratios).reshape(*eta.shape[:-1], len(self.parts))
        if not self.has_precision:
            return log_mu
        log_phi = _sum(rows.covariates * psi) + rows.log_weights[:, None]
        return log_mu - np.logaddexp(-log_phi, -self.largest_log_precision)

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        (f,), (h,) = self._f_and_h(1, rows, self._alpha(rows, eta, psi))
        return (_sum(f) + h)[..., 0]

    def pair_log_densities(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> np.ndarray:
        """Use the same family for each pair, as it also holds for a subcomposition."""
        alpha = self._alpha(rows, eta, psi)
        (f,) = self._f(1, alpha, rows.filled, rows.logs)
        pair_totals = rows.filled[:, :-1] + rows.filled[:, -1:]
        log_totals = np.log(np.where(pair_totals > 0, pair_totals, 1))
        (f_of_totals,) = self._f(1, alpha[..., :-1] + alpha[..., -1:], pair_totals, log_totals)
        return f[..., :-1] + f[..., -1:] - f_of_totals

    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self.terms_given(rows, psi)(eta)[1:]

    def terms_given(self, rows: Observations, psi: np.ndarray) -> RowTermsAt:
        return lambda eta: self._row_terms(rows, eta, psi, eta.shape[1])

    def joint_derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and W in D numbers: log α, or the alr predictors and then log φ."""
        return self._row_terms(rows, eta, psi, len(self.parts))[1:]

    def skew(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        trace_by_eta, _ = self._trace_derivatives(self._expansion(rows, eta, psi), covariance)
        return trace_by_eta / -2

    def parameter_gradient(
        self,
        rows: Observations,
        eta: np.ndarray,
        psi: np.ndarray,
        covariance: np.ndarray,
        mode_to_mean: np.ndarray,
    ) -> np.ndarray:
        if not self.has_precision:
            return np.empty(0)
        local = self._expansion(rows, eta, psi)
        _, trace_by_log_phi = self._trace_derivatives(local, covariance)
        step_by_log_phi = _sum(mode_to_mean * local.mixed_derivative[:, :-1])
        by_log_phi = _sum(local.gradient) + trace_by_log_phi / 2 + step_by_log_phi
        log_phi = rows.covariates @ psi + rows.log_weights
        floor_slopes = special.expit(self.largest_log_precision - log_phi)
        return rows.covariates.T @ (floor_slopes * by_log_phi[:, 0])

    def _alpha(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        log_alpha = self.log_alpha(rows, eta, psi)
        return np.exp(np.minimum(np.maximum(log_alpha, _SMALLEST_LOG_ALPHA), _LARGEST_LOG_ALPHA))

    def _precision(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        return _sum(self._alpha(rows, eta, psi))

    def _best_log_precision(
        self, rows: Observations, eta_and_psi: Callable[[float], tuple[np.ndarray, np.ndarray]]
    ) -> float:
        """Return the log φ, on a coarse grid, whose `eta_and_psi` give the highest likelihood."""
        thinned = slice(None, None, len(rows) // _MOST_ROWS_FOR_GRID + 1)
        sample = rows.take(thinned)
        log_likelihoods = []
        grid = _LOG_PRECISION_GRID - rows.log_weights.mean()
        for log_phi in grid:
            eta, psi = eta_and_psi(log_phi)
            log_likelihoods.append(self.log_density(sample, eta[thinned], psi).sum())
        return grid[np.argmax(log_likelihoods)]

    def _f(
        self, orders: int, alpha: np.ndarray, values: np.ndarray, logs: np.ndarray
    ) -> np.ndarray:
        """Return the `scaled_terms`, in the shape of `alpha` after a first axis for the orders."""
        flat_alpha = np.ascontiguousarray(alpha).reshape(-1, max(values.size, 1))
        terms = self.scaled_terms(orders, flat_alpha, values.ravel(), logs.ravel())
        return terms.reshape(orders, *alpha.shape)

    def _f_and_h(
        self, orders: int, rows: Observations, alpha: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return f_k, which is zero for a missing part, and h_k, for the first `orders`."""
        f = self._f(orders, alpha, rows.filled, rows.logs)
        if rows.has_gaps:
            f *= rows.not_missing
            alpha = alpha * rows.not_missing
        # Only shares use their logs, and the log of their total is zero.
        return f, -self._f(orders, _sum(alpha), rows.totals, np.zeros(len(rows)))

    def _expansion(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> _Derivatives:
        alpha = self._alpha(rows, eta, psi)
        f, h = self._f_and_h(4, rows, alpha)
        shares = mu = alpha / _sum(alpha)
        if rows.has_gaps:
            shares = alpha * rows.not_missing / _sum(alpha * rows.not_missing)
        if self.per_part:
            mu = np.zeros_like(alpha)
        value = f[0].sum() + h[0].sum()
        return _Derivatives(value, mu, shares, f[1] + h[1] * shares, f[2], h[2], f[3], h[3])

    def _row_terms(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, width: int
    ) -> RowTerms:
        """Return the terms in the first `width` of the D numbers of `joint_derivatives`."""
        local = self._expansion(rows, eta, psi)
        arrays = local.mu, local.shares, local.gradient, local.f2, local.h2
        return RowTerms(local.value, *_chained(*arrays, eta.shape[1], width))

    def _trace_derivatives(
        self, local: _Derivatives, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives of T = −tr(VW) by η and by log φ.

        With M = JVJᵀ, the covariance of a, and with m its diagonal,

            T = (g + f₂)ᵀm + h₂ sᵀMs − (1ᵀg) μᵀm.

        T is differentiated by a with μ held fixed, and by μ with a held fixed. The chain rule
        then joins the two, with ∂a/∂η = J, ∂μ/∂η = diag μ − μμᵀ and ∂a/∂log φ = 1.
        """
        mu = local.mu
        shares = local.shares
        width = covariance.shape[-1]
        # The reference's η, if it has none, is a constant with no variance.
        padding = (0, mu.shape[1] - width)
        padded = np.pad(covariance, [(0, 0), padding, padding])

        def v_times(vectors: np.ndarray) -> np.ndarray:
            return np.einsum("nde,ne->nd", padded, vectors)

        variances = np.diagonal(padded, axis1=1, axis2=2)
        v_mu = v_times(mu)
        m = variances - 2 * v_mu + _sum(mu * v_mu)
        # Ms = JV(s − μ), because the shares sum to one.
        v_gap = v_times(shares - mu)
        m_shares = v_gap - _sum(mu * v_gap)

        f3, h3 = local.f3, local.h3
        through_total = local.h2 * (_sum(shares * m) + 2 * m_shares) + h3 * _sum(shares * m_shares)
        by_a = (local.gradient + 3 * local.f2 + f3) * m + shares * through_total
        by_a = by_a - _sum(mu * m) * local.row_sums

        by_mu = -2 * v_times(local.mixed_derivative)
        by_mu = by_mu - _sum(local.gradient) * (variances - 2 * v_mu)

        by_eta = by_a - _sum(by_a) * mu + mu * (by_mu - _sum(mu * by_mu))
        return by_eta[:, :width], _sum(by_a)


@compiled
def _log_shares(log_ratios: np.ndarray) -> np.ndarray:
    """Return log μ for each row of alr coordinates."""
    row_count, width = log_ratios.shape
    logs = np.zeros((row_count, width + 1))
    for row in range(row_count):
        total = 1.0
        for k in range(width):
            # In this order, `min` and `max` keep a NaN.
            logs[row, k] = min(max(log_ratios[row, k], -_LARGEST_LOG_RATIO), _LARGEST_LOG_RATIO)
            total += math.exp(logs[row, k])
        log_total = math.log(total)
        for k in range(width + 1):
            logs[row, k] -= log_total
    return logs


@compiled
def _chained(
    mu: np.ndarray,
    shares: np.ndarray,
    g: np.ndarray,
    f2: np.ndarray,
    h2: np.ndarray,
    predictors: int,
    width: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Take the derivatives in a to those in the predictors, and in log φ if `width` has room."""
    row_count, part_count = mu.shape
    gradient = np.empty((row_count, width))
    curvature = np.empty((row_count, width, width))
    row_sums = np.empty(part_count)  # G1
    v = np.empty(part_count)
    for n in range(row_count):
        g_sum = total = 0.0
        for d in range(part_count):
            row_sums[d] = g[n, d] + f2[n, d] + h2[n, 0] * shares[n, d]
            g_sum += g[n, d]
            total += row_sums[d]
        for d in range(part_count):
            v[d] = row_sums[d] - (total + g_sum) * mu[n, d] / 2

        # W = −h₂ ssᵀ + μvᵀ + vμᵀ − diag(g + f₂ − (1ᵀg) μ).
        for d in range(predictors):
            gradient[n, d] = g[n, d] - g_sum * mu[n, d]
            through_total = h2[n, 0] * shares[n, d]
            for e in range(predictors):
                curvature[n, d, e] = (
                    mu[n, d] * v[e] + v[d] * mu[n, e] - through_total * shares[n, e]
                )
            curvature[n, d, d] -= gradient[n, d] + f2[n, d]
        if width > predictors:
            gradient[n, -1] = g_sum
            for d in range(predictors):
                curvature[n, d, -1] = curvature[n, -1, d] = total * mu[n, d] - row_sums[d]
            curvature[n, -1, -1] = -total
    return gradient, curvature


def _sum(values: np.ndarray) -> np.ndarray:
    """Sum over the last axis, and keep it. On a short axis this beats `sum` several times over."""
    return np.einsum("...d->...", values)[..., None]
