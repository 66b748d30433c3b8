"""The variational correction: a step from Laplace's solver to a better one.

The best normal, in the variational sense, has the mode and curvature of the rows' terms when
each is averaged over that row's own marginal N(eta, V). So Laplace's method finds it, once those
marginals have settled. That is done at one theta. The excess of the averaged terms over the exact
ones is then held fixed, and serves every theta.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.inference import settings
from spatialcoda.inference.latent.laplace import Laplace
from spatialcoda.inference.latent.row_terms import Correction, RowTerms, exact_terms
from spatialcoda.inference.latent.solution import Solution
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods.base import differences
from spatialcoda.numerics.points import normal_points, symmetric_power
from spatialcoda.runtime.threads import blocks, thread_map

_BLOCK_CELLS = 75_000
# The sweeps have converged when no sd changes by more than this fraction.
_CONVERGED_CHANGE = 0.02
_MOST_SWEEPS = 40
# The step is halved, down to the second number, when a change is above this much of the last.
_SLOW_PROGRESS, _LEAST_DAMPING = 0.9, 0.125
# A marginal with a variance above the first is felt through its tail, which takes more points.
# The second limits the rows times the square of the predictors that can afford them.
_WIDE_VARIANCE, _MOST_WIDE_CELLS = 2.0, 100_000
_PAIRS, _WIDE_PAIRS = 8, 64


class Variational(NamedTuple):
    """A correction if one was made, its largest move of a mean or sd, and whether it converged."""

    correction: Correction | None
    size: float
    converged: bool


def variational_correction(solver: Laplace, laplace: Solution) -> Variational:
    """From sweeps that start at an uncorrected solution. Sizes are in posterior sds."""
    model, theta = solver.model, laplace.theta
    psi, covariance = theta[model.psi], laplace.row_covariance
    first_means, first_sds = laplace.joint.predictors(laplace.mean), _sds(covariance)
    # Where the step from mode to mean is short, the next order is not felt.
    steps = (first_means - laplace.point.eta) / first_sds
    if np.sqrt((steps**2).mean()) < settings.SLIGHT_SKEW:
        return Variational(None, 0.0, True)

    solution, change, damping = laplace, np.inf, 1.0
    for _ in range(_MOST_SWEEPS):
        quadrature = _Quadrature(model, covariance)
        try:
            solution = solver.solve_with(partial(quadrature.terms, psi), theta, solution)
        except np.linalg.LinAlgError:
            return Variational(None, np.inf, False)
        sds = _sds(solution.row_covariance)
        last_change, change = change, np.abs(np.log(sds / _sds(covariance))).max()
        if change < _CONVERGED_CHANGE:
            break
        if change > _SLOW_PROGRESS * last_change:
            damping = max(damping / 2, _LEAST_DAMPING)
        covariance = covariance + damping * (solution.row_covariance - covariance)

    moves = np.maximum(np.abs(solution.point.eta - first_means), np.abs(sds - first_sds))
    size = max(float((moves / sds).max()), 1e-9)
    return Variational(_measured(quadrature, solution), size, bool(change < _CONVERGED_CHANGE))


def _measured(quadrature: "_Quadrature", solution: Solution) -> Correction:
    """The correction with which a solver gives this solution, and the bound and its gradient."""
    model, averaged, covariance = solution.model, solution.point, solution.row_covariance
    likelihood, eta, psi = model.likelihood, averaged.eta, solution.theta[model.psi]
    exact = exact_terms(model, psi, eta)
    # The averages and the determinant both count the rows' spread, so it is given back once.
    counted_twice = np.vdot(quadrature.covariance, averaged.curvature) / 2
    slopes = differences(lambda step: quadrature.value(psi + step, eta), len(psi))
    exact_slopes = likelihood.parameter_gradient(model.rows, eta, psi, covariance, 0 * eta)
    correction = Correction(
        eta,
        psi,
        settings.CORRECTION_WIDTH * _sds(covariance),
        averaged.score - exact.score,
        averaged.curvature - exact.curvature,
        quadrature.value(psi, eta) - exact.value + counted_twice,
        np.zeros_like(eta),
        slopes - exact_slopes,
    )
    # The variational mean is the corrected mode, so no skew may remain there.
    skew = likelihood.skew(model.rows, eta, psi, covariance)
    return correction._replace(skew=skew + correction.added_skew(eta, covariance))


class _Quadrature:
    """Fixed, mirrored points of a normal with each row's covariance."""

    def __init__(self, model: LatentModel, covariance: np.ndarray) -> None:
        self.likelihood, self.covariance = model.likelihood, covariance
        count, width, _ = covariance.shape
        wide = _sds(covariance).max() ** 2 > _WIDE_VARIANCE and count * width**2 < _MOST_WIDE_CELLS
        pairs = max(1 << int(width).bit_length(), _WIDE_PAIRS if wide else _PAIRS)
        half = normal_points(pairs, width)
        half = half @ symmetric_power(half.T @ half / pairs, -0.5)
        self.offsets = (np.vstack([half, -half]) @ symmetric_power(covariance, 0.5)).swapaxes(0, 1)
        self.blocks = blocks(count, _BLOCK_CELLS // (2 * pairs * width**2))
        positions = [np.tile(np.arange(count)[block], 2 * pairs) for block in self.blocks]
        self.rows = [model.rows.take(repeated) for repeated in positions]

    def value(self, psi: np.ndarray, eta: np.ndarray) -> float:
        """The rows' averaged log densities, summed."""

        def total(number: int) -> float:
            return self.likelihood.log_density(*self._points(number, eta), psi).sum()

        return float(sum(thread_map(total, range(len(self.blocks)))) / len(self.offsets))

    def terms(self, psi: np.ndarray, eta: np.ndarray) -> RowTerms:
        count, width = len(self.offsets), eta.shape[1]

        def averages(number: int) -> tuple[np.ndarray, np.ndarray]:
            score, curvature = self.likelihood.derivatives(*self._points(number, eta), psi)
            return (
                score.reshape(count, -1, width).mean(axis=0),
                curvature.reshape(count, -1, width, width).mean(axis=0),
            )

        scores, curvatures = zip(*thread_map(averages, range(len(self.blocks))), strict=True)
        return RowTerms(self.value(psi, eta), np.concatenate(scores), np.concatenate(curvatures))

    def _points(self, number: int, eta: np.ndarray) -> tuple[Observations, np.ndarray]:
        """One block's rows, repeated for each point; and their eta there."""
        block = self.blocks[number]
        return self.rows[number], (eta[block] + self.offsets[:, block]).reshape(-1, eta.shape[1])


def _sds(covariance: np.ndarray) -> np.ndarray:
    return np.sqrt(np.diagonal(covariance, 0, 1, 2)) + 1e-12
