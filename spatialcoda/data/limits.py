"""Detection limits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialcoda.data.columns import folded
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, check_choice


def limit_columns(table: Table, parts: Sequence[str], given: Any) -> dict[str, np.ndarray]:
    """Detection limits as ``<part>_limit`` columns: those given, or else the table's own."""
    if isinstance(given, pd.DataFrame) and not given.index.equals(table.index):
        if not (given.index.is_unique and table.index.isin(given.index).all()):
            raise DataError("A table of detection_limits must have the data's index.")
        given = given.loc[table.index]
    present = {folded(column) for column in table.frame.columns}
    limits: dict[str, Any] = {
        part: f"{part}_limit" for part in parts if folded(f"{part}_limit") in present
    }
    try:
        if isinstance(given, Mapping | pd.Series | pd.DataFrame):
            for part in given.keys():  # noqa: SIM118 - iterating a Series gives its values
                check_choice("part in detection_limits", part, parts)
                limits[part] = given[part]
        elif given is not None:
            cells = np.broadcast_to(np.asarray(given, dtype=float), (len(table), len(parts)))
            limits = dict(zip(parts, cells.T, strict=True))
        return {
            f"{part}_limit": table.numbers(limit)
            if isinstance(limit, str)
            else np.broadcast_to(np.asarray(limit, dtype=float), len(table))
            for part, limit in limits.items()
        }
    except DataError:
        raise
    except (TypeError, ValueError) as error:
        raise DataError(
            "detection_limits must be a dict by part, one number for each part, or one for each "
            f"cell ({len(table)} × {len(parts)})."
        ) from error
