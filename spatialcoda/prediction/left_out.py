"""Fitted rows as new observations, from a posterior of η that has not seen them."""

from dataclasses import replace

import numpy as np

from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import Columns, predict_rows
from spatialcoda.prediction.request import Request
from spatialcoda.runtime.threads import single_threaded_blas


def predict_left_out(fitted: FittedModel, request: Request) -> Columns:
    """Predict each fitted row from all the others."""
    scores = fitted.posterior.scores
    every_row = np.arange(len(fitted.latent.rows))
    return predict_unseen(
        fitted, request, every_row, scores.left_out_mean, scores.left_out_covariance
    )


def predict_unseen(
    fitted: FittedModel,
    request: Request,
    positions: np.ndarray,
    mean: np.ndarray,
    covariance: np.ndarray,
) -> Columns:
    """Predict some of the survey's rows, with their own totals, from these moments of their η."""
    rows = fitted.rows(fitted.survey.rows.take(positions))
    rows = replace(rows, observations=fitted.survey.observations.take(positions))
    with single_threaded_blas():
        return predict_rows(fitted, rows, request, lambda block: (mean[block], covariance[block]))
