"""Anisotropy as a vector v, which sets the field's tensor H = exp [[v₁, v₂], [v₂, −v₁]].

The long range is exp ‖v‖ times the short one, and v turns twice as fast as the long axis. So a
round normal prior on v shrinks to isotropy, and favours no direction. Users read the `ratio` of
the ranges, and the `angle` of the long axis in degrees clockwise from north.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from spatialcoda.components.priors import Normal, Prior, Reals

# With this sd for each entry of v, the median ratio is 2.
_SD = 0.6


@dataclass(frozen=True)
class _Ratio(Normal):
    """The prior on v₁, whose place among the reported numbers the ratio takes."""

    def cdf(self, value: Reals) -> Reals:
        # The length of v has a Rayleigh distribution.
        length = np.log(np.maximum(value, 1))
        return -np.expm1(-((length / self.sd) ** 2) / 2)


@dataclass(frozen=True)
class _Angle(Normal):
    """The prior on v₂, whose place the angle takes. The angle is uniform."""

    marginal: ClassVar[bool] = False
    period: ClassVar[float | None] = 180.0

    def cdf(self, value: Reals) -> Reals:
        return value / 180


PRIORS: dict[str, Prior] = {"ratio": _Ratio(0.0, _SD), "angle": _Angle(0.0, _SD)}


def ratio_and_angle(v: np.ndarray) -> np.ndarray:
    """Return the ratio and the angle. Both they and v run along the last axis."""
    ratio = np.exp(np.linalg.norm(v, axis=-1))
    anticlockwise_from_east = np.degrees(np.arctan2(v[..., 1], v[..., 0])) / 2
    return np.stack([ratio, (90 - anticlockwise_from_east) % 180], axis=-1)


def vector(values: np.ndarray) -> np.ndarray:
    """Return the v for which `ratio_and_angle` gives these values."""
    length = np.log(values[..., :1])
    direction = np.radians(180 - 2 * values[..., 1])
    return length * np.stack([np.cos(direction), np.sin(direction)], axis=-1)
