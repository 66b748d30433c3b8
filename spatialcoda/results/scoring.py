"""The scorer: observed rows against their predictions, from left-out groups or from folds.

A row's prediction is the mean of new samples like it, recorded as the row was: see `recorded`.
A count is scored as its share of the row's total, and a true zero as zero. With weights w,

    R² = 1 − Σ w (predicted − observed)² / Σ w (observed − their mean)².

Aitchison's distance takes the log parts' errors about their mean, over the parts that a row has.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialcoda.data.observations import Observations
from spatialcoda.likelihoods import Likelihood
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.left_out import Unseen
from spatialcoda.prediction.summaries import summarise_draws
from spatialcoda.report.summary import RemarkedTable
from spatialcoda.results.groups import Groups, unscored_rows, unseen_rows
from spatialcoda.results.recorded import Recorder
from spatialcoda.runtime.threads import blocks, numerical_work, thread_map

# Predicted shares are in single precision, so one that is this close to another is a tie.
_TIE = 1e-5
# These fixed points give a mean share to about 0.001, which no score would notice.
_POINTS = 2048
# With log-ratios that miss by more than this, a mean share needs four times the points.
_WIDE_ERROR = 3
# A row is predicted as if it had at least this share of the typical weight. The mean of a far
# noisier sample is that of equal shares, whose error in a trace part no weight could make up for.
_LIGHTEST = 0.1
# Each thread takes this many rows at a time.
_BLOCK_ROWS = 256


class Errors(NamedTuple):
    """The scored rows, by position: their recorded shares, predictions and weights.

    `covered` is one or zero. All three tables are rows × parts, with NaN at a gap.
    """

    positions: np.ndarray
    observed: np.ndarray
    predicted: np.ndarray
    covered: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, predictions: Sequence[Unseen], level: float, points: int = _POINTS) -> "Errors":
        """Compare each row with its prediction, and with the interval at this level."""
        survey = predictions[0].fitted.survey
        recorder = Recorder(survey)
        # An interval holds a replaced zero if it reaches the value that stands in for it.
        as_fitted = recorder.of(survey.values / np.nansum(survey.values, axis=1, keepdims=True))
        lowest = (1 - _TIE) * np.minimum(recorder.observed, as_fitted)
        highest = (1 + _TIE) * np.maximum(recorder.observed, as_fitted)
        samples = survey.observations
        if samples.weights is not None:
            least = _LIGHTEST * survey.typical_weight
            samples = replace(samples, weights=samples.weights.clip(least))
        likelihood = predictions[0].fitted.likelihood
        coordinates = likelihood.coordinates(samples)
        misses = [
            coordinates[one.positions] - one.mean @ likelihood.to_alr.T for one in predictions
        ]
        if (np.nan_to_num(np.vstack(misses)) ** 2).mean(axis=0).max() > _WIDE_ERROR**2:
            points *= 4

        def summarised(unseen: Unseen) -> list[tuple[np.ndarray, np.ndarray]]:
            batches = []
            for rows, draws in unseen.draws(samples, points):
                draws = recorder.of(draws, rows)
                centre = unseen.fitted.centre(draws)
                _, _, lower, _, upper = summarise_draws(draws.transpose(1, 2, 0).copy(), level).T
                batches.append((centre, (highest[rows] >= lower.T) & (lowest[rows] <= upper.T)))
            return batches

        pieces = [
            unseen.take(block)
            for unseen in predictions
            for block in blocks(len(unseen.positions), _BLOCK_ROWS)
        ]
        with numerical_work():
            batches = [batch for piece in thread_map(summarised, pieces) for batch in piece]
        predicted, covered = map(np.concatenate, zip(*batches, strict=True))
        positions = np.concatenate([unseen.positions for unseen in predictions])
        observed, weights = recorder.observed[positions], survey.observations.root_weights**2
        covered = np.where(np.isnan(observed), np.nan, covered)
        return cls(positions, observed, predicted, covered, weights[positions])

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return each part's weighted mean over the rows that have it."""
        return _mean_of_known(values, self.weights)


def left_out_scores(fitted: FittedModel, groups: Groups, level: float) -> RemarkedTable:
    """Score the rows by the other groups, with remarks on what was left out."""
    remarks = [groups.in_words(), *groups.known_levels(fitted)]
    remarks += [finding.problem for finding in unscored_rows(fitted, groups)]
    return RemarkedTable.of(scores([unseen_rows(fitted, groups)], level), remarks)


def scores(predictions: Sequence[Unseen], level: float) -> pd.DataFrame:
    """Score each part, then the shares pooled over the parts, and last Aitchison's distance."""
    index = pd.Index([*predictions[0].fitted.survey.parts, "shares", "all"], name="part")
    if not any(len(unseen.positions) for unseen in predictions):
        return pd.DataFrame(np.nan, index, ["r2", "rmse", "bias", "coverage"])
    errors = Errors.of(predictions, level)
    by_part = pd.DataFrame(
        {
            "squares": errors.mean((errors.predicted - errors.observed) ** 2),
            "variance": errors.mean((errors.mean(errors.observed) - errors.observed) ** 2),
            "bias": errors.mean(errors.predicted - errors.observed),
            "coverage": errors.mean(errors.covered),
        }
    )
    # The biases of shares sum to zero.
    pooled = by_part.drop(columns="bias").mean().to_dict()
    table = pd.concat([by_part, pd.DataFrame([pooled, _in_log_ratios(predictions)])])
    squares, variance = table.pop("squares"), table.pop("variance")
    table.insert(0, "r2", 1 - squares / variance.where(variance > 0))
    table.insert(1, "rmse", squares**0.5)
    return table.set_axis(index)


def _in_log_ratios(predictions: Sequence[Unseen]) -> dict[str, float]:
    """Return the mean squared distances from the predictions and from the rows' centre."""
    fitted = predictions[0].fitted
    likelihood, rows = fitted.likelihood, fitted.latent.rows
    # A zero has no logarithm, and the rows without one are no fair sample.
    if (rows.values == 0).any():
        return {"squares": np.nan, "variance": np.nan}
    positions = np.concatenate([unseen.positions for unseen in predictions])
    rows = rows.take(positions)
    predicted = np.vstack([unseen.mean for unseen in predictions]) @ likelihood.to_alr.T
    centre = np.nan_to_num(_mean_of_known(likelihood.coordinates(rows), rows.root_weights**2))
    return {
        "squares": mean_squared_distance(likelihood, rows, predicted),
        "variance": mean_squared_distance(likelihood, rows, centre[None]),
    }


def mean_squared_distance(likelihood: Likelihood, rows: Observations, alr: np.ndarray) -> float:
    """Average the rows' squared Aitchison distances from these alr coordinates.

    Each row is compared on the parts that it has, if those are at least two.
    """
    errors = likelihood.log_parts(rows) - np.pad(alr, [(0, 0), (0, 1)])
    has_ratio = np.isfinite(errors).sum(axis=1) > 1
    if not has_ratio.any():
        return np.nan
    errors = errors[has_ratio] - np.nanmean(errors[has_ratio], axis=1, keepdims=True)
    return np.average(np.nansum(errors**2, axis=1), weights=rows.root_weights[has_ratio] ** 2)


def _mean_of_known(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each column's weighted mean over the rows that are not NaN."""
    with np.errstate(invalid="ignore"):
        return weights @ np.nan_to_num(values) / (weights @ ~np.isnan(values))
