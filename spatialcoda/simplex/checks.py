"""Checks the arrays that the public functions on compositions are given."""

from typing import TYPE_CHECKING, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from spatialcoda.runtime.errors import DataError, listing

if TYPE_CHECKING:
    import pandas as pd


def checked_numbers(rows: ArrayLike, subject: str) -> np.ndarray:
    """Return rows of finite floats, with NaN for missing ones. Messages call them `subject`."""
    try:
        values = np.asarray(rows, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{subject} must be rows of numbers: {error}.") from error
    if values.ndim == 0 or values.shape[-1] == 0:
        raise DataError(f"{subject} must be rows of numbers, not of shape {values.shape}.")
    refuse(np.isinf(values).any(axis=-1), rows, f"{subject} must be finite")
    return values


def checked_parts(parts: ArrayLike) -> np.ndarray:
    """Return compositions as floats. Refuse negative parts, and rows that hold only zeros."""
    values = checked_numbers(parts, "Parts")
    refuse((values < 0).any(axis=-1), parts, "Parts must not be negative")
    # A row in which every part is missing sums to zero too, but is allowed.
    all_zero = (np.nansum(values, axis=-1) == 0) & (values == 0).any(axis=-1)
    refuse(all_zero, parts, "No row may be all zero")
    return values


def refuse(breaks_rule: ArrayLike, rows: ArrayLike, rule: str) -> None:
    """Raise an error that names the rows that break a rule: by their labels, if they have any."""
    positions = np.flatnonzero(breaks_rule)
    if len(positions) == 0:
        return
    labels = rows.index[positions] if is_frame(rows) else positions
    noun = "rows" if len(positions) > 1 else "row"
    raise DataError(f"{rule}; see {noun} {listing(labels.tolist())}.")


def is_frame(rows: object) -> TypeGuard["pd.DataFrame"]:
    """Say whether the rows are a DataFrame, without importing pandas."""
    return hasattr(rows, "columns") and hasattr(rows, "iloc")
