"""A fit's findings, gravest first; and the checks of its computation, effects and priors."""

import numpy as np
import pandas as pd

from spatialcoda.components.fields.diagnostics import length_in_words
from spatialcoda.formula.syntax import abridged, split_side
from spatialcoda.inference import settings
from spatialcoda.inference.posterior import Posterior
from spatialcoda.inference.problem import Effect
from spatialcoda.numerics.weights import weighted_quantiles
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.left_out import Unseen
from spatialcoda.report.description import failure_message
from spatialcoda.results import adequacy, noise, tables
from spatialcoda.results.groups import Groups, unscored_rows
from spatialcoda.results.outliers import far_rows
from spatialcoda.results.replicates import predictive_checks
from spatialcoda.runtime.errors import listing, rounded
from spatialcoda.runtime.findings import Finding, Gravity, Subject

# A prior is at odds with an estimate that lies in a tail of this mass, or so many sds away.
_SURPRISING_TAIL, _SURPRISING_SDS = 1e-4, 3.5
# Only the prior can explain a coefficient whose sd on the log scale is above this.
_LOOSE_SD = 5.0
# A far row's standardised covariate is about this large.
_FAR_ROW = 4
# A prior of this sd keeps a coefficient on the log scale within reason.
_FIRM_SD = 3
# A row rules the left-out score if it holds this share of the rows' squared deviations.
_RULING_SHARE = 0.8
# A variational correction is large if it moves a predictor by so many sds.
_LARGE_CORRECTION = 0.25
# The floor of the noise distorts a fit if it leaves some log part an sd above this.
_HARMLESS_NOISE = 0.03
# An effect has collapsed if the lower limit of its size is below this share of the median.
_COLLAPSED = 0.3
# Above this variance of the log density of one number, WAIC's series is known to fail.
_WAIC_VARIANCE = 0.4
# WAIC is rough if it fails for this share of the rows, and unreliable if one row's variance is
# above the second number for each part.
_ROUGH_SHARE, _HEAVY_VARIANCE = 0.1, 10
# One cause can set off other checks, whose advice would then not help. It alone is named.
_SYMPTOMS: dict[Subject, set[Subject]] = {
    "unit": {"skill", "misfit", "prior", "tails"},
    "skill": {"terms"},
    "intercept": {"misfit"},
    "zeros": {"prior", "tails", "outliers"},
    "spread": {"outliers"},
    "weights": {"prior", "tails", "outliers"},
    "places": {"mesh"},
}


def urgent_findings(fitted: FittedModel) -> list[Finding]:
    """List what a fit warns of unasked. These checks take no time."""
    if fitted.posterior.failure:
        return [Finding("failure", Gravity.FAILED, failure_message(fitted.posterior.failure))]
    findings = _rows_without_a_score(fitted) + _rough_integration(fitted)
    return findings + _separation(fitted) + _floor_too_high(fitted)


def failed_approximations(fitted: FittedModel) -> list[Finding]:
    """List the ways in which the intervals are known to be wrong. They refuse a new fit."""
    return noise.rows_in_conflict(fitted) + noise.precision_runs_away(fitted)


def all_findings(fitted: FittedModel, groups: Groups) -> list[Finding]:
    """List all findings, gravest first. Those on left-out predictions take these `groups`."""
    urgent = urgent_findings(fitted)
    if fitted.posterior.failure:
        return urgent
    unseen, checks = Unseen.left_out(fitted, groups.numbers), predictive_checks(fitted, level=0.95)
    of_effects = _of_effects(fitted)
    has_short_range = any(finding.about == "mesh" for finding in of_effects)
    findings = [
        *urgent,
        *adequacy.worse_than_a_constant(unseen, groups),
        *adequacy.overfitted_terms(fitted),
        *adequacy.one_intercept_for_unlike_parts(fitted),
        *adequacy.missed_statistics(fitted, checks),
        *noise.weights_are_no_precisions(fitted),
        *noise.sisters_are_alike(fitted, has_short_range=has_short_range),
        *_large_correction(fitted),
        *_no_noise(fitted),
        *of_effects,
        *_hyperparameters_against_priors(fitted),
        *_coefficients_against_prior(fitted),
        *noise.heavy_tails(fitted),
        *far_rows(unseen),
        *failed_approximations(fitted),
        *unscored_rows(fitted, groups),
        *_heavy_rows(fitted),
    ]
    # The mean of new samples is worth mapping only if those are like the data.
    if not any(one.about != "weights" and one.gravity <= Gravity.MISFIT for one in findings):
        findings += adequacy.mean_is_not_expected(fitted, checks)
    symptoms = {subject for finding in findings for subject in _SYMPTOMS.get(finding.about, ())}
    causes = (finding for finding in findings if finding.about not in symptoms)
    return sorted(causes, key=lambda finding: finding.gravity)


