"""The one place that chooses a fit's route. Its costs are operations, from `settings`.

`plan_for` chooses from the model's sizes. The steps after it change the plan where a stand-in fails
its check: `with_checked_table`, `with_modes`, `with_correction` and `with_sample`.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.inference import settings
from spatialcoda.inference.budgets import table_operations
from spatialcoda.inference.contracts import Point, Solver, SolverName, Surface
from spatialcoda.inference.hyper.hamiltonian import hamiltonian_samples
from spatialcoda.inference.hyper.importance import importance_samples
from spatialcoda.inference.hyper.mode import FOR_THE_MODE, Climber, Mode
from spatialcoda.inference.hyper.proposal import Proposal
from spatialcoda.inference.hyper.sample import WeightedSample, grown
from spatialcoda.inference.hyper.surrogate import surrogates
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
from spatialcoda.inference.latent.variational import Variational, variational_correction
from spatialcoda.inference.plan import Plan
from spatialcoda.inference.problem import LatentModel
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.errors import DataError, NoSolution, solving
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.timetable import expect_steps
from spatialcoda.simplex import alr_inverse


def plan_for(model: LatentModel, table: EvidenceTable | None = None) -> Plan:
    """Choose the model's solver and sampler, and a table if one can stand in for the solver.

    A `table` from another fit must be for the same rows, terms and structure.
    """
    solver = solver_for(model)
    complete = solver.complete if isinstance(solver, Filled) else solver
    if not (isinstance(complete, Decoupled) and _can_be_tabulated(complete.model)):
        return without_table(solver)
    if table is None or not model.effects:
        table = Spectra(complete) if _has_few_rows(model) else EvidenceTable(complete)
    # A table's points are so cheap that importance sampling is always worth a try.
    return Plan(solver, "importance", Tabulated(complete, Gaps.of(model), table))


def without_table(solver: Solver) -> Plan:
    """Return the plan in which the solver weighs theta itself."""
    has_many = solver.model.hyper.size > settings.MOST_FOR_IMPORTANCE
    return Plan(solver, "hamiltonian" if has_many else "importance")


def pilot_for(plan: Plan) -> Plan | None:
    """Return the plan of the same model with its gaps filled in, if only that has a table."""
    model = plan.model
    is_normal = model.likelihood.is_gaussian(model.rows.without_zeros)
    if plan.tabulated or model.rows.positive.all() or not is_normal:
        return None
    filled = replace(model.rows, values=alr_inverse(model.likelihood.rough_eta(model.rows)))
    pilot = plan_for(replace(model, rows=filled))
    return pilot if pilot.tabulated else None


def solver_for(
    model: LatentModel, name: SolverName | None = None, correction: Correction | None = None
) -> Solver:
    """Return the solver of this name, or else the cheapest that suits the model."""
    is_normal = model.likelihood.is_gaussian(model.rows.without_zeros)
    # A fit that holds a correction came from the general solver.
    can_decouple = is_normal and correction is None and _effects_decouple(model)
    if name == "decoupled" or (name is None and can_decouple and _gaps_are_worth_filling(model)):
        return Decoupled(model) if model.rows.positive.all() else Filled(model)
    if name is None:
        dense_cost = settings.DENSE_MOMENTS_COST * dense.factor_operations(model)
        name = "dense" if dense_cost < sparse.factor_operations(model) else "sparse"
    general = dense.DenseLaplace if name == "dense" else sparse.SparseLaplace
    return Propagation(general(model)) if model.likelihood.convolves else general(model, correction)


def with_checked_table(plan: Plan, ends: Sequence[Point], *, is_flat: bool) -> tuple[Plan, float]:
    """Take the coarsest lattice that agrees with the solver at the search's ends, or else none.

    Return the plan and its table's error.
    """
    if plan.tabulated is None:
        return plan, 0.0
    for fineness in settings.TABLE_HALVINGS[0 if is_flat else 1 :]:
        tabulated = plan.tabulated.refined(fineness)
        checked = ends if fineness < 0 else ends[:1]
        heights = np.exp([end.value - ends[0].value for end in checked])
        error = float((heights * [tabulated.error_near(end.theta) for end in checked]).max())
        if error < settings.table_tolerance(plan.model.rows.values.size):
            return replace(plan, tabulated=tabulated), error
        if not np.isfinite(error):
            break
    return without_table(plan.solver), 0.0


def with_modes(
    plan: Plan, ends: list[Point], method: str, tick: Tick, steps: int
) -> tuple[Plan, list[Mode]]:
    """Polish the search's ends into modes, and give up a table on which that fails.

    A fit at the mode alone takes only its first curvature from the table.
    """
    if plan.tabulated and method != "mode":
        modes = Climber(plan.tabulated, tick, steps).distinct_modes(ends)
        if not modes[0].failure:
            return replace(plan, leverages=plan.model.leverages(modes[0].point.theta)), modes
    stand_in, plan = plan.tabulated, without_table(plan.solver)
    climber = Climber(plan.surface(tick), tick, steps)

    def modes_from(ends: list[Point], stand_in: Surface | None = None) -> list[Mode]:
        if method == "mode":
            return [climber.polish(ends[0], FOR_THE_MODE, stand_in)]
        return climber.distinct_modes(ends)

    try:
        return plan, modes_from(ends, stand_in)
    except NoSolution:
        # The table's search ended where the solver itself has no solution.
        ends = climber.search(plan.model)
    try:
        return plan, modes_from(ends)
    except NoSolution as error:
        raise DataError(
            f"The model cannot be solved at its best hyperparameters. {error} Try fewer terms or "
            "effects, or another family."
        ) from error


def with_correction(plan: Plan, point: Point) -> tuple[Plan, Variational]:
    """Make the variational correction at this point, if the solver is not exact."""
    if not isinstance(plan.solver, Laplace) or plan.solver.exact:
        return plan, Variational(None, 0.0, True)
    variational = variational_correction(plan.solver.solve(point.theta, point, rough=True))
    if variational.correction is not None:
        plan = replace(plan, solver=plan.solver.corrected(variational.correction))
    return plan, variational


def with_sample(
    plan: Plan,
    modes: Sequence[Mode],
    tick: Tick,
    rng: np.random.Generator,
    *,
    precise: bool = False,
) -> tuple[Plan, Iterator[WeightedSample]]:
    """Return ever larger samples of theta, after the plan that they come from."""
    model, surface, budget = plan.model, plan.surface(tick), plan.sampling()
    if plan.sampler == "hamiltonian":
        return plan, hamiltonian_samples(surface, modes, budget.first, rng)

    proposal = Proposal.around(modes)
    if plan.tabulated is None and len(modes) == 1:
        sds = np.sqrt(modes[0].covariance.diagonal())
        of_effects = [sds[effect.sharing_theta].max() for effect in model.effects]
        sizes = np.append(of_effects, sds[model.hyper.penalty_slice])
        funnels = int((sizes > settings.VANISHING_SD).sum())
        tolerance = settings.surrogate_tolerance(len(model.rows), budget.most, funnels)
        with suppress(NoSolution), solving():
            for surrogate, adapted in surrogates(surface, modes[0], model.hyper, rng):
                # Even one that is given up leaves a better proposal, unless it is far off.
                proposal = adapted if surrogate.error < 1 else proposal
                plan = replace(plan, surrogate=surrogate if surrogate.error < tolerance else None)
                if surrogate.error < tolerance / (settings.PRECISE_POINTS if precise else 1):
                    break
    if not (plan.tabulated or plan.surrogate):
        # A value takes half as long as a step of the search.
        expect_steps(budget.most / 2)
    by_surface = partial(surface.values, near=modes[0].point)
    log_posterior = plan.surrogate.values if plan.surrogate else by_surface
    rounds = importance_samples(log_posterior, proposal, plan.sampling().first, rng)
    samples = (sample for sample, _ in rounds)
    if plan.tabulated is None or model.hyper.size <= settings.MOST_FOR_IMPORTANCE:
        return plan, samples

    sample = grown(next(samples), samples, budget.least, budget.most, plan.aims.tail, tick)
    if sample.effective_size >= settings.LEAST_EFFECTIVE_POINTS:
        return plan, chain([sample], samples)
    # The chains run on whatever gives the cheaper gradient. A table takes differences, which
    # share one factor, and so cost half a value for each axis.
    differences = model.hyper.size / 2 * table_operations(plan.tabulated.exact.model)[0]
    tabulated = plan.tabulated if differences < plan.solver.operations else None
    return with_sample(replace(plan, sampler="hamiltonian", tabulated=tabulated), modes, tick, rng)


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
    if count == 0:
        return True
    # Each gap takes an array on the rows, and five on the nodes.
    if count > settings.MOST_GAPS or count * (rows + 5 * nodes) > settings.MOST_CELLS:
        return False
    of_columns = settings.GAP_OPERATIONS * (nodes + settings.GAP_OVERHEAD_NODES)
    of_scores = width * count * rows / settings.GAP_SCORING_SPEED
    filling = width * count * (of_columns + of_scores)
    if not _can_be_tabulated(model, len(gaps.rows)):
        filling *= settings.UNTABULATED_GAP_COST
    factor = min(dense.factor_operations(model), sparse.factor_operations(model))
    return filling < settings.GENERAL_OPERATIONS + factor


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
        and of_gradient <= settings.MOST_CELLS
    )


def _has_few_rows(model: LatentModel) -> bool:
    """Say whether one eigensystem of the rows costs less than the factors that it replaces."""
    rows, nodes = model.projector.shape
    few = rows <= min(nodes, settings.MOST_SPECTRAL_ROWS)
    return few and rows**3 <= settings.SPECTRAL_WORK_PER_NODE * nodes
