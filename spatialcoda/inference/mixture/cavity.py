"""The error of leaving out a row that is not normal, measured by solving without it.

`scores` divides a row's quadratic term out of the posterior, which gives its *cavity*. That keeps
the other rows' quadratics as they were, though the row's absence moves them. So its score is too
good, by an amount that falls as 1/N². At one theta, the error is measured as

    log p(row | a solution for the other rows) − log p(row | its cavity),

and it is taken to hold at every theta.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.contracts import Point, Solver
from spatialcoda.inference.latent.laplace import Laplace
from spatialcoda.inference.latent.surface import map_solutions
from spatialcoda.inference.mixture.scores import score_model
from spatialcoda.runtime.progress import Tick


class CavityErrors(NamedTuple):
    """These are to be added to each row's `left_out` and `left_out_pairs`."""

    left_out: np.ndarray
    left_out_pairs: np.ndarray


def cavity_errors(solver: Solver, point: Point, count: int, tick: Tick) -> CavityErrors:
    """Measure the errors of the `count` rows that the fit follows most. The others get zero.

    Raises `LinAlgError` if the whole model has no solution. A row without one gets zero.
    """
    model, theta = solver.model, point.theta
    solution = solver.solve(theta, point, rough=True)
    cavities = score_model(solution, solution.moments(), None)
    # A solution without the row must keep the covariances of the nodes that the row lies between.
    whole = replace(model, extra_links=model.links)
    errors = CavityErrors(np.zeros_like(cavities.left_out), np.zeros_like(cavities.left_out_pairs))

    def measure(row: int) -> None:
        tick()
        is_row = np.arange(len(model.rows)) == row
        try:
            others = Laplace(whole.take(~is_row)).solve(theta, rough=True)
            scores = score_model(others, others.moments(), whole.take(is_row))
        except np.linalg.LinAlgError:
            return
        errors.left_out[row] = scores.left_out[0] - cavities.left_out[row]
        errors.left_out_pairs[row] = scores.left_out_pairs[0] - cavities.left_out_pairs[row]

    most_followed = np.argsort(cavities.left_out - cavities.predictive)[:count]
    list(map_solutions(solver, measure, most_followed))
    return CavityErrors(*(np.nan_to_num(one, posinf=0, neginf=0) for one in errors))
