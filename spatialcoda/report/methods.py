"""One paragraph for a paper. Each sentence is there only if it is true of the fit."""

from collections.abc import Iterable, Iterator

import numpy as np

from spatialcoda.components import PCRange, PCSd
from spatialcoda.components.fields.diagnostics import length_in_words, typical_edge, unit_of
from spatialcoda.components.priors import Variance
from spatialcoda.formula.syntax import Formula, abridged
from spatialcoda.inference.posterior import Posterior
from spatialcoda.likelihoods import LNDM, LogisticT
from spatialcoda.report import description, wording
from spatialcoda.storage.record import ModelRecord
from spatialcoda.version import __version__

_MOST_NAMED_PARTS = 12
_MEANINGS = {
    "sigma2": "the noise's squared scale in each log-ratio",
    "gamma": "a further one that all log-ratios share",
    "rho": "the strength of an autoregression",
    "phi": "the smooth share of an areal effect",
}
_LNDM = (
    "Martínez-Minaya et al., A flexible Bayesian tool for CoDa mixed models: logistic-normal "
    "distribution with Dirichlet covariance"
)
_DIRICHLET = (
    "Martínez-Minaya et al. (2023), The integrated nested Laplace approximation for fitting "
    "Dirichlet regression models"
)
_SPDE = (
    "Lindgren, Rue and Lindström (2011), An explicit link between Gaussian fields and Gaussian "
    "Markov random fields"
)
_PC_PRIORS = "Simpson et al. (2017), Penalising model component complexity"


def methods(model: ModelRecord, posterior: Posterior) -> str:
    """Describe the data, the model, its priors and mesh, the approximation and the sources."""
    sentences = [
        *_data(model),
        *_zeros(model, posterior),
        *_model(model),
        *_mesh(model),
        *_priors(model),
        *_approximation(model, posterior),
    ]
    if sources := list(_sources(model)):
        sentences.append(f"Sources: {'; '.join(sources)}.")
    return " ".join(sentences)


def _joined(names: Iterable[str]) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else last


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _data(model: ModelRecord) -> Iterator[str]:
    survey, rows = model.survey, model.survey.rows
    parts = f"{len(survey.parts)} parts"
    if len(survey.parts) <= _MOST_NAMED_PARTS:
        parts += f" ({_joined(survey.parts)})"
    places = 0 if rows.xy is None else len(np.unique(rows.xy[np.isfinite(rows.xy[:, 0])], axis=0))
    yield (
        f"We analysed the {'counts' if model.family.counts else 'shares'} of {parts} in "
        f"{_counted(len(rows), 'sample')}" + f" at {_counted(places, 'place')}" * (places > 0) + "."
    )
    if dropped := len(survey.table) - len(rows):
        reason = "missing values" + " or no weight" * (survey.weights is not None)
        yield f"We left out {_counted(dropped, 'more row')} with {reason}."
    if survey.whole is not None:
        whole = survey.whole if isinstance(survey.whole, str) else f"{survey.whole:,.10g}"
        yield f"The parts were amounts of a whole ({whole}), which the part 'rest' fills."
    if gaps := int(np.isnan(survey.raw).any(axis=1).sum()):
        yield f"For {_counted(gaps, 'sample')} with missing parts, we used the subcomposition."


def _zeros(model: ModelRecord, posterior: Posterior) -> Iterator[str]:
    survey, treatment = model.survey, model.family.given_presence.options.zeros
    is_zero = survey.raw == 0
    zeros = _counted(int(is_zero.sum()), "zero")
    has_limit = survey.limits[is_zero] > 0
    if has_limit.any():
        zeros = _counted(len(has_limit), "non-detect" if has_limit.all() else "zero or low value")
    if model.family.counts:
        return
    if treatment == "shrink":
        if not np.allclose(np.nan_to_num(survey.values), _shares(survey.raw), rtol=0, atol=1e-12):
            yield "All samples were shrunk towards equal shares, to move them off the boundary."
    elif not is_zero.any():
        return
    elif treatment == "censor":
        yield f"We treated {zeros} as censored at the detection limit."
    elif treatment == "absent":
        yield f"We treated {zeros} as true absences, and modelled presence on the logit scale."
    else:
        # A fit of an earlier release may have taken the smallest share.
        share = "the 5% quantile" if posterior.route else "a low value"
        bases = ["the detection limit"] * bool(has_limit.any())
        bases += [f"{share} of the part's positive shares"] * (not has_limit.all())
        yield f"We replaced {zeros} by 0.65 of {', or else of '.join(bases)}."


