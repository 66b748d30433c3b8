"""A fit takes these steps: plan, search, polish, correct, integrate, and mend left-out scores."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Point, Surface
from spatialcoda.inference.hyper.mode import FOR_THE_MODE, MAX_ITERATIONS, Climber, Mode
from spatialcoda.inference.integration import Integral, at_the_mode, integrate, sample_for_evidence
from spatialcoda.inference.interpolation.refinement import is_accurate, refined
from spatialcoda.inference.interpolation.table import EvidenceTable
from spatialcoda.inference.latent.laplace import Laplace
from spatialcoda.inference.latent.variational import Variational
from spatialcoda.inference.mixture.cavity import cavity_errors
from spatialcoda.inference.plan import Plan, plan_for
from spatialcoda.inference.posterior import Posterior, posterior_of
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.timetable import stage
from spatialcoda.runtime.errors import DataError
from spatialcoda.runtime.progress import Tick
from spatialcoda.runtime.threads import numerical_work

Integration = Literal["auto", "mode", "precise"]
METHODS: tuple[Integration, ...] = get_args(Integration)


class Search(NamedTuple):
    """A search holds a plan, and points on its surface near the modes of theta, best first."""

    plan: Plan
    ends: list[Point]

    @classmethod
    def of(
        cls,
        model: LatentModel,
        tick: Tick,
        steps: int = MAX_ITERATIONS,
        table: EvidenceTable | None = None,
        more_starts: Sequence[np.ndarray] = (),
    ) -> "Search":
        """Plan the model's fit, and climb to near its modes.

        A `table` from another fit must be for the same rows, terms and structure.
        """
        plan = plan_for(model, table)
        with stage("search", plan):
            return cls(plan, Climber(plan.surface(tick), tick, steps).search(model, more_starts))

    @property
    def table(self) -> EvidenceTable | None:
        """Return the plan's table, which other fits may share, if it has one."""
        return self.plan.tabulated.table if self.plan.tabulated else None


def infer(
    problem: LatentModel | Search,
    method: str,
    tick: Tick,
    held_out: LatentModel | None = None,
    steps: int = MAX_ITERATIONS,
    table: EvidenceTable | None = None,
    seed: int = 0,
) -> Posterior:
    """Return the posterior of a model, or of one whose search is done.

    `method` is one of `METHODS`. With rows `held_out`, the scores are theirs; `predictive` is then
    their log density.
    """
    with numerical_work():
        search = problem if isinstance(problem, Search) else Search.of(problem, tick, steps, table)
        with stage("polish", search.plan):
            plan, modes, table_error, variational = _polish_and_correct(search, method, tick, steps)
        integral, rng = None, np.random.default_rng(seed)
        with stage("integration", plan):
            if method != "mode" and plan.model.hyper.size and not modes[0].failure:
                try:
                    precise = method == "precise"
                    integral = integrate(plan, modes, held_out, tick, rng, precise=precise)
                except np.linalg.LinAlgError as error:
                    modes[0] = modes[0]._replace(failure=f"{error} The mode is used alone.")
            if integral is None:
                integral = at_the_mode(plan, modes[0], held_out, tick)
        if method != "mode" and held_out is None and not modes[0].failure:
            with stage("mending", plan):
                integral = _with_measured_cavities(integral, modes[0], tick)
                integral = _with_refits(integral, tick, steps, rng)
        return posterior_of(integral, method, modes, variational, table_error)


def _with_measured_cavities(integral: Integral, mode: Mode, tick: Tick) -> Integral:
    """Mend the left-out scores of a small survey whose rows are not normal."""
    plan = integral.plan
    if isinstance(plan.solver, Laplace) and plan.measured_cavities:
        with suppress(np.linalg.LinAlgError):
            errors = cavity_errors(plan.solver, mode.point, plan.measured_cavities, tick)
            return integral.with_cavity_errors(errors)
    return integral


def _with_refits(integral: Integral, tick: Tick, steps: int, rng: np.random.Generator) -> Integral:
    """Score the worst unreached rows by fitting the model without each."""
    model = integral.model
    tried: list[int] = []
    # Among many rows, a few such terms cannot move the mean, and a refit would cost much.
    aim = integral.plan.budget().aims.lcpo
    while len(tried) < settings.MOST_REFITS and integral.unreached_error > aim:
        untried = [row for row in integral.unreached_rows if row not in tried]
        if not untried:
            break
        row = untried[0]
        tried.append(row)
        # A row whose refit fails stays unreached, which its fit's error then shows.
        with suppress(np.linalg.LinAlgError, DataError):
            search = Search.of(model.take(np.arange(len(model.rows)) != row), tick, steps)
            plan, modes, *_ = _polish_and_correct(search, "auto", tick, steps)
            if integral.plan.needs_chains:
                plan = plan.with_chains()
            if not modes[0].failure:
                integral = integral.with_left_out(row, sample_for_evidence(plan, modes, tick, rng))
    return integral


def _polish_and_correct(
    search: Search, method: str, tick: Tick, steps: int
) -> tuple[Plan, list[Mode], float, Variational]:
    """Return the final plan, its modes, its table's error and its variational correction."""
    plan, modes, table_error = _polish(search, method, tick, steps)
    plan, variational = plan.corrected(modes[0].point)
    if variational.correction is not None:
        modes = _reevaluate_modes(plan, modes, tick)
    return plan, modes, table_error, variational


def _polish(search: Search, method: str, tick: Tick, steps: int) -> tuple[Plan, list[Mode], float]:
    """Polish the search's ends into modes, and give up a table that fails its check.

    Return the plan to go on with, its modes, and its table's error.
    """
    plan, ends = search
    if plan.tabulated and method != "mode":
        tabulated, error = refined(plan.tabulated, ends[0].theta)
        if tabulated:
            modes = Climber(tabulated, tick, steps).distinct_modes(ends)
            if not modes[0].failure:
                return replace(plan, tabulated=tabulated), modes, error

    stand_in = None
    if method == "mode" and plan.tabulated and is_accurate(plan.tabulated, ends[0].theta):
        stand_in = plan.tabulated
    plan = Plan(plan.solver)
    climber = Climber(plan.surface(tick), tick, steps)

    def modes_from(ends: list[Point], stand_in: Surface | None = None) -> list[Mode]:
        if method == "mode":
            return [climber.polish(ends[0], FOR_THE_MODE, stand_in)]
        return climber.distinct_modes(ends)

    try:
        return plan, modes_from(ends, stand_in), 0.0
    except np.linalg.LinAlgError:
        # The table's search ended where the solver itself has no solution.
        ends = climber.search(plan.model)
    try:
        return plan, modes_from(ends), 0.0
    except np.linalg.LinAlgError as error:
        raise DataError(
            f"The model cannot be solved at its best hyperparameters. {error} Try fewer terms or "
            "effects, or another family."
        ) from error


def _reevaluate_modes(plan: Plan, modes: list[Mode], tick: Tick) -> list[Mode]:
    """Give the modes their heights on a corrected surface, which moves them only a little."""
    surface, reevaluated = plan.surface(tick), []
    for mode in modes:
        try:
            reevaluated.append(
                mode._replace(point=surface.at(mode.point.theta, mode.point, rough=True))
            )
        except np.linalg.LinAlgError:
            reevaluated.append(mode)
    return reevaluated
