"""A fitted model gives the posterior of η at any rows, as moments or as joint draws.

At new rows, with covariates X and each effect's projector A,

    η = X B + Σ (A F + e Lᵀ).

The innovation e is what an effect's nodes leave open, such as a new level or a time not observed.
It is independent of B and F, so it adds var(e_i) E[L Lᵀ] to the covariance V of row i. A smooth
term's remainder is such an innovation too.

The moments of B and F were mixed over θ by the fit. For a change in an effect, they are mixed anew
within each of two equally likely *strata* of θ. A draw instead picks a point of θ, and takes B
and F from their normal distribution given that point.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from spatialcoda.formula.survey import Survey
from spatialcoda.inference.leaving_out import LeftOut, leave_out
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.posterior import FEW_POINTS, Posterior
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.resolving import moments_with, solver_and_mode
from spatialcoda.linalg import Pattern
from spatialcoda.numerics.points import symmetric_power
from spatialcoda.numerics.weights import resampled, stratified, thinned
from spatialcoda.prediction.expectation import (
    TINY_SHARE,
    NoisePoints,
    expected_shares,
    noise_points,
)
from spatialcoda.prediction.intake import Intake
from spatialcoda.prediction.rows import (
    InnovationCovariance,
    JointDraws,
    RowArrays,
    RowMoments,
    effect_draws,
)
from spatialcoda.prediction.scenarios import AS_GIVEN, Scenarios
from spatialcoda.prediction.summaries import NoiseMixture
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import listing, warn
from spatialcoda.runtime.threads import blocks

# An array in a batch of joint draws holds about this many numbers.
_BATCH_CELLS = 4_000_000
# About this many rows show how the expected shares follow ψ.
_TYPICAL_ROWS = 16
# A change in an effect is mixed over this many strata of θ (benchmarks/change.py). It is a power of
# two, so that each gets a balanced run of the fixed points.
_STRATA = 2
# With a smooth term, draws come from this many points of θ (benchmarks/change.py).
_SMOOTH_DRAW_POINTS = 128


class FittedModel:
    """Joins a model to its posterior, and predicts η at any rows.

    Attributes
    ----------
    thetas, theta
        The integration points, over which the latent values are mixed, and their mean.
    psis, psi
        Equally likely values of the likelihood's hyperparameters ψ, and their mean.
    intake
        What checks a table of rows, and turns it into the arrays that these methods take.

    Unlike those of `posterior`, these hyperparameters are on their unbounded scales.
    """

    def __init__(self, survey: Survey, model: LatentModel, posterior: Posterior) -> None:
        self.survey = survey
        self.latent = model
        self.posterior = posterior
        self.likelihood = model.likelihood
        self.thetas = model.hyper.unbounded(posterior.points)
        self.theta = posterior.weights @ self.thetas
        self.psi = model.likelihood.unbounded(posterior.psi)
        self.psis = model.likelihood.unbounded(posterior.psis)
        self.intake = Intake(survey, model, self.theta)
        # Each axis of θ has its strata's moments, and None has those of the whole posterior. They
        # gain covariances whenever new rows pair nodes that no earlier row did.
        self._extended_moments: dict[int | None, list[Moments]] = {}
        self._left_out: dict[tuple[bytes, bool], LeftOut] = {}

    @cached_property
    def theta_sample(self) -> np.ndarray:
        """Return the posterior's large sample of θ, on the unbounded scales."""
        return self.latent.hyper.unbounded(self.posterior.natural_sample)

    @cached_property
    def draw_points(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the positions in `thetas` of the points that draws come from, and their weights.

        They are few because each costs a solution.
        """
        total_variances = np.einsum("nbb->n", self.posterior.coefficient_covariances)
        # A weak effect's or smooth term's variance is ruled by the tail of its log sd.
        of_effects = [
            np.linalg.norm(one.sharing.loadings(self.thetas[:, one.sharing_theta]), axis=(1, 2))
            for one in self.latent.effects
        ]
        of_smooths = [np.exp(log_sds) for _, log_sds in self.latent.penalties_at(self.thetas)]
        features = np.column_stack(
            [np.sqrt(total_variances), *of_effects, *of_smooths, self.thetas]
        )
        count = _SMOOTH_DRAW_POINTS if of_smooths else FEW_POINTS
        return thinned(features, self.posterior.weights, count)

    @cached_property
    def noise_mixture(self) -> NoiseMixture | None:
        """Return the noise that a new observation adds to η, mixed over ψ.

        It is None if that noise is not normal, or if there is only one ψ to mix over.
        """
        family = self.likelihood.given_presence
        mean_covariance = family.noise(self.psi)
        if mean_covariance is None or len(self.psis) == 1:
            return None
        return NoiseMixture(np.array([family.noise(psi) for psi in self.psis]), mean_covariance)

    @cached_property
    def noise_points(self) -> dict[int, NoisePoints]:
        """Return the points that average out the noise, at each of the `draw_points`."""
        psis = self.thetas[:, self.latent.psi]
        return {int(k): noise_points(self.latent, psis[k]) for k in self.draw_points[0]}

    @cached_property
    def typical_log_shares(self) -> dict[int, np.ndarray]:
        """Return log expected shares at each of the `draw_points`, for a spread of fitted rows."""
        rows = self.latent.rows.take(slice(None, None, len(self.latent.rows) // _TYPICAL_ROWS + 1))
        eta = self.likelihood.rough_eta(rows)[None]
        return {
            point: np.log(expected_shares(self.likelihood, rows, eta, noise).clip(TINY_SHARE))
            for point, noise in self.noise_points.items()
        }

    def picked_points(self, count: int, offset: float) -> tuple[np.ndarray, np.ndarray]:
        """Deal `count` draws to the `draw_points`. Return those that get any, and how many."""
        candidates, weights = self.draw_points
        return np.unique(candidates[resampled(weights, count, offset)], return_counts=True)

    @cached_property
    def doubt_on_means(self) -> str:
        """Say which parts' new samples have no useful mean. It is empty if all have one."""
        parts = self.likelihood.parts_ruled_by_tails(self.latent.rows, self.psi)
        if not parts:
            return ""
        return (
            f"With tails so heavy, the mean of new samples of {listing(parts)} is ruled by rare, "
            "huge values, and cannot be computed. Use kind='mean'; or the median, interval and "
            "chances of kind='observation'."
        )

    def warn_of_absent_means(self) -> None:
        """Warn of `doubt_on_means`. Whatever reports the mean of new samples calls this."""
        if self.doubt_on_means:
            warn(self.doubt_on_means)

    def centre(self, samples: np.ndarray) -> np.ndarray:
        """Return the mean of new samples along the first axis, or the median if they have none."""
        return np.median(samples, axis=0) if self.doubt_on_means else samples.mean(axis=0)

    def moments(self, rows: RowArrays, scenarios: Scenarios = AS_GIVEN) -> RowMoments:
        """Return a function from a slice of places to the moments of their η in each stratum."""
        projector, size, axis = rows.projector, len(scenarios), self._axis_of_strata(scenarios)
        strata = self._moments_on(Pattern.linked_within(projector, size), axis)
        weights, innovations = self._weights_of_strata(axis), []
        for effect, projection in zip(self.latent.effects, rows.projections, strict=True):
            if projection.innovation is not None:
                loadings = effect.sharing.embedded_loadings(self.thetas[:, effect.sharing_theta])
                between_predictors = np.tensordot(weights, loadings @ loadings.mT, 1)
                between_rows = projection.innovation.covariances(size)
                innovations.append(InnovationCovariance(between_rows, between_predictors))
        for remainder in rows.remainders:
            loadings = self._loadings_of_penalty(remainder.number, self.thetas)
            between_predictors = np.tensordot(weights, loadings @ loadings.mT, 1)
            innovations.append(
                InnovationCovariance(remainder.covariances(size), between_predictors)
            )
        return RowMoments(strata, rows.covariates, projector, innovations, size)

    def draws(self, rows: RowArrays, count: int, rng: np.random.Generator) -> Iterator[JointDraws]:
        """Yield `count` joint draws, in batches of bounded size. They come grouped by θ."""
        solver, at_mode = solver_and_mode(self.latent, self.posterior)
        predictor_count = self.latent.selection.shape[1]
        node_count = self.latent.projector.shape[1]
        # The nodes alone decide how random numbers are taken, so all rows get the same draws.
        batch_size = _BATCH_CELLS // (predictor_count * max(node_count, 1))
        piece_size = _BATCH_CELLS // (predictor_count * max(len(rows.valid), 1))

        for point, pick_count in zip(*self.picked_points(count, rng.random()), strict=True):
            solution = solver.solve(self.thetas[point], at_mode, rough=True)
            for batch in blocks(pick_count, batch_size):
                draw_count = min(batch.stop, pick_count) - batch.start
                coefficients, nodes = solution.draw(int(draw_count), rng)
                for piece in blocks(int(draw_count), piece_size):
                    yield self._draws_at_rows(
                        rows, int(point), coefficients[..., piece], nodes[..., piece], rng
                    )

    def new_samples(
        self, rows: RowArrays, draws: JointDraws, rng: np.random.Generator
    ) -> np.ndarray:
        """Return what the likelihood observes about each draw, in the formula's order of parts."""
        likelihood = self.likelihood
        shape = *draws.eta.shape[:2], likelihood.normals_per_part * len(likelihood.parts)
        psi = self.thetas[draws.point, self.latent.psi]
        observed = likelihood.observe(rows.observations, draws.eta, psi, rng.standard_normal(shape))
        return observed[..., np.argsort(self.survey.order)]

    def left_out(self, groups: np.ndarray, *, for_ranking: bool = False) -> LeftOut:
        """Return each fitted row's η and density without its group, for these group numbers."""
        groups = pd.factorize(groups)[0]
        key = groups.tobytes(), for_ranking
        if key not in self._left_out:
            self._left_out[key] = leave_out(
                self.latent, self.posterior, groups, for_ranking=for_ranking
            )
        return self._left_out[key]

    def shares(self, eta: np.ndarray) -> np.ndarray:
        """Return the mean composition that η stands for, with the parts in the formula's order."""
        return self.likelihood.mean_shares(eta)[..., np.argsort(self.survey.order)]

    def shares_of(self, rows: RowArrays, draws: JointDraws, kind: str) -> np.ndarray:
        """Return each draw's shares, or its "expected" ones, in the formula's order of parts."""
        if kind != "expected" or self.likelihood.given_presence.mean_is_expected:
            return self.shares(draws.eta)
        points = self.noise_points[draws.point]
        shares = expected_shares(self.likelihood, rows.observations, draws.eta, points)
        return shares[..., np.argsort(self.survey.order)]

    def _loadings_of_penalty(self, number: int, thetas: np.ndarray) -> np.ndarray:
        """Return a root of the prior covariance that one of its columns has between predictors."""
        model = self.latent
        penalty, log_sds = list(model.penalties_at(thetas))[number]
        directions = model.coefficient_directions[:, penalty.coefficients[0]]
        return directions @ symmetric_power(
            penalty.precision(thetas[..., model.psi], log_sds), -0.5
        )

    def _axis_of_strata(self, scenarios: Scenarios) -> int | None:
        """Return the least certain coordinate of θ of the effects whose nodes a baseline picks.

        A change in those shrinks to nothing as a correlation nears one or an sd nears zero, so one
        normal would miss its skew. Without such an effect there is one stratum, and no axis.
        """
        axes = [
            int(axis)
            for effect in self.latent.effects
            if not set(scenarios.baseline).isdisjoint(effect.structure.columns)
            for axis in np.r_[effect.sharing_theta, effect.structure_theta]
        ]
        variances = self.posterior.weights @ (self.thetas - self.theta) ** 2
        return max(axes, key=variances.__getitem__) if axes and len(self.thetas) > 1 else None

    def _weights_of_strata(self, axis: int | None) -> np.ndarray:
        weights = self.posterior.weights
        return weights[None] if axis is None else stratified(self.thetas[:, axis], weights, _STRATA)

    def _moments_on(self, links: Pattern, axis: int | None) -> list[Moments]:
        """Return, for each stratum, moments that hold the covariances of these pairs of nodes."""
        # The fit's moments come first, so that no call changes the result of a later one.
        if axis is None and self.posterior.moments.links.holds(links):
            return [self.posterior.moments]
        strata = self._extended_moments.get(axis)
        if strata is None or not strata[0].links.holds(links):
            links |= strata[0].links if strata else self.posterior.moments.links
            strata = moments_with(self.latent, self.posterior, links, self._weights_of_strata(axis))
            self._extended_moments[axis] = strata
        return strata

    def _draws_at_rows(
        self,
        rows: RowArrays,
        point: int,
        coefficients: np.ndarray,
        nodes: np.ndarray,
        rng: np.random.Generator,
    ) -> JointDraws:
        """Carry draws of the coefficients and of F, which run along the last axis, to the rows."""
        effects = [
            effect_draws(effect, projection, self.thetas[point], nodes, rng)
            for effect, projection in zip(self.latent.effects, rows.projections, strict=True)
        ]
        coefficient_matrices = (self.latent.selection @ coefficients).transpose(2, 0, 1)
        eta = rows.covariates @ coefficient_matrices + sum(effects)
        for number, sds, waves in rows.remainders:
            loadings = self._loadings_of_penalty(number, self.thetas[point])
            normals = rng.standard_normal((len(eta), waves().shape[1], loadings.shape[1]))
            eta += sds[:, None] * (waves() @ (normals @ loadings.T))
        return JointDraws(point, coefficients.T, effects, eta)
