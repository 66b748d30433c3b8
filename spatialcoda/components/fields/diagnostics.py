"""What `Fit.check` says of a Matérn field: whether its mesh and its prior suit its range."""

import numpy as np
import shapely

from meshes import Mesh
from meshes.coordinates import remote
from meshes.settings import DEFAULT_EDGE
from spatialcoda.components.fields.default_mesh import ENOUGH_EDGES, resolves
from spatialcoda.components.priors import PCRange
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import rounded

# With a range of more diameters than this, a field acts as a trend.
LONGEST_RANGE = 2.0
# A mesh cannot resolve a range of fewer edges than this.
_FEWEST_EDGES_IN_RANGE = 3
# A buffer that is thinner than this fraction of the range inflates the variance.
_THINNEST_BUFFER = 0.4
# A mesh with fewer edges than this across the sites can show no field.
_FEWEST_EDGES_ACROSS = 8
# A prior all but rules out the ranges to which it gives less probability than this.
_LEAST_PRIOR_MASS = 0.05
# The buffer is measured from at most this many sites.
_MOST_MEASURED_SITES = 2000


def range_problems(
    mesh: Mesh,
    rows: Table,
    diameter: float,
    ranges: tuple[float, float],
    edge_at_budget: float | None,
) -> list[str]:
    """List the ways in which the fitted ranges do not suit the mesh or the sites' diameter.

    The `ranges` are those of the short and the long axis.
    """
    short_range, long_range = ranges
    edge = _typical_edge(mesh, rows)
    buffer = _buffer_width(mesh, rows)
    problems = []
    if short_range < _FEWEST_EDGES_IN_RANGE * edge:
        problems.append(
            f"The range, {rounded(short_range)}, is below the mesh's resolution: its edges are "
            f"{rounded(edge)} long. Build a finer mesh, with "
            f"max_edge={rounded(short_range / ENOUGH_EDGES)}."
        )
    elif edge_at_budget is not None and not resolves(edge_at_budget, short_range):
        problems.append(
            f"The mesh is too coarse for the range, {rounded(short_range)}: the budget left it "
            f"{len(mesh.vertices):,} vertices, with edges of up to {rounded(edge_at_budget)}. "
            "The range may then be too long, and maps too smooth. For a slower fit, build a "
            f"finer mesh with max_edge={rounded(short_range / ENOUGH_EDGES)}."
        )
    if long_range > LONGEST_RANGE * diameter:
        problems.append(
            f"The range, {rounded(long_range)}, is far beyond the domain, {rounded(diameter)} "
            "across, so the field acts as a trend. Add covariates, or the coordinates, as terms."
        )
    elif buffer < _THINNEST_BUFFER * long_range:
        problems.append(
            f"The mesh's buffer, {rounded(buffer)}, is thin for a range of {rounded(long_range)}, "
            "which inflates the variance at the edge. Build the mesh with "
            f"offset={rounded(long_range)}."
        )
    return problems


def range_obstacles(mesh: Mesh, rows: Table, diameter: float, prior: PCRange) -> list[str]:
    """List the ways in which the mesh or the prior on the range could hide a true field."""
    edge = _typical_edge(mesh, rows)
    obstacles = []
    if edge > diameter / _FEWEST_EDGES_ACROSS:
        obstacles.append(
            f"The mesh is too coarse to show a field: its edges are {rounded(edge)} long, on sites "
            f"{rounded(diameter)} across. Use max_edge={rounded(DEFAULT_EDGE * diameter)}."
        )
    if prior.cdf(diameter) - prior.cdf(edge) < _LEAST_PRIOR_MASS:
        obstacles.append(
            f"The prior on the range all but rules out {rounded(edge)} to {rounded(diameter)}, "
            "which is what these sites can show. Check its unit."
        )
    return obstacles


def _typical_edge(mesh: Mesh, rows: Table) -> float:
    """Return the median, over the sites, of the longest edge of each site's triangle."""
    triangles, _ = mesh.locate(rows.coordinates(mesh.crs))
    return float(np.median(mesh.longest_edges()[triangles]))


def _buffer_width(mesh: Mesh, rows: Table) -> float:
    """Return the least distance from the mesh's outline to a site that is not remote."""
    if mesh.spherical:
        return np.inf
    xy = rows.coordinates(mesh.crs)
    stride = len(xy) // _MOST_MEASURED_SITES + 1
    sites = shapely.points(xy[~remote(xy)][::stride])
    return shapely.distance(mesh.outline(), sites).min()
