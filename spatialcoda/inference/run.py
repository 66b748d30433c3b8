"""A fit takes these steps: plan, search, polish, correct, integrate, and mend left-out scores."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.budgets import Sampling
from spatialcoda.inference.contracts import Point
from spatialcoda.inference.hyper.mode import MAX_ITERATIONS, Climber, Mode
from spatialcoda.inference.integration import Integral, at_the_mode, integrate, sample_for_evidence
from spatialcoda.inference.interpolation.table import EvidenceTable
from spatialcoda.inference.latent.laplace import Laplace
from spatialcoda.inference.latent.variational import Variational
from spatialcoda.inference.mixture.cavity import cavity_errors
from spatialcoda.inference.plan import Plan
from spatialcoda.inference.posterior import Posterior, posterior_of
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.routing import (
    pilot_for,
    plan_for,
    with_checked_table,
    with_correction,
    with_modes,
)
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import DataError, NoSolution
from spatialcoda.runtime.progress import Tick, no_tick
from spatialcoda.runtime.threads import numerical_work
from spatialcoda.runtime.timetable import stage

Integration = Literal["auto", "mode", "precise"]
METHODS: tuple[Integration, ...] = get_args(Integration)


@dataclass(frozen=True)
class Search:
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
        plan, guides = plan_for(model, table), []
        if pilot := pilot_for(plan):
            climber = Climber(pilot.surface(no_tick), no_tick)
            guides = climber.distinct_modes(climber.search(pilot.model))
        with stage("searching for the mode", plan):
            climber = Climber(plan.surface(tick), tick, steps)
            return cls(plan, climber.search(model, more_starts, guides))

    @cached_property
    def lacks_signal(self) -> bool:
        """Whether a large survey's effects raise the evidence by no more than chance would."""
        model, best = self.plan.model, self.ends[0]
        if not model.effects or len(model.rows) < settings.LEAST_ROWS_WITHOUT_SIGNAL:
            return False
        plain = replace(model, sharings=(), projector=model.projector[:, :0], extra_links=None)
        try:
            without, *_ = Climber(plan_for(plain).surface(no_tick), no_tick).search(plain)
        except DataError:
            return False
        priors = model.hyper.log_prior(best.theta) - plain.hyper.log_prior(without.theta)
        return bool(best.value - without.value - priors < settings.LEAST_SIGNAL)

    def polished(
        self, method: str, tick: Tick, steps: int
    ) -> tuple[Plan, list[Mode], float, Variational]:
        """Return the final plan, its modes, its table's error and its variational correction."""
        # A field that the data do not show leaves the table flat, and theta spread over much of it.
        is_flat = self.plan.tabulated is not None and self.lacks_signal
        plan, table_error = with_checked_table(self.plan, self.ends, is_flat=is_flat)
        plan, modes = with_modes(plan, self.ends, method, tick, steps)
        plan, variational = with_correction(plan, modes[0].point)
        if variational.correction is not None:
            # The correction changes the modes' heights, but moves them only a little.
            for number, mode in enumerate(modes):
                with suppress(NoSolution):
                    point = plan.solver.solve(mode.point.theta, mode.point, rough=True)
                    modes[number] = mode._replace(point=point)
        return plan, modes, table_error if plan.tabulated else 0.0, variational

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
        with stage("measuring its curvature", search.plan):
            plan, modes, table_error, variational = search.polished(method, tick, steps)
        integral, rng = None, np.random.default_rng(seed)
        with stage("integrating", plan):
            if method != "mode" and plan.model.hyper.size and not modes[0].failure:
                try:
                    precise = method == "precise"
                    integral = integrate(plan, modes, held_out, tick, rng, precise=precise)
                except NoSolution as error:
                    modes[0] = modes[0]._replace(failure=f"{error} The mode is used alone.")
            if integral is None:
                integral = at_the_mode(plan, modes[0], held_out, tick)
        if method != "mode" and held_out is None and not modes[0].failure:
            with stage("leaving rows out", plan):
                integral = _with_measured_cavities(integral, modes[0], tick)
                integral = _with_refits(integral, tick, steps, rng)
        return posterior_of(integral, method, modes, variational, table_error)


def _with_measured_cavities(integral: Integral, mode: Mode, tick: Tick) -> Integral:
    """Mend the left-out scores of a small survey whose rows are not normal."""
    solver, rows = integral.plan.solver, len(integral.model.rows)
    is_small = rows <= settings.FEW_ROWS
    if is_small and isinstance(solver, Laplace) and not solver.exact:
        count = Sampling.at_cost(solver.operations).most // settings.SOLUTIONS_PER_CAVITY
        with suppress(NoSolution):
            return integral.with_cavity_errors(cavity_errors(solver, mode.point, count, tick))
    return integral


def _with_refits(integral: Integral, tick: Tick, steps: int, rng: np.random.Generator) -> Integral:
    """Score the worst unreached rows by fitting the model without each."""
    model = integral.model
    tried: list[int] = []
    while len(tried) < settings.MOST_REFITS and _is_worth_a_refit(integral):
        untried = [row for row in integral.unreached_rows if row not in tried]
        if not untried:
            break
        row = untried[0]
        tried.append(row)
        # A row whose refit fails stays unreached, which its fit's error then shows.
        with suppress(NoSolution, DataError):
            search = Search.of(model.take(np.arange(len(model.rows)) != row), tick, steps)
            plan, modes, *_ = search.polished("auto", tick, steps)
            if not modes[0].failure:
                integral = integral.with_left_out(row, sample_for_evidence(plan, modes, tick, rng))
    return integral


def _is_worth_a_refit(integral: Integral) -> bool:
    """Say whether the unreached rows could move the mean score. Off a table, a refit costs much."""
    aim, scores = integral.plan.aims.lcpo, integral.mixture.scores.left_out
    if integral.plan.tabulated is None:
        aim = max(aim, settings.VISIBLE_LCPO_SHARE * np.nanstd(scores) / len(scores) ** 0.5)
    return integral.unreached_error > aim
