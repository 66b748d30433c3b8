"""The rows' scores, summed over weighted theta.

Leaving row i out also reweights theta, by 1 / p(row i | the others, theta). So its left-out
density is a weighted harmonic mean, and its left-out moments take those new weights.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Replicates, Scores


class Sums(NamedTuple):
    """Sums over some points. The rows run along the last axis.

    The first seven have a first axis for the rows of weights. Two sums add with `plus`.
    """

    weight: np.ndarray
    means: np.ndarray
    log_density: np.ndarray
    squared_log_density: np.ndarray
    # The weight of the points whose left-out density has digits.
    left_out_weight: np.ndarray
    log_predictive: np.ndarray
    log_reciprocal: np.ndarray
    log_squared_reciprocal: np.ndarray
    log_pairs: np.ndarray
    # These two are averages, under the left-out weights.
    left_out_mean: np.ndarray
    left_out_square: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, scores: Scores, means: np.ndarray) -> "Sums":
        """The scores, and the `means` of eta, have the points first and the rows last."""
        served = np.isfinite(scores.left_out)
        if not served.all():
            scores = _without_gaps(scores, served)
        log_weights = np.log(weights[0] + 1e-300)[:, None]
        log_ratios = np.where(served, log_weights - scores.left_out, -1e300)
        log_reciprocal, ratios = _log_sums(weights / (weights[0] + 1e-300), log_ratios)
        ratios /= ratios.sum(axis=0)
        weighted_means = ratios[:, None] * scores.left_out_mean
        square = np.einsum("rn,rpqn->pqn", ratios, scores.left_out_covariance)
        square += np.einsum("rpn,rqn->pqn", weighted_means, scores.left_out_mean)
        return cls(
            weights.sum(axis=1, keepdims=True),
            np.tensordot(weights, means, 1),
            weights @ scores.mean,
            weights @ (scores.variance + scores.mean**2),
            weights @ served,
            _log_sums(weights, scores.predictive)[0],
            log_reciprocal,
            2 * log_reciprocal[0] + np.log((ratios**2).sum(axis=0)),
            _log_sums(np.ones(len(ratios)), log_ratios[:, None] + scores.left_out_pairs)[0],
            weighted_means.sum(axis=0),
            square,
        )

    def plus(self, other: "Sums") -> "Sums":
        log_reciprocal = np.logaddexp(self.log_reciprocal, other.log_reciprocal)
        share = np.exp(other.log_reciprocal[0] - log_reciprocal[0])
        return Sums(
            self.weight + other.weight,
            self.means + other.means,
            self.log_density + other.log_density,
            self.squared_log_density + other.squared_log_density,
            self.left_out_weight + other.left_out_weight,
            np.logaddexp(self.log_predictive, other.log_predictive),
            log_reciprocal,
            np.logaddexp(self.log_squared_reciprocal, other.log_squared_reciprocal),
            np.logaddexp(self.log_pairs, other.log_pairs),
            (1 - share) * self.left_out_mean + share * other.left_out_mean,
            (1 - share) * self.left_out_square + share * other.left_out_square,
        )

    def finished(self, *, held_out: bool = False) -> tuple[Scores, Replicates]:
        """The scores, with their rows along the first axis.

        Rows that were `held_out` never weighed theta, so their predictive density is left out.
        """
        mean = self.log_density / self.weight
        variance = np.maximum(self.squared_log_density / self.weight - mean**2, 0)
        predictive = self.log_predictive - np.log(self.weight)
        left_out = np.log(self.left_out_weight) - self.log_reciprocal
        if held_out:
            left_out = predictive.copy()
        unserved = 1 - self.left_out_weight[0] / self.weight[0] > settings.MOST_UNSERVED
        left_out[:, unserved] = np.nan
        scores = Scores(
            mean[0],
            variance[0],
            predictive[0],
            left_out[0],
            np.where(unserved, np.nan, self.log_pairs - self.log_reciprocal[0]).T,
            self.left_out_mean.T,
            (self.left_out_square - self.left_out_mean[:, None] * self.left_out_mean).T,
        )
        waic = 2 * (variance - predictive).sum(axis=1)
        means = (self.means / self.weight[..., None]).mT
        points = np.exp(2 * self.log_reciprocal[0] - self.log_squared_reciprocal)
        points[unserved | held_out] = np.nan
        return scores, Replicates(waic, left_out, means, points)


def _without_gaps(scores: Scores, served: np.ndarray) -> Scores:
    """With zeros for the left-out terms that get no weight, so that NaN does not spread."""
    return scores._replace(
        left_out_pairs=np.where(served[:, None], scores.left_out_pairs, 0),
        left_out_mean=np.where(served[:, None], scores.left_out_mean, 0),
        left_out_covariance=np.where(served[:, None, None], scores.left_out_covariance, 0),
    )


def _log_sums(weights: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log Σ weight × exp, over the first axis; and those exponentials, up to a factor."""
    top = logs.max(axis=0)
    scaled = np.exp(logs - top)
    return top + np.log(np.tensordot(weights, scaled, 1) + 1e-300), scaled
