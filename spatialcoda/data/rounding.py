"""Recognises the rounding errors that the user's own arithmetic left in the parts.

A part computed as 100 − a − b may be 1e-14 where it should be zero, and its logarithm is then a
gross outlier. A count rebuilt as share × total may be 6.9999999 where it should be 7.
"""

import numpy as np

# The last few bits of a row's sum are worth this share of it, in single and in double precision.
_ROUNDOFF_SINGLE = 4e-7
_ROUNDOFF_DOUBLE = 2e-15
# These three are multiples of that roundoff. An error exceeds the first. A part that has other
# values below the second is fading away. A part that never exceeds the third is a true trace.
_SMALLEST_ERROR = 1e-5
_FADING_BELOW = 1e5
_TRACE_BELOW = 1e4
# Cancellation leaves no more significant bits than this.
_CANCELLED_BITS = 10

_COUNT_RELATIVE_TOLERANCE = 1e-6
_COUNT_ABSOLUTE_TOLERANCE = 1e-3


def rounding_errors(values: np.ndarray, *, single_precision: bool) -> np.ndarray:
    """Mark the cells that hold what a subtraction left of a zero, and no true trace.

    Such a cell is as small as the last bits of its row's sum. It is also negative, or has only a
    few bits, or stands alone: a part that truly fades away has values just above and far below.
    """
    filled = np.nan_to_num(values)
    shares = np.abs(filled)
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    roundoff = _ROUNDOFF_SINGLE if single_precision else _ROUNDOFF_DOUBLE
    near_roundoff = (shares > _SMALLEST_ERROR * roundoff) & (shares < roundoff)
    part_is_large = shares.max(axis=0, initial=0) > _TRACE_BELOW * roundoff

    otherwise_tiny = (shares > 0) & ~near_roundoff & (shares < _FADING_BELOW * roundoff)
    # Single precision's roundoff is the size of a true trace, so standing alone proves nothing.
    part_may_fade = otherwise_tiny.any(axis=0) | single_precision

    mantissas, _ = np.frexp(filled)
    has_few_bits = (mantissas * 2**_CANCELLED_BITS) % 1 == 0
    return near_roundoff & part_is_large & ((values < 0) | has_few_bits | ~part_may_fade)


def whole_counts(values: np.ndarray) -> np.ndarray:
    """Round the counts that miss a whole number by no more than a rounding error."""
    nearest = values.round()
    tolerance = np.minimum(_COUNT_RELATIVE_TOLERANCE * nearest, _COUNT_ABSOLUTE_TOLERANCE)
    return np.where(np.abs(values - nearest) <= tolerance, nearest, values)
