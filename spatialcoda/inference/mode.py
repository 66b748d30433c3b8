"""The mode of theta's posterior, and its curvature there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialcoda.errors import DataError
from spatialcoda.inference.conditional import Conditional, Path
from spatialcoda.inference.start import rough_information, starting_points
from spatialcoda.linalg.optimise import Ascent, maximise
from spatialcoda.parallel import thread_map

# Gains are squared distances to the mode, in posterior sds.
_RACE_GAIN, _FINAL_GAIN, _CONVERGED_GAIN = 0.01, 1e-5, 0.02
MAX_ITERATIONS = 500
_LONGEST_STEP = 1.0
_DIFFERENCE = 2e-3
# No prior is flatter than this, so a smaller curvature means that the search failed.
_LEAST_CURVATURE = 1e-4

Tick = Callable[[], object]


def no_tick() -> None:
    """For work that shows no progress."""


class Mode(NamedTuple):
    """The solution at the mode, theta's covariance there, and why it failed if it did."""

    conditional: Conditional
    covariance: np.ndarray
    failure: str


def search(path: Path, tick: Tick, steps: int) -> Conditional:
    """Climb from each start to near a mode, and keep the best."""
    variances = 1 / rough_information(path.model)
    starts = starting_points(path.model)

    def race(theta: np.ndarray) -> Conditional | None:
        try:
            state = path.solve(theta)
        except np.linalg.LinAlgError:
            return None
        return _climb(path, state, variances.__mul__, _RACE_GAIN, tick, steps).state

    if not (ends := [state for state in thread_map(race, starts) if state is not None]):
        raise DataError(
            "The model cannot be evaluated on these data: its equations are singular. Look for "
            "extreme covariates, slivers in the mesh, or parts in a fixed ratio."
        )
    return max(ends, key=lambda state: state.value)


def polish(path: Path, state: Conditional, tick: Tick, steps: int) -> Mode:
    """Measure the curvature, and use it to finish the climb."""
    for _ in range(4):
        values, vectors = np.linalg.eigh(_curvature(path, state, tick))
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


def _curvature(path: Path, state: Conditional, tick: Tick) -> np.ndarray:
    """Minus the Hessian, from differences of the exact gradient."""
    here = state.gradient

    def change(step: np.ndarray) -> np.ndarray:
        tick()
        try:
            return (here - path.solve(state.theta + step, state).gradient) / _DIFFERENCE
        except np.linalg.LinAlgError:
            return np.zeros_like(here)

    rows = np.reshape(list(thread_map(change, _DIFFERENCE * np.eye(len(here)))), (len(here),) * 2)
    return (rows + rows.T) / 2
