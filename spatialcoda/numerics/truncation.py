"""A normal that is cut off: the log of its CDF, and its moments where some entries are positive.

Given that one entry x ~ N(m, v) is positive, and with z = m / √v, it has

    the chance Φ(z),    the mean m + √v lnΦ′(z),    and the variance v (1 + lnΦ″(z)).

Several such entries are met by expectation propagation. Each cut is replaced by a *site*, the
factor exp(shift x − ½ precision x²). In turn, each site is divided out, which leaves its *cavity*,
and is then set so that x has the moments of the cut cavity. With one cut, that is exact.
"""

import math
from typing import NamedTuple

import numpy as np

from spatialcoda.runtime.compiling import compiled

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
# Below this z, Φ comes from its asymptotic series, since it would soon underflow.
_FAR_TAIL = -20.0
_MOST_SWEEPS = 200
# The sweeps end when no mean moves by this many sds. The chance errs by about the square of that.
_TOLERANCE = 1e-6
_ROUGH_TOLERANCE = 1e-2


class Truncated(NamedTuple):
    """Each normal's moments given its cuts, the log chance of those, and their sites' precisions.

    The chance is NaN where the arithmetic had no digits left.
    """

    means: np.ndarray
    covariances: np.ndarray
    log_chances: np.ndarray
    site_precisions: np.ndarray


def truncated(
    means: np.ndarray, covariances: np.ndarray, positive: np.ndarray, *, rough: bool = False
) -> Truncated:
    """Condition a batch of normals on their entries at `positive` being so.

    A `rough` answer serves for the chances alone.
    """
    means, covariances = np.array(means, order="C"), np.array(covariances, order="C")
    log_chances = np.zeros(len(means))
    precisions = np.zeros((len(means), len(positive)))
    if len(positive):
        tolerance = _ROUGH_TOLERANCE if rough else _TOLERANCE
        _propagate(means, covariances, positive, tolerance, log_chances, precisions)
    return Truncated(means, covariances, log_chances, precisions)


@compiled
def _propagate(
    means: np.ndarray,
    covariances: np.ndarray,
    positive: np.ndarray,
    tolerance: float,
    log_chances: np.ndarray,
    site_precisions: np.ndarray,
) -> None:
    """Update the moments in place, and fill the last two arrays."""
    column = np.empty(means.shape[1])
    for number in range(len(means)):
        mean, covariance, precisions = means[number], covariances[number], site_precisions[number]
        shifts = np.zeros(len(positive))
        # The chance is the integral of the normal times its sites, with each site so scaled that
        # it integrates against its cavity as its cut does.
        log_scales = np.zeros(len(positive))
        log_integral = 0.0
        for _ in range(_MOST_SWEEPS):
            largest_move = 0.0
            for site in range(len(positive)):
                entry = positive[site]
                m, v = mean[entry], covariance[entry, entry]
                cavity_v = 1 / (1 / v - precisions[site])
                cavity_m = cavity_v * (m / v - shifts[site])
                log_chance, slope, bend = log_cdf(cavity_m / np.sqrt(cavity_v), tolerance > 0)
                new_m = cavity_m + np.sqrt(cavity_v) * slope
                new_v = cavity_v * (1 + bend)
                precisions[site] = 1 / new_v - 1 / cavity_v
                shifts[site] = new_m / new_v - cavity_m / cavity_v

                log_partition = _log_partition(new_m, new_v)
                log_integral += log_partition - _log_partition(m, v)
                log_scales[site] = log_chance - log_partition + _log_partition(cavity_m, cavity_v)
                largest_move = max(largest_move, abs(new_m - m) / np.sqrt(new_v))

                # The other entries follow this one, by their regression on it.
                for i in range(len(mean)):
                    column[i] = covariance[max(i, entry), min(i, entry)] / v
                for i in range(len(mean)):
                    mean[i] += column[i] * (new_m - m)
                    factor, row = column[i] * (new_v - v), covariance[i]
                    for j in range(i + 1):
                        row[j] += factor * column[j]
            if not largest_move > tolerance:
                break
        log_chances[number] = log_integral + log_scales.sum()
        # Only the lower triangle was kept up to date.
        for i in range(len(mean)):
            for j in range(i):
                covariance[j, i] = covariance[i, j]


@compiled
def _log_partition(mean: float, variance: float) -> float:
    """Return log ∫ exp(x mean / variance − ½ x² / variance) dx, less a constant."""
    return (mean**2 / variance + np.log(variance)) / 2


@compiled
def log_cdf(z: float, with_derivatives: bool) -> tuple[float, float, float]:
    """Return lnΦ, lnΦ′ = φ/Φ, and lnΦ″ = −lnΦ′ (z + lnΦ′), which lies between −1 and 0."""
    log_density = -z * z / 2 - LOG_ROOT_TWO_PI
    if z < _FAR_TAIL:
        x = 1 / (z * z)
        deficit = 1 - x * (3 - x * (15 - x * (105 - x * 945)))
        series = 1 - x * deficit
        return log_density + math.log(series / -z), -z / series, -deficit / series**2
    cdf = math.erfc(-z / math.sqrt(2)) / 2
    first = math.exp(log_density) / cdf if with_derivatives else 0.0
    return math.log(cdf), first, -first * (z + first)
