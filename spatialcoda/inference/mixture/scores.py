"""What each row contributes to DIC, WAIC and the leave-one-out scores, given theta."""

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.inference.conditional import Conditional, Expansion
from spatialcoda.inference.contracts import Scores
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods import Likelihood
from spatialcoda.numerics.points import normal_points, positive_definite, symmetric_power
from spatialcoda.numerics.weights import log_sum
from spatialcoda.runtime.threads import blocks, thread_map

# A row with full leverage has no leave-one-out distribution; this keeps it finite.
_MOST_LEVERAGE = 1 - 1e-9
_BLOCK_CELLS = 200_000
_POINT_SETS = 32


def score_model(
    state: Conditional, moments: Moments, held_out: LatentModel | None, seed: int = 0
) -> Scores:
    """Score the fitted rows, or else others. One of many thetas has a `seed`."""
    model = held_out or state.model
    expansion, psi = state.expansion(), state.theta[model.psi]
    count, width = len(model.rows), model.selection.shape[1]
    exact = model.likelihood.is_gaussian(model.rows) and expansion is None
    count_of_points = 1 if exact else _quadrature_size(count, width, one_of_many=seed > 0)
    points = normal_points(count_of_points, width, seed % _POINT_SETS)
    size = _BLOCK_CELLS // (width * max(2 * len(points), width))

    def score_block(block: slice) -> Scores:
        arrays = model.covariates, model.projector, model.pairs
        rows = model.rows if size >= count else model.rows.take(block)
        mean, covariance = moments.of_rows(*(x if size >= count else x[block] for x in arrays))
        own = None if expansion is None else Expansion(*(one[block] for one in expansion))
        if held_out is not None:
            mean, covariance = _updated(model.likelihood, rows, psi, mean, covariance)
            local = model.likelihood.derivatives(rows, mean, psi)
            own = None if exact else Expansion(mean, np.zeros_like(mean), *local)
        return _score_rows(model.likelihood, rows, psi, mean, covariance, own, points)

    parts = thread_map(score_block, blocks(count, size))
    scores = Scores(*map(np.concatenate, zip(*parts, strict=True)))
    return scores if held_out is None else scores._replace(predictive=scores.left_out)


def _quadrature_size(rows: int, width: int, *, one_of_many: bool) -> int:
    """The errors average out over rows and over thetas, so many of either need fewer points."""
    many_rows = rows > 1000
    if one_of_many and 8 < width <= 16:
        return 64
    if width > 8 or not (many_rows or one_of_many):
        return 256 if rows * width**2 < 15_000 else 128
    return 16 if many_rows and one_of_many and width <= 4 else 32


