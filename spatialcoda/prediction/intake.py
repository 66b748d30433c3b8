"""Check the rows that a fit is asked about, and turn them into arrays."""

from collections.abc import Collection
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import sparse

from spatialcoda.components.structure import Projection
from spatialcoda.data.columns import matching_labels
from spatialcoda.data.observations import RowSelection
from spatialcoda.data.table import Table
from spatialcoda.data.wholes import wholes_of
from spatialcoda.formula.survey import Survey
from spatialcoda.inference.problem import Effect, LatentModel
from spatialcoda.prediction.extrapolation import Ranges
from spatialcoda.prediction.rows import (
    Remainder,
    RowArrays,
    report_invalid,
)
from spatialcoda.prediction.scenarios import AS_GIVEN, Scenarios
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.hints import TableLike

# A weight is unusual beyond this factor from the fitted ones, where the noise's sd is doubled.
_UNUSUAL_WEIGHT = 4


class Intake:
    """Reads rows as the fitted ones were read. Of the posterior it needs only `theta`, θ's mean."""

    def __init__(self, survey: Survey, model: LatentModel, theta: np.ndarray) -> None:
        self.survey = survey
        self.latent = model
        self.likelihood = model.likelihood
        self.theta = theta

    @cached_property
    def ranges(self) -> Ranges:
        """Return the fitted ranges of the covariates, with those that the effects read."""
        effect_columns = [
            name
            for sharing in self.latent.sharings
            for name in (sharing.by, *sharing.structure.covariates)
            if name
        ]
        return Ranges(self.survey, effect_columns)

    @cached_property
    def _required_columns(self) -> set[str]:
        survey = self.survey
        required = {*survey.plain_columns, *survey.smooth_columns}
        for effect in self.latent.sharings:
            required |= set(effect.columns) - set(effect.structure.optional_columns)
        return required

    def needed_columns(self, offered: Collection[str] = ()) -> list[str]:
        """Return the columns that new rows must have, and the `offered` ones that would be used."""
        return [
            name
            for name in self.survey.usable_columns
            if name in self._required_columns or matching_labels(offered, name)
        ]

    def doubt_on_weights(self, rows: RowArrays) -> str:
        """Say whether some rows' weights are far from all the fitted ones, as in another unit."""
        fitted, new = self.latent.rows.weights, rows.observations.weights
        if fitted is None or new is None:
            return ""
        is_usual = (new > fitted.min() / _UNUSUAL_WEIGHT) & (new < fitted.max() * _UNUSUAL_WEIGHT)
        if is_usual[rows.valid].all():
            return ""
        return (
            f"Some weights {self.survey.weights!r} lie far beyond the fitted {fitted.min():.3g} "
            f"to {fitted.max():.3g}, and so does their rows' noise. Check their unit, or leave "
            "the column out for typical samples."
        )

    def checked_rows(
        self, data: TableLike | Table | None, scenarios: Scenarios = AS_GIVEN
    ) -> tuple[Table, Table, RowArrays]:
        """Return the caller's rows, or else the model's, after every check and warning.

        They are followed by their stacked table, and its arrays.
        """
        table = stacked = self.survey.table if data is None else Table.of(data)
        if data is not None or scenarios:
            stacked = self.admit(scenarios.stacked(scenarios.completed(table)))
            table = stacked.take(slice(None, None, len(scenarios)))
            self.survey.check_levels(stacked)
            self.check_new_rows(stacked, len(scenarios))
        rows = self.rows(stacked, scenarios)
        report_invalid(table, scenarios.in_all(rows.valid))
        return table, stacked, rows

    def admit(self, data: TableLike | Table, only: Effect | None = None) -> Table:
        """Check the columns of the whole input, and settle its coordinates and their CRS.

        With `only`, the input needs no more than that one effect reads.
        """
        table = Table.of(data)
        effects = self.latent.effects if only is None else [only]
        needed_columns = (
            self.needed_columns(table.frame.columns) if only is None else only.sharing.columns
        )
        self.survey.check_columns(table, needed_columns)
        if any(effect.structure.needs_coordinates for effect in effects):
            table = table.located()
        return self.with_crs(table)

    def with_crs(self, table: Table) -> Table:
        """Return the table with the sites' CRS, if it has coordinates and none of its own."""
        sites_crs = self.survey.table.crs
        if table.crs is not None or table.xy is None or sites_crs is None:
            return table
        # Bare coordinates are in the sites' CRS, unless they cannot be its degrees.
        if sites_crs.is_geographic and (np.abs(table.xy) > 360).any():
            return table
        return replace(table, crs=sites_crs)

    def check_new_rows(self, table: Table, scenario_count: int = 1) -> None:
        """Let each structure judge the rows, as for a wrong unit, and warn of extrapolation."""
        for effect in self.latent.effects:
            effect.structure.check_new_rows(table)
        self.ranges.check_new_rows(table, scenario_count)

    def rows(self, table: Table, scenarios: Scenarios = AS_GIVEN) -> RowArrays:
        """Turn a stacked table that has passed `admit` into arrays."""
        covariates, lacking = self.survey.design.with_remainders(table)
        whole = self.survey.whole
        is_absent = isinstance(whole, str) and not table.has(whole)
        wholes = None if whole is None or is_absent else wholes_of(table, whole)
        # Counts sum to their whole, which so decides a new row's sampling noise.
        observations = self.survey.blank_rows(table, wholes if self.likelihood.counts else None)
        projections = [self._projection(effect, table, scenarios) for effect in self.latent.effects]

        valid = np.isfinite(covariates).all(axis=1)
        valid &= np.isfinite(observations.covariates).all(axis=1)
        for projection in projections:
            valid &= projection.valid
        observations = replace(observations, covariates=np.nan_to_num(observations.covariates))
        covariates[~valid] = np.nan_to_num(covariates[~valid])
        remainders = self._remainders(table, lacking)
        return RowArrays(covariates, projections, observations, valid, wholes, remainders)

    def fitted_rows(self, positions: RowSelection = slice(None)) -> RowArrays:
        """Return some of the fitted rows, with their own totals."""
        rows = self.rows(self.survey.rows.take(positions))
        return replace(rows, observations=self.survey.observations.take(positions))

    def effect_rows(self, table: Table, number: int) -> RowArrays:
        """Return rows whose η is one effect alone, because X and every other A are zero."""
        row_count = len(table)
        projections = []
        for effect in self.latent.effects:
            zeros = sparse.csr_array((row_count, effect.structure.pattern.size))
            projections.append(Projection(zeros, np.ones(row_count, dtype=bool)))
        projections[number] = self._projection(self.latent.effects[number], table)

        covariates = np.zeros((row_count, self.latent.covariates.shape[1]))
        # No likelihood reads these rows, so copies of the first fitted one fill the place.
        observations = self.latent.rows.take(np.zeros(row_count, dtype=int))
        return RowArrays(covariates, projections, observations, projections[number].valid)

    def _projection(
        self, effect: Effect, table: Table, scenarios: Scenarios = AS_GIVEN
    ) -> Projection:
        """Return an effect's A. Where that depends on θ, as at a new time, it uses the mean."""
        # A structure that the scenarios leave alone is the same in all, with its innovation.
        repeats = len(scenarios) if scenarios.changed.isdisjoint(effect.structure.columns) else 1
        return effect.sharing.project(table, self.theta[effect.structure_theta], repeats)

    def _remainders(self, table: Table, lacking: dict[str, np.ndarray]) -> list[Remainder]:
        """Return one for each penalty whose columns lack anything at these rows."""
        smooths = self.survey.design.smooths
        waves = {text: cache(partial(smooth.waves, table)) for text, smooth in smooths.items()}
        remainders = []
        for number, penalty in enumerate(self.latent.penalties):
            block = list(smooths[penalty.text].bases.sizes).index(penalty.block)
            sds = np.sqrt(np.nan_to_num(lacking[penalty.text][:, block]))
            if sds.any():
                remainders.append(Remainder(number, sds, waves[penalty.text]))
        return remainders
