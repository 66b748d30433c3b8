"""The mesh that a field builds for itself, and how it follows the fitted range.

Two lengths describe it. A short range needs shorter edges among the sites, and a long range needs
a wider buffer around them.
"""

from typing import NamedTuple

import numpy as np
import shapely

from meshes import Mesh, build_mesh
from meshes.coordinates import extent, reproject
from meshes.settings import DEFAULT_EDGE
from spatialcoda.components.fields.support import places_to_mesh
from spatialcoda.data.table import Table

# The fine zone reaches this far beyond the sites, and the buffer at first this far beyond that.
# Both are in diameters of the sites.
_INNER_OFFSET = 0.05
_OUTER_OFFSET = 0.3
# To meet the budget, the first mesh's edges grow by at most this factor.
_MOST_COARSENING = 2
# The buffer's edges are at least this many default edges long, and this many of them span it.
_OUTER_EDGE_FACTOR = 3.5
_EDGES_ACROSS_BUFFER = 4

# With fewer edges in one range than the first, a mesh is refined. It then aims at the second.
_TOO_FEW_EDGES = 5
ENOUGH_EDGES = 8
# One refinement divides the edges by at most this factor.
_MOST_REFINEMENT = 3
# A refinement is worth another fit only if it cuts the edges to this fraction.
_WORTHWHILE_FRACTION = 0.8

# A buffer of at most the first fraction of the range is widened. It then aims at the second.
_TOO_THIN_BUFFER = 0.5
_ENOUGH_BUFFER = 0.8

# Lengths change by whole powers of these ratios, so that rounding in a fit cannot change the mesh.
_EDGE_STEP = 1.1
_OFFSET_STEP = 1.5


class MeshLengths(NamedTuple):
    """The lengths that a default mesh was built with."""

    # The longest edge allowed among the sites.
    edge: float
    # The width of the buffer.
    offset: float


def coarsening(mesh: Mesh, budget: int) -> float:
    """Return the factor, of at least one, by which the edges should grow to meet the budget."""
    return np.clip(np.sqrt(len(mesh.vertices) / budget), 1, _MOST_COARSENING)


def first_lengths(diameter: float, coarsening: float) -> MeshLengths:
    """Return the lengths for sites of this diameter, before any range is known."""
    return MeshLengths(edge=DEFAULT_EDGE * diameter * coarsening, offset=_OUTER_OFFSET * diameter)


def resolves(edge: float, short_range: float) -> bool:
    """Say whether the edges are short enough for this range."""
    return short_range >= _TOO_FEW_EDGES * edge


def finer(
    lengths: MeshLengths, short_range: float, vertex_count: int, budget: int
) -> MeshLengths | None:
    """Shorten the edges for this range. Returns None if the budget allows too little gain."""
    wanted = short_range / ENOUGH_EDGES
    affordable = lengths.edge * np.sqrt(vertex_count / budget)
    edge = max(wanted, affordable, lengths.edge / _MOST_REFINEMENT)
    edge = _rounded_up(edge, lengths.edge, _EDGE_STEP)
    if edge > _WORTHWHILE_FRACTION * lengths.edge:
        return None
    return lengths._replace(edge=edge)


def wider(lengths: MeshLengths, long_range: float) -> MeshLengths | None:
    """Widen the buffer for this range. Returns None if it is wide enough already."""
    if lengths.offset > _TOO_THIN_BUFFER * long_range:
        return None
    offset = _rounded_up(_ENOUGH_BUFFER * long_range, lengths.offset, _OFFSET_STEP)
    return lengths._replace(offset=offset)


def rebuilt(old: Mesh, rows: Table, land: shapely.Geometry | None, lengths: MeshLengths) -> Mesh:
    """Build a mesh with these lengths, in the old one's CRS. A wider buffer has longer edges."""
    xy = reproject(places_to_mesh(rows), rows.crs, old.crs)
    diameter = extent(old.in_space(xy))
    outer_edge = max(
        lengths.edge,
        _OUTER_EDGE_FACTOR * DEFAULT_EDGE * diameter,
        lengths.offset / _EDGES_ACROSS_BUFFER,
    )
    mesh = build_mesh(
        xy,
        max_edge=(lengths.edge, outer_edge),
        offset=(_INNER_OFFSET * diameter, lengths.offset),
        barrier=land,
        sphere=old.spherical,
    )
    return type(mesh)(mesh.vertices, mesh.triangles, old.crs)


def _rounded_up(length: float, base: float, ratio: float) -> float:
    """Round a length up to `base` times a whole power of `ratio`."""
    return base * ratio ** np.ceil(np.log(length / base) / np.log(ratio))
