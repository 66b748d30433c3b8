"""Priors. Each also fixes the unbounded scale x on which its hyperparameter is searched.

    Prior      Value at x                            Distribution
    Normal     x                                     x ~ N(mean, sd²)
    PCSd       exp(x)                                value ~ Exponential(−log(probability) / upper)
    PCRange    lower · exp(x)                        lower / value ~ Exponential(−log(probability))
    HalfCauchy exp(x)                                value ~ |Cauchy(0, 1)|
    Beta       lower + (1 − lower) · logistic(x)     logistic(x) ~ Beta(a, b)

An exponential distribution is written with its rate.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, Literal, TypeAlias, TypeVar

import numpy as np
from scipy import special

from spatialcoda.runtime.errors import DataError

# A prior works elementwise: it returns a number for a number, and an array for an array.
Reals = TypeVar("Reals", float, np.ndarray)
Numbers = TypeVar("Numbers", float, complex, np.ndarray)

_PC_REMEDY = "give a positive threshold, then a probability between 0 and 1"
# These fractions stand for the ends of a beta prior's interval, where the logit is infinite.
_LEAST_FRACTION = 1e-300
_GREATEST_FRACTION = 1 - 1e-15


class Prior(ABC):
    """The distribution of one hyperparameter, written for its unbounded form x.

    A subclass is a ``@dataclass(frozen=True)``, whose fields a saved file holds. It writes four
    methods, each of which works elementwise on a number or an array of any shape:

    - `value` maps x, which may be any real number, to the natural unit. `unbounded` maps back.
    - `log_density` is that of x, so it includes the Jacobian of `value`. It must be normalised,
      because it enters the evidence.
    - `cdf` takes natural values. It serves the summary, the plots and the check for a prior that
      is at odds with the data.

    `value` and `log_density` must accept complex numbers, which give their derivatives: see
    `Component`. The other two see only real numbers.

    Attributes
    ----------
    marginal : bool
        Whether it is the prior of the reported number alone, and so can be at odds with it.
    reported : bool
        Whether the number means anything to users on its own. If not, tables leave it out.
    period : float, optional
        For a direction, the natural value at which it comes round.
    """

    marginal: ClassVar[bool] = True
    reported: ClassVar[bool] = True
    period: ClassVar[float | None] = None

    @abstractmethod
    def value(self, x: Numbers) -> Numbers:
        """Return the hyperparameter in its natural unit."""

    @abstractmethod
    def unbounded(self, value: Reals) -> Reals:
        """Return the x that has this natural value."""

    @abstractmethod
    def log_density(self, x: Numbers) -> Numbers:
        """Return the log density of x, with its Jacobian."""

    @abstractmethod
    def cdf(self, value: Reals) -> Reals:
        """Return the probability of a smaller natural value."""


@dataclass(frozen=True)
class Normal(Prior):
    """A normal prior, for coefficients and scales.

    Parameters
    ----------
    mean, sd : float
    """

    mean: float = 0.0
    sd: float = 1.0

    def __post_init__(self) -> None:
        if not (_has_finite_fields(self) and self.sd > 0):
            raise _invalid(self, "the sd must be positive")

    def value(self, x: Numbers) -> Numbers:
        return x

    def unbounded(self, value: Reals) -> Reals:
        return value

    def log_density(self, x: Numbers) -> Numbers:
        standardised = (x - self.mean) / self.sd
        return -(standardised**2 + np.log(2 * np.pi * self.sd**2)) / 2

    def cdf(self, value: Reals) -> Reals:
        return special.ndtr((value - self.mean) / self.sd)


@dataclass(frozen=True)
class PCSd(Prior):
    """The penalised-complexity prior with P(sd > upper) = probability.

    Parameters
    ----------
    upper, probability : float

    Examples
    --------
    >>> round(float(1 - PCSd(2, 0.05).cdf(2)), 6)
    0.05
    """

    upper: float = 1.0
    probability: float = 0.01

    def __post_init__(self) -> None:
        if not (_has_finite_fields(self) and self.upper > 0 and 0 < self.probability < 1):
            raise _invalid(self, _PC_REMEDY)

    def value(self, x: Numbers) -> Numbers:
        return np.exp(x)

    def unbounded(self, value: Reals) -> Reals:
        return np.log(value)

    def log_density(self, x: Numbers) -> Numbers:
        rate = -np.log(self.probability) / self.upper
        return np.log(rate) + x - rate * np.exp(x)

    def cdf(self, value: Reals) -> Reals:
        return 1 - self.probability ** (value / self.upper)


@dataclass(frozen=True)
class HalfCauchy(Prior):
    """A ratio of two sds. It is as likely above one as below, and the data can take it far."""

    def value(self, x: Numbers) -> Numbers:
        return np.exp(x)

    def unbounded(self, value: Reals) -> Reals:
        return np.log(value)

    def log_density(self, x: Numbers) -> Numbers:
        return -np.log(np.pi * np.cosh(x))

    def cdf(self, value: Reals) -> Reals:
        return 2 / np.pi * np.arctan(value)


@dataclass(frozen=True)
class DegreesOfFreedom(Prior):
    """A t's degrees of freedom: 2, below which it has no variance, and an exponential excess."""

    mean_excess: float = 10.0

    def value(self, x: Numbers) -> Numbers:
        return 2 + np.exp(x)

    def unbounded(self, value: Reals) -> Reals:
        return np.log(value - 2)

    def log_density(self, x: Numbers) -> Numbers:
        return x - np.log(self.mean_excess) - np.exp(x) / self.mean_excess

    def cdf(self, value: Reals) -> Reals:
        return -np.expm1(-np.maximum(value - 2, 0) / self.mean_excess)


