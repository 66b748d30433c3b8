"""Special functions that stay accurate and quick from tiny to huge concentrations.

The likelihoods need xᵏ lnΓ⁽ᵏ⁾(x), which for k of 1 to 3 is finite as x nears 0. All four orders
share a recurrence up to u = x + J ≥ 8, and then Stirling's series in the Bernoulli numbers B:

    lnΓ(x) = −Σ_{j<J} log(x + j) + (u − ½) log u − u + ½ log 2π + Σ_n B₂ₙ u¹⁻²ⁿ / 2n(2n − 1).

The two quantile functions turn a standard normal number, a score, into a gamma or binomial draw.
"""

import math
from functools import cache

import numpy as np
from scipy import ndimage, special

from spatialcoda.runtime.compiling import compiled

# These are B₂ to B₁₄.
_BERNOULLI = np.array([1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6])
_TWICE_N = np.arange(2, 16, 2)
# Row k holds the series' coefficients for order k.
_SERIES = _BERNOULLI * [1 / _TWICE_N / (_TWICE_N - 1), 1 / _TWICE_N, np.ones(7), _TWICE_N + 1]
_LEAST_FOR_SERIES = 8
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2

# These are the two axes of the table of gamma quantiles.
_LOG_SHAPES = np.linspace(-14, 16, 301)
_SCORES = np.linspace(-6, 6, 481)
# Below this log quantile, the leading term of the gamma's lower tail is exact to rounding.
_LOG_QUANTILE_IN_TAIL = -40
# These bounds keep a logarithm and a squared inverse finite.
_SMALLEST_QUANTILE = 1e-300
_SMALLEST_LOG_SHAPE = -300


@compiled
def scaled_log_gamma(orders: int, x: np.ndarray) -> np.ndarray:
    """Return xᵏ times the k-th derivative of log Γ(x), in a row for each of the first `orders`."""
    table = np.empty((orders, len(x)))
    for position in range(len(x)):
        values = scaled_log_gamma_at(x[position], orders > 1)
        for k in range(orders):
            table[k, position] = values[k]
    return table


@compiled
def scaled_log_gamma_at(x: float, with_derivatives: bool) -> tuple[float, float, float, float]:
    """Return those values for one number, and k from 0 to 3. Unwanted derivatives are zero."""
    u = x
    product = 1.0
    ratios = squares = cubes = 0.0
    while u < _LEAST_FOR_SERIES:
        product *= u
        if with_derivatives:
            ratio = x / u
            ratios += ratio
            squares += ratio * ratio
            cubes += ratio * ratio * ratio
        u += 1

    inverse = 1 / u
    log_u = math.log(u)
    value = (u - 0.5) * log_u - u + _LOG_ROOT_TWO_PI + _series(0, inverse)
    if x < _LEAST_FOR_SERIES:
        value -= math.log(product)
    if not with_derivatives:
        return value, 0.0, 0.0, 0.0
    ratio = x * inverse
    first = x * log_u - ratio * (0.5 + _series(1, inverse)) - ratios
    second = squares + ratio * ratio * (u + 0.5 + _series(2, inverse))
    third = -2 * cubes - ratio * ratio * ratio * (u + 1 + _series(3, inverse))
    return value, first, second, third


@compiled
def _series(order: int, inverse: float) -> float:
    """Sum one order's series in the odd powers of 1/u."""
    total = 0.0
    for n in range(_SERIES.shape[1] - 1, -1, -1):
        total = total * (inverse * inverse) + _SERIES[order, n]
    return total * inverse


def log_gamma_quantile(log_shape: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Return the log of a gamma variable at a normal score, from a table, to about 1e-4 sd."""
    log_shape, score = np.broadcast_arrays(log_shape, score)
    positions = [_position_on(_LOG_SHAPES, log_shape), _position_on(_SCORES, score)]
    standardised = ndimage.map_coordinates(_gamma_table(), positions, order=1, mode="nearest")
    return log_shape + standardised * _rough_log_gamma_sd(log_shape)


def binomial_quantile(score: np.ndarray, trials: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Return the smallest binomial count whose CDF reaches that of a normal score.

    A Cornish–Fisher guess comes close, and steps of one then make it exact.
    """
    score, trials, chance = np.broadcast_arrays(score, trials.astype(np.int64), chance)
    sd = np.sqrt(trials * chance * (1 - chance))
    skew_term = np.minimum(sd, 1) * (1 - 2 * chance) * (score**2 - 1) / 6
    guess = trials * chance + sd * score + skew_term
    count = np.clip(np.round(guess), 0, trials).ravel()
    level = special.ndtr(score).ravel()
    trials = trials.ravel()
    chance = chance.ravel()

    # Each loop keeps the positions of the counts that may still have to move.
    rising = np.flatnonzero(count < trials)
    while len(rising):
        cdf = special.bdtr(count[rising], trials[rising], chance[rising])
        rising = rising[cdf < level[rising]]
        count[rising] += 1
        rising = rising[count[rising] < trials[rising]]
    falling = np.flatnonzero(count > 0)
    while len(falling):
        cdf_below = special.bdtr(count[falling] - 1, trials[falling], chance[falling])
        falling = falling[cdf_below >= level[falling]]
        count[falling] -= 1
        falling = falling[count[falling] > 0]
    return count.reshape(score.shape)


def _position_on(axis: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the fractional index of each value on an evenly spaced axis."""
    return (values - axis[0]) / (axis[1] - axis[0])


def _rough_log_gamma_sd(log_shape: np.ndarray) -> np.ndarray:
    """Return √(1/a + 1/a²), which is about the sd of the log of a gamma with shape a."""
    inverse_shape = np.exp(-np.maximum(log_shape, _SMALLEST_LOG_SHAPE))
    return np.sqrt(inverse_shape * (1 + inverse_shape))


@cache
def _gamma_table() -> np.ndarray:
    """Tabulate the log quantiles by shape and score, standardised so that they vary slowly."""
    log_shape = _LOG_SHAPES[:, None]
    shape = np.exp(log_shape)
    quantile = special.gammaincinv(shape, special.ndtr(_SCORES))
    direct = np.log(np.maximum(quantile, _SMALLEST_QUANTILE))
    # A tiny quantile x underflows, but there the CDF is xᵃ / Γ(a + 1).
    from_tail = (special.log_ndtr(_SCORES) + special.gammaln(shape + 1)) / shape
    log_quantile = np.where(from_tail < _LOG_QUANTILE_IN_TAIL, from_tail, direct)
    return (log_quantile - log_shape) / _rough_log_gamma_sd(log_shape)
