"""Fitted rows as new observations, from a posterior of η that has not seen them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from spatialcoda.data.observations import Observations
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.points import Columns, observation_draws, predict_rows
from spatialcoda.prediction.predictive import NormalRows
from spatialcoda.prediction.request import Request
from spatialcoda.runtime.threads import single_threaded_blas


class Unseen(NamedTuple):
    """Some of the survey's rows, by position, and their η given other groups or other folds."""

    fitted: FittedModel
    positions: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def left_out(cls, fitted: FittedModel, groups: np.ndarray) -> "Unseen":
        """Return the rows that the other groups can predict."""
        left_out = fitted.left_out(groups)
        rows = np.flatnonzero(left_out.is_scored)
        return cls(fitted, rows, left_out.mean[rows], left_out.covariance[rows])

    def take(self, rows: np.ndarray | slice) -> "Unseen":
        return Unseen(self.fitted, self.positions[rows], self.mean[rows], self.covariance[rows])

    def predict(self, request: Request) -> Columns:
        """Summarise each row as a new observation, with its own total and weight."""
        rows = self.fitted.intake.fitted_rows(self.positions)
        with single_threaded_blas():
            return predict_rows(
                self.fitted,
                rows,
                request,
                lambda block: [(self.mean[block], self.covariance[block])],
            )

    def draws(self, rows: Observations, count: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield a few positions at a time, with their predicted shares: points × rows × parts.

        The samples have the totals and weights that the survey's `rows` have.
        """
        survey, positions = self.fitted.survey, self.positions
        eta = NormalRows(self.mean, self.covariance)
        for draws in observation_draws(self.fitted, rows.take(positions), eta, count):
            batch, positions = np.split(positions, [len(draws)])
            yield batch, draws[:, np.argsort(survey.order)].transpose(2, 0, 1)
