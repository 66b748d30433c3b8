"""The rows' scores, summed over points θ_r with the weights w_r.

A row's E ℓ, E ℓ² and E exp ℓ are plain weighted means. Leaving the row out also reweights θ. With
p_r = p(row | the other rows, θ_r), the new weights are the importance ratios w_r / p_r, so

    p(row | the other rows) = Σ w_r / Σ (w_r / p_r),

which is a weighted harmonic mean. The row's other left-out terms are means under those ratios,
whose effective number is (Σ w_r / p_r)² / Σ (w_r / p_r)².
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Replicates, Scores

# These stand for zero and for its logarithm, where an infinity would lead to NaN.
_TINY = 1e-300
_LOG_OF_ZERO = -1e300


class Sums(NamedTuple):
    """Sums over some of the points. Two of them add with `plus`.

    The weights have a row for the mixture itself, and then one for each replicate. The first seven
    sums have a first axis for those, and the others use the mixture's weights alone. The rows of
    the data run along the last axis.
    """

    weight: np.ndarray  # Σ w
    eta_mean: np.ndarray  # Σ w E η
    log_density: np.ndarray  # Σ w E ℓ
    squared_log_density: np.ndarray  # Σ w E ℓ²
    left_out_weight: np.ndarray  # Σ w, over the points at which p has digits
    log_predictive: np.ndarray  # log Σ w E exp ℓ
    log_ratio_sum: np.ndarray  # log Σ w / p
    log_squared_ratio_sum: np.ndarray  # log Σ (w / p)²
    left_out_log_density: np.ndarray  # Σ w log p
    log_pairs: np.ndarray  # log Σ (w / p) × the left-out density of each coordinate
    # These two are not sums but means under the ratios: of η and of ηηᵀ, given the other rows.
    left_out_mean: np.ndarray
    left_out_square: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, scores: Scores, means: np.ndarray) -> "Sums":
        """Sum the scores and the `means` of eta, which have the points first and the rows last."""
        has_digits = np.isfinite(scores.left_out)
        if not has_digits.all():
            scores = _with_finite_left_out_terms(scores, has_digits)

        mixture_weights = weights[0] + _TINY
        log_weights = np.log(mixture_weights)[:, None]
        log_ratios = np.where(has_digits, log_weights - scores.left_out, _LOG_OF_ZERO)
        log_ratio_sum, ratios = _log_weighted_sum(weights / mixture_weights, log_ratios)
        ratios /= ratios.sum(axis=0)

        log_predictive, _ = _log_weighted_sum(weights, scores.predictive)
        log_pair_terms = log_ratios[:, None] + scores.left_out_pairs
        log_pairs, _ = _log_weighted_sum(np.ones(len(ratios)), log_pair_terms)
        weighted_means = ratios[:, None] * scores.left_out_mean
        left_out_square = np.einsum("rn,rpqn->pqn", ratios, scores.left_out_covariance)
        left_out_square += np.einsum("rpn,rqn->pqn", weighted_means, scores.left_out_mean)
        return cls(
            weight=weights.sum(axis=1, keepdims=True),
            eta_mean=np.tensordot(weights, means, 1),
            log_density=weights @ scores.mean,
            squared_log_density=weights @ (scores.variance + scores.mean**2),
            left_out_weight=weights @ has_digits,
            log_predictive=log_predictive,
            log_ratio_sum=log_ratio_sum,
            log_squared_ratio_sum=2 * log_ratio_sum[0] + np.log((ratios**2).sum(axis=0)),
            left_out_log_density=weights[0] @ np.where(has_digits, scores.left_out, 0),
            log_pairs=log_pairs,
            left_out_mean=weighted_means.sum(axis=0),
            left_out_square=left_out_square,
        )

    def plus(self, other: "Sums") -> "Sums":
        """Return the sums over the points of both."""
        log_ratio_sum = np.logaddexp(self.log_ratio_sum, other.log_ratio_sum)
        # The other's points hold this share of each row's ratios.
        share = np.exp(other.log_ratio_sum[0] - log_ratio_sum[0])
        return Sums(
            weight=self.weight + other.weight,
            eta_mean=self.eta_mean + other.eta_mean,
            log_density=self.log_density + other.log_density,
            squared_log_density=self.squared_log_density + other.squared_log_density,
            left_out_weight=self.left_out_weight + other.left_out_weight,
            log_predictive=np.logaddexp(self.log_predictive, other.log_predictive),
            log_ratio_sum=log_ratio_sum,
            log_squared_ratio_sum=np.logaddexp(
                self.log_squared_ratio_sum, other.log_squared_ratio_sum
            ),
            left_out_log_density=self.left_out_log_density + other.left_out_log_density,
            log_pairs=np.logaddexp(self.log_pairs, other.log_pairs),
            left_out_mean=(1 - share) * self.left_out_mean + share * other.left_out_mean,
            left_out_square=(1 - share) * self.left_out_square + share * other.left_out_square,
        )

    def finished(self, *, held_out: bool = False) -> tuple[Scores, Replicates]:
        """Return the mixture's scores, with the rows along their first axis, and the replicates.

        Rows that were `held_out` never weighed theta, so their left-out density is the predictive.
        """
        mean = self.log_density / self.weight
        variance = np.maximum(self.squared_log_density / self.weight - mean**2, 0)
        predictive = self.log_predictive - np.log(self.weight)
        if held_out:
            left_out = predictive.copy()
            left_out_points = np.full_like(self.log_squared_ratio_sum, np.nan)
        else:
            left_out = np.log(self.left_out_weight) - self.log_ratio_sum
            left_out_points = np.exp(2 * self.log_ratio_sum[0] - self.log_squared_ratio_sum)

        # A row has no left-out density if too much of the posterior gave it no digits.
        lost_share = 1 - self.left_out_weight[0] / self.weight[0]
        is_lost = lost_share > settings.MOST_WITHOUT_DIGITS
        left_out[:, is_lost] = np.nan
        left_out_points[is_lost] = np.nan
        left_out_pairs = np.where(is_lost, np.nan, self.log_pairs - self.log_ratio_sum[0])
        products_of_means = self.left_out_mean[:, None] * self.left_out_mean

        scores = Scores(
            mean=mean[0],
            variance=variance[0],
            predictive=predictive[0],
            left_out=left_out[0],
            left_out_pairs=left_out_pairs.T,
            left_out_mean=self.left_out_mean.T,
            left_out_covariance=(self.left_out_square - products_of_means).T,
        )
        replicates = Replicates(
            # A row that a table cannot score is patched, and adds nothing to the error.
            waic=2 * np.nansum(variance - predictive, axis=1),
            left_out=left_out,
            means=(self.eta_mean / self.weight[..., None]).mT,
            left_out_points=left_out_points,
            reweighting=self.left_out_log_density / self.left_out_weight[0] - left_out[0],
        )
        return scores, replicates


def _with_finite_left_out_terms(scores: Scores, has_digits: np.ndarray) -> Scores:
    """Put zeros for the left-out terms that get no weight, so that NaN does not spread."""
    return scores._replace(
        left_out_pairs=np.where(has_digits[:, None], scores.left_out_pairs, 0),
        left_out_mean=np.where(has_digits[:, None], scores.left_out_mean, 0),
        left_out_covariance=np.where(has_digits[:, None, None], scores.left_out_covariance, 0),
    )


def _log_weighted_sum(weights: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return log Σ weight × exp(log) over the points, and those exponentials up to a factor."""
    largest = logs.max(axis=0)
    scaled = np.exp(logs - largest)
    return largest + np.log(np.tensordot(weights, scaled, 1) + _TINY), scaled
