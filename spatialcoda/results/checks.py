"""Residuals, and doubts about a fit."""

import numpy as np
import pandas as pd

from spatialcoda.inference import settings
from spatialcoda.inference.posterior import Posterior
from spatialcoda.prediction.calibration import normal_scores
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import Request, predict_rows
from spatialcoda.results import tables
from spatialcoda.runtime.errors import check_choice, listing, rounded

_SURPRISE = 1e-4
# An sd on the log scale that only the prior can explain.
_LOOSE = 5.0
# A row rules the left-out score if it holds this share of the rows' squared deviations.
_RULING_SHARE = 0.8


def residuals(fitted: FittedModel, kind: str, rng: np.random.Generator) -> pd.DataFrame:
    check_choice("kind of residual", kind, ("quantile", "alr", "raw"))
    model, posterior, survey = fitted.model, fitted.posterior, fitted.survey
    likelihood, rows = model.likelihood, model.rows
    names = list(likelihood.parts[:-1])
    if kind == "quantile":
        left_out = posterior.scores.left_out_mean, posterior.scores.left_out_covariance
        values = normal_scores(likelihood, rows, fitted.psi, *left_out, rng)
    elif kind == "alr":
        values = likelihood.coordinates(rows) - fitted_coordinates(fitted)
    else:
        names = survey.parts
        predicted = predict_rows(fitted, fitted.rows(survey.rows), Request())
        means = np.column_stack([predicted[f"{part}_mean"] for part in names])
        seen = rows.values[:, np.argsort(survey.order)]
        means = np.where(np.isnan(seen), np.nan, means)
        values = seen / np.nansum(seen, axis=1)[:, None] - means / np.nansum(means, axis=1)[:, None]
    return pd.DataFrame(values, survey.rows.index, names)


def fitted_coordinates(fitted: FittedModel) -> np.ndarray:
    """The posterior mean of the fitted rows' alr coordinates."""
    model, moments = fitted.model, fitted.posterior.moments
    eta = moments.mean_of_rows(model.covariates, model.projector)
    return eta @ model.likelihood.to_alr.T


def failure_message(failure: str) -> str:
    return (
        f"The fit did not converge. {failure} Do not trust its numbers: simplify the model, "
        "tighten the priors, or raise max_iterations."
    )


def grave_problems(fitted: FittedModel) -> list[str]:
    """Those that a fit warns of unasked."""
    if failure := fitted.posterior.failure:
        return [failure_message(failure)]
    return _integration(fitted) + _separation(fitted)


def check(fitted: FittedModel) -> list[str]:
    return (
        grave_problems(fitted)
        + _correction(fitted)
        + _effects(fitted)
        + _priors(fitted)
        + _criteria(fitted)
    )


def _integration(fitted: FittedModel) -> list[str]:
    posterior, problems = fitted.posterior, []
    left_out = posterior.scores.left_out
    if (lost := np.isnan(left_out)).any():
        problems.append(
            "lcpo and lcpo_joint cannot be computed: without "
            f"{fitted.survey.rows.name_rows(lost)}, the other rows say almost nothing of it. Look "
            "for a level or an extreme covariate that only that row has, or use cross_validate."
        )
    if doubts := integration_doubts(posterior):
        problems.append(
            "The integration over the hyperparameters ended its budget at "
            f"{posterior.integration['points']:.0f} points: {'; '.join(doubts)}. {_remedy(fitted)}"
        )
    return problems


def _remedy(fitted: FittedModel) -> str:
    left_out = fitted.posterior.scores.left_out
    squares = (left_out - np.median(left_out)) ** 2
    # More points would only reach further into the tail that such a row draws on.
    if (ruling := squares > _RULING_SHARE * squares.sum()).any():
        return (
            f"The others predict {fitted.survey.rows.name_rows(ruling)} very badly. Check it for "
            "an error."
        )
    if fitted.posterior.method == "precise":
        return "Use fewer hyperparameters, or tighter priors."
    return "Use integration='precise', or fewer hyperparameters."


def integration_doubts(posterior: Posterior) -> list[str]:
    """What a user reads that the integration's error may have spoiled, in a clause for each."""
    errors, left_out, doubts = posterior.integration, posterior.scores.left_out, []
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


