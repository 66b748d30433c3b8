"""Hamiltonian Monte Carlo samples theta when there are many hyperparameters.

A few chains advance in step, in coordinates that the mode's curvature has whitened. Every point
of a trajectory is kept, with its chance of acceptance min(1, exp(−ΔH)) as its weight; the rest of
that weight stays with the trajectory's start. This is known as recycling.
"""

from collections.abc import Iterator, Sequence
from itertools import count as counting
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Surface
from spatialcoda.inference.hyper.boxcox import BoxCoxNormal
from spatialcoda.inference.hyper.importance import drawn_from
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.proposal import Proposal
from spatialcoda.inference.hyper.sample import GROUPS, WeightedSample, jackknife_weights
from spatialcoda.numerics.points import symmetric_power
from spatialcoda.numerics.weights import resampled

# Each half of a chain is one group of the sample.
_CHAINS = GROUPS // 2
_BRIDGE_STEPS = 20
# Each trajectory's step is the tuned one times a uniform number in this range. A step of random
# length cannot resonate with any direction.
_STEP_JITTER = (0.7, 1.3)


class _States(NamedTuple):
    """These are points of theta, with the log posterior and its gradient, for each chain."""

    thetas: np.ndarray
    values: np.ndarray
    gradients: np.ndarray

    def where(self, chosen: np.ndarray, others: "_States") -> "_States":
        """Take these states in the chosen chains, and the `others` in the rest."""
        pairs = zip(self, others, strict=True)
        return _States(*(np.where(chosen, first.T, second.T).T for first, second in pairs))


class _Trajectories(NamedTuple):
    """These are the points of one trajectory in each chain, and their weights."""

    visited: _States
    weights: np.ndarray
    acceptance: float  # the mean chance of acceptance


class _Draws(NamedTuple):
    """These are the points of many trajectories, one chain after another."""

    thetas: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    gradients: np.ndarray


def hamiltonian_samples(
    surface: Surface, modes: Sequence[Mode], first_round: int, rng: np.random.Generator
) -> Iterator[WeightedSample]:
    """Yield ever larger samples, after a warm-up that tunes the step and the metric."""
    chains = _Chains(surface, modes, rng)
    chains.warm_up(first_round)
    runs: list[_Trajectories] = []
    bridge = None
    for number in counting(1):
        # An even number of trajectories lets each chain fall into two equal groups.
        while chains.points < (number + 1) * first_round or len(runs) % 2:
            runs.append(chains.advance())
        thetas, values, weights, _ = _joined(runs)
        if bridge is None:
            bridge = _Bridge(chains, weights @ thetas)
        evidence_replicates = bridge.evidence_replicates(thetas, values, weights)
        yield WeightedSample(thetas, weights, values, evidence_replicates, chains.points)


