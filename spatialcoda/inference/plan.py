"""The plan of a fit names its solver and its sampler, and says what they may spend.

This is the one place that chooses among the solvers, the samplers and the table.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.inference import budgets, settings
from spatialcoda.inference.contracts import Mixer, Point, Solver, Surface
from spatialcoda.inference.hyper.hamiltonian import hamiltonian_samples
from spatialcoda.inference.hyper.importance import importance_samples
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.sample import WeightedSample
from spatialcoda.inference.interpolation.spectra import Spectra
from spatialcoda.inference.interpolation.table import EvidenceTable
from spatialcoda.inference.interpolation.tabulated import Tabulated
from spatialcoda.inference.latent.correction import Correction
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.latent.dense import solver as dense
from spatialcoda.inference.latent.gaps import Filled, Gaps
from spatialcoda.inference.latent.laplace import Laplace
from spatialcoda.inference.latent.propagation import Propagation
from spatialcoda.inference.latent.sparse import solver as sparse
from spatialcoda.inference.latent.surface import SolverSurface
from spatialcoda.inference.latent.variational import Variational, variational_correction
from spatialcoda.inference.mixture.patched import PatchedMixer
from spatialcoda.inference.mixture.solutions import SolverMixer
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.settings import Budget
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.progress import Tick

Sampler = Callable[[Surface, Sequence[Mode], Budget, np.random.Generator], Iterator[WeightedSample]]


@dataclass(frozen=True)
class Plan:
    """A plan holds a solver, and the table that stands in for it if the model has one.

    With `needs_chains`, importance sampling on the table has been tried, and has failed.
    """

    solver: Solver
    tabulated: Tabulated | None = None
    needs_chains: bool = False

    @property
    def model(self) -> LatentModel:
        return self.solver.model

    def surface(self, tick: Tick) -> Surface:
        """Return the table if there is one, or else the solver as a surface."""
        return self.tabulated or SolverSurface(self.solver, tick)

    def mixer(self, near: Point, held_out: LatentModel | None) -> Mixer:
        """Return the table if it can score the rows, or else the solver as a mixer."""
        by_solutions = SolverMixer(self.solver, near, held_out)
        if self.tabulated is None or not self.mixes_on_table(holds_out=held_out is not None):
            return by_solutions
        is_lone = self.model.leverages > settings.LONE_LEVERAGE
        return (
            PatchedMixer(self.tabulated, by_solutions, is_lone) if is_lone.any() else self.tabulated
        )

    @property
    def sampler(self) -> Sampler:
        """Return the sampler that suits the number of hyperparameters."""
        return hamiltonian_samples if self.uses_chains else importance_samples

    def budget(self, *, holds_out: bool = False) -> Budget:
        """Return what the integration may spend, with this surface, mixer and sampler."""
        rows = len(self.model.rows)
        budget = budgets.for_a_solver(self.solver.operations, self.model.hyper.size, rows)
        if self.tabulated:
            on_table = budgets.for_a_table(self.tabulated.exact.model)
            # A censored row is scored at one point after another, as a solver's rows are.
            if self.tabulated.gaps.censored.any() or not self.mixes_on_table(holds_out=holds_out):
                on_table = budgets.mixing_as(budget, on_table)
            budget = on_table
        if holds_out:
            budget = budgets.for_new_rows(budget, rows)
        return budgets.for_chains(budget) if self.uses_chains else budget

    @property
    def measured_cavities(self) -> int:
        """The number of rows that are left out by a solution of their own."""
        rows = len(self.model.rows)
        if not isinstance(self.solver, Laplace) or self.solver.exact:
            return 0
        if rows > settings.MOST_ROWS_FOR_CAVITY_ERRORS:
            return 0
        return min(rows, self.budget().most_points // settings.SOLUTIONS_PER_CAVITY)

    def corrected(self, point: Point) -> tuple["Plan", Variational]:
        """Make the variational correction at this point, if the solver is not exact.

        Return the plan to go on with, and the correction's outcome.
        """
        if not isinstance(self.solver, Laplace) or self.solver.exact:
            return self, Variational(None, 0.0, True)
        solution = self.solver.solve(point.theta, point, rough=True)
        variational = variational_correction(self.solver, solution)
        if variational.correction is None:
            return self, variational
        return replace(self, solver=self.solver.corrected(variational.correction)), variational

    @property
    def uses_chains(self) -> bool:
        """Whether theta is sampled by Hamiltonian Monte Carlo.

        A table's points are so cheap that importance sampling is always worth a try.
        """
        is_untabulated = self.tabulated is None and self._has_many_hyperparameters
        return is_untabulated or self.needs_chains

    def after(self, sample: WeightedSample) -> "Plan":
        """Return this plan, or one with chains if its sample has too few points that count."""
        has_failed = sample.effective_size < settings.LEAST_EFFECTIVE_POINTS
        if self.uses_chains or not (has_failed and self._has_many_hyperparameters):
            return self
        return self.with_chains()

    def with_chains(self) -> "Plan":
        """Return the plan with chains, which run on whatever gives the cheaper gradient."""
        if self.tabulated is None:
            return self
        # A table takes differences along every axis.
        differences = (2 * self.model.hyper.size + 1) * budgets.table_work(
            self.tabulated.exact.model
        )[0]
        if differences * settings.TABLE_WORK_OPERATIONS < self.solver.operations:
            return replace(self, needs_chains=True)
        return Plan(self.solver, needs_chains=True)

    def mixes_on_table(self, *, holds_out: bool) -> bool:
        """A table scores only its own rows. One of high leverage is patched if it is lone."""
        leverages = self.model.leverages
        is_high = leverages > settings.MOST_TABULATED_LEVERAGE
        return not holds_out and bool((leverages[is_high] > settings.LONE_LEVERAGE).all())

    @property
    def _has_many_hyperparameters(self) -> bool:
        return self.model.hyper.size > settings.MOST_FOR_IMPORTANCE


def plan_for(model: LatentModel, table: EvidenceTable | None = None) -> Plan:
    """Choose the model's solver, and a table if one can stand in for it.

    A `table` from another fit must be for the same rows, terms and structure.
    """
    solver = solver_for(model)
    complete = solver.complete if isinstance(solver, Filled) else solver
    if not (isinstance(complete, Decoupled) and _can_be_tabulated(complete.model)):
        return Plan(solver)
    if table is None or not model.effects:
        table = Spectra(complete) if _has_few_rows(model) else EvidenceTable(complete)
    return Plan(solver, Tabulated(complete, Gaps.of(model), table))


def solver_for(model: LatentModel, correction: Correction | None = None) -> Solver:
    """Return the cheapest solver that suits the model."""
    is_normal = model.likelihood.is_gaussian(model.rows.without_zeros)
    # A saved fit that holds a correction came from the general solver.
    can_decouple = is_normal and correction is None and _effects_decouple(model)
    if not (can_decouple and _gaps_are_worth_filling(model)):
        dense_cost = settings.DENSE_MOMENTS_COST * dense.factor_operations(model)
        is_dense = dense_cost < sparse.factor_operations(model)
        general = dense.DenseLaplace(model) if is_dense else sparse.SparseLaplace(model)
        return Propagation(general) if model.likelihood.convolves else general.corrected(correction)
    return Decoupled(model) if model.rows.positive.all() else Filled(model)


def cost_of_a_node(likelihood: Likelihood, rows: Observations, effects: int) -> float:
    """Estimate what a structure's node will cost. With three decoupled coordinates it costs one."""
    width = len(likelihood.predictors)
    coupled = (width * max(effects, 1)) ** 1.5 / 2
    if effects != 1 or not likelihood.is_gaussian(rows.without_zeros):
        return coupled
    # The cost follows the gaps smoothly, so that a change of solver never changes the mesh.
    # A censored cell costs as much again as a gap.
    with_gaps = (~rows.positive).any(axis=1).sum() + (rows.values == 0).sum()
    decoupled = (width / 3) ** (2 / 3)
    return max(decoupled, min(decoupled * with_gaps / settings.FREE_ROWS_WITH_GAPS, coupled))