def integration_doubts(posterior: Posterior) -> list[str]:
    """List the results that the integration's error may have spoiled, in a clause for each."""
    errors, left_out = posterior.integration, posterior.scores.left_out
    doubts = []
    if errors["mean_error"] > settings.GRAVE_MEAN_ERROR:
        doubts.append(f"the rows' means may be off by {rounded(errors['mean_error'], 2)} sd")
    standard_error = left_out.std() / np.sqrt(max(len(left_out) - 1, 1))
    if errors["lcpo_error"] > settings.GRAVE_LCPO_ERROR * standard_error > 0:
        doubts.append(
            f"lcpo_joint may be off by {rounded(errors['lcpo_error'], 2)}, where its standard "
            f"error over the rows is {rounded(standard_error, 2)}"
        )
    # Files before format 3 have neither error, but they say whether WAIC's was small.
    if not errors.get("settled", True):
        doubts.append(f"WAIC may be off by {rounded(errors['error'], 2)}, and intervals are rough")
    return doubts


def waic_doubt(fitted: FittedModel) -> str:
    """Say in a clause why WAIC and DIC are rough. It is empty if they are not."""
    scores, coordinates = fitted.posterior.scores, len(fitted.likelihood.parts) - 1
    wide = scores.variance > _WAIC_VARIANCE * coordinates
    # A field that follows one coordinate alone stays below that limit, but WAIC's term then lies
    # far above the left-out density that it stands for.
    too_good = scores.predictive - scores.variance - scores.left_out > 1
    share = np.mean(wide | too_good)
    return f"the fit follows {share:.0%} of the rows closely" if share >= _ROUGH_SHARE else ""


def _rows_without_a_score(fitted: FittedModel) -> list[Finding]:
    lost = np.isnan(fitted.posterior.scores.left_out)
    if not lost.any():
        return []
    problem = (
        "lcpo and lcpo_joint cannot be computed: without "
        f"{fitted.survey.rows.name_rows(lost)}, the other rows say almost nothing of it."
    )
    remedy = (
        "Look for a level or an extreme covariate that only that row has, or use cross_validate."
    )
    return [Finding("criteria", Gravity.DOUBT, problem, remedy, lost)]


def _rough_integration(fitted: FittedModel) -> list[Finding]:
    doubts = integration_doubts(fitted.posterior)
    if not doubts:
        return []
    points = fitted.posterior.integration["points"]
    problem = (
        f"The integration over the hyperparameters ended its budget at {points:.0f} points: "
        f"{'; '.join(doubts)}."
    )
    return [Finding("integration", Gravity.DOUBT, problem, _remedy_for_integration(fitted))]


def _remedy_for_integration(fitted: FittedModel) -> str:
    left_out = fitted.posterior.scores.left_out
    squares = (left_out - np.median(left_out)) ** 2
    # More points would only reach further into the tail that such a row draws on.
    ruling = squares > _RULING_SHARE * squares.sum()
    if ruling.any():
        rows = fitted.survey.rows.name_rows(ruling)
        return f"The others predict {rows} very badly. Check it for an error."
    if fitted.posterior.method == "precise":
        return "Use fewer hyperparameters, or tighter priors."
    return "Use integration='precise', or fewer hyperparameters."


def _large_correction(fitted: FittedModel) -> list[Finding]:
    integration = fitted.posterior.integration
    size = integration["correction"]
    if not integration.get("correction_settled", True):
        doubt = "did not settle, so means and intervals are rough"
    elif size > _LARGE_CORRECTION:
        doubt = f"was large, up to {size:.2g} sds, and intervals may be too narrow"
    else:
        return []
    problem = f"The correction of Laplace's approximation {doubt}."
    remedy = f"Pool rare parts or levels{_advice_on_prior(fitted)}."
    return [Finding("correction", Gravity.DOUBT, problem, remedy)]


