"""Adaptive importance sampling draws theta when there are few hyperparameters.

Each round draws quasi-random points from a proposal q, which is then refitted to the weighted
points. The last few rounds are pooled, as in adaptive multiple importance sampling:

    weight(theta) = p(theta | y) / Σ_r n_r q_r(theta),    for rounds r of n_r points.

Where the posterior has a plain shape, a few solved points tell all of it. The sample is then
weighed by the first proposal, or by a `surrogate` that mends that, and needs no more solutions.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import count as counting
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Surface
from spatialcoda.inference.hyper.matching import Match, lowest_useful_value, score_matched
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.proposal import Proposal
from spatialcoda.inference.hyper.sample import GROUPS, WeightedSample, jackknife_weights
from spatialcoda.inference.hyper.surrogate import Surrogate
from spatialcoda.inference.settings import Budget
from spatialcoda.numerics.points import replicates
from spatialcoda.numerics.weights import log_sum, tempered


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
    surface: Surface, modes: Sequence[Mode], budget: Budget, rng: np.random.Generator
) -> Iterator[WeightedSample]:
    """Yield ever larger samples. Raise `LinAlgError` if no point has a value."""
    match = score_matched(surface, modes, budget, rng)
    if match.error < budget.tolerated_mismatch:
        # The proposal is the posterior for all purposes, so its own draws need no solutions.
        for doublings in counting():
            sample = drawn_from(match.proposal, settings.KEPT_POINTS * 2**doublings, rng)
            yield sample._replace(
                evidence_replicates=match.evidence_replicates, value_error=match.error
            )

    proposal = match.proposal
    points = len(match.thetas)
    rounds: deque[_Round] = deque(maxlen=settings.POOLED_ROUNDS)
    for number in counting():
        # Every second round doubles the number of points.
        count = budget.first_round * 2 ** (number // 2)
        defensive = proposal.defensive().inflated()
        thetas = _draw(defensive, count, rng)
        _add_round(rounds, defensive, thetas, surface.values(thetas, modes[0].point))
        points += count
        sample = _pooled(rounds, points)
        if (
            budget.surrogate_tolerance
            and len(modes) == 1
            and points <= settings.MOST_SURROGATE_POINTS
        ):
            yield from _by_a_surrogate(match, rounds, modes[0], budget.surrogate_tolerance, rng)
        yield sample
        proposal = _refitted(proposal, sample)


def _by_a_surrogate(
    match: Match, rounds: Sequence[_Round], mode: Mode, tolerance: float, rng: np.random.Generator
) -> Iterator[WeightedSample]:
    """Yield ever larger samples that a surrogate has weighed; or none, if it is not accurate.

    Its error has two shares: the one at the solved points when each is left out, and the one
    that kriging expects at the sample's points, which may lie beyond them.
    """
    thetas = np.concatenate([match.thetas, *(solved.thetas for solved in rounds)])
    values = np.concatenate([match.values, *(solved.values for solved in rounds)])
    floor, proposal = lowest_useful_value(mode), rounds[-1].proposal
    if np.mean(values > floor) < settings.LEAST_USABLE_SHARE:
        return
    surrogate = Surrogate.fitted(match.proposal, thetas, values, floor)
    true, guessed = np.fmax(values, floor), np.fmax(surrogate.left_out_values, floor)
    # An error matters where either of the two puts mass.
    masses = special.softmax(np.maximum(true, guessed) - proposal.log_density(thetas))
    left_out_variance = masses @ (true - guessed) ** 2
    if not left_out_variance < tolerance**2:
        return

    for doublings in counting():
        thetas = _draw(proposal, settings.KEPT_POINTS * 2**doublings, rng)
        values, variances = surrogate.predict(thetas)
        drawn: deque[_Round] = deque()
        _add_round(drawn, proposal, thetas, values)
        sample = _pooled(drawn, len(thetas))
        error = float(np.sqrt(left_out_variance + sample.weights @ variances))
        if doublings == 0 and not error < tolerance:
            return
        yield sample._replace(value_error=error)


def drawn_from(proposal: Proposal, count: int, rng: np.random.Generator) -> WeightedSample:
    """Draw a sample of the proposal itself, with equal weights."""
    thetas = _draw(proposal, count, rng)
    weights = np.full(count, 1 / count)
    return WeightedSample(
        thetas, weights, proposal.log_density(thetas), np.zeros(GROUPS + 1), count
    )


def _draw(proposal: Proposal, count: int, rng: np.random.Generator) -> np.ndarray:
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
        raise np.linalg.LinAlgError("No point of theta has a solution.")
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
