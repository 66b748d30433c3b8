"""Treatments of zeros, and the choice of reference. NaN marks a missing part."""

import numpy as np
from numpy.typing import ArrayLike

from spatialcoda.runtime.errors import DataError
from spatialcoda.simplex.checks import checked_parts, refuse

SHRINK_THRESHOLD = 1.5e-8
_FRACTION_OF_LIMIT = 0.65


def replace_zeros(parts: ArrayLike, limits: ArrayLike | None = None) -> np.ndarray:
    """Shares with each zero set to 0.65 of its limit, and the rest of its row scaled to fit.

    `limits` are in the unit of `parts`. Where one is NaN, or none is given, the part's
    smallest positive share stands in.

    >>> replace_zeros([[0, 50, 50]], limits=[2, 2, 2]).round(4).tolist()
    [[0.013, 0.4935, 0.4935]]
    """
    values = _table(parts)
    totals = np.nansum(values, axis=1, keepdims=True)
    shares = values / totals
    smallest = np.where(shares > 0, shares, np.inf).min(axis=0)
    try:
        given = np.broadcast_to(np.asarray(limits, dtype=float), values.shape) / totals
    except (TypeError, ValueError) as error:
        raise DataError("limits must hold one number for each part, or for each cell.") from error
    filled = np.where(shares == 0, np.where(np.isnan(given), smallest, given), 0.0)
    unusable = (shares == 0) & ~((filled > 0) & np.isfinite(filled))
    refuse(
        unusable.any(axis=1), parts, "A zero needs a positive limit, or other rows with its part"
    )
    filled *= _FRACTION_OF_LIMIT
    left = 1 - filled.sum(axis=1, keepdims=True)
    if (left <= 0).any():
        raise DataError(
            f"In {(left <= 0).sum()} rows the replacements for zeros exceed the whole. "
            "Give detection_limits in the data's unit, or pool rare parts."
        )
    return shares * left + filled


def shrink_zeros(parts: ArrayLike, threshold: float = SHRINK_THRESHOLD) -> np.ndarray:
    """Shares, all moved to (y(N − 1) + 1/D)/N if any is within `threshold` of 0 or 1."""
    values = _table(parts)
    shares = values / np.nansum(values, axis=1, keepdims=True)
    if not ((shares <= threshold) | (shares >= 1 - threshold)).any():
        return shares
    present = np.isfinite(shares).sum(axis=1, keepdims=True)
    return (shares * (len(shares) - 1) + 1 / present) / len(shares)


def choose_reference(parts: ArrayLike) -> int:
    """The position of the part whose log share varies least, of those with fewest zeros or gaps."""
    values = _table(parts)
    logs = np.ma.log(np.ma.masked_invalid(values / np.nansum(values, axis=1, keepdims=True)))
    absent = np.ma.count_masked(logs, axis=0)
    variances = np.where(absent == absent.min(), logs.var(axis=0).filled(np.inf), np.inf)
    return int(np.argmin(variances.round(12)))


def _table(parts: ArrayLike) -> np.ndarray:
    values = checked_parts(parts)
    if values.ndim != 2 or values.size == 0:
        raise DataError(f"The parts must be a table of rows by parts, not of shape {values.shape}.")
    refuse(np.isnan(values).all(axis=1), parts, "No row may lack all its parts")
    return values
