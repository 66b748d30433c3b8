"""Cross-validation: refitting without each fold, and scoring the rows that were left out."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from spatialcoda.inference.posterior import Posterior
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.run import METHODS, Integration, Search, infer
from spatialcoda.model.adaptation import adapt_mesh
from spatialcoda.model.model import Model
from spatialcoda.prediction.calibration import normal_scores
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.left_out import Unseen
from spatialcoda.prediction.predictive import NormalRows
from spatialcoda.prediction.request import Request
from spatialcoda.report.summary import RemarkedTable
from spatialcoda.results import scoring
from spatialcoda.results.checks import integration_doubts
from spatialcoda.results.fit import Fit
from spatialcoda.results.groups import Labels
from spatialcoda.results.recorded import Recorder
from spatialcoda.runtime.errors import DataError, check_choice, check_level, listing, warn
from spatialcoda.runtime.hints import ExecutorLike, Seed
from spatialcoda.runtime.progress import Tick, no_tick
from spatialcoda.runtime.threads import executor_map, numerical_work
from spatialcoda.runtime.timetable import timetable
from spatialcoda.selection.folds import Folds, Split, splits


class _FoldScores(NamedTuple):
    """A row of the result, and whether its refit failed or was integrated only roughly."""

    n: int = 0
    log_score: float = np.nan
    aitchison_rmse: float = np.nan
    coverage: float = np.nan
    failed: bool = False
    rough: bool = False


class _Refit(NamedTuple):
    """What a fold sends back. A posterior is large, so it comes only if predictions need it."""

    scores: _FoldScores
    posterior: Posterior | None = None
    eta: NormalRows | None = None


def cross_validate(
    model: Model | Fit,
    *,
    folds: Folds = 5,
    block_size: float | None = None,
    groups: Labels | None = None,
    predictions: bool = False,
    by_part: bool = False,
    executor: ExecutorLike | None = None,
    level: float = 0.95,
    integration: Integration = "auto",
    rng: Seed = 0,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Refit without each fold, and score its rows. Reference, mesh and priors are the whole data's.

    Parameters
    ----------
    folds : int, labels, pairs or splitter
        How many folds to deal the blocks or groups into; or each row's fold, as a column's name or
        as labels; or pairs of training and test positions in the table; or a scikit-learn splitter.
    block_size : float, optional
        The side of the square blocks, in the sites' unit or else metres. Default: a tenth of
        the sites' diameter. Blocks depend on the sites alone, so models share them.
    groups : column name or one label for each row, optional
        Rows that stay together, in place of blocks. A splitter gets them too.
    predictions : bool
        Return each tested row's prediction as a new observation, its shares as
        ``<part>_observed`` and its `fold`, in place of the scores.
    by_part : bool
        Return the table of `Fit.scores` for all tested rows, in place of each fold's scores.
        `predictions` goes before it.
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
        timetable(progress, "Cross-validating", integration, len(names)) as tick,
    ):
        if isinstance(model, Fit):
            latent, mode = whole.latent, whole.latent.hyper.unbounded(model.fitted.posterior.mode)
        else:
            adapted, search = adapt_mesh(whole, tick)
            latent, mode = adapted.latent, search.ends[0].theta
        # A progress bar cannot be sent to another process.
        fold_tick = tick if executor is None else no_tick
        work = partial(_refit, latent, mode, level, integration, predictions or by_part, fold_tick)
        refits = list(executor_map(executor, work, fold_splits))

    table = pd.DataFrame([refit.scores for refit in refits], names)
    failed, rough = table.pop("failed"), table.pop("rough")
    if failed.any():
        warn(f"The fits without folds {listing(names[failed])} did not converge.")
    if rough.any():
        remedy = "fewer hyperparameters" if integration == "precise" else "integration='precise'"
        warn(
            f"The integration over the hyperparameters did not settle without folds "
            f"{listing(names[rough])}, so their scores are rough. Use {remedy}."
        )
    if not (predictions or by_part):
        return table
    positions = [np.flatnonzero(split.test) for split in fold_splits]
    unseen = {
        name: Unseen(FittedModel(whole.survey, whole.latent, refit.posterior), rows, *refit.eta)
        for name, refit, rows in zip(names, refits, positions, strict=True)
        if refit.posterior and refit.eta
    }
    if predictions:
        return _predictions(whole, unseen, level)
    remarks = ["Each row is predicted from its fold's training rows."]
    return RemarkedTable.of(scoring.scores(list(unseen.values()), level), remarks)


def _predictions(model: Model, by_fold: dict[Hashable, Unseen], level: float) -> pd.DataFrame:
    """Predict the tested rows, in the table's order. A row that several folds test is repeated."""
    request = Request(kind="observation", level=level)
    names = [f"{part}_observed" for part in model.parts]
    observed = pd.DataFrame(Recorder(model.survey).observed, columns=names)
    if doubts := [
        one.fitted.doubt_on_means for one in by_fold.values() if one.fitted.doubt_on_means
    ]:
        warn(doubts[0])
    tables = []
    for name, unseen in by_fold.items():
        predicted = pd.DataFrame(unseen.predict(request), unseen.positions)
        tables.append(predicted.join(observed).assign(fold=[name] * len(predicted)))
    table = pd.concat(tables).sort_index(kind="stable")
    return model.survey.rows.take(table.index.to_numpy()).to_frame(table)


def _refit(
    whole: LatentModel,
    mode: np.ndarray,
    level: float,
    integration: Integration,
    keeps_posterior: bool,
    tick: Tick,
    split: Split,
) -> _Refit:
    if not split.test.any():
        return _Refit(_FoldScores())
    training, test = whole.split(*split)
    # The usual starts can all lead to a far lower mode than the one that the whole data have.
    search = Search.of(training, tick, more_starts=[mode])
    posterior = infer(search, integration, tick, test)
    likelihood = test.likelihood
    mean, covariance = posterior.moments.of_rows(test.covariates, test.projector, test.pairs)
    alr = mean @ likelihood.to_alr.T
    psi = likelihood.unbounded(posterior.psi)
    scores = normal_scores(likelihood, test.rows, psi, mean, covariance, np.random.default_rng(0))
    inside = np.abs(np.ma.masked_invalid(scores)) < special.ndtri((1 + level) / 2)
    fold_scores = _FoldScores(
        n=len(mean),
        log_score=-posterior.scores.predictive.mean(),
        aitchison_rmse=scoring.mean_squared_distance(likelihood, test.rows, alr) ** 0.5,
        coverage=_mean_of_unmasked(inside),
        failed=bool(posterior.failure),
        rough=bool(integration_doubts(posterior)),
    )
    if not keeps_posterior:
        return _Refit(fold_scores)
    return _Refit(fold_scores, posterior, NormalRows(mean, covariance))


def _mean_of_unmasked(values: np.ndarray) -> float:
    """Return the mean of the entries that are not masked, or NaN if all are."""
    return float(values.mean()) if np.ma.count(values) else np.nan