def _updated(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each new row's eta once it has seen itself. Leaving it out again gives its density."""
    eta, unit = mean, np.eye(mean.shape[1])
    for _ in range(200):
        score, curvature = likelihood.derivatives(rows, eta, psi)
        system = unit + covariance @ positive_definite(curvature)
        step = np.linalg.solve(system, (_times(covariance, score) + mean - eta)[..., None])[..., 0]
        eta = eta + step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
        if np.abs(step).max() < 1e-7:
            break
    return eta, np.linalg.solve(unit + covariance @ curvature, covariance)


def _score_rows(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    expansion: Expansion | None,
    points: np.ndarray,
) -> Scores:
    """In closed form for a quadratic ℓ; otherwise with a correction from fixed points."""
    eta = mean if expansion is None else expansion.eta
    density = likelihood.log_density(rows, eta, psi)
    score, curvature = expansion[2:] if expansion else likelihood.derivatives(rows, eta, psi)
    if expansion is None:
        exact = _closed_form(density, score, curvature, mean, covariance)
        spread = np.diagonal(exact.left_out_covariance + likelihood.noise(psi), 0, 1, 2)
        squares = (likelihood.coordinates(rows) - exact.left_out_mean) ** 2 / spread
        return exact._replace(left_out_pairs=-(squares + np.log(2 * np.pi * spread)) / 2)

    # The row's own skew comes back through its true likelihood, so take it out of the mean.
    mean = mean + _times(covariance, expansion.skew)
    moved = _times(curvature, mean - eta)
    density, score = density + ((score - moved / 2) * (mean - eta)).sum(axis=1), score - moved
    root = symmetric_power(covariance, 0.5)
    leverages, axes = np.linalg.eigh(root @ curvature @ root)
    leverages = np.minimum(leverages, _MOST_LEVERAGE)
    # On these axes the posterior is standard normal and the quadratic is diagonal.
    slope = _times((root @ axes).mT, score)
    origin, unit = np.zeros_like(slope), np.eye(slope.shape[1])
    exact = _closed_form(density, slope, leverages[..., None] * unit, origin, unit + 0 * root)
    # Half of the points come from the posterior, and half from the wider left-out distribution.
    inner = points @ (_own_turns(rows, len(unit)) @ axes)
    outer = exact.left_out_mean[:, None] + inner / np.sqrt(1 - leverages)[:, None]
    places = np.concatenate([inner, outer], axis=1)
    quadratic = (
        density + (places @ slope[..., None] - places**2 @ leverages[..., None] / 2)[..., 0].T
    )
    etas = mean + (places @ (root @ axes).mT).transpose(1, 0, 2)
    log_weights = -np.logaddexp(0, quadratic - exact.left_out)
    true = _weighted(likelihood.log_density(rows, etas, psi), log_weights)
    error = true - _weighted(quadratic, log_weights)
    pairs = likelihood.pair_log_densities(rows, etas, psi) + log_weights[..., None]
    return Scores(
        exact.mean + error[0],
        np.maximum(exact.variance + error[1], 0),
        exact.predictive + error[2],
        exact.left_out + error[3],
        log_sum(pairs) - log_sum(log_weights)[:, None],
        mean + _times(root @ axes, exact.left_out_mean),
        root @ axes @ exact.left_out_covariance @ (root @ axes).mT,
    )


def _own_turns(rows: Observations, size: int) -> np.ndarray:
    """A rotation for each row, so that like rows do not all make the same error.

    It follows from the row's values, and so not from its place in the table.
    """
    keys = 1e3 * np.sqrt(rows.filled + 0.1).sum(axis=1)
    rates = np.sqrt(np.arange(size**2) + np.pi).reshape(size, size)
    return np.linalg.qr(np.sin(keys[:, None, None] * rates))[0]


def _closed_form(
    density: np.ndarray,
    score: np.ndarray,
    curvature: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> Scores:
    """For ℓ = density + scoreᵀd − dᵀWd/2, where d = eta − mean is N(0, V)."""
    leverage, unit = covariance @ curvature, np.eye(mean.shape[1])
    pushed = _times(covariance, score)
    twice = np.linalg.solve(unit + leverage, pushed[..., None])[..., 0]
    without = np.linalg.solve(unit - leverage, covariance)
    error = _times(without, score)
    return Scores(
        density - np.einsum("npp->n", leverage) / 2,
        _dot(score, pushed) + np.einsum("npq,nqp->n", leverage, leverage) / 2,
        density + (_dot(score, twice) - np.linalg.slogdet(unit + leverage)[1]) / 2,
        density - (_dot(score, error) - np.linalg.slogdet(unit - leverage)[1]) / 2,
        np.empty(0),
        mean - error,
        without,
    )


def _weighted(densities: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """The first four scores, from points weighted to follow the left-out distribution."""
    joint = log_weights + densities
    total = log_sum(joint)
    posterior = np.exp(joint - total)
    densities = np.where(posterior > 0, densities, total)
    mean = (posterior * densities).sum(axis=0)
    variance = (posterior * (densities - mean) ** 2).sum(axis=0)
    return np.array([mean, variance, log_sum(joint + densities) - total, total])


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("npq,nq->np", matrices, vectors)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("np,np->n", first, second)
