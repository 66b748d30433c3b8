"""Treats zeros so that log-ratios exist, and chooses the reference part.

For N rows of D shares y, with detection limits d as shares:

    multiplicative replacement   a zero becomes δ = 0.65 d, and any other share y (1 − Σ δ)
    shrinkage                    every share becomes (y (N − 1) + 1/D) / N

The first keeps the row's total. A few trace elements have no common total, and their limits can
even exceed their sum. Where Σ δ is large, such a row gains the δ, and is closed again.

NaN marks a missing part. A row is closed over the parts that it has.
"""

import numpy as np
from numpy.typing import ArrayLike

from spatialcoda.runtime.errors import DataError
from spatialcoda.simplex.checks import checked_parts, refuse

SHRINK_THRESHOLD = 1.5e-8
FRACTION_OF_LIMIT = 0.65
# Without a limit, this quantile of a part's positive shares stands in. The smallest would let one
# stray value make outliers of all the zeros (benchmarks/defaults.py).
_LIMIT_QUANTILE = 0.05
# Rows have a common total if theirs differ by less than this fraction. Without one, keeping a
# row's total may take up to the second fraction from what was measured.
_SAME_TOTAL, _MOST_TAKEN = 0.1, 0.2
# Variances that agree to so many decimals are tied, and the first of those parts is chosen.
_TIE_DECIMALS = 12


def replace_zeros(parts: ArrayLike, limits: ArrayLike | None = None) -> np.ndarray:
    """Return shares with each zero set to 0.65 of its limit, and the rest of its row scaled to fit.

    Parameters
    ----------
    parts : array_like
        A table of rows by parts.
    limits : array_like, optional
        A detection limit for each part or for each cell, in the unit of `parts`. Where one is NaN,
        or none is given, the 5% quantile of the part's positive shares stands in.

    Examples
    --------
    >>> replace_zeros([[0, 50, 50]], limits=[2, 2, 2]).round(4).tolist()
    [[0.013, 0.4935, 0.4935]]
    """
    values = _checked_table(parts)
    totals = np.nansum(values, axis=1, keepdims=True)
    shares = values / totals
    try:
        # None becomes NaN here.
        limit_shares = np.broadcast_to(np.asarray(limits, dtype=float), values.shape) / totals
    except (TypeError, ValueError) as error:
        raise DataError("limits must hold one number for each part, or for each cell.") from error
    limit_shares = np.where(np.isnan(limit_shares), assumed_limits(shares), limit_shares)

    is_zero = shares == 0
    has_limit = (limit_shares > 0) & np.isfinite(limit_shares)
    rule = "A zero needs a positive limit, or other rows with its part"
    refuse((is_zero & ~has_limit).any(axis=1), parts, rule)

    replacements = np.where(is_zero, limit_shares, 0.0) * FRACTION_OF_LIMIT
    added = replacements.sum(axis=1, keepdims=True)
    has_common_total = np.ptp(np.quantile(totals, [0.1, 0.9])) < _SAME_TOTAL * np.median(totals)
    keeps_total = added < (1 if has_common_total else _MOST_TAKEN)
    closed_again = (shares + replacements) / (1 + added)
    return np.where(keeps_total, shares * (1 - added) + replacements, closed_again)


def assumed_limits(shares: np.ndarray) -> np.ndarray:
    """Return the share that serves as each part's limit. It is NaN if none is positive."""
    positive = (part[part > 0] for part in shares.T)
    return np.array([np.quantile(one, _LIMIT_QUANTILE) if len(one) else np.nan for one in positive])


def shrink_zeros(parts: ArrayLike, threshold: float = SHRINK_THRESHOLD) -> np.ndarray:
    """Return shares, all moved to (y(N − 1) + 1/D)/N if any is close to 0 or 1.

    Parameters
    ----------
    parts : array_like
        A table of N rows by D parts.
    threshold : float
        How close a share must be. If none is, the rows are only closed.
    """
    shares = _shares(parts)
    at_boundary = (shares <= threshold) | (shares >= 1 - threshold)
    if not at_boundary.any():
        return shares
    row_count = len(shares)
    part_counts = np.isfinite(shares).sum(axis=1, keepdims=True)
    return (shares * (row_count - 1) + 1 / part_counts) / row_count


def choose_reference(parts: ArrayLike) -> int:
    """Return the position of the part whose log share varies least.

    Only the parts that have the fewest zeros and missing values are considered.
    """
    logs = np.ma.log(np.ma.masked_invalid(_shares(parts)))
    gap_counts = np.ma.count_masked(logs, axis=0)
    has_fewest_gaps = gap_counts == gap_counts.min()
    variances = np.where(has_fewest_gaps, logs.var(axis=0).filled(np.inf), np.inf)
    return int(np.argmin(variances.round(_TIE_DECIMALS)))


def _shares(parts: ArrayLike) -> np.ndarray:
    """Check a table, and close each row over the parts that it has."""
    values = _checked_table(parts)
    return values / np.nansum(values, axis=1, keepdims=True)


def _checked_table(parts: ArrayLike) -> np.ndarray:
    """Return the parts as a matrix of floats, in which every row has at least one."""
    values = checked_parts(parts)
    if values.ndim != 2 or values.size == 0:
        raise DataError(f"The parts must be a table of rows by parts, not of shape {values.shape}.")
    refuse(np.isnan(values).all(axis=1), parts, "No row may lack all its parts")
    return values
