"""Adapting a model's own meshes to the range that the data show.

A mesh is refined while the range spans too few of its edges, and its buffer is then widened if
the range is long. Each new mesh takes a new search for the mode of theta.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from spatialcoda.components.structure import BindingContext, Remeshing, Structure
from spatialcoda.inference.hyper.mode import MAX_ITERATIONS
from spatialcoda.inference.run import Search
from spatialcoda.model.assembly import latent_model
from spatialcoda.model.binding import binding_context
from spatialcoda.runtime.errors import recording
from spatialcoda.runtime.progress import Tick

if TYPE_CHECKING:
    from spatialcoda.model.model import Model

# A finer mesh that moves the log posterior by less than this has changed nothing.
_NO_CHANGE = 2.0

RemeshingStep = Callable[[Structure, BindingContext, np.ndarray], Remeshing]


class Remeshed(NamedTuple):
    """The model after one step, whether a mesh changed, and whether a budget held one back."""

    model: "Model"
    changed: bool
    over_budget: bool


def adapt_mesh(model: "Model", tick: Tick, steps: int = MAX_ITERATIONS) -> tuple["Model", Search]:
    """Return the model on its final meshes, and the search for theta on them."""
    search = Search.of(model.latent, tick, steps)
    is_adaptable = any(effect.structure.may_refine for effect in model.effects)
    # Where the data show no field, its range is the prior's, and no reason for another mesh.
    if not is_adaptable or search.lacks_signal:
        return model, search
    model, search = _refine(model, search, tick, steps)
    model, changed, _ = widen(model, [search])
    if changed:
        search = Search.of(model.latent, tick, steps)
    return model, search


def widen(model: "Model", searches: Sequence[Search]) -> Remeshed:
    """Widen each mesh's buffer, if the longest range that the searches found needs it."""
    return _remesh(model, searches, _widened)


def _refine(model: "Model", search: Search, tick: Tick, steps: int) -> tuple["Model", Search]:
    first = search
    while True:
        model, changed, over_budget = _remesh(model, [search], _refined)
        if not changed:
            reason = "the range spans five edges or more"
            break
        coarser, search = search, Search.of(model.latent, tick, steps)
        if abs(search.ends[0].value - coarser.ends[0].value) < _NO_CHANGE:
            reason = "the last step hardly changed the fit"
            break

    # A structure that reached its budget has said so itself.
    if search is not first and not over_budget:
        model = model._with(notes=[*model.notes, f"Refinement ended because {reason}."])
    return model, search


def _remesh(model: "Model", searches: Sequence[Search], step: RemeshingStep) -> Remeshed:
    """Take one step on each structure. The searches must all be on these structures."""
    context = binding_context(model.survey, model.family, len(model.effects))
    with recording() as notes:
        outcomes = [
            step(effect.structure, context, _longest_range(searches, number))
            for number, effect in enumerate(model.effects)
        ]
    if notes:
        model = model._with(notes=list(dict.fromkeys([*model.notes, *notes])))

    changed = any(outcome.structure is not None for outcome in outcomes)
    if changed:
        effects = tuple(
            effect if outcome.structure is None else effect._with(structure=outcome.structure)
            for effect, outcome in zip(model.effects, outcomes, strict=True)
        )
        latent = latent_model(model.survey, model.family, effects, model.coefficient_prior)
        model = model._with(effects=effects, latent=latent)
    return Remeshed(model, changed, any(outcome.over_budget for outcome in outcomes))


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
