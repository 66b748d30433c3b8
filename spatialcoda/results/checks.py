"""The problems that a fit may have. Each check returns a message with a remedy, or nothing."""

import numpy as np
import pandas as pd

from spatialcoda.components.fields.diagnostics import length_in_words
from spatialcoda.inference import settings
from spatialcoda.inference.posterior import Posterior
from spatialcoda.inference.problem import Effect
from spatialcoda.numerics.weights import weighted_quantiles
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.report.description import failure_message
from spatialcoda.results import adequacy, tables
from spatialcoda.runtime.errors import listing, rounded

# A prior is at odds with an estimate that lies in a tail of this mass, or so many sds away.
_SURPRISING_TAIL, _SURPRISING_SDS = 1e-4, 3.5
# Only the prior can explain a coefficient whose sd on the log scale is above this.
_LOOSE_SD = 5.0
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


def grave_problems(fitted: FittedModel) -> list[str]:
    """List the problems that a fit warns of unasked."""
    if fitted.posterior.failure:
        return [failure_message(fitted.posterior.failure)]
    problems = _rows_without_a_score(fitted) + _rough_integration(fitted)
    return problems + _separation(fitted) + _floor_too_high(fitted)


def all_problems(fitted: FittedModel) -> list[str]:
    problems = grave_problems(fitted) + _large_correction(fitted) + _no_noise(fitted)
    for effect in fitted.latent.effects:
        name = effect.sharing.name
        problems += [f"Effect {name!r}: {problem}" for problem in _of_effect(fitted, effect)]
    problems += adequacy.one_intercept_for_unlike_parts(fitted)
    # Many replaced zeros inflate the variances and bend the tails, so they alone are blamed.
    problems += adequacy.many_replaced_zeros(fitted) or (
        _hyperparameters_against_priors(fitted) + adequacy.heavy_tails(fitted)
    )
    problems += _coefficients_against_prior(fitted) + _heavy_rows(fitted)
    problems += adequacy.pairs_in_conflict(fitted)
    return problems + adequacy.mean_is_not_expected(fitted)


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


def _rows_without_a_score(fitted: FittedModel) -> list[str]:
    lost = np.isnan(fitted.posterior.scores.left_out)
    if not lost.any():
        return []
    return [
        "lcpo and lcpo_joint cannot be computed: without "
        f"{fitted.survey.rows.name_rows(lost)}, the other rows say almost nothing of it. Look "
        "for a level or an extreme covariate that only that row has, or use cross_validate."
    ]


def _rough_integration(fitted: FittedModel) -> list[str]:
    doubts = integration_doubts(fitted.posterior)
    if not doubts:
        return []
    points = fitted.posterior.integration["points"]
    return [
        f"The integration over the hyperparameters ended its budget at {points:.0f} points: "
        f"{'; '.join(doubts)}. {_remedy_for_integration(fitted)}"
    ]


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


def _large_correction(fitted: FittedModel) -> list[str]:
    integration = fitted.posterior.integration
    size = integration["correction"]
    if not integration.get("correction_settled", True):
        doubt = "did not settle, so means and intervals are rough"
    elif size > _LARGE_CORRECTION:
        doubt = f"was large, up to {size:.2g} sds, and intervals may be too narrow"
    else:
        return []
    return [
        f"The correction of Laplace's approximation {doubt}. Pool rare parts or levels"
        f"{_advice_on_prior(fitted)}."
    ]


def _separation(fitted: FittedModel) -> list[str]:
    """Find coefficients that are bound from one side only, as by a level whose counts are all 0."""
    model, posterior, labels = fitted.latent, fitted.posterior, fitted.survey.design.labels
    if fitted.likelihood.is_gaussian(model.rows):
        return []
    variances = posterior.weights @ np.diagonal(posterior.coefficient_covariances, 0, 1, 2)
    largest_covariates = np.abs(model.covariates).max(axis=0) @ model.selection.max(axis=1)
    loose = np.sqrt(variances) * largest_covariates > _LOOSE_SD
    loose &= labels.get_level_values("term") != "Intercept"
    if not loose.any():
        return []
    return [
        f"The data barely bound the coefficients {listing(labels[loose], 3)}, as when a part never "
        "occurs in a level. Their intervals are then too narrow: pool those parts or levels"
        f"{_advice_on_prior(fitted)}."
    ]


def _advice_on_prior(fitted: FittedModel) -> str:
    """Offer a firm prior on the coefficients, unless the model has one."""
    is_firm = _prior_sds(fitted).max() < 1.01 * _FIRM_SD
    return "" if is_firm else f", or set coefficient_prior=Normal(0, {_FIRM_SD})"


