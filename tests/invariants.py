"""What must hold of every fit, whatever its data. Each check yields the faults that it finds."""

import html
import re
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import spatialcoda as sc
from spatialcoda.results.checks import integration_doubts, waic_doubt

# Refits lack a few places each, which alone costs them 0.01 or 0.02.
R2_TOLERANCE = 0.05


def fitted(subset):
    """Real rows bring warnings of zeros and remote sites. Those of the fit are checked below."""
    with warnings.catch_warnings(action="ignore", category=sc.SpatialCodaWarning):
        return subset.model().fit()


def is_flagged(fit):
    """Whether the fit warns that its integration is rough, which is an honest outcome."""
    return bool(integration_doubts(fit.fitted.posterior))


def faults_of(fit):
    criteria, rows = fit.criteria, len(fit.pointwise)
    if not fit.converged:
        yield f"it did not converge: {fit.fitted.posterior.failure}"
    if not np.isfinite(criteria).all():
        yield f"criteria are not finite: {criteria.to_dict()}"

    # WAIC is a series for the left-out score. Its penalty is the first term, and so bounds the
    # rest, unless the fit says that it follows its rows too closely for that.
    terms = fit.pointwise[fit.fitted.left_out(np.arange(rows)).is_scored].mean()
    gap = terms["lcpo_joint"] - terms["waic"] / 2
    allowed = 0.02 + terms["p_waic"]
    most = 10 * len(fit.model.parts) if waic_doubt(fit.fitted) else allowed
    if not (-allowed < gap < most or is_flagged(fit)):
        yield f"lcpo_joint is {gap:.3g} from WAIC / 2N, whose penalty is {allowed:.3g}"

    with warnings.catch_warnings(action="ignore", category=sc.SpatialCodaWarning):
        predicted = fit.predict(scale="both").loc[fit.pointwise.index]
    names = ["lower", "median", "upper"]
    tables = {
        "coefficients": fit.coefficients[names],
        "hyperparameters": fit.hyperparameters[names],
        "predictions": pd.DataFrame(
            {name: predicted.filter(regex=f"_{name}$").to_numpy().ravel() for name in names}
        ),
    }
    for name, table in tables.items():
        if not (np.isfinite(table).all(axis=None) and (np.diff(table) >= -1e-12).all()):
            yield f"some intervals of the {name} do not hold their medians"


def differences_between(fit, twin):
    """Of two fits of the same data. Five errors allow for errors that are themselves estimates."""
    errors = np.hypot(fit.integration, twin.integration)
    gap = abs(fit.criteria["lcpo_joint"] - twin.criteria["lcpo_joint"])
    if not gap <= 5 * errors["lcpo_error"] + 0.002:
        yield f"lcpo_joint moves by {gap:.3g}, with an error of {errors['lcpo_error']:.3g}"
    with warnings.catch_warnings(action="ignore", category=sc.SpatialCodaWarning):
        first, second = (one.predict(scale="alr").loc[fit.pointwise.index] for one in (fit, twin))
    moves = (first.filter(regex="_mean$") - second.filter(regex="_mean$")).to_numpy()
    gap = np.sqrt(((moves / first.filter(regex="_sd$").to_numpy()) ** 2).mean())
    if not gap <= 5 * errors["mean_error"] + 0.005:
        yield f"the means move by {gap:.3g} sd, with an error of {errors['mean_error']:.3g}"


def opening_of(fits, *arguments, **options):
    """The text under the report's first heading."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "report.html"
        sc.write_report(fits, path, *arguments, **options)
        section = path.read_text(encoding="utf-8").split("<h2>")[1]
    return html.unescape(re.sub("<.*?>", " ", section))


def headline_r2(opening):
    share, number = re.search(r"It predicts (?:(\d+)%|.*?R² is (-?\d+\.\d+))", opening).groups()
    return float(number) if share is None else int(share) / 100


def r2_of_refits(fit, folds, integration="mode"):
    """The shares' pooled R², from refits that each lack a few whole places.

    Complete rows without limits are scored here from the predictions, apart from the scorer.
    """
    survey = fit.model.survey
    xy = survey.rows.xy
    places = np.arange(len(survey.rows)) if xy is None else pd.factorize(xy @ [1, 1j])[0]
    fold = np.random.default_rng(0).permutation(places.max() + 1)[places] % folds
    options = {"folds": fold, "integration": integration}
    if np.isnan(survey.raw).any() or (survey.limits > 0).any():
        return sc.cross_validate(fit, by_part=True, **options).loc["shares", "r2"]
    predicted = sc.cross_validate(fit, predictions=True, **options)
    rows = survey.rows.index.get_indexer(predicted.index)
    observed, weights = sc.closure(survey.raw)[rows], survey.observations.root_weights[rows] ** 2
    errors = predicted[[f"{part}_mean" for part in survey.parts]].to_numpy() - observed
    deviations = observed - np.average(observed, axis=0, weights=weights)
    return 1 - (weights @ errors**2).sum() / (weights @ deviations**2).sum()


def stated_and_true_r2(fit, folds):
    """The shares' R² in scores(), in the report's headline, and by refits."""
    with warnings.catch_warnings(action="ignore", category=sc.SpatialCodaWarning):
        stated = fit.scores().loc["shares", "r2"]
        true = r2_of_refits(fit, folds)
        # Refits at the mode are quick, but a dispute needs those that are made as the fit was.
        if not abs(stated - true) < R2_TOLERANCE:
            true = r2_of_refits(fit, folds, "auto")
        return stated, headline_r2(opening_of(fit)), true


def misstatements(stated, headline, true):
    if not abs(stated - true) < R2_TOLERANCE:
        yield f"scores() has an R² of {stated:.3f}, and refits {true:.3f}"
    if not abs(headline - stated) < 0.0051:
        yield f"the report opens with an R² of {headline}, and scores() has {stated:.3f}"
