"""The calculus that the Dirichlet and the count likelihoods share.

Each has a log density Σ f(α_d) + h(Σ α_d) + constant, over the parts present. With a = log α,
either a = eta, or a = log precision + log softmax(eta, 0). Both have the Jacobian J = I − 1μᵀ,
if μ is the softmax in the second case and zero in the first.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from spatialcoda.components.priors import Prior
from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods.base import Likelihood, Quantity


class _Local(NamedTuple):
    """At one point: the Hessian in a is diag(diagonal) + coupling · shares sharesᵀ."""

    alpha: np.ndarray
    mu: np.ndarray
    shares: np.ndarray
    gradient: np.ndarray
    own: np.ndarray
    coupling: np.ndarray

    @property
    def diagonal(self) -> np.ndarray:
        return self.gradient + self.own

    @property
    def row_sums(self) -> np.ndarray:
        return self.diagonal + self.coupling * self.shares


@dataclass(frozen=True, eq=False)
class Concentration(Likelihood, ABC):
    """A subclass writes f and h. `psi` holds the coefficients of the log precision."""

    @abstractmethod
    def term(self, order: int, alpha: np.ndarray, values: np.ndarray, logs: Any) -> np.ndarray:
        """αᵏ times the k-th derivative of f, constants included. h is −f at the row's totals."""

    @property
    def has_precision(self) -> bool:
        return not self.per_part and self.option("precision_prior") is not None

    def priors(self) -> dict[str, Prior]:
        prior = self.option("precision_prior")
        return {f"precision[{term}]": prior for _, term in self.coefficient_labels()}

    def coefficient_labels(self) -> list[tuple[str, str]]:
        return [("precision", term) for term in self.terms.names] if self.has_precision else []

    def natural(self, theta: np.ndarray) -> np.ndarray:
        return theta @ self.terms.to_raw.T if self.has_precision else theta

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        return values @ np.linalg.inv(self.terms.to_raw).T if self.has_precision else values

    def quantities(self) -> dict[str, tuple[tuple[str, ...], Quantity]]:
        if not (self.per_part or self.has_precision):
            return {}
        return {
            "alpha": (tuple(f"alpha_{part}" for part in self.parts), self._alpha),
            "precision": (("precision",), lambda *given: _sum(self._alpha(*given))),
        }

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        if not self.has_precision:
            return np.empty(0)
        constant = np.linalg.lstsq(rows.covariates, np.ones(len(rows)))[0]
        return self.best_level(rows, lambda level: (eta, level * constant)) * constant

    def best_level(self, rows: Observations, candidate: Any) -> float:
        """The log precision, on a coarse grid, whose `eta` and `psi` fit best."""
        some = slice(None, None, len(rows) // 200 + 1)
        sample, levels = rows.take(some), np.arange(-5, 16, 0.75)
        trials = [(eta[some], psi) for eta, psi in map(candidate, levels)]
        return levels[np.argmax([self.log_density(sample, *trial).sum() for trial in trials])]

    def log_alpha(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """log α: (..., N, D)."""
        if self.per_part:
            return eta
        padded = np.concatenate([eta, np.zeros_like(eta[..., :1])], axis=-1)
        padded = np.clip(padded, -300, 300)
        logs = padded - np.log(_sum(np.exp(padded)))
        return logs + _sum(rows.covariates * psi) if self.has_precision else logs

    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        own, whole = self._terms(0, rows, self._alpha(rows, eta, psi))
        return (_sum(own) + whole)[..., 0]

    def pair_log_densities(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> Any:
        alpha = self._alpha(rows, eta, psi)
        own = self.term(0, alpha, rows.filled, rows.logs)
        pair = rows.filled[:, :-1] + rows.filled[:, -1:]
        logs = np.log(np.where(pair > 0, pair, 1))
        both = self.term(0, alpha[..., :-1] + alpha[..., -1:], pair, logs)
        return own[..., :-1] + own[..., -1:] - both

    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        gradient, curvature = self.joint_derivatives(rows, eta, psi)
        size = eta.shape[1]
        return gradient[:, :size], curvature[:, :size, :size]

    def joint_derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `derivatives`, but by D numbers: the log precision follows the alr predictors."""
        at = self._local(rows, eta, psi)
        mu, total, sums = at.mu, _sum(at.gradient), at.row_sums
        gradient = at.gradient - total * mu
        half = sums - (_sum(sums) + total) * mu / 2
        left, right = np.stack([-at.coupling * at.shares, mu, half], -1), [at.shares, half, mu]
        curvature = left @ np.stack(right, axis=1)
        curvature.reshape(len(mu), -1)[:, :: mu.shape[1] + 1] -= at.diagonal - total * mu
        if not self.per_part:
            gradient[:, -1] = total[:, 0]
            curvature[:, -1] = curvature[:, :, -1] = _sum(sums) * mu - sums
            curvature[:, -1, -1] = -sums.sum(axis=1)
        return gradient, curvature

    def skew(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        return self._trace_slopes(rows, self._local(rows, eta, psi), covariance)[0] / -2

    def parameter_gradient(
        self,
        rows: Observations,
        eta: np.ndarray,
        psi: np.ndarray,
        covariance: np.ndarray,
        correction: np.ndarray,
    ) -> np.ndarray:
        if not self.has_precision:
            return np.empty(0)
        at = self._local(rows, eta, psi)
        mixed = (at.row_sums - _sum(at.row_sums) * at.mu)[:, :-1]
        slope = self._trace_slopes(rows, at, covariance)[1]
        return rows.covariates.T @ (_sum(at.gradient) + slope / 2 + _sum(correction * mixed))[:, 0]

    def _alpha(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(self.log_alpha(rows, eta, psi), -300, 100))

    def _terms(self, order: int, rows: Observations, alpha: np.ndarray) -> tuple[Any, Any]:
        whole = self.term(order, _sum(alpha * rows.present), _sum(rows.filled), 0.0)
        return self.term(order, alpha, rows.filled, rows.logs) * rows.present, -whole

    def _local(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> _Local:
        alpha = self._alpha(rows, eta, psi)
        shares = alpha * rows.present / _sum(alpha * rows.present)
        first, whole_first = self._terms(1, rows, alpha)
        mu = np.zeros_like(alpha) if self.per_part else alpha / _sum(alpha)
        return _Local(alpha, mu, shares, first + whole_first * shares, *self._terms(2, rows, alpha))

    def _trace_slopes(
        self, rows: Observations, at: _Local, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of tr(V H), with H the Hessian in eta, by eta and by log precision."""
        size, mu, shares = covariance.shape[-1], at.mu, at.shares
        padded = np.pad(covariance, [(0, 0), *[(0, mu.shape[1] - size)] * 2])

        def times(vector: np.ndarray) -> np.ndarray:
            return np.einsum("nde,ne->nd", padded, vector)

        with_mu, variances = times(mu), np.diagonal(padded, axis1=1, axis2=2)
        # The diagonal of J V Jᵀ, and that matrix times the shares.
        spread = variances - 2 * with_mu + _sum(mu * with_mu)
        pulled = times(shares - mu)
        pulled = pulled - _sum(mu * pulled)
        third, whole_third = self._terms(3, rows, at.alpha)
        common = at.coupling * (_sum(shares * spread) + 2 * pulled)
        common = common + whole_third * _sum(shares * pulled)
        by_a = (at.gradient + 3 * at.own + third) * spread + shares * common
        by_a = by_a - _sum(mu * spread) * at.row_sums
        by_mu = -2 * times(at.row_sums - _sum(at.row_sums) * mu)
        by_mu = by_mu - _sum(at.gradient) * (variances - 2 * with_mu)
        by_eta = by_a - _sum(by_a) * mu + mu * (by_mu - _sum(mu * by_mu))
        return by_eta[:, :size], _sum(by_a)


def _sum(values: np.ndarray) -> np.ndarray:
    """Over the last axis, kept. For a short axis this is several times quicker than `sum`."""
    return np.einsum("...d->...", values)[..., None]
