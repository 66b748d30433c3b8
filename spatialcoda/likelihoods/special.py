"""Special functions that stay accurate and quick from tiny to huge concentrations."""

from functools import cache

import numpy as np
from scipy import ndimage, special

_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6])
_SHIFT = 8
_LOG_SHAPES, _SCORES = np.linspace(-14, 16, 301), np.linspace(-6, 6, 481)


def scaled_log_gamma(order: int, x: np.ndarray) -> np.ndarray:
    """xᵏ times the k-th derivative of log Γ(x), which is finite as x nears 0 for k of 1 to 3."""
    if order == 0:
        return special.gammaln(x)
    if order == 1:
        return x * special.digamma(x + 1) - 1
    # The recurrence up to x + 8, then the asymptotic series; far quicker than scipy's zeta.
    total = np.ones_like(x)
    for shift in range(1, _SHIFT):
        ratio = x / (x + shift)
        total += ratio * ratio if order == 2 else ratio * ratio * ratio
    far = x + _SHIFT
    inverse_square, ratio = 1 / (far * far), x / far
    factors = _BERNOULLI if order == 2 else _BERNOULLI * np.arange(3, 17, 2)
    series = np.polyval(factors[::-1], inverse_square) / far
    if order == 2:
        return total + ratio * ratio * (far + 0.5 + series)
    return -2 * total - ratio * ratio * ratio * (far + 1 + series)


def log_gamma_quantile(log_shape: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The log of a gamma variable, at a normal score. Tabulated to about 1e-4 of its sd."""
    log_shape, score = np.broadcast_arrays(log_shape, score)
    cells = [
        (x - at[0]) / (at[1] - at[0]) for x, at in [(log_shape, _LOG_SHAPES), (score, _SCORES)]
    ]
    standard = ndimage.map_coordinates(_gamma_table(), cells, order=1, mode="nearest")
    return log_shape + standard * _log_gamma_spread(log_shape)


def binomial_quantile(score: np.ndarray, trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """A binomial count at a normal score: a skew-corrected guess, then exact steps."""
    score, trials, chance = np.broadcast_arrays(score, trials.astype(np.int64), chance)
    sd = np.sqrt(trials * chance * (1 - chance))
    guess = trials * chance + sd * score + np.minimum(sd, 1) * (1 - 2 * chance) * (score**2 - 1) / 6
    count = np.clip(np.round(guess), 0, trials).ravel()
    level, most, chance = special.ndtr(score).ravel(), trials.ravel(), chance.ravel()
    rising, falling = np.flatnonzero(count < most), np.arange(len(count))
    while len(rising):
        rising = rising[special.bdtr(count[rising], most[rising], chance[rising]) < level[rising]]
        count[rising] += 1
        rising = rising[count[rising] < most[rising]]
    while len(falling := falling[count[falling] > 0]):
        below = special.bdtr(count[falling] - 1, most[falling], chance[falling])
        falling = falling[below >= level[falling]]
        count[falling] -= 1
    return count.reshape(score.shape)


def _log_gamma_spread(log_shape: np.ndarray) -> np.ndarray:
    inverse = np.exp(-np.maximum(log_shape, -300))
    return np.sqrt(inverse * (1 + inverse))


@cache
def _gamma_table() -> np.ndarray:
    log_shape = _LOG_SHAPES[:, None]
    shape = np.exp(log_shape)
    quantile = special.gammaincinv(shape, special.ndtr(_SCORES))
    tiny = (special.log_ndtr(_SCORES) + special.gammaln(shape + 1)) / shape
    logs = np.where(tiny < -40, tiny, np.log(np.maximum(quantile, 1e-300)))
    return (logs - log_shape) / _log_gamma_spread(log_shape)
