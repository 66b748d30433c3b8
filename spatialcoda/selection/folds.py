"""Dividing a model's rows into folds: by spatial blocks, by groups, or as the user gives them."""

from collections.abc import Iterable, Iterator, ValuesView
from typing import NamedTuple, Protocol, TypeAlias, cast, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from meshes.coordinates import extent, in_lengths, remote, unit_hint
from spatialcoda.data.table import Table
from spatialcoda.inference.estimable import estimable
from spatialcoda.results.groups import Labels, labels_of, only_the_prior
from spatialcoda.runtime.errors import DataError, recording, warn
from spatialcoda.storage.record import ModelRecord

_LEAST_TRAINING_ROWS = 3
# By default, so many blocks lie across the sites.
_BLOCKS_ACROSS = 10
# With fewer distinct sites than this to a block, blocks are no better than random folds.
_LEAST_SITES_PER_BLOCK = 1.3
_NO_TRAINING = only_the_prior("the training rows")


@runtime_checkable
class Splitter(Protocol):
    """This is what is used of a scikit-learn splitter, which is no dependency."""

    def get_n_splits(self) -> int: ...

    def split(
        self, X: object, y: object, groups: object
    ) -> Iterable[tuple[ArrayLike, ArrayLike]]: ...


# A number of folds, each row's fold, or the training and test positions of each fold.
Folds: TypeAlias = int | Labels | Iterable[tuple[ArrayLike, ArrayLike]] | Splitter


class Split(NamedTuple):
    """Which of the fitted rows a refit sees, and which it is scored on."""

    training: np.ndarray
    test: np.ndarray


def splits(
    model: ModelRecord,
    folds: Folds,
    block_size: float | None,
    groups: Labels | None,
    rng: np.random.Generator,
) -> tuple[pd.Index, list[Split]]:
    """Return the folds' names, and a split for each. The arguments are `cross_validate`'s."""
    if isinstance(folds, Splitter):
        folds = _pairs_from(folds, model, groups)
        groups = None
    if isinstance(folds, Iterator | ValuesView):
        folds = list(folds)

    if isinstance(folds, list | tuple) and _are_pairs(folds):
        if block_size is not None or groups is not None:
            raise DataError("Folds of your own take neither block_size nor groups.")
        with recording(silent=True) as notes:
            fold_splits = [_split_of(pair, model) for pair in folds]
        for message in dict.fromkeys(notes):
            warn(message)
        names = pd.RangeIndex(len(fold_splits))
    else:
        labels = _fold_labels(model, cast(int | Labels, folds), block_size, groups, rng)
        numbers, names = pd.factorize(labels, sort=True)
        fold_splits = [Split(numbers != number, numbers == number) for number in range(len(names))]
    if min(split.training.sum() for split in fold_splits) < _LEAST_TRAINING_ROWS:
        raise DataError("Cross-validation needs two folds or more, and 3 rows outside each.")
    return pd.Index(names, name="fold"), _scorable(model, fold_splits)


def _pairs_from(
    splitter: Splitter, model: ModelRecord, groups: Labels | None
) -> list[tuple[ArrayLike, ArrayLike]]:
    """Have a splitter divide all the rows of the user's table."""
    kept = model.survey.kept
    labels = None
    if groups is not None:
        # A dropped row is in no fold, so a neighbour's group serves it.
        labels = labels_of(model, groups, "groups")[(np.cumsum(kept) - 1).clip(0)]
    try:
        return list(splitter.split(model.source.frame, None, labels))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The splitter failed: {error} It gets the table and any groups=, but no y. If it "
            "needs more, pass list(splitter.split(...))."
        ) from error


def _are_pairs(folds: Iterable[object]) -> bool:
    """Tell pairs, even faulty ones, from labels, which are scalars."""
    return any(pd.api.types.is_list_like(fold) for fold in folds)


def _split_of(pair: Iterable[ArrayLike], model: ModelRecord) -> Split:
    """Turn positions in the user's table, or masks of it, into masks of the fitted rows."""
    table = model.source
    try:
        training, test = (_mask_of(rows, table)[model.survey.kept] for rows in pair)
    except (IndexError, TypeError, ValueError) as error:
        raise DataError(
            f"Each fold must be a pair of training and test positions, from 0 to {len(table) - 1}, "
            "as in folds=[(training, test)]."
        ) from error
    if (training & test).any():
        raise DataError("A fold has rows both for training and for testing. Keep the two apart.")
    return Split(training, test)


def _mask_of(rows: ArrayLike, table: Table) -> np.ndarray:
    chosen = np.asarray(table.aligned(rows))
    is_labels = isinstance(rows, pd.Index) and chosen.dtype != bool and rows.isin(table.index).all()
    if is_labels and not table.index.equals(pd.RangeIndex(len(table))):
        warn("Took the folds' pd.Index as labels of the table's rows. For positions, pass arrays.")
        return table.index.isin(rows)
    if chosen.ndim != 1:
        raise ValueError("The rows are no sequence.")
    mask = np.zeros(len(table), dtype=bool)
    if chosen.size:
        mask[chosen] = True
    return mask


def _scorable(model: ModelRecord, splits: list[Split]) -> list[Split]:
    """Take out of the test rows those that the training rows cannot predict, and name them."""
    scorable = [split._replace(test=estimable(model.latent, *split)) for split in splits]
    unscored = np.any([old.test & ~new.test for old, new in zip(splits, scorable, strict=True)], 0)
    if not any(split.test.any() for split in scorable):
        cause = f": {_NO_TRAINING}" if unscored.any() else ""
        raise DataError(f"No fold has a row to score{cause}. Choose other folds.")
    if unscored.any():
        warn(f"The scores leave out {model.survey.rows.name_rows(unscored)}: {_NO_TRAINING}.")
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
        return labels_of(model, folds, "folds")
    if groups is None:
        units = _blocks(model.source.take(model.survey.kept), block_size)
    else:
        units = labels_of(model, groups, "groups")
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
