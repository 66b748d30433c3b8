"""Quality triangulation with Triangle, refined until no edge is too long."""

import locale
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np
from meshpy import triangle

_ROUNDS = 40


def triangulate(
    vertices: np.ndarray,
    segments: np.ndarray,
    holes: np.ndarray,
    too_long: Callable[[np.ndarray], np.ndarray],
    min_angle: float,
    max_vertices: int,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Vertices, the given ones first, and triangles; None if that takes too many vertices.

    `too_long` judges an E × 2 × 2 array of edges' ends.
    """
    for _ in range(_ROUNDS):
        if len(vertices) >= max_vertices:
            return None
        result = _run_triangle(vertices, segments, holes, min_angle, max_vertices - len(vertices))
        if len(result.points) >= max_vertices:
            return None
        vertices = np.vstack([vertices, _array(result.points, 2, float, skip=len(vertices))])
        segments = _array(result.facets, 2, int)
        triangles = _array(result.elements, 3, int)
        # Each inner edge occurs once in each direction. Segments are short from the start.
        edges = np.column_stack([triangles.ravel(), triangles[:, [1, 2, 0]].ravel()])
        edges = edges[edges[:, 0] < edges[:, 1]]
        long = edges[too_long(vertices[edges])]
        if len(long) == 0:
            return vertices, triangles
        vertices = np.vstack([vertices, np.unique(vertices[long].mean(axis=1), axis=0)])
    return None


def _run_triangle(
    vertices: np.ndarray, segments: np.ndarray, holes: np.ndarray, min_angle: float, spare: int
) -> Any:
    given, result = triangle.MeshInfo(), triangle.MeshInfo()
    given.set_points(vertices.tolist())
    given.set_facets(segments.tolist())
    given.set_holes(holes.tolist())
    # The S switch caps the added vertices, so Triangle always ends.
    quality = f"q{min_angle:.3f}" if min_angle > 0 else ""
    with _decimal_points():
        triangle.internals.triangulate(
            f"pzQ{quality}S{spare}", given, result, triangle.MeshInfo(), None
        )
    return result


@contextmanager
def _decimal_points() -> Iterator[None]:
    """Triangle reads its switches in the C library's locale."""
    before = locale.setlocale(locale.LC_NUMERIC)
    locale.setlocale(locale.LC_NUMERIC, "C")
    try:
        yield
    finally:
        locale.setlocale(locale.LC_NUMERIC, before)


def _array(rows: Any, width: int, dtype: type, skip: int = 0) -> np.ndarray:
    numbers = chain.from_iterable(map(rows.__getitem__, range(skip, len(rows))))
    return np.fromiter(numbers, dtype).reshape(-1, width)
