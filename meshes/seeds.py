"""The vertices that a triangulation starts from: thinned sites, and a lattice between them."""

import numpy as np
import shapely
from scipy.spatial import KDTree

# The fractional parts of its multiples are spread evenly, and far from their predecessors.
_GOLDEN_FRACTION = 0.6180339887
# A grid cell's key is its column times this, plus its row.
_CELL_KEY_BASE = 2**31


def thinned(points: np.ndarray, cutoff: float) -> np.ndarray:
    """Return the indices of a subset of the points that are at least `cutoff` apart.

    The points' order in the input plays no part.
    """
    candidates = _one_per_cell(points, cutoff / 2)
    # Scattered ranks settle all clashes in a few rounds; sorted ones would form long chains.
    ranks = np.arange(len(candidates)) * _GOLDEN_FRACTION % 1
    candidates = candidates[np.argsort(ranks)]

    # In each round, a point with no earlier rival stays, and its later rivals go.
    clashes = KDTree(points[candidates]).query_pairs(cutoff, output_type="ndarray")
    kept = np.ones(len(candidates), dtype=bool)
    while len(clashes):
        earlier, later = clashes.T
        has_earlier_rival = np.zeros_like(kept)
        has_earlier_rival[later] = True
        kept[later[~has_earlier_rival[earlier]]] = False
        clashes = clashes[kept[earlier] & kept[later]]
    return candidates[kept]


def lattice(area: shapely.Geometry, spacing: float) -> np.ndarray:
    """Return the points of an equilateral lattice that lie inside an area.

    They are laid row by row, so that a thin area costs little.
    """
    left, bottom, right, top = area.bounds
    row_spacing = spacing * np.sqrt(3) / 2
    heights = np.arange(np.ceil(bottom / row_spacing), top / row_spacing) * row_spacing
    if len(heights) == 0:
        return np.empty((0, 2))

    # The area cuts each row into runs.
    row_ends = np.stack(np.broadcast_arrays([left, right], heights[:, None]), axis=-1)
    runs = shapely.get_parts(shapely.intersection(shapely.multilinestrings(row_ends), area))
    run_left, run_height, run_right, _ = shapely.bounds(runs[shapely.length(runs) > 0]).T
    row_numbers = np.round(run_height / row_spacing)

    # Odd rows are shifted by half of the spacing.
    shifts = row_numbers % 2 / 2
    first_columns = np.ceil(run_left / spacing - shifts)
    end_columns = np.ceil(run_right / spacing - shifts)
    counts = np.maximum(end_columns - first_columns, 0).astype(int)
    run_starts = np.cumsum(counts) - counts
    steps_along_run = np.arange(counts.sum()) - np.repeat(run_starts, counts)
    x = (np.repeat(first_columns + shifts, counts) + steps_along_run) * spacing
    y = np.repeat(row_numbers * row_spacing, counts)
    return np.column_stack([x, y])


def clear_of(points: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
    """Return whether each point is at least `distance` from all the others."""
    nearest_distances, _ = KDTree(others).query(points, distance_upper_bound=distance)
    return np.isinf(nearest_distances)


def _one_per_cell(points: np.ndarray, cell_size: float) -> np.ndarray:
    """Return the index of the lowest point in each occupied cell of a square grid."""
    order = np.lexsort(points.T)
    cells = np.floor(points[order] / cell_size).astype(np.int64)
    keys = cells[:, 0] * _CELL_KEY_BASE + cells[:, 1]
    _, first_in_cell = np.unique(keys, return_index=True)
    return order[first_in_cell]
