"""The variational correction: a step from Laplace's solver to a better one.

The best normal, in the variational sense, has the mode and curvature of the rows' terms when each
is averaged over that row's own marginal:

    ℓ̄_i(η) = E ℓ_i(η + e),    e ~ N(0, V_i).

So Laplace's method finds it. Each sweep solves with ℓ̄ and updates the V_i, until they converge.
That is done at one theta. The excess of the averaged terms over the exact ones is then held fixed,
as a `Correction`, and serves every theta.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.latent.correction import Correction
from spatialcoda.inference.latent.laplace import LaplaceSolution
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods.base import RowTerms, RowTermsAt
from spatialcoda.numerics.calculus import differences
from spatialcoda.numerics.optimise import Damping
from spatialcoda.numerics.points import normal_points, symmetric_power
from spatialcoda.runtime.errors import NoSolution
from spatialcoda.runtime.threads import blocks, thread_map

# The sweeps have converged when no sd changes by more than this fraction.
_CONVERGED_CHANGE = 0.02
# This is added to every sd, so that one can divide by it.
_LEAST_SD = 1e-12

# The quadrature has at least this many mirrored pairs of points.
_PAIRS = 8
# A marginal with a variance above this is felt through its tail, which takes more points.
_WIDE_VARIANCE = 2.0
_WIDE_PAIRS = 64
# They are affordable while the rows times the square of the predictors stay below this.
_MOST_WIDE_CELLS = 100_000


class Variational(NamedTuple):
    """The outcome of the sweeps."""

    correction: Correction | None  # None if none was needed, or if a sweep had no solution
    size: float  # the largest move of a predictor's mean or sd, in posterior sds
    converged: bool


def variational_correction(laplace: LaplaceSolution) -> Variational:
    """Measure the correction, by sweeps that start from an uncorrected solution."""
    solver, model = laplace.solver, laplace.model
    theta = laplace.theta
    psi = theta[model.psi]
    covariance = laplace.row_covariance
    laplace_means = laplace.eta_mean
    laplace_sds = _sds(covariance)

    # Where the step from mode to mean is short, the next order is not felt.
    steps = (laplace_means - laplace.point.eta) / laplace_sds
    if np.sqrt((steps**2).mean()) < settings.SLIGHT_SKEW:
        return Variational(correction=None, size=0.0, converged=True)

    solution = laplace
    damping = Damping(1.0)
    for _ in range(Damping.MOST_SWEEPS):
        quadrature = _Quadrature(model, covariance)
        try:
            solution = solver.solve_with(quadrature.terms_given(psi), theta, solution)
        except NoSolution:
            return Variational(correction=None, size=np.inf, converged=False)
        sds = _sds(solution.row_covariance)
        change = np.abs(np.log(sds / _sds(covariance))).max()
        if change < _CONVERGED_CHANGE:
            break
        damping.has_stalled(change)
        covariance = covariance + damping.share * (solution.row_covariance - covariance)

    moves = np.maximum(np.abs(solution.point.eta - laplace_means), np.abs(sds - laplace_sds))
    return Variational(
        correction=_correction_for(solution, quadrature),
        # A size of zero would say that no correction was made.
        size=max(float((moves / sds).max()), _LEAST_SD),
        converged=bool(change < _CONVERGED_CHANGE),
    )


def _correction_for(solution: LaplaceSolution, quadrature: "_Quadrature") -> Correction:
    """Return the correction with which a solver gives this solution of the averaged terms.

    Its log evidence is then the variational bound, and has the bound's gradient.
    """
    model = solution.model
    likelihood = model.likelihood
    psi = solution.theta[model.psi]
    covariance = solution.row_covariance
    averaged = solution.point
    eta = averaged.eta
    exact = likelihood.terms_given(model.rows, psi)(eta)

    # The averages and the determinant both count the rows' spread, so it is given back once.
    counted_twice = np.vdot(quadrature.covariance, averaged.curvature) / 2
    averaged_slopes = differences(lambda step: quadrature.value(psi + step, eta), len(psi))
    no_step = np.zeros_like(eta)
    exact_slopes = likelihood.parameter_gradient(model.rows, eta, psi, covariance, no_step)
    correction = Correction(
        eta=eta,
        psi=psi,
        widths=settings.CORRECTION_WIDTH * _sds(covariance),
        score=averaged.score - exact.score,
        curvature=averaged.curvature - exact.curvature,
        log_evidence=quadrature.value(psi, eta) - exact.value + counted_twice,
        skew=np.zeros_like(eta),
        psi_slopes=averaged_slopes - exact_slopes,
    )
    # The variational mean is the corrected mode, so no skew may remain there.
    exact_skew = likelihood.skew(model.rows, eta, psi, covariance)
    return correction._replace(skew=exact_skew + correction.added_skew(eta, covariance))


class _Quadrature:
    """The averaged terms ℓ̄, from fixed, mirrored points of a normal with each row's covariance."""

    def __init__(self, model: LatentModel, covariance: np.ndarray) -> None:
        self.covariance = covariance
        self._likelihood = model.likelihood
        row_count, width, _ = covariance.shape
        standard_points = _mirrored_points(_pair_count(covariance), width)
        self._point_count = len(standard_points)
        # The offsets e are points × N × P.
        self._offsets = (standard_points @ symmetric_power(covariance, 0.5)).swapaxes(0, 1)
        self._blocks = blocks(row_count, settings.CACHE_CELLS // (self._point_count * width**2))
        self._repeated_rows = [
            model.rows.take(np.tile(np.arange(row_count)[block], self._point_count))
            for block in self._blocks
        ]

    def value(self, psi: np.ndarray, eta: np.ndarray) -> float:
        """Return the sum of the rows' averaged log densities."""

        def block_sum(block_number: int) -> float:
            rows = self._repeated_rows[block_number]
            return self._likelihood.log_density(rows, self._at_points(block_number, eta), psi).sum()

        total = sum(thread_map(block_sum, range(len(self._blocks))))
        return float(total / self._point_count)

    def terms_given(self, psi: np.ndarray) -> RowTermsAt:
        """Return a function that gives that sum, with each row's averaged gradient and W."""
        of_blocks = [self._likelihood.terms_given(rows, psi) for rows in self._repeated_rows]

        def averaged(by_point: np.ndarray) -> np.ndarray:
            return by_point.reshape(self._point_count, -1, *by_point.shape[1:]).mean(axis=0)

        def terms_at(eta: np.ndarray) -> RowTerms:
            def of_block(number: int) -> RowTerms:
                value, score, curvature = of_blocks[number](self._at_points(number, eta))
                return RowTerms(value / self._point_count, averaged(score), averaged(curvature))

            by_block = thread_map(of_block, range(len(self._blocks)), waiting=8)
            values, scores, curvatures = zip(*by_block, strict=True)
            return RowTerms(sum(values), np.concatenate(scores), np.concatenate(curvatures))

        return terms_at

    def _at_points(self, block_number: int, eta: np.ndarray) -> np.ndarray:
        """Return η + e for one block's rows, repeated for each point."""
        block = self._blocks[block_number]
        return (eta[block] + self._offsets[:, block]).reshape(-1, eta.shape[1])


def _pair_count(covariance: np.ndarray) -> int:
    """Choose the number of pairs of points: a power of two, above the number of predictors."""
    row_count, width, _ = covariance.shape
    is_wide = _sds(covariance).max() ** 2 > _WIDE_VARIANCE
    is_affordable = row_count * width**2 < _MOST_WIDE_CELLS
    least = _WIDE_PAIRS if is_wide and is_affordable else _PAIRS
    return max(2 ** int(width).bit_length(), least)


def _mirrored_points(pair_count: int, width: int) -> np.ndarray:
    """Return points of a standard normal whose odd moments and covariance are exact."""
    half = normal_points(pair_count, width)
    half = half @ symmetric_power(half.T @ half / pair_count, -0.5)
    return np.vstack([half, -half])


def _sds(covariance: np.ndarray) -> np.ndarray:
    """Return the sd of each predictor of each row."""
    return np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)) + _LEAST_SD
