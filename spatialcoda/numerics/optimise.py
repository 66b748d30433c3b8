"""Quasi-Newton ascent, for the latent field, the hyperparameters and maximum likelihood.

At a point with gradient g, the step is H g, shortened until the value rises. H estimates the
inverse of minus the Hessian. It starts as a preconditioner, and gets the BFGS update

    H ← (I − s yᵀ / sᵀy) H (I − y sᵀ / sᵀy) + s sᵀ / sᵀy

for each step s, over which the gradient fell by y. The ascent ends when the gain gᵀH g is small.
That gain is the squared Newton decrement.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from spatialcoda.runtime.errors import NoSolution

# A value's usual rounding error has an absolute part, and a part that is relative to the value.
_ABSOLUTE_NOISE = 1e-5
_RELATIVE_NOISE = 1e-11
# A step updates H only if the slope along it fell by this fraction, which keeps H definite.
_LEAST_SLOPE_FALL = 1e-3

_MOST_BACKTRACKS = 10
# Armijo's condition asks for this fraction of the rise that the slope predicts.
_SUFFICIENT_RISE = 1e-4
# Wolfe's strong curvature condition asks that the slope shrinks to this fraction.
_SUFFICIENT_FLATTENING = 0.9
# A rejected step is multiplied by a factor between these two.
_LEAST_SHRINK_FACTOR = 0.1
_GREATEST_SHRINK_FACTOR = 0.5
# A step to a point that has no value is multiplied by this.
_SHRINK_FACTOR_ON_FAILURE = 0.25

# A sweep has stalled if its step is above this share of the last. No smaller share is taken.
_SLOW_PROGRESS = 0.95
_LEAST_DAMPING = 0.08


class Evaluation(Protocol):
    """A function's value and gradient at one point."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...


State = TypeVar("State", bound=Evaluation)


class Ascent(NamedTuple, Generic[State]):
    """The end of an ascent. `gain` is about twice the rise that is still to come."""

    point: np.ndarray
    state: State
    gain: float


class _SecantPair(NamedTuple):
    """A step s that was taken, and the fall y of the gradient over it."""

    step: np.ndarray
    gradient_fall: np.ndarray
    curvature: float  # sᵀy


def maximise(
    evaluate: Callable[[np.ndarray, State], State],
    point: np.ndarray,
    state: State,
    precondition: Callable[[np.ndarray], np.ndarray],
    *,
    tolerance: float,
    steps: int,
    reach: Callable[[np.ndarray], float],
    noise: float = 0.0,
) -> Ascent[State]:
    """Climb towards a maximum, by BFGS with backtracking.

    Parameters
    ----------
    evaluate
        Returns the state at a new point, or raises `NoSolution` if there is none. It also gets
        the current state, to start from.
    point, state
        The start, and the evaluation there.
    precondition
        Multiplies a vector by a first guess of the inverse curvature.
    tolerance, steps
        The ascent ends once the gain is within `tolerance`, or after so many `steps`.
    reach
        Measures a step. No step is taken whose reach is above one.
    noise
        Any rounding error in the value beyond the usual.
    """
    history: list[_SecantPair] = []
    steps_left = steps
    while True:
        direction = _bfgs_direction(state.gradient, history, precondition)
        gain = float(state.gradient @ direction)
        # A gain of NaN ends the ascent too.
        if not gain > tolerance or steps_left == 0:
            return Ascent(point, state, gain)
        steps_left -= 1

        longest_step = direction / max(reach(direction), 1.0)
        value_noise = noise + _ABSOLUTE_NOISE + _RELATIVE_NOISE * abs(state.value)
        accepted = _line_search(evaluate, point, state, longest_step, value_noise)
        if accepted is None:
            return Ascent(point, state, gain)
        step, next_state = accepted

        gradient_fall = state.gradient - next_state.gradient
        curvature = step @ gradient_fall
        if curvature > _LEAST_SLOPE_FALL * (step @ state.gradient):
            history.append(_SecantPair(step, gradient_fall, curvature))
        point = point + step
        state = next_state


def _line_search(
    evaluate: Callable[[np.ndarray, State], State],
    point: np.ndarray,
    state: State,
    step: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, State] | None:
    """Shorten a step until it makes progress. Return it with the state at its end, or else None."""
    for _ in range(_MOST_BACKTRACKS):
        slope = state.gradient @ step
        try:
            trial = evaluate(point + step, state)
        except NoSolution:
            step = step * _SHRINK_FACTOR_ON_FAILURE
            continue
        rise = trial.value - state.value
        has_risen = rise > _SUFFICIENT_RISE * slope
        # Near the top, rounding hides the rise; the slope still shows progress.
        if has_risen or (rise > -noise and _has_flattened(trial, step, slope)):
            return (step, trial) if np.isfinite(trial.gradient).all() else None
        step = step * _shrink_factor(slope, rise)
    return None


def _has_flattened(trial: Evaluation, step: np.ndarray, first_slope: float) -> bool:
    """Return whether the slope at the end of a step is well below that at its start."""
    return abs(trial.gradient @ step) < _SUFFICIENT_FLATTENING * first_slope


def _shrink_factor(slope: float, rise: float) -> float:
    """Return the fraction of a step at which a parabola with this first slope and rise peaks."""
    if rise < slope:
        peak = slope / (2 * (slope - rise))
        return np.clip(peak, _LEAST_SHRINK_FACTOR, _GREATEST_SHRINK_FACTOR)
    # The parabola has no peak, or the rise is NaN.
    return _LEAST_SHRINK_FACTOR


def _bfgs_direction(
    gradient: np.ndarray,
    history: list[_SecantPair],
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return H g by the two-loop recursion, which never forms H."""
    weights = []
    for step, gradient_fall, curvature in reversed(history):
        weight = step.dot(gradient) / curvature
        gradient = gradient - weight * gradient_fall
        weights.append(weight)
    direction = precondition(gradient)
    for (step, gradient_fall, curvature), weight in zip(history, reversed(weights), strict=True):
        correction = gradient_fall.dot(direction) / curvature
        direction = direction + (weight - correction) * step
    return direction


class Damping:
    """The share of its step that a sweep of a fixed-point iteration takes.

    It is halved whenever the steps stop shrinking.
    """

    MOST_SWEEPS = 100

    def __init__(self, share: float) -> None:
        self.share = share
        self._last_length = np.inf

    def has_stalled(self, length: float) -> bool:
        """Note the length of a sweep's full step, and say whether it has hardly shrunk."""
        has_stalled = length > _SLOW_PROGRESS * self._last_length
        self._last_length = length
        if has_stalled:
            self.share = max(self.share / 2, _LEAST_DAMPING)
        return has_stalled
