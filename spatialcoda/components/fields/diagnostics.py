"""What `Fit.check` says of a Matérn field: whether its mesh and its prior suit its range."""

from functools import partial

import numpy as np
import shapely

from meshes import Mesh
from meshes.coordinates import describe_unit, remote
from meshes.settings import DEFAULT_EDGE
from spatialcoda.components.fields.default_mesh import ENOUGH_EDGES, resolves
from spatialcoda.components.priors import PCRange
from spatialcoda.data.table import Table
from spatialcoda.runtime.errors import rounded
from spatialcoda.runtime.findings import Finding, Gravity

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
) -> list[Finding]:
    """List the ways in which the fitted ranges do not suit the mesh or the sites' diameter.

    The `ranges` are those of the short and the long axis.
    """
    short_range, long_range = ranges
    edge = typical_edge(mesh, rows)
    buffer = _buffer_width(mesh, rows)
    length = partial(length_in_words, mesh)
    short_name, long_name = "median range", "median range"
    if short_range != long_range:
        short_name, long_name = "range along the short axis", "range along the long axis"
    finer = f"max_edge={rounded(short_range / ENOUGH_EDGES)}"
    findings = []
    if short_range < _FEWEST_EDGES_IN_RANGE * edge:
        problem = (
            f"The {short_name}, {length(short_range)}, is below the mesh's resolution: its "
            f"edges are {length(edge)} long."
        )
        remedy = f"Build a finer mesh, with {finer}."
        findings.append(Finding("mesh", Gravity.DOUBT, problem, remedy))
    elif edge_at_budget is not None and not resolves(edge_at_budget, short_range):
        problem = (
            f"The mesh is too coarse for the {short_name}, {length(short_range)}: the budget "
            f"left it {len(mesh.vertices):,} vertices, with edges of up to "
            f"{length(edge_at_budget)}. The range may then be too long, and maps too smooth."
        )
        remedy = f"For a slower fit, build a finer mesh with {finer}."
        findings.append(Finding("mesh", Gravity.HINT, problem, remedy))
    if long_range > LONGEST_RANGE * diameter:
        problem = (
            f"The {long_name}, {length(long_range)}, is far beyond the domain, {length(diameter)} "
            "across, so the field acts as a trend."
        )
        remedy = "Add covariates, or the coordinates, as terms."
        findings.append(Finding("trend", Gravity.HINT, problem, remedy))
    elif buffer < _THINNEST_BUFFER * long_range:
        problem = (
            f"The mesh's buffer, {length(buffer)}, is thin for a {long_name} of "
            f"{length(long_range)}, which inflates the variance at the edge."
        )
        remedy = f"Build the mesh with offset={rounded(long_range)}."
        findings.append(Finding("buffer", Gravity.HINT, problem, remedy))
    return findings


def range_obstacles(mesh: Mesh, rows: Table, diameter: float, prior: PCRange) -> list[str]:
    """List the ways in which the mesh or the prior on the range could hide a true field."""
    edge = typical_edge(mesh, rows)
    length = partial(length_in_words, mesh)
    obstacles = []
    if edge > diameter / _FEWEST_EDGES_ACROSS:
        obstacles.append(
            f"The mesh is too coarse to show a field: its edges are {length(edge)} long, on sites "
            f"{length(diameter)} across. Use max_edge={rounded(DEFAULT_EDGE * diameter)}."
        )
    if prior.cdf(diameter) - prior.cdf(edge) < _LEAST_PRIOR_MASS:
        obstacles.append(
            f"The prior on the range all but rules out {length(edge)} to {length(diameter)}, "
            "which is what these sites can show. Check its unit."
        )
    return obstacles


def unit_of(mesh: Mesh | None) -> str:
    """Name the unit of a mesh's lengths."""
    if mesh is None or mesh.crs is None:
        return "map units"
    return "metres" if mesh.spherical else describe_unit(mesh.crs)


def length_in_words(mesh: Mesh | None, length: float) -> str:
    """Write a length with its unit."""
    return f"{rounded(length)} {unit_of(mesh)}"


def typical_edge(mesh: Mesh, rows: Table) -> float:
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
