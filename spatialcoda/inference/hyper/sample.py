"""A sampler returns a weighted sample, and the jackknife measures the error of any average over it.

With G groups, and a_g the average without group g, the squared standard error is (G − 1) Var(a_g).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.numerics.weights import effective_size, thinned
from spatialcoda.runtime.progress import Tick

# A sample falls into this many independent groups. Leaving each out in turn measures any error.
GROUPS = 8
# This much mass lies beyond each limit of a 95% interval.
_TAIL = 0.025
# With less weight, a row's left-out density is rounding, which its reciprocal would magnify.
_NEGLIGIBLE = 1e-16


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
    """

    thetas: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    evidence_replicates: np.ndarray
    points: int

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

    def thinned(
        self, log_scales: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return about `count` points, and rows of weights: with all groups, and then without each.

        `log_scales` holds the log of the noise's scale at each point, which the scores follow.
        """
        counted = np.flatnonzero(self.weights > _NEGLIGIBLE)
        # A slight thinning would add noise, and save little.
        if 2 * count >= len(self.weights):
            return self.thetas[counted], self.jackknife_weights[:, counted]
        order = counted[np.lexsort((log_scales[counted], self.groups[counted]))]
        features = np.column_stack([self.values, log_scales, self.thetas])[order]
        shifts = rng.random((settings.THINNED_CANDIDATES // count + 1, count))
        picks, weights = thinned(features, self.jackknife_weights[:, order], count, shifts)
        # In the order of their noise, the points would resonate with later quasi-random ones.
        unsorted = np.argsort(order[picks])
        return self.thetas[order[picks[unsorted]]], weights[:, unsorted]


def grown(
    sample: WeightedSample,
    larger_samples: Iterator[WeightedSample],
    least: int,
    most: int,
    tail_error: float,
    tick: Tick,
) -> WeightedSample:
    """Return the first sample with the `least` points and accurate tails, or with the `most`."""
    while sample.points < most and (sample.points < least or sample.tail_error() > tail_error):
        tick()
        sample = next(larger_samples)
    return sample


def groups_of(count: int) -> np.ndarray:
    """Number the groups of `count` points, in runs of about equal length."""
    return np.arange(count) * GROUPS // count


def jackknife_weights(weights: np.ndarray) -> np.ndarray:
    """Return a row of the weights and then a row without each group, all with sums of one."""
    is_kept = groups_of(len(weights)) != np.arange(-1, GROUPS)[:, None]
    kept = is_kept * (weights + 1e-300)
    return kept / kept.sum(axis=1, keepdims=True)


def jackknife(estimates: np.ndarray) -> np.ndarray:
    """Return an estimate's standard error, from its value for each row of `jackknife_weights`."""
    return np.sqrt((GROUPS - 1) * estimates[1:].var(axis=0))
