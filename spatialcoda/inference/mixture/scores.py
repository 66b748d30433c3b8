"""What each row contributes to DIC, WAIC and the leave-one-out scores, given θ.

A row's η has the posterior N(m, V). If its log density is the quadratic
ℓ = ℓ₀ + gᵀd − ½ dᵀWd in d = η − m, then all its scores have closed forms:

    E ℓ                   = ℓ₀ − ½ tr VW
    Var ℓ                 = gᵀVg + ½ tr (VW)²
    log E exp ℓ           = ℓ₀ + ½ gᵀ(I + VW)⁻¹Vg − ½ log det(I + VW)
    log p(row | the rest) = ℓ₀ − ½ gᵀV₋g + ½ log det(I − VW).

Dividing exp ℓ out of the posterior leaves the row out. Then η is N(m − V₋g, V₋), where
V₋ = (I − VW)⁻¹V. The eigenvalues of VW are the row's leverages.

For any other ℓ, its quadratic expansion is a control variate. Fixed points estimate the scores of
both, and their difference is added to the closed forms.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.inference.conditional import Conditional, Expansion
from spatialcoda.inference.contracts import Scores
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.batches import times_rows
from spatialcoda.numerics.points import normal_points, positive_definite, symmetric_power
from spatialcoda.numerics.weights import log_sum
from spatialcoda.runtime.threads import blocks, thread_map

# A row with full leverage has no leave-one-out distribution; this keeps it finite.
_MOST_LEVERAGE = 1 - 1e-9
# The rows are taken in blocks, whose working arrays have about so many entries.
_BLOCK_CELLS = 200_000
# The values of theta take turns with so many sets of quadrature points.
_POINT_SETS = 32

# These sizes of a model decide how many points a set has. Cells are rows × predictors².
_MANY_ROWS = 1000
_FEW_CELLS = 15_000
_FEW_PREDICTORS = 4
_SEVERAL_PREDICTORS = 8
_MANY_PREDICTORS = 16

# Newton's method for a held-out row takes at most so many steps, and ends on one as short as this.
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
    block_size = _BLOCK_CELLS // (width * max(2 * point_count, width))
    if block_size >= len(rows):
        # The rows themselves hold what earlier points have derived from them.
        return score_block(rows, slice(0, len(rows)))
    by_block = thread_map(
        lambda block: score_block(rows.take(block), block), blocks(len(rows), block_size)
    )
    return Scores(*map(np.concatenate, zip(*by_block, strict=True)))


def _points(rows: Observations, width: int, seed: int, *, is_normal: bool) -> np.ndarray:
    """Return the quadrature's points, of which normal rows need none."""
    count = 1 if is_normal else _quadrature_size(len(rows), width, one_of_many=seed > 0)
    return normal_points(count, width, seed % _POINT_SETS)


def _quadrature_size(row_count: int, width: int, *, one_of_many: bool) -> int:
    """Choose the number of points for each row.

    The errors average out over rows and over thetas, so many of either need fewer points.
    """
    many_rows = row_count > _MANY_ROWS
    if one_of_many and _SEVERAL_PREDICTORS < width <= _MANY_PREDICTORS:
        return 64
    if width > _SEVERAL_PREDICTORS or not (many_rows or one_of_many):
        return 256 if row_count * width**2 < _FEW_CELLS else 128
    if many_rows and one_of_many and width <= _FEW_PREDICTORS:
        return 16
    return 32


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
    scores = _closed_form(log_density, score, curvature, mean, covariance)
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
    closed = _closed_form(
        log_density,
        score=slope,
        curvature=leverages[..., None] * identity,
        mean=np.zeros_like(slope),
        covariance=np.broadcast_to(identity, root.shape),
    )

    # Half of the points come from the posterior, and half from the wider left-out distribution.
    from_posterior = points @ (_row_rotations(rows, len(identity)) @ axes)
    left_out_precision_roots = np.sqrt(1 - leverages)[:, None]
    from_left_out = closed.left_out_mean[:, None] + from_posterior / left_out_precision_roots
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
    scores = Scores(
        mean=closed.mean + (of_true.mean - of_quadratic.mean),
        variance=np.maximum(closed.variance + (of_true.variance - of_quadratic.variance), 0),
        predictive=closed.predictive + (of_true.predictive - of_quadratic.predictive),
        left_out=closed.left_out + (of_true.left_out - of_quadratic.left_out),
        left_out_pairs=np.empty(0),
        left_out_mean=mean + times_rows(to_eta, closed.left_out_mean),
        left_out_covariance=to_eta @ closed.left_out_covariance @ to_eta.mT,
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


def _closed_form(
    log_density: np.ndarray,
    score: np.ndarray,
    curvature: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> Scores:
    """Return the scores of a quadratic, from ℓ₀, g, W, m and V. `left_out_pairs` stays empty."""
    identity = np.eye(mean.shape[1])
    vw = covariance @ curvature
    vg = times_rows(covariance, score)

    # Counting the row a second time would raise the mean by this, and leaving it out lower it.
    repeated_shift = np.linalg.solve(identity + vw, vg[..., None])[..., 0]
    repeated_log_determinant = np.linalg.slogdet(identity + vw)[1]
    left_out_covariance = np.linalg.solve(identity - vw, covariance)
    left_out_shift = times_rows(left_out_covariance, score)
    left_out_log_determinant = np.linalg.slogdet(identity - vw)[1]
    return Scores(
        mean=log_density - np.einsum("npp->n", vw) / 2,
        variance=_dot_rows(score, vg) + np.einsum("npq,nqp->n", vw, vw) / 2,
        predictive=log_density + (_dot_rows(score, repeated_shift) - repeated_log_determinant) / 2,
        left_out=log_density - (_dot_rows(score, left_out_shift) - left_out_log_determinant) / 2,
        left_out_pairs=np.empty(0),
        left_out_mean=mean - left_out_shift,
        left_out_covariance=left_out_covariance,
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


def _dot_rows(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each row with the same row of the other array."""
    return np.einsum("np,np->n", first, second)
