"""Newton's method for the mode of the latent values."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from spatialcoda.inference.latent.joint import Joint, JointPoint, System
from spatialcoda.numerics.optimise import maximise
from spatialcoda.numerics.points import positive_definite

if TYPE_CHECKING:
    from spatialcoda.inference.latent.solution import Solution

_ROUNDS, _STEPS_PER_FACTOR = 60, 20
# Squared distances to the mode, in posterior sds, for a solution and for a rough one.
_AT_MODE, _NEAR_MODE = 1e-9, 1e-3
# The largest change of any predictor in one step.
_LONGEST_STEP = 4.0


def _start(joint: Joint, near: "Solution | None") -> tuple[np.ndarray, System]:
    """Where Newton's method begins, and a factor for its first steps."""
    model = joint.model
    if near is None:
        guess = model.likelihood.guess(model.rows)
        curvature = positive_definite(model.likelihood.derivatives(model.rows, guess, joint.psi)[1])
        return _least_squares(joint, guess, 0 * guess, curvature)
    # A rough solution is for a theta that is far away, where the old factor guides poorly.
    if joint.rough and joint.solver.factors_cheaply:
        with suppress(np.linalg.LinAlgError):
            return _least_squares(joint, near.point.eta, near.point.score, near.point.curvature)
    return near.mode, near.system


def _least_squares(
    joint: Joint, eta: np.ndarray, score: np.ndarray, curvature: np.ndarray
) -> tuple[np.ndarray, System]:
    """The mode, if the rows' terms were the quadratics with this gradient and W at `eta`."""
    system = System(joint, curvature)
    right = joint.pull_back(score + np.einsum("npq,nq->np", curvature, eta))
    right[: joint.split] += joint.model.prior_precision @ joint.model.prior_mean
    return system.solve(right), system


def find_mode(joint: Joint, near: "Solution | None") -> tuple[np.ndarray, JointPoint, System]:
    """Newton's method. Between factorisations, the last factor preconditions cheap BFGS steps."""
    if joint.solver.exact:
        x = np.zeros(joint.split + joint.solver.layout.size)
        point = joint.at(x)
        system = System(joint, point.curvature)
        x = system.solve(point.gradient)
        return x, joint.at(x), system
    x, system = _start(joint, near)
    point, gain = joint.at(x), np.inf
    enough = _NEAR_MODE if joint.rough else _AT_MODE
    for _ in range(_ROUNDS):
        began = point.value
        x, point, _ = maximise(
            joint.at,
            x,
            point,
            system.solve,
            tolerance=enough / 10,
            steps=_STEPS_PER_FACTOR,
            reach=lambda move: np.abs(joint.predictors(move)).max() / _LONGEST_STEP,
        )
        try:
            system = System(joint, point.curvature)
        except np.linalg.LinAlgError:
            # Far from the mode the total can be indefinite; all rows then switch together.
            system = System(joint, positive_definite(point.curvature))
            continue
        gain, before = point.gradient @ system.solve(point.gradient), gain
        # Rounding in a huge precision can stall the last digits.
        if gain < enough or before / 2 < gain < 1e4 * _AT_MODE:
            return x, point, system
        if gain > before / 2 and point.value < began + 1e-6:
            break
    raise np.linalg.LinAlgError("Newton's method did not find the mode of the latent field.")
