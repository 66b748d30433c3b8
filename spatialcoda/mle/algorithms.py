"""The log likelihood of one Dirichlet, and the steps that climb it.

For N rows of shares y, with the total s = Σα,

    ℓ = N [lnΓ(s) − Σ lnΓ(α_d) + Σ (α_d − 1) mean log y_d],
    g = N [lnΓ′(s) − lnΓ′(α) + mean log y],
    H = N [lnΓ″(s) 11ᵀ − diag lnΓ″(α)].

H is diagonal plus rank one, so each step takes time and memory in proportion to the parts.
Given s, the equation g = 0 has the solution α(s) = (lnΓ′)⁻¹[lnΓ′(s) + mean log y].
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import special

from spatialcoda.likelihoods.special import scaled_log_gamma

# A step takes one α to the next.
Step: TypeAlias = Callable[[np.ndarray], np.ndarray]

# The inverse digamma starts from one asymptote below this value, and from the other above it.
_ASYMPTOTES_CROSS = -2.22
# From there, this many steps of Newton's method reach rounding.
_INVERSE_DIGAMMA_STEPS = 5

# The search for u = 1/s starts within the first range, and never leaves the second.
_STARTING_RANGE = (1e-9, 1e3)
_WIDEST_BRACKET = (1e-20, 1e6)
# A bisection goes no further than this factor below the bracket's upper end.
_LARGEST_BISECTION_FACTOR = 30


class Quadratic(NamedTuple):
    """A gradient g, and the Hessian H = diag(diagonal) + coupling · vector vectorᵀ."""

    gradient: np.ndarray
    diagonal: np.ndarray
    coupling: float
    vector: np.ndarray

    def damped(self, damping: float) -> "Quadratic":
        """Return a copy with Marquardt's Hessian, H + damping · diag(H)."""
        hessian_diagonal = self.diagonal + self.coupling * self.vector**2
        return self._replace(diagonal=self.diagonal + damping * hessian_diagonal)

    def newton_step(self) -> np.ndarray:
        """Return −H⁻¹g, by the Sherman–Morrison formula."""
        ratio = self.vector / self.diagonal
        return ratio * (ratio @ self.gradient) / self._denominator() - self.gradient / self.diagonal

    def variances(self) -> np.ndarray:
        """Return the diagonal of −H⁻¹."""
        return (self.vector / self.diagonal) ** 2 / self._denominator() - 1 / self.diagonal

    def _denominator(self) -> float:
        """Return the denominator of the Sherman–Morrison formula."""
        return 1 / self.coupling + self.vector @ (self.vector / self.diagonal)


class Objective:
    """The log likelihood ℓ(α), which sees the rows only through their mean logs."""

    def __init__(self, shares: np.ndarray) -> None:
        self.row_count = len(shares)
        self.mean_logs = np.log(shares).mean(axis=0)

    def value(self, alpha: np.ndarray) -> float:
        """Return ℓ."""
        log_constant = special.gammaln(alpha.sum()) - special.gammaln(alpha).sum()
        return float(self.row_count * (log_constant + (alpha - 1) @ self.mean_logs))

    def gradient(self, alpha: np.ndarray) -> np.ndarray:
        """Return g."""
        per_row = special.digamma(alpha.sum()) - special.digamma(alpha) + self.mean_logs
        return self.row_count * per_row

    def quadratic(self, alpha: np.ndarray) -> Quadratic:
        """Return the gradient and the Hessian in α."""
        return Quadratic(
            gradient=self.gradient(alpha),
            diagonal=-self.row_count * trigamma(alpha),
            coupling=float(self.row_count * trigamma(alpha.sum())),
            vector=np.ones_like(alpha),
        )

    def log_quadratic(self, alpha: np.ndarray) -> Quadratic:
        """Return the gradient and the Hessian in log α."""
        in_alpha = self.quadratic(alpha)
        gradient = alpha * in_alpha.gradient
        diagonal = gradient + alpha**2 * in_alpha.diagonal
        return Quadratic(gradient, diagonal, in_alpha.coupling, vector=alpha)

    def alpha_for_total(self, total: float) -> np.ndarray:
        """Return α(s), at which the gradient would vanish if Σα were this total."""
        return inverse_digamma(special.digamma(total) + self.mean_logs)


def trigamma(x: np.ndarray) -> np.ndarray:
    """Return lnΓ″(x)."""
    return scaled_log_gamma(3, np.ravel(x))[2].reshape(np.shape(x)) / x**2


def inverse_digamma(y: np.ndarray) -> np.ndarray:
    """Solve lnΓ′(x) = y by Newton's method, from the nearer of the two asymptotes."""
    if_large = np.exp(y) + 0.5
    if_small = -1 / (np.minimum(y, _ASYMPTOTES_CROSS) + np.euler_gamma)
    x = np.where(y >= _ASYMPTOTES_CROSS, if_large, if_small)
    for _ in range(_INVERSE_DIGAMMA_STEPS):
        x = x - (special.digamma(x) - y) / trigamma(x)
    return x


def fixed_point(objective: Objective) -> Step:
    """Return the step to α(s), for the current total s."""
    return lambda alpha: objective.alpha_for_total(alpha.sum())


def marquardt(objective: Objective, damping: float) -> Step:
    """Return the Levenberg–Marquardt step in α. Without damping it is Newton's."""
    return lambda alpha: alpha + objective.quadratic(alpha).damped(damping).newton_step()


def log_marquardt(objective: Objective, damping: float) -> Step:
    """Return the Levenberg–Marquardt step in log α. Without damping it is Newton's."""

    def step(alpha: np.ndarray) -> np.ndarray:
        return alpha * np.exp(objective.log_quadratic(alpha).damped(damping).newton_step())

    return step


class TotalSearch:
    """A step that solves the fixed point's equation, Σα(s) = s, for the one number s.

    Σα/s rises with u = 1/s, almost in a straight line when s is large, so Newton's method in u
    needs few steps. A bracket catches the rest. Every α is positive.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.low, self.high = _WIDEST_BRACKET
        self.u: float | None = None

    def __call__(self, alpha: np.ndarray) -> np.ndarray:
        if self.u is None:
            # Only the start's total is used. From here on, `alpha` is always α(1/u).
            self.u = float(np.clip(1 / alpha.sum(), *_STARTING_RANGE))
            alpha = self.objective.alpha_for_total(1 / self.u)
        u = self.u
        alpha_sum = alpha.sum()
        excess = alpha_sum * u - 1
        if excess > 0:
            self.high = u
        else:
            self.low = u
        slope = alpha_sum - trigamma(np.array(1 / u)) * (1 / trigamma(alpha)).sum() / u
        u -= excess / slope
        if not self.low <= u <= self.high:
            u = max(np.sqrt(self.low * self.high), self.high / _LARGEST_BISECTION_FACTOR)
        self.u = u
        return self.objective.alpha_for_total(1 / u)


# Each method makes its step from the objective and the user's damping, which most ignore.
STEPS: dict[str, Callable[[Objective, float], Step]] = {
    "auto": lambda objective, _: TotalSearch(objective),
    "fixed-point": lambda objective, _: fixed_point(objective),
    "newton": lambda objective, _: marquardt(objective, 0.0),
    "newton-log": lambda objective, _: log_marquardt(objective, 0.0),
    "levenberg-marquardt": marquardt,
    "levenberg-marquardt-log": log_marquardt,
}
