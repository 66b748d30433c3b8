"""Fitting several of the eight types on one mesh."""

from collections.abc import Iterable
from functools import partial
from typing import Any

from spatialcoda.components import Structure
from spatialcoda.inference.hyper.integration import METHODS
from spatialcoda.inference.posterior import Search, infer
from spatialcoda.likelihoods import Likelihood
from spatialcoda.models.fit import Fit, reported
from spatialcoda.models.model import TYPES, Model, settled
from spatialcoda.runtime.errors import DataError, check_choice, recording
from spatialcoda.runtime.progress import no_tick, progress_bar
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
        with recording(silent=True):
            field = pilot.effects[0].structure if pilot.effects else None
            others = [name for name in reversed(TYPES) if name in names and name != richest]
            models = {richest: pilot} | {name: build(name, field=field) for name in others}
        for model in models.values():
            model.notes = list(pilot.notes) if model.effects else model.notes
        found = found or Search.of(pilot.latent, tick)
        tick = tick if executor is None else no_tick
        work = partial(infer, method=integration, tick=tick, table=found.table)
        tasks = [found, *(models[name].latent for name in others)]
        posteriors = dict(zip(models, executor_map(executor, work, tasks), strict=True))
    return {name: reported(models[name], posteriors[name], f"Type {name}: ") for name in names}
