"""Quasi-Newton ascent, for the latent field, the hyperparameters and maximum likelihood."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np


class Evaluation(Protocol):
    """A function at one point."""

    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> np.ndarray: ...


State = TypeVar("State", bound=Evaluation)


class Ascent(NamedTuple, Generic[State]):
    """Where an ascent ended. `gain` is about twice the rise still to come."""

    point: np.ndarray
    state: State
    gain: float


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
    """BFGS with backtracking.

    `evaluate` also gets the current state, to start from. `precondition` is a first guess of
    the inverse curvature. No step is taken whose `reach` is above one. `noise` is any
    rounding error in the value beyond the usual.
    """
    history: list[tuple[np.ndarray, np.ndarray]] = []
    while True:
        direction = _direction(state.gradient, history, precondition)
        gain = float(state.gradient @ direction)
        if not gain > tolerance or steps == 0:
            return Ascent(point, state, gain)
        steps -= 1
        move = direction / max(reach(direction), 1.0)
        found = _search(evaluate, point, state, move, noise + 1e-5 + 1e-11 * abs(state.value))
        if found is None:
            return Ascent(point, state, gain)
        move, better = found
        change = state.gradient - better.gradient
        if move @ change > 1e-3 * (move @ state.gradient):
            history.append((move, change))
        point, state = point + move, better


def _search(
    evaluate: Callable[[np.ndarray, State], State],
    point: np.ndarray,
    state: State,
    move: np.ndarray,
    noise: float,
) -> tuple[np.ndarray, State] | None:
    for _ in range(10):
        slope = state.gradient @ move
        try:
            trial = evaluate(point + move, state)
        except np.linalg.LinAlgError:
            move = move / 4
            continue
        rise = trial.value - state.value
        # Near the top, rounding hides the rise; the slope still shows progress.
        if rise > 1e-4 * slope or (rise > -noise and abs(trial.gradient @ move) < 0.9 * slope):
            return (move, trial) if np.isfinite(trial.gradient).all() else None
        move = move * (np.clip(slope / (2 * (slope - rise)), 0.1, 0.5) if rise < slope else 0.1)
    return None


def _direction(
    gradient: np.ndarray,
    history: list[tuple[np.ndarray, np.ndarray]],
    precondition: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    weights = []
    for move, change in reversed(history):
        weights.append(move @ gradient / (move @ change))
        gradient = gradient - weights[-1] * change
    direction = precondition(gradient)
    for (move, change), weight in zip(history, reversed(weights), strict=True):
        direction = direction + (weight - change @ direction / (move @ change)) * move
    return direction
