"""This skewed density for theta is normal after a Box–Cox transform of each axis.

    theta = centre + scale · g(w; powers),    w = mean + root z,    z standard normal,

where g(w; p) = log(1 + p w) / p. A variance that piles up at zero has a long tail on the log
scale, and lies on a curved ridge with the other variances. A power of it has neither.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from spatialcoda.numerics.points import symmetric_power

# g ends at a wall, where 1 + p w is zero. A softplus of this sharpness turns the wall into a tail.
_SHARPNESS = 5.0
_SOFTPLUS_AT_CENTRE = np.logaddexp(0, _SHARPNESS)
# These limit the power of the standardised hyperparameter, and that of exp(theta) itself.
_STRONGEST_POWER = 0.8
_STRONGEST_EXPONENT = 2.5
# A fit tries these powers, as fractions of their limit.
_TRIAL_POWERS = np.linspace(-1, 1, 9)


@dataclass(frozen=True)
class BoxCoxNormal:
    """This is the density above. `root` is a symmetric matrix; the rest have an entry per axis."""

    centre: np.ndarray
    scale: np.ndarray
    powers: np.ndarray
    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def normal(cls, centre: np.ndarray, covariance: np.ndarray) -> "BoxCoxNormal":
        """Return an ordinary normal density, whose powers are zero."""
        scale = np.sqrt(np.diagonal(covariance))
        root = symmetric_power(covariance / np.outer(scale, scale), 0.5)
        slope_at_centre = _SOFTPLUS_AT_CENTRE / _SHARPNESS / special.expit(_SHARPNESS)
        return cls(
            centre, scale, np.zeros_like(scale), np.zeros_like(scale), root * slope_at_centre
        )

    @classmethod
    def fitted(cls, thetas: np.ndarray, weights: np.ndarray) -> "BoxCoxNormal":
        """Fit a sample whose weights sum to one, by maximum likelihood for each axis's power."""
        centre = weights @ thetas
        scale = np.sqrt(weights @ (thetas - centre) ** 2) + 1e-9
        limits = np.minimum(_STRONGEST_POWER, _STRONGEST_EXPONENT * scale)
        trials = _nonzero(_TRIAL_POWERS[:, None, None] * limits)
        offsets = (thetas - centre) / scale
        transformed, slopes = np.stack([_box_cox(offsets, trial[0]) for trial in trials], axis=1)
        means = weights @ transformed
        centred = transformed - means[:, None]
        log_likelihoods = weights @ np.log(slopes) - np.log(weights @ centred**2) / 2
        best = log_likelihoods.argmax(axis=0)
        axes = np.arange(len(centre))
        centred = centred[best, :, axes]
        covariance = (centred * weights) @ centred.T + 1e-6 * np.eye(len(axes))
        root = symmetric_power(covariance, 0.5)
        return cls(centre, scale, trials[best, 0, axes], means[best, axes], root)

    def transform(self, scores: np.ndarray) -> np.ndarray:
        """Return theta for each row of normal scores z."""
        powers = _nonzero(self.powers)
        softplus = np.logaddexp(0, _SHARPNESS * (1 + powers * (self.mean + scores @ self.root)))
        logs = np.log(np.maximum(softplus, 1e-80) / _SOFTPLUS_AT_CENTRE)
        return self.centre + self.scale * logs / powers

    def normal_scores(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Invert `transform`. Return z for each theta, and the log Jacobian of that inverse."""
        transformed, slopes = _box_cox((thetas - self.centre) / self.scale, _nonzero(self.powers))
        log_scale = np.linalg.slogdet(self.root * self.scale)[1]
        log_jacobian = np.einsum("na->n", np.log(slopes)) - log_scale
        return (transformed - self.mean) @ np.linalg.inv(self.root), log_jacobian


def _box_cox(offsets: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse of g at these standardised offsets (points × axes), and its slope."""
    # NumPy is quickest with the long axis last.
    offsets, powers = np.ascontiguousarray(offsets.T), powers[:, None]
    # This recovers the softplus in g from g's value.
    softplus = _SOFTPLUS_AT_CENTRE * np.exp((powers * offsets).clip(-200, 30))
    logistic = -np.expm1(-softplus)
    inverses = (softplus + np.log(logistic) - _SHARPNESS) / (_SHARPNESS * powers)
    return inverses.T, (softplus / (_SHARPNESS * logistic)).T


def _nonzero(powers: np.ndarray) -> np.ndarray:
    """Move any power that is nearly zero away from it, since g divides by the power."""
    return powers + 1e-6 * (np.abs(powers) < 1e-7)
