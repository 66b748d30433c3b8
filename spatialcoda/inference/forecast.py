"""A plan's cost, in the seconds that each stage of its fit would take on an ordinary machine.

A forecast is good to a factor of about three (`benchmarks/surveys.py`). It only informs the user,
and so no number of a fit depends on it.
"""

from typing import NamedTuple

from spatialcoda.inference import settings
from spatialcoda.inference.budgets import table_work
from spatialcoda.inference.plan import Plan
from spatialcoda.inference.settings import Budget
from spatialcoda.runtime.threads import available_threads

# One core does so many of a solver's operations in a second, for a solution with its gradient.
_OPERATIONS_PER_SECOND = 8e9
# A value alone, and a solution with its moments and scores, take these multiples of that time.
_VALUE, _MIXED = 0.5, 1.6
# A unit of a table's work takes so many seconds: for weighing, and for mixing.
_WEIGHING_SECONDS, _MIXING_SECONDS = 3e-7, 5e-8
# The search, and then the integration, add about so many points to a table's lattice.
_LATTICE_POINTS = 80, 300
# A climb takes so many gradients, and one more for each hyperparameter.
_CLIMB_GRADIENTS = 10
# With so many rows for each hyperparameter, the first proposal usually stands for the posterior.
_ROWS_FOR_A_MATCH = 100
# With fewer rows and few hyperparameters, a surrogate usually does so after so many more points.
_POINTS_FOR_A_SURROGATE = 100
# "precise" takes this multiple of the default's integration.
_PRECISE = 6
# Edges of twice the length make a sparse factor so many times cheaper.
_COARSER_MESH_GAIN = 7


class Forecast(NamedTuple):
    """The seconds of each stage, and the share of them that grows with the nodes."""

    search: float
    polish: float
    integration: float
    node_share: float

    @classmethod
    def of(cls, plan: Plan, method: str, *, holds_out: bool = False) -> "Forecast":
        """Forecast a fit with this method of integration, which may score held-out rows."""
        budget = plan.budget(holds_out=holds_out)
        forecast = _on_a_table(plan, budget) if plan.tabulated else _by_solutions(plan, budget)
        if not (plan.tabulated and plan.mixes_on_table(holds_out=holds_out)):
            mixed = (budget.first_mixed + budget.most_mixed) / 2
            seconds = _MIXED * mixed * plan.solver.operations / _OPERATIONS_PER_SECOND
            forecast = forecast._replace(
                integration=forecast.integration + seconds / _threads(plan)
            )
        multiple = {"mode": 0, "auto": 1, "precise": _PRECISE}[method]
        # Even at the mode, one point is mixed.
        at_the_mode = _MIXED * plan.solver.operations / _OPERATIONS_PER_SECOND
        return forecast._replace(integration=multiple * forecast.integration + at_the_mode)

    @property
    def total(self) -> float:
        """The seconds of the whole fit."""
        return self.search + self.polish + self.integration


def best_shortcut(plan: Plan, method: str, forecast: Forecast) -> str:
    """Name the change that would shorten a fit most, with its gain."""
    gains = {}
    if method != "mode":
        gains["integration='mode'"] = forecast.total / Forecast.of(plan, "mode").total
    if any(effect.structure.meshes() for effect in plan.model.effects):
        remaining = 1 - forecast.node_share * (1 - 1 / _COARSER_MESH_GAIN)
        gains["a mesh whose max_edge is twice as long"] = 1 / remaining
    best = max(gains, key=gains.__getitem__, default=None)
    if best is None or gains[best] < 2:
        return "Fewer parts, terms or effects would shorten it."
    return f"It would be about {gains[best]:.0f} times quicker with {best}."


def _threads(plan: Plan) -> int:
    """Return how many solutions run side by side."""
    return (
        available_threads() if plan.solver.operations >= settings.LEAST_THREADED_OPERATIONS else 1
    )


def _by_solutions(plan: Plan, budget: Budget) -> Forecast:
    """Forecast all but the mixture."""
    model, threads = plan.model, _threads(plan)
    size = model.hyper.size
    operations = plan.solver.operations
    gradient = operations / _OPERATIONS_PER_SECOND
    if plan.uses_chains:
        sampled = float(budget.most_points)
    elif len(model.rows) > _ROWS_FOR_A_MATCH * size:
        sampled = budget.matched_points
    elif size <= settings.PLAIN_SIZE:
        sampled = budget.matched_points + _VALUE * _POINTS_FOR_A_SURROGATE
    else:
        sampled = budget.matched_points + _VALUE * budget.most_points
    # Each of a solution's rounds also reads the rows.
    row_share = 2 * model.likelihood.operations(model.rows) / operations
    return Forecast(
        search=gradient * (_CLIMB_GRADIENTS + size),
        polish=gradient * (_CLIMB_GRADIENTS + size) / threads,
        integration=gradient * sampled / threads,
        node_share=max(1 - row_share, 0) if plan.solver.works_on_nodes else 0,
    )


def _on_a_table(plan: Plan, budget: Budget) -> Forecast:
    model, threads = plan.model, available_threads()
    size = model.hyper.size
    weighing, mixing = table_work(plan.tabulated.exact.model if plan.tabulated else model)
    value = weighing * _WEIGHING_SECONDS
    climb = value * size * (_CLIMB_GRADIENTS + size)
    # A solution has a factor for each copy, and a lattice point only one.
    copies = max((sharing.copies for sharing in model.sharings), default=0)
    factor = plan.solver.operations / copies / _OPERATIONS_PER_SECOND if copies else 0
    for_search, for_integration = (factor * count for count in _LATTICE_POINTS)
    on_rows = value * min(budget.least_points, budget.most_points)
    on_rows += mixing * _MIXING_SECONDS * budget.first_mixed
    on_nodes = for_search + for_integration
    return Forecast(
        search=climb + for_search / threads,
        polish=climb / threads,
        integration=(on_rows + for_integration) / threads,
        node_share=on_nodes / (on_nodes + on_rows + 2 * climb),
    )
