"""Dividing a model's rows into folds: by spatial blocks, by groups, or as the user gives them."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from meshes.coordinates import extent, in_lengths, remote, unit_hint
from spatialcoda.data.levels import level_numbers
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.runtime.errors import DataError, listing, warn
from spatialcoda.storage.record import ModelRecord

# A column's name, or one label for each row.
Labels: TypeAlias = str | ArrayLike

_LEAST_TRAINING_ROWS = 3
# By default, so many blocks lie across the sites.
_BLOCKS_ACROSS = 10
# With fewer distinct sites than this to a block, blocks are no better than random folds.
_LEAST_SITES_PER_BLOCK = 1.3


class Split(NamedTuple):
    """Which of the fitted rows a refit sees, and which it is scored on."""

    training: np.ndarray
    test: np.ndarray


def splits(
    model: ModelRecord,
    folds: int | Labels,
    block_size: float | None,
    groups: Labels | None,
    rng: np.random.Generator,
) -> tuple[pd.Index, list[Split]]:
    """Return the folds' names, and a split for each. The arguments are `cross_validate`'s."""
    numbers, names = pd.factorize(_fold_labels(model, folds, block_size, groups, rng), sort=True)
    if len(names) < 2 or len(numbers) - np.bincount(numbers).max() < _LEAST_TRAINING_ROWS:
        raise DataError("Cross-validation needs two folds or more, and 3 rows outside each.")
    return pd.Index(names, name="fold"), [
        Split(numbers != number, _scorable(model.survey, numbers == number, name))
        for number, name in enumerate(names)
    ]


def _scorable(survey: Survey, in_fold: np.ndarray, fold: Hashable) -> np.ndarray:
    """Return the fold's rows, without those of a level that only this fold has."""
    scorable = in_fold.copy()
    for name, levels in survey.levels.items():
        codes = level_numbers(levels, survey.rows.column(name))
        unseen = ~np.isin(codes, codes[~in_fold])
        if unseen.any():
            warn(
                f"Fold {fold} alone has {listing(levels[np.unique(codes[unseen])])} of {name!r}; "
                f"those {unseen.sum()} rows are not scored."
            )
            scorable &= ~unseen
    return scorable


def _fold_labels(
    model: ModelRecord,
    folds: int | Labels,
    block_size: float | None,
    groups: Labels | None,
    rng: np.random.Generator,
) -> np.ndarray:
    choices = [not isinstance(folds, int | np.integer), block_size is not None, groups is not None]
    if sum(choices) > 1:
        raise DataError("Give only one of: each row's fold, block_size, groups.")
    if not isinstance(folds, int | np.integer):
        return _labels(model, folds, "folds")
    if groups is None:
        units = _blocks(model.source.take(model.survey.kept), block_size)
    else:
        units = _labels(model, groups, "groups")
    return _dealt(pd.factorize(units, sort=True)[0], int(folds), rng)


def _dealt(units: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Return each row's fold, given the number of its block or group."""
    sizes = np.bincount(units)
    if not 2 <= folds <= len(sizes):
        raise DataError(
            f"folds={folds} must lie between 2 and the number of blocks or groups, {len(sizes)}. "
            "Use fewer folds, or a smaller block_size."
        )
    # The largest come about first, and are dealt back and forth, so that the folds come out even.
    order = np.argsort(-sizes * rng.uniform(1, 1.5, len(sizes)))
    turn = np.argsort(order) % (2 * folds)
    return np.minimum(turn, 2 * folds - 1 - turn)[units]


def _labels(model: ModelRecord, labels: Labels, argument: str) -> np.ndarray:
    """Return one label for each fitted row. The user may give one for each row of the table."""
    kept, source = model.survey.kept, model.source
    values = np.asarray(
        source.column(labels) if isinstance(labels, str) else source.aligned(labels)
    )
    if values.shape == kept.shape:
        values = values[kept]
    if values.shape != (kept.sum(),) or pd.isna(values).any():
        raise DataError(
            f"{argument} needs one label for each of the {len(kept)} rows, none missing."
        )
    return values


def _blocks(sites: Table, size: float | None) -> np.ndarray:
    """Return the number of the square block that holds each site."""
    try:
        sites = sites.located()
    except DataError as error:
        raise DataError(
            "Spatial blocks need coordinates. Without them, give groups= or folds=."
        ) from error
    xy = sites.coordinates(None)
    lost = np.isnan(xy).any(axis=1)
    if lost.any():
        raise DataError(f"The coordinates are missing in {sites.name_rows(lost)}.")
    xy = in_lengths(xy, sites.crs)[0]
    side = extent(xy) / _BLOCKS_ACROSS if size is None else size
    if not side > 0:
        raise DataError(
            "block_size must be a positive length, and the sites must not all coincide."
        )
    corner = xy[~remote(xy)].min(axis=0)
    cells = np.floor((xy - corner) / side + 1e-9)
    distinct, blocks = np.unique(cells, axis=0, return_inverse=True)
    if size is not None and _LEAST_SITES_PER_BLOCK * len(distinct) > len(np.unique(xy, axis=0)):
        warn(
            f"Blocks of {size:g} hold about one site each, so the folds are random, and the "
            f"scores flatter a field. The sites are {extent(xy):,.6g} across. "
            + unit_hint(sites.crs)
        )
    return blocks