def _prior_sds(fitted: FittedModel) -> np.ndarray:
    """Return the prior sds of the raw columns' coefficients."""
    to_raw = fitted.survey.design.to_raw
    return np.sqrt(np.diagonal(to_raw @ np.linalg.solve(fitted.latent.prior_precision, to_raw.T)))


def _noise_at_floor(fitted: FittedModel) -> float | None:
    family = fitted.likelihood.given_presence
    # Counts keep the noise of sampling, whatever their precision.
    return None if family.counts else family.noise_at_floor(fitted.latent.rows, fitted.psi)


def _floor_too_high(fitted: FittedModel) -> list[str]:
    sd = _noise_at_floor(fitted)
    if sd is None or sd <= _HARMLESS_NOISE:
        return []
    return [
        "The precision is beyond what can be computed, so the smallest part keeps a noise with an "
        f"sd of {rounded(sd, 2)}, which may be too much. Use family='lndm' for trace parts."
    ]


def _no_noise(fitted: FittedModel) -> list[str]:
    if _noise_at_floor(fitted) is None:
        return []
    return [
        "The effects can take the place of the noise, so the data set no upper limit to the "
        "precision. DIC and WAIC then mean nothing: rank by lcpo_joint, or use family='lndm'."
    ]


def _of_effect(fitted: FittedModel, effect: Effect) -> list[str]:
    """Say that the effect has collapsed, or else what its structure has against the fit."""
    rows, weights = fitted.survey.rows, fitted.posterior.sample_weights
    loadings = effect.sharing.loadings(fitted.theta_sample[:, effect.sharing_theta])
    sizes = np.linalg.norm(loadings, axis=(1, 2))
    lower, median = weighted_quantiles(sizes, weights, np.array([0.025, 0.5]))
    # An sd that is too large for its prior is merely uncertain.
    names = list(fitted.latent.hyper.priors)[effect.sharing_theta]
    if lower < _COLLAPSED * median and _surprising_medians(fitted).index.intersection(names).empty:
        obstacles = " ".join(effect.structure.obstacles(rows))
        remedy = obstacles or "Drop it, or share it in another way, and compare."
        return [f"It has collapsed: the data cannot tell its sd from zero. {remedy}"]
    sample = fitted.posterior.natural_sample[:, effect.structure_theta]
    medians = [weighted_quantiles(values, weights, np.array([0.5]))[0] for values in sample.T]
    return effect.structure.problems(rows, effect.structure.unbounded(np.array(medians)))


def _surprising_medians(fitted: FittedModel) -> pd.Series:
    """Return the medians of the hyperparameters that lie far out in their priors."""
    medians, priors = tables.hyperparameters(fitted)["median"], fitted.latent.hyper.priors
    is_surprising = [
        priors[name].marginal
        and not _SURPRISING_TAIL < priors[name].cdf(median) < 1 - _SURPRISING_TAIL
        for name, median in medians.items()
    ]
    return medians[np.array(is_surprising, dtype=bool)]


def _hyperparameters_against_priors(fitted: FittedModel) -> list[str]:
    meshes = (mesh for effect in fitted.latent.effects for mesh in effect.structure.meshes())
    mesh = next(meshes, None)
    problems = []
    for name, median in _surprising_medians(fitted).items():
        value = length_in_words(mesh, median) if name.endswith(".range") else rounded(median)
        problems.append(
            f"The prior on {name} is at odds with the data: the median, {value}, lies in its "
            "farthest 0.01%. Choose a wider prior, and check its unit."
        )
    return problems


def _coefficients_against_prior(fitted: FittedModel) -> list[str]:
    model, posterior, design = fitted.latent, fitted.posterior, fitted.survey.design
    offsets = design.to_raw @ (posterior.weights @ posterior.coefficient_means - model.prior_mean)
    far = np.abs(offsets) > _SURPRISING_SDS * _prior_sds(fitted)
    if not far.any():
        return []
    return [
        "The prior on the coefficients is at odds with the data for "
        f"{listing(design.labels[far])}. Widen coefficient_prior, or centre the covariates."
    ]


def _heavy_rows(fitted: FittedModel) -> list[str]:
    heavy = fitted.posterior.scores.variance > _HEAVY_VARIANCE * len(fitted.likelihood.parts)
    if not heavy.any():
        return []
    return [
        "WAIC and DIC are unreliable: the fit leans heavily on "
        f"{fitted.survey.rows.name_rows(heavy)}. Look for outliers there, and "
        "rank models by lcpo_joint or cross_validate."
    ]
