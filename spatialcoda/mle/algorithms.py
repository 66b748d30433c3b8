"""Steps for fitting one Dirichlet. Each step is O(parts)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.likelihoods.special import scaled_log_gamma

Step = Callable[[np.ndarray], np.ndarray]


class Quadratic(NamedTuple):
    """A gradient, and the Hessian diag(diagonal) + coupling · vector vectorᵀ."""

    gradient: np.ndarray
    diagonal: np.ndarray
    coupling: float
    vector: np.ndarray

    def damped(self, damping: float) -> "Quadratic":
        """With Marquardt's H + damping · diag(H)."""
        whole = self.diagonal + self.coupling * self.vector**2
        return self._replace(diagonal=self.diagonal + damping * whole)

    def move(self) -> np.ndarray:
        """Newton's −H⁻¹g, by the Sherman–Morrison formula."""
        ratio = self.vector / self.diagonal
        return ratio * (ratio @ self.gradient) / self._pivot() - self.gradient / self.diagonal

    def variances(self) -> np.ndarray:
        """The diagonal of −H⁻¹."""
        return (self.vector / self.diagonal) ** 2 / self._pivot() - 1 / self.diagonal

    def _pivot(self) -> float:
        return 1 / self.coupling + self.vector @ (self.vector / self.diagonal)


class Objective:
    """The log likelihood, which sees the rows only through their mean logs."""

    def __init__(self, shares: np.ndarray) -> None:
        self.rows, self.mean_logs = len(shares), np.log(shares).mean(axis=0)

    def value(self, alpha: np.ndarray) -> float:
        constant = special.gammaln(alpha.sum()) - special.gammaln(alpha).sum()
        return float(self.rows * (constant + (alpha - 1) @ self.mean_logs))

    def gradient(self, alpha: np.ndarray) -> np.ndarray:
        return self.rows * (special.digamma(alpha.sum()) - special.digamma(alpha) + self.mean_logs)

    def quadratic(self, alpha: np.ndarray) -> Quadratic:
        coupling = float(self.rows * trigamma(alpha.sum()))
        return Quadratic(
            self.gradient(alpha), -self.rows * trigamma(alpha), coupling, np.ones_like(alpha)
        )

    def log_quadratic(self, alpha: np.ndarray) -> Quadratic:
        """By log α."""
        gradient, diagonal, coupling, _ = self.quadratic(alpha)
        return Quadratic(alpha * gradient, alpha * gradient + alpha**2 * diagonal, coupling, alpha)

    def given_total(self, total: float) -> np.ndarray:
        """The α at which the gradient would vanish, if Σα were this."""
        return inverse_digamma(special.digamma(total) + self.mean_logs)


def trigamma(x: np.ndarray) -> np.ndarray:
    return scaled_log_gamma(2, x) / x**2


def inverse_digamma(y: np.ndarray) -> np.ndarray:
    """Newton's method from the two asymptotes; five steps reach rounding."""
    x = np.where(y >= -2.22, np.exp(y) + 0.5, -1 / (np.minimum(y, -2.22) + np.euler_gamma))
    for _ in range(5):
        x = x - (special.digamma(x) - y) / trigamma(x)
    return x


def fixed_point(objective: Objective, damping: float) -> Step:
    return lambda alpha: objective.given_total(alpha.sum())


def marquardt(objective: Objective, damping: float) -> Step:
    return lambda alpha: alpha + objective.quadratic(alpha).damped(damping).move()


def log_marquardt(objective: Objective, damping: float) -> Step:
    return lambda alpha: alpha * np.exp(objective.log_quadratic(alpha).damped(damping).move())


class TotalSearch:
    """Solves the fixed point's equation, Σα(total) = total, for that one number.

    Σα/total rises with u = 1/total, almost in a straight line when the total is large, so
    Newton's method in u needs few steps. A bracket catches the rest. Every α is positive.
    """

    def __init__(self, objective: Objective, damping: float) -> None:
        self.objective, self.low, self.high = objective, 1e-20, 1e6
        self.u: float | None = None

    def __call__(self, alpha: np.ndarray) -> np.ndarray:
        if self.u is None:
            self.u = float(np.clip(1 / alpha.sum(), 1e-9, 1e3))
            alpha = self.objective.given_total(1 / self.u)
        u, total = self.u, alpha.sum()
        excess = total * u - 1
        self.low, self.high = (self.low, u) if excess > 0 else (u, self.high)
        u -= excess / (total - trigamma(np.array(1 / u)) * (1 / trigamma(alpha)).sum() / u)
        if not self.low <= u <= self.high:
            u = max(np.sqrt(self.low * self.high), self.high / 30)
        self.u = u
        return self.objective.given_total(1 / u)


STEPS: dict[str, Callable[[Objective, float], Step]] = {
    "auto": TotalSearch,
    "fixed-point": fixed_point,
    "newton": lambda objective, _: marquardt(objective, 0.0),
    "newton-log": lambda objective, _: log_marquardt(objective, 0.0),
    "levenberg-marquardt": marquardt,
    "levenberg-marquardt-log": log_marquardt,
}
