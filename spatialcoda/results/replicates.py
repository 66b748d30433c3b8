"""Simulated surveys: new samples about joint draws, at the fitted rows or at others."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.predictive import closed, log_ratios
from spatialcoda.prediction.rows import JointDraws, RowArrays
from spatialcoda.report.opening import GridSkill
from spatialcoda.results.recorded import Recorder
from spatialcoda.runtime.threads import single_threaded_blas
from spatialcoda.simplex.zeros import assumed_limits

_DRAWS = 200
# A summary that needs no more digits than a check does takes at most this many rows.
_MOST_ROWS = 1500
_STATISTICS = ["mean", "sd", "zeros", "largest"]


class Replicate(NamedTuple):
    """Joint draws, with the alr residuals about them: of the data, and of simulated rows."""

    draws: JointDraws
    observed: np.ndarray
    simulated: np.ndarray


def some_rows(count: int, most: int = _MOST_ROWS) -> np.ndarray:
    """Return the positions of a fixed random subset of this many rows."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def replicates(fitted: FittedModel, subset: np.ndarray) -> Iterator[Replicate]:
    """Yield batches of joint draws at these rows, with new rows simulated about them."""
    likelihood, family = fitted.likelihood, fitted.likelihood.given_presence
    rng = np.random.default_rng(0)
    with single_threaded_blas():
        rows = fitted.intake.fitted_rows(subset)
        observed = likelihood.coordinates(rows.observations)
        for draws in fitted.draws(rows, _DRAWS, rng):
            shape = *draws.eta.shape[:2], family.normals_per_part * len(family.parts)
            eta = draws.eta[..., likelihood.shares_at]
            psi = fitted.thetas[draws.point, fitted.latent.psi]
            new_rows = family.observe(rows.observations, eta, psi, rng.standard_normal(shape))
            mean = draws.eta @ likelihood.to_alr.T
            yield Replicate(draws, observed - mean, log_ratios(family, new_rows) - mean)


def simulated_shares(fitted: FittedModel, rows: RowArrays) -> Iterator[np.ndarray]:
    """Yield batches of whole surveys at these rows, as surveys × rows × parts."""
    rng = np.random.default_rng(0)
    with single_threaded_blas():
        for draws in fitted.draws(rows, _DRAWS, rng):
            yield closed(fitted.likelihood, fitted.new_samples(rows, draws, rng))


def predictive_checks(fitted: FittedModel, level: float) -> pd.DataFrame:
    """Hold each part's statistics beside those of simulated surveys, with the same gaps."""
    survey, recorder = fitted.survey, Recorder(fitted.survey)
    # Zeros that had no limit are taken for their fraction of the shares below the assumed one.
    were_replaced = (survey.raw == 0) & (survey.values > 0) & (recorder.limits == 0)
    floors = assumed_limits(survey.raw / np.nansum(survey.raw, axis=1, keepdims=True))
    zeros_below = were_replaced.sum(axis=0) / (recorder.observed < floors).sum(axis=0).clip(1)

    def statistics(recorded: np.ndarray, is_zero: np.ndarray) -> np.ndarray:
        zeros = np.where(np.isnan(recorded), np.nan, is_zero)
        pairs = (np.nanmean, recorded), (np.nanstd, recorded), (np.nanmean, zeros)
        columns = [summary(values, axis=-2) for summary, values in pairs]
        return np.stack([*columns, np.nanmax(recorded, axis=-2)], axis=-1)

    simulated = []
    for shares in simulated_shares(fitted, fitted.intake.fitted_rows()):
        recorded = recorder.of(shares)
        zeros = np.maximum(recorder.is_zero(shares), zeros_below * (recorded < floors))
        simulated.append(statistics(recorded, zeros))
    by_survey = np.concatenate(simulated).reshape(_DRAWS, -1)
    lower, upper = np.quantile(by_survey, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {
        "observed": statistics(recorder.observed, survey.raw == 0).ravel(),
        "simulated": by_survey.mean(axis=0),
        "lower": lower,
        "upper": upper,
    }
    index = pd.MultiIndex.from_product([survey.parts, _STATISTICS], names=["part", "statistic"])
    return pd.DataFrame(columns, index)


def expected_skill(fitted: FittedModel, rows: RowArrays) -> GridSkill:
    """Score a map of these rows. Each simulated survey stands for the truth in turn."""
    surveys = np.concatenate(list(simulated_shares(fitted, rows)))[:, rows.valid]
    squares = ((surveys - fitted.centre(surveys)) ** 2).mean(axis=1)
    r2 = 1 - squares.sum(axis=1) / surveys.var(axis=1).sum(axis=1)
    lower, upper = np.quantile(r2, [0.05, 0.95])
    return GridSkill(r2.mean(), lower, upper, np.median(squares, axis=0) ** 0.5)
