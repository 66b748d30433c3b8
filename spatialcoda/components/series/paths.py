"""The innovations at times that have no node, as one path through those times.

Given its nodes, a process of first order is an independent Markov bridge in each gap, and beyond
each end. For times s < t in one of those, its covariance is ρ(t − s) f(s) g(t). So with q = f / g,

    the correlation of s and t is ρ(t − s) √(q(s) / q(t)).

A walk of second order is Markov in its slope v and value u together. Over a step h,

    Δv ~ N(0, h),    Δu − h · (the mean of the two slopes) ~ N(0, h³ / 12).

From a start at zero, its values at s < t have the correlation √r (3 − r) / 2, with r = s / t.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from spatialcoda.components.structure import Innovation

# Times that differ by a rounding error would give a correlation of one, and a singular step.
_GREATEST_CORRELATION = 1 - 1e-14


def bridges(
    times: np.ndarray,
    knots: np.ndarray,
    variance: np.ndarray,
    f: np.ndarray,
    g: np.ndarray,
    rho: Callable[[np.ndarray], np.ndarray] = np.ones_like,
) -> Innovation | None:
    """Return the innovation of a process of first order, from each row's variance, f and g."""
    innovation = Innovation.independent(variance, times)
    if innovation is None:
        return None
    uncertain = np.flatnonzero(variance > 0)
    new_times, first = np.unique(times[uncertain], return_index=True)
    q = f[uncertain[first]] / g[uncertain[first]]
    gaps = np.searchsorted(knots, new_times)

    def correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        s, t = np.minimum(one, other), np.maximum(one, other)
        return (gaps[s] == gaps[t]) * rho(new_times[t] - new_times[s]) * np.sqrt(q[s] / q[t])

    correlations = correlation(np.arange(len(q) - 1), np.arange(1, len(q)))
    correlations = correlations.clip(-_GREATEST_CORRELATION, _GREATEST_CORRELATION)
    sds = np.sqrt(1 - np.append(0, correlations) ** 2)
    steps = sparse.diags_array([1 / sds, -correlations / sds[1:]], offsets=[0, -1], format="csr")
    group = np.searchsorted(new_times, times).clip(max=len(new_times) - 1)
    return replace(innovation, group=group, steps=steps, correlation=correlation)


def integrated_walks(overshoots: np.ndarray, scale: float) -> Innovation | None:
    """Return a second-order walk's departures from its two last slopes.

    The `overshoots` are the distances beyond the last knot, or with a minus before the first.
    """
    innovation = Innovation.independent(np.abs(overshoots) ** 3 / 3 / scale, overshoots)
    if innovation is None:
        return None
    group, is_uncertain = np.zeros(len(overshoots), dtype=int), np.abs(overshoots) > 0
    sides: list[sparse.sparray] = []
    for distances in (overshoots, -overshoots):
        is_beyond = distances > 0
        if is_beyond.any():
            distinct, numbers = np.unique(distances[is_beyond], return_inverse=True)
            # A side's slopes come first, and then its values.
            group[is_beyond] = sum(side.shape[0] for side in sides) + len(distinct) + numbers
            sides.append(_second_order_steps(distinct))
    steps = sparse.block_diag(sides, format="csr")
    reaches = np.ones(steps.shape[0])
    reaches[group[is_uncertain]] = overshoots[is_uncertain]

    def correlation(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        # The two sides are independent, and their reaches have opposite signs.
        ratios = reaches[one] / reaches[other]
        ratios = np.minimum(ratios, 1 / ratios).clip(0)
        return np.sqrt(ratios) * (3 - ratios) / 2

    return replace(innovation, group=group, steps=steps, correlation=correlation)


def _second_order_steps(distances: np.ndarray) -> sparse.sparray:
    """Return the steps of the slopes, and of the values over their sds, from a start at zero."""
    h = np.diff(distances, prepend=0)
    same, previous = sparse.eye_array(len(h)), sparse.eye_array(len(h), k=-1)
    of_values = (same - previous) @ sparse.diags_array(np.sqrt(distances**3 / 3))
    of_slopes = sparse.diags_array(-h / 2) @ (same + previous)
    changes = sparse.block_array([[same - previous, None], [of_slopes, of_values]])
    return sparse.diags_array(np.append(h, h**3 / 12) ** -0.5) @ changes
