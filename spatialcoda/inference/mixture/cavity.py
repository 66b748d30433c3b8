"""The error of leaving out a row that is not normal, measured by solving without it.

`scores` divides a row's quadratic term out of the posterior, which gives its *cavity*. That keeps
the other rows' quadratics as they were, though the row's absence moves them. So its score is too
good, by an amount that falls as 1/N². At one theta, the error is measured as

    log p(row | a solution for the other rows) − log p(row | its cavity),

and it is taken to hold at every theta.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.contracts import Point
from spatialcoda.inference.latent.laplace import Laplace, LaplaceSolution
from spatialcoda.inference.latent.surface import map_solutions
from spatialcoda.inference.mixture.scores import score_fitted_rows, score_new_rows
from spatialcoda.likelihoods.base import RowTerms
from spatialcoda.runtime.errors import NoSolution, solving
from spatialcoda.runtime.progress import Tick


class CavityErrors(NamedTuple):
    """The first two are to be added to each row's `left_out` and `left_out_pairs`."""

    left_out: np.ndarray
    left_out_pairs: np.ndarray
    unsolved: np.ndarray  # the rows without which there is no solution, whose error is not known


@solving()
def cavity_errors(solver: Laplace, point: Point, count: int, tick: Tick) -> CavityErrors:
    """Measure the errors of the `count` rows that the fit follows most. The others get zero.

    Raises `NoSolution` if the whole model has no solution.
    """
    model = solver.model
    solution = solver.solve(point.theta, point, rough=True)
    cavities = score_fitted_rows(solution)
    most_followed = np.argsort(cavities.left_out - cavities.predictive)[:count]

    def moments_without(row: int) -> tuple[np.ndarray, np.ndarray] | None:
        tick()
        try:
            return _moments_without(row, solution)
        except NoSolution:
            return None

    by_row = zip(most_followed, map_solutions(solver, moments_without, most_followed), strict=True)
    solved = {row: moments for row, moments in by_row if moments is not None}
    left_out = np.zeros_like(cavities.left_out)
    left_out_pairs = np.zeros_like(cavities.left_out_pairs)
    if rows := list(solved):
        means, covariances = map(np.array, zip(*solved.values(), strict=True))
        psi = point.theta[model.psi]
        scores = score_new_rows(model.likelihood, model.rows.take(rows), psi, means, covariances)
        left_out[rows] = scores.left_out - cavities.left_out[rows]
        left_out_pairs[rows] = scores.left_out_pairs - cavities.left_out_pairs[rows]
    unsolved = np.union1d(np.setdiff1d(most_followed, rows), np.flatnonzero(~np.isfinite(left_out)))
    return CavityErrors(_finite(left_out), _finite(left_out_pairs), unsolved)


@solving()
def _moments_without(row: int, solution: LaplaceSolution) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and covariance of a row's eta, given the other rows."""
    model = solution.model
    is_other = np.arange(len(model.rows)) != row
    other_terms_at = model.likelihood.terms_given(model.rows.take(is_other), solution.joint.psi)
    # The other rows keep their variational correction, as they have it in the cavity.
    correction = solution.solver.correction
    if correction is not None:
        correction = correction._replace(
            score=correction.score * is_other[:, None],
            curvature=correction.curvature * is_other[:, None, None],
        )

    def terms_at(eta: np.ndarray) -> RowTerms:
        score, curvature = np.zeros_like(eta), np.zeros((*eta.shape, eta.shape[1]))
        value, score[is_other], curvature[is_other] = other_terms_at(eta[is_other])
        terms = RowTerms(value, score, curvature)
        return terms if correction is None else correction.added_to(terms, eta)

    others = solution.solver.corrected(correction).solve_with(terms_at, solution.theta, solution)
    mean = others.mean_with(np.where(is_other[:, None], others.bounded_skew, 0))
    return others.joint.predictors(mean)[row], others.row_covariance[row]


def _finite(errors: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(errors), errors, 0)
