"""A model and its fit, as the blocks of a printed summary."""

from collections import Counter
from typing import NamedTuple

import pandas as pd

from meshes import Mesh
from spatialcoda.components.fields.diagnostics import unit_of
from spatialcoda.components.priors import FIRM_SD, Normal
from spatialcoda.formula.syntax import abridged
from spatialcoda.inference.posterior import Posterior
from spatialcoda.inference.problem import LatentModel
from spatialcoda.report import wording
from spatialcoda.report.summary import Block, Summary
from spatialcoda.runtime.errors import rounded
from spatialcoda.storage.record import ModelRecord

SAMPLERS = {
    "importance": "importance sampling",
    "hamiltonian": "Hamiltonian Monte Carlo",
}


class FitTables(NamedTuple):
    """A fit's main tables, any reason why its WAIC is rough, and whether rows share places."""

    coefficients: pd.DataFrame
    hyperparameters: pd.DataFrame
    criteria: pd.Series
    waic_doubt: str
    shares_places: bool


def model_summary(model: ModelRecord) -> Summary:
    return Summary.of([_model_lines(model), notes_block(model)])


def notes_block(model: ModelRecord) -> str:
    return "\n".join(f"Note: {note}" for note in model.notes)


def fit_blocks(model: ModelRecord, posterior: Posterior, tables: FitTables) -> list[Block]:
    """Describe a fit. The notes are left out, as a summary and a report place them differently."""
    lines = _smooth_lines(model, posterior) | {
        "Route": route_in_words(model.latent, posterior),
        "Integration": _integration(posterior),
    }
    blocks: list[Block] = [_model_lines(model) | lines]
    if posterior.failure:
        blocks.append(failure_message(posterior.failure))
    blocks += [
        ("Coefficients (log scale)", tables.coefficients),
        ("Hyperparameters", _with_units(tables.hyperparameters, model.mesh)),
        ("Criteria", tables.criteria.to_frame("").T),
    ]
    if tables.shares_places:
        blocks.append("These take single rows. For a new place, see scores() and compare().")
    if tables.waic_doubt:
        blocks.append(f"WAIC and DIC are rough here: {tables.waic_doubt}.")
    return blocks


def failure_message(failure: str) -> str:
    return (
        f"The fit did not converge. {failure} Do not trust its numbers: simplify the model, "
        "tighten the priors, or raise max_iterations."
    )


def _model_lines(model: ModelRecord) -> dict[str, str]:
    survey, mesh = model.survey, model.mesh
    shared = survey.design.coefficients == "shared"
    lines = {
        "Formula": abridged(model.formula),
        "Family": wording.family_in_words(model.family.given_presence),
        "Rows": f"{len(survey.rows)} of {len(survey.table)}",
        "Reference": model.reference,
        "Coefficients": "one set for all predictors" if shared else "a set for each predictor",
    }
    if survey.weights is not None:
        lines["Weights"] = f"{survey.weights}; the noise is that of a row of weight 1"
    if survey.whole is not None:
        lines["Whole"] = survey.whole if isinstance(survey.whole, str) else f"{survey.whole:,.10g}"
    for effect in model.effects:
        lines[f"Effect {effect.name}"] = wording.effect_in_words(effect)
    if mesh is not None and mesh.crs is not None:
        lines["Lengths"] = mesh.units
    return lines | {"Priors": priors_in_words(model)}


def priors_in_words(model: ModelRecord) -> str:
    """Word the priors of the coefficients and of all hyperparameters."""
    on_coefficients = "coefficients with variance 1000 on standardised columns"
    if model.coefficient_prior is None and (model.family.counts or model.survey.design.presence):
        bounded = "a part" if model.family.counts else "presence or absence"
        on_coefficients += f", and sd {FIRM_SD} for what a term adds to the log of {bounded}"
    if isinstance(model.coefficient_prior, Normal):
        on_coefficients = wording.prior_in_words("coefficients", model.coefficient_prior)
    return "; ".join([on_coefficients, *wording.priors_in_words(model.latent.hyper.priors)])


def _smooth_lines(model: ModelRecord, posterior: Posterior) -> dict[str, str]:
    """Give each smooth term one line, with the effective number of its columns."""
    freedom: Counter[str] = Counter()
    penalties = {penalty.term: penalty for penalty in model.latent.penalties}
    for penalty, of_block in zip(model.latent.penalties, posterior.degrees_of_freedom, strict=True):
        freedom[penalty.term] += of_block

    lines = {}
    for number, (term, penalty) in enumerate(penalties.items(), 1):
        count = len(model.survey.design.smooths[penalty.text].inputs.groups)
        columns = f", of {count} columns" if count > 1 else ""
        each = " for each predictor" if penalty.coefficients.shape[1] > 1 else ""
        label = f"Smooth term {number}" if len(penalties) > 1 else "Smooth term"
        lines[label] = f"{term}{columns}: {freedom[term]:.1f} effective degrees of freedom{each}"
    return lines


def route_in_words(model: LatentModel, posterior: Posterior) -> str:
    """Name a fit's solver, and any table, sampler and surrogate."""
    route = posterior.route
    if route is None:
        return "not recorded by the release that saved this fit"
    solver = f"{route.solver} solver, {approximation_in_words(model, posterior)}"
    if route.sampler == "none":
        return f"{solver}; at the mode, with no sampler"
    table = "no table" if route.table == "none" else f"table of {route.table}"
    sampler = SAMPLERS[route.sampler] + " on a surrogate" * route.has_surrogate
    return "; ".join([solver, table, sampler])


def approximation_in_words(model: LatentModel, posterior: Posterior) -> str:
    """Say how the latent values were found, given the hyperparameters."""
    if model.likelihood.is_gaussian(model.rows):
        return "exact"
    if model.likelihood.convolves or posterior.solver_name == "decoupled":
        return "by expectation propagation"
    is_corrected = posterior.correction is not None
    return "by Laplace's approximation" + " with a variational correction" * is_corrected


def _integration(posterior: Posterior) -> str:
    points, modes, error = (posterior.integration[key] for key in ("points", "modes", "error"))
    if not points > 1:
        return "none; the hyperparameters are at their mode"
    text = f"{points:.0f} points"
    if modes > 1:
        text += f", {modes:.0f} modes"
    if error > 0:
        text += f"; the error of WAIC is {rounded(error, 2)}"
    return text


def _with_units(hyperparameters: pd.DataFrame, mesh: Mesh | None) -> pd.DataFrame:
    """Add the unit to the name of each range and angle."""
    units = {"range": f" ({unit_of(mesh)})", "angle": " (degrees)"}
    return hyperparameters.rename(lambda name: name + units.get(name.rpartition(".")[2], ""))
