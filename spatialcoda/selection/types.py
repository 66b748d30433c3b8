"""Fitting several of the eight types on one mesh."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from spatialcoda.components import Structure
from spatialcoda.inference.run import METHODS, Search, infer
from spatialcoda.likelihoods import Likelihood
from spatialcoda.model.model import TYPES, Model, mended, settled
from spatialcoda.results.fit import Fit, reported
from spatialcoda.runtime.errors import DataError, check_choice, recording
from spatialcoda.runtime.progress import Tick, no_tick, progress_bar
from spatialcoda.runtime.threads import executor_map, numerical_work


def fit_types(
    formula: str,
    data: Any,
    *,
    field: Structure | None = None,
    family: str | Likelihood = "lndm",
    types: Iterable[str] = tuple(TYPES),
    executor: Any = None,
    coefficient_prior: Any = None,
    integration: str = "auto",
    progress: bool | None = None,
) -> dict[str, Fit]:
    """Fit several types on one mesh.

    Parameters
    ----------
    types : list of str
        Default: all eight.
    executor : optional
        Any `concurrent.futures` executor, or a Dask client, to fit the types side by side.

    The other parameters are those of `Model.of_type` and `Model.fit`.
    """
    names = list(dict.fromkeys([types] if isinstance(types, str) else types))
    check_choice("integration", integration, METHODS)
    for name in names:
        check_choice("type", name, TYPES)
    if not names:
        raise DataError("types is empty. Name at least one, such as 'VIII'.")
    build = partial(
        Model.of_type,
        formula=formula,
        data=data,
        family=family,
        coefficient_prior=coefficient_prior,
    )
    richest = max(names, key=list(TYPES).index)
    if len(names) == 1:
        return {
            richest: build(richest, field=field).fit(integration=integration, progress=progress)
        }
    with numerical_work(), progress_bar(progress, "Fitting") as tick:
        # The richest type settles the mesh, and gives the warnings, once for all.
        pilot, found = settled(build(richest, field=field), tick)
        models, tasks = _on_one_mesh(pilot, found, build, names, tick)
        searches = [task for task in tasks.values() if isinstance(task, Search)]
        pilot, changed = mended(pilot, "widened", searches)
        if changed:
            models, tasks = _on_one_mesh(pilot, Search.of(pilot.latent, tick), build, names, tick)
        table, tick = tasks[richest].table, tick if executor is None else no_tick
        work = partial(infer, method=integration, tick=tick, table=table)
        posteriors = dict(zip(tasks, executor_map(executor, work, tasks.values()), strict=True))
    return {name: reported(models[name], posteriors[name], f"Type {name}: ") for name in names}


def _on_one_mesh(
    pilot: Model, found: Search, build: Any, names: list[str], tick: Tick
) -> tuple[dict[str, Model], dict[str, Any]]:
    """Each type's model, richest first; and its arrays, or its search if the mesh may change."""
    richest, *others = (name for name in reversed(TYPES) if name in names)
    field = pilot.effects[0].structure if pilot.effects else None
    with recording(silent=True):
        models = {name: build(name, field=field) for name in others}

    def task(model: Model) -> Any:
        if not model.effects:
            return model.latent
        model.notes, own = list(pilot.notes), model.effects[0].structure.may_refine
        return Search.of(model.latent, tick, table=found.table) if own else model.latent

    tasks = dict(zip(models, executor_map(None, task, models.values()), strict=True))
    return {richest: pilot} | models, {richest: found} | tasks
