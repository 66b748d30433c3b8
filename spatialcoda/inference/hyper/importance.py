"""Adaptive importance sampling draws theta when there are few hyperparameters.

Each round draws quasi-random points from a proposal q, which is then refitted to the weighted
points. The last few rounds are pooled, as in adaptive multiple importance sampling:

    weight(theta) = p(theta | y) / Σ_r n_r q_r(theta),    for rounds r of n_r points.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import count as counting
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.inference import settings
from spatialcoda.inference.hyper.proposal import Proposal
from spatialcoda.inference.hyper.sample import GROUPS, WeightedSample, jackknife_weights
from spatialcoda.numerics.points import replicates
from spatialcoda.numerics.weights import log_sum, tempered
from spatialcoda.runtime.errors import NoSolution


class _Round(NamedTuple):
    """A round holds the points that one proposal gave, and the log posterior at them."""

    proposal: Proposal
    thetas: np.ndarray
    values: np.ndarray
    # This holds the log of n_r q_r at its points, for each of the last rounds r.
    log_intensities: deque[np.ndarray]

    def log_intensity(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log of this round's n_r q_r at any points."""
        return self.proposal.log_density(thetas) + np.log(len(self.thetas))


def importance_samples(
    log_posterior: Callable[[np.ndarray], np.ndarray],
    proposal: Proposal,
    first_round: int,
    rng: np.random.Generator,
) -> Iterator[tuple[WeightedSample, Proposal]]:
    """Yield ever larger samples, each with the proposal that has been fitted to it."""
    points = 0
    rounds: deque[_Round] = deque(maxlen=settings.POOLED_ROUNDS)
    for number in counting():
        # Every second round doubles the number of points.
        count = first_round * 2 ** (number // 2)
        defensive = proposal.defensive()
        thetas = draw(defensive, count, rng)
        _add_round(rounds, defensive, thetas, log_posterior(thetas))
        points += count
        sample = _pooled(rounds, points)
        proposal = _refitted(proposal, sample)
        yield sample, proposal


def drawn_from(proposal: Proposal, count: int, rng: np.random.Generator) -> WeightedSample:
    """Draw a sample of the proposal itself, with equal weights."""
    thetas = draw(proposal, count, rng)
    weights = np.full(count, 1 / count)
    return WeightedSample(
        thetas, weights, proposal.log_density(thetas), np.zeros(GROUPS + 1), count
    )


def draw(proposal: Proposal, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw `count` values of theta, in independent groups of quasi-random points."""
    return proposal.draw(replicates(GROUPS, count // GROUPS, proposal.size + 2, rng))


def _add_round(
    rounds: deque[_Round], proposal: Proposal, thetas: np.ndarray, values: np.ndarray
) -> None:
    """Append a round. Each proposal is evaluated once at each point."""
    new = _Round(proposal, thetas, values, deque(maxlen=rounds.maxlen))
    new.log_intensities.extend(earlier.log_intensity(thetas) for earlier in rounds)
    rounds.append(new)
    for pooled in rounds:
        pooled.log_intensities.append(new.log_intensity(pooled.thetas))


def _pooled(rounds: Sequence[_Round], points: int) -> WeightedSample:
    """Weigh the points of all rounds as one sample, with those of each group together."""
    groups = [np.repeat(range(GROUPS), len(pooled.thetas) // GROUPS) for pooled in rounds]
    order = np.argsort(np.concatenate(groups), kind="stable")
    thetas = np.concatenate([pooled.thetas for pooled in rounds])[order]
    values = np.concatenate([pooled.values for pooled in rounds])[order]
    log_intensity = log_sum(np.hstack([pooled.log_intensities for pooled in rounds]))[order]
    log_ratios = np.where(np.isfinite(values), values - log_intensity, -np.inf)
    log_evidence = float(special.logsumexp(log_ratios))
    if not np.isfinite(log_evidence):
        raise NoSolution("No point of theta has a solution.")
    weights = np.exp(log_ratios - log_evidence)
    shares = jackknife_weights(np.ones(len(weights))) @ weights * len(weights)
    return WeightedSample(thetas, weights, values, log_evidence + np.log(shares + 1e-300), points)


def _refitted(proposal: Proposal, sample: WeightedSample) -> Proposal:
    """Fit the proposal to the sample, and split a component if too few of the points count."""
    # Where few points count, flatter weights take a shorter step, which they can support.
    weights = tempered(sample.weights, settings.TEMPERED_FITS * proposal.points_for_a_fit)
    proposal = proposal.fitted(sample.thetas, weights)
    efficient = sample.effective_size > settings.GOOD_EFFICIENCY * len(weights)
    if efficient or len(proposal.components) >= settings.MOST_COMPONENTS:
        return proposal
    return proposal.split(sample.thetas, weights)
