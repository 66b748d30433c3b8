"""Intrinsic precisions made proper: a sparse basis for "sums to zero", and unit scale."""

from typing import Any

import numpy as np
from scipy import sparse

from spatialcoda.linalg import Cholesky, Pattern


def zero_sum_basis(groups: np.ndarray, order: np.ndarray, weights: Any = 1.0) -> sparse.csr_array:
    """Orthonormal Haar wavelets that span the vectors with a zero sum in every group.

    Each halves a run of `order`, so a row has about log₂ n entries and the engine needs no
    constraints. A group of one node has no sum to fix, and keeps a column of its own.
    Sums and lengths count each node `weights` times.
    """
    order = order[np.argsort(groups[order], kind="stable")]
    sizes = np.bincount(groups)
    stop = np.repeat(np.cumsum(sizes), sizes)
    start = stop - np.repeat(sizes, sizes)
    place = np.arange(len(order))
    before = np.append(0, np.cumsum(np.broadcast_to(weights, len(order))[order]))
    alone = stop - start == 1
    # A wavelet is numbered by the place at which it splits its run.
    entries = [(order[alone], place[alone], np.ones(alone.sum()))]
    while (split := stop - start > 1).any():
        middle = (start + stop + 1) // 2
        left = place < middle
        own = np.where(left, before[middle] - before[start], before[stop] - before[middle])
        whole = before[stop] - before[start]
        height = np.sqrt((whole - own) / (own * whole))
        entries.append((order[split], middle[split], np.where(left, height, -height)[split]))
        start, stop = np.where(left, start, middle), np.where(left, middle, stop)
    rows, splits, values = map(np.concatenate, zip(*entries, strict=True))
    used, columns = np.unique(splits, return_inverse=True)
    return sparse.csr_array((values, (rows, columns)), shape=(len(order), len(used)))


def intrinsic_variances(
    precision: sparse.sparray, pins: np.ndarray, null_vectors: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """The diagonal of a singular precision's pseudo-inverse.

    In each group, the columns of `null_vectors` are orthogonal and span the null space.
    Pinning as many nodes makes the matrix proper; projecting then removes the pins' trace.
    """
    pinned = precision + sparse.diags_array(np.bincount(pins, minlength=len(groups)).astype(float))
    pattern = Pattern.of(pinned)
    factor = Cholesky(pattern, pattern.values(pinned))

    def group_sums(values: np.ndarray) -> np.ndarray:
        return np.bincount(groups, values)[groups]

    null = [vector / np.sqrt(group_sums(vector**2)) for vector in null_vectors.T]
    variances = factor.selected_inverse[pattern.rows == pattern.columns]
    for vector in null:
        solved = factor.solve(vector)
        inner = sum(other * group_sums(other * solved) for other in null)
        variances += vector * (inner - 2 * solved)
    return variances
