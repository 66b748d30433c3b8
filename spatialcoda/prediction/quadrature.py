"""Summarise the shares of two or three parts by quadrature, which needs no sorting of draws.

For one part, let y be the log-ratios to some other part, with the part itself last. Being normal,
y = m + L (u, t) for a Cholesky factor L, and only the last of them depends on t. The part's

    logit μ = y_K − log(1 + Σ_{k<K} exp y_k) = g(u) + s t,    with s = L_KK,

is thus normal given u. Its distribution function E Φ((q − g(u)) / s) is smooth in u, so the
trapezoidal rule converges geometrically, and Newton's method gives the quantiles. With three
parts, about ten nodes do better than thousands of draws. With two there is no u. With more, a
lattice of u would cost as much as the draws.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

MOST_PARTS = 3

# The nodes lie this far apart if the integrand is flat, and closer by its steepness.
_WIDEST_STEP = 1.6
# A log-ratio with this sd bends the softmax enough to count as a steepness of one.
_BENDING_SD = 1.7
# Rows that are steeper than this need so many nodes that draws serve them as well.
_STEEPEST = 8
# An sd below this fraction of the mean would be lost in its rounding.
_LEAST_RELATIVE_SD = 1e-9
# The nodes reach this far beyond the interval's normal score, or beyond that of the least score.
_REACH_BEYOND_SCORE = 2.2
_LEAST_SCORE = 2
# The rule for t is cheap, since it serves only the moments, and so it gets more nodes.
_EXTRA_T_NODES = 6
# Newton's method ends with a step below this in the score. Its error is about the square of that.
_LAST_STEP_SCORE = 0.03
_MOST_NEWTON_STEPS = 8
# The odds are clipped to this logarithm, so that they stay finite.
_LARGEST_LOGIT = 300


class LogRatios(NamedTuple):
    """Holds each part's y: its `mean` is rows × parts × K, and its `roots` are each L."""

    mean: np.ndarray
    roots: np.ndarray

    def take(self, rows: np.ndarray) -> "LogRatios":
        return LogRatios(self.mean[rows], self.roots[rows])


def contrasts(dimension: int) -> np.ndarray:
    """Return the maps from the alr coordinates to each part's y, as parts × K × K."""
    logs = np.eye(dimension + 1, dimension)
    # Each part comes last in its own order, and the part that comes first is the denominator.
    orders = (np.arange(dimension + 1)[:, None] + np.arange(1, dimension + 2)) % (dimension + 1)
    return logs[orders[:, 1:]] - logs[orders[:, :1]]


def node_counts(ratios: LogRatios, largest_sd: np.ndarray, level: float) -> np.ndarray:
    """Return how many nodes each row needs, or infinity if it is too steep.

    A small s makes the integrand steep, and so does a large sd of any log-ratio.
    """
    least_sd = ratios.roots[..., -1, -1].min(axis=1)
    is_smooth = largest_sd < _STEEPEST * np.minimum(least_sd, _BENDING_SD)
    is_smooth &= least_sd > _LEAST_RELATIVE_SD * np.abs(ratios.mean).max(axis=(1, 2))
    steepness = largest_sd * np.hypot(1 / np.where(is_smooth, least_sd, 1), 1 / _BENDING_SD)
    return np.where(is_smooth, np.ceil(2 * _reach(level) * steepness / _WIDEST_STEP), np.inf)


def summarise(ratios: LogRatios, node_count: int, level: float) -> np.ndarray:
    """Return the shares' means, sds and quantiles, as rows × parts × statistics."""
    row_count, part_count, dimension = ratios.mean.shape
    nodes, weights = _trapezoidal_rule(node_count if dimension > 1 else 1, level)

    # Each part of each row is one column from here on, which makes NumPy's inner loops long.
    roots = ratios.roots.reshape(-1, dimension, dimension).transpose(1, 2, 0)
    slopes = roots[:, :-1].sum(axis=1, keepdims=True)
    y = ratios.mean.reshape(-1, dimension).T[:, None] + nodes * slopes
    centres = y[-1] - np.logaddexp.reduce(y[:-1], axis=0, initial=0)
    logits = _NormalMixture(weights, centres, np.ascontiguousarray(roots[-1, -1:]))

    moments = logits.share_moments(*_trapezoidal_rule(node_count + _EXTRA_T_NODES, level))
    score = special.ndtri((1 + level) / 2)
    quantiles = special.expit([logits.quantile(target) for target in (-score, 0, score)])
    return np.vstack([*moments, quantiles]).T.reshape(row_count, part_count, -1)


class _NormalMixture(NamedTuple):
    """Each column is a mixture of normals. The axes are nodes × columns."""

    weights: np.ndarray
    centres: np.ndarray
    sds: np.ndarray

    def average(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("n,nj->j", self.weights, values)

    def share_moments(self, t: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and sd of the shares that have these logits, by a rule for t."""
        # A share and its complement have one sd, and the smaller of them keeps more digits.
        is_large = self.average(self.centres) > 0
        centres = np.where(is_large, -self.centres, self.centres)
        odds = np.exp(centres.clip(-_LARGEST_LOGIT, _LARGEST_LOGIT))
        shares = odds + np.exp(t[:, :, None] * self.sds)
        np.divide(odds, shares, out=shares)
        mean = self.average(np.einsum("t,tnj->nj", weights, shares))
        shares -= mean
        shares *= shares
        variance = self.average(np.einsum("t,tnj->nj", weights, shares))
        return np.where(is_large, 1 - mean, mean), np.sqrt(variance)

    def quantile(self, score: float) -> np.ndarray:
        """Return the quantile that has this normal score, from Cornish and Fisher's estimate."""
        mean = self.average(self.centres)
        offsets = self.centres - mean
        sd = np.sqrt(self.average(offsets**2 + self.sds**2))
        skewness = self.average(offsets * (offsets**2 + 3 * self.sds**2)) / sd**3
        # The expansion fails far out in a tail, so it may move the start by one sd at most.
        shift = np.clip((score**2 - 1) * skewness / 6, -1, 1)
        return self._refined(mean + sd * (score + shift), score, _MOST_NEWTON_STEPS)

    def _refined(self, quantile: np.ndarray, score: float, steps: int) -> np.ndarray:
        """Solve by Newton's method for the mixture's normal score, which is nearly linear."""
        # The mixture's quantile lies among those of its normals, where no tail underflows.
        bounds = self.centres + score * self.sds
        quantile = quantile.clip(bounds.min(axis=0), bounds.max(axis=0))
        # The probability is that of the nearer tail, which keeps its digits.
        sign = -1 if score > 0 else 1
        standardised = (quantile - self.centres) * (sign / self.sds)
        reached = sign * special.ndtri(self.average(special.ndtr(standardised)))
        slope = self.average(np.exp((reached**2 - standardised**2) / 2) / self.sds)
        quantile = quantile + (score - reached) / slope

        is_far = np.abs(score - reached) > _LAST_STEP_SCORE
        if steps > 1 and is_far.any():
            far = _NormalMixture(self.weights, self.centres[..., is_far], self.sds[..., is_far])
            quantile[is_far] = far._refined(quantile[is_far], score, steps - 1)
        return quantile


def _reach(level: float) -> float:
    return max(special.ndtri((1 + level) / 2), _LEAST_SCORE) + _REACH_BEYOND_SCORE


def _trapezoidal_rule(count: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spaced nodes, as a column, and their weights for a standard normal."""
    nodes = _reach(level) * ((2 * np.arange(count) + 1) / count - 1)
    weights = np.exp(-(nodes**2) / 2)
    return nodes[:, None], weights / weights.sum()
