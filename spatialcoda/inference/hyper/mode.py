"""The mode of theta's posterior, and its curvature there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.hyper.start import rough_information, starting_points
from spatialcoda.inference.paths.conditional import Conditional, Path
from spatialcoda.numerics.optimise import Ascent, maximise
from spatialcoda.runtime.errors import DataError
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import thread_map

# Gains are squared distances to the mode, in posterior sds.
_RACE_GAIN, _FINAL_GAIN, _CONVERGED_GAIN = 0.01, 1e-5, 0.02
MAX_ITERATIONS, _MOST_STARTS = 500, 15
_LONGEST_STEP = 1.0
_DIFFERENCE = 5e-4
# No prior is flatter than this, so a smaller curvature means that the search failed.
_LEAST_CURVATURE = 1e-4


class Mode(NamedTuple):
    """The solution at the mode, theta's covariance there, and why it failed if it did."""

    conditional: Conditional
    covariance: np.ndarray
    failure: str


def search(path: Path, tick: Tick, steps: int) -> Conditional:
    """Climb from each start to near a mode, and keep the best."""
    variances = 1 / rough_information(path.model)
    starts = starting_points(path.model)

    def height(theta: np.ndarray) -> float:
        try:
            return np.nan_to_num(path.solve(theta).value, nan=-np.inf)
        except np.linalg.LinAlgError:
            return -np.inf

    if len(starts) > _MOST_STARTS:
        heights = np.array(list(thread_map(height, starts)))
        starts = [starts[k] for k in np.argsort(-heights)[:_MOST_STARTS]]

    def race(theta: np.ndarray) -> Ascent[Conditional] | None:
        try:
            state = path.solve(theta)
        except np.linalg.LinAlgError:
            return None
        return _climb(path, state, variances.__mul__, _RACE_GAIN, tick, steps)

    # A climb that stalled may owe its height to rounding.
    ends = filter(None, thread_map(race, starts))
    if (best := max(ends, key=lambda end: (end.gain < 1, end.state.value), default=None)) is None:
        raise DataError(
            "The model cannot be evaluated on these data: its equations are singular. Look for "
            "extreme covariates, slivers in the mesh, or parts in a fixed ratio."
        )
    return best.state


def polish(path: Path, state: Conditional, tick: Tick, steps: int) -> Mode:
    """Measure the curvature, and use it to finish the climb."""
    for attempt in range(4):
        curvature = _curvature(path, state, _DIFFERENCE, tick)
        if attempt > 0:
            # Beside a very stiff direction, one-sided differences can even get a sign wrong.
            curvature = (curvature + _curvature(path, state, -_DIFFERENCE, tick)) / 2
        values, vectors = np.linalg.eigh(curvature)
        covariance = (vectors / np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
        distance = state.gradient @ covariance @ state.gradient
        state, gain = _climb(path, state, covariance.dot, _FINAL_GAIN, tick, steps)[1:]
        if (values > _LEAST_CURVATURE).all() and distance < 0.1 and gain < _CONVERGED_GAIN:
            return Mode(state, covariance, "")
    reason = (
        "the posterior is flat or curves upwards"
        if gain < _CONVERGED_GAIN
        else "the search stalled"
    )
    tamed = (vectors / np.maximum(np.abs(values), 0.25)) @ vectors.T
    return Mode(state, tamed, f"No clear mode of the hyperparameters was found: {reason}.")


def _climb(
    path: Path,
    state: Conditional,
    precondition: Callable[[np.ndarray], np.ndarray],
    gain: float,
    tick: Tick,
    steps: int,
) -> Ascent[Conditional]:
    def evaluate(theta: np.ndarray, near: Conditional) -> Conditional:
        tick()
        return path.solve(theta, near)

    return maximise(
        evaluate,
        state.theta,
        state,
        precondition,
        tolerance=gain,
        steps=steps,
        reach=lambda move: np.abs(move).max() / _LONGEST_STEP,
    )


def _curvature(path: Path, state: Conditional, length: float, tick: Tick) -> np.ndarray:
    """Minus the Hessian, from differences of the exact gradient."""
    here = state.gradient

    def change(step: np.ndarray) -> np.ndarray:
        tick()
        try:
            return (here - path.solve(state.theta + step, state).gradient) / length
        except np.linalg.LinAlgError:
            return np.zeros_like(here)

    rows = np.reshape(list(thread_map(change, length * np.eye(len(here)))), (len(here),) * 2)
    return np.nan_to_num(rows + rows.T, posinf=0, neginf=0) / 2
