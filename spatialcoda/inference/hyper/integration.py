"""Importance sampling of theta, in rounds that grow until the error is small.

A round's points fall into independent groups. Leaving each out in turn measures the error.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.inference.hyper.boxcox import Warp
from spatialcoda.inference.hyper.mode import Mode, gradients_at
from spatialcoda.inference.hyper.proposal import Proposal, floored
from spatialcoda.inference.interpolation.tabulated import Tabulated
from spatialcoda.inference.latent.conditional import Path
from spatialcoda.inference.latent.laplace import Coupled
from spatialcoda.inference.mixture.solutions import Mixed, mix_solutions
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.points import normal_points, replicates, sobol_points, symmetric_power
from spatialcoda.numerics.weights import effective_size, raked, resampled
from spatialcoda.runtime.progress import Tick

METHODS = ("auto", "mode", "precise")
_GROUPS, _CLOUD = 8, 4096


class Round(NamedTuple):
    """The mixture, a larger sample of theta, and how many values of theta they rest on.

    `error` is that of WAIC. `doubt` is that of the weights: of the evidence, and in posterior
    sds about that of any mean.
    """

    mixed: Mixed
    cloud: np.ndarray
    cloud_weights: np.ndarray
    log_evidence: float
    points: int
    error: float
    doubt: float


class Scheme(ABC):
    """Rounds of growing size. The subclasses differ in what a value of theta costs."""

    def __init__(
        self, modes: list[Mode], precise: bool, tick: Tick, held_out: LatentModel | None, seed: int
    ) -> None:
        self.modes, self.precise, self.tick, self.held_out = modes, precise, tick, held_out
        self.rng, self.size = np.random.default_rng(seed), len(modes[0].covariance)
        warps = tuple(Warp.normal(mode.state.theta, mode.covariance) for mode in modes)
        shares = floored(special.softmax([mode.log_mass for mode in modes]))
        self.proposal = Proposal(warps, shares, np.inf)

    @abstractmethod
    def rounds(self) -> Iterator[Round]:
        """Until the budget ends."""

    @abstractmethod
    def suffices(self, found: Round) -> bool:
        """Whether more points would be wasted."""

    def run(self) -> Round:
        for found in self.rounds():
            if self.suffices(found):
                break
        return found

    def _sample(self, count: int) -> np.ndarray:
        uniform = replicates(_GROUPS, count // _GROUPS, self.size + 2, self.rng)
        return self.proposal.draw(uniform[:, -2], uniform[:, -1], special.ndtri(uniform[:, :-2]))

    def _follow_gradients(self, path: Path) -> None:
        thetas = self._mirrored(_power_of_two(max(2 * self.size + 2, 16)))[0]
        gradients = gradients_at(path, thetas, self.modes[0].state, self.tick)
        self.proposal = self.proposal.refitted(thetas, gradients)

    def _mirrored(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Points whose scores have exact moments up to the third; and the scores."""
        uniform = replicates(1, count // 2, self.size + 2, self.rng)
        half = special.ndtri(uniform[:, 2:])
        if len(half) >= self.size:
            half = half @ symmetric_power(half.T @ half / len(half), -0.5)
        normals, uniform = np.vstack([half, -half]), np.vstack([uniform, uniform])
        return self.proposal.draw(uniform[:, 0], uniform[:, 1], normals), normals


def tolerance(found: Round) -> float:
    """The error of WAIC that no comparison would notice: its sampling error is over √rows."""
    return max(1.0, 0.25 * np.sqrt(len(found.mixed.scores.mean)))


def settled(found: Round) -> bool:
    return found.error <= tolerance(found) and found.doubt <= 0.15


class OnTable(Scheme):
    """Thousands of points weigh theta. A subset that matches their moments scores the rows."""

    def __init__(self, path: Tabulated, *arguments: object) -> None:
        super().__init__(*arguments)  # type: ignore[arg-type]
        self.path = path

    def suffices(self, found: Round) -> bool:
        rows, width = found.mixed.scores.left_out_mean.shape
        aim = max(0.15, min(0.006 * found.mixed.deviance_sd, rows / 350), 0.0004 * rows)
        return (
            found.error <= min(aim * max(width / 3, 1), tolerance(found))
            or self.held_out is not None
        )

    def rounds(self) -> Iterator[Round]:
        rows, width = self.path.model.rows.values.shape
        if self.size > 10:
            self._follow_gradients(self.path)
        self.proposal = Proposal(self.proposal.warps, self.proposal.shares, self.size + 4.0)
        efficiency = 0.0
        for count in (512, 1024, 2048, 2048, 4096):
            thetas, weights, features, _ = self._weighed(count)
            before, efficiency = efficiency, effective_size(weights) / count
            weights = weights * _emphasis(thetas, weights, features)
            if efficiency > 0.8:
                break
            self.proposal = self.proposal.fitted(
                thetas, weights, split=before > 0 and efficiency < 0.5
            )
            if min(before, efficiency) > 0.6 or (self.size > 10 and efficiency > 0.3):
                break
        # Both budgets are in arithmetic, and not in time, so that the numbers repeat.
        most_points = np.clip(_power_of_two(3e6 / width**2.5), 4096, 65_536) << self.precise
        most_scored = np.clip(_power_of_two(1e7 / rows / width**2), 32, 4096)
        count = min(_CLOUD << 2 * self.precise, most_points // 2)
        first = np.clip(_power_of_two(100_000 / rows), 32, 256)
        scored = 2048 if self.precise else 64 if self.held_out else min(first, most_scored)
        tries = 2
        while True:
            thetas, weights, features, log_evidence = self._weighed(count)
            yield self._round(thetas, weights, features, log_evidence, int(scored))
            if (tries := tries - (count >= most_points and scored >= most_scored)) == 0:
                return
            weights = weights * _emphasis(thetas, weights, features)
            if effective_size(weights) < 0.5 * count:
                self.proposal = self.proposal.fitted(thetas, weights, split=True)
            self.proposal = self.proposal.patched(thetas, weights)
            count, scored = min(4 * count, most_points), max(min(4 * scored, most_scored), scored)

    def _weighed(self, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        self.tick()
        thetas = self._sample(count)
        values, features = self.path.survey(thetas)
        ratios = values - self.proposal.log_density(thetas)
        if not np.isfinite(total := special.logsumexp(ratios)):
            raise np.linalg.LinAlgError("No point of theta has a solution.")
        return thetas, np.exp(ratios - total), features, float(total - np.log(count))

    def _round(
        self, thetas: np.ndarray, weights: np.ndarray, own: np.ndarray, evidence: float, scored: int
    ) -> Round:
        group = np.arange(len(thetas)) * _GROUPS // len(thetas)
        standard = _standardised(
            np.where(weights[:, None] > 1e-20, np.hstack([own, thetas]), 0), weights
        )
        # In order of their worth. The square of log det Σ carries much of WAIC's penalty.
        emphasis = _emphasis(thetas, weights, own)
        powers = [
            emphasis[:, None],
            standard[:, 1:2] ** 2,
            standard,
            standard[:, own.shape[1] :] ** 2,
        ]
        features = np.hstack(powers)[:, : scored // 3]
        order = np.lexsort((own[:, 1], group))
        picks, wanted = [], weights * emphasis + 1e-300
        for members, shift in zip(np.split(order, _GROUPS), self.rng.random(_GROUPS), strict=True):
            picks.append(members[resampled(wanted[members], scored // _GROUPS, shift)])
        chosen, repeats = np.unique(picks, return_counts=True)
        samples = _leaving_out(group) * weights
        targets = samples @ features / samples.sum(axis=1, keepdims=True)
        mass = np.bincount(group, wanted)
        first = _leaving_out(group[chosen]) * repeats * mass[group[chosen]] / emphasis[chosen]
        tilted = raked(first, features[chosen], targets)
        if self.held_out is None:
            mixed = self.path.mix(thetas[chosen], tilted, self.tick)
        else:
            mixed = mix_solutions(self.path.exact, thetas[chosen], tilted, self.tick, self.held_out)
        count = len(thetas)
        if count > _CLOUD:
            kept, repeats = np.unique(resampled(weights, _CLOUD), return_counts=True)
            thetas, cloud_weights = thetas[kept], repeats / _CLOUD
        else:
            thetas, cloud_weights = thetas[weights > 1e-12], weights[weights > 1e-12]
        doubt = max(_jackknife(np.log(samples.sum(axis=1))), effective_size(weights) ** -0.5)
        cloud = thetas, cloud_weights / cloud_weights.sum()
        return Round(mixed, *cloud, evidence, count, _jackknife(mixed.waics), doubt)


class OnStandIn(Scheme):
    """The proposal stands in for the density, and is corrected at a budget of true solutions."""

    def __init__(self, path: Path, *arguments: object) -> None:
        super().__init__(*arguments)  # type: ignore[arg-type]
        self.path, self.apart, model = path, not isinstance(path, Coupled), path.model
        # The budget is in arithmetic. A decoupled solution takes far less of it.
        width = model.selection.shape[1]
        work = (len(model.rows) + len(model.pattern)) * (width / 2 if self.apart else width**2)
        self.affordable = _power_of_two(1e7 / work)

    def suffices(self, found: Round) -> bool:
        # Past the budget, only an error that a comparison would notice is worth another round.
        margin = 3 if self.affordable > found.points else 1
        return found.error <= tolerance(found) / margin and found.doubt <= 0.08

    def rounds(self) -> Iterator[Round]:
        trust, height = 1.0 if self.size <= 16 else 0.0, self.modes[0].log_mass
        first = int(np.clip(_power_of_two(2 * self.size), 8, 128))
        most = np.clip(self.affordable, max(32, first), 512 if self.apart and trust else 128)
        counts = [first, max(first, 32), 128, 512]
        counts = [count for count in dict.fromkeys(counts) if first <= count <= most]
        if self.precise:
            self._follow_gradients(self.path)
            counts = [128, 1024, 2048]
        for count in counts:
            if count >= 1024:
                self.proposal = Proposal(self.proposal.warps, self.proposal.shares, self.size + 4.0)
            thetas, normals = self._mirrored(count)
            group = np.arange(count) % min(_GROUPS, count // 2)
            samples = 1.0 * _leaving_out(group)
            # A sample without one group gets its second moments back, as far as it can.
            pairs = np.hstack([np.diag_indices(self.size), np.triu_indices(self.size, 1)])
            products = normals[:, pairs[0, : count // 5]] * normals[:, pairs[1, : count // 5]]
            moments = np.column_stack([(normals**2).sum(axis=1), products])[:, : count // 4 - 1]
            weights = raked(samples, moments, np.tile(moments.mean(axis=0), (len(samples), 1)))
            levels = self.proposal.log_density(thetas) + height
            # The last row has the full importance ratios, whatever the others trust.
            powers = np.append(np.full(len(weights), trust), 1)
            weights = np.vstack([weights, weights[0]])
            near = self.modes[0].state
            mixed = mix_solutions(
                self.path, thetas, weights, self.tick, self.held_out, near, (levels, powers)
            )
            self.proposal = self.proposal.refitted(mixed.thetas, mixed.gradients)
            ratios = mixed.values - levels[mixed.solved]
            evidence = special.logsumexp(ratios, b=weights[:-1, mixed.solved], axis=1)
            error = np.hypot(_jackknife(mixed.waics[:-1]), mixed.waics[-1] - mixed.waics[0])
            doubt = max(_jackknife(evidence), ratios.std() / np.sqrt(count))
            cloud = (mixed.thetas, mixed.weights) if count >= 1024 else _cloud(self.proposal)
            if not self.precise or count >= 1024:
                level = evidence[0] + height
                yield Round(mixed, *cloud, level, count, float(error), doubt)
            # In many dimensions, full ratios would leave few points that count.
            spread = (mixed.values - self.proposal.log_density(mixed.thetas)).std()
            trust = 1.0 if self.precise or self.size <= 16 else min(1.0, 1 / spread)


def at_mode(path: Path, mode: Mode, tick: Tick, held_out: LatentModel | None) -> Round:
    """No integration: theta's intervals come from its curvature."""
    theta = mode.state.theta
    mixed = mix_solutions(path, theta[None], np.ones((1, 1)), tick, held_out, mode.state)
    cloud = _cloud(Proposal((Warp.normal(theta, mode.covariance),), np.ones(1), np.inf))
    error = np.nan if len(theta) else 0.0
    return Round(mixed, *cloud, mode.log_mass, 1, error, error)


def _emphasis(thetas: np.ndarray, weights: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Where WAIC needs more points than the mass would give.

    It averages a density that grows as det Σ vanishes, and squares, which grow outwards.
    An intercept's variance comes from rare, long ranges.
    """
    logs = np.where(weights > 0, -features[:, 1] / 2, -np.inf)
    density = np.exp(np.minimum(logs - special.logsumexp(logs, b=weights), 50))
    scores = _standardised(thetas, weights)
    scores = scores @ symmetric_power(
        (scores.T * weights) @ scores + 1e-9 * np.eye(len(scores.T)), -0.5
    )
    variances = np.where(weights > 0, features[:, 2], 0)
    return (1 + density + variances / (weights @ variances) + (scores**2).mean(axis=1)) / 4


def _cloud(proposal: Proposal) -> tuple[np.ndarray, np.ndarray]:
    size = len(proposal.warps[0].centre)
    choices = sobol_points(_CLOUD, size + 1)[:, -1]
    return proposal.draw(choices, choices, normal_points(_CLOUD, size)), np.full(_CLOUD, 1 / _CLOUD)


def _leaving_out(group: np.ndarray) -> np.ndarray:
    """A row with all points, and then one without each group."""
    return group != np.arange(-1, group.max() + 1)[:, None]


def _jackknife(estimates: np.ndarray) -> float:
    """The standard error of the first estimate, from the others."""
    return float(np.sqrt((len(estimates) - 2) * estimates[1:].var()))


def _standardised(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    centred = values - weights @ values
    return centred / np.sqrt(weights @ centred**2 + 1e-20)


def _power_of_two(count: float) -> int:
    return 1 << int(np.ceil(np.log2(max(count, 1))))
