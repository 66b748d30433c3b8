"""Cross-validation: refitting without each fold, and scoring the rows that were left out."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.run import METHODS, Integration, infer
from spatialcoda.inference.timetable import timetable
from spatialcoda.model.adaptation import adapt_mesh
from spatialcoda.model.model import Model
from spatialcoda.prediction.calibration import normal_scores
from spatialcoda.results.checks import integration_doubts
from spatialcoda.results.fit import Fit
from spatialcoda.results.skill import mean_squared_distance
from spatialcoda.runtime.errors import DataError, check_choice, check_level, listing, warn
from spatialcoda.runtime.hints import ExecutorLike, Seed
from spatialcoda.runtime.progress import Tick, no_tick
from spatialcoda.runtime.threads import executor_map, numerical_work
from spatialcoda.selection.folds import Labels, Split, splits


class _FoldScores(NamedTuple):
    """A row of the result, and whether its refit failed or was integrated only roughly."""

    n: int = 0
    log_score: float = np.nan
    aitchison_rmse: float = np.nan
    coverage: float = np.nan
    failed: bool = False
    rough: bool = False


def cross_validate(
    model: Model | Fit,
    *,
    folds: int | Labels = 5,
    block_size: float | None = None,
    groups: Labels | None = None,
    executor: ExecutorLike | None = None,
    level: float = 0.95,
    integration: Integration = "auto",
    rng: Seed = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Refit without each fold, and score its rows. Reference, mesh and priors are the whole data's.

    Parameters
    ----------
    folds : int, column name or one label for each row
        How many folds to deal the blocks or groups into, or each row's fold.
    block_size : float, optional
        The side of the square blocks, in the sites' unit or else metres. Default: a tenth of
        the sites' diameter. Blocks depend on the sites alone, so models share them.
    groups : column name or one label for each row, optional
        Rows that stay together, in place of blocks.
    executor : optional
        Any `concurrent.futures` executor, or a Dask client.

    Returns
    -------
    DataFrame
        For each fold: `n`; `log_score`, minus the mean log predictive density (lower is
        better); `aitchison_rmse`; and `coverage`, the share of alr coordinates that lie in
        their `level` prediction interval.
    """
    whole = model.model if isinstance(model, Fit) else model
    if not isinstance(whole, Model):
        raise DataError("cross_validate needs a Model or a Fit.")
    check_choice("integration", integration, METHODS)
    check_level(level)
    names, fold_splits = splits(whole, folds, block_size, groups, np.random.default_rng(rng))

    with (
        numerical_work(),
        timetable(progress, "Cross-validating", integration, len(names), holds_out=True) as tick,
    ):
        # A fit's mesh has been adapted already.
        latent = whole.latent if isinstance(model, Fit) else adapt_mesh(whole, tick)[0].latent
        # A progress bar cannot be sent to another process.
        fold_tick = tick if executor is None else no_tick
        work = partial(_score_fold, latent, level, integration, fold_tick)
        table = pd.DataFrame(executor_map(executor, work, fold_splits), names)

    failed, rough = table.pop("failed"), table.pop("rough")
    if failed.any():
        warn(f"The fits without folds {listing(names[failed])} did not converge.")
    if rough.any():
        remedy = "fewer hyperparameters" if integration == "precise" else "integration='precise'"
        warn(
            f"The integration over the hyperparameters did not settle without folds "
            f"{listing(names[rough])}, so their scores are rough. Use {remedy}."
        )
    return table


def _score_fold(
    whole: LatentModel, level: float, integration: Integration, tick: Tick, split: Split
) -> _FoldScores:
    if not split.test.any():
        return _FoldScores()
    # The refit must keep the covariances of the nodes that the test rows lie between.
    whole = replace(whole, extra_links=whole.links)
    training, test = whole.take(split.training), whole.take(split.test)
    posterior = infer(training, integration, tick, test)
    likelihood = test.likelihood
    mean, covariance = posterior.moments.of_rows(test.covariates, test.projector, test.pairs)
    alr = mean @ likelihood.to_alr.T
    psi = likelihood.unbounded(posterior.psi)
    scores = normal_scores(likelihood, test.rows, psi, mean, covariance, np.random.default_rng(0))
    inside = np.abs(np.ma.masked_invalid(scores)) < special.ndtri((1 + level) / 2)
    return _FoldScores(
        n=len(mean),
        log_score=-posterior.scores.predictive.mean(),
        aitchison_rmse=mean_squared_distance(likelihood, test.rows, alr) ** 0.5,
        coverage=_mean_of_known(inside),
        failed=bool(posterior.failure),
        rough=bool(integration_doubts(posterior)),
    )


def _mean_of_known(values: np.ndarray) -> float:
    """Return the mean of the entries that are not masked, or NaN if all are."""
    return float(values.mean()) if np.ma.count(values) else np.nan