class _Chains:
    """The chains share a step and a metric, and count the `points` that they have evaluated.

    `root` is a square root of the covariance that whitens theta, which is the inverse metric.
    """

    def __init__(self, surface: Surface, modes: Sequence[Mode], rng: np.random.Generator) -> None:
        self.surface = surface
        self.near = modes[0].point
        self.rng = rng
        self.points = 0
        self.step = settings.FIRST_STEP
        self.root = np.linalg.cholesky(modes[0].covariance)
        # No chain would cross between modes, so each mode starts with its share of them.
        masses = special.softmax([mode.log_mass for mode in modes])
        starts = [modes[number].point for number in resampled(masses, _CHAINS)]
        self.states = _States(
            np.array([point.theta for point in starts]),
            np.array([point.value for point in starts]),
            np.array([point.gradient for point in starts]),
        )

    def warm_up(self, points: int) -> None:
        """Tune the step after each trajectory, and the metric on the later half of those so far."""
        first_root = self.root
        runs = []
        while self.points < points:
            runs.append(self.advance())
            gain = 1 / np.sqrt(len(runs))
            self.step *= np.exp(gain * (runs[-1].acceptance - settings.ACCEPTANCE))
            thetas, _, weights, gradients = _joined(runs[len(runs) // 2 :])
            self.root = _matched_root(first_root, thetas, gradients, weights)

    def advance(self) -> _Trajectories:
        """Run one trajectory of leapfrog steps in each chain, with Metropolis's test at its end."""
        start = states = self.states
        momenta = self.rng.standard_normal(start.thetas.shape)
        energies = (momenta**2).sum(axis=1) / 2 - start.values
        steps = self.step * self.rng.uniform(*_STEP_JITTER, (_CHAINS, 1))
        leaps = min(int(np.ceil(settings.TRAJECTORY / self.step)), settings.MOST_LEAPS)
        visited = [start]
        chances = []
        alive = np.ones(_CHAINS, dtype=bool)
        for _ in range(leaps):
            momenta = momenta + steps / 2 * (states.gradients @ self.root)
            moved = self._evaluate(states.thetas + steps * (momenta @ self.root.T))
            momenta = momenta + steps / 2 * (moved.gradients @ self.root)
            energy_errors = (momenta**2).sum(axis=1) / 2 - moved.values - energies
            alive &= energy_errors < settings.DIVERGENCE
            # A chain that has diverged waits at its start, with no weight.
            states = moved.where(alive, start)
            momenta = np.where(alive[:, None], momenta, 0)
            visited.append(states)
            chances.append(np.where(alive, np.exp(-np.maximum(energy_errors, 0)), 0))
        self.states = states.where(self.rng.random(_CHAINS) < chances[-1], start)
        weights = np.column_stack([len(chances) - np.sum(chances, axis=0), *chances])
        stacked = _States(*(np.stack(arrays, axis=1) for arrays in zip(*visited, strict=True)))
        return _Trajectories(stacked, weights, float(np.mean(chances)))

    def _evaluate(self, thetas: np.ndarray) -> _States:
        self.points += len(thetas)
        return _States(thetas, *self.surface.gradients(thetas, self.near, rough=True))


def _joined(runs: Sequence[_Trajectories]) -> _Draws:
    """Join some trajectories into one sample, whose weights sum to one."""
    thetas = np.concatenate([run.visited.thetas for run in runs], axis=1)
    values = np.concatenate([run.visited.values for run in runs], axis=1)
    gradients = np.concatenate([run.visited.gradients for run in runs], axis=1)
    weights = np.hstack([run.weights for run in runs]).ravel()
    shape = len(weights), -1
    return _Draws(
        thetas.reshape(shape), values.ravel(), weights / weights.sum(), gradients.reshape(shape)
    )


def _matched_root(
    root: np.ndarray, thetas: np.ndarray, gradients: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return a root of the C for which C Cov(gradient) C = Cov(theta).

    For a normal posterior, C is exactly its covariance. Both sample covariances are shrunk to what
    `root` implies, so that few points do no harm.
    """
    identity = np.eye(len(root))
    shrinkage = len(root) / (len(root) + len(weights))

    def covariance(whitened: np.ndarray) -> np.ndarray:
        centred = whitened - weights @ whitened
        return (1 - shrinkage) * (centred.T * weights) @ centred + shrinkage * identity

    theta_covariance = covariance(np.linalg.solve(root, thetas.T).T)
    gradient_root = symmetric_power(covariance(gradients @ root), 0.5)
    inverse_gradient_root = np.linalg.inv(gradient_root)
    middle = symmetric_power(gradient_root @ theta_covariance @ gradient_root, 0.5)
    geometric_mean = inverse_gradient_root @ middle @ inverse_gradient_root
    return root @ symmetric_power(geometric_mean, 0.5)


class _Bridge:
    """Bridge sampling estimates the evidence, from the chains and draws of a normal like them."""

    def __init__(self, chains: _Chains, mean: np.ndarray) -> None:
        normal = BoxCoxNormal.normal(mean, chains.root @ chains.root.T)
        self.proposal = Proposal((normal,), np.ones(1))
        draws = drawn_from(self.proposal, settings.BRIDGE_POINTS, chains.rng)
        self.log_ratios = chains.surface.values(draws.thetas, chains.near) - draws.values

    def evidence_replicates(
        self, thetas: np.ndarray, values: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Run Meng and Wong's iteration, with both samples given equal worth.

        It is repeated without each group of both.
        """
        log_ratios = values - self.proposal.log_density(thetas)
        chain_weights = jackknife_weights(weights)
        normal_weights = jackknife_weights(np.ones(len(self.log_ratios)))
        estimates = chain_weights @ log_ratios
        for _ in range(_BRIDGE_STEPS):
            from_normal = normal_weights * special.expit(self.log_ratios - estimates[:, None])
            from_chains = chain_weights * special.expit(estimates[:, None] - log_ratios)
            estimates += np.log(from_normal.sum(axis=1) / from_chains.sum(axis=1))
        return estimates
