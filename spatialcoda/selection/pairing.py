"""Lining up the rows of fits that are to be compared."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TypeVar

import numpy as np

from spatialcoda.results.fit import Fit
from spatialcoda.runtime.errors import DataError

# Fits may be named by anything that can be a dict's key.
Name = TypeVar("Name", bound=Hashable)

# Rows with the same composition cannot be paired by it. So few hardly move a standard error.
_MOST_TIED = 0.1


def common_orders(fits: Mapping[Hashable, Fit]) -> dict[Hashable, np.ndarray]:
    """Return the order that lines each fit's rows up with the first's. Refuse other data."""
    first, *_ = fits
    orders = {}
    for name, fit in fits.items():
        try:
            orders[name] = _order_like(fits[first], fit)
        except DataError as error:
            raise DataError(f"{first!r} and {name!r} cannot be compared: {error}") from None
    return orders


def _order_like(base: Fit, fit: Fit) -> np.ndarray:
    if fit.model.family.counts != base.model.family.counts:
        raise DataError("one is a probability of counts, the other a density of shares.")
    if sorted(fit.model.parts) != sorted(base.model.parts):
        raise DataError("they have different parts.")
    wanted, actual = _compositions(base), _compositions(fit)
    orders = _candidate_orders(base, fit) if len(wanted) == len(actual) else []
    for order in orders:
        if _same(wanted, actual[order]):
            if not _same(_treated(base), _treated(fit)[order]):
                raise DataError("they treat zeros differently. Give both the same zeros=.")
            return order
    raise DataError(
        f"they were fitted to different rows ({len(wanted)} and {len(actual)}). Drop the rows "
        "that either lacks, and fit both again."
    )


def _candidate_orders(base: Fit, fit: Fit) -> Iterator[np.ndarray]:
    """Pair the rows by the index, then by position, and last by the compositions themselves."""
    labels = fit.model.survey.rows.index
    if labels.is_unique and labels.nlevels == base.model.survey.rows.index.nlevels:
        positions = labels.get_indexer(base.model.survey.rows.index)
        if np.array_equal(np.sort(positions), np.arange(len(labels))):
            yield positions
    yield np.arange(len(labels))

    # In single precision, rounding from another unit does not change the sorted order.
    wanted, actual = (np.nan_to_num(_compositions(one)).astype(np.float32) for one in (base, fit))
    order = np.lexsort(actual.T)[np.argsort(np.lexsort(wanted.T))]
    tied = 1 - len(np.unique(actual, axis=0)) / len(actual)
    if tied > _MOST_TIED and _same(_compositions(base), _compositions(fit)[order]):
        raise DataError(
            "their rows are in different orders, and many have the same composition. Give each "
            "row the same label in both indexes, or put the rows in one order."
        )
    yield order


def _compositions(fit: Fit) -> np.ndarray:
    """Return the rows as given, closed unless they are counts, with the parts sorted by name."""
    survey = fit.model.survey
    raw = survey.raw[:, np.argsort(survey.parts)]
    return raw if fit.model.family.counts else raw / np.nansum(raw, axis=1, keepdims=True)


def _treated(fit: Fit) -> np.ndarray:
    """Return the rows as the likelihood saw them. A censored cell holds minus its limit."""
    survey = fit.model.survey
    rows = survey.observations
    censored = (rows.values == 0) & (fit.model.family.options.zeros == "censor")
    return np.where(censored, -rows.limits, rows.values)[:, np.argsort(survey.ordered_parts)]


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, rtol=1e-7, atol=0, equal_nan=True)
