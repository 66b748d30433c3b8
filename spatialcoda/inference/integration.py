"""To integrate over theta, a sample and its mixture grow until the errors are small.

    p(latent values | y) ≈ Σ_s w_s p(latent values | theta_s, y),

where the points theta_s and their weights w_s are thinned from the sample. The jackknife over the
sample's groups measures the errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Mixture
from spatialcoda.inference.hyper.importance import drawn_from
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.proposal import Proposal
from spatialcoda.inference.hyper.sample import GROUPS, WeightedSample, grown, jackknife
from spatialcoda.inference.mixture.cavity import CavityErrors
from spatialcoda.inference.mixture.solutions import SolverMixer
from spatialcoda.inference.plan import Plan
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.routing import with_sample
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import solving
from spatialcoda.runtime.progress import Tick


@dataclass(frozen=True)
class Integral:
    """An integral holds the one sample of theta, and the mixture over points thinned from it.

    Its errors are Monte Carlo standard errors. They are NaN if nothing measured them.
    """

    plan: Plan
    sample: WeightedSample
    mixture: Mixture

    @property
    def model(self) -> LatentModel:
        return self.plan.model

    @property
    def surrogate_error(self) -> float:
        """Return the error of the sample's log posterior, if a surrogate gave it."""
        return self.plan.surrogate.error if self.plan.surrogate else 0.0

    @property
    def waic_error(self) -> float:
        """Return the error of WAIC."""
        return self._error(self.mixture.replicates.waic)

    @property
    def lcpo_error(self) -> float:
        """Return the error of `lcpo_joint`."""
        return self._error(self.mixture.replicates.left_out.mean(axis=1))

    @property
    def unseen_waic_error(self) -> float:
        """Return the error that WAIC has where the noise can vanish, and no replicate shows.

        A row's mean density is then ruled by rare points of tiny noise, which a sample mostly
        lacks.
        """
        return max(self.deviance_sd / 2 - settings.STEADY_LOG_SCALE * len(self.model.rows), 0)

    @property
    def evidence_error(self) -> float:
        """Return the error of the log evidence."""
        if self.sample.points == 1:
            return np.nan if self.model.hyper.size else 0.0
        # A surrogate's errors mostly cancel in the total, which feels them at second order.
        return float(np.hypot(jackknife(self.sample.evidence_replicates), self.surrogate_error**2))

    @property
    def unreached_rows(self) -> np.ndarray:
        """Return the rows that the sample cannot leave out, with the worst score first.

        Without such a row, theta lies so far away that the sample has hardly a point there. Its
        left-out score is too good, by more than any resampling of those points can show.
        """
        rows = self.mixture.replicates.unreached_rows
        return rows[np.argsort(self.mixture.scores.left_out[rows])]

    @property
    def unreached_error(self) -> float:
        """Return how far those rows may have moved `lcpo_joint`.

        Given theta, a row is left out exactly. So the error is that of the reweighting.
        """
        falls = self.mixture.replicates.reweighting
        return float(settings.UNREACHED_FALLS * falls[self.unreached_rows].sum() / len(falls))

    def with_cavity_errors(self, errors: CavityErrors) -> "Integral":
        """Return a copy whose left-out scores have these errors added."""
        scores, replicates = self.mixture.scores, self.mixture.replicates
        scores = scores._replace(
            left_out=scores.left_out + errors.left_out,
            left_out_pairs=scores.left_out_pairs + errors.left_out_pairs,
        )
        # A row whose error is not known counts as unreached.
        points = replicates.left_out_points.copy()
        points[errors.unsolved] = 0
        replicates = replicates._replace(
            left_out=replicates.left_out + errors.left_out, left_out_points=points
        )
        return replace(self, mixture=self.mixture._replace(scores=scores, replicates=replicates))

    def with_left_out(self, row: int, rest: WeightedSample) -> "Integral":
        """Return a copy that scores one row by a sample for the `rest`, as p(y) / p(the rest).

        The replicates then hold the errors of both evidences.
        """
        log_densities = self.sample.evidence_replicates - rest.evidence_replicates
        scores, replicates = self.mixture.scores, self.mixture.replicates
        chosen = np.arange(len(scores.left_out)) == row
        replicates = replicates._replace(
            left_out=np.where(chosen, log_densities[:, None], replicates.left_out),
            left_out_points=np.where(chosen, np.nan, replicates.left_out_points),
        )
        scores = scores._replace(left_out=replicates.left_out[0])
        return replace(self, mixture=self.mixture._replace(scores=scores, replicates=replicates))

    @cached_property
    def mean_error(self) -> float:
        """Return the error of the rows' means of eta, in their posterior sds."""
        moments, rows = self.mixture.moments(), self.model.checked_rows
        projector = self.model.projector[rows]
        _, covariances = moments.of_rows(
            self.model.covariates[rows], projector, moments.links.pairs(projector)
        )
        sds = np.sqrt(np.diagonal(covariances, 0, 1, 2)) + 1e-12
        return self._error(self.mixture.replicates.means / sds)

    @property
    def deviance_sd(self) -> float:
        """Return the posterior sd of N log det Σ, the part of the deviance that slows WAIC."""
        deviances = 2 * len(self.model.rows) * _log_scales(self.model, self.mixture.thetas)
        weights = self.mixture.weights
        return float(np.sqrt(weights @ (deviances - weights @ deviances) ** 2))

    def _error(self, replicates: np.ndarray) -> float:
        """Return the root mean square of the errors of one estimate or many."""
        if len(replicates) == 1:
            return np.nan if self.model.hyper.size else 0.0
        return float(np.sqrt(np.mean(jackknife(replicates) ** 2)))


