"""One Dirichlet distribution, fitted to rows of shares."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from spatialcoda.data.columns import name_rows
from spatialcoda.mle.algorithms import STEPS, Objective, Step
from spatialcoda.mle.starts import STARTS, ronning
from spatialcoda.runtime.errors import DataError, check_choice, check_level, listing, warn

# How far the geometric means' sum must fall short of one for rounding not to set the precision.
_IDENTIFIED = 1e-13
# The log likelihood that a converged run may still have to gain, doubled.
_REMAINING_GAIN = 1e-3


@dataclass(frozen=True)
class DirichletFit:
    """The result of `fit_dirichlet`.

    Attributes
    ----------
    alpha, bse : array
        The estimates and their standard errors; `bse` is NaN after a failure.
    llf : float
    iterations : int
    converged : bool
    message : str
        Why the run ended.
    """

    alpha: np.ndarray
    bse: np.ndarray = field(repr=False)
    llf: float
    iterations: int
    converged: bool
    message: str
    parts: pd.Index = field(repr=False)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Marginal Wald intervals, `lower` and `upper`, at significance `alpha`."""
        check_level(alpha)
        reach = special.ndtri(1 - alpha / 2) * self.bse
        return pd.DataFrame({"lower": self.alpha - reach, "upper": self.alpha + reach}, self.parts)


def fit_dirichlet(
    y: Any,
    *,
    method: str = "auto",
    start: Any = "wicker",
    damping: float = 1.0,
    tolerance: float = 1e-8,
    max_iterations: int = 1000,
) -> DirichletFit:
    """Estimate α by maximum likelihood. A run that fails warns, and is not `converged`.

    Parameters
    ----------
    y : N × D array or DataFrame
        Positive parts; rows are closed.
    method : str
        "auto", "newton", "newton-log", "levenberg-marquardt", "levenberg-marquardt-log",
        "fixed-point" or "l-bfgs-b". Only "auto" is both quick and sure.
    start : {"wicker", "moments", "ronning", "dishon"} or array
    damping : float
        Levenberg–Marquardt steps use H + damping · diag(H).
    tolerance : float
        A run stops when the gradient's norm, or the step's relative to α's, falls below it.

    Examples
    --------
    >>> y = np.random.default_rng(1).dirichlet([2, 4, 8], 5000)
    >>> fit_dirichlet(y).alpha.round().tolist()
    [2.0, 4.0, 8.0]
    """
    check_choice("method", method, [*STEPS, "l-bfgs-b"])
    if not (damping >= 0 and tolerance > 0 and max_iterations >= 1):
        raise DataError(
            "damping must not be negative; tolerance and max_iterations must be positive."
        )
    shares, parts = _checked_shares(y)
    objective = Objective(shares)
    if 1 - np.exp(objective.mean_logs).sum() < _IDENTIFIED:
        raise DataError(
            "The precision is not identified: there is a single row, or all rows are identical, so "
            "the likelihood grows without end. It takes at least two different rows."
        )
    with np.errstate(all="ignore"):
        first = _first(start, shares)
        if method == "l-bfgs-b":
            alpha, steps, failure = _bounded_bfgs(objective, first, tolerance, max_iterations)
        else:
            step = STEPS[method](objective, damping)
            alpha, steps, failure = _iterate(objective, step, first, tolerance, max_iterations)
        local = objective.quadratic(alpha)
        if not failure and not abs(local.gradient @ local.move()) < _REMAINING_GAIN:
            failure = "it stopped short of the maximum"
        errors = np.full_like(alpha, np.nan) if failure else np.sqrt(local.variances())
        llf = objective.value(alpha) if (alpha > 0).all() else np.nan
    if failure:
        warn(f"Method {method!r} did not converge: {failure}. Use method='auto'.")
    return DirichletFit(alpha, errors, llf, steps, not failure, failure or "converged", parts)


def _iterate(
    objective: Objective, step: Step, alpha: np.ndarray, tolerance: float, limit: int
) -> tuple[np.ndarray, int, str]:
    for count in range(1, limit + 1):
        alpha, before = step(alpha), alpha
        if not (np.isfinite(alpha) & (alpha > 0)).all():
            return before, count, "a step left the valid parameters"
        still = np.linalg.norm(alpha - before) < tolerance * (np.linalg.norm(before) + tolerance)
        if still or np.linalg.norm(objective.gradient(alpha)) < tolerance:
            return alpha, count, ""
    return alpha, limit, f"it took more than {limit} steps"


def _bounded_bfgs(
    objective: Objective, alpha: np.ndarray, tolerance: float, limit: int
) -> tuple[np.ndarray, int, str]:
    result = optimize.minimize(
        lambda x: (-objective.value(x), -objective.gradient(x)),
        alpha,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(1e-12, np.inf),
        options={"maxiter": limit, "gtol": tolerance, "ftol": 1e-15},
    )
    return result.x, result.nit, "" if result.nit < limit else f"it took more than {limit} steps"


def _first(start: Any, shares: np.ndarray) -> np.ndarray:
    if isinstance(start, str):
        check_choice("start", start, STARTS)
        alpha = np.asarray(STARTS[start](shares))
        # A constant part has no variance to start from.
        return np.where(np.isfinite(alpha) & (alpha > 0), alpha, ronning(shares))
    alpha = np.asarray(start, dtype=float)
    if alpha.shape != shares.shape[1:] or not (np.isfinite(alpha) & (alpha > 0)).all():
        raise DataError(f"start must be a name, or {shares.shape[1]} positive numbers.")
    return alpha


def _checked_shares(y: Any) -> tuple[np.ndarray, pd.Index]:
    try:
        frame = y if isinstance(y, pd.DataFrame) else pd.DataFrame(np.atleast_2d(y))
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"y must be a table of numbers, rows by parts: {error}.") from error
    if values.shape[1] < 2 or len(values) == 0:
        raise DataError(f"y needs rows, and at least two parts; its shape is {values.shape}.")
    if (bad := ~((values > 0) & np.isfinite(values))).any():
        raise DataError(
            f"Parts {listing(frame.columns[bad.any(axis=0)])} are zero, negative or missing in "
            f"{name_rows(frame.index, bad.any(axis=1))}. Drop them, or use simplex.replace_zeros."
        )
    totals = values.sum(axis=1, keepdims=True)
    if (np.abs(totals - 1) > 1e-6).any():
        warn("The rows do not all sum to one, and were closed.")
    return values / totals, frame.columns
