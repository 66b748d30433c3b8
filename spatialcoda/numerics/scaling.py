"""Columns in any unit and with any skew become standard ones, z.

A value is held within its fitted range, and standardised to u. Yeo and Johnson's power λ then
lessens its skew, so that a few large values do not set all distances:

    sign(u) ((1 + |u|)ᵉ − 1) / e,    with e = λ above zero, and 2 − λ below.

That is standardised again. With λ = 1, z is u.
"""

from typing import NamedTuple

import numpy as np

# The likeliest of these powers is taken. They reach from a log of the upper tail to one of the
# lower (benchmarks/limesoda.py).
_POWERS = np.linspace(0.01, 1.99, 9)
# It is chosen on this many of a column's order statistics, at most.
_MOST_QUANTILES = 200
_ROUNDING = 1e-12


class Scaling(NamedTuple):
    """Each column's range; the mean and multiplier that give u; λ; and the two that then give z."""

    lowest: np.ndarray
    highest: np.ndarray
    centre: np.ndarray
    multiplier: np.ndarray
    power: np.ndarray
    powered_centre: np.ndarray
    powered_multiplier: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, is_number: np.ndarray) -> "Scaling":
        """Learn it from complete rows. Other columns are only centred, and constant ones zero."""
        centre, is_varied = values.mean(axis=0), varied(values)
        is_standardised = is_number & is_varied
        multiplier = is_varied / np.where(is_standardised, values.std(axis=0), 1)
        u = (values - centre) * multiplier
        power = np.ones(len(centre))
        power[is_standardised] = _likeliest_powers(u[:, is_standardised])
        powered = _powered(u, power)
        second = powered.mean(axis=0), 1 / np.where(is_standardised, powered.std(axis=0), 1)
        return cls(values.min(axis=0), values.max(axis=0), centre, multiplier, power, *second)

    def applied(self, values: np.ndarray) -> np.ndarray:
        """Return z."""
        u = (np.clip(values, self.lowest, self.highest) - self.centre) * self.multiplier
        return (_powered(u, self.power) - self.powered_centre) * self.powered_multiplier


def varied(values: np.ndarray) -> np.ndarray:
    """Mark the columns whose values differ by more than rounding. NaN is left out."""
    lowest, highest = (
        np.fmin.reduce(values, initial=np.inf),
        np.fmax.reduce(values, initial=-np.inf),
    )
    return highest - lowest > _ROUNDING * np.abs(highest)


def _powered(u: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    signs = np.sign(u)
    exponents = 1 + signs * (power - 1)
    return signs * ((1 + np.abs(u)) ** exponents - 1) / exponents


def _likeliest_powers(u: np.ndarray) -> np.ndarray:
    """Return the λ under which each column is likeliest to be normal."""
    count = min(len(u), _MOST_QUANTILES)
    quantiles = np.sort(u, axis=0)[((np.arange(count) + 0.5) * len(u) / count).astype(int)]
    log_slopes = (np.sign(quantiles) * np.log1p(np.abs(quantiles))).mean(axis=0)
    # A column that has one value in nearly all rows shows no spread here.
    sds = np.array([_powered(quantiles, power).std(axis=0) for power in _POWERS])
    sds = np.where(np.ptp(quantiles, axis=0) > 0, sds, 1)
    return _POWERS[np.argmax((_POWERS[:, None] - 1) * log_slopes - np.log(sds), axis=0)]
