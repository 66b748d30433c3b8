"""A plan holds the parts that a fit has been given, and says what they may spend."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.budgets import Mixing, Sampling, table_operations
from spatialcoda.inference.contracts import Mixer, Point, Solver, SolverName, Surface
from spatialcoda.inference.hyper.surrogate import Surrogate
from spatialcoda.inference.interpolation.tabulated import Tabulated
from spatialcoda.inference.latent.surface import SolverSurface
from spatialcoda.inference.mixture.patched import PatchedMixer
from spatialcoda.inference.mixture.solutions import SolverMixer
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import available_threads

SamplerName = Literal["none", "importance", "hamiltonian"]


class Route(NamedTuple):
    """What a fit keeps of its plan."""

    solver: SolverName
    table: Literal["none", "factors", "spectra"]
    sampler: SamplerName
    has_surrogate: bool


@dataclass(frozen=True)
class Plan:
    """A solver and a sampler, with any table or surrogate that stands in for the solver.

    Once a table's mode is known, `leverages` holds the rows' there.
    """

    solver: Solver
    sampler: SamplerName
    tabulated: Tabulated | None = None
    surrogate: Surrogate | None = None
    leverages: np.ndarray = field(default_factory=lambda: np.empty(0))

    @property
    def model(self) -> LatentModel:
        return self.solver.model

    @property
    def route(self) -> Route:
        table = self.tabulated.table.name if self.tabulated and self.model.effects else "none"
        return Route(self.solver.name, table, self.sampler, self.surrogate is not None)

    @property
    def aims(self) -> settings.Aims:
        return settings.AIMS_FOR_MANY if self.sampler == "hamiltonian" else settings.AIMS_FOR_FEW

    def surface(self, tick: Tick) -> Surface:
        """Return the table if there is one, or else the solver as a surface."""
        return self.tabulated or SolverSurface(self.solver, tick)

    def mixer(self, near: Point, held_out: LatentModel | None) -> Mixer:
        """Return the table if it can score the rows, or else the solver as a mixer."""
        by_solutions = SolverMixer(self.solver, near, held_out)
        if self.tabulated is None or not self._table_scores(held_out):
            return by_solutions
        is_lone = self.leverages > settings.LONE_LEVERAGE
        return (
            PatchedMixer(self.tabulated, by_solutions, is_lone) if is_lone.any() else self.tabulated
        )

    def sampling(self) -> Sampling:
        """Return the budget of the sample."""
        operations = settings.CHEAP_VALUE if self.surrogate else self.solver.operations
        if self.tabulated:
            operations, _ = table_operations(self.tabulated.exact.model)
        budget = Sampling.at_cost(operations)
        if self.tabulated and self.model.penalties and len(self.model.likelihood.predictors) > 1:
            # A smooth term's sds can vanish, and so can one part's noise. A small sample misses
            # some of so many thin arms, and its own error does not show that (mechanisms.py).
            budget = budget._replace(least=budget.most)
        return budget.for_chains() if self.sampler == "hamiltonian" else budget

    def mixing(self, held_out: LatentModel | None = None) -> Mixing:
        """Return the budget of the mixture."""
        budget = Mixing.by_solutions(self.solver.operations, self.model.hyper.size)
        if self.tabulated and self.scores_cheaply(held_out):
            budget = Mixing.on_a_table(self.tabulated.exact.model)
        if held_out is not None:
            budget = budget.for_new_rows(len(self.model.rows))
        if self.sampler == "hamiltonian":
            most = settings.HAMILTONIAN_MIXED
            return budget.at_most(most, most)._replace(points_per_mixed=2)
        return budget

    def steps(self, method: str) -> float:
        """Return how many steps of its search the whole fit usually lasts."""
        climb = 10 + self.model.hyper.size
        sampled = self.sampling().most if self.sampler == "hamiltonian" else 6 * climb
        integration = {"mode": 0, "auto": 1, "precise": settings.PRECISE_POINTS + 1}[
            method
        ] * sampled
        return climb + (climb + integration) / available_threads()

    def shortcuts(self, method: str) -> list[str]:
        """Name the changes that would shorten the fit."""
        has_mesh = any(effect.structure.meshes() for effect in self.model.effects)
        remedies = ["integration='mode'"] * (method != "mode")
        remedies += ["a mesh with a longer max_edge"] * (has_mesh and self.solver.name != "dense")
        return [*remedies, "fewer parts, terms or effects"]

    def scores_cheaply(self, held_out: LatentModel | None) -> bool:
        """Say if the table scores all theta at once. A censored row takes one after another."""
        is_censored = self.tabulated is None or self.tabulated.gaps.censored.any()
        return not is_censored and self._table_scores(held_out)

    def _table_scores(self, held_out: LatentModel | None) -> bool:
        """A table scores only its own rows. One of high leverage is patched if it is lone."""
        leverages = self.leverages
        is_high = leverages > settings.MOST_TABULATED_LEVERAGE
        return held_out is None and bool((leverages[is_high] > settings.LONE_LEVERAGE).all())
