"""Fitting several of the eight types on one mesh."""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple, Protocol, cast

from spatialcoda.components import Structure
from spatialcoda.components.priors import CoefficientPrior
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.run import METHODS, Integration, Search, infer
from spatialcoda.likelihoods import FamilyName, Likelihood
from spatialcoda.likelihoods.base import ZeroTreatment
from spatialcoda.model.adaptation import adapt_mesh, widen
from spatialcoda.model.eight_types import TYPES, TypeName
from spatialcoda.model.model import Model, fit_with_warnings
from spatialcoda.results.fit import Fit
from spatialcoda.runtime.errors import DataError, check_choice, recording
from spatialcoda.runtime.hints import ExecutorLike, TableLike
from spatialcoda.runtime.progress import Tick, no_tick
from spatialcoda.runtime.threads import executor_map, numerical_work
from spatialcoda.runtime.timetable import timetable


class _Builder(Protocol):
    """`Model.of_type`, with all but these two arguments filled in."""

    def __call__(self, type: TypeName, *, field: Structure | None) -> Model: ...


class _Job(NamedTuple):
    """One type's model, and what `infer` gets: its arrays, or its search if that is done."""

    model: Model
    problem: LatentModel | Search


def fit_types(
    formula: str,
    data: TableLike,
    *,
    field: Structure | None = None,
    family: FamilyName | Likelihood = "lndm",
    types: TypeName | Iterable[TypeName | str] = tuple(TYPES),
    executor: ExecutorLike | None = None,
    coefficient_prior: CoefficientPrior = None,
    weights: str | None = None,
    whole: float | str | None = None,
    zeros: ZeroTreatment | None = None,
    integration: Integration = "auto",
    progress: bool | None = None,
) -> dict[TypeName, Fit]:
    """Fit several types on one mesh.

    Parameters
    ----------
    types : list of str
        Default: all eight.
    executor : optional
        Any `concurrent.futures` executor, or a Dask client, to fit the types side by side.

    The other parameters are those of `Model.of_type` and `Model.fit`.
    """
    check_choice("integration", integration, METHODS)
    names = _checked_names(types)
    build = partial(
        Model.of_type,
        formula=formula,
        data=data,
        family=family,
        coefficient_prior=coefficient_prior,
        weights=weights,
        whole=whole,
        zeros=zeros,
    )
    richest, *others = (name for name in reversed(TYPES) if name in names)
    if not others:
        model = build(richest, field=field)
        return {richest: model.fit(integration=integration, progress=progress)}

    with numerical_work(), timetable(progress, "Fitting", integration, len(names)) as tick:
        # The richest type adapts the mesh, and gives the warnings, once for all.
        pilot, search = adapt_mesh(build(richest, field=field), tick)
        jobs = _jobs_on_one_mesh(pilot, search, build, others, tick)
        # Another type may find a longer range than the richest did.
        searches = [job.problem for job in jobs if isinstance(job.problem, Search)]
        pilot, changed, _ = widen(pilot, searches)
        if changed:
            search = Search.of(pilot.latent, tick)
            jobs = _jobs_on_one_mesh(pilot, search, build, others, tick)

        # A progress bar cannot be sent to another process.
        job_tick = tick if executor is None else no_tick
        work = partial(infer, method=integration, tick=job_tick, table=search.table)
        posteriors = executor_map(executor, work, [job.problem for job in jobs])

    models = dict(zip([richest, *others], (job.model for job in jobs), strict=True))
    by_name = dict(zip(models, posteriors, strict=True))
    return {
        name: fit_with_warnings(models[name], by_name[name], f"Type {name}: ") for name in names
    }


def _checked_names(types: TypeName | Iterable[TypeName | str]) -> list[TypeName]:
    names = list(dict.fromkeys([types] if isinstance(types, str) else types))
    for name in names:
        check_choice("type", name, TYPES)
    if not names:
        raise DataError("types is empty. Name at least one, such as 'VIII'.")
    return cast(list[TypeName], names)


def _jobs_on_one_mesh(
    pilot: Model, search: Search, build: _Builder, others: list[TypeName], tick: Tick
) -> list[_Job]:
    """Return the pilot's job, and then one for each other type, on the pilot's structure."""
    field = pilot.effects[0].structure if pilot.effects else None
    with recording(silent=True):
        models = {name: build(name, field=field) for name in others}

    def job_for(name: TypeName) -> _Job:
        model = models[name]
        if TYPES[name].sharing is None:
            return _Job(model, model.latent)
        model = model._with(notes=list(pilot.notes))
        # Only a mesh that may yet be widened needs every type's range now.
        if model.effects[0].structure.may_refine:
            return _Job(model, Search.of(model.latent, tick, table=search.table))
        return _Job(model, model.latent)

    return [_Job(pilot, search), *executor_map(None, job_for, others)]
