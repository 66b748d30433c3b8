"""What the public functions accept."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from spatialcoda.runtime.errors import DataError, listing


def checked_numbers(given: ArrayLike, what: str) -> np.ndarray:
    """Rows of finite numbers, or of NaN for missing ones."""
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} must be rows of numbers: {error}.") from error
    if values.ndim == 0 or values.shape[-1] == 0:
        raise DataError(f"{what} must be rows of numbers, not of shape {values.shape}.")
    refuse(np.isinf(values).any(axis=-1), given, f"{what} must be finite")
    return values


def checked_parts(parts: ArrayLike) -> np.ndarray:
    values = checked_numbers(parts, "Parts")
    refuse((values < 0).any(axis=-1), parts, "Parts must not be negative")
    empty = (np.nansum(values, axis=-1) == 0) & (values == 0).any(axis=-1)
    refuse(empty, parts, "No row may be all zero")
    return values


def refuse(broken: Any, given: Any, rule: str) -> None:
    """Name the rows that break a rule: by their labels, if they have any."""
    if len(rows := np.flatnonzero(broken)):
        labels = given.index[rows] if hasattr(given, "columns") else rows
        raise DataError(f"{rule}; see row{'s' * (len(rows) > 1)} {listing(labels.tolist())}.")
