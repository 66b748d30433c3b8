"""Solving a fitted model again, for draws and for covariances that the fit did not keep."""

from dataclasses import replace

import numpy as np

from spatialcoda.inference.conditional import Conditional, Summand
from spatialcoda.inference.contracts import Solver
from spatialcoda.inference.mixture.solutions import MomentSum
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.posterior import Posterior
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.routing import solver_for, with_correction, without_table
from spatialcoda.linalg import Pattern
from spatialcoda.runtime.threads import numerical_work, thread_map


def solver_and_mode(model: LatentModel, posterior: Posterior) -> tuple[Solver, Conditional]:
    """Return the solver that gave the posterior, and its solution at the mode of theta."""
    solver = solver_for(model, posterior.solver_name, posterior.correction)
    with numerical_work():
        at_mode = solver.solve(model.hyper.unbounded(posterior.mode))
        if posterior.correction is None and posterior.integration["correction"]:
            # Files before format 3 say that there was a correction, but do not hold it.
            solver = with_correction(without_table(solver), at_mode)[0].solver
            at_mode = solver.solve(at_mode.theta, at_mode)
    return solver, at_mode


def moments_with(
    model: LatentModel, posterior: Posterior, links: Pattern, mixtures: np.ndarray
) -> list[Moments]:
    """Return moments with covariances on more links, for each row of weights in `mixtures`.

    Each weight that is not zero takes one solution, at that point of the posterior's theta.
    """
    solver, at_mode = solver_and_mode(replace(model, extra_links=links), posterior)
    thetas = model.hyper.unbounded(posterior.points)
    with numerical_work():
        return [_mixed(solver, at_mode, thetas[row > 0], row[row > 0]) for row in mixtures]


def _mixed(solver: Solver, near: Conditional, thetas: np.ndarray, weights: np.ndarray) -> Moments:
    def summand_of(number: int) -> Summand:
        return solver.solve(thetas[number], near, rough=True).summand(weights[number])

    moment_sum = MomentSum(solver, thetas)
    summands = thread_map(summand_of, moment_sum.order)
    for number, summand in zip(moment_sum.order, summands, strict=True):
        moment_sum.add(number, summand)
    return Moments.from_raw(solver.model.links, moment_sum.total())
