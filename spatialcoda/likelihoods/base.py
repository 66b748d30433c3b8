"""The contract of a likelihood."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from spatialcoda.components.component import Component
from spatialcoda.data.observations import Observations
from spatialcoda.formula.terms import Terms
from spatialcoda.runtime.errors import DataError, check_choice
from spatialcoda.simplex import alr_inverse

_STEP = 1e-4
# What an entry of a row's W costs, in operations of a sparse factor.
_CELL_OPERATIONS = 1500

Quantity = Callable[[Observations, np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Likelihood(Component, ABC):
    """The density of one row, given its P predictors `eta` and the hyperparameters `psi`.

    To add one, write a frozen dataclass in a new file and name it in `FAMILIES`. It needs:

    - `log_density`: of the alr coordinates, or of the counts. `eta` is (..., N, P).
    - `derivatives`: the gradient in `eta`, and the negative Hessian W, which may be indefinite.
    - `observe`: a new row, as a function of `normals_per_part` × D standard normal numbers.
    - `priors` and `start`, if it has hyperparameters.

    Rows come with the reference part last; a missing part is NaN, and must drop out. The
    other methods have defaults that work for any likelihood, by central differences where
    they need a third derivative. Override them with formulas for speed.
    """

    counts: ClassVar[bool] = False
    normals_per_part: ClassVar[int] = 1
    zero_treatments: ClassVar[tuple[str, ...]] = ("replace", "shrink", "absent", "error")
    parts: tuple[str, ...] = field(default=(), init=False, repr=False)
    terms: Terms = field(init=False, repr=False)

    def __post_init__(self) -> None:
        if not self.counts:
            check_choice("treatment of zeros", self.option("zeros"), self.zero_treatments)
        if self.option("presence") is not None:
            self._expect(presence=str)
            if self.option("zeros") != "absent":
                raise DataError("presence= gives terms for true zeros, so it needs zeros='absent'.")

    def option(self, name: str) -> Any:
        """One of the options that the data layer acts on, or its default."""
        return getattr(self, name, {"zeros": "replace", "precision": "1"}.get(name))

    def bind(self, parts: tuple[str, ...], terms: Terms) -> Self:
        """A copy that knows the parts, and the terms of its `precision` formula."""
        return self._with(parts=parts, terms=terms)

    @abstractmethod
    def log_density(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> np.ndarray:
        """One value for each row: (..., N)."""

    @abstractmethod
    def derivatives(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (N × P) and W (N × P × P)."""

    @abstractmethod
    def observe(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, normals: np.ndarray
    ) -> np.ndarray:
        """New rows (..., N, D): counts with the totals of `rows`, or logs of unclosed shares."""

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
        count = len(self.parts) - 1
        return np.hstack([np.eye(count), -np.ones((count, int(self.per_part)))])

    @property
    def given_presence(self) -> "Likelihood":
        """The family of the parts that are there."""
        return self

    @property
    def shares_at(self) -> slice:
        """That family's columns of `eta`."""
        return slice(len(self.predictors))

    def chances_present(self, eta: np.ndarray) -> Any:
        """Each part's chance of being there; None if all always are."""
        return None

    def mean_shares(self, eta: np.ndarray) -> np.ndarray:
        """The composition that `eta` stands for."""
        return alr_inverse(eta @ self.to_alr.T)

    def scored_pairs(self, rows: Observations) -> np.ndarray:
        """Which of the `pair_log_densities` mean anything."""
        return ~np.isnan(self.coordinates(rows))

    def coefficient_labels(self) -> list[tuple[str, str]]:
        """Predictor and term of its first hyperparameters, if users see them as coefficients."""
        return []

    def quantities(self) -> dict[str, tuple[tuple[str, ...], Quantity]]:
        """More scales to predict on: for each, column labels and the function that gives them."""
        return {}

    def coordinates(self, rows: Observations) -> np.ndarray:
        """The rows' own alr coordinates, NaN where there is none. Counts get half a count more."""
        values = rows.values + 0.5 if self.counts else np.where(rows.positive, rows.values, np.nan)
        return np.log(values[:, :-1]) - np.log(values[:, -1:])

    def guess(self, rows: Observations) -> np.ndarray:
        """A rough `eta` for each row, from that row alone."""
        values = rows.values + 0.5 if self.counts else rows.values
        logs = np.ma.log(np.ma.masked_invalid(np.where(values == 0, 0.65 * rows.limits, values)))
        logs = np.where(np.ma.getmaskarray(logs), logs.mean(axis=0).filled(0), logs.filled(0))
        return logs[:, :-1] - logs[:, -1:]

    def start(self, rows: Observations, eta: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        """A first `psi`, given a rough fit and the covariance of `guess` around it."""
        return np.zeros(len(self.priors()))

    def average(self, psis: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The `psi` that stands for a posterior sample, as in DIC."""
        return weights @ psis

    def operations(self, rows: Observations) -> float:
        """About what these rows cost a step of Newton's method, which sets a fit's budget."""
        return _CELL_OPERATIONS * len(rows) * len(self.predictors) ** 2

    def is_gaussian(self, rows: Observations) -> bool:
        """Whether the rows' `coordinates` are normal, with mean `eta` and covariance `noise`."""
        return False

    def noise(self, psi: np.ndarray) -> Any:
        """The covariance that a new observation adds to `eta`, if what it adds is normal."""
        return None

    def pair_log_densities(self, rows: Observations, eta: np.ndarray, psi: np.ndarray) -> Any:
        """The marginal log density of each coordinate: (..., N, K). Unused where it has none."""
        columns = []
        for part in range(len(self.parts) - 1):
            kept = np.isin(np.arange(len(self.parts)), (part, len(self.parts) - 1))
            values = np.where(kept, np.where(np.isnan(rows.values), 1.0, rows.values), np.nan)
            if not self.counts:
                values[values == 0] = 1.0
                values /= np.nansum(values, axis=1, keepdims=True)
            columns.append(self.log_density(replace(rows, values=values), eta, psi))
        return np.stack(columns, axis=-1)

    def skew(
        self, rows: Observations, eta: np.ndarray, psi: np.ndarray, covariance: np.ndarray
    ) -> np.ndarray:
        """s = ½ ∂ tr(V W) / ∂eta for each row, where V is the `covariance` of its `eta`."""

        def trace(shift: np.ndarray) -> np.ndarray:
            return (self.derivatives(rows, eta + shift, psi)[1] * covariance).sum(axis=(1, 2)) / 2

        return differences(trace, eta.shape[1]).T

    def parameter_gradient(
        self,
        rows: Observations,
        eta: np.ndarray,
        psi: np.ndarray,
        covariance: np.ndarray,
        correction: np.ndarray,
    ) -> np.ndarray:
        """∂/∂psi of Σ [log density − ½ tr(V W) + correctionᵀ gradient]."""

        def total(shift: np.ndarray) -> float:
            gradient, curvature = self.derivatives(rows, eta, psi + shift)
            spread = (curvature * covariance).sum() / 2 - (correction * gradient).sum()
            return self.log_density(rows, eta, psi + shift).sum() - spread

        return differences(total, len(psi))


def differences(function: Callable[[np.ndarray], Any], size: int) -> np.ndarray:
    return np.array(
        [(function(step) - function(-step)) / 2 / _STEP for step in _STEP * np.eye(size)]
    )
