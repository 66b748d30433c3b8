"""A model and its fit, as the blocks of a summary."""

from typing import Any

from spatialcoda.report import wording
from spatialcoda.report.summary import Block
from spatialcoda.results import checks
from spatialcoda.runtime.errors import rounded


def of_model(model: Any) -> dict[str, str]:
    survey, prior = model.survey, model.coefficient_prior
    shared = survey.design.coefficients == "shared"
    lines = {
        "Formula": model.formula,
        "Family": wording.family_in_words(model.family.given_presence),
        "Rows": f"{len(survey.rows)} of {len(survey.table)}",
        "Reference": model.reference,
        "Coefficients": "one set for all predictors" if shared else "a set for each predictor",
    }
    lines |= {f"Effect {one.name}": wording.effect_in_words(one) for one in model.effects}
    if model.mesh is not None and model.mesh.crs is not None:
        lines["Lengths"] = model.mesh.units
    own = "coefficients with variance 1000 on standardised columns"
    own = own if prior is None else wording.prior_in_words("coefficients", prior)
    others = wording.priors_in_words(model.latent.hyper.priors)
    return lines | {"Priors": "; ".join(filter(None, [own, others]))}


def notes_of(model: Any) -> str:
    return "\n".join(f"Note: {note}" for note in model.notes)


def of_fit(fit: Any) -> list[Block]:
    """Without the model's notes."""
    found, posterior, mesh = fit.integration, fit.fitted.posterior, fit.model.mesh
    integration = "none; the hyperparameters are at their mode"
    if found["points"] > 1:
        integration = (
            f"{found['points']:.0f} points"
            + f", {found['modes']:.0f} modes" * (found["modes"] > 1).item()
        )
        if found["error"] > 0:
            integration += f"; the error of WAIC is {rounded(found['error'], 2)}"
    unit = mesh.units.partition(",")[0].partition(" along")[0] if mesh and mesh.crs else "map units"
    units = {"range": f" ({unit})", "angle": " (degrees)"}
    hyperparameters = fit.hyperparameters.rename(
        lambda name: name + units.get(name.rpartition(".")[2], "")
    )
    doubt = checks.waic_doubt(fit.fitted)
    return [
        of_model(fit.model) | {"Integration": integration},
        "" if fit.converged else checks.failure_message(posterior.failure),
        ("Coefficients (log scale)", fit.coefficients),
        ("Hyperparameters", hyperparameters),
        ("Criteria", fit.criteria.to_frame("").T),
        f"WAIC and DIC are rough here: {doubt}." * bool(doubt),
    ]
