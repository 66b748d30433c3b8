"""Mesh settings: their defaults, their checks, and the number of vertices that they imply.

A mesh has a fine inner zone around the data, and a coarse outer zone as a buffer. Once checked, all
lengths are fractions of the data's diameter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from meshes.errors import MeshError, warn
from meshes.hints import Lengths

VERTEX_LIMIT = 5_000_000
# Triangle may never finish above about 34 degrees.
_LARGEST_MIN_ANGLE = 33.0
# Vertices start at this fraction of the longest edge apart. The slack absorbs irregular neighbours.
SPACING = 0.85

DEFAULT_EDGE = 1 / 30
# The default outer edge is this multiple of the inner one, up to a limit.
_OUTER_EDGE_RATIO = 3.5
_LONGEST_DEFAULT_OUTER_EDGE = 0.25
_DEFAULT_INNER_OFFSET = 0.05
_DEFAULT_OUTER_OFFSET = 0.3
# The inner zone gets at most this share of an offset that is one number.
_INNER_SHARE_OF_OFFSET = 0.25
_SMALLEST_CUTOFF = 2e-5

# Longer lengths than these are probably in the wrong unit.
_LONGEST_PLAUSIBLE_EDGE = 2
_LARGEST_OFFSET = 100
# A shorter length than this counts as zero.
_NEGLIGIBLE_LENGTH = 1e-12


class Options(NamedTuple):
    """The arguments of `build_mesh`, unchecked, and in the unit of the coordinates."""

    max_edge: Lengths | None
    cutoff: float | None
    offset: Lengths | None
    min_angle: float
    max_vertices: int


@dataclass(frozen=True)
class Settings:
    """Checked settings. Lengths are fractions of `diameter`, and `hint` tells of their unit."""

    diameter: float
    inner_edge: float
    outer_edge: float
    inner_offset: float
    outer_offset: float
    cutoff: float
    min_angle: float
    max_vertices: int
    hint: str

    @classmethod
    def resolve(cls, options: Options, diameter: float, hint: str) -> "Settings":
        """Check the options, and fill in the defaults."""
        if not 0 <= options.min_angle <= _LARGEST_MIN_ANGLE:
            raise MeshError(
                f"min_angle={options.min_angle} cannot be met. "
                f"Use 0 to {_LARGEST_MIN_ANGLE:.0f} degrees."
            )
        if not 3 <= options.max_vertices <= VERTEX_LIMIT:
            raise MeshError(f"max_vertices must lie between 3 and {VERTEX_LIMIT:,}.")
        inner_edge, outer_edge = _resolve_edges(options.max_edge, diameter, hint)
        inner_offset, outer_offset = _resolve_offsets(options.offset, diameter)
        return cls(
            diameter=diameter,
            inner_edge=inner_edge,
            outer_edge=outer_edge,
            inner_offset=inner_offset,
            outer_offset=outer_offset,
            cutoff=_resolve_cutoff(options.cutoff, diameter, inner_edge),
            min_angle=float(options.min_angle),
            max_vertices=int(options.max_vertices),
            hint=hint,
        )

    def check_size(self, inner: shapely.Geometry, whole: shapely.Geometry) -> None:
        """Refuse, before any memory is taken, if the zones need too many vertices."""
        inner_count = _vertex_count(inner.area, inner.length, self.inner_edge)
        outer_count = _vertex_count(
            whole.area - inner.area, whole.length - inner.length, self.outer_edge
        )
        count = inner_count + outer_count
        if count > self.max_vertices:
            inner_edge = self.inner_edge * self.diameter
            outer_edge = self.outer_edge * self.diameter
            raise MeshError(
                f"max_edge=({inner_edge:.4g}, {outer_edge:.4g}) needs about {count:.2g} vertices "
                f"on an area {self.diameter:.4g} across; max_vertices is {self.max_vertices:,}. "
                f"{self.hint} Raise max_edge, or else max_vertices."
            )


def _vertex_count(area: float, perimeter: float, edge: float) -> float:
    """Estimate a zone's vertices: an equilateral lattice inside it, and a chain along its rim."""
    area_per_vertex = np.sqrt(3) / 2 * (SPACING * edge) ** 2
    return area / area_per_vertex + perimeter / edge


def _resolve_edges(max_edge: Lengths | None, diameter: float, hint: str) -> tuple[float, float]:
    """Return the longest edges of the inner and the outer zone."""
    edges = [DEFAULT_EDGE] if max_edge is None else _fractions("max_edge", max_edge, diameter)
    if min(edges) == 0:
        raise MeshError(
            f"max_edge={max_edge} is too small for an area {diameter:.4g} across. {hint}"
        )
    inner = edges[0]
    if inner > _LONGEST_PLAUSIBLE_EDGE:
        warn(f"max_edge={max_edge} exceeds the whole area, {diameter:.4g} across. Wrong unit?")
    if len(edges) == 2:
        return inner, edges[1]
    outer = min(_OUTER_EDGE_RATIO * inner, _LONGEST_DEFAULT_OUTER_EDGE)
    return inner, max(inner, outer)


def _resolve_offsets(offset: Lengths | None, diameter: float) -> tuple[float, float]:
    """Return how far the inner zone, and then the outer zone, reach."""
    if offset is None:
        return _DEFAULT_INNER_OFFSET, _DEFAULT_OUTER_OFFSET
    offsets = _fractions("offset", offset, diameter)
    if len(offsets) == 2:
        inner, outer = offsets
    else:
        total = offsets[0]
        inner = min(_DEFAULT_INNER_OFFSET, _INNER_SHARE_OF_OFFSET * total)
        outer = total - inner
    if inner + outer > _LARGEST_OFFSET:
        raise MeshError(
            f"offset={offset} dwarfs the area, which is {diameter:.4g} across. "
            "Give it in the unit of the coordinates."
        )
    return inner, outer


def _resolve_cutoff(cutoff: float | None, diameter: float, inner_edge: float) -> float:
    """Return the distance within which sites share a vertex."""
    if cutoff is None:
        fraction = inner_edge / 2
    else:
        fraction = _fractions("cutoff", cutoff, diameter, most=1)[0]
    return max(fraction, _SMALLEST_CUTOFF)


def _fractions(name: str, lengths: Lengths, diameter: float, most: int = 2) -> list[float]:
    """Check the option `name`, of up to `most` lengths. Return them over the diameter."""
    try:
        values = np.asarray(lengths, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    is_length = np.isfinite(values) & (values >= 0)
    if not 1 <= len(values) <= most or not is_length.all():
        forms = "a number, or (inner, outer)" if most == 2 else "a number"
        raise MeshError(f"{name}={lengths!r} must be {forms}, finite and not negative.")
    # They are rounded, so that another unit gives the very same mesh.
    return [
        float(f"{fraction:.6g}") if fraction > _NEGLIGIBLE_LENGTH else 0.0
        for fraction in values / diameter
    ]
