"""One Dirichlet distribution, fitted to rows of shares.

This module checks the input, repeats a step until it stops, and judges the result. The likelihood
and the steps are in `algorithms`, and the starting values in `starts`.
"""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from spatialcoda.data.columns import name_rows
from spatialcoda.mle.algorithms import STEPS, Objective, Step
from spatialcoda.mle.density import CLOSURE_TOLERANCE
from spatialcoda.mle.starts import STARTS, ronning
from spatialcoda.runtime.errors import DataError, check_choice, check_level, listing, warn

# The geometric means' sum must fall this far short of one, or rounding sets the precision.
_LEAST_SHORTFALL = 1e-13
# A converged run may still have half of this to gain in log likelihood.
_REMAINING_GAIN = 1e-3
# L-BFGS-B keeps α above the first, and stops once ℓ gains a smaller fraction than the second.
_BFGS_SMALLEST_ALPHA = 1e-12
_BFGS_SMALLEST_GAIN = 1e-15

Method: TypeAlias = Literal[
    "auto",
    "newton",
    "newton-log",
    "levenberg-marquardt",
    "levenberg-marquardt-log",
    "fixed-point",
    "l-bfgs-b",
]
StartName: TypeAlias = Literal["wicker", "moments", "ronning", "dishon"]


@dataclass(frozen=True)
class DirichletFit:
    """The result of `fit_dirichlet`.

    Attributes
    ----------
    alpha, bse : array
        The estimates and their standard errors; `bse` is NaN after a failure.
    llf : float
        The log likelihood.
    iterations : int
        The number of steps taken.
    converged : bool
        Whether the maximum was reached.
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
        """Return marginal Wald intervals, `lower` and `upper`, at significance `alpha`."""
        check_level(alpha)
        half_width = special.ndtri(1 - alpha / 2) * self.bse
        ends = {"lower": self.alpha - half_width, "upper": self.alpha + half_width}
        return pd.DataFrame(ends, self.parts)


def fit_dirichlet(
    y: pd.DataFrame | ArrayLike,
    *,
    method: Method = "auto",
    start: StartName | ArrayLike = "wicker",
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
        A rule for the first α, or its values.
    damping : float
        Levenberg–Marquardt steps use H + damping · diag(H).
    tolerance : float
        A run stops when the gradient's norm, or the step's relative to α's, falls below it.
    max_iterations : int
        A run fails if it needs more steps.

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
    if 1 - np.exp(objective.mean_logs).sum() < _LEAST_SHORTFALL:
        raise DataError(
            "The precision is not identified: there is a single row, or all rows are identical, so "
            "the likelihood grows without end. It takes at least two different rows."
        )
    # A method that diverges overflows on the way. That is reported once, as a failure.
    with np.errstate(all="ignore"):
        first_alpha = _starting_alpha(start, shares)
        if method == "l-bfgs-b":
            run = _bounded_bfgs(objective, first_alpha, tolerance, max_iterations)
        else:
            step = STEPS[method](objective, damping)
            run = _iterate(objective, step, first_alpha, tolerance, max_iterations)
        fit = _judged(run, objective, parts)
    if not fit.converged:
        warn(f"Method {method!r} did not converge: {fit.message}. Use method='auto'.")
    return fit


class _Run(NamedTuple):
    """Where an optimiser stopped. `failure` is empty if it met its own rule for stopping."""

    alpha: np.ndarray
    iterations: int
    failure: str = ""


def _iterate(
    objective: Objective, step: Step, alpha: np.ndarray, tolerance: float, max_iterations: int
) -> _Run:
    """Repeat a step until it, or the gradient, is small."""
    for iteration in range(1, max_iterations + 1):
        previous = alpha
        alpha = step(previous)
        if not _is_valid(alpha).all():
            return _Run(previous, iteration, "a step left the valid parameters")
        distance = np.linalg.norm(alpha - previous)
        barely_moved = distance < tolerance * (np.linalg.norm(previous) + tolerance)
        if barely_moved or np.linalg.norm(objective.gradient(alpha)) < tolerance:
            return _Run(alpha, iteration)
    return _Run(alpha, max_iterations, f"it took more than {max_iterations} steps")


def _bounded_bfgs(
    objective: Objective, alpha: np.ndarray, tolerance: float, max_iterations: int
) -> _Run:
    """Run SciPy's L-BFGS-B, with α kept positive."""
    result = optimize.minimize(
        lambda trial: (-objective.value(trial), -objective.gradient(trial)),
        alpha,
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(_BFGS_SMALLEST_ALPHA, np.inf),
        options={"maxiter": max_iterations, "gtol": tolerance, "ftol": _BFGS_SMALLEST_GAIN},
    )
    if result.nit < max_iterations:
        return _Run(result.x, result.nit)
    return _Run(result.x, result.nit, f"it took more than {max_iterations} steps")


def _judged(run: _Run, objective: Objective, parts: pd.Index) -> DirichletFit:
    """Make the result. Small steps prove no maximum, so Newton's must also promise little."""
    alpha = run.alpha
    failure = run.failure
    quadratic = objective.quadratic(alpha)
    if not failure and not abs(quadratic.gradient @ quadratic.newton_step()) < _REMAINING_GAIN:
        failure = "it stopped short of the maximum"
    return DirichletFit(
        alpha=alpha,
        bse=np.full_like(alpha, np.nan) if failure else np.sqrt(quadratic.variances()),
        llf=objective.value(alpha) if (alpha > 0).all() else np.nan,
        iterations=run.iterations,
        converged=not failure,
        message=failure or "converged",
        parts=parts,
    )


def _starting_alpha(start: StartName | ArrayLike, shares: np.ndarray) -> np.ndarray:
    """Apply the named rule, or check the user's numbers."""
    if isinstance(start, str):
        check_choice("start", start, STARTS)
        alpha = np.asarray(STARTS[start](shares))
        # A constant part has no variance to start from.
        return np.where(_is_valid(alpha), alpha, ronning(shares))
    alpha = np.asarray(start, dtype=float)
    if alpha.shape != shares.shape[1:] or not _is_valid(alpha).all():
        raise DataError(f"start must be a name, or {shares.shape[1]} positive numbers.")
    return alpha


def _checked_shares(y: pd.DataFrame | ArrayLike) -> tuple[np.ndarray, pd.Index]:
    """Return the closed rows, and the names of the parts."""
    try:
        frame = y if isinstance(y, pd.DataFrame) else pd.DataFrame(np.atleast_2d(y))
        values = frame.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise DataError(f"y must be a table of numbers, rows by parts: {error}.") from error
    if values.shape[1] < 2 or len(values) == 0:
        raise DataError(f"y needs rows, and at least two parts; its shape is {values.shape}.")
    invalid = ~_is_valid(values)
    if invalid.any():
        parts = listing(frame.columns[invalid.any(axis=0)])
        rows = name_rows(frame.index, invalid.any(axis=1))
        raise DataError(
            f"Parts {parts} are zero, negative or missing in {rows}. "
            "Drop them, or use simplex.replace_zeros."
        )
    totals = values.sum(axis=1, keepdims=True)
    if (np.abs(totals - 1) > CLOSURE_TOLERANCE).any():
        warn("The rows do not all sum to one, and were closed.")
    return values / totals, frame.columns


def _is_valid(values: np.ndarray) -> np.ndarray:
    """Mark the values that are positive and finite, as shares and concentrations must be."""
    return np.isfinite(values) & (values > 0)