@solving()
def integrate(
    plan: Plan,
    modes: Sequence[Mode],
    held_out: LatentModel | None,
    tick: Tick,
    rng: np.random.Generator,
    *,
    precise: bool,
) -> Integral:
    """Sample, thin and mix, until the errors reach their aims or the budget ends.

    With rows `held_out`, the scores are theirs.
    """
    plan, samples = with_sample(plan, modes, tick, rng, precise=precise)
    sampling, mixing = plan.sampling(), plan.mixing(held_out)
    mixer = plan.mixer(modes[0].point, held_out)

    def mixed(sample: WeightedSample, count: int) -> Integral:
        thetas, weights = sample.thinned(_log_scales(plan.model, sample.thetas), count, rng)
        return Integral(plan, sample, mixer.mix(thetas, weights, tick))

    sample, count = next(samples), mixing.first
    while True:
        least = max(sampling.least, mixing.points_per_mixed * count)
        sample = grown(sample, samples, least, sampling.most, plan.aims.tail, tick)
        integral = mixed(sample, count)
        # A round starts anew, so it must have twice the points to be worth its time.
        if 2 * count > mixing.most:
            break
        error_ratio = _largest_error_ratio(integral, is_cheap=plan.scores_cheaply(held_out))
        # The replicates of few points, each calibrated anew, overstate errors by about twice.
        if error_ratio <= (2.5 if count <= 4 * GROUPS else 1):
            break
        # An error falls about as the root of the number of points.
        growth = max(settings.GROWTH, 1 << int(2 * np.log2(min(error_ratio, 16))))
        count = min(growth * count, mixing.most)
    if precise:
        # One more round about halves the errors, and cannot take ten times all the others.
        points = settings.PRECISE_POINTS * sample.points
        sample = next(larger for larger in samples if larger.points >= points)
        integral = mixed(sample, settings.PRECISE_MIXED * count)
    return integral


@solving()
def sample_for_evidence(
    plan: Plan, modes: Sequence[Mode], tick: Tick, rng: np.random.Generator
) -> WeightedSample:
    """Draw a sample for its log evidence alone. A total needs fewer points than a tail."""
    plan, samples = with_sample(plan, modes, tick, rng)
    # A first round that misses some mass also understates its error, so that cannot end the sample.
    return next(sample for sample in samples if sample.points >= plan.sampling().most / 4)


def at_the_mode(plan: Plan, mode: Mode, held_out: LatentModel | None, tick: Tick) -> Integral:
    """Skip the integration. The sample is Laplace's approximation, and one point is mixed."""
    sample = drawn_from(Proposal.around([mode]), settings.KEPT_POINTS, np.random.default_rng(0))
    mixer = SolverMixer(plan.solver, mode.point, held_out)
    mixture = mixer.mix(mode.point.theta[None], np.ones((1, 1)), tick)
    sample = sample._replace(
        evidence_replicates=sample.evidence_replicates + mode.log_mass, points=1
    )
    return Integral(Plan(plan.solver, "none"), sample, mixture)


def _largest_error_ratio(integral: Integral, *, is_cheap: bool) -> float:
    """Return the largest ratio of an error to its aim.

    An error that is NaN counts as zero, since more points would not mend it.
    """
    rows, aims = len(integral.model.rows), integral.plan.aims
    waic_aim = settings.waic_tolerance(rows)
    if is_cheap:
        waic_aim = min(waic_aim, settings.waic_aim(rows, integral.deviance_sd))
    ratios = [integral.waic_error / waic_aim, integral.lcpo_error / aims.lcpo]
    error_ratio = np.nan_to_num(ratios).max()
    # The means' error takes a table's moments, which a round that has already failed can spare.
    if is_cheap and error_ratio > 1:
        return error_ratio
    return max(error_ratio, np.nan_to_num(integral.mean_error / aims.mean))


def _log_scales(model: LatentModel, thetas: np.ndarray) -> np.ndarray:
    """Return half of log det Σ at each point, or zeros if the noise is not normal."""
    noise = model.likelihood.given_presence.noise(thetas[:, model.psi])
    if noise is None:
        return np.zeros(len(thetas))
    return np.nan_to_num(np.linalg.slogdet(noise)[1] / 2, posinf=0, neginf=0)
