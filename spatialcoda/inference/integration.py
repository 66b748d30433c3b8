"""Integration over theta: a sample and its mixture grow until the errors are small."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Mixer, Mixture
from spatialcoda.inference.hyper.importance import drawn_from
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.proposal import Proposal
from spatialcoda.inference.hyper.sample import WeightedSample, jackknife
from spatialcoda.inference.hyper.thinning import thin
from spatialcoda.inference.plan import Plan
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.settings import Budget
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.progress import Tick


@dataclass(frozen=True)
class Integral:
    """The one sample of theta, and the mixture over points thinned from it.

    Its errors are Monte Carlo standard errors. They are NaN if nothing measured them.
    """

    model: LatentModel
    sample: WeightedSample
    mixture: Mixture

    @property
    def waic_error(self) -> float:
        return self._error(self.mixture.replicates.waic)

    @property
    def lcpo_error(self) -> float:
        return self._error(self.mixture.replicates.left_out.mean(axis=1))

    @property
    def unreached_rows(self) -> np.ndarray:
        """Rows without which theta lies so far away that the sample has hardly a point there.

        Their left-out scores are too good, by more than any resampling of those points can show.
        """
        points = self.mixture.replicates.left_out_points
        if np.isnan(points).all():
            return np.empty(0, dtype=int)
        rows = np.flatnonzero(points < settings.least_left_out_points(np.nanmedian(points)))
        return rows[np.argsort(self.mixture.scores.left_out[rows])]

    def with_left_out(self, row: int, log_density: float) -> "Integral":
        """With one row's left-out density known from elsewhere."""
        scores, replicates = self.mixture.scores, self.mixture.replicates
        chosen = np.arange(len(scores.left_out)) == row
        replicates = replicates._replace(
            left_out=np.where(chosen, log_density, replicates.left_out),
            left_out_points=np.where(chosen, np.nan, replicates.left_out_points),
        )
        scores = scores._replace(left_out=replicates.left_out[0])
        return replace(self, mixture=self.mixture._replace(scores=scores, replicates=replicates))

    @cached_property
    def mean_error(self) -> float:
        """That of the rows' means of eta, in their posterior sds."""
        moments, rows = self.mixture.moments(), self.model.checked_rows
        projector = self.model.projector[rows]
        _, covariances = moments.of_rows(
            self.model.covariates[rows], projector, moments.links.pairs(projector)
        )
        sds = np.sqrt(np.diagonal(covariances, 0, 1, 2)) + 1e-12
        return self._error(self.mixture.replicates.means / sds)

    @property
    def deviance_sd(self) -> float:
        """The posterior sd of the noise's part of the deviance, which slows WAIC's convergence."""
        deviances = 2 * len(self.model.rows) * _log_scales(self.model, self.mixture.thetas)
        weights = self.mixture.weights
        return float(np.sqrt(weights @ (deviances - weights @ deviances) ** 2))

    def _error(self, replicates: np.ndarray) -> float:
        """The root mean square of the errors of one estimate or many."""
        if len(replicates) == 1:
            return np.nan if self.model.hyper.size else 0.0
        return float(np.sqrt(np.mean(jackknife(replicates) ** 2)))


def integrate(
    plan: Plan,
    modes: Sequence[Mode],
    held_out: LatentModel | None,
    tick: Tick,
    rng: np.random.Generator,
    *,
    precise: bool,
) -> Integral:
    """With rows `held_out`, the scores are theirs. Raises `LinAlgError` on failure."""
    model, budget = plan.model, plan.budget(held_out)
    samples = plan.sampler(plan.surface(tick), modes, budget, rng)
    mixer = plan.mixer(modes[0].point, held_out)
    sample, count = next(samples), budget.first_mixed
    while True:
        least = max(budget.least_points, budget.points_per_mixed * count)
        sample = _grown(sample, samples, least, budget, tick)
        integral = _mixed(model, sample, mixer, count, tick, rng)
        if count >= budget.most_mixed or (excess := _excess(integral, budget)) <= 1:
            break
        # An error falls about as the root of the number of points.
        growth = max(settings.GROWTH, 1 << int(2 * np.log2(min(excess, 16))))
        count = min(growth * count, budget.most_mixed)
    if precise:
        # One more round about halves the errors, and cannot take ten times all the others.
        points = settings.PRECISE_POINTS * sample.points
        sample = next(larger for larger in samples if larger.points >= points)
        integral = _mixed(model, sample, mixer, settings.PRECISE_MIXED * count, tick, rng)
    return integral


def log_evidence(plan: Plan, modes: Sequence[Mode], tick: Tick, rng: np.random.Generator) -> float:
    """From a sample alone. A total needs fewer points than a tail does."""
    budget = plan.budget()
    samples = plan.sampler(plan.surface(tick), modes, budget, rng)
    return next(one for one in samples if one.points >= budget.most_points / 4).log_evidence


def at_the_mode(plan: Plan, mode: Mode, held_out: LatentModel | None, tick: Tick) -> Integral:
    """No integration: the sample is Laplace's approximation, and the mixture has one point."""
    sample = drawn_from(Proposal.around([mode]), settings.KEPT_POINTS, np.random.default_rng(0))
    mixer = Plan(plan.solver).mixer(mode.point, held_out)
    mixture = mixer.mix(mode.point.theta[None], np.ones((1, 1)), tick)
    return Integral(plan.model, sample._replace(log_evidence=mode.log_mass, points=1), mixture)


def _grown(
    sample: WeightedSample,
    larger: Iterator[WeightedSample],
    least: int,
    budget: Budget,
    tick: Tick,
) -> WeightedSample:
    """The first sample with enough points and accurate tails, or else at the budget's end."""
    while sample.points < budget.most_points and (
        sample.points < least or sample.tail_error() > budget.aims.tail
    ):
        tick()
        sample = next(larger)
    return sample


def _mixed(
    model: LatentModel,
    sample: WeightedSample,
    mixer: Mixer,
    count: int,
    tick: Tick,
    rng: np.random.Generator,
) -> Integral:
    thetas, weights = thin(sample, _log_scales(model, sample.thetas), count, rng)
    return Integral(model, sample, mixer.mix(thetas, weights, tick))


def _excess(integral: Integral, budget: Budget) -> float:
    """The largest ratio of an error to its aim. More points would not mend one that is NaN."""
    rows = len(integral.model.rows)
    waic_aim = settings.waic_tolerance(rows)
    if budget.exacting:
        waic_aim = min(waic_aim, settings.waic_aim(rows, integral.deviance_sd))
    ratios = [integral.waic_error / waic_aim, integral.lcpo_error / budget.aims.lcpo]
    excess = np.nan_to_num(ratios).max()
    # The means' error takes the moments, which a round that has already failed can spare.
    return excess if excess > 1 else np.nan_to_num(integral.mean_error / budget.aims.mean)


def _log_scales(model: LatentModel, thetas: np.ndarray) -> np.ndarray:
    """Half of log det Σ at each point, if the noise is normal; or else zeros."""
    noise = model.likelihood.given_presence.noise(thetas[:, model.psi])
    if noise is None:
        return np.zeros(len(thetas))
    return np.nan_to_num(np.linalg.slogdet(noise)[1] / 2, posinf=0, neginf=0)
