"""The mode of theta's posterior, and its curvature there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.conditional import Conditional, Path
from spatialcoda.inference.start import rough_information, starting_points
from spatialcoda.linalg.optimise import Ascent, maximise
from spatialcoda.parallel import thread_map

# Gains are squared distances to the mode, in posterior sds.
_RACE_GAIN, _FINAL_GAIN, _CONVERGED_GAIN = 0.3, 1e-4, 0.02
_MOST_STEPS = 200
_LONGEST_STEP = 1.0
_DIFFERENCE = 2e-3
# No prior is flatter than this, so a smaller curvature means that the search failed.
_LEAST_CURVATURE = 1e-4

Tick = Callable[[], object]


class Mode(NamedTuple):
    """The solution at the mode, theta's covariance there, and why it failed if it did."""

    conditional: Conditional
    covariance: np.ndarray
    failure: str


def search(path: Path, tick: Tick, start: np.ndarray | None = None) -> Conditional:
    """Climb from each start, and finish from the best."""
    variances = 1 / rough_information(path.model)
    starts = starting_points(path.model) if start is None else [start]

    def race(theta: np.ndarray) -> Conditional:
        gain = _RACE_GAIN if len(starts) > 1 else _FINAL_GAIN
        return _climb(path, path.solve(theta), lambda g: variances * g, gain, tick).state

    return max(thread_map(race, starts), key=lambda state: state.value)


def polish(path: Path, state: Conditional, tick: Tick) -> Mode:
    """Measure the curvature, and use it to finish the climb."""
    for _ in range(3):
        values, vectors = np.linalg.eigh(_curvature(path, state, tick))
        covariance = (vectors / np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
        distance = state.gradient @ covariance @ state.gradient
        state, gain = _climb(path, state, covariance.dot, _FINAL_GAIN, tick)[1:]
        if (values > _LEAST_CURVATURE).all() and distance < 1 and gain < _CONVERGED_GAIN:
            return Mode(state, covariance, "")
    reason = "the posterior is flat or curves upwards" if gain < _CONVERGED_GAIN else "the search stalled"
    tamed = (vectors / np.maximum(np.abs(values), 0.25)) @ vectors.T
    return Mode(state, tamed, f"No clear mode of the hyperparameters was found: {reason}.")


def _climb(
    path: Path,
    state: Conditional,
    precondition: Callable[[np.ndarray], np.ndarray],
    gain: float,
    tick: Tick,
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
        steps=_MOST_STEPS + 2 * len(state.theta),
        reach=lambda move: np.abs(move).max() / _LONGEST_STEP,
    )


def _curvature(path: Path, state: Conditional, tick: Tick) -> np.ndarray:
    """Minus the Hessian, from differences of the exact gradient."""
    here = state.gradient

    def change(step: np.ndarray) -> np.ndarray:
        tick()
        return (here - path.solve(state.theta + step, state).gradient) / _DIFFERENCE

    rows = np.reshape(list(thread_map(change, _DIFFERENCE * np.eye(len(here)))), (len(here),) * 2)
    return (rows + rows.T) / 2
