"""Cross-validation by spatial blocks, groups or given folds."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from meshes.coordinates import extent, in_lengths, remote, unit_hint
from spatialcoda.data.levels import level_numbers
from spatialcoda.data.table import Table
from spatialcoda.inference.problem import LatentModel
from spatialcoda.inference.run import METHODS, infer
from spatialcoda.model.model import Model, settled
from spatialcoda.prediction.calibration import normal_scores
from spatialcoda.results.checks import integration_doubts
from spatialcoda.results.fit import Fit
from spatialcoda.runtime.errors import DataError, check_choice, check_level, listing, warn
from spatialcoda.runtime.progress import Tick, no_tick, progress_bar
from spatialcoda.runtime.threads import executor_map, numerical_work


def cross_validate(
    model: Model | Fit,
    *,
    folds: Any = 5,
    block_size: float | None = None,
    groups: Any = None,
    executor: Any = None,
    level: float = 0.95,
    integration: str = "auto",
    rng: Any = 0,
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
    whole: Any = model.model if isinstance(model, Fit) else model
    if not isinstance(whole, Model):
        raise DataError("cross_validate needs a Model or a Fit.")
    check_choice("integration", integration, METHODS)
    check_level(level)
    labels = _fold_labels(whole, folds, block_size, groups, np.random.default_rng(rng))
    numbers, names = pd.factorize(labels, sort=True)
    if len(names) < 2 or len(numbers) - np.bincount(numbers).max() < 3:
        raise DataError("Cross-validation needs two folds or more, and 3 rows outside each.")
    splits = [(numbers != k, _scorable(whole, numbers == k, name)) for k, name in enumerate(names)]
    with numerical_work(), progress_bar(progress, "Cross-validating") as tick:
        whole = settled(whole, tick)[0] if isinstance(model, Model) else whole
        work = partial(
            _score_fold, whole, level, integration, tick if executor is None else no_tick
        )
        table = pd.DataFrame(executor_map(executor, work, splits), pd.Index(names, name="fold"))
    if (failed := table.pop("failed")).any():
        warn(f"The fits without folds {listing(table.index[failed])} did not converge.")
    if (rough := table.pop("rough")).any():
        remedy = "fewer hyperparameters" if integration == "precise" else "integration='precise'"
        warn(
            f"The integration over the hyperparameters did not settle without folds "
            f"{listing(table.index[rough])}, so their scores are rough. Use {remedy}."
        )
    return table


def _score_fold(
    model: Model, level: float, integration: str, tick: Tick, split: tuple[np.ndarray, np.ndarray]
) -> dict[str, Any]:
    if not split[1].any():
        return {
            "n": 0,
            "log_score": np.nan,
            "aitchison_rmse": np.nan,
            "coverage": np.nan,
            "failed": False,
            "rough": False,
        }
    shared: LatentModel = replace(model.latent, extra_links=model.latent.links)
    train, test = shared.take(split[0]), shared.take(split[1])
    posterior, likelihood = infer(train, integration, tick, test), test.likelihood
    mean, covariance = posterior.moments.of_rows(test.covariates, test.projector, test.pairs)
    errors = np.pad(
        likelihood.coordinates(test.rows) - mean @ likelihood.to_alr.T, [(0, 0), (0, 1)]
    )
    squares = np.ma.masked_invalid(errors.var(axis=1) * errors.shape[1])
    scores = normal_scores(
        likelihood,
        test.rows,
        likelihood.unbounded(posterior.psi),
        mean,
        covariance,
        np.random.default_rng(0),
    )
    inside = np.abs(np.ma.masked_invalid(scores)) < special.ndtri((1 + level) / 2)
    return {
        "n": len(mean),
        "log_score": -posterior.scores.predictive.mean(),
        "aitchison_rmse": float(squares.mean()) ** 0.5 if squares.count() else np.nan,
        "coverage": float(inside.mean()) if inside.count() else np.nan,
        "failed": bool(posterior.failure),
        "rough": bool(integration_doubts(posterior)),
    }


def _scorable(model: Model, test: np.ndarray, fold: Any) -> np.ndarray:
    """The fold's rows, without those of a level that only this fold has."""
    survey, scorable = model.survey, test.copy()
    for name, levels in survey.levels.items():
        codes = level_numbers(levels, survey.rows.column(name))
        if (unseen := ~np.isin(codes, codes[~test])).any():
            warn(
                f"Fold {fold} alone has {listing(levels[np.unique(codes[unseen])])} of {name!r}; "
                f"those {unseen.sum()} rows are not scored."
            )
            scorable &= ~unseen
    return scorable


def _fold_labels(
    model: Model, folds: Any, block_size: float | None, groups: Any, rng: np.random.Generator
) -> np.ndarray:
    dealt = isinstance(folds, int | np.integer)
    if (not dealt) + (block_size is not None) + (groups is not None) > 1:
        raise DataError("Give only one of: each row's fold, block_size, groups.")
    if not dealt:
        return _labels(model, folds, "folds")
    sites = model.source.take(model.survey.kept)
    units = _blocks(sites, block_size) if groups is None else _labels(model, groups, "groups")
    units = pd.factorize(units, sort=True)[0]
    sizes = np.bincount(units)
    if not 2 <= folds <= len(sizes):
        raise DataError(
            f"folds={folds} must lie between 2 and the number of blocks or groups, {len(sizes)}. "
            "Use fewer folds, or a smaller block_size."
        )
    # Largest first, dealt back and forth, so that the folds come out even.
    order = np.argsort(-sizes * rng.uniform(1, 1.5, len(sizes)))
    turn = np.argsort(order) % (2 * folds)
    return np.minimum(turn, 2 * folds - 1 - turn)[units]


def _labels(model: Model, given: Any, what: str) -> np.ndarray:
    kept, source = model.survey.kept, model.source
    labels = np.asarray(source.column(given) if isinstance(given, str) else source.aligned(given))
    if labels.shape == kept.shape:
        labels = labels[kept]
    if labels.shape != (kept.sum(),) or pd.isna(labels).any():
        raise DataError(f"{what} needs one label for each of the {len(kept)} rows, none missing.")
    return labels


def _blocks(sites: Table, size: float | None) -> np.ndarray:
    try:
        sites = sites.located()
    except DataError as error:
        raise DataError(
            "Spatial blocks need coordinates. Without them, give groups= or folds=."
        ) from error
    xy = sites.coordinates(None)
    if (lost := np.isnan(xy).any(axis=1)).any():
        raise DataError(f"The coordinates are missing in {sites.name_rows(lost)}.")
    xy = in_lengths(xy, sites.crs)[0]
    side = extent(xy) / 10 if size is None else size
    if not side > 0:
        raise DataError(
            "block_size must be a positive length, and the sites must not all coincide."
        )
    cells = np.floor((xy - xy[~remote(xy)].min(axis=0)) / side + 1e-9)
    distinct, blocks = np.unique(cells, axis=0, return_inverse=True)
    if size is not None and 1.3 * len(distinct) > len(np.unique(xy, axis=0)):
        warn(
            f"Blocks of {size:g} hold about one site each, so the folds are random, and the "
            f"scores flatter a field. The sites are {extent(xy):,.6g} across. "
            + unit_hint(sites.crs)
        )
    return blocks
