"""Lining up the rows of fits that are to be compared."""

from collections.abc import Hashable, Iterator, Mapping
from typing import TypeVar

import numpy as np
import pandas as pd

from spatialcoda.results.fit import Fit
from spatialcoda.results.groups import Grouping, Groups, only_the_prior
from spatialcoda.runtime.errors import DataError, warn

# Fits may be named by anything that can be a dict's key.
Name = TypeVar("Name", bound=Hashable)

# Rows with the same composition cannot be paired by it. So few hardly move a standard error.
_MOST_TIED = 0.1


class Paired:
    """Fits of the same data, with their rows and `groups` all in the first fit's order."""

    def __init__(self, fits: Mapping[Hashable, Fit], grouping: Grouping) -> None:
        (first_name, self._first), *_ = fits.items()
        self._fits = fits
        # Indexing a fit's rows by its order lines them up with the first fit's.
        self._orders = {}
        for name, fit in fits.items():
            try:
                self._orders[name] = _order_like(self._first, fit)
            except DataError as error:
                raise DataError(
                    f"{first_name!r} and {name!r} cannot be compared: {error}"
                ) from None
        self.groups = self._common_groups(grouping)

    def groups_of(self, name: Hashable) -> Groups:
        """Return the groups in this fit's own order."""
        return self.groups.take(np.argsort(self._orders[name]))

    def terms(self, *, by_group: bool) -> tuple[dict[Hashable, pd.DataFrame], list[str]]:
        """Return each fit's terms of the criteria, for the rows that all can predict; and remarks.

        `by_group` adds lcpo_group, which is NaN in a row for which any fit has none.
        """
        rows = np.arange(len(self.groups.numbers))
        terms, is_kept = {}, np.ones(len(rows), dtype=bool)
        for name, fit in self._fits.items():
            order = self._orders[name]
            terms[name] = fit.pointwise.iloc[order].set_axis(rows)
            is_kept &= fit.fitted.left_out(rows).is_scored[order]
            if by_group:
                left_out = fit.fitted.left_out(self.groups_of(name).numbers, for_ranking=True)
                terms[name]["lcpo_group"] = -left_out.log_density[order]

        remarks = self._warn_of_unscored(~is_kept, "the other rows")
        if by_group:
            of_fits = np.array([table["lcpo_group"] for table in terms.values()])
            is_scored = np.isfinite(of_fits.sum(axis=0))
            for table in terms.values():
                table.loc[~is_scored, "lcpo_group"] = np.nan
            remarks += self._remarks_on_groups(is_scored[is_kept].any(), is_kept & ~is_scored)
        if self.groups.are_single:
            known = (self.groups.known_levels(fit.fitted) for fit in self._fits.values())
            remarks += dict.fromkeys(remark for of_fit in known for remark in of_fit)
        return {name: table[is_kept] for name, table in terms.items()}, remarks

    def _common_groups(self, grouping: Grouping) -> Groups:
        """Take the groups from a fit that knows them. A saved one may lack places or a column."""
        names = list(self._fits)
        if isinstance(grouping, str):
            names.sort(key=lambda name: not self._fits[name].model.source.has(grouping))
        candidates = []
        for name in names if grouping is None else names[:1]:
            fit = self._fits[name]
            candidates.append(Groups.of(fit.model, fit.fitted, grouping).take(self._orders[name]))
        return min(candidates, key=lambda groups: groups.numbers.max())

    def _remarks_on_groups(self, has_scores: bool, is_unscored: np.ndarray) -> list[str]:
        if has_scores:
            remark = (
                f"{self.groups.in_words()} That is lcpo_group; the other criteria take single rows."
            )
            return [remark, *self._warn_of_unscored(is_unscored, "the other groups")]
        message = (
            f"Some fit cannot predict a new {self.groups.noun}, as it has a term for each. So "
            "there is no lcpo_group, and the other criteria leave out single rows."
        )
        warn(message)
        return [message]

    def _warn_of_unscored(self, rows: np.ndarray, others: str) -> list[str]:
        if not rows.any():
            return []
        named = self._first.model.survey.rows.name_rows(rows)
        message = (
            f"All fits alike are ranked without {named}: in some fit, {only_the_prior(others)}."
        )
        warn(message)
        return [message]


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
