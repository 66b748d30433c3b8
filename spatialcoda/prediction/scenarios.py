"""A change, and a mean over depths, are weighted sums of one place's predictions:

    Σ_s w_s g(η_s),    where g gives the shares, the expected shares or the log-ratios.

Each *scenario* s is a set of covariates. `over` makes one for each combination of its values, and
their weights sum to one. A `baseline` repeats those with its own values, and with the opposite
weights. A *stacked* table has all the scenarios of its first row, then of its second, and so on.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_list_like, is_scalar

from spatialcoda.data.columns import kind_of
from spatialcoda.data.table import Table
from spatialcoda.formula.survey import Survey
from spatialcoda.runtime.errors import DataError, check_choice

# Each value is a constant, a column of values or a layer.
Baseline: TypeAlias = Mapping[str, object]
Over: TypeAlias = Mapping[str, Sequence[Hashable] | np.ndarray]

# A place's covariance has the square of this many scenarios.
_MOST_SCENARIOS = 200


def baseline_name(name: str) -> str:
    """Return the name of the column or layer that holds a covariate's baseline."""
    return f"{name} (baseline)"


@dataclass(frozen=True)
class Scenarios:
    """The values to average over, and the baseline: by default, the one scenario as it is given.

    The baseline's values are kept only until they are among a table's columns, or are layers.
    """

    over: dict[str, list[Hashable]] = field(default_factory=dict)
    baseline: Baseline = field(default_factory=dict)

    @classmethod
    def of(cls, survey: Survey, baseline: Baseline | None, over: Over | None) -> "Scenarios":
        """Check the user's two arguments."""
        examples = {"baseline": "{'year': 1991}", "over": "{'depth': [5, 15, 25]}"}
        for argument, given in {"baseline": baseline, "over": over}.items():
            if given is not None and not (isinstance(given, Mapping) and len(given)):
                raise DataError(f"{argument} must be a dict, such as {examples[argument]}.")
            for name in given or ():
                check_choice(f"covariate for {argument}", name, survey.usable_columns)
        for name, values in (over or {}).items():
            is_list = is_list_like(values) and len(values) > 0 and all(map(is_scalar, values))
            if not is_list or any(map(pd.isna, values)):
                raise DataError(f"over needs a list of values for {name!r}, none missing.")

        lists = {name: list(values) for name, values in (over or {}).items()}
        count = math.prod(map(len, lists.values()))
        if count > _MOST_SCENARIOS:
            raise DataError(
                f"over makes {count:,} sets of covariates; the limit is {_MOST_SCENARIOS}. A "
                "smooth curve needs only a few values."
            )
        return cls(lists, dict(baseline or {}))

    def __len__(self) -> int:
        return len(self.weights)

    def __bool__(self) -> bool:
        return bool(self.over or self.baseline)

    @property
    def weights(self) -> np.ndarray:
        count = math.prod(map(len, self.over.values()))
        return np.repeat([1, -1] if self.baseline else [1], count) / count

    @property
    def changed(self) -> set[str]:
        """The covariates that differ between the scenarios."""
        return {*self.over, *self.baseline}

    @property
    def first_values(self) -> dict[str, Hashable]:
        """These fill the columns of `over`, which the user need not give."""
        return {name: values[0] for name, values in self.over.items()}

    def without_values(self) -> "Scenarios":
        """Return a copy that is small enough to send to a worker."""
        return replace(self, baseline=dict.fromkeys(self.baseline))

    def completed(self, table: Table) -> Table:
        """Add the columns that `stacked` reads. They then follow any selection of the rows."""
        if not self:
            return table
        table = table.assign(self.first_values)
        table.require(list(self.baseline))
        columns = {
            baseline_name(name): _for_each_row(table, name, values)
            for name, values in self.baseline.items()
        }
        return table.assign(columns)

    def stacked(self, table: Table) -> Table:
        """Return a completed table with a row for each scenario of each of its rows."""
        if not self:
            return table
        settings = [dict(zip(self.over, one, strict=True)) for one in product(*self.over.values())]
        by_scenario: dict[str, list[pd.Series]] = {}
        for name in self.changed:
            by_scenario[name] = [
                pd.Series(one[name], table.index) if name in one else table.column(name)
                for one in settings
            ]
            if name in self.baseline:
                by_scenario[name] += [table.column(baseline_name(name))] * len(settings)
            elif self.baseline:
                by_scenario[name] *= 2
        rows = np.repeat(np.arange(len(table)), len(self))
        order = rows + len(table) * np.tile(np.arange(len(self)), len(table))
        columns = {name: pd.concat(pieces).array[order] for name, pieces in by_scenario.items()}
        return table.take(rows).assign(columns)

    def in_all(self, marks: np.ndarray) -> np.ndarray:
        """Mark the rows whose scenarios are all marked, in a stacked table."""
        return np.asarray(marks.reshape(-1, len(self)).all(axis=1))

    def in_words(self) -> dict[str, str]:
        """Describe the two arguments, for a raster's attributes."""
        over = "; ".join(f"{name}={', '.join(map(str, one))}" for name, one in self.over.items())
        baseline = "; ".join(
            f"{name}={value}" if is_scalar(value) else name for name, value in self.baseline.items()
        )
        return {key: text for key, text in {"over": over, "baseline": baseline}.items() if text}


AS_GIVEN = Scenarios()


def _for_each_row(table: Table, name: str, values: object) -> object:
    """Return a baseline's constant as it is, and a column in the order of the rows."""
    if isinstance(values, str) and kind_of(table.column(name)) == "numbers":
        # For a covariate of numbers, text is a column's name or else a factor's level.
        return table.column(values).array if table.has(values) else values
    if is_scalar(values):
        return values
    column = table.aligned(cast(ArrayLike, values))
    if np.shape(column) != (len(table),):
        raise DataError(
            f"The baseline of {name!r} must be one value, a column's name, or one value for each "
            f"of the {len(table)} rows."
        )
    return pd.Series(column).array
