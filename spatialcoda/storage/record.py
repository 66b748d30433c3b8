"""Format 3: a model and its posterior as the values that the manual defines, and back."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np

from spatialcoda.components import Normal, Sharing
from spatialcoda.components.structure import BindingContext
from spatialcoda.formula.design import Design
from spatialcoda.formula.survey import Survey
from spatialcoda.formula.syntax import Formula
from spatialcoda.formula.terms import Terms
from spatialcoda.inference.contracts import Scores
from spatialcoda.inference.latent.row_terms import Correction
from spatialcoda.inference.moments import Covariances, Moments
from spatialcoda.inference.posterior import Posterior
from spatialcoda.inference.theta import Hyperparameters
from spatialcoda.likelihoods import Likelihood
from spatialcoda.linalg import Pattern
from spatialcoda.model.binding import bound_effects, bound_family

# From the file's keys to the attributes that hold them.
_SURVEY = {key: key for key in ("table", "kept", "parts", "reference", "limits", "columns")}
_SURVEY |= {"given": "raw", "treated": "values"}
_POSTERIOR = {key: key for key in ("method", "failure", "log_evidence", "weights", "cloud_weights")}
_POSTERIOR |= {key: key for key in ("coefficient_means", "coefficient_covariances", "plug_in")}
_POSTERIOR["integration"] = "integration"
_HYPERPARAMETERS = {"mode": "mode", "points": "points", "cloud": "cloud"}
_SCORES = ("mean", "variance", "predictive", "left_out")
_SCORES += ("left_out_pairs", "left_out_mean", "left_out_covariance")  # type: ignore[assignment]
_COVARIANCES = ("of_coefficients", "of_nodes_and_coefficients", "of_linked_nodes")
_CORRECTION = ("eta", "widths", "score", "curvature", "log_evidence", "skew")


class ModelRecord(NamedTuple):
    """All that a model is, once it is checked and bound."""

    formula: str
    survey: Survey
    family: Likelihood
    effects: tuple[Sharing, ...]
    coefficient_prior: Normal | None
    notes: list[str]

    @classmethod
    def of(cls, model: Any) -> "ModelRecord":
        return cls(*(getattr(model, name) for name in cls._fields))


def model_content(record: ModelRecord) -> dict[str, Any]:
    survey, family = record.survey, record.family.given_presence
    # The limits are among the table's columns.
    resolved: dict[str, Any] = {"reference": survey.reference, "detection_limits": None}
    options = {field.name for field in fields(family)} & set(resolved)
    return {
        "formula": record.formula,
        "family": replace(family, **{name: resolved[name] for name in options}),
        "effects": record.effects,
        "nodes": [effect.structure.nodes() for effect in record.effects],
        "coefficients": survey.design.coefficients,
        "presence": list(survey.design.presence.items()),
        "coefficient_prior": record.coefficient_prior,
        "notes": record.notes,
        "terms": [terms.learned() for terms in survey.design.terms.values()],
        "precision_terms": survey.precision.learned(),
        **{key: getattr(survey, name) for key, name in _SURVEY.items()},
    }


def restore_model(saved: dict[str, Any]) -> ModelRecord:
    table, family = saved["table"], saved["family"]
    rows = table.take(saved["kept"])
    terms = {learned["side"]: Terms(table=rows, **learned) for learned in saved["terms"]}
    predictors = [p for p in saved["parts"] if family.per_part or p != saved["reference"]]
    survey = Survey(
        design=Design(
            Formula.parse(saved["formula"]).sides,
            predictors,
            terms,
            saved["coefficients"],
            dict(saved["presence"]),
        ),
        precision=Terms(table=rows, **saved["precision_terms"]),
        **{name: saved[key] for key, name in _SURVEY.items()},
    )
    family, context = bound_family(family, survey), BindingContext(rows, table, 0)
    pairs = zip(saved["effects"], saved["nodes"], strict=True)
    structures = [effect.structure.restore(context, nodes) for effect, nodes in pairs]
    effects = bound_effects(saved["effects"], structures, family, survey)
    return ModelRecord(
        saved["formula"], survey, family, effects, saved["coefficient_prior"], saved["notes"]
    )


def posterior_content(record: ModelRecord, posterior: Posterior) -> dict[str, Any]:
    names, moments = list(Hyperparameters(record.family, record.effects).priors), posterior.moments
    return {
        **{key: getattr(posterior, name) for key, name in _POSTERIOR.items()},
        **{
            key: dict(zip(names, getattr(posterior, name).T, strict=True))
            for key, name in _HYPERPARAMETERS.items()
        },
        "family_means": dict(zip(names, posterior.psi, strict=False)),
        "family_values": dict(zip(names, posterior.psis.T, strict=False)),
        "means": {"of_coefficients": moments.coefficients, "of_nodes": moments.nodes},
        "links": np.array([moments.links.rows, moments.links.columns]),
        "covariances": dict(zip(_COVARIANCES, moments.covariances, strict=True)),
        "scores": dict(zip(_SCORES, posterior.scores, strict=True)),
        "correction": _correction_content(record, posterior.correction),
    }


def _correction_content(
    record: ModelRecord, correction: Correction | None
) -> dict[str, Any] | None:
    if correction is None:
        return None
    names = record.family.priors()
    return {
        **{key: getattr(correction, key) for key in _CORRECTION},
        "family_values": dict(zip(names, record.family.natural(correction.psi), strict=True)),
        "family_slopes": dict(zip(names, correction.psi_slopes, strict=True)),
    }


def _restore_correction(saved: dict[str, Any] | None, record: ModelRecord) -> Correction | None:
    if saved is None:
        return None
    values, slopes = (
        np.array([saved[key][name] for name in record.family.priors()])
        for key in ("family_values", "family_slopes")
    )
    arrays = {key: saved[key] for key in _CORRECTION}
    return Correction(psi=record.family.unbounded(values), psi_slopes=slopes, **arrays)


def restore_posterior(saved: dict[str, Any], record: ModelRecord) -> Posterior:
    names = list(Hyperparameters(record.family, record.effects).priors)
    sizes = {"mode": (), "points": saved["weights"].shape, "cloud": saved["cloud_weights"].shape}
    means, count = saved["means"], sum(e.structure.pattern.size for e in record.effects)
    width, rows = len(record.family.predictors), len(record.survey.rows)
    links = Pattern.from_entries(count, *saved["links"])
    covariances = Covariances(*(saved["covariances"][key] for key in _COVARIANCES))
    found = (means["of_nodes"].shape, len(covariances.nodes), len(saved["plug_in"]))
    if found != ((count, width), len(links), rows):
        raise ValueError("its posterior does not belong to its model")
    samples: dict[str, Any] = {
        name: np.reshape([saved[key][one] for one in names], (len(names), *sizes[key])).T.copy()
        for key, name in _HYPERPARAMETERS.items()
    }
    psis = [saved["family_values"][name] for name in record.family.priors()]
    return Posterior(
        **{name: saved[key] for key, name in _POSTERIOR.items()},
        **samples,
        psi=np.array([saved["family_means"][name] for name in record.family.priors()]),
        psis=np.array(psis).T if psis else np.empty((1, 0)),
        moments=Moments(links, means["of_coefficients"], means["of_nodes"], covariances),
        scores=Scores(*(saved["scores"][key] for key in _SCORES)),
        correction=_restore_correction(saved["correction"], record),
    )
