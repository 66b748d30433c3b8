"""Rounding errors in the parts."""

import numpy as np


def rounding_errors(values: np.ndarray, single: bool) -> np.ndarray:
    """What a subtraction such as 100 − a − b leaves of a zero, and no true trace.

    It is as small as the last bits of the row's sum. It is also negative, or has only a few
    bits, or stands alone: a part that truly fades away has values just above and far below.
    """
    sizes = np.abs(np.nan_to_num(values))
    sizes /= np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
    last_bits = 4e-7 if single else 2e-15
    small = (sizes > 1e-5 * last_bits) & (sizes < last_bits)
    fading = ((sizes > 0) & ~small & (sizes < 1e5 * last_bits)).any(axis=0) | single
    few_bits = np.frexp(np.nan_to_num(values))[0] * 2**10 % 1 == 0
    small &= sizes.max(axis=0, initial=0) > 1e4 * last_bits
    return small & ((values < 0) | few_bits | ~fading)


def whole_counts(values: np.ndarray) -> np.ndarray:
    """Without the rounding errors of counts that were rebuilt from shares."""
    nearest = values.round()
    return np.where(np.abs(values - nearest) <= np.minimum(1e-6 * nearest, 1e-3), nearest, values)