def _shares(raw: np.ndarray) -> np.ndarray:
    return np.nan_to_num(raw / np.nansum(raw, axis=1, keepdims=True))


def _model(model: ModelRecord) -> Iterator[str]:
    survey, family = model.survey, model.family.given_presence
    predictors = "the parts' log α" if family.per_part else f"the log-ratios to {model.reference}"
    sides = Formula.parse(model.formula).sides
    yield f"The likelihood was the {wording.family_in_words(family)}."
    terms = "an intercept" if sides == ("1",) else f"the terms ~ {abridged(' | '.join(sides))}"
    if len(family.predictors) == 1:
        yield f"The predictor was the log-ratio to {model.reference}, with {terms}."
    elif survey.design.coefficients == "separate":
        yield f"The predictors were {predictors}. Each had its own coefficients for {terms}."
    else:
        yield f"The predictors were {predictors}. They shared their coefficients for {terms}."
    if survey.weights is not None:
        yield f"Each sample's precision was in proportion to its {survey.weights}."
    if survey.design.smooths:
        yield (
            "A term s() is a penalised function of its standardised, power-transformed columns: "
            "their leading principal components, and those of a Matérn 3/2 kernel, each with an "
            "estimated sd."
        )
    if model.effects:
        effects = (f"{one.name} ({wording.effect_in_words(one)})" for one in model.effects)
        noun = "effects were" if len(model.effects) > 1 else "effect was"
        yield f"The latent {noun} {_joined(effects)}."


def _mesh(model: ModelRecord) -> Iterator[str]:
    meshes = [mesh for effect in model.effects for mesh in effect.structure.meshes()]
    edges = [length_in_words(mesh, typical_edge(mesh, model.survey.rows)) for mesh in meshes]
    words = dict.fromkeys(
        f"{len(mesh.triangles):,} triangles{' on the sphere' if mesh.spherical else ''}, whose "
        f"longest edge at a typical sample was {edge}"
        for mesh, edge in zip(meshes, edges, strict=True)
    )
    if words:
        fields = "Each Matérn field" if len(meshes) > 1 else "The Matérn field"
        yield (
            f"{fields} had smoothness 1, and was approximated by finite elements on "
            f"{'; or on '.join(words)}."
        )
    if model.mesh is not None:
        yield f"Ranges are in {unit_of(model.mesh)}."


def _priors(model: ModelRecord) -> Iterator[str]:
    yield f"The priors were: {description.priors_in_words(model)}."
    stems = {name.partition("[")[0].rpartition(".")[2] for name in model.latent.hyper.priors}
    if meanings := [f"{stem} is {meaning}" for stem, meaning in _MEANINGS.items() if stem in stems]:
        yield f"Here {_joined(meanings)}."
    if model.effects and "precision" in stems and not model.family.counts:
        yield "The precision was capped at a very large value, since the effects can replace noise."


def _approximation(model: ModelRecord, posterior: Posterior) -> Iterator[str]:
    route = posterior.route
    if route is None:
        yield "The model was fitted with an earlier release of the Python package spatialcoda."
    else:
        how = description.approximation_in_words(model.latent, posterior)
        yield (
            f"We fitted the model with the Python package spatialcoda {__version__}. Given the "
            f"hyperparameters, the latent values' posterior was {'found ' * (how != 'exact')}{how}."
        )
    points = posterior.integration["points"]
    if not model.latent.hyper.size:
        yield "The model has no hyperparameters."
    elif not points > 1:
        yield "The hyperparameters were held at their posterior mode (empirical Bayes)."
    else:
        sampler = f" by {description.SAMPLERS[route.sampler]}" if route else ""
        stand_in = route is not None and (route.has_surrogate or route.table != "none")
        yield (
            f"The hyperparameters were integrated out{sampler}, with {points:,.0f} points"
            + " of an interpolated log posterior" * stand_in
            + "."
        )
    if posterior.failure:
        yield "The fit did not converge."


def _sources(model: ModelRecord) -> Iterator[str]:
    family = model.family.given_presence
    if isinstance(family, LNDM | LogisticT):
        yield _LNDM
    elif family.mean_is_expected and not family.counts:
        yield _DIRICHLET
    if model.mesh is not None:
        yield _SPDE
    priors = model.latent.hyper.priors.values()
    if any(isinstance(prior, PCSd | PCRange | Variance) for prior in priors):
        yield _PC_PRIORS
