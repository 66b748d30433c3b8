"""The fitted rows' residuals: as normal scores, in alr coordinates, or as shares."""

from typing import Literal, get_args

import numpy as np
import pandas as pd

from spatialcoda.prediction.calibration import normal_scores
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import predict_rows
from spatialcoda.prediction.request import Request
from spatialcoda.runtime.errors import check_choice

ResidualKind = Literal["quantile", "alr", "raw"]


def residuals(fitted: FittedModel, kind: ResidualKind, rng: np.random.Generator) -> pd.DataFrame:
    check_choice("kind of residual", kind, get_args(ResidualKind))
    likelihood, rows, index = fitted.likelihood, fitted.latent.rows, fitted.survey.rows.index
    if kind == "raw":
        return pd.DataFrame(_share_residuals(fitted), index, fitted.survey.parts)
    if kind == "alr":
        values = likelihood.coordinates(rows) - fitted_coordinates(fitted)
    else:
        scores = fitted.posterior.scores
        values = normal_scores(
            likelihood, rows, fitted.psi, scores.left_out_mean, scores.left_out_covariance, rng
        )
    return pd.DataFrame(values, index, list(likelihood.parts[:-1]))


def fitted_coordinates(fitted: FittedModel) -> np.ndarray:
    """Return the posterior mean of the fitted rows' alr coordinates."""
    model, moments = fitted.latent, fitted.posterior.moments
    eta = moments.mean_of_rows(model.covariates, model.projector)
    return eta @ model.likelihood.to_alr.T


def _share_residuals(fitted: FittedModel) -> np.ndarray:
    """Return observed less fitted shares. A row with gaps is compared as a subcomposition."""
    survey = fitted.survey
    predicted = predict_rows(fitted, fitted.intake.rows(survey.rows), Request())
    observed = fitted.latent.rows.values[:, np.argsort(survey.order)]
    means = np.column_stack([predicted[f"{part}_mean"] for part in survey.parts])
    means = np.where(np.isnan(observed), np.nan, means)
    return _closed(observed) - _closed(means)


def _closed(values: np.ndarray) -> np.ndarray:
    return values / np.nansum(values, axis=1)[:, None]
