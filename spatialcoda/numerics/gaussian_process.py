"""Regression by a Gaussian process, on a function's values and gradients at a few knots.

With d for the offset between two points over the ranges, their values have the correlation
k = exp(−|d|² / 2). Its derivatives give the rest: k d between a value and a gradient, and
k (I − ddᵀ) between two gradients. Far from the knots, a prediction falls back to zero.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist


class GaussianProcess(NamedTuple):
    """The `knots` are in units of the `ranges`. Each has weights for its value and its gradient."""

    ranges: np.ndarray
    knots: np.ndarray
    weights: np.ndarray
    deviance: float  # minus twice the log likelihood at the best sill, less a constant

    @classmethod
    def zero(cls, size: int) -> "GaussianProcess":
        """Return the process with no knots."""
        return cls(np.ones(size), np.empty((0, size)), np.empty((0, 1 + size)), 0.0)

    @classmethod
    def fitted(
        cls, points: np.ndarray, data: np.ndarray, ranges: np.ndarray, nuggets: np.ndarray
    ) -> "GaussianProcess":
        """Fit a row of `data` and of `nuggets` for each point: the value, then the gradient."""
        knots, scaled = points / ranges, (data * np.append(1, ranges)).ravel()
        offsets = knots - knots[:, None]
        factors = np.pad(offsets, [(0, 0), (0, 0), (1, 0)], constant_values=1)
        covariance = np.einsum("ija,jib->iajb", factors, factors)
        covariance += np.diag(np.arange(data.shape[1]) > 0)[:, None]
        covariance *= np.exp(-(offsets**2).sum(axis=2) / 2)[:, None, :, None]

        root = np.linalg.cholesky(covariance.reshape(data.size, -1) + np.diag(nuggets.ravel()))
        weights = linalg.cho_solve((root, True), scaled, check_finite=False)
        deviance = data.size * np.log(scaled @ weights) + 2 * np.log(root.diagonal()).sum()
        deviance -= 2 * len(knots) * np.log(ranges).sum()
        return cls(ranges, knots, weights.reshape(data.shape), deviance)

    def values(self, points: np.ndarray) -> np.ndarray:
        """Predict the function at each point."""
        points = points / self.ranges
        of_values, of_slopes = self.weights[:, 0], self.weights[:, 1:]
        terms = of_values + points @ of_slopes.T - (self.knots * of_slopes).sum(axis=1)
        return (np.exp(-cdist(points, self.knots, "sqeuclidean") / 2) * terms).sum(axis=1)
