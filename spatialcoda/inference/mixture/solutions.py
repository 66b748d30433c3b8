"""A solver as a mixer: each point is solved once, and only sums are kept."""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Mixture, Point, Scores, Solver
from spatialcoda.inference.latent.surface import map_solutions
from spatialcoda.inference.mixture.scores import score_model
from spatialcoda.inference.mixture.sums import Sums
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.progress import Tick


class _Visit(NamedTuple):
    """What one point adds."""

    sums: Sums
    raw_moments: list[np.ndarray]
    coefficient_mean: np.ndarray
    coefficient_covariance: np.ndarray


@dataclass(frozen=True)
class SolverMixer:
    """Solutions start from `near`. With rows `held_out`, the scores are theirs."""

    solver: Solver
    near: Point | None = None
    held_out: LatentModel | None = None

    def mix(self, thetas: np.ndarray, weights: np.ndarray, tick: Tick) -> Mixture:
        def visit(number: int) -> _Visit | None:
            tick()
            # Many points can each have few quadrature points, if those differ between them.
            seed = number + 1 if len(thetas) > 1 else 0
            try:
                return self._visit(thetas[number], weights[:, [number]], seed)
            except np.linalg.LinAlgError:
                return None

        sums, raw_moments = None, [np.zeros(1)] * 5
        solved, means, covariances = [], [], []
        for number, result in enumerate(map_solutions(self.solver, visit, range(len(thetas)))):
            if result is not None:
                sums = result.sums if sums is None else sums.plus(result.sums)
                raw_moments = list(map(np.add, raw_moments, result.raw_moments))
                solved.append(number)
                means.append(result.coefficient_mean)
                covariances.append(result.coefficient_covariance)
        total = weights[0, solved].sum()
        if sums is None or total < 1 - settings.MOST_UNSOLVED:
            raise np.linalg.LinAlgError("Many points of theta have no solution.")
        raw_moments = [raw / total for raw in raw_moments]
        return Mixture(
            thetas[solved],
            weights[0, solved] / total,
            np.array(means),
            np.array(covariances),
            cache(partial(Moments.from_raw, self.solver.model.links, raw_moments)),
            *sums.finished(held_out=self.held_out is not None),
        )

    def _visit(self, theta: np.ndarray, weights: np.ndarray, seed: int) -> _Visit:
        model = self.solver.model
        solution = self.solver.solve(theta, self.near, rough=True)
        moments = solution.moments()
        scores = score_model(solution, moments, self.held_out, seed)
        means = moments.mean_of_rows(model.covariates, model.projector)[model.checked_rows]
        return _Visit(
            Sums.of(weights, Scores(*(one.T[None] for one in scores)), means.T[None]),
            [weights[0, 0] * raw for raw in moments.raw()],
            solution.means[0],
            solution.coefficient_covariance,
        )
