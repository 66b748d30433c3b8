"""A sampler returns a weighted sample, and the jackknife measures the error of any average over it.

With G groups, and a_g the average without group g, the squared standard error is (G − 1) Var(a_g).
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.numerics.weights import effective_size

# A sample falls into this many independent groups. Leaving each out in turn measures any error.
GROUPS = 8
# This much mass lies beyond each limit of a 95% interval.
_TAIL = 0.025


class WeightedSample(NamedTuple):
    """The points of theta lie in `GROUPS` runs of equal length, and their weights sum to one.

    Attributes
    ----------
    values
        The log posterior at each point, less a constant.
    evidence_replicates
        The log evidence by all groups, and then without each.
    points
        How many points were drawn, with those that only tuned the sampler.
    value_error
        The error of the `values`, if an approximation gave them.
    """

    thetas: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    evidence_replicates: np.ndarray
    points: int
    value_error: float = 0.0

    @property
    def log_evidence(self) -> float:
        return float(self.evidence_replicates[0])

    @property
    def groups(self) -> np.ndarray:
        """Return the number of each point's group."""
        return groups_of(len(self.weights))

    @property
    def effective_size(self) -> float:
        """Return Kish's effective sample size."""
        return effective_size(self.weights)

    @property
    def jackknife_weights(self) -> np.ndarray:
        """Return a row of the weights, and then a row of weights without each group."""
        return jackknife_weights(self.weights)

    def tail_error(self) -> float:
        """Return the root mean square error of the masses beyond the 2.5% and 97.5% limits."""
        order = np.argsort(self.thetas, axis=0)
        below = np.empty_like(self.thetas)
        np.put_along_axis(below, order, np.cumsum(self.weights[order], axis=0), axis=0)
        above = 1 - below + self.weights[:, None]
        # A point on a limit counts in part, so that one heavy point shows as a large error.
        beyond = np.hstack([_TAIL - below, _TAIL - above]) / (self.weights[:, None] + 1e-300) + 1
        masses = self.jackknife_weights @ beyond.clip(0, 1)
        return float(np.sqrt((jackknife(masses) ** 2).mean()))

    def depths(self) -> np.ndarray:
        """Return how far each point's log posterior lies below the average, in sds of that."""
        counted = self.weights > 0
        values = self.values[counted]
        weights = self.weights[counted]
        depths = np.zeros(len(counted))
        depths[counted] = weights @ values - values
        return depths / np.sqrt(self.weights @ depths**2 + 1e-12)


def groups_of(count: int) -> np.ndarray:
    """Number the groups of so many points, in runs of about equal length."""
    return np.arange(count) * GROUPS // count


def jackknife_weights(weights: np.ndarray) -> np.ndarray:
    """Return the points' weights for each row of `leaving_out`, with sums of one."""
    kept = leaving_out(groups_of(len(weights))) * (weights + 1e-300)
    return kept / kept.sum(axis=1, keepdims=True)


def leaving_out(groups: np.ndarray) -> np.ndarray:
    """Mark the points that count: a row with all of them, and then a row without each group."""
    return groups != np.arange(-1, GROUPS)[:, None]


def jackknife(estimates: np.ndarray) -> np.ndarray:
    """Return an estimate's standard error, from its value for each row of `leaving_out`."""
    return np.sqrt((GROUPS - 1) * estimates[1:].var(axis=0))
