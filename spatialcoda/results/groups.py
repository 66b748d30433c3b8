"""The groups of rows that are left out together: those of a place, unless the user says which."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatialcoda.inference.estimable import estimable_without_group
from spatialcoda.prediction.fitted import FittedModel
from spatialcoda.prediction.left_out import Unseen
from spatialcoda.runtime.errors import DataError, warn
from spatialcoda.runtime.findings import Finding, Gravity
from spatialcoda.storage.record import ModelRecord

# A column's name, or one label for each row.
Labels: TypeAlias = str | ArrayLike
# None stands for the places, and False for single rows.
Grouping: TypeAlias = Labels | Literal[False] | None


class Groups(NamedTuple):
    """The number of each fitted row's group, and what a sentence calls one group."""

    numbers: np.ndarray
    noun: str

    @classmethod
    def of(cls, model: ModelRecord, fitted: FittedModel, groups: Grouping) -> "Groups":
        if groups is None:
            return cls.of_places(fitted)
        noun = f"level of {groups!r}" if isinstance(groups, str) else "group"
        numbers, distinct = pd.factorize(labels_of(model, groups, "groups"))
        if len(distinct) < 2:
            raise DataError("groups has one label for all rows, so none is left to predict from.")
        return cls(numbers, "row" if groups is False else noun)

    @classmethod
    def of_places(cls, fitted: FittedModel) -> "Groups":
        """Group the rows by their coordinates, or else by the areas that an effect names."""
        rows = fitted.survey.rows
        structures = (sharing.structure for sharing in fitted.latent.sharings)
        names = [name for structure in structures for name in structure.place_columns]
        places = rows.frame[names] if rows.xy is None else pd.DataFrame(rows.xy)
        if len(places.drop_duplicates()) > 1 and places.shape[1]:
            numbers = places.groupby(list(places)).ngroup().to_numpy()
            # A row without a place is left out alone.
            numbers = np.where(numbers >= 0, numbers, len(rows) + np.arange(len(rows)))
            return cls(pd.factorize(numbers)[0], "place")
        return cls(np.arange(len(rows)), "row")

    def take(self, rows: np.ndarray) -> "Groups":
        return Groups(self.numbers[rows], self.noun)

    @property
    def are_single(self) -> bool:
        return self.numbers.max() + 1 == len(self.numbers)

    def in_words(self) -> str:
        """Say what a row is predicted from."""
        if self.are_single:
            return "Each row is predicted from all the others."
        return (
            f"All rows of a {self.noun} are left out together: {len(self.numbers):,} rows in "
            f"{self.numbers.max() + 1:,} groups."
        )

    def per_level(self, fitted: FittedModel) -> dict[str, float]:
        """For each IID effect, return how many groups its typical level lies in.

        An effect goes by its first column, since leaving that out takes its nested levels too.
        """
        numbers, rows = pd.Series(self.numbers), fitted.survey.rows
        counts: dict[str, float] = {}
        for sharing in fitted.latent.sharings:
            if names := sharing.structure.optional_columns:
                levels = numbers.groupby([rows.column(name).to_numpy() for name in names])
                counts[names[0]] = max(counts.get(names[0], 0), levels.nunique().median())
        return counts

    def known_levels(self, fitted: FittedModel) -> list[str]:
        """Say which effects still know a left-out row's level, as they would not know a new one."""
        return [
            f"Other rows of the same {name!r} help to predict a row. For new levels, use "
            f"groups={name!r}."
            for name, count in self.per_level(fitted).items()
            if count > 1
        ]

    def standard_error(self, terms: np.ndarray) -> float:
        """Return that of the terms' mean, if only the groups are independent. NaN is left out."""
        is_known = ~np.isnan(terms)
        numbers, distinct = pd.factorize(self.numbers[is_known])
        if len(distinct) < 2:
            return np.nan
        sums = np.bincount(numbers, terms[is_known] - terms[is_known].mean())
        return float(np.sqrt(len(sums) * sums.var(ddof=1)) / is_known.sum())


def labels_of(model: ModelRecord, labels: Labels, argument: str) -> np.ndarray:
    """Return one label for each fitted row. The user may give one for each row of the table."""
    kept, source = model.survey.kept, model.source
    if labels is False:
        return np.arange(kept.sum())
    if isinstance(labels, str) and source is model.survey.table and not source.has(labels):
        raise DataError(
            f"A saved fit keeps only the columns that it uses, and so has no column {labels!r}. "
            f"Give {argument} as labels, or fit the table again."
        )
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


def unseen_rows(fitted: FittedModel, groups: Groups) -> Unseen:
    """Return the rows that other groups predict, and warn of any others."""
    for finding in unscored_rows(fitted, groups):
        warn(str(finding))
    return Unseen.left_out(fitted, groups.numbers)


def only_the_prior(others: str) -> str:
    """Say why rows have no score, given the words for the rows that were to predict them."""
    return f"{others} say nothing of some level or term there, which leaves only the vague prior"


def unscored_rows(fitted: FittedModel, groups: Groups) -> list[Finding]:
    """Name the rows that have no left-out prediction, and say why."""
    is_scored = fitted.left_out(groups.numbers).is_scored
    if is_scored.all():
        return []
    is_vague = ~is_scored & ~estimable_without_group(fitted.latent, groups.numbers)
    name_rows, findings = fitted.survey.rows.name_rows, []
    if is_vague.any():
        reason = only_the_prior("the other rows" if groups.are_single else "the other groups")
        problem = f"The scores leave out {name_rows(is_vague)}: {reason}."
        remedy = (
            "Pool such levels, or give them an IID effect instead. If there is none, look for an "
            "extreme covariate there."
        )
        findings.append(Finding("unscored", Gravity.HINT, problem, remedy, is_vague))
    if (is_unsolved := ~is_scored & ~is_vague).any():
        problem = (
            f"The scores leave out {name_rows(is_unsolved)}, as the model has no solution without "
            f"that {groups.noun}."
        )
        findings.append(Finding("unsolved", Gravity.DOUBT, problem, rows=is_unsolved))
    return findings
