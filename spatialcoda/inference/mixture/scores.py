"""What each row contributes to DIC, WAIC and the leave-one-out scores, given θ.

Normal rows have the `closed_forms`. For any other log density ℓ, its quadratic expansion is a
control variate: fixed points estimate the scores of both, and their difference is added.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.inference import settings
from spatialcoda.inference.conditional import Conditional, Expansion
from spatialcoda.inference.contracts import Scores
from spatialcoda.inference.mixture.closed_forms import closed_form
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.batches import times_rows
from spatialcoda.numerics.points import normal_points, positive_definite, symmetric_power
from spatialcoda.numerics.weights import log_sum
from spatialcoda.runtime.threads import blocks, thread_map

# A row with full leverage has no leave-one-out distribution; this keeps it finite.
_MOST_LEVERAGE = 1 - 1e-9
# The values of theta take turns with this many sets of quadrature points.
_POINT_SETS = 32

# With more rows than this, the quadrature's errors average out among them.
_MANY_ROWS = 1000

# Newton's method for a held-out row has these most steps, and ends on one as short as this.
_MOST_STEPS = 200
_CONVERGED_STEP = 1e-7


def score_fitted_rows(solution: Conditional, seed: int = 0) -> Scores:
    """Score the rows of a solution.

    A positive `seed` says that this theta is one of many, and picks its set of points.
    """
    model = solution.model
    psi = solution.theta[model.psi]
    if (cavities := solution.cavities()) is not None:
        return _convolved_scores(model.likelihood, model.rows, psi, *cavities, seed)
    expansion = solution.expansion()
    points = _points(model.rows, model.selection.shape[1], seed, is_normal=expansion is None)

    def score_block(rows: Observations, block: slice) -> Scores:
        mean, covariance = solution.row_moments(block)
        if expansion is None:
            return _normal_scores(model.likelihood, rows, psi, mean, covariance)
        return _quadrature_scores(
            model.likelihood, rows, psi, mean, covariance, expansion.take(block), points
        )

    return _in_blocks(score_block, model.rows, points)


def score_new_rows(
    likelihood: Likelihood,
    new_rows: Observations,
    psi: np.ndarray,
    means: np.ndarray,
    covariances: np.ndarray,
    seed: int = 0,
) -> Scores:
    """Score rows that were not fitted, given the moments of their eta.

    Their `predictive` and their `left_out` are then the same.
    """
    if likelihood.convolves:
        scores = _convolved_scores(likelihood, new_rows, psi, means, covariances, seed)
        return scores._replace(predictive=scores.left_out)
    is_normal = likelihood.is_gaussian(new_rows)
    points = _points(new_rows, means.shape[1], seed, is_normal=is_normal)

    def score_block(rows: Observations, block: slice) -> Scores:
        mean, covariance = _updated_by_row(likelihood, rows, psi, means[block], covariances[block])
        if is_normal:
            return _normal_scores(likelihood, rows, psi, mean, covariance)
        expansion = Expansion(mean, np.zeros_like(mean), *likelihood.derivatives(rows, mean, psi))
        return _quadrature_scores(likelihood, rows, psi, mean, covariance, expansion, points)

    scores = _in_blocks(score_block, new_rows, points)
    return scores._replace(predictive=scores.left_out)


def score_expanded_rows(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    covariance: np.ndarray,
    expansion: Expansion,
    seed: int,
) -> Scores:
    """Score a few fitted rows, whose expansion was made at the posterior mean of their eta."""
    points = _points(rows, covariance.shape[1], seed, is_normal=False)
    return _quadrature_scores(likelihood, rows, psi, expansion.eta, covariance, expansion, points)


def _convolved_scores(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    seed: int,
) -> Scores:
    """Let the family score its rows, given the moments of their eta without them."""
    points = _points(rows, mean.shape[1], seed, is_normal=False)
    scores = likelihood.convolved_scores(rows, psi, mean, covariance, points)
    return Scores(*scores, left_out_mean=mean, left_out_covariance=covariance)


def _in_blocks(
    score_block: Callable[[Observations, slice], Scores], rows: Observations, points: np.ndarray
) -> Scores:
    """Score the rows a block at a time."""
    point_count, width = points.shape
    block_size = settings.CACHE_CELLS // (width * max(2 * point_count, width))
    if block_size >= len(rows):
        # The rows themselves hold what earlier points have derived from them.
        return score_block(rows, slice(0, len(rows)))
    by_block = thread_map(
        lambda block: score_block(rows.take(block), block), blocks(len(rows), block_size)
    )
    return Scores(*map(np.concatenate, zip(*by_block, strict=True)))


def _points(rows: Observations, width: int, seed: int, *, is_normal: bool) -> np.ndarray:
    """Return the quadrature's points. Many rows or thetas need fewer, and normal rows none."""
    least = 16 if len(rows) > _MANY_ROWS else 32 if seed else 256
    count = max(min(4 << (width - 1).bit_length(), 128), least)
    return normal_points(1 if is_normal else count, width, seed % _POINT_SETS)


