"""Anisotropy as a vector v: its length is the log ratio of ranges, and it turns twice as fast
as the long axis. A round normal prior on v shrinks to isotropy, and favours no direction."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from spatialcoda.components.priors import Normal, Prior


@dataclass(frozen=True)
class _Ratio(Normal):
    def cdf(self, value: Any) -> Any:
        return -np.expm1(-((np.log(np.maximum(value, 1)) / self.sd) ** 2) / 2)


@dataclass(frozen=True)
class _Angle(Normal):
    marginal: ClassVar[bool] = False
    period: ClassVar[float | None] = 180.0

    def cdf(self, value: Any) -> Any:
        return value / 180


PRIORS: dict[str, Prior] = {"ratio": _Ratio(0.0, 0.6), "angle": _Angle(0.0, 0.6)}


def ratio_and_angle(v: np.ndarray) -> np.ndarray:
    """The angle is in degrees, clockwise from north."""
    angle = (90 - np.degrees(np.arctan2(v[..., 1], v[..., 0])) / 2) % 180
    return np.stack([np.exp(np.linalg.norm(v, axis=-1)), angle], axis=-1)


def vector(values: np.ndarray) -> np.ndarray:
    turn = np.radians(180 - 2 * values[..., 1])
    return np.log(values[..., :1]) * np.stack([np.cos(turn), np.sin(turn)], axis=-1)
