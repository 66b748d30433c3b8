"""The mesh that a field builds for itself."""

from typing import TYPE_CHECKING

from meshes import Mesh, build_mesh
from meshes.coordinates import extent
from meshes.settings import DEFAULT_EDGE
from spatialcoda.data.table import Table

if TYPE_CHECKING:
    from spatialcoda.components.fields.matern import Matern


def rebuilt(like: "Matern", rows: Table, edge: float, offset: float) -> Mesh:
    """With the CRS of the default mesh. A wider buffer has longer edges."""
    old, land = like.mesh, None if like.barrier is None else like.barrier[0]
    across = extent(old.in_space(xy := rows.coordinates(old.crs)))
    edges = edge, max(edge, 3.5 * DEFAULT_EDGE * across, offset / 4)
    mesh = build_mesh(
        xy, max_edge=edges, offset=(0.05 * across, offset), barrier=land, sphere=old.spherical
    )
    return type(mesh)(mesh.vertices, mesh.triangles, old.crs)
