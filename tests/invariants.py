"""What must hold of every fit, whatever its data. Each check yields the faults that it finds."""

import warnings

import numpy as np
import pandas as pd

import spatialcoda as sc
from spatialcoda.results.checks import integration_doubts, waic_doubt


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
    gap = criteria["lcpo_joint"] - criteria["waic"] / 2 / rows
    allowed = 0.02 + criteria["p_waic"] / rows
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
