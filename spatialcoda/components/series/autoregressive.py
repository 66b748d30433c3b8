"""The first-order autoregression, with any steps."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from spatialcoda.components.priors import Beta, Prior
from spatialcoda.components.series.knots import (
    axis_values,
    bracket,
    distinct_values,
    interval_weights,
)
from spatialcoda.components.structure import BindingContext, Innovation, Projection, Structure
from spatialcoda.data.table import Table
from spatialcoda.linalg import Pattern
from spatialcoda.runtime.errors import DataError


@dataclass(frozen=True, eq=False)
class AR1(Structure):
    """Times that lie h apart have correlation ``rho ** (h / step)``.

    Parameters
    ----------
    column : str
        Numbers, or dates, which count in days.
    step : float, optional
        The lag at which the correlation is `rho`. Default: the median gap between times.
    rho : Beta, optional
        Default: uniform from -1 to 1 if every gap is a whole number of steps, else from 0.
    sd : PCSd
    """

    column: str
    step: Any = field(default=None, kw_only=True)
    rho: Any = field(default=None, kw_only=True)
    times: np.ndarray = field(init=False, repr=False)

    def bind(self, context: BindingContext) -> Self:
        self._expect(rho=Beta | None)
        times = distinct_values(context.rows, self.column, 2)
        gaps = np.diff(times)
        step = float(np.quantile(gaps, 0.5, method="lower")) if self.step is None else self.step
        if not step > 0:
            raise DataError(f"AR1's step must be positive, not {step}.")
        whole = np.allclose(gaps / step, np.round(gaps / step), rtol=1e-9, atol=0)
        rho = self.rho or Beta(1.0, 1.0, -1.0 if whole else 0.0)
        if rho.lower < 0 and not whole:
            raise DataError("A negative rho needs gaps that are whole numbers of steps.")
        return self._with(step=step, rho=rho).restore(context, {"times": times})

    def nodes(self) -> dict[str, Any]:
        return {"times": self.times}

    def restore(self, context: BindingContext, nodes: dict[str, Any]) -> Self:
        times = nodes["times"]
        earlier = np.arange(len(times) - 1)
        pattern = Pattern.from_entries(len(times), earlier, earlier + 1)
        return self._with(times=times, pattern=pattern)

    def priors(self) -> dict[str, Prior]:
        return {"rho": self.rho}

    def start(self) -> np.ndarray:
        return np.ones(1)

    def precision(self, theta: np.ndarray) -> np.ndarray:
        linked = self._correlation(np.diff(self.times), theta)
        excess = linked**2 / (1 - linked**2)
        diagonal = 1 + np.append(excess, 0) + np.append(0, excess)
        rows, columns = self.pattern.rows, self.pattern.columns
        beside = np.append(-linked / (1 - linked**2), 0)[np.minimum(rows, columns)]
        return np.where(rows == columns, diagonal[rows], beside)

    def log_determinant(self, theta: np.ndarray) -> Any:
        return -np.log(1 - self._correlation(np.diff(self.times), theta) ** 2).sum()

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        values = axis_values(table, self.column)
        left, after, before = bracket(self.times, values)
        # The process is Markov: only the times on either side matter, and one beyond the ends.
        a = self._correlation(np.abs(after), theta) * (before > 0)
        b = self._correlation(np.abs(before), theta) * (after > 0)
        on_left, on_right = np.array([a * (1 - b**2), b * (1 - a**2)]) / (1 - (a * b) ** 2)
        variance = (1 - a**2) * (1 - b**2) / (1 - (a * b) ** 2)
        weights = interval_weights(left, on_left, on_right, len(self.times))
        return Projection(weights, ~np.isnan(values), Innovation.independent(variance, values))

    def _correlation(self, lags: np.ndarray, theta: np.ndarray) -> np.ndarray:
        rho, steps = self.rho.value(theta[0]), lags / self.step
        return rho**steps if rho.real >= 0 else (-rho) ** steps * np.cos(np.pi * steps)
