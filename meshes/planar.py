"""The flat mesh of an area."""

import numpy as np
import shapely

from meshes import outline, seeds
from meshes.errors import MeshError, warn
from meshes.settings import SPACING, Settings
from meshes.triangulate import triangulate


def mesh_area(
    area: shapely.Geometry,
    land: shapely.Geometry,
    sites: np.ndarray,
    far: np.ndarray,
    settings: Settings,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vertices, triangles, and which sites are the first vertices."""
    inner = whole = outline.widened(area, settings.inner_offset)
    rim_edge = settings.inner_edge
    if settings.outer_offset > 0:
        whole = outline.widened(inner.convex_hull, settings.outer_offset)
        rim_edge = settings.outer_edge if settings.outer_offset > rim_edge else rim_edge
    if far.any():
        radius = max(settings.outer_offset, settings.inner_edge)
        whole = whole.union(outline.widened(shapely.multipoints(sites[far]), radius))
    settings.check_size(inner, whole)
    coast = outline.coast(land, whole, settings.inner_edge)
    rim, segments, holes = outline.planar_graph(whole, coast, SPACING * rim_edge)
    shapely.prepare([inner, rim_line := shapely.union(whole.boundary, coast)])

    def off_rim(xy: np.ndarray, distance: float) -> np.ndarray:
        clear = seeds.clear_of(xy, rim, distance + rim_edge)
        clear[~clear] = ~shapely.dwithin(rim_line, shapely.points(xy[~clear]), distance)
        return clear

    def too_long(ends: np.ndarray) -> np.ndarray:
        length = np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1)
        suspect = np.flatnonzero(length > min(settings.inner_edge, settings.outer_edge))
        fine = shapely.intersects(inner, shapely.linestrings(ends[suspect]))
        limit = np.full(len(ends), np.inf)
        limit[suspect] = np.where(fine, settings.inner_edge, settings.outer_edge)
        return length > limit

    chosen = seeds.thinned(sites, settings.cutoff)
    chosen = chosen[off_rim(sites[chosen], settings.cutoff / 2)]
    vertices = np.vstack([sites[chosen], rim])
    reach = outline.widened(inner, settings.inner_edge).intersection(whole)
    for zone, edge in [(reach, settings.inner_edge), (whole - reach, settings.outer_edge)]:
        if zone.area > 0:
            fill = np.vstack(
                [seeds.lattice(one, SPACING * edge) for one in shapely.get_parts(zone)]
            )
            fill = fill[seeds.clear_of(fill, vertices, 0.45 * edge)]
            vertices = np.vstack([vertices, fill[off_rim(fill, 0.35 * edge)]])
    segments = segments + len(chosen)
    # Slivers in an outline can take endless refinement; then give up the angle, not the mesh.
    generous = min(settings.max_vertices, 30 * len(vertices) + 20_000)
    for angle, cap in [(settings.min_angle, generous), (0.0, settings.max_vertices)]:
        if result := triangulate(vertices, segments, holes, too_long, angle, cap):
            if angle < settings.min_angle:
                warn(
                    f"min_angle={settings.min_angle:g} needs more than {generous:,} vertices here, "
                    "so some angles are smaller. Simplify the boundary or raise the cutoff."
                )
            return *result, chosen
    raise MeshError(
        f"The mesh needs more than max_vertices={settings.max_vertices:,}. "
        "Raise max_edge or cutoff, simplify the boundary, or raise max_vertices."
    )
