"""Priors. Each also fixes the unbounded scale on which its hyperparameter is searched."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from spatialcoda.runtime.errors import DataError

_PC_REMEDY = "give a positive threshold, then a probability between 0 and 1"


class Prior(ABC):
    """The distribution of one number, written for its unbounded form x.

    `value` and `log_density` must accept complex numbers, which give their derivatives.
    """

    # Whether it is the prior of the reported number alone, and so can be at odds with it.
    marginal: ClassVar[bool] = True
    # Whether the number means anything to users on its own.
    reported: ClassVar[bool] = True
    # For a direction, the value at which it comes round.
    period: ClassVar[float | None] = None

    @abstractmethod
    def value(self, x: Any) -> Any:
        """The number in its natural unit."""

    @abstractmethod
    def unbounded(self, value: Any) -> Any:
        """The inverse of `value`."""

    @abstractmethod
    def log_density(self, x: Any) -> Any:
        """The log density of x, with its Jacobian."""

    @abstractmethod
    def cdf(self, value: Any) -> Any:
        """The probability of a smaller value."""


def _require(prior: Prior, condition: Any, remedy: str) -> None:
    numbers = vars(prior).values()
    if not all(isinstance(x, Real) and np.isfinite(float(x)) for x in numbers) or not condition():
        raise DataError(f"{prior} is not a valid prior: {remedy}.")


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior, for coefficients and scales."""

    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        _require(self, lambda: self.sd > 0, "the sd must be positive")

    def value(self, x: Any) -> Any:
        return x

    def unbounded(self, value: Any) -> Any:
        return value

    def log_density(self, x: Any) -> Any:
        return -(((x - self.mean) / self.sd) ** 2 + np.log(2 * np.pi * self.sd**2)) / 2

    def cdf(self, value: Any) -> Any:
        return special.ndtr((value - self.mean) / self.sd)


@dataclass(frozen=True)
class PCSd(Prior):
    """The penalised-complexity prior with P(sd > upper) = probability.

    >>> round(float(1 - PCSd(2, 0.05).cdf(2)), 6)
    0.05
    """

    upper: float = 1.0
    probability: float = 0.01

    def __post_init__(self) -> None:
        _require(self, lambda: self.upper > 0 < self.probability < 1, _PC_REMEDY)

    def value(self, x: Any) -> Any:
        return np.exp(x)

    def unbounded(self, value: Any) -> Any:
        return np.log(value)

    def log_density(self, x: Any) -> Any:
        rate = -np.log(self.probability) / self.upper
        return np.log(rate) + x - rate * np.exp(x)

    def cdf(self, value: Any) -> Any:
        return 1 - self.probability ** (value / self.upper)


@dataclass(frozen=True)
class PCRange(Prior):
    """The penalised-complexity prior with P(range < lower) = probability, in the mesh's unit."""

    lower: float
    probability: float = 0.5

    def __post_init__(self) -> None:
        _require(self, lambda: self.lower > 0 < self.probability < 1, _PC_REMEDY)

    def value(self, x: Any) -> Any:
        return self.lower * np.exp(x)

    def unbounded(self, value: Any) -> Any:
        return np.log(value / self.lower)

    def log_density(self, x: Any) -> Any:
        rate = -np.log(self.probability)
        return np.log(rate) - x - rate * np.exp(-x)

    def cdf(self, value: Any) -> Any:
        return self.probability ** (self.lower / value)


@dataclass(frozen=True)
class Beta(Prior):
    """A beta prior, stretched to run from `lower` to 1: for proportions and correlations."""

    a: float = 1.0
    b: float = 1.0
    lower: float = 0.0

    def __post_init__(self) -> None:
        remedy = "a and b must be positive, and lower between -1 and 1"
        _require(self, lambda: min(self.a, self.b) > 0 and -1 <= self.lower < 1, remedy)

    def value(self, x: Any) -> Any:
        return self.lower + (1 - self.lower) / (1 + np.exp(-x))

    def unbounded(self, value: Any) -> Any:
        return special.logit(np.clip((value - self.lower) / (1 - self.lower), 1e-300, 1 - 1e-15))

    def log_density(self, x: Any) -> Any:
        kernel = self.a * x - (self.a + self.b) * np.log(1 + np.exp(x))
        return kernel - special.betaln(self.a, self.b)

    def cdf(self, value: Any) -> Any:
        fraction = np.clip((value - self.lower) / (1 - self.lower), 0, 1)
        return special.betainc(self.a, self.b, fraction)


@dataclass(frozen=True)
class Variance(Prior):
    """A prior on a standard deviation, for a hyperparameter reported as its square."""

    sd: Prior

    def value(self, x: Any) -> Any:
        return self.sd.value(x) ** 2

    def unbounded(self, value: Any) -> Any:
        return self.sd.unbounded(np.sqrt(value))

    def log_density(self, x: Any) -> Any:
        return self.sd.log_density(x)

    def cdf(self, value: Any) -> Any:
        return self.sd.cdf(np.sqrt(value))


DEFAULT_SD = PCSd(1.0, 0.01)
# For coefficients of centred, standardised columns.
VAGUE = Normal(0.0, 1000**0.5)
