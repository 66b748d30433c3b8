"""Quality triangulation by Shewchuk's Triangle, repeated until no edge is too long."""

import locale
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from meshes.outline import PlanarGraph

if TYPE_CHECKING:
    from meshpy.triangle import MeshInfo

_MOST_ROUNDS = 40
# The locale belongs to the whole process, so threads take turns to change it.
_LOCALE_LOCK = threading.Lock()


class Triangulation(NamedTuple):
    """M × 2 coordinates, and T × 3 vertex numbers."""

    vertices: np.ndarray
    triangles: np.ndarray


def triangulate(
    graph: PlanarGraph,
    too_long: Callable[[np.ndarray], np.ndarray],
    min_angle: float,
    max_vertices: int,
) -> Triangulation | None:
    """Triangulate a graph, or return None if that takes too many vertices.

    The graph's vertices come first in the result. `too_long` judges an E × 2 × 2 array of edges'
    ends. Each round adds the midpoints of the edges that it rejects.
    """
    vertices, segments, holes = graph
    for _ in range(_MOST_ROUNDS):
        if len(vertices) >= max_vertices:
            return None
        output = _run_triangle(vertices, segments, holes, min_angle, max_vertices - len(vertices))
        if len(output.points) >= max_vertices:
            return None
        steiner_points = _to_array(output.points, width=2, dtype=float, skip=len(vertices))
        vertices = np.vstack([vertices, steiner_points])
        segments = _to_array(output.facets, width=2, dtype=int)
        triangles = _to_array(output.elements, width=3, dtype=int)

        # Each inner edge occurs once in each direction. Segments are short from the start.
        edges = np.column_stack([triangles.ravel(), triangles[:, [1, 2, 0]].ravel()])
        edges = edges[edges[:, 0] < edges[:, 1]]
        long_edges = edges[too_long(vertices[edges])]
        if len(long_edges) == 0:
            return Triangulation(vertices, triangles)
        midpoints = np.unique(vertices[long_edges].mean(axis=1), axis=0)
        vertices = np.vstack([vertices, midpoints])
    return None


def _run_triangle(
    vertices: np.ndarray, segments: np.ndarray, holes: np.ndarray, min_angle: float, most_added: int
) -> "MeshInfo":
    """Call Triangle once, and let it add at most `most_added` vertices."""
    # MeshPy's binary is under stricter licences, so only those who build a mesh load it.
    from meshpy import triangle

    graph = triangle.MeshInfo()
    graph.set_points(vertices.tolist())
    graph.set_facets(segments.tolist())
    graph.set_holes(holes.tolist())
    # The switch p keeps the segments, z counts from zero, Q is quiet, and q sets the least angle.
    # S caps the added vertices, so Triangle always ends.
    quality = f"q{min_angle:.3f}" if min_angle > 0 else ""
    switches = f"pzQ{quality}S{most_added}"
    output = triangle.MeshInfo()
    unused_voronoi = triangle.MeshInfo()
    with _LOCALE_LOCK, _c_numeric_locale():
        triangle.internals.triangulate(switches, graph, output, unused_voronoi, None)
    return output


@contextmanager
def _c_numeric_locale() -> Iterator[None]:
    """Use decimal points for a while, since Triangle reads its switches in the current locale."""
    original = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, original)


def _to_array(
    rows: Sequence[Sequence[float]], width: int, dtype: type, skip: int = 0
) -> np.ndarray:
    """Copy one of MeshPy's arrays into NumPy, without its first `skip` rows."""
    numbers = chain.from_iterable(rows[index] for index in range(skip, len(rows)))
    return np.fromiter(numbers, dtype).reshape(-1, width)