def _updated_by_row(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode and covariance of each new row's eta, once that row alone has been seen.

    Leaving the row out again then gives its predictive density, as it does for a fitted row.
    """
    identity = np.eye(mean.shape[1])
    eta = mean
    if likelihood.is_gaussian(rows):
        score, curvature = likelihood.derivatives(rows, mean, psi)
        updated = np.linalg.solve(identity + covariance @ curvature, covariance)
        return mean + times_rows(updated, score), updated
    for _ in range(_MOST_STEPS):
        # Newton's step solves (I + VW) step = Vg + m − η, which needs no inverse of V.
        score, curvature = likelihood.derivatives(rows, eta, psi)
        system = identity + covariance @ positive_definite(curvature)
        right = times_rows(covariance, score) + mean - eta
        step = np.linalg.solve(system, right[..., None])[..., 0]
        # No predictor moves by more than one.
        eta = eta + step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        if np.abs(step).max() < _CONVERGED_STEP:
            break
    return eta, np.linalg.solve(identity + covariance @ curvature, covariance)


def _normal_scores(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> Scores:
    """Score normal rows, for which the closed forms are exact."""
    log_density = likelihood.log_density(rows, mean, psi)
    score, curvature = likelihood.derivatives(rows, mean, psi)
    root = symmetric_power(covariance, 0.5)
    scores = _whitened_scores(log_density, times_rows(root, score), root @ curvature @ root)
    scores = _in_eta(scores, mean, root)
    return _with_normal_pairs(scores, likelihood, rows, psi)


def _with_normal_pairs(
    scores: Scores, likelihood: Likelihood, rows: Observations, psi: np.ndarray
) -> Scores:
    """Given the other rows, each coordinate is normal with the variance of η plus the noise's."""
    noise = likelihood.noise(psi) / rows.root_weights[:, None, None] ** 2
    variances = np.diagonal(scores.left_out_covariance + noise, axis1=1, axis2=2)
    squares = (likelihood.coordinates(rows) - scores.left_out_mean) ** 2 / variances
    return scores._replace(left_out_pairs=-(squares + np.log(2 * np.pi * variances)) / 2)


def _quadrature_scores(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    expansion: Expansion,
    points: np.ndarray,
) -> Scores:
    """Score any rows, by the closed forms for their expansion and a correction from `points`."""
    # The row's own skew comes back through its true likelihood, so take it out of the mean.
    mean = mean + times_rows(covariance, expansion.skew)
    log_density, score = expansion.recentred(likelihood.log_density(rows, expansion.eta, psi), mean)

    # With η = mean + to_eta z, the posterior of z is standard normal and the quadratic is diagonal.
    root = symmetric_power(covariance, 0.5)
    leverages, axes = np.linalg.eigh(root @ expansion.curvature @ root)
    leverages = np.minimum(leverages, _MOST_LEVERAGE)
    to_eta = root @ axes
    slope = times_rows(to_eta.mT, score)
    identity = np.eye(slope.shape[1])
    closed = _whitened_scores(log_density, slope, leverages[..., None] * identity)

    # Half of the points come from the posterior, and half from the wider left-out distribution.
    from_posterior = points @ (_row_rotations(rows, len(identity)) @ axes)
    left_out_precision_roots = np.sqrt(1 - leverages)[:, None]
    from_left_out = from_posterior / left_out_precision_roots - closed.left_out_mean[:, None]
    z = np.concatenate([from_posterior, from_left_out], axis=1)

    # From here on, arrays have the points first and then the rows.
    etas = mean + (z @ to_eta.mT).transpose(1, 0, 2)
    rise = (z @ slope[..., None] - z**2 @ leverages[..., None] / 2)[..., 0].T
    quadratic = log_density + rise
    # A weight is the left-out density over the sum of the two densities that gave the points. The
    # ratio of those two is exp(quadratic) / p(row | the rest).
    log_weights = -np.logaddexp(0, quadratic - closed.left_out)
    of_true = _estimated_scores(likelihood.log_density(rows, etas, psi), log_weights)
    of_quadratic = _estimated_scores(quadratic, log_weights)
    # The exponential of a quadratic that curves far upwards has no mean, so it controls nothing.
    control = np.where(leverages[:, 0] > -0.5, closed.predictive - of_quadratic.predictive, 0)
    scores = _in_eta(closed, mean, to_eta)._replace(
        mean=closed.mean + (of_true.mean - of_quadratic.mean),
        variance=np.maximum(closed.variance + (of_true.variance - of_quadratic.variance), 0),
        predictive=of_true.predictive + control,
        left_out=closed.left_out + (of_true.left_out - of_quadratic.left_out),
    )
    # Censoring leaves the coordinates that were seen normal.
    if likelihood.is_gaussian(rows.without_zeros):
        return _with_normal_pairs(scores, likelihood, rows, psi)
    pair_terms = likelihood.pair_log_densities(rows, etas, psi) + log_weights[..., None]
    return scores._replace(left_out_pairs=log_sum(pair_terms) - log_sum(log_weights)[:, None])


def _row_rotations(rows: Observations, width: int) -> np.ndarray:
    """Return a rotation of the points for each row, so that like rows do not all err alike.

    It is a hash of the row's values, and so does not depend on the row's place in the table. The
    constants are arbitrary.
    """
    keys = 1e3 * np.sqrt(rows.filled + 0.1).sum(axis=1)
    frequencies = np.sqrt(np.arange(width**2) + np.pi).reshape(width, width)
    return np.linalg.qr(np.sin(keys[:, None, None] * frequencies))[0]


def _whitened_scores(log_density: np.ndarray, slope: np.ndarray, leverages: np.ndarray) -> Scores:
    """Return what `closed_form` gives where V is the identity, with the rows first."""
    remainder = np.eye(slope.shape[1]) - leverages
    scores = closed_form(log_density[None], slope.T[None], slope.T[None], remainder.T[None])
    return Scores(*(score[0].T if score.size else score for score in scores))


def _in_eta(whitened: Scores, mean: np.ndarray, to_eta: np.ndarray) -> Scores:
    """Give such scores the left-out moments of η = mean + to_eta z."""
    return whitened._replace(
        left_out_mean=mean - times_rows(to_eta, whitened.left_out_mean),
        left_out_covariance=to_eta @ whitened.left_out_covariance @ to_eta.mT,
    )


class _Estimates(NamedTuple):
    """The first four of the `Scores`, as estimated from points."""

    mean: np.ndarray
    variance: np.ndarray
    predictive: np.ndarray
    left_out: np.ndarray  # less a constant that depends only on the number of points


def _estimated_scores(log_densities: np.ndarray, log_weights: np.ndarray) -> _Estimates:
    """Estimate the scores from ℓ at points weighted to follow the left-out distribution."""
    log_posterior_weights = log_weights + log_densities
    log_total = log_sum(log_posterior_weights)
    posterior_weights = np.exp(log_posterior_weights - log_total)
    # A point of no weight may have ℓ = −∞, and the product of the two would be NaN.
    log_densities = np.where(posterior_weights > 0, log_densities, log_total)
    mean = (posterior_weights * log_densities).sum(axis=0)
    variance = (posterior_weights * (log_densities - mean) ** 2).sum(axis=0)
    predictive = log_sum(log_posterior_weights + log_densities) - log_total
    return _Estimates(mean, variance, predictive, log_total)
