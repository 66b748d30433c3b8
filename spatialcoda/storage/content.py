"""A model and its posterior as the content of a format 5 file, and back.

`docs/saved-files.md` defines each key. The keys are spelled out here, so that renaming an
attribute cannot change the format. Hyperparameters are stored by name, in their natural units.
"""

from collections.abc import Iterable
from dataclasses import fields, replace

import numpy as np

from spatialcoda.components.structure import BindingContext, Structure
from spatialcoda.data.table import Table
from spatialcoda.formula.design import Design
from spatialcoda.formula.smooth import Inputs, Smooth
from spatialcoda.formula.survey import Survey
from spatialcoda.formula.syntax import Formula
from spatialcoda.formula.terms import Terms
from spatialcoda.inference.contracts import Scores
from spatialcoda.inference.latent.correction import Correction
from spatialcoda.inference.moments import Covariances, Moments
from spatialcoda.inference.plan import Route
from spatialcoda.inference.posterior import Posterior
from spatialcoda.likelihoods import Likelihood
from spatialcoda.linalg import Pattern
from spatialcoda.numerics.bases import Bases
from spatialcoda.numerics.scaling import Scaling
from spatialcoda.storage.codec import Content
from spatialcoda.storage.record import ModelRecord

# These keys are in the order of the fields of `Scores`, `Covariances`, `Route`, `Scaling` and
# `Bases`.
_SCORES = (
    "mean",
    "variance",
    "predictive",
    "left_out",
    "left_out_pairs",
    "left_out_mean",
    "left_out_covariance",
)
_COVARIANCES = ("of_coefficients", "of_nodes_and_coefficients", "of_linked_nodes")
_ROUTE = ("solver", "table", "sampler", "has_surrogate")
_SCALING = (
    "lowest",
    "highest",
    "centre",
    "multiplier",
    "power",
    "powered_centre",
    "powered_multiplier",
)
_BASES = ("linear", "landmarks", "length", "curved", "offsets", "centring", "gains", "allowances")


def model_content(record: ModelRecord) -> Content:
    survey, design = record.survey, record.survey.design
    return {
        "formula": record.formula,
        "family": _resolved_family(record),
        "effects": record.effects,
        "nodes": [effect.structure.nodes() for effect in record.effects],
        "coefficients": design.coefficients,
        "presence": list(design.presence.items()),
        "coefficient_prior": record.coefficient_prior,
        "notes": record.notes,
        "terms": [terms.learned() for terms in design.terms.values()],
        "smooths": [_smooth_content(text, smooth) for text, smooth in design.smooths.items()],
        "precision_terms": survey.precision.learned(),
        "table": survey.table,
        "kept": survey.kept,
        "parts": survey.parts,
        "reference": survey.reference,
        "limits": survey.limits,
        "columns": survey.columns,
        "given": survey.raw,
        "treated": survey.values,
        "weights": survey.weights,
        "whole": survey.whole,
    }


def restore_survey(saved: Content) -> Survey:
    rows = saved["table"].take(saved["kept"])
    terms = {learned["side"]: Terms(table=rows, **learned) for learned in saved["terms"]}
    predictors = [
        part for part in saved["parts"] if saved["family"].per_part or part != saved["reference"]
    ]
    sides, presence = Formula.parse(saved["formula"]).sides, dict(saved["presence"])
    smooths = {one["text"]: _restore_smooth(one, rows) for one in saved.get("smooths", [])}
    return Survey(
        table=saved["table"],
        kept=saved["kept"],
        parts=saved["parts"],
        reference=saved["reference"],
        raw=saved["given"],
        values=saved["treated"],
        limits=saved["limits"],
        columns=saved["columns"],
        design=Design(sides, predictors, terms, saved["coefficients"], presence, smooths),
        precision=Terms(table=rows, **saved["precision_terms"]),
        weights=saved["weights"],
        whole=saved["whole"],
    )


def _smooth_content(text: str, smooth: Smooth) -> Content:
    inputs = smooth.inputs
    return {
        "text": text,
        "columns": smooth.columns,
        "numeric": inputs.numeric,
        "expressions": [terms.learned() for terms in inputs.expressions],
        "levels": inputs.levels,
        "scaling": dict(zip(_SCALING, smooth.scaling, strict=True)),
        "bases": dict(zip(_BASES, smooth.bases, strict=True)),
    }


def _restore_smooth(saved: Content, rows: Table) -> Smooth:
    expressions = [Terms(table=rows, **learned) for learned in saved["expressions"]]
    return Smooth(
        saved["columns"],
        Inputs(saved["numeric"], expressions, saved["levels"]),
        Scaling(*(saved["scaling"][key] for key in _SCALING)),
        Bases(*(saved["bases"][key] for key in _BASES)),
    )


def restore_structures(saved: Content, survey: Survey) -> list[Structure]:
    """Return each effect's structure on its saved nodes, which need no budget."""
    context = BindingContext(survey.rows, survey.table, 0)
    return [
        effect.structure.restore(context, nodes)
        for effect, nodes in zip(saved["effects"], saved["nodes"], strict=True)
    ]