@dataclass(frozen=True)
class PCRange(Prior):
    """The penalised-complexity prior with P(range < lower) = probability.

    Parameters
    ----------
    lower : float
        A distance, in the mesh's unit.
    probability : float
    """

    lower: float
    probability: float = 0.5

    def __post_init__(self) -> None:
        if not (_has_finite_fields(self) and self.lower > 0 and 0 < self.probability < 1):
            raise _invalid(self, _PC_REMEDY)

    def value(self, x: Numbers) -> Numbers:
        return self.lower * np.exp(x)

    def unbounded(self, value: Reals) -> Reals:
        return np.log(value / self.lower)

    def log_density(self, x: Numbers) -> Numbers:
        rate = -np.log(self.probability)
        return np.log(rate) - x - rate * np.exp(-x)

    def cdf(self, value: Reals) -> Reals:
        return self.probability ** (self.lower / value)


@dataclass(frozen=True)
class Beta(Prior):
    """A beta prior, stretched to run from `lower` to 1: for proportions and correlations.

    Parameters
    ----------
    a, b : float
        The shapes.
    lower : float
        It is at least -1, and below 1.
    """

    a: float = 1.0
    b: float = 1.0
    lower: float = 0.0

    def __post_init__(self) -> None:
        if not (_has_finite_fields(self) and min(self.a, self.b) > 0 and -1 <= self.lower < 1):
            raise _invalid(self, "a and b must be positive, and lower between -1 and 1")

    def value(self, x: Numbers) -> Numbers:
        return self.lower + (1 - self.lower) / (1 + np.exp(-x))

    def unbounded(self, value: Reals) -> Reals:
        return special.logit(np.clip(self._fraction(value), _LEAST_FRACTION, _GREATEST_FRACTION))

    def log_density(self, x: Numbers) -> Numbers:
        kernel = self.a * x - (self.a + self.b) * np.log(1 + np.exp(x))
        return kernel - special.betaln(self.a, self.b)

    def cdf(self, value: Reals) -> Reals:
        return special.betainc(self.a, self.b, np.clip(self._fraction(value), 0, 1))

    def _fraction(self, value: Reals) -> Reals:
        """Return how far the value lies along the way from `lower` to 1."""
        return (value - self.lower) / (1 - self.lower)


@dataclass(frozen=True)
class Variance(Prior):
    """A prior on a standard deviation, for a hyperparameter reported as its square."""

    sd: Prior

    def value(self, x: Numbers) -> Numbers:
        return self.sd.value(x) ** 2

    def unbounded(self, value: Reals) -> Reals:
        return self.sd.unbounded(np.sqrt(value))

    def log_density(self, x: Numbers) -> Numbers:
        return self.sd.log_density(x)

    def cdf(self, value: Reals) -> Reals:
        return self.sd.cdf(np.sqrt(value))


def _has_finite_fields(prior: Prior) -> bool:
    """Say whether all fields are finite real numbers. Only then can they be compared."""
    return all(
        isinstance(number, Real) and np.isfinite(float(number)) for number in vars(prior).values()
    )


def _invalid(prior: Prior, remedy: str) -> DataError:
    return DataError(f"{prior} is not a valid prior: {remedy}.")


DEFAULT_SD = PCSd(1.0, 0.01)
# This one is for the coefficients of centred, standardised columns.
VAGUE = Normal(0.0, 1000**0.5)
# By default, a level moves the log of a counted part with this sd (benchmarks/counts.py).
FIRM_SD = 2.5
# None stands for the family's default.
CoefficientPrior: TypeAlias = Normal | Literal["vague"] | None
