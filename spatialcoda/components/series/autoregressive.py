"""The first-order autoregression, with a node at each observed time and any gaps between them.

Times that lie h apart have the correlation ρ^(h / step). With rᵢ the correlation of node i and
the next, and r = 0 beyond the ends, the precision is tridiagonal:

    Qᵢᵢ = 1 + rᵢ₋₁² / (1 − rᵢ₋₁²) + rᵢ² / (1 − rᵢ²),    Qᵢ,ᵢ₊₁ = −rᵢ / (1 − rᵢ²),
    log det Q = −Σ log(1 − rᵢ²).

A new time has the correlations a and b with the nodes on its left and right. Given those nodes,

    mean = (a (1 − b²) u_left + b (1 − a²) u_right) / (1 − a²b²),
    variance = (1 − a²) (1 − b²) / (1 − a²b²).
"""

from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Self

import numpy as np

from spatialcoda.components.component import Scalar, resolved
from spatialcoda.components.priors import Beta, Prior
from spatialcoda.components.series.knots import Axis, bracket
from spatialcoda.components.series.paths import bridges
from spatialcoda.components.structure import (
    BindingContext,
    Projection,
    SavedNodes,
    Structure,
)
from spatialcoda.data.table import Table
from spatialcoda.linalg import Pattern
from spatialcoda.runtime.errors import DataError

# A gap counts as a whole number of steps within this relative error.
_WHOLE_STEP_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class AR1(Structure):
    """Times that lie h apart have correlation ``rho ** (h / step)``.

    Parameters
    ----------
    column : str
        Numbers; dates, which count in days; or an ordered factor, whose levels are one apart.
    step : float, optional
        The lag at which the correlation is `rho`. Default: the median gap between times.
    rho : Beta, optional
        Default: uniform from -1 to 1 if every gap is a whole number of steps, else from 0.
    sd : PCSd
    """

    column: str
    step: float | None = field(default=None, kw_only=True)
    rho: Beta | None = field(default=None, kw_only=True)
    times: np.ndarray = field(init=False, repr=False)
    _axis: Axis = field(init=False, repr=False)

    @property
    def counts_days(self) -> bool:
        """Whether the fitted column held dates, so that `step` is in days."""
        return self._axis.holds_dates

    def bind(self, context: BindingContext) -> Self:
        self._expect(rho=Beta | None, step=Real | None)
        times = Axis.of(context.rows, self.column).distinct(context.rows, least=2)
        gaps = np.diff(times)
        step = float(np.quantile(gaps, 0.5, method="lower")) if self.step is None else self.step
        if not step > 0:
            raise DataError(f"AR1's step must be positive, not {step}.")

        # A negative number has real powers only for whole exponents.
        steps = gaps / step
        whole_steps = np.allclose(steps, np.round(steps), rtol=_WHOLE_STEP_TOLERANCE, atol=0)
        rho = self.rho or Beta(1.0, 1.0, lower=-1.0 if whole_steps else 0.0)
        if rho.lower < 0 and not whole_steps:
            raise DataError("A negative rho needs gaps that are whole numbers of steps.")
        return self._with(step=step, rho=rho).restore(context, {"times": times})

    def nodes(self) -> SavedNodes:
        return {"times": self.times}

    def restore(self, context: BindingContext, nodes: SavedNodes) -> Self:
        times = nodes["times"]
        earlier = np.arange(len(times) - 1)
        pattern = Pattern.from_entries(len(times), earlier, earlier + 1)
        return self._with(times=times, pattern=pattern, _axis=Axis.of(context.rows, self.column))

    def priors(self) -> dict[str, Prior]:
        return {"rho": resolved(self.rho)}

    def start(self) -> np.ndarray:
        return np.ones(1)

    def precision(self, theta: np.ndarray) -> np.ndarray:
        r = self._correlation(np.diff(self.times), theta)
        excess = r**2 / (1 - r**2)
        diagonal = 1 + np.append(excess, 0) + np.append(0, excess)
        off_diagonal = np.append(-r / (1 - r**2), 0)
        rows, columns = self.pattern.rows, self.pattern.columns
        return np.where(rows == columns, diagonal[rows], off_diagonal[np.minimum(rows, columns)])

    def log_determinant(self, theta: np.ndarray) -> Scalar:
        r = self._correlation(np.diff(self.times), theta)
        return -np.log(1 - r**2).sum()

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        times = self._axis.values(table)
        intervals = bracket(self.times, times)
        # The process is Markov, so only the nodes on either side matter. For a time at or beyond
        # one end of its interval, that end's node screens off the other.
        left_matters = intervals.to_right > 0
        right_matters = intervals.from_left > 0
        a = self._correlation(np.abs(intervals.from_left), theta) * left_matters
        b = self._correlation(np.abs(intervals.to_right), theta) * right_matters

        denominator = 1 - (a * b) ** 2
        on_left = a * (1 - b**2) / denominator
        on_right = b * (1 - a**2) / denominator
        variance = (1 - a**2) * (1 - b**2) / denominator
        weights = intervals.projector(on_left, on_right, len(self.times))
        rho = partial(self._correlation, theta=theta)
        # Beyond an end, the node that matters lies on the other side of the time.
        before, after = np.where(intervals.overshoot > 0, [b, a], [a, b])
        innovation = bridges(times, self.times, variance, 1 - before**2, 1 - after**2, rho)
        return Projection(weights, ~np.isnan(times), innovation)

    def _correlation(self, lags: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """Return the correlation of times that lie these lags apart."""
        rho = resolved(self.rho).value(theta[0])
        steps = lags / resolved(self.step)
        if rho.real >= 0:
            return rho**steps
        # This equals the power at whole steps, and stays real for a new time between them.
        return (-rho) ** steps * np.cos(np.pi * steps)
