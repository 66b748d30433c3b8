"""The modes of theta's posterior, and its curvature there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spatialcoda.inference.hyper.start import rough_information, starting_points
from spatialcoda.inference.interpolation.tabulated import Tabulated
from spatialcoda.inference.latent.conditional import Conditional, Path
from spatialcoda.numerics.optimise import Ascent, maximise
from spatialcoda.runtime.errors import DataError
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import thread_map

# Gains are squared distances to the mode, in posterior sds.
_RACE_GAIN, _FINAL_GAIN, _CONVERGED_GAIN = 0.01, 1e-5, 0.02
MAX_ITERATIONS, _MOST_STARTS = 500, 15
_LONGEST_STEP = 1.0
_DIFFERENCE = 5e-4
# So far below the best, a mode would need to be very wide to hold 1% of the mass.
_LOWEST_MODE = 9.0
# No prior is flatter than this, so a smaller curvature means that the search failed.
_LEAST_CURVATURE = 1e-4


class Mode(NamedTuple):
    """The solution at the mode, theta's covariance there, and why it failed if it did."""

    state: Conditional
    covariance: np.ndarray
    failure: str
    # What a correction of the path has added to the height since.
    rise: float = 0.0

    @property
    def log_mass(self) -> float:
        """Laplace's estimate of the evidence."""
        return self.state.value + self.rise + np.linalg.slogdet(2 * np.pi * self.covariance)[1] / 2

    def holds(self, theta: np.ndarray) -> bool:
        offset = theta - self.state.theta
        return bool(offset @ np.linalg.solve(self.covariance, offset) < 1)


def search(path: Path, tick: Tick, steps: int) -> list[Conditional]:
    """Climb from each start to near a mode. Returns the ends that may matter, best first."""
    variances = 1 / rough_information(path.model)
    starts = starting_points(path.model)

    def height(theta: np.ndarray) -> float:
        try:
            return np.nan_to_num(path.solve(theta).value, nan=-np.inf)
        except np.linalg.LinAlgError:
            return -np.inf

    if len(starts) > _MOST_STARTS:
        heights = np.array(list(_each(path)(height, starts)))
        starts = [starts[k] for k in np.argsort(-heights)[:_MOST_STARTS]]

    def race(theta: np.ndarray) -> Ascent[Conditional] | None:
        try:
            state = path.solve(theta)
        except np.linalg.LinAlgError:
            return None
        return _climb(path, state, variances.__mul__, _RACE_GAIN, tick, steps)

    # A climb that stalled may owe its height to rounding.
    ends = sorted(
        filter(None, _each(path)(race, starts)), key=lambda end: (end.gain >= 1, -end.state.value)
    )
    if not ends:
        raise DataError(
            "The model cannot be evaluated on these data: its equations are singular. Look for "
            "extreme covariates, slivers in the mesh, or parts in a fixed ratio."
        )
    least = ends[0].state.value - _LOWEST_MODE
    return [ends[0].state] + [e.state for e in ends[1:] if e.gain < 1 and e.state.value > least]


def distinct_modes(path: Path, ends: list[Conditional], tick: Tick, steps: int) -> list[Mode]:
    """The ends, polished. The first is the highest; any other may be only a shoulder."""
    modes = [polish(path, ends[0], tick, steps)]
    for end in ends[1:]:
        if not any(mode.holds(end.theta) for mode in modes):
            new = polish(path, end, tick, steps)
            if new.failure or any(mode.holds(new.state.theta) for mode in modes):
                new = Mode(end, modes[0].covariance, "no mode, but a shoulder where a climb slowed")
            modes.append(new)
    return modes


def polish(path: Path, state: Conditional, tick: Tick, steps: int) -> Mode:
    """Measure the curvature, and use it to finish the climb."""
    # A table's sampler adapts, so the curvature need not be that at the very top.
    near = 1.0 if path.cheap else 0.1
    state = state if path.cheap else path.solve(state.theta, state)
    for attempt in range(4):
        curvature = _curvature(path, state, _DIFFERENCE, tick)
        if attempt > 0:
            # Beside a very stiff direction, one-sided differences can even get a sign wrong.
            curvature = (curvature + _curvature(path, state, -_DIFFERENCE, tick)) / 2
        values, vectors = np.linalg.eigh(curvature)
        covariance = (vectors / np.maximum(np.abs(values), _LEAST_CURVATURE)) @ vectors.T
        distance = state.gradient @ covariance @ state.gradient
        state, gain = _climb(
            path, state, covariance.dot, 1e-3 if path.cheap else _FINAL_GAIN, tick, steps
        )[1:]
        if (values > _LEAST_CURVATURE).all() and distance < near and gain < _CONVERGED_GAIN:
            return Mode(state, covariance, "")
    reason = (
        "the posterior is flat or curves upwards"
        if gain < _CONVERGED_GAIN
        else "the search stalled"
    )
    tamed = (vectors / np.maximum(np.abs(values), 0.25)) @ vectors.T
    return Mode(state, tamed, f"No clear mode of the hyperparameters was found: {reason}.")


def recentred(path: Path, mode: Mode, tick: Tick) -> Mode:
    """After a correction of the path, which moves the top by a fraction of an sd."""
    return mode._replace(state=_climb(path, mode.state, mode.covariance.dot, 0.02, tick, 2).state)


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
        return path.solve(theta, near, rough=gain >= _RACE_GAIN)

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
    thetas = state.theta + length * np.eye(len(state.theta))
    rows = (state.gradient - gradients_at(path, thetas, state, tick)) / length
    return np.nan_to_num(rows + rows.T, posinf=0, neginf=0) / 2


def gradients_at(path: Path, thetas: np.ndarray, near: Conditional, tick: Tick) -> np.ndarray:
    """Not finite where there is no solution."""
    if isinstance(path, Tabulated):
        return path.slopes(thetas)[1]

    def gradient(theta: np.ndarray) -> np.ndarray:
        tick()
        try:
            return path.solve(theta, near).gradient
        except np.linalg.LinAlgError:
            return np.full_like(theta, np.nan)

    return np.reshape(list(thread_map(gradient, thetas)), thetas.shape)


def _each(path: Path) -> Any:
    """Cheap work would only queue for Python's lock; a table spreads its own over the threads."""
    return map if path.cheap else thread_map
