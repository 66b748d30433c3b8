"""A solver as a mixer: it solves once at each point of theta, and keeps only weighted sums."""

from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.conditional import Conditional, Summand
from spatialcoda.inference.contracts import Mixture, Point, Scores, Solver
from spatialcoda.inference.latent.surface import map_solutions
from spatialcoda.inference.mixture.scores import score_fitted_rows, score_new_rows
from spatialcoda.inference.mixture.sums import Sums
from spatialcoda.inference.moments import Moments, RawMoments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.errors import NoSolution, solving
from spatialcoda.runtime.progress import Tick


class _Contribution(NamedTuple):
    """What one point adds to the mixture. The first two are multiplied by its weight."""

    sums: Sums
    summand: Summand
    coefficient_mean: np.ndarray
    coefficient_covariance: np.ndarray


@dataclass(frozen=True)
class SolverMixer:
    """The mixer. Solutions start from `near`. If rows are `held_out`, the scores are theirs."""

    solver: Solver
    near: Point | None = None
    held_out: LatentModel | None = None

    def mix(self, thetas: np.ndarray, weights: np.ndarray, tick: Tick) -> Mixture:
        """Mix over the points that have a solution. Raises `NoSolution` if too few have one.

        The first row of `weights` gives the mixture, and every row gives a replicate.
        """

        def contribution_of(number: int) -> _Contribution | None:
            tick()
            # Many points can each have few quadrature points, if those differ between them.
            seed = number + 1 if len(thetas) > 1 else 0
            try:
                return self._contribution(thetas[number], weights[:, [number]], seed)
            except NoSolution:
                return None

        sums: Sums | None = None
        moment_sum = MomentSum(self.solver, thetas)
        solved = []
        coefficient_means = []
        coefficient_covariances = []
        contributions = map_solutions(self.solver, contribution_of, moment_sum.order)
        for number, contribution in zip(moment_sum.order, contributions, strict=True):
            if contribution is None:
                continue
            sums = contribution.sums if sums is None else sums.plus(contribution.sums)
            moment_sum.add(number, contribution.summand)
            solved.append(number)
            coefficient_means.append(contribution.coefficient_mean)
            coefficient_covariances.append(contribution.coefficient_covariance)

        solved_weight = weights[0, solved].sum()
        if sums is None or solved_weight < 1 - settings.MOST_UNSOLVED:
            raise NoSolution("Many points of theta have no solution.")
        raw_moments = moment_sum.total().divided_by(solved_weight)
        scores, replicates = sums.finished(held_out=self.held_out is not None)
        return Mixture(
            thetas=thetas[solved],
            weights=weights[0, solved] / solved_weight,
            coefficient_means=np.array(coefficient_means),
            coefficient_covariances=np.array(coefficient_covariances),
            moments=cache(partial(Moments.from_raw, self.solver.model.links, raw_moments)),
            scores=scores,
            replicates=replicates,
        )

    @solving()
    def _contribution(self, theta: np.ndarray, weights: np.ndarray, seed: int) -> _Contribution:
        """Solve and score at one point. `weights` is its column of the weights."""
        model = self.solver.model
        solution = self.solver.solve(theta, self.near, rough=True)
        scores = self._scores(solution, seed)
        eta_means = solution.eta_mean[model.checked_rows]
        # The sums take arrays with a first axis for the points, and the rows last.
        scores_of_point = Scores(*(score.T[None] for score in scores))
        return _Contribution(
            sums=Sums.of(weights, scores_of_point, eta_means.T[None]),
            summand=solution.summand(weights[0, 0]),
            coefficient_mean=solution.coefficient_mean,
            coefficient_covariance=solution.coefficient_covariance,
        )

    def _scores(self, solution: Conditional, seed: int) -> Scores:
        new = self.held_out
        if new is None:
            return score_fitted_rows(solution, seed)
        moments = new.row_moments(solution.moments(), slice(0, len(new.rows)))
        return score_new_rows(new.likelihood, new.rows, solution.theta[new.psi], *moments, seed)


class MomentSum:
    """A weighted sum of raw moments over some thetas, which must be added in this `order`.

    That order keeps each of the solver's pools together, so only one is open at a time.
    """

    def __init__(self, solver: Solver, thetas: np.ndarray) -> None:
        self._solver = solver
        self._pools = solver.pools(thetas)
        self.order = np.argsort(self._pools, kind="stable")
        self._closed = RawMoments.zero()
        self._open: Summand = ()
        self._open_pool = -1

    def add(self, number: int, summand: Summand) -> None:
        """Add the summand of the theta that has this number."""
        if self._pools[number] == self._open_pool:
            self._open = tuple(map(np.add, self._open, summand))
            return
        self._closed = self.total()
        self._open = summand
        self._open_pool = self._pools[number]

    def total(self) -> RawMoments:
        """Return the sum so far."""
        if not self._open:
            return self._closed
        return self._closed.plus(self._solver.raw_moments(self._open))
