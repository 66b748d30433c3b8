"""The two steps that make an intrinsic precision R proper, for the walks and the ICAR.

R is singular, since it ignores a constant. The field is therefore written as Z u, where the
columns of Z are a sparse, orthonormal basis of the vectors that sum to zero. The nodes u have

    Q = c Zᵀ R Z,    c = the geometric mean of the diagonal of R⁺,

where R⁺ is the pseudo-inverse. That scale c gives the field a typical variance of one.
"""

import numpy as np
from scipy import sparse

from spatialcoda.linalg import Cholesky, Pattern


def zero_sum_basis(
    groups: np.ndarray, order: np.ndarray, weights: float | np.ndarray = 1.0
) -> sparse.csr_array:
    """Return orthonormal Haar wavelets that span the vectors with a zero sum in every group.

    Each wavelet halves a run of `order`: it is a positive constant on the left half, and a
    negative one on the right. So a row has about log₂ n entries, and the engine needs no
    constraints. A group of one node has no sum to fix, and keeps a column of its own.
    Sums and lengths count each node `weights` times.
    """
    # The arrays below follow this order, in which each group is one run of positions.
    order = order[np.argsort(groups[order], kind="stable")]
    position = np.arange(len(order))
    weight_before = np.append(0, np.cumsum(np.broadcast_to(weights, len(order))[order]))

    # Each position lies in the run start:stop, which is at first its whole group.
    sizes = np.bincount(groups)
    stop = np.repeat(np.cumsum(sizes), sizes)
    start = stop - np.repeat(sizes, sizes)

    # A wavelet is labelled by the position at which it splits its run.
    alone = stop - start == 1
    rows = [order[alone]]
    labels = [position[alone]]
    values = [np.ones(alone.sum())]

    splits = stop - start > 1
    while splits.any():
        middle = (start + stop + 1) // 2
        on_left = position < middle
        half_start = np.where(on_left, start, middle)
        half_stop = np.where(on_left, middle, stop)

        # These heights give the wavelet a sum of zero and a length of one.
        run_weight = weight_before[stop] - weight_before[start]
        half_weight = weight_before[half_stop] - weight_before[half_start]
        height = np.sqrt((run_weight - half_weight) / (half_weight * run_weight))

        rows.append(order[splits])
        labels.append(middle[splits])
        values.append(np.where(on_left, height, -height)[splits])
        start, stop = half_start, half_stop
        splits = stop - start > 1

    distinct_labels, columns = np.unique(np.concatenate(labels), return_inverse=True)
    entries = (np.concatenate(values), (np.concatenate(rows), columns))
    return sparse.csr_array(entries, shape=(len(order), len(distinct_labels)))


def intrinsic_variances(
    precision: sparse.sparray, pins: np.ndarray, null_vectors: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """Return the diagonal of a singular precision's pseudo-inverse.

    In each group, the columns of `null_vectors` are orthogonal and span the null space. Adding
    one to the diagonal at as many nodes, the `pins`, makes the matrix proper, with an inverse Σ.
    Projecting out the normalised null vectors N then removes all trace of the pins:

        R⁺ = (I − NNᵀ) Σ (I − NNᵀ).
    """
    pin_counts = np.bincount(pins, minlength=len(groups))
    pinned = precision + sparse.diags_array(pin_counts.astype(float))
    pattern = Pattern.of(pinned)
    factor = Cholesky(pattern, pattern.values(pinned))

    def group_sums(values: np.ndarray) -> np.ndarray:
        """Give each node the sum over its group."""
        return np.bincount(groups, values)[groups]

    unit_vectors = [vector / np.sqrt(group_sums(vector**2)) for vector in null_vectors.T]
    variances = factor.selected_inverse[pattern.rows == pattern.columns]
    for vector in unit_vectors:
        # Each column n of N adds n ∘ (NNᵀΣn − 2Σn) to the diagonal of Σ.
        solved = factor.solve(vector)
        projected = sum(other * group_sums(other * solved) for other in unit_vectors)
        variances += vector * (projected - 2 * solved)
    return variances
