"""The vertices that a triangulation starts from."""

import numpy as np
import shapely
from scipy.spatial import KDTree


def thinned(points: np.ndarray, cutoff: float) -> np.ndarray:
    """The numbers of points at least `cutoff` apart. Their order in the input plays no part."""
    order = np.lexsort(points.T)
    cells = np.floor(points[order] / (cutoff / 2)).astype(np.int64)
    kept = order[np.unique(cells[:, 0] * 2**31 + cells[:, 1], return_index=True)[1]]
    # Scattered ranks settle all clashes in a few rounds; sorted ones would form long chains.
    kept = kept[np.argsort(np.arange(len(kept)) * 0.6180339887 % 1)]
    clashes = KDTree(points[kept]).query_pairs(cutoff, output_type="ndarray")
    alive = np.ones(len(kept), dtype=bool)
    while len(clashes):
        beaten = np.zeros_like(alive)
        beaten[clashes[:, 1]] = True
        alive[clashes[~beaten[clashes[:, 0]], 1]] = False
        clashes = clashes[alive[clashes].all(axis=1)]
    return kept[alive]


def lattice(area: shapely.Geometry, spacing: float) -> np.ndarray:
    """Equilateral points inside an area, laid row by row so that a thin area costs little."""
    left, bottom, right, top = area.bounds
    rise = spacing * np.sqrt(3) / 2
    heights = np.arange(np.ceil(bottom / rise), top / rise) * rise
    if len(heights) == 0:
        return np.empty((0, 2))
    ends = np.stack(np.broadcast_arrays([left, right], heights[:, None]), axis=-1)
    runs = shapely.get_parts(shapely.intersection(shapely.multilinestrings(ends), area))
    start, height, stop, _ = shapely.bounds(runs[shapely.length(runs) > 0]).T
    shift = np.round(height / rise) % 2 / 2
    first = np.ceil(start / spacing - shift)
    counts = np.maximum(np.ceil(stop / spacing - shift) - first, 0).astype(int)
    steps = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    x = (np.repeat(first + shift, counts) + steps) * spacing
    return np.column_stack([x, np.repeat(np.round(height / rise) * rise, counts)])


def clear_of(points: np.ndarray, others: np.ndarray, distance: float) -> np.ndarray:
    """Whether each point is at least `distance` from all the others."""
    return np.isinf(KDTree(others).query(points, distance_upper_bound=distance)[0])
