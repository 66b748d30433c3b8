"""Adapting a model's own meshes to the range that the data show.

A mesh is refined while the range spans too few of its edges, and its buffer is then widened if
the range is long. Each new mesh takes a new search for the mode of theta.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from spatialcoda.components.structure import BindingContext, Remeshing, Structure
from spatialcoda.inference.hyper.mode import MAX_ITERATIONS
from spatialcoda.inference.run import Search
from spatialcoda.model.assembly import latent_model
from spatialcoda.model.binding import binding_context
from spatialcoda.runtime.errors import recording
from spatialcoda.runtime.progress import Tick
from spatialcoda.storage.record import ModelRecord, revised

# A finer mesh that moves the log posterior by less than this has changed nothing.
_NO_CHANGE = 2.0

RemeshingStep = Callable[[Structure, BindingContext, np.ndarray], Remeshing]


class Remeshed(NamedTuple):
    """The record after one step, whether a mesh changed, and whether a budget held one back."""

    record: ModelRecord
    changed: bool
    over_budget: bool


def adapt_mesh(
    record: ModelRecord, tick: Tick, steps: int = MAX_ITERATIONS
) -> tuple[ModelRecord, Search]:
    """Return the model on its final meshes, and the search for theta on them."""
    record, search = _refine(record, tick, steps)
    record, changed, _ = widen(record, [search])
    if changed:
        search = Search.of(record.latent, tick, steps)
    return record, search


def widen(record: ModelRecord, searches: Sequence[Search]) -> Remeshed:
    """Widen each mesh's buffer, if the longest range that the searches found needs it."""
    return _remesh(record, searches, _widened)


def _refine(record: ModelRecord, tick: Tick, steps: int) -> tuple[ModelRecord, Search]:
    first = search = Search.of(record.latent, tick, steps)
    while True:
        record, changed, over_budget = _remesh(record, [search], _refined)
        if not changed:
            reason = "the range spans five edges or more"
            break
        coarser, search = search, Search.of(record.latent, tick, steps)
        if abs(search.ends[0].value - coarser.ends[0].value) < _NO_CHANGE:
            reason = "the last step hardly changed the fit"
            break

    # A structure that reached its budget has said so itself.
    if search is not first and not over_budget:
        record = revised(record, notes=[*record.notes, f"Refinement ended because {reason}."])
    return record, search


def _remesh(record: ModelRecord, searches: Sequence[Search], step: RemeshingStep) -> Remeshed:
    """Take one step on each structure. The searches must all be on these structures."""
    context = binding_context(record.survey, record.family, len(record.effects))
    with recording() as notes:
        outcomes = [
            step(effect.structure, context, _longest_range(searches, number))
            for number, effect in enumerate(record.effects)
        ]
    if notes:
        record = revised(record, notes=list(dict.fromkeys([*record.notes, *notes])))

    changed = any(outcome.structure is not None for outcome in outcomes)
    if changed:
        effects = tuple(
            effect if outcome.structure is None else effect._with(structure=outcome.structure)
            for effect, outcome in zip(record.effects, outcomes, strict=True)
        )
        latent = latent_model(record.survey, record.family, effects, record.coefficient_prior)
        record = revised(record, effects=effects, latent=latent)
    return Remeshed(record, changed, any(outcome.over_budget for outcome in outcomes))


def _longest_range(searches: Sequence[Search], number: int) -> np.ndarray:
    """Return one structure's theta from the search where its first entry, the range, is largest."""
    thetas = [
        search.ends[0].theta[search.plan.model.effects[number].structure_theta]
        for search in searches
    ]
    return max(thetas, key=tuple)


def _refined(structure: Structure, context: BindingContext, theta: np.ndarray) -> Remeshing:
    return structure.refined(context, theta)


def _widened(structure: Structure, context: BindingContext, theta: np.ndarray) -> Remeshing:
    return structure.widened(context, theta)
