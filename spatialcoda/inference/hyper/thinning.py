"""Thinning picks a few points to stand for a large sample, since the rows are scored at each.

Each group is thinned by systematic sampling. Of many such thinnings the best balanced is kept,
and its weights are calibrated: some functions of theta get the means that the whole sample has.
"""

from itertools import chain, combinations, islice

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.hyper.sample import GROUPS, WeightedSample, leaving_out
from spatialcoda.numerics.points import symmetric_power
from spatialcoda.numerics.weights import calibrated

# So far out, a row's left-out density is rounding, which its reciprocal would magnify.
_NEGLIGIBLE = 1e-16


def thin(
    sample: WeightedSample, log_scales: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return about `count` points, and rows of weights: with all groups, and then without each.

    `log_scales` holds the log of the noise's scale at each point, which the scores follow most.
    """
    weights = sample.weights
    if 2 * count >= len(weights):
        # So slight a thinning would add noise, and save little.
        counted = weights > _NEGLIGIBLE
        return sample.thetas[counted], sample.jackknife_weights[:, counted]

    log_scales = np.where(weights > 0, log_scales, 0)
    emphasis = _emphasis(sample, log_scales)
    features = _features(sample, log_scales, emphasis, count)
    targets = sample.jackknife_weights @ features

    candidates, pick_weights = _systematic_thinnings(sample, log_scales, emphasis, count, rng)
    best = _best_balanced(candidates, pick_weights, features, targets[0])
    picks, repeats = np.unique(best, return_counts=True)
    uncalibrated = leaving_out(sample.groups[picks]) * repeats * pick_weights[picks] + 1e-300
    return sample.thetas[picks], calibrated(uncalibrated, features[picks], targets)


def _systematic_thinnings(
    sample: WeightedSample,
    log_scales: np.ndarray,
    emphasis: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a row of `count` picks for each candidate, and each point's weight if it is picked.

    A group's picks lie evenly along its order of noise, from a random shift.
    """
    order = np.lexsort((log_scales, sample.groups))
    rates = sample.weights * emphasis + 1e-300
    totals = np.cumsum(rates[order])
    masses = np.bincount(sample.groups, rates)
    # The axes of these three are candidates × groups × picks.
    shifts = rng.random((max(settings.THINNED_CANDIDATES // count, 1), GROUPS, 1))
    fractions = (np.arange(count // GROUPS) + shifts) / (count // GROUPS)
    levels = (np.cumsum(masses) - masses)[:, None] + masses[:, None] * fractions
    candidates = order[np.searchsorted(totals[:-1], levels.reshape(-1, count), "right")]
    return candidates, masses[sample.groups] / emphasis


def _best_balanced(
    candidates: np.ndarray, pick_weights: np.ndarray, features: np.ndarray, target: np.ndarray
) -> np.ndarray:
    """Return the candidate whose weighted means of the features are nearest to the target."""
    weights = pick_weights[candidates]
    sums = np.einsum("cn,cnf->cf", weights, features[candidates])
    imbalances = sums / weights.sum(axis=1, keepdims=True) - target
    return candidates[(imbalances**2).sum(axis=1).argmin()]


def _emphasis(sample: WeightedSample, log_scales: np.ndarray) -> np.ndarray:
    """Return how many times more picks each point deserves than its weight would give it.

    Left-out rows and variances depend on where the posterior is low, or far from its centre.
    WAIC averages a density that grows as the noise vanishes.
    """
    weights = sample.weights
    densities = np.exp(np.minimum(weights @ log_scales - log_scales, settings.MOST_EMPHASIS))
    scores = _standardised(sample.thetas, weights)
    correlation = (scores.T * weights) @ scores + 1e-9 * np.eye(scores.shape[1])
    squares = ((scores @ symmetric_power(correlation, -0.5)) ** 2).mean(axis=1)
    tails = 1 + np.exp(np.minimum(settings.TAIL_EMPHASIS * sample.depths(), settings.MOST_EMPHASIS))
    parts = np.array([tails, densities, squares])
    return (parts / (parts @ weights)[:, None]).mean(axis=0)


def _features(
    sample: WeightedSample, log_scales: np.ndarray, emphasis: np.ndarray, count: int
) -> np.ndarray:
    """Return as many standardised functions of theta as `count` points can match, best first."""
    weights = sample.weights
    scores = _standardised(sample.thetas, weights).T
    scales = _standardised(log_scales, weights)
    scale_columns = [scales] if scales.any() else []
    columns = chain(
        [*scale_columns, *scores, sample.depths(), emphasis],
        (column**2 for column in [*scale_columns, *scores]),
        # An intercept's variance and an outlier's left-out weight grow exponentially along axes.
        (np.exp(column.clip(max=settings.MOST_EMPHASIS)) for column in [*-scores, *scores]),
        (first * second for first, second in combinations(scores, 2)),
    )
    chosen = islice(columns, min(count // settings.POINTS_PER_FEATURE, settings.MOST_FEATURES))
    return _standardised(np.column_stack(list(chosen)), weights)


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give each column a weighted mean of zero, and an sd of one unless it is constant."""
    centred = values - weights @ values
    return centred / np.sqrt(weights @ centred**2 + 1e-20)
