"""The contract of a likelihood, and defaults that serve any family.

A family gives the log density ℓ(η, ψ) of one row, and its first two derivatives:

    gradient = ∂ℓ/∂η,    W = −∂²ℓ/∂η∂ηᵀ.

Laplace's approximation needs two more. With V the posterior covariance of the row's η, and δ the
step from the mode of η to its mean,

    skew = ½ ∂tr(VW)/∂η,
    parameter_gradient = ∂/∂ψ Σ_rows [ℓ − ½ tr(VW) + δᵀ gradient].

Both hold V and δ fixed. Here they come from central differences.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np

from spatialcoda.components.component import Component
from spatialcoda.data.limits import DetectionLimits
from spatialcoda.data.observations import Observations
from spatialcoda.formula.terms import Terms
from spatialcoda.numerics.calculus import differences
from spatialcoda.runtime.errors import DataError, check_choice
from spatialcoda.simplex import alr_inverse
from spatialcoda.simplex.zeros import FRACTION_OF_LIMIT

# An entry of a row's W costs about this many operations of a sparse factorisation.
_CELL_OPERATIONS = 1500
# This is added to every count, so that a zero has a logarithm.
_PSEUDOCOUNT = 0.5

ZeroTreatment: TypeAlias = Literal["replace", "shrink", "censor", "absent", "error"]

# A quantity to predict is a function of the rows, `eta` and `psi`.
Quantity: TypeAlias = Callable[[Observations, np.ndarray, np.ndarray], np.ndarray]


class RowTerms(NamedTuple):
    """The rows' log densities at one eta, with two derivatives."""

    value: float  # Σ ℓ
    score: np.ndarray  # the gradient g, N × P
    curvature: np.ndarray  # W, N × P × P


# A function from the rows' predictors to their terms.
RowTermsAt: TypeAlias = Callable[[np.ndarray], RowTerms]


class Convolution(NamedTuple):
    """Each row's log ∫ exp ℓ(η) N(η; m, V) dη, with its gradient and negative Hessian in m."""

    log_density: np.ndarray
    score: np.ndarray
    curvature: np.ndarray
    # This W is never negative. It is the mean precision of a row's noise, under the integrand.
    safe_curvature: np.ndarray


class ConvolvedScores(NamedTuple):
    """The moments of ℓ under that integrand; and the log integral, also for each coordinate."""

    mean: np.ndarray  # E ℓ
    variance: np.ndarray  # Var ℓ
    predictive: np.ndarray  # log E exp ℓ
    log_density: np.ndarray
    pair_log_densities: np.ndarray


class FamilyOptions(NamedTuple):
    """The options of a family that decide how the data are read.

    Attributes
    ----------
    reference
        The denominator of the log-ratios. With None it is chosen from the data.
    zeros
        The treatment of shares that are zero.
    precision
        The terms of the log precision.
    detection_limits
        The limits in the data's unit. With None they come from the ``<part>_limit`` columns.
    presence
        The terms of the logits of presence. With None they are the formula's.
    """

    reference: str | None = None
    zeros: ZeroTreatment = "replace"
    precision: str = "1"
    detection_limits: DetectionLimits | None = None
    presence: str | None = None


