"""What each row contributes to DIC, WAIC and the leave-one-out scores, given theta."""

from typing import NamedTuple

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.linalg.points import normal_points, symmetric_power

# A row with full leverage has no leave-one-out distribution; this keeps it finite.
_MOST_LEVERAGE = 1 - 1e-9


class Scores(NamedTuple):
    """For each row, with ℓ its log density."""

    mean: np.ndarray  # E ℓ
    variance: np.ndarray  # Var ℓ
    predictive: np.ndarray  # log E exp ℓ
    left_out: np.ndarray  # log p(row | the other rows)
    left_out_pairs: np.ndarray  # the same for each coordinate alone
    left_out_mean: np.ndarray  # of eta, given the other rows
    left_out_covariance: np.ndarray


def score_rows(
    likelihood: Likelihood,
    rows: Observations,
    psi: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
    expansion: tuple[np.ndarray, np.ndarray] | None,
    points: int,
) -> Scores:
    """In closed form for a quadratic ℓ; otherwise with a correction from fixed points."""
    eta = mean if expansion is None else expansion[0]
    density = likelihood.log_density(rows, eta, psi)
    score, curvature = likelihood.derivatives(rows, eta, psi)
    if expansion is None:
        exact = _closed_form(density, score, curvature, mean, covariance)
        spread = np.diagonal(exact.left_out_covariance + likelihood.noise(psi), 0, 1, 2)
        squares = (likelihood.coordinates(rows) - exact.left_out_mean) ** 2 / spread
        return exact._replace(left_out_pairs=-(squares + np.log(2 * np.pi * spread)) / 2)

    # The row's own skew comes back through its true likelihood, so take it out of the mean.
    mean = mean + _times(covariance, expansion[1])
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
    inner = normal_points(points, slope.shape[1]) @ axes
    outer = exact.left_out_mean[:, None] + inner / np.sqrt(1 - leverages)[:, None]
    places = np.concatenate([inner, outer], axis=1)
    quadratic = density + (places @ slope[..., None] - places**2 @ leverages[..., None] / 2)[..., 0].T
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
        _log_sum(pairs) - _log_sum(log_weights)[:, None],
        mean + _times(root @ axes, exact.left_out_mean),
        root @ axes @ exact.left_out_covariance @ (root @ axes).mT,
    )


def _closed_form(
    density: np.ndarray, score: np.ndarray, curvature: np.ndarray, mean: np.ndarray, covariance: np.ndarray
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
    total = _log_sum(joint)
    posterior = np.exp(joint - total)
    densities = np.where(posterior > 0, densities, total)
    mean = (posterior * densities).sum(axis=0)
    variance = (posterior * (densities - mean) ** 2).sum(axis=0)
    return np.array([mean, variance, _log_sum(joint + densities) - total, total])


def _log_sum(logs: np.ndarray) -> np.ndarray:
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("npq,nq->np", matrices, vectors)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("np,np->n", first, second)


class Mixture:
    """Sums the rows' scores over theta, one point at a time."""

    def __init__(self) -> None:
        self._sums: list[np.ndarray] = []
        self._total = 0.0

    def add(self, weight: float, scores: Scores) -> None:
        # Leaving a row out also reweights theta, by 1 / p(row | the others, theta).
        log_weight = np.log(weight)
        reweighted = log_weight - scores.left_out
        mean = scores.left_out_mean
        linear = [weight * scores.mean, weight * (scores.variance + scores.mean**2)]
        logs = [log_weight + scores.predictive, reweighted, reweighted[:, None] + scores.left_out_pairs]
        running = [mean, scores.left_out_covariance + mean[:, :, None] * mean[:, None]]
        self._total += weight
        if not self._sums:
            self._sums = linear + logs + running
            return
        sums = self._sums
        sums[:2] = map(np.add, sums[:2], linear)
        with np.errstate(invalid="ignore"):
            sums[2:5] = map(np.logaddexp, sums[2:5], logs)
        share = np.exp(reweighted - sums[3])
        sums[5] = sums[5] + share[:, None] * (running[0] - sums[5])
        sums[6] += share[:, None, None] * (running[1] - sums[6])

    def scores(self) -> Scores:
        first, second, predictive, reweighted, pairs, mean, square = self._sums
        log_total = np.log(self._total)
        return Scores(
            first / self._total,
            np.maximum(second / self._total - (first / self._total) ** 2, 0),
            predictive - log_total,
            log_total - reweighted,
            pairs - reweighted[:, None],
            mean,
            square - mean[:, :, None] * mean[:, None],
        )
