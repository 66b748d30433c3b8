"""Independent levels: Q = I, with one node for each level of a column, or of several.

A row takes its level's node. A level that was not fitted has no node, and gets an innovation of
variance one. In a table without a column, each row is such a level.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from spatialcoda.components.priors import PCSd
from spatialcoda.components.structure import (
    BindingContext,
    FixedStructure,
    Innovation,
    Projection,
    SavedNodes,
    indicator,
)
from spatialcoda.data.levels import checked_levels, level_numbers
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, listing, warn


@dataclass(frozen=True, eq=False, init=False)
class IID(FixedStructure):
    """An independent effect for each level of a column. A new level gets the population's.

    Parameters
    ----------
    column : str, or several
        With several, as in ``IID("site", "plot")``, each combination is a level.
    sd : PCSd
    """

    column: str | Sequence[str]
    levels: pd.Index = field(init=False, repr=False)

    def __init__(self, column: str | Sequence[str], *more: str, sd: PCSd | None = None) -> None:
        names = (*column, *more) if isinstance(column, list | tuple) else (column, *more)
        if not names or not all(isinstance(name, str) for name in names):
            raise DataError(f"IID needs the names of columns, not {column!r:.60}.")
        # The class is frozen, so it refuses plain assignment.
        object.__setattr__(self, "column", names if len(names) > 1 else names[0])
        super().__init__(sd=sd)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,) if isinstance(self.column, str) else tuple(self.column)

    @property
    def optional_columns(self) -> tuple[str, ...]:
        return self.columns

    def bind(self, context: BindingContext) -> Self:
        columns = [context.rows.column(name) for name in self.columns]
        levels = [checked_levels(column) for column in columns]
        if len(columns) == 1:
            return self.restore(context, {"levels": levels[0]})
        codes = np.unique(list(map(level_numbers, levels, columns)), axis=1)
        return self.restore(context, {"levels": pd.MultiIndex(levels, codes)})

    def nodes(self) -> SavedNodes:
        return {"levels": self.levels}

    def restore(self, context: BindingContext, nodes: SavedNodes) -> Self:
        levels = nodes["levels"]
        identity = sparse.eye_array(len(levels))
        return self._with_precision(identity, supports=identity)._with(levels=levels)

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        if not all(map(table.has, self.columns)):
            ones = np.ones(len(table))
            no_nodes = sparse.csr_array((len(table), len(self.levels)))
            return Projection(no_nodes, ones > 0, Innovation.independent(ones, ones.cumsum()))
        labels, node_of_row, is_new = self._matched(table)
        numbers = labels.groupby(list(labels), sort=False, observed=True).ngroup().to_numpy()
        innovation = Innovation.independent(is_new.astype(float), numbers)
        valid = is_new | (node_of_row >= 0)
        return Projection(indicator(node_of_row, len(self.levels)), valid, innovation)

    def check_new_rows(self, table: Table) -> None:
        if absent := [name for name in self.columns if not table.has(name)]:
            warn(
                f"The rows have no column {absent[-1]!r}, so each is predicted from the "
                "population, as a new level."
            )
            return
        labels, _, is_new = self._matched(table)
        if is_new.any():
            distinct = labels[is_new].drop_duplicates()
            new = (
                distinct.iloc[:, 0] if len(self.columns) == 1 else distinct.itertuples(False, None)
            )
            warn(
                f"New levels of {':'.join(self.columns)!r} are predicted from the population: "
                f"{listing(new)}."
            )

    def _matched(self, table: Table) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
        """Return the rows' labels; their nodes, or -1; and whether each has a new level."""
        labels = pd.DataFrame({name: table.column(name).array for name in self.columns})
        of_nodes, of_rows = [], []
        for position, name in enumerate(self.columns):
            codes, levels = pd.factorize(self.levels.get_level_values(position))
            of_nodes.append(codes)
            of_rows.append(level_numbers(levels, labels[name]))
        nodes = pd.MultiIndex.from_arrays(of_nodes).get_indexer(pd.MultiIndex.from_arrays(of_rows))
        return labels, nodes, labels.notna().all(axis=1).to_numpy() & (nodes < 0)
