"""The latent values and the rows' scores, mixed over some points of theta."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from spatialcoda.inference.latent.conditional import Path
from spatialcoda.inference.mixture.scores import Scores, score_model
from spatialcoda.inference.mixture.sums import Mixture
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import thread_map

_NEGLIGIBLE = -40.0


class Mixed(NamedTuple):
    """`moments` are computed on demand, and `waics` has one for each row of weights.

    The last three come from true solutions only.
    """

    thetas: np.ndarray
    weights: np.ndarray
    coefficient_means: np.ndarray
    coefficient_covariances: np.ndarray
    moments: Callable[[], Moments]
    scores: Scores
    waics: np.ndarray
    deviance_sd: float = 0.0
    solved: Any = None
    values: Any = None
    gradients: Any = None


def mix_solutions(
    path: Path,
    thetas: np.ndarray,
    weights: np.ndarray,
    tick: Tick,
    held_out: LatentModel | None,
    near: Any = None,
    correction: tuple[np.ndarray, np.ndarray] | None = None,
) -> Mixed:
    """Visit each point once, and keep only sums. With rows `held_out`, the scores are theirs.

    A `correction` has each point's expected log density, and for each row of weights the power
    of the true density's ratio to that by which they are multiplied.
    """

    def visit(number: int) -> tuple[Any, ...] | None:
        theta = thetas[number]
        tick()
        try:
            at_hand = near is not None and np.array_equal(theta, near.theta)
            state = near if at_hand else path.solve(theta, near, rough=True)
        except np.linalg.LinAlgError:
            return None
        moments, gradient = state.moments(), None if correction is None else state.gradient
        scores = score_model(state, moments, held_out, number + (len(thetas) > 1))
        return moments, scores, state.value, gradient, state.means[0], state.coefficient_covariance

    mixture, sums, kept = Mixture(), [np.zeros(1)] * 5, []
    for number, result in enumerate(thread_map(visit, range(len(thetas)))):
        if result is None:
            continue
        moments, scores, value, *rest = result
        logs = (
            np.zeros(1) if correction is None else correction[1] * (value - correction[0][number])
        )
        # So far out, a row's left-out density is rounding, which its reciprocal would magnify.
        if not logs[0] > _NEGLIGIBLE:
            continue
        own = weights[:, number] * np.exp(np.minimum(logs, 300))
        mixture.add(own[:, None], Scores(*(one.T[None] for one in scores)))
        sums = [total + own[0] * raw for total, raw in zip(sums, moments.raw(), strict=True)]
        kept.append((number, own[0], value, *rest))
    if len(kept) <= len(thetas) / 4:
        raise np.linalg.LinAlgError("Most points of theta have no weight or no solution.")
    solved, own, values, gradients, *coefficients = map(np.array, zip(*kept, strict=True))
    finish = partial(Moments.from_raw, path.model.links, [total / own.sum() for total in sums])
    found: Any = thetas[solved], own / own.sum(), *coefficients, finish, *mixture.scores()
    return Mixed(*found)._replace(solved=solved, values=values, gradients=gradients)
