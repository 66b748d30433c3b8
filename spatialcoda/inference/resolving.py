"""Solving a fitted model again, for draws and for covariances that the fit did not keep."""

from dataclasses import replace

import numpy as np

from spatialcoda.inference.conditional import Conditional
from spatialcoda.inference.contracts import Solver
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.plan import Plan, solver_for
from spatialcoda.inference.posterior import Posterior
from spatialcoda.inference.problem import LatentModel
from spatialcoda.linalg import Pattern
from spatialcoda.runtime.threads import numerical_work, thread_map


def solved_again(model: LatentModel, posterior: Posterior) -> tuple[Solver, Conditional]:
    """The solver that gave the posterior, and its solution at the mode."""
    solver = solver_for(model, posterior.correction)
    with numerical_work():
        centre = solver.solve(model.hyper.unbounded(posterior.mode))
        if posterior.correction is None and posterior.integration["correction"]:
            # Files before format 3 say that there was a correction, but do not hold it.
            solver = Plan(solver).corrected(centre)[0].solver
            centre = solver.solve(centre.theta, centre)
    return solver, centre


def moments_with(model: LatentModel, posterior: Posterior, links: Pattern) -> Moments:
    """The moments again, with covariances on more links. This solves at every point."""
    solver, centre = solved_again(replace(model, extra_links=links), posterior)
    thetas, sums = model.hyper.unbounded(posterior.points), [np.zeros(1)] * 5
    with numerical_work():
        solutions = thread_map(
            lambda theta: solver.solve(theta, centre, rough=True).moments(), thetas
        )
        for weight, moments in zip(posterior.weights, solutions, strict=True):
            sums = [total + weight * raw for total, raw in zip(sums, moments.raw(), strict=True)]
    return Moments.from_raw(solver.model.links, sums)
