"""The posterior of the predictors at any rows: as moments, or as joint draws."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.components.structure import Projection
from spatialcoda.data.observations import Observations
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.posterior import FEW_POINTS, Posterior
from spatialcoda.inference.problem import Effect, LatentModel
from spatialcoda.inference.resolving import moments_with, solved_again
from spatialcoda.linalg import Pattern
from spatialcoda.numerics.weights import resampled, thinned
from spatialcoda.prediction.extrapolation import Ranges
from spatialcoda.prediction.summaries import Noise
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import warn
from spatialcoda.runtime.threads import blocks

_BLOCK_CELLS = 4_000_000


@dataclass(frozen=True)
class RowArrays:
    """New rows as arrays. Those that are not `valid` hold zeros."""

    covariates: np.ndarray
    projections: list[Projection]
    observations: Observations
    valid: np.ndarray

    @property
    def projector(self) -> sparse.csr_array:
        weights = [projection.weights for projection in self.projections]
        return sparse.hstack([sparse.csr_array((len(self.valid), 0)), *weights], format="csr")


class JointDraws(NamedTuple):
    """Joint draws at one point of theta. Draws run along the first axis."""

    point: int
    coefficients: np.ndarray
    effects: list[np.ndarray]
    eta: np.ndarray


class FittedModel:
    """A fitted model, as prediction needs it."""

    def __init__(self, survey: Survey, model: LatentModel, posterior: Posterior) -> None:
        self.survey, self.model, self.posterior = survey, model, posterior
        self.likelihood = model.likelihood
        self.thetas = model.hyper.unbounded(posterior.points)
        self.theta = posterior.weights @ self.thetas
        self.psi = model.likelihood.unbounded(posterior.psi)
        self.psis = model.likelihood.unbounded(posterior.psis)
        self._extended_moments = posterior.moments

    @cached_property
    def cloud(self) -> np.ndarray:
        """The posterior's large sample, as theta."""
        return self.model.hyper.unbounded(self.posterior.cloud)

    @cached_property
    def ranges(self) -> Ranges:
        effects = self.model.sharings
        more = [name for one in effects for name in (one.by, *one.structure.covariates) if name]
        return Ranges(self.survey, more)

    @cached_property
    def few(self) -> tuple[np.ndarray, np.ndarray]:
        """The points that draws come from, and their weights. Each costs a solution."""
        spreads = np.sqrt(np.einsum("nbb->n", self.posterior.coefficient_covariances))
        return thinned(np.column_stack([spreads, self.thetas]), self.posterior.weights, FEW_POINTS)

    @cached_property
    def noise(self) -> Noise | None:
        """What a new observation adds to eta, if that is a mixture of normals."""
        family = self.likelihood.given_presence
        mean = family.noise(self.psi)
        if mean is None or len(self.psis) == 1:
            return None
        return Noise(np.array([family.noise(psi) for psi in self.psis]), mean)

    def admit(self, data: Any, only: Effect | None = None) -> Table:
        """Judge the whole input once: its columns, its CRS and its unit."""
        table, effects = Table.of(data), self.model.effects if only is None else [only]
        self.survey.check_columns(
            table, self.survey.columns if only is None else only.sharing.columns
        )
        if any(effect.structure.needs_coordinates for effect in effects):
            table = table.located()
        own = self.survey.table.crs
        if table.crs is not None or table.xy is None or own is None:
            return table
        # Bare coordinates are in the sites' CRS, unless they cannot be its degrees.
        metres = own.is_geographic and (np.abs(table.xy) > 360).any()
        return table if metres else replace(table, crs=own)

    def review(self, table: Table) -> None:
        for effect in self.model.effects:
            effect.structure.review(table)
        self.ranges.review(table)

    def checked(self, data: Any) -> tuple[Table, RowArrays]:
        """The caller's rows, or else the model's own, with every doubt reported."""
        table = self.survey.table if data is None else self.admit(data)
        if data is not None:
            self.survey.check_levels(table)
            self.review(table)
        rows = self.rows(table)
        report_invalid(table, rows.valid)
        return table, rows

    def rows(self, table: Table) -> RowArrays:
        covariates, observations = self.survey.design.matrix(table), self.survey.blank_rows(table)
        projections = [
            effect.sharing.project(table, self.theta[effect.structure_theta])
            for effect in self.model.effects
        ]
        valid = np.isfinite(covariates).all(axis=1) & np.isfinite(observations.covariates).all(
            axis=1
        )
        for projection in projections:
            valid &= projection.valid
        observations = replace(observations, covariates=np.nan_to_num(observations.covariates))
        return RowArrays(np.nan_to_num(covariates), projections, observations, valid)

    def effect_rows(self, table: Table, number: int) -> RowArrays:
        """Rows whose eta is one effect alone."""
        count, effects = len(table), self.model.effects
        projections = [
            Projection(sparse.csr_array((count, e.structure.pattern.size)), np.ones(count, bool))
            for e in effects
        ]
        own = effects[number].sharing.project(table, self.theta[effects[number].structure_theta])
        projections[number] = own
        covariates = np.zeros((count, self.model.covariates.shape[1]))
        return RowArrays(
            covariates, projections, self.model.rows.take(np.zeros(count, int)), own.valid
        )

    def moments(self, rows: RowArrays) -> "RowMoments":
        """A function from a block of the rows to the mean and covariance of their eta."""
        projector = rows.projector
        moments = self._moments_on(Pattern.linked_by(projector))
        extras = []
        for effect, projection in zip(self.model.effects, rows.projections, strict=True):
            if projection.innovation is not None:
                loadings = effect.sharing.placed(self.thetas[:, effect.sharing_theta])
                between = np.tensordot(self.posterior.weights, loadings @ loadings.mT, 1)
                extras.append((projection.innovation.variance(), between))
        return RowMoments(moments, rows.covariates, projector, extras)

    def _moments_on(self, needed: Pattern) -> Moments:
        """The fit's own moments if they hold these links, so that no call changes a later one."""
        if self.posterior.moments.links.holds(needed):
            return self.posterior.moments
        moments = self._extended_moments
        if not moments.links.holds(needed):
            moments = moments_with(self.model, self.posterior, moments.links | needed)
            self._extended_moments = moments
        return moments

    def draws(self, rows: RowArrays, count: int, rng: np.random.Generator) -> Iterator[JointDraws]:
        """Joint draws, in batches of bounded size. They come grouped by theta."""
        model, posterior = self.model, self.posterior
        solver, centre = solved_again(model, posterior)
        width = model.selection.shape[1]
        size = _BLOCK_CELLS // (width * max(len(rows.valid), model.projector.shape[1], 1))
        picks = self.few[0][resampled(self.few[1], count, rng.random())]
        for point, share in zip(*np.unique(picks, return_counts=True), strict=True):
            theta = self.thetas[point]
            state = solver.solve(theta, centre, rough=True)
            for block in blocks(share, size):
                number = len(range(share)[block])
                coefficients, nodes = state.draw(number, rng)
                effects = []
                for effect, projection in zip(model.effects, rows.projections, strict=True):
                    values = projection.weights @ nodes[effect.nodes].reshape(-1, width * number)
                    values = values.reshape(-1, width, number)
                    if projection.innovation is not None:
                        loadings = effect.sharing.placed(theta[effect.sharing_theta])
                        new = projection.innovation.draw(loadings.shape[1] * number, rng)
                        values += loadings @ new.reshape(len(new), -1, number)
                    effects.append(values.transpose(2, 0, 1))
                fixed = rows.covariates @ (model.selection @ coefficients).transpose(2, 0, 1)
                yield JointDraws(int(point), coefficients.T, effects, fixed + sum(effects))

    def shares(self, eta: np.ndarray) -> np.ndarray:
        """The mean composition that eta stands for, with the parts in the formula's order."""
        return self.likelihood.mean_shares(eta)[..., np.argsort(self.survey.order)]


@dataclass(frozen=True)
class RowMoments:
    """Call with a slice of the rows."""

    moments: Moments
    covariates: np.ndarray
    projector: sparse.csr_array
    extras: list[tuple[np.ndarray, np.ndarray]]

    def __call__(self, block: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        projector = self.projector[block]
        pairs = self.moments.links.pairs(projector)
        mean, covariance = self.moments.of_rows(self.covariates[block], projector, pairs)
        for variance, between in self.extras:
            covariance += variance[block, None, None] * between
        return mean, covariance


def report_invalid(table: Table, valid: np.ndarray) -> None:
    if not valid.all():
        warn(
            f"{(~valid).sum()} of {len(valid)} rows get NaN, because they lie outside the mesh or "
            f"the areas, or have a missing covariate: {table.name_rows(~valid)}."
        )
