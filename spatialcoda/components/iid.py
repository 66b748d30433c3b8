"""Independent levels."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from spatialcoda.components.structure import (
    BindingContext,
    FixedStructure,
    Innovation,
    Projection,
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
        return self.restore(context, {"levels": checked_levels(context.rows.column(self.column))})

    def nodes(self) -> dict[str, Any]:
        return {"levels": self.levels}

    def restore(self, context: BindingContext, nodes: dict[str, Any]) -> Self:
        unit = sparse.eye_array(len(nodes["levels"]))
        return self._with_precision(unit, unit, levels=nodes["levels"])

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        column = table.column(self.column)
        nodes, valid = level_numbers(self.levels, column), column.notna().to_numpy()
        innovation = Innovation.independent(1.0 * (valid & (nodes < 0)), column.to_numpy())
        return Projection(indicator(nodes, len(self.levels)), valid, innovation)

    def review(self, table: Table) -> None:
        if len(new := new_levels(self.levels, table.column(self.column))):
            warn(
                f"New levels of {self.column!r} are predicted from the population: {listing(new)}."
            )