def _separation(fitted: FittedModel) -> list[Finding]:
    """Find coefficients that are bound from one side only, as by a level whose counts are all 0."""
    model, posterior, labels = fitted.latent, fitted.posterior, fitted.survey.design.labels
    if not (model.rows.values == 0).any():
        return []
    loose = _are_loose(
        fitted, np.tensordot(posterior.weights, posterior.coefficient_covariances, 1)
    )
    if not loose.any():
        return []
    problem = (
        f"The data barely bound the coefficients {listing(labels[loose], 3)}, as when a part never "
        "occurs in a level. Their intervals then rest on the prior, and may be too narrow."
    )
    remedy = f"Pool those parts or levels{_advice_on_prior(fitted)}."
    return [Finding("separation", Gravity.DOUBT, problem, remedy)]


def _are_loose(fitted: FittedModel, covariance: np.ndarray) -> np.ndarray:
    """Mark the coefficients, but for intercepts, that could move a row's logs beyond reason."""
    model, terms = fitted.latent.plain, fitted.survey.design.labels.get_level_values("term")
    largest_covariates = np.abs(model.covariates).max(axis=0) @ model.selection.max(axis=1)
    return (np.sqrt(covariance.diagonal()) * largest_covariates > _LOOSE_SD) & (
        terms != "Intercept"
    )


def _advice_on_prior(fitted: FittedModel) -> str:
    """Offer a firm prior on the coefficients, unless the model has one."""
    prior_covariance = np.linalg.inv(fitted.latent.plain.prior_precision)
    # Even the firm default lets a far row move by a few times the limit.
    is_loose = _are_loose(fitted, prior_covariance / _FAR_ROW**2).any()
    is_advised = _prior_sds(fitted).max() < 1.01 * _FIRM_SD
    return (
        f", or set coefficient_prior=Normal(0, {_FIRM_SD})" if is_loose and not is_advised else ""
    )


def _prior_sds(fitted: FittedModel) -> np.ndarray:
    """Return the prior sds of the raw columns' coefficients."""
    to_raw, precision = fitted.survey.design.to_raw, fitted.latent.plain.prior_precision
    return np.sqrt(np.diagonal(to_raw @ np.linalg.solve(precision, to_raw.T)))


def _noise_at_floor(fitted: FittedModel) -> float | None:
    family = fitted.likelihood.given_presence
    # Counts keep the noise of sampling, whatever their precision.
    return None if family.counts else family.noise_at_floor(fitted.latent.rows, fitted.psi)


def _floor_too_high(fitted: FittedModel) -> list[Finding]:
    sd = _noise_at_floor(fitted)
    if sd is None or sd <= _HARMLESS_NOISE:
        return []
    problem = (
        "The precision is beyond what can be computed, so the smallest part keeps a noise with an "
        f"sd of {rounded(sd, 2)}, which may be too much."
    )
    return [Finding("floor", Gravity.MISFIT, problem, "Use family='lndm' for trace parts.")]


def _no_noise(fitted: FittedModel) -> list[Finding]:
    if _noise_at_floor(fitted) is None:
        return []
    problem = (
        "The effects can take the place of the noise, so the data set no upper limit to the "
        "precision. DIC and WAIC then mean nothing."
    )
    remedy = "Rank by compare's default, or use family='lndm'."
    return [Finding("precision", Gravity.HINT, problem, remedy)]


def _of_effects(fitted: FittedModel) -> list[Finding]:
    """Say which effects have collapsed, and what the others' structures have against the fit."""
    rows, weights = fitted.survey.rows, fitted.posterior.sample_weights
    effects = {effect.sharing.name: effect for effect in fitted.latent.effects}
    collapsed = {name for name, effect in effects.items() if _has_collapsed(fitted, effect)}
    findings = []
    for name, effect in effects.items():
        if name in collapsed:
            of_effect = _collapse(fitted, effect, effects.keys() - collapsed)
        else:
            sample = fitted.posterior.natural_sample[:, effect.structure_theta]
            medians = [weighted_quantiles(column, weights, np.array([0.5])) for column in sample.T]
            of_effect = effect.structure.problems(
                rows, effect.structure.unbounded(np.ravel(medians))
            )
        findings += [one._replace(problem=f"Effect {name!r}: {one.problem}") for one in of_effect]
    return findings


