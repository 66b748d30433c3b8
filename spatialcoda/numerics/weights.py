"""Weighted samples: their effective size, and the choice of a few points that stand for many.

Weights w have the effective sample size (Σ wᵢ)² / Σ wᵢ².

Calibration changes them as little as it can, in relative entropy, so that features f get target
means. With zᵢ = (fᵢ − target) / sd(f), that is an exponential tilt:

    w̃ᵢ ∝ wᵢ exp(λᵀzᵢ),    where λ minimises  log Σ wᵢ exp(λᵀzᵢ) + ½ penalty ‖λ‖².
"""

from itertools import chain, combinations, islice

import numpy as np
from scipy import special

# Tempering tries these powers in turn.
_TEMPERING_POWERS = np.linspace(1, 0.05, 20)

_TILT_PENALTY = 1e-3
_MOST_NEWTON_STEPS = 25
# No Newton step changes a log weight by more than this.
_LARGEST_LOG_CHANGE = 2
# Calibration ends when a step would change the weights by less than this fraction.
_CALIBRATED_CHANGE = 1e-4
# A feature whose sd is below this fraction of its mean counts as constant, and is ignored.
_CONSTANT_FEATURE = 1e-7
# These floors under an sd keep the division by it finite.
_RELATIVE_SD_FLOOR = 1e-9
_ABSOLUTE_SD_FLOOR = 1e-12
_VARIANCE_FLOOR = 1e-300

# Thinning keeps no more moments than one for this many picks.
_PICKS_PER_MOMENT = 2
_MOST_PRODUCTS = 48


def effective_size(weights: np.ndarray) -> float:
    """Return Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def log_sum(logs: np.ndarray) -> np.ndarray:
    """Return log Σ exp over the first axis. The checks in SciPy's take longer than the sum."""
    largest = logs.max(axis=0)
    return largest + np.log(np.exp(logs - largest).sum(axis=0))


def weighted_quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Interpolate quantiles, with each value at the middle of its weight."""
    order = np.argsort(values)
    return np.interp(levels, np.cumsum(weights[order]) - weights[order] / 2, values[order])


def tempered(weights: np.ndarray, least: float) -> np.ndarray:
    """Raise the weights to the highest power, up to one, that leaves an effective size of `least`.

    If no power does, the lowest is used. The result sums to one.
    """
    for power in _TEMPERING_POWERS:
        flatter = weights**power
        if effective_size(flatter) >= least:
            break
    return flatter / flatter.sum()


def resampled(weights: np.ndarray, count: int, shift: float | np.ndarray = 0.5) -> np.ndarray:
    """Return `count` indices by systematic resampling, which gives each point its due share.

    Each pick has an equal stretch of the cumulative weight, and lies at `shift` of its length.
    """
    cumulative = np.cumsum(weights)
    levels = (np.arange(count) + shift) / count * cumulative[-1]
    return np.searchsorted(cumulative[:-1], levels, side="right")


def stratified(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return weights for each of `count` equally likely strata, from the least values upwards.

    The given `weights` sum to one. A point on a border is shared, so they are the strata's mean.
    """
    order = np.argsort(values, kind="stable")
    cumulative = count * np.append(0, np.cumsum(weights[order]))
    shares = np.diff((cumulative - np.arange(count)[:, None]).clip(0, 1))
    return shares[:, np.argsort(order)]


def calibrated(weights: np.ndarray, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the nearest positive weights that give the features (n × J) their target means.

    `weights` and `targets` have a row for each sample, and the samples share their n points.
    The light penalty lets a target go that lies beyond the points' reach.
    """
    deviations = _standardised_deviations(features, targets, weights[0])
    with np.errstate(divide="ignore"):
        log_weights = np.log(weights)
    tilt = np.zeros((*targets.shape, 1))
    ridge = _TILT_PENALTY * np.eye(features.shape[1])
    for _ in range(_MOST_NEWTON_STEPS):
        weights = special.softmax(log_weights + (deviations @ tilt)[..., 0], axis=1)
        # The gradient and Hessian of the log sum are the mean and covariance of z.
        mean = weights[:, None] @ deviations
        covariance = (deviations.mT * weights[:, None]) @ deviations - mean.mT @ mean
        step = np.linalg.solve(covariance + ridge, mean.mT + _TILT_PENALTY * tilt)

        log_changes = deviations @ step
        mean_square_changes = weights[:, None] @ log_changes**2
        if mean_square_changes.max() < _CALIBRATED_CHANGE**2:
            break
        largest_changes = np.abs(log_changes).max(axis=1, keepdims=True)
        tilt -= step / np.maximum(largest_changes / _LARGEST_LOG_CHANGE, 1)
    return weights


def thinned(
    points: np.ndarray, weights: np.ndarray, count: int, shifts: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices and weights of at most `count` points that keep the means and covariances.

    With too few points for all those moments, the means come first. If `weights` has several rows,
    the first picks the points, and each gets its own new weights. Each row of `shifts` gives a
    candidate, as in `resampled`, and the one whose means are nearest is taken.
    """
    if len(points) <= count:
        return np.arange(len(points)), weights
    rows = np.atleast_2d(weights)
    offsets = points - rows[0] @ points
    scores = offsets / np.sqrt(rows[0] @ offsets**2 + _VARIANCE_FLOOR)
    # Variances come from the tails, so those get more picks, of less weight.
    emphasis = 1 + (scores**2).mean(axis=1)
    rates = rows[0] * emphasis
    candidates = np.atleast_2d(resampled(rates, count, 0.5 if shifts is None else shifts))
    imbalances = (scores[candidates] / emphasis[candidates, None]).sum(axis=1)
    picks, repeats = np.unique(candidates[(imbalances**2).sum(axis=1).argmin()], return_counts=True)
    pick_weights = rows[:, picks] * repeats / rates[picks] + _VARIANCE_FLOOR

    products = (first * second for first, second in combinations(offsets.T, 2))
    # Covariances matter less. Picks that are not balanced can carry only half as many moments.
    room = count // _PICKS_PER_MOMENT // (2 if shifts is None else 1) - 2 * points.shape[1]
    moments = chain(points.T, offsets.T**2, islice(products, np.clip(room, 0, _MOST_PRODUCTS)))
    features = np.column_stack(list(islice(moments, count // _PICKS_PER_MOMENT)))
    new_weights = calibrated(pick_weights, features[picks], rows @ features)
    return picks, new_weights.reshape(*weights.shape[:-1], -1)


def _standardised_deviations(
    features: np.ndarray, targets: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return z, as samples × n × J. It is zero for a constant feature."""
    means = np.average(features, axis=0, weights=weights)
    sds = np.sqrt(np.average((features - means) ** 2, axis=0, weights=weights))
    least_sds = _RELATIVE_SD_FLOOR * np.abs(means) + _ABSOLUTE_SD_FLOOR
    deviations = (features - targets[:, None]) / np.maximum(sds, least_sds)
    varies = sds > _CONSTANT_FEATURE * np.abs(means)
    return deviations * varies
