"""Turns detection limits, in any form that users give, into columns called ``<part>_limit``.

As columns of the table, the limits follow its rows through every selection.
"""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from spatialcoda.data.columns import normalised_name
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import DataError, check_choice

# One part's limit is a number, a number for each row, or the name of a column.
PartLimit: TypeAlias = ArrayLike | str
# The limits are keyed by part, or else they broadcast to rows × parts.
DetectionLimits: TypeAlias = Mapping[str, PartLimit] | pd.Series | pd.DataFrame | ArrayLike


def limit_name(part: str) -> str:
    """Return the name of the column that holds a part's detection limits."""
    return f"{part}_limit"


def limit_columns(
    table: Table, parts: Sequence[str], detection_limits: DetectionLimits | None
) -> dict[str, np.ndarray]:
    """Return a column for each part with limits. `detection_limits` overrides the table's."""
    if isinstance(detection_limits, pd.DataFrame):
        detection_limits = _aligned_frame(detection_limits, table.index)
    try:
        if detection_limits is None:
            limits = _limits_in_table(table, parts)
        elif isinstance(detection_limits, Mapping | pd.Series | pd.DataFrame):
            limits = _limits_in_table(table, parts) | _keyed_limits(parts, detection_limits)
        else:
            shape = len(table), len(parts)
            cells = np.broadcast_to(np.asarray(detection_limits, dtype=float), shape)
            limits = dict(zip(parts, cells.T, strict=True))
        return {limit_name(part): _as_column(table, limit) for part, limit in limits.items()}
    except DataError:
        # This is a ValueError too, and its message is the more exact.
        raise
    except (TypeError, ValueError) as error:
        raise DataError(
            "detection_limits must be a dict by part, one number for each part, or one for each "
            f"cell ({len(table)} × {len(parts)})."
        ) from error


def _aligned_frame(limits: pd.DataFrame, index: pd.Index) -> pd.DataFrame:
    """Return the rows of a table of limits in the order of the data's index."""
    if limits.index.equals(index):
        return limits
    if not (limits.index.is_unique and index.isin(limits.index).all()):
        raise DataError("A table of detection_limits must have the data's index.")
    return limits.loc[index]


def _limits_in_table(table: Table, parts: Sequence[str]) -> dict[str, PartLimit]:
    """Return the column's name for each part whose limits are already in the table."""
    labels = {normalised_name(label) for label in table.frame.columns}
    return {part: limit_name(part) for part in parts if normalised_name(limit_name(part)) in labels}


def _keyed_limits(
    parts: Sequence[str], by_part: "Mapping[str, PartLimit] | pd.Series | pd.DataFrame"
) -> dict[str, PartLimit]:
    """Return the limits as a dict. Refuse a key that is no part."""
    limits = {}
    for part in by_part.keys():  # noqa: SIM118 - iterating a Series gives its values
        check_choice("part in detection_limits", part, parts)
        limits[part] = by_part[part]
    return limits


def _as_column(table: Table, limit: PartLimit) -> np.ndarray:
    if isinstance(limit, str):
        return table.numbers(limit)
    return np.broadcast_to(np.asarray(limit, dtype=float), len(table))
