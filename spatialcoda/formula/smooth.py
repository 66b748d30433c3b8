"""Turns a term s(a, b, …) into penalised columns of X, in the same way for any rows.

Its arguments become the standard columns z of `numerics.scaling`, and those the two bases of
`numerics.bases`. A factor gives an indicator of each level. Those are only centred, so that a rare
level weighs little and a new one does no harm.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from spatialcoda.data.levels import checked_levels, level_numbers
from spatialcoda.data.table import Table
from spatialcoda.formula import checks
from spatialcoda.formula.syntax import quoted, smooth_arguments
from spatialcoda.formula.terms import Terms, columns_of
from spatialcoda.numerics.bases import BLOCK_ROWS, Bases
from spatialcoda.numerics.scaling import Scaling, varied
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import DataError, listing, note
from spatialcoda.runtime.threads import blocks, thread_map

_MOST_ARGUMENTS = 5000
_MOST_LEVELS = 2000
# The bases have at most these columns, and this share of them is linear (benchmarks/limesoda.py).
_LARGEST_BASES, _LINEAR_SHARE = 100, 0.6
# A fit costs the cube of its coefficients, so many predictors get smaller bases.
_MOST_COEFFICIENTS, _SMALLEST_BASES = 400, 30
_NAME = r"""`[^`]+`|"[^"]+"|'[^']+'|[\w. ]+?"""


def size_of_bases(predictor_count: int) -> int:
    """Return how many columns of X a smooth term may have."""
    return min(max(_MOST_COEFFICIENTS // predictor_count, _SMALLEST_BASES), _LARGEST_BASES)


class Arguments(NamedTuple):
    """What a smooth term reads: bare columns, columns inside C(), and any other expressions."""

    bare: list[str]
    declared: list[str]
    expressions: list[str]

    @classmethod
    def of(cls, text: str, table: Table) -> "Arguments":
        """Sort the term's arguments, and leave out the columns that are constant."""
        written = list(dict.fromkeys(smooth_arguments(text)))
        if len(written) > _MOST_ARGUMENTS:
            raise DataError(
                f"s() has {len(written):,} columns; the limit is {_MOST_ARGUMENTS:,}. Average "
                "neighbouring bands, or take every second one."
            )
        bare, declared, expressions = [], [], []
        for argument in written:
            if re.fullmatch(_NAME, argument) or table.has(argument):
                bare.append(_unquoted(argument))
            elif factor := re.fullmatch(rf"(?:C|factor)\s*\(\s*({_NAME})\s*\)", argument):
                declared.append(_unquoted(factor[1]))
            else:
                _check_expression(argument)
                expressions.append(f"0 + {argument}")

        constant = _constant_columns(table, bare + declared)
        bare, declared = (
            [name for name in one if name not in constant] for one in (bare, declared)
        )
        if not (bare or declared or expressions):
            raise _all_constant(constant)
        if constant:
            note(f"s() does without the columns that are constant or empty: {listing(constant)}.")
        return cls(bare, declared, expressions)

    def columns(self, table: Table) -> list[str]:
        """Return the names of the table's columns that they read."""
        in_expressions = [name for side in self.expressions for name in columns_of(side, table)]
        return list(dict.fromkeys([*self.bare, *self.declared, *in_expressions]))


def _unquoted(name: str) -> str:
    return name[1:-1] if name[0] == name[-1] and name[0] in "`'\"" else name


def _check_expression(argument: str) -> None:
    """Refuse an option, and a list of columns that lacks its commas."""
    if not argument or re.match(r"\w+\s*=(?!=)", argument):
        raise DataError(
            f"s() takes only columns, as in s(elev, twi), and not {quoted(argument)}. It has no "
            "options, and learns its own smoothness. For a curve that differs between groups, "
            "make the group one more column."
        )
    if not re.fullmatch(r"[\w.]+\s*\(.*\)", argument):
        raise DataError(
            f"Cannot read {quoted(argument)} in s(). Put commas between columns, arithmetic "
            "inside I(), and unusual names inside backticks."
        )


def _constant_columns(table: Table, names: list[str]) -> dict[str, None]:
    others = table.not_plain_numbers(names)
    numeric = [name for name in names if name not in others]
    constant = list(compress(numeric, ~varied(table.matrix(numeric))))
    return dict.fromkeys(constant + [name for name in others if table.column(name).nunique() < 2])


def _all_constant(names: Iterable[str]) -> DataError:
    return DataError(f"All that s() reads is constant: {listing(names)}. Leave the term out.")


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

    @property
    def first_indicator(self) -> int:
        return len(self.numeric) + sum(len(terms.names) for terms in self.expressions)

    def values(self, table: Table) -> np.ndarray:
        """Return the values, with NaN where one is missing."""
        pieces = [table.matrix(self.numeric), *(terms.raw(table) for terms in self.expressions)]
        for name, levels in self.levels.items():
            column = table.column(name)
            indicators = level_numbers(levels, column)[:, None] == np.arange(len(levels))
            pieces.append(np.where(column.isna().to_numpy()[:, None], np.nan, indicators))
        return pieces[0] if len(pieces) == 1 else np.hstack(pieces)


class Evaluated(NamedTuple):
    """A smooth term's columns of X, and the remainder of each of its bases, at some rows."""

    columns: np.ndarray
    remainders: np.ndarray


@dataclass(frozen=True, eq=False)
class Smooth:
    """One smooth term, as learned from complete training rows. It reads the table's `columns`."""

    columns: list[str]
    inputs: Inputs
    scaling: Scaling
    bases: Bases

    @classmethod
    def learn(cls, arguments: Arguments, table: Table, size: int) -> "Smooth":
        """Learn a term with `size` columns of X at most."""
        inputs = Inputs.learn(arguments, table)
        values = inputs.values(table)
        if not varied(values).any():
            raise _all_constant(inputs.groups)
        scaling = Scaling.of(values, np.arange(values.shape[1]) < inputs.first_indicator)
        most_linear = max(round(_LINEAR_SHARE * size), 1)
        bases = Bases.of(scaling.applied(values), most_linear, max(size - most_linear, 1))
        return cls(arguments.columns(table), inputs, scaling, bases)

    @property
    def size(self) -> int:
        """The number of its columns in X."""
        return sum(self.bases.sizes.values())

    def at(self, table: Table) -> Evaluated:
        """Evaluate it. A row that has a missing value gets NaN."""
        values = self.inputs.values(table)
        # A new level has no indicator among the values.
        known_levels = values[:, self.inputs.first_indicator :].sum(axis=1)
        novelty = len(self.inputs.levels) - known_levels
        found = Evaluated(np.empty((len(table), self.size)), np.empty((len(table), 2)))

        def fill(block: slice) -> None:
            z = self.scaling.applied(values[block])
            found.columns[block], found.remainders[block] = self.bases.at(z, novelty[block])

        list(thread_map(fill, blocks(len(table), BLOCK_ROWS), waiting=8))
        return found

    def waves(self, table: Table) -> np.ndarray:
        """Return the rows' unit vectors, whose inner products correlate their remainders."""
        return np.nan_to_num(self.bases.waves(self.scaling.applied(self.inputs.values(table))))

    def mean_squared_changes(
        self, table: Table, coefficients: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return how far the term moves when each argument in turn is shuffled among the rows."""
        z = self.scaling.applied(self.inputs.values(table))
        groups = list(self.inputs.groups.values())
        return self.bases.mean_squared_changes(z, rng.permutation(z), groups, coefficients)
