"""Independent levels: Q = I, with one node for each level of a column.

A row takes its level's node. A level that was not fitted has no node, and gets an innovation of
variance one. In a table without the column, each row is such a level.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from spatialcoda.components.structure import (
    BindingContext,
    FixedStructure,
    Innovation,
    Projection,
    SavedNodes,
    indicator,
)
from spatialcoda.data.levels import checked_levels, level_numbers, new_levels
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import listing, warn


@dataclass(frozen=True, eq=False)
class IID(FixedStructure):
    """An independent effect for each level of a column. A new level gets the population's.

    Parameters
    ----------
    column : str
    sd : PCSd
    """

    column: str
    levels: pd.Index = field(init=False, repr=False)

    def bind(self, context: BindingContext) -> Self:
        levels = checked_levels(context.rows.column(self.column))
        return self.restore(context, {"levels": levels})

    def nodes(self) -> SavedNodes:
        return {"levels": self.levels}

    def restore(self, context: BindingContext, nodes: SavedNodes) -> Self:
        levels = nodes["levels"]
        identity = sparse.eye_array(len(levels))
        return self._with_precision(identity, supports=identity)._with(levels=levels)

    @property
    def optional_columns(self) -> tuple[str, ...]:
        return (self.column,)

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        if not table.has(self.column):
            ones = np.ones(len(table))
            no_nodes = sparse.csr_array((len(table), len(self.levels)))
            return Projection(no_nodes, ones > 0, Innovation.independent(ones, ones.cumsum()))
        column = table.column(self.column)
        node_of_row = level_numbers(self.levels, column)
        valid = column.notna().to_numpy()
        is_new = valid & (node_of_row < 0)
        innovation = Innovation.independent(is_new.astype(float), column.to_numpy())
        return Projection(indicator(node_of_row, len(self.levels)), valid, innovation)

    def check_new_rows(self, table: Table) -> None:
        if not table.has(self.column):
            warn(
                f"The rows have no column {self.column!r}, so each is predicted from the "
                "population, as a new level."
            )
            return
        new = new_levels(self.levels, table.column(self.column))
        if len(new):
            warn(
                f"New levels of {self.column!r} are predicted from the population: {listing(new)}."
            )
