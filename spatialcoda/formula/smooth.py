"""Turns a term s(a, b, …) into penalised columns of X, in the same way for any rows.

Its arguments become the standard columns z of `numerics.scaling`, and those the two bases of
`numerics.bases`. A factor gives an indicator of each level. Those are only centred, so that a rare
level weighs little and a new one does no harm.
"""

import math
import re
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialcoda.data.levels import checked_levels, level_numbers
from spatialcoda.data.table import Table
from spatialcoda.formula import checks
from spatialcoda.formula.syntax import smooth_arguments
from spatialcoda.formula.terms import Terms, columns_of
from spatialcoda.numerics.bases import Bases
from spatialcoda.numerics.scaling import Scaling
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import DataError, listing
from spatialcoda.runtime.threads import blocks, thread_map

_MOST_ARGUMENTS = 5000
_MOST_LEVELS = 2000
# The bases have at most these columns, and this share of them is linear (benchmarks/limesoda.py).
_MOST_COLUMNS, _LINEAR_SHARE = 100, 0.6
# A fit costs the cube of its coefficients. So many predictors get fewer columns, down to the least.
_MOST_COEFFICIENTS, _LEAST_COLUMNS = 400, 30
# The kernel of so many rows stays in the cache.
_BLOCK_ROWS = 512


def column_budget(predictor_count: int) -> float:
    """Return how many columns of X a smooth term may have."""
    return float(np.clip(_MOST_COEFFICIENTS / predictor_count, _LEAST_COLUMNS, _MOST_COLUMNS))


class Arguments(NamedTuple):
    """What a smooth term reads: bare columns, columns inside C(), and any other expressions."""

    bare: list[str]
    declared: list[str]
    expressions: list[str]

    @classmethod
    def of(cls, text: str, table: Table) -> "Arguments":
        """Sort the term's arguments. A column's name needs no backticks, whatever it holds."""
        written = list(dict.fromkeys(smooth_arguments(text)))
        if len(written) > _MOST_ARGUMENTS:
            raise DataError(
                f"s() has {len(written):,} columns; the limit is {_MOST_ARGUMENTS:,}. Average "
                "neighbouring bands, or take every second one."
            )
        arguments = cls([], [], [])
        for argument in written:
            if re.fullmatch(r"`[^`]+`|[\w. ]+", argument) or table.has(argument):
                arguments.bare.append(argument.strip("`"))
            elif factor := re.fullmatch(r"(?:C|factor)\s*\(\s*(`[^`]+`|[\w. ]+?)\s*\)", argument):
                arguments.declared.append(factor[1].strip("`"))
            elif not argument or re.match(r"\w+\s*=(?!=)", argument):
                raise DataError(
                    f"s() takes only columns, as in s(elev, twi), and not {argument!r}. It has no "
                    "options, and learns its own smoothness. For a curve that differs between "
                    "groups, make the group one more column."
                )
            else:
                arguments.expressions.append(f"0 + {argument}")
        return arguments

    def columns(self, table: Table) -> list[str]:
        """Return the names of the table's columns that they read."""
        in_expressions = [name for side in self.expressions for name in columns_of(side, table)]
        return list(dict.fromkeys([*self.bare, *self.declared, *in_expressions]))


@dataclass(frozen=True, eq=False)
class Inputs:
    """The means to read a smooth term's values from any rows.

    They are the `numeric` columns, those of the `expressions`, and the indicators of `levels`.
    """

    numeric: list[str]
    expressions: list[Terms]
    levels: dict[str, pd.Index]

    @classmethod
    def learn(cls, arguments: Arguments, table: Table) -> "Inputs":
        """Decide which columns are factors."""
        others = table.not_plain_numbers(arguments.bare)
        factors = [name for name in others if checks.is_factor_term(table.column(name))]
        levels = {name: checked_levels(table.column(name)) for name in factors + arguments.declared}
        for name, of_factor in levels.items():
            checks.check_level_count(name, len(of_factor), _MOST_LEVELS)
        numeric = [name for name in arguments.bare if name not in factors]
        checks.warn_of_missing_codes(table, numeric)
        return cls(numeric, [Terms.learn(side, table) for side in arguments.expressions], levels)

    @cached_property
    def groups(self) -> dict[str, slice]:
        """Return each argument's positions among the values."""
        widths = dict.fromkeys(self.numeric, 1)
        widths |= {terms.side.removeprefix("0 + "): len(terms.names) for terms in self.expressions}
        for name, levels in self.levels.items():
            widths[f"C({name})" if name in widths else name] = len(levels)
        ends = np.cumsum([0, *widths.values()]).tolist()
        return {name: slice(*run) for name, run in zip(widths, pairwise(ends), strict=True)}

    def values(self, table: Table) -> np.ndarray:
        """Return the values, with NaN where one is missing."""
        pieces = [table.matrix(self.numeric), *(terms.raw(table) for terms in self.expressions)]
        for name, levels in self.levels.items():
            column = table.column(name)
            indicators = level_numbers(levels, column)[:, None] == np.arange(len(levels))
            pieces.append(np.where(column.isna().to_numpy()[:, None], np.nan, indicators))
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)


@dataclass(frozen=True, eq=False)
class Smooth:
    """One smooth term, as learned from complete training rows.

    Attributes
    ----------
    columns
        The names of the table's columns that it reads.
    """

    columns: list[str]
    inputs: Inputs
    scaling: Scaling
    bases: Bases

    @classmethod
    def learn(cls, arguments: Arguments, table: Table, most_columns: float) -> "Smooth":
        """Learn the term, and refuse one that is constant."""
        inputs = Inputs.learn(arguments, table)
        values = inputs.values(table)
        varies = checks.varies(values.mean(axis=0), values.std(axis=0))
        if not varies.any():
            raise DataError(
                f"All that s() reads is constant: {listing(inputs.groups)}. Leave the term out."
            )
        is_number = np.arange(len(varies)) < len(varies) - sum(map(len, inputs.levels.values()))
        scaling = Scaling.of(values, varies & is_number)
        # A constant may differ between rows by rounding.
        scaling.powered_multiplier[~varies] = 0
        most_linear = math.ceil(_LINEAR_SHARE * most_columns)
        most_curved = max(int(most_columns) - most_linear, 1)
        bases = Bases.of(scaling.applied(values), most_linear, most_curved)
        return cls(arguments.columns(table), inputs, scaling, bases)

    @property
    def size(self) -> int:
        """The number of its columns in X."""
        return sum(self.bases.sizes.values())

    @cached_property
    def constant_arguments(self) -> list[str]:
        """Return the arguments that had one value in all fitted rows, and so do nothing."""
        multiplier = self.scaling.powered_multiplier
        return [name for name, group in self.inputs.groups.items() if not multiplier[group].any()]

    def matrix(self, table: Table) -> np.ndarray:
        """Return its columns of X, with NaN in the rows that have a missing value."""
        values = self.inputs.values(table)
        matrix = np.empty((len(table), self.size))

        def fill(block: slice) -> None:
            matrix[block] = self.bases.at(self.scaling.applied(values[block]))

        list(thread_map(fill, blocks(len(table), _BLOCK_ROWS), waiting=8))
        return matrix

    def mean_squared_changes(
        self, table: Table, coefficients: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return how far the term moves when each argument in turn is shuffled among the rows."""
        z = self.scaling.applied(self.inputs.values(table))
        groups = list(self.inputs.groups.values())
        return self.bases.mean_squared_changes(z, rng.permutation(z), groups, coefficients)
