"""Newton's method for the mode of the latent values, in the symbols of `laplace`.

A factorisation of H costs far more than a gradient. So each round takes BFGS steps with the last
factor as their preconditioner, and only then factors H again. It ends on Newton's decrement,

    ∇fᵀ H⁻¹ ∇f,

which is about the squared distance to the mode, in posterior sds.
"""

from contextlib import suppress
from typing import NamedTuple, Protocol

import numpy as np

from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.batches import times_rows
from spatialcoda.numerics.optimise import maximise
from spatialcoda.numerics.points import positive_definite
from spatialcoda.runtime.errors import NoSolution

_MOST_ROUNDS = 60
_STEPS_PER_ROUND = 20
# No predictor changes by more than this in one step.
_LONGEST_STEP = 4.0
# These decrements end the search for a solution, and for a rough one. The second is for each
# hundred rows, up to a thousand.
_TOLERANCE = 1e-9
_ROUGH_TOLERANCE = 1e-3
# Rounding in a huge precision can stall the last digits. A decrement that has stopped falling is
# accepted below this.
_STALLED_TOLERANCE = 1e4 * _TOLERANCE
# A larger one is given up, if the round has also raised f by less than this.
_LEAST_RISE = 1e-6


class JointPoint(NamedTuple):
    """The joint density at one x, and the rows' terms there."""

    value: float  # f
    gradient: np.ndarray  # ∇f
    eta: np.ndarray
    score: np.ndarray  # g
    curvature: np.ndarray  # W


class System(Protocol):
    """A system is a factored H."""

    log_determinant: float

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return H⁻¹ times a vector."""


class Joint(Protocol):
    """The function f at one theta. Its `size` unknowns begin with the coefficients."""

    model: LatentModel
    theta: np.ndarray
    psi: np.ndarray
    size: int
    prior_log_determinant: float  # log det Λ

    def predictors(self, x: np.ndarray) -> np.ndarray:
        """Return η = J x."""

    def pull_back(self, by_eta: np.ndarray) -> np.ndarray:
        """Multiply by Jᵀ, which turns a gradient by η into one by x."""

    def at(self, x: np.ndarray, _previous: JointPoint | None = None) -> JointPoint:
        """Evaluate f and its gradient."""

    def factored(self, curvature: np.ndarray) -> System:
        """Factor H for this W. Raise `NoSolution` unless it is positive definite."""


class LatentMode(NamedTuple):
    """The mode x̂, with the density and the factored Hessian there."""

    x: np.ndarray
    point: JointPoint
    system: System


def mode_of_quadratic(joint: Joint) -> LatentMode:
    """Find the mode for normal rows, where one step from the origin reaches it."""
    origin = joint.at(np.zeros(joint.size))
    system = joint.factored(origin.curvature)
    x = system.solve(origin.gradient)
    return LatentMode(x, joint.at(x), system)


def find_mode(
    joint: Joint, near: LatentMode | None, *, rough: bool, factors_cheaply: bool
) -> LatentMode:
    """Find the mode, starting from the one at another theta if that is known.

    Raises `NoSolution` on failure.
    """

    def relative_length(step: np.ndarray) -> float:
        return np.abs(joint.predictors(step)).max() / _LONGEST_STEP

    # A rough solution is for a theta that is far away, where the old factor guides poorly.
    x, system = _start(joint, near, refactor=rough and factors_cheaply)
    point = joint.at(x)
    tolerance = _ROUGH_TOLERANCE * np.clip(len(point.eta) / 100, 1, 10) if rough else _TOLERANCE
    last_decrement = np.inf
    for _ in range(_MOST_ROUNDS):
        last_value = point.value
        x, point, _ = maximise(
            joint.at,
            x,
            point,
            system.solve,
            tolerance=tolerance / 10,
            steps=_STEPS_PER_ROUND,
            reach=relative_length,
        )
        try:
            system = joint.factored(point.curvature)
        except NoSolution:
            # Far from the mode H can be indefinite. All rows then switch to a definite W together.
            system = joint.factored(positive_definite(point.curvature))
            continue

        decrement = point.gradient @ system.solve(point.gradient)
        stalled = decrement > last_decrement / 2
        if decrement < tolerance or (stalled and decrement < _STALLED_TOLERANCE):
            return LatentMode(x, point, system)
        if stalled and point.value < last_value + _LEAST_RISE:
            break
        last_decrement = decrement
    raise NoSolution("Newton's method did not find the mode of the latent field.")


def _start(joint: Joint, near: LatentMode | None, *, refactor: bool) -> tuple[np.ndarray, System]:
    """Return the x at which the search begins, and a factor for its first steps."""
    if near is None:
        model = joint.model
        guess = model.likelihood.rough_eta(model.rows)
        _, curvature = model.likelihood.derivatives(model.rows, guess, joint.psi)
        return _least_squares(joint, guess, np.zeros_like(guess), positive_definite(curvature))
    if refactor:
        with suppress(NoSolution):
            return _least_squares(joint, near.point.eta, near.point.score, near.point.curvature)
    return near.x, near.system


def _least_squares(
    joint: Joint, eta: np.ndarray, score: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, System]:
    """Return the mode and H as if the rows' terms were quadratics, with this g and W at `eta`.

    That mode solves H x = Jᵀ(g + W η) + (Π b₀, 0).
    """
    system = joint.factored(curvature)
    right = joint.pull_back(score + times_rows(curvature, eta))
    prior_mean = joint.model.prior_mean
    right[: len(prior_mean)] += joint.model.prior_precision @ prior_mean
    return system.solve(right), system
