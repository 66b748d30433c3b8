"""Mesh settings: defaults, checks, and the vertex count that they imply."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from meshes.errors import MeshError, warn

VERTEX_LIMIT = 5_000_000
# Triangle may never finish above about 34 degrees.
_STEEPEST_ANGLE = 33.0
# Lattice spacing over the longest edge allowed: the slack absorbs irregular neighbours.
SPACING = 0.85
DEFAULT_EDGE = 1 / 30
_SMALLEST_CUTOFF = 2e-5


@dataclass(frozen=True)
class Settings:
    """Checked settings. Lengths are fractions of `diameter`."""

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
    def resolve(
        cls,
        diameter: float,
        max_edge: Any,
        cutoff: Any,
        offset: Any,
        min_angle: float,
        max_vertices: int,
        hint: str,
    ) -> "Settings":
        """Fill in the defaults. `hint` is about the unit."""
        if not 0 <= min_angle <= _STEEPEST_ANGLE:
            raise MeshError(
                f"min_angle={min_angle} cannot be met. Use 0 to {_STEEPEST_ANGLE:.0f} degrees."
            )
        if not 3 <= max_vertices <= VERTEX_LIMIT:
            raise MeshError(f"max_vertices must lie between 3 and {VERTEX_LIMIT:,}.")
        edges = _lengths("max_edge", max_edge, diameter) or [DEFAULT_EDGE]
        if min(edges) == 0:
            raise MeshError(
                f"max_edge={max_edge} is too small for an area {diameter:.4g} across. {hint}"
            )
        if edges[0] > 2:
            warn(f"max_edge={max_edge} exceeds the whole area, {diameter:.4g} across. Wrong unit?")
        if len(edges) == 1:
            edges.append(max(edges[0], min(3.5 * edges[0], 0.25)))
        offsets = _lengths("offset", offset, diameter) or [0.05, 0.3]
        if len(offsets) == 1:
            inner = min(0.05, offsets[0] / 4)
            offsets = [inner, offsets[0] - inner]
        if sum(offsets) > 100:
            raise MeshError(
                f"offset={offset} dwarfs the area, which is {diameter:.4g} across. "
                "Give it in the unit of the coordinates."
            )
        apart = _lengths("cutoff", cutoff, diameter, most=1) or [edges[0] / 2]
        return cls(
            diameter,
            edges[0],
            edges[1],
            offsets[0],
            offsets[1],
            max(apart[0], _SMALLEST_CUTOFF),
            float(min_angle),
            int(max_vertices),
            hint,
        )

    def check_size(self, inner: shapely.Geometry, whole: shapely.Geometry) -> None:
        """Refuse before any memory is taken, if the zones need too many vertices."""
        count = sum(
            area / (np.sqrt(3) / 2 * (SPACING * edge) ** 2) + length / edge
            for area, length, edge in [
                (inner.area, inner.length, self.inner_edge),
                (whole.area - inner.area, whole.length - inner.length, self.outer_edge),
            ]
        )
        if count > self.max_vertices:
            inner_edge, outer_edge = np.multiply([self.inner_edge, self.outer_edge], self.diameter)
            raise MeshError(
                f"max_edge=({inner_edge:.4g}, {outer_edge:.4g}) needs about {count:.2g} vertices "
                f"on an area {self.diameter:.4g} across; max_vertices is {self.max_vertices:,}. "
                f"{self.hint} Raise max_edge, or else max_vertices."
            )


def _lengths(name: str, given: Any, diameter: float, most: int = 2) -> list[float]:
    if given is None:
        return []
    try:
        values = np.asarray(given, dtype=float).ravel()
    except (TypeError, ValueError):
        values = np.empty(0)
    if not 1 <= len(values) <= most or not (np.isfinite(values) & (values >= 0)).all():
        forms = "a number, or (inner, outer)" if most == 2 else "a number"
        raise MeshError(f"{name}={given!r} must be {forms}, finite and not negative.")
    # Rounded, so that another unit gives the very same mesh.
    return [float(f"{value:.6g}") if value > 1e-12 else 0.0 for value in values / diameter]