@dataclass(frozen=True, eq=False)
class Likelihood(Component, ABC):
    """The density of one row, given its P predictors `eta` and the hyperparameters `psi`.

    To add one, write a frozen dataclass in a new file and name it in `FAMILIES`. It needs:

    - `log_density`: of the alr coordinates, or of the counts. `eta` is (..., N, P).
    - `derivatives`: the gradient in `eta`, and the negative Hessian W, which may be indefinite.
    - `observe`: a new row, as a function of `normals_per_part` × D standard normal numbers.
    - `priors` and `start`, if it has hyperparameters.

    To offer users one of the `FamilyOptions`, give the class a field of that name.

    Rows come with the reference part last; a missing part is NaN, and must drop out. The
    other methods have defaults that work for any likelihood, by central differences where
    they need a third derivative. Override them with formulas for speed.
    """

    counts: ClassVar[bool] = False
    # Whether `mean_shares` is the mean of new rows. If not, the noise must add to the log-ratios.
    mean_is_expected: ClassVar[bool] = False
    # Whether it writes `convolved` and `convolved_scores`, and so needs no Laplace approximation.
    convolves: ClassVar[bool] = False
    normals_per_part: ClassVar[int] = 1
    zero_treatments: ClassVar[tuple[str, ...]] = ("replace", "shrink", "absent", "error")
    parts: tuple[str, ...] = field(default=(), init=False, repr=False)
    terms: Terms = field(init=False, repr=False)

    def __post_init__(self) -> None:
        options = self.options
        if not self.counts:
            check_choice("treatment of zeros", options.zeros, self.zero_treatments)
        if options.presence is not None:
            self._expect(presence=str)
            if options.zeros != "absent":
                raise DataError("presence= gives terms for true zeros, so it needs zeros='absent'.")

    @property
    def options(self) -> FamilyOptions:
        """The options that the data layer acts on. Those that the family lacks have defaults."""
        # They cannot be fields of this class: each family offers its own few, in its own order.
        offered = {
            name: getattr(self, name) for name in FamilyOptions._fields if hasattr(self, name)
        }
        return FamilyOptions(**offered)

    def for_weights(self, typical: float) -> Self:
        """Return a copy whose default priors suit rows of this typical weight.

        A family that writes this method must honour the rows' `weights`.
        """
        raise DataError(
            f"{type(self).__name__} has no noise for weights to scale. Counts are weighed by their "
            "totals already; to weigh them further, use family='dirichlet-multinomial'."
            if self.counts
            else f"{type(self).__name__} takes no weights."
        )

    def with_noise_floor(self, rows: Observations) -> Self:
        """Return a copy for a model whose effects could fit these rows with no noise at all."""
        return self

    def noise_at_floor(self, rows: Observations, psi: np.ndarray) -> float | None:
        """Return the largest sd that the floor leaves a log part, if `psi` has reached it."""
        return None

    def bind(self, parts: tuple[str, ...], terms: Terms) -> Self:
        """Return a copy that knows the parts, and the terms of its `precision` formula."""
        return self._with(parts=parts, terms=terms)

    @abstractmethod
    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """Return the log density of each row, as (..., N)."""

    @abstractmethod
    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's gradient (N × P) and negative Hessian W (N × P × P) in `eta`."""

    @abstractmethod
    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """Turn standard normal numbers into new rows, as (..., N, D).

        These are counts with the totals of `rows`, or else the logs of unclosed shares.
        """

    def terms_given(self, rows: Observations, psi: np.ndarray) -> RowTermsAt:
        """Return the function of `eta` that Newton's method calls many times.

        A family may override it, to prepare what `psi` fixes and then take one pass over the rows.
        """

        def terms_at(eta: np.ndarray) -> RowTerms:
            value = self.log_density(rows, eta, psi).sum()
            return RowTerms(value, *self.derivatives(rows, eta, psi))

        return terms_at

    @property
    def per_part(self) -> bool:
        """Whether every part has a predictor, and not every alr coordinate."""
        return False

    @property
    def predictors(self) -> tuple[str, ...]:
        """The labels of the columns of `eta`."""
        return self.parts if self.per_part else self.parts[:-1]

    @property
    def to_alr(self) -> np.ndarray:
        """The K × P matrix that takes `eta` to the alr coordinates of the mean composition."""
        identity = np.eye(len(self.parts) - 1)
        if not self.per_part:
            return identity
        return np.hstack([identity, -np.ones((len(identity), 1))])

    @property
    def given_presence(self) -> "Likelihood":
        """The family of the shares of the parts that are present. Only a hurdle has another."""
        return self

    @property
    def shares_at(self) -> slice:
        """The columns of `eta` that belong to the family `given_presence`."""
        return slice(len(self.predictors))

    def independent_chances(self, eta: np.ndarray) -> np.ndarray:
        """Return each part's probability of being present, if a row could be empty."""
        return np.ones((*eta.shape[:-1], len(self.parts)))

    def chances_present(self, eta: np.ndarray) -> np.ndarray:
        """Return each part's probability of being present."""
        return self.independent_chances(eta)

    def mean_shares(self, eta: np.ndarray) -> np.ndarray:
        """Return the composition μ that `eta` stands for."""
        return alr_inverse(eta @ self.to_alr.T)

    def scored_pairs(self, rows: Observations) -> np.ndarray:
        """Return an N × K mask of the `pair_log_densities` that are defined."""
        return ~np.isnan(self.coordinates(rows))

    def coefficient_labels(self) -> list[tuple[str, str]]:
        """Return the predictor and term of the leading `psi` that users see as coefficients."""
        return []

    def quantities(self) -> dict[str, tuple[tuple[str, ...], Quantity]]:
        """Return further scales to predict on, each with its column labels and its function."""
        return {}

    def log_parts(self, rows: Observations) -> np.ndarray:
        """Return the logs of the observed parts, NaN where there is none. Counts get ½ added."""
        if self.counts:
            return np.log(rows.values + _PSEUDOCOUNT)
        return np.log(np.where(rows.positive, rows.values, np.nan))

    def coordinates(self, rows: Observations) -> np.ndarray:
        """Return the observed alr coordinates, NaN where there is none."""
        logs = self.log_parts(rows)
        return logs[:, :-1] - logs[:, -1:]

    def rough_eta(self, rows: Observations) -> np.ndarray:
        """Return a rough `eta` for each row, from its own parts. A gap takes its part's mean."""
        values = rows.values + _PSEUDOCOUNT if self.counts else rows.values
        values = np.where(values == 0, FRACTION_OF_LIMIT * rows.limits, values)
        masked_logs = np.ma.log(np.ma.masked_invalid(values))
        mean_logs = masked_logs.mean(axis=0).filled(0)
        logs = np.where(np.ma.getmaskarray(masked_logs), mean_logs, masked_logs.filled(0))
        return logs[:, :-1] - logs[:, -1:]

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """Return a first `psi`, given a rough fit and the covariance of `rough_eta` around it."""
        return np.zeros(len(self.priors()))

    def average(self, psis: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the one `psi` that stands for a posterior sample, as in DIC."""
        return weights @ psis

    def operations(self, rows: Observations) -> float:
        """Estimate what these rows cost a step of Newton's method. That sets a fit's budget."""
        return _CELL_OPERATIONS * len(rows) * len(self.predictors) ** 2

    def is_gaussian(self, rows: Observations) -> bool:
        """Say if the rows' `coordinates` are normal, with mean `eta` and covariance `noise`."""
        return False

    def noise(self, psi: np.ndarray) -> np.ndarray | None:
        """Return the covariance Σ of an observation around `eta`, or None if it is not normal."""
        return None

    def noise_scale(self, psi: np.ndarray) -> np.ndarray | None:
        """Return Σ as `noise` does, but also for noise that is a scale mixture of such normals."""
        return self.noise(psi)

    def parts_ruled_by_tails(self, rows: Observations, psi: np.ndarray) -> list[str]:
        """Name the trace parts whose mean is ruled by new rows too rare to be simulated."""
        return []

    def convolved(
        self, rows: Observations, psi: np.ndarray, mean: np.ndarray, covariance: np.ndarray
    ) -> Convolution:
        """Integrate each row's density against a normal for its `eta`, with these moments."""
        raise TypeError("A likelihood that `convolves` must write `convolved`.")

    def convolved_scores(
        self,
        rows: Observations,
        psi: np.ndarray,
        mean: np.ndarray,
        covariance: np.ndarray,
        points: np.ndarray,
    ) -> ConvolvedScores:
        """Score each row given such a normal, with the help of these standard normal points."""
        raise TypeError("A likelihood that `convolves` must write `convolved_scores`.")

    def pair_log_densities(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> np.ndarray:
        """Return the marginal log density of each alr coordinate, as (..., N, K).

        A coordinate is the pair of one part and the reference. Values outside `scored_pairs` are
        placeholders, and are not used.
        """
        reference = len(self.parts) - 1
        columns = []
        for part in range(reference):
            in_pair = np.isin(np.arange(len(self.parts)), (part, reference))
            without_gaps = np.where(np.isnan(rows.values), 1.0, rows.values)
            values = np.where(in_pair, without_gaps, np.nan)
            if not self.counts:
                values[values == 0] = 1.0
                values /= np.nansum(values, axis=1, keepdims=True)
            columns.append(self.log_density(replace(rows, values=values), eta, psi))
        return np.stack(columns, axis=-1)

    def skew(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        """Return s = ½ ∂tr(VW)/∂η for each row, where V is the `covariance` of its `eta`."""
        terms_at = self.terms_given(rows, psi)

        def half_trace(shift: np.ndarray) -> np.ndarray:
            return np.einsum("npq,npq->n", terms_at(eta + shift).curvature, covariance) / 2

        return differences(half_trace, eta.shape[1]).T

    def parameter_gradient(
        self,
        rows: Observations,
        eta: np.ndarray,
        psi: np.ndarray,
        covariance: np.ndarray,
        mode_to_mean: np.ndarray,
    ) -> np.ndarray:
        """Return ∂/∂ψ of Σ_rows [ℓ − ½ tr(VW) + δᵀ gradient].

        V is the `covariance` of each row's `eta`, and δ is its step `mode_to_mean`.
        """

        def total(shift: np.ndarray) -> float:
            value, gradient, curvature = self.terms_given(rows, psi + shift)(eta)
            return value - np.vdot(curvature, covariance) / 2 + np.vdot(mode_to_mean, gradient)

        return differences(total, len(psi))