def _gaps_are_worth_filling(model: LatentModel) -> bool:
    """Say whether a coefficient for each gap costs less than the general solver would."""
    gaps = Gaps.of(model)
    rows, nodes = model.projector.shape
    width = model.selection.shape[1]
    count = (len(gaps.rows) + gaps.cells) / 2
    if (
        count > settings.MOST_GAPS
        or count * (rows + settings.ARRAYS_PER_NODE * nodes) > settings.MOST_GAP_CELLS
    ):
        return False
    if count == 0:
        return True
    of_columns = settings.GAP_OPERATIONS * (nodes + settings.GAP_OVERHEAD_NODES)
    of_scores = width * count * rows / settings.GAP_SCORING_SPEED
    filling = width * count * (of_columns + of_scores)
    if not _can_be_tabulated(model, len(gaps.rows)):
        filling *= settings.UNTABULATED_GAP_COST
    factor = min(dense.factor_operations(model), sparse.factor_operations(model))
    # Few rows leave theta uncertain, and the general solver then needs many more solutions.
    general = settings.GENERAL_OPERATIONS * (1 + settings.FEW_ROWS / rows) + factor
    return filling < general * (settings.CENSORED_GENERAL_COST if gaps.censored.any() else 1)


def _effects_decouple(model: LatentModel) -> bool:
    """Say whether all effects' covariances LLᵀ are proportional, for every theta."""
    # A sharing with one hyperparameter, its sd, has an LLᵀ of fixed shape.
    shapes = [
        sharing.embedded_loadings(np.zeros(1))
        for sharing in model.sharings
        if len(sharing.priors()) == 1
    ]
    alike = sum(np.array_equal(shape, shapes[0]) for shape in shapes)
    return len(model.effects) == 1 or alike == len(model.effects)


def _can_be_tabulated(model: LatentModel, more_terms: int = 0) -> bool:
    """Say whether the table has two axes at most, and its moments and gradients fit in memory."""
    terms, width, _ = model.selection.shape
    columns = terms + more_terms + width
    # A gradient holds each coordinate's regression at two steps along each axis.
    of_gradient = 2 * model.hyper.size * width * columns**2
    return (
        len(model.effects) <= 1
        and all(len(effect.structure.priors()) <= 1 for effect in model.effects)
        and model.projector.shape[1] * columns <= settings.MOST_TABULATED_CELLS
        and of_gradient <= settings.MOST_GRADIENT_CELLS
    )


def _has_few_rows(model: LatentModel) -> bool:
    """Say whether one eigensystem of the rows costs less than the factors that it replaces."""
    rows, nodes = model.projector.shape
    few = rows <= min(nodes, settings.MOST_SPECTRAL_ROWS)
    return few and rows**3 <= settings.SPECTRAL_WORK_PER_NODE * nodes