def posterior_content(record: ModelRecord, posterior: Posterior) -> Content:
    names, family_names = record.latent.hyper.priors, record.family.priors()
    moments = posterior.moments
    return {
        "method": posterior.method,
        "failure": posterior.failure,
        "log_evidence": posterior.log_evidence,
        "weights": posterior.weights,
        "cloud_weights": posterior.sample_weights,
        "coefficient_means": posterior.coefficient_means,
        "coefficient_covariances": posterior.coefficient_covariances,
        "degrees_of_freedom": posterior.degrees_of_freedom,
        "plug_in": posterior.plug_in,
        "integration": posterior.integration,
        "mode": _by_name(names, posterior.mode),
        "points": _by_name(names, posterior.points),
        "cloud": _by_name(names, posterior.natural_sample),
        "family_means": _by_name(family_names, posterior.psi),
        "family_values": _by_name(family_names, posterior.psis),
        "means": {"of_coefficients": moments.coefficients, "of_nodes": moments.nodes},
        "links": np.array([moments.links.rows, moments.links.columns]),
        "covariances": dict(zip(_COVARIANCES, moments.covariances, strict=True)),
        "scores": dict(zip(_SCORES, posterior.scores, strict=True)),
        "correction": _correction_content(record.family, posterior.correction),
        "route": posterior.route and dict(zip(_ROUTE, posterior.route, strict=True)),
    }


def restore_posterior(saved: Content, record: ModelRecord) -> Posterior:
    names, family_names = record.latent.hyper.priors, record.family.priors()
    moments = _restore_moments(saved, record)
    return Posterior(
        method=saved["method"],
        mode=_as_vector(names, saved["mode"]),
        points=_as_columns(names, saved["points"], len(saved["weights"])),
        weights=saved["weights"],
        coefficient_means=saved["coefficient_means"],
        coefficient_covariances=saved["coefficient_covariances"],
        degrees_of_freedom=saved.get("degrees_of_freedom", np.empty(0)),
        natural_sample=_as_columns(names, saved["cloud"], len(saved["cloud_weights"])),
        sample_weights=saved["cloud_weights"],
        moments=moments,
        scores=Scores(*(saved["scores"][key] for key in _SCORES)),
        plug_in=saved["plug_in"],
        psi=_as_vector(family_names, saved["family_means"]),
        psis=_as_columns(family_names, saved["family_values"], -1 if family_names else 1),
        integration=saved["integration"],
        log_evidence=saved["log_evidence"],
        failure=saved["failure"],
        correction=_restore_correction(saved["correction"], record.family),
        route=Route(*(saved["route"][key] for key in _ROUTE)) if saved.get("route") else None,
    )


def _resolved_family(record: ModelRecord) -> Likelihood:
    """Return the user's family, with its reference named. Its limits are among the columns."""
    family = record.family.given_presence
    resolved: Content = {"reference": record.reference, "detection_limits": None}
    options = {field.name for field in fields(family)}
    return replace(family, **{name: value for name, value in resolved.items() if name in options})


def _restore_moments(saved: Content, record: ModelRecord) -> Moments:
    """Return the latent values' moments. Refuse those whose shapes are not the model's."""
    means = saved["means"]
    nodes = sum(effect.structure.pattern.size for effect in record.effects)
    links = Pattern.from_entries(nodes, *saved["links"])
    covariances = Covariances(*(saved["covariances"][key] for key in _COVARIANCES))
    shapes_agree = (
        means["of_nodes"].shape == (nodes, len(record.family.predictors))
        and len(covariances.nodes) == len(links)
        and len(saved["plug_in"]) == len(record.survey.rows)
    )
    if not shapes_agree:
        raise ValueError("its posterior does not belong to its model")
    return Moments(links, means["of_coefficients"], means["of_nodes"], covariances)


def _correction_content(family: Likelihood, correction: Correction | None) -> Content | None:
    if correction is None:
        return None
    return {
        "eta": correction.eta,
        "widths": correction.widths,
        "score": correction.score,
        "curvature": correction.curvature,
        "log_evidence": correction.log_evidence,
        "skew": correction.skew,
        "family_values": _by_name(family.priors(), family.natural(correction.psi)),
        "family_slopes": _by_name(family.priors(), correction.psi_slopes),
    }


def _restore_correction(saved: Content | None, family: Likelihood) -> Correction | None:
    if saved is None:
        return None
    return Correction(
        eta=saved["eta"],
        psi=family.unbounded(_as_vector(family.priors(), saved["family_values"])),
        widths=saved["widths"],
        score=saved["score"],
        curvature=saved["curvature"],
        log_evidence=saved["log_evidence"],
        skew=saved["skew"],
        psi_slopes=_as_vector(family.priors(), saved["family_slopes"]),
    )


def _by_name(names: Iterable[str], values: np.ndarray) -> Content:
    """Split an array along its last axis, which has an entry for each hyperparameter."""
    return dict(zip(names, values.T, strict=True))


def _as_vector(names: Iterable[str], by_name: Content) -> np.ndarray:
    return np.array([by_name[name] for name in names])


def _as_columns(names: Iterable[str], by_name: Content, rows: int) -> np.ndarray:
    """Undo `_by_name` for a matrix. Without a name, only `rows` can tell its shape."""
    columns = [by_name[name] for name in names]
    return np.reshape(columns, (len(columns), rows)).T.copy()
