"""Weighted samples: their size, and few points that stand for many."""

import numpy as np
from scipy import special

# Calibration ends when a step would change the weights by less than this fraction.
_CALIBRATED_CHANGE = 1e-4


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


def log_sum(logs: np.ndarray) -> np.ndarray:
    """log Σ exp, over the first axis. SciPy's checks take longer than the sum."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


def tempered(weights: np.ndarray, least: float) -> np.ndarray:
    """The highest power of the weights, up to one, whose effective size is at least `least`."""
    for power in np.linspace(1, 0.05, 20):
        flatter = weights**power
        if effective_size(flatter) >= least:
            break
    return flatter / flatter.sum()


def resampled(weights: np.ndarray, count: int, shift: float = 0.5) -> np.ndarray:
    """Systematic sampling, which gives each point its due share of the picks."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals[:-1], (np.arange(count) + shift) / count * totals[-1], "right")


def calibrated(weights: np.ndarray, features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The nearest positive weights that give the features (n × J) their target means.

    `weights` and `targets` have a row for each sample. A light penalty lets a target go that
    lies beyond the points' reach.
    """
    middle = np.average(features, 0, weights[0])
    scale = np.sqrt(np.average((features - middle) ** 2, 0, weights[0]))
    offsets = (features - targets[:, None]) / np.maximum(scale, 1e-9 * np.abs(middle) + 1e-12)
    offsets = offsets * (scale > 1e-7 * np.abs(middle))
    with np.errstate(divide="ignore"):
        logs, tilt, penalty = np.log(weights), np.zeros((*targets.shape, 1)), 1e-3
    for _ in range(25):
        weights = special.softmax(logs + (offsets @ tilt)[..., 0], axis=1)
        mean = weights[:, None] @ offsets
        spread = (offsets.mT * weights[:, None]) @ offsets - mean.mT @ mean
        step = np.linalg.solve(spread + penalty * np.eye(len(middle)), mean.mT + penalty * tilt)
        changes = offsets @ step
        if (weights[:, None] @ changes**2).max() < _CALIBRATED_CHANGE**2:
            break
        tilt -= step / np.maximum(np.abs(changes).max(axis=1, keepdims=True) / 2, 1)
    return weights


def thinned(points: np.ndarray, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The positions and weights of at most `count` points, with the same means and variances."""
    if len(weights) <= count:
        return np.arange(len(weights)), weights
    squares = (points - weights @ points) ** 2
    # Variances come from the tails, so those get more picks, of less weight.
    emphasis = 1 + (squares / (weights @ squares + 1e-300)).mean(axis=1)
    picks, repeats = np.unique(resampled(weights * emphasis, count), return_counts=True)
    features, first = np.hstack([points, squares])[:, : count // 3], repeats / emphasis[picks]
    return picks, calibrated(first[None], features[picks], (weights @ features)[None])[0]
