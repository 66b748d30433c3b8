"""From weighted draws to an answer. Errors come from a jackknife over consecutive batches."""

import logging
from typing import NamedTuple

import numpy as np
from scipy import special

BATCHES = 100
LOWER_LEVELS = [0.001, 0.0025, 0.005, 0.0075, 0.01, 0.015, 0.02, 0.025, 0.03, 0.04, 0.05, 0.06]
LOWER_LEVELS += [0.08, 0.1, 0.2, 0.3, 0.4]
LEVELS = [*LOWER_LEVELS, 0.5, *(round(1 - level, 4) for level in reversed(LOWER_LEVELS))]

logger = logging.getLogger(__name__)


class Draws(NamedTuple):
    """One draw, or many along a first axis. Moments are given the draw; ℓ = log p(y_i | η_i)."""

    log_weight: np.ndarray
    left_out: np.ndarray  # log p(y_i | the other rows, the draw)
    mean: np.ndarray  # E ℓ
    variance: np.ndarray  # Var ℓ
    predictive: np.ndarray  # log E exp ℓ
    eta_mean: np.ndarray
    eta_variance: np.ndarray
    hyperparameters: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def joined(cls, several):
        return cls(*map(np.concatenate, zip(*several, strict=True)))


class Summary(NamedTuple):
    """Arrays hold the estimate first, and then the estimates without each batch."""

    left_out: np.ndarray
    waic: np.ndarray
    row_means: np.ndarray
    row_sds: np.ndarray
    hyperparameters: dict
    coefficients: dict
    tail_effective_size: float

    def with_independent(self, other):
        """For a likelihood with a second factor that shares no parameter, and no alr predictor."""
        return self._replace(
            left_out=self.left_out + other.left_out,
            waic=self.waic + other.waic,
            hyperparameters=self.hyperparameters | other.hyperparameters,
            coefficients=self.coefficients | other.coefficients,
            tail_effective_size=min(self.tail_effective_size, other.tail_effective_size),
        )


def means(weights, values):
    """The weighted mean over the first axis, and then the same without each batch."""
    pairs = zip(np.array_split(weights, BATCHES), np.array_split(values, BATCHES), strict=True)
    sums, totals = zip(*((np.tensordot(w, v, 1), w.sum()) for w, v in pairs), strict=True)
    included = np.vstack([np.ones(BATCHES), 1 - np.eye(BATCHES)])
    return np.tensordot(included / (included @ totals)[:, None], sums, 1)


def log_means(log_weights, logs):
    """`means` of exp(logs), on the log scale."""
    terms = special.log_softmax(log_weights)[:, None] + logs
    top = terms.max(axis=0)
    ones = np.ones(len(terms))
    total = means(ones, special.softmax(log_weights))
    return top + np.log(means(ones, np.exp(terms - top)) / total[:, None])


def error(estimates):
    return np.sqrt((BATCHES - 1) * estimates[1:].var(axis=0))


def quantiles(weights, values):
    """At `LEVELS`; and how many independent draws would fix the 95% interval as well."""
    order = np.argsort(values)
    positions = np.cumsum(weights[order]) - weights[order] / 2
    ends = np.interp([0.025, 0.975], positions, values[order])
    tail_error = error(means(weights, values[:, None] < ends)).max()
    return np.interp(LEVELS, positions, values[order]), 0.025 * 0.975 / tail_error**2


def summarised(draws, hyperparameter_names, coefficient_names):
    weights = special.softmax(draws.log_weight)
    variance = means(weights, draws.variance + draws.mean**2) - means(weights, draws.mean) ** 2
    waic = 2 * (variance - log_means(draws.log_weight, draws.predictive)).sum(axis=1)
    row_means = means(weights, draws.eta_mean)
    row_variances = means(weights, draws.eta_variance + (draws.eta_mean - row_means[0]) ** 2)
    hyperparameters, coefficients, sizes = {}, {}, {}
    for name, values in zip(hyperparameter_names, draws.hyperparameters.T, strict=True):
        hyperparameters[name], sizes[name] = quantiles(weights, values)
    for name, values in zip(coefficient_names, draws.coefficients.T, strict=True):
        coefficients[name], sizes[name] = quantiles(weights, values)
    logger.info("The tails are least certain for %s", min(sizes, key=sizes.get))
    return Summary(
        -log_means(draws.log_weight, -draws.left_out),
        waic,
        row_means,
        np.sqrt(row_variances[0]),
        hyperparameters,
        coefficients,
        min(sizes.values()),
    )


def rounded(values, digits=5):
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()


def answer(summary, method):
    """What is stored. `exact_cases` describes the keys."""
    lcpo = -summary.left_out.mean(axis=1)
    row_errors = error(summary.row_means) / summary.row_sds
    return {
        "method": method,
        "lcpo_joint": rounded(lcpo[0]),
        "lcpo_error": rounded(error(lcpo), 2),
        "waic": rounded(summary.waic[0], 6),
        "waic_error": rounded(error(summary.waic), 2),
        "row_mean_error": rounded(np.sqrt((row_errors**2).mean()), 2),
        "tail_effective_size": round(summary.tail_effective_size),
        "levels": LEVELS,
        "hyperparameters": {name: rounded(q) for name, q in summary.hyperparameters.items()},
        "coefficients": {name: rounded(q) for name, q in summary.coefficients.items()},
        "left_out": rounded(summary.left_out[0]),
        "left_out_errors": rounded(error(summary.left_out), 2),
        "row_means": rounded(summary.row_means[0]),
        "row_sds": rounded(summary.row_sds),
    }
