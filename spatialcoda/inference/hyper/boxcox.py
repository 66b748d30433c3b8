"""A skewed stand-in for theta's posterior: a normal, after a power transform of each axis."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialcoda.numerics.points import symmetric_power

# A Box–Cox transform ends at a wall. A softplus of this sharpness turns the wall into a tail.
_SHARPNESS = 5.0
_AT_CENTRE = np.logaddexp(0, _SHARPNESS)
# Limits on the power of the standardised hyperparameter, and on that of exp(theta) itself.
_STRONGEST_POWER, _STRONGEST_EXPONENT = 0.8, 2.5


@dataclass(frozen=True)
class Warp:
    """theta = centre + scale · g(mean + root z; powers), for standard normal z.

    A variance that piles up at zero has a long tail on the log scale, and lies on a curved
    ridge with the others. A power of it has neither.
    """

    centre: np.ndarray
    scale: np.ndarray
    powers: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def normal(cls, centre: np.ndarray, covariance: np.ndarray) -> "Warp":
        scale = np.sqrt(np.diagonal(covariance))
        root = symmetric_power(covariance / np.outer(scale, scale), 0.5)
        zeros = np.zeros_like(scale)
        return cls(
            centre, scale, zeros, zeros, root * _AT_CENTRE / _SHARPNESS / special.expit(_SHARPNESS)
        )

    def transform(self, scores: np.ndarray) -> np.ndarray:
        """theta for each row of normal scores."""
        powers = _nonzero(self.powers)
        soft = np.logaddexp(0, _SHARPNESS * (1 + powers * (self.mean + scores @ self.root)))
        return self.centre + self.scale * np.log(np.maximum(soft, 1e-80) / _AT_CENTRE) / powers

    @classmethod
    def fitted(cls, thetas: np.ndarray, weights: np.ndarray) -> "Warp":
        """The likeliest warp for a sample whose weights sum to one."""
        # In a mixture, most points are another warp's.
        felt = weights > 0.02 / len(weights)
        thetas, weights = thetas[felt], weights[felt] / weights[felt].sum()
        centre = weights @ thetas
        scale = np.sqrt(weights @ (thetas - centre) ** 2) + 1e-9
        bound = np.minimum(_STRONGEST_POWER, _STRONGEST_EXPONENT * scale)
        trials = _nonzero(np.linspace(-1, 1, 9)[:, None, None] * bound)
        warped, slopes = _unwarped((thetas - centre) / scale, trials)
        centred = warped - (weights @ warped)[:, None]
        best = (weights @ np.log(slopes) - np.log(weights @ centred**2) / 2).argmax(axis=0)
        axes = np.arange(len(centre))
        centred, mean = centred[best, :, axes], (weights @ warped)[best, axes]
        root = symmetric_power((centred * weights) @ centred.T + 1e-6 * np.eye(len(axes)), 0.5)
        return cls(centre, scale, trials[best, 0, axes], mean, root)

    def scores(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `transform`, and the log Jacobian of that inverse."""
        warped, slopes = _unwarped((thetas - self.centre) / self.scale, _nonzero(self.powers))
        log_jacobian = np.log(slopes / self.scale).sum(axis=-1) - np.linalg.slogdet(self.root)[1]
        return (warped - self.mean) @ np.linalg.inv(self.root), log_jacobian

    def refitted(self, thetas: np.ndarray, gradients: np.ndarray) -> "Warp":
        """The warp whose log density has, as nearly as can be, these gradients at these points."""
        from scipy.optimize import least_squares

        offsets, slopes = (thetas - self.centre) / self.scale, gradients * self.scale
        if len(thetas) <= len(self.centre) + 1:
            return self

        def regress(powers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            # If the warped values are normal, their score is linear in them.
            powers = _nonzero(powers)
            warped, stretch = _unwarped(offsets, powers)
            soft = _AT_CENTRE * np.exp(np.clip(powers * offsets, -200, 30))
            scores = (slopes - powers * (1 - _SHARPNESS * stretch + soft)) / stretch
            middle, pull = warped.mean(axis=0), scores.mean(axis=0)
            x, y = (warped - middle) / len(warped) ** 0.5, (scores - pull) / len(warped) ** 0.5
            precision = -np.linalg.lstsq(x, y)[0]
            precision = (precision + precision.T) / 2
            return (
                precision,
                middle + np.linalg.lstsq(precision, pull)[0],
                (y + x @ precision) @ self.root,
            )

        bound = np.minimum(_STRONGEST_POWER, _STRONGEST_EXPONENT * self.scale)
        powers = least_squares(
            lambda trial: np.append(regress(trial)[2], 0.03 * trial),
            np.clip(self.powers, -0.9 * bound, 0.9 * bound),
            bounds=(-bound, bound),
            xtol=1e-3,
        ).x
        precision, mean, _ = regress(powers)
        change = np.linalg.eigvalsh(self.root @ precision @ self.root)
        moved = np.abs(np.linalg.solve(self.root, mean - self.mean)).max()
        if not (change.min() > 0.1 and moved < 2.5):
            return self
        return Warp(self.centre, self.scale, powers, mean, symmetric_power(precision, -0.5))


def _unwarped(offsets: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse of g, and its slope."""
    soft = _AT_CENTRE * np.exp(np.clip(powers * offsets, -200, 30))
    kept = -np.expm1(-soft)
    return ((soft + np.log(kept) - _SHARPNESS) / _SHARPNESS) / powers, soft / kept / _SHARPNESS


def _nonzero(powers: np.ndarray) -> np.ndarray:
    return powers + 1e-6 * (np.abs(powers) < 1e-7)