def _correction(fitted: FittedModel) -> list[str]:
    found = fitted.posterior.integration
    if not found.get("correction_settled", True):
        doubt = "did not settle, so means and intervals are rough"
    elif found["correction"] > 0.25:
        doubt = f"was large, up to {found['correction']:.2g} sds, and intervals may be too narrow"
    else:
        return []
    return [
        f"The correction of Laplace's approximation {doubt}. Pool rare parts or levels, or set "
        "coefficient_prior=Normal(0, 3)."
    ]


def _separation(fitted: FittedModel) -> list[str]:
    """Counts that are all zero in some level bound a coefficient from one side only."""
    if fitted.likelihood.is_gaussian(fitted.model.rows):
        return []
    posterior, labels = fitted.posterior, fitted.survey.design.labels
    variances = posterior.weights @ np.diagonal(posterior.coefficient_covariances, 0, 1, 2)
    reach = np.abs(fitted.model.covariates).max(axis=0) @ fitted.model.selection.max(axis=1)
    loose = (np.sqrt(variances) * reach > _LOOSE) & (labels.get_level_values("term") != "Intercept")
    if not loose.any():
        return []
    return [
        f"The data barely bound the coefficients {listing(labels[loose], 3)}, as when a part never "
        "occurs in a level. Their intervals are then too narrow: pool those parts or levels, "
        "or set coefficient_prior=Normal(0, 3)."
    ]


def _effects(fitted: FittedModel) -> list[str]:
    posterior, problems = fitted.posterior, []
    for effect in fitted.model.effects:
        loadings = effect.sharing.loadings(fitted.cloud[:, effect.sharing_theta])
        sizes, weights = np.linalg.norm(loadings, axis=(1, 2)), posterior.cloud_weights
        lower, median = tables.weighted_quantiles(sizes, weights, np.array([0.025, 0.5]))
        if lower < 0.3 * median:
            remedies = effect.structure.obstacles(fitted.survey.rows)
            remedy = " ".join(remedies) or "Drop it, or share it in another way, and compare."
            found = [f"It has collapsed: the data cannot tell its sd from zero. {remedy}"]
        else:
            found = effect.structure.problems(
                fitted.survey.rows, fitted.theta[effect.structure_theta]
            )
        problems += [f"Effect {effect.sharing.name!r}: {problem}" for problem in found]
    return problems


def _priors(fitted: FittedModel) -> list[str]:
    model, posterior = fitted.model, fitted.posterior
    priors = model.hyper.priors
    problems = [
        f"The prior on {name} is at odds with the data: the estimate, {rounded(value)}, lies in "
        "its farthest 0.01%. Choose a wider prior, and check its unit."
        for name, value in tables.hyperparameters(fitted)["median"].items()
        if not _SURPRISE < priors[name].cdf(value) < 1 - _SURPRISE and priors[name].marginal
    ]
    design = fitted.survey.design
    offsets = design.to_raw @ (posterior.weights @ posterior.coefficient_means - model.prior_mean)
    prior_sds = np.sqrt(
        np.diagonal(design.to_raw @ np.linalg.solve(model.prior_precision, design.to_raw.T))
    )
    if (far := np.abs(offsets) > 3.5 * prior_sds).any():
        problems.append(
            "The prior on the coefficients is at odds with the data for "
            f"{listing(design.labels[far])}. Widen coefficient_prior, or centre the covariates."
        )
    return problems


def waic_doubt(fitted: FittedModel) -> str:
    """In a few words; empty if there is none."""
    scores = fitted.posterior.scores
    # Above 0.4 for one number, WAIC's series for a left-out density is known to fail. A field that
    # follows one coordinate alone stays below that, but the left-out density then shows the gap.
    wide = scores.variance > 0.4 * (len(fitted.likelihood.parts) - 1)
    loose = np.mean(wide | (scores.predictive - scores.variance - scores.left_out > 1))
    return f"the fit follows {loose:.0%} of the rows closely" if loose >= 0.1 else ""


def _criteria(fitted: FittedModel) -> list[str]:
    heavy = fitted.posterior.scores.variance > 10 * len(fitted.likelihood.parts)
    if not heavy.any():
        return []
    return [
        "WAIC and DIC are unreliable: the fit leans heavily on "
        f"{fitted.survey.rows.name_rows(heavy)}. Look for outliers there, and "
        "rank models by lcpo_joint or cross_validate."
    ]