def _has_collapsed(fitted: FittedModel, effect: Effect) -> bool:
    loadings = effect.sharing.loadings(fitted.theta_sample[:, effect.sharing_theta])
    sizes, weights = np.linalg.norm(loadings, axis=(1, 2)), fitted.posterior.sample_weights
    lower, median = weighted_quantiles(sizes, weights, np.array([0.025, 0.5]))
    # An sd that is too large for its prior is merely uncertain.
    names = list(fitted.latent.hyper.priors)[effect.sharing_theta]
    return (
        lower < _COLLAPSED * median and _surprising_medians(fitted).index.intersection(names).empty
    )


def _collapse(fitted: FittedModel, effect: Effect, sound: set[str | None]) -> list[Finding]:
    """Advise on a collapsed effect. With true zeros, it goes only with its twin on presence."""
    problem, name = "It has collapsed: the data cannot tell its sd from zero.", effect.sharing.name
    if not effect.sharing.embedding[fitted.likelihood.shares_at].any():
        # Only the twin can go alone, and only all twins together.
        is_needed = any(str(other).startswith("presence_") for other in sound)
        if is_needed or str(name).removeprefix("presence_") not in sound:
            return []
        side = split_side(next(iter(fitted.survey.design.presence.values())))
        terms = abridged(" + ".join([side.plain, *side.smooths]))
        remedy = f"Give the family presence={terms!r}, which leaves it out, and compare."
        return [Finding("collapse", Gravity.HINT, problem, remedy)]
    if f"presence_{name}" in sound:
        return []
    if obstacles := effect.structure.obstacles(fitted.survey.rows):
        return [Finding("collapse", Gravity.MISFIT, problem, " ".join(obstacles))]
    remedy = "Drop it, or share it in another way, and compare."
    return [Finding("collapse", Gravity.HINT, problem, remedy)]


def _surprising_medians(fitted: FittedModel) -> pd.Series:
    """Return the medians of the hyperparameters that lie far out in their priors."""
    medians, priors = tables.hyperparameters(fitted)["median"], fitted.latent.hyper.priors
    is_surprising = [
        priors[name].marginal
        and not _SURPRISING_TAIL < priors[name].cdf(median) < 1 - _SURPRISING_TAIL
        for name, median in medians.items()
    ]
    return medians[np.array(is_surprising, dtype=bool)]


def _hyperparameters_against_priors(fitted: FittedModel) -> list[Finding]:
    meshes = (mesh for effect in fitted.latent.effects for mesh in effect.structure.meshes())
    mesh = next(meshes, None)
    findings = []
    for name, median in _surprising_medians(fitted).items():
        value = length_in_words(mesh, median) if name.endswith(".range") else rounded(median)
        problem = (
            f"The prior on {name} is at odds with the data: the median, {value}, lies in its "
            "farthest 0.01%."
        )
        remedy = "Choose a wider prior, and check its unit."
        findings.append(Finding("prior", Gravity.DOUBT, problem, remedy))
    return findings


def _coefficients_against_prior(fitted: FittedModel) -> list[Finding]:
    model, posterior, design = fitted.latent.plain, fitted.posterior, fitted.survey.design
    offsets = design.to_raw @ (posterior.weights @ posterior.coefficient_means - model.prior_mean)
    far = np.abs(offsets) > _SURPRISING_SDS * _prior_sds(fitted)
    if not far.any():
        return []
    problem = (
        f"The prior on the coefficients is at odds with the data for {listing(design.labels[far])}."
    )
    remedy = "Widen coefficient_prior, or centre the covariates."
    return [Finding("coefficients", Gravity.MISFIT, problem, remedy)]


def _heavy_rows(fitted: FittedModel) -> list[Finding]:
    heavy = fitted.posterior.scores.variance > _HEAVY_VARIANCE * len(fitted.likelihood.parts)
    if not heavy.any():
        return []
    problem = (
        "WAIC and DIC are unreliable: the fit leans heavily on "
        f"{fitted.survey.rows.name_rows(heavy)}."
    )
    remedy = "Rank models by compare's default, or by cross_validate."
    return [Finding("criteria", Gravity.HINT, problem, remedy, heavy)]
