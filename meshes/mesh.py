"""The mesh, and its finite-element matrices.

Each vertex i has a basis function φᵢ, which is one there, zero at the other vertices, and linear on
each triangle. With a weight w for each triangle, and a 2 × 2 tensor H:

    Cᵢᵢ = ∫ w φᵢ            the lumped mass matrix,
    Gᵢⱼ = ∫ w ∇φᵢᵀ H ∇φⱼ    the stiffness matrix,
    Aₙᵢ = φᵢ(pointₙ)        the projector.
"""

from functools import cached_property
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import shapely
from numpy.typing import ArrayLike
from pyproj import CRS
from scipy import sparse

from meshes.coordinates import (
    as_crs,
    crs_of,
    describe_crs,
    describe_unit,
    in_degrees,
    local_crs,
    point_coordinates,
    report_reprojection,
    reproject,
)
from meshes.errors import MeshError, warn
from meshes.hints import CRSLike, PointsLike
from meshes.locate import Locator, PlaneLocator

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.axes import Axes

# A large mesh would swell a notebook, so a sample of its triangles stands for it.
_MOST_TRIANGLES_IN_SVG = 6000
# The SVG's coordinates are whole numbers below this.
_SVG_SIZE = 1000
_SITE_COLOUR = "#D55E00"


class Mesh:
    """An immutable triangulation, from `build_mesh` or from any other mesher.

    Parameters
    ----------
    vertices : M × 2 array
        Longitudes and latitudes are projected to a local metric CRS.
    triangles : T × 3 array
        Zero-based vertex numbers.
    crs : optional
        Anything pyproj accepts.

    Examples
    --------
    >>> square = Mesh([[0, 0], [1, 0], [1, 1], [0, 1]], [[0, 1, 2], [0, 2, 3]])
    >>> round(float(square.mass().sum()), 9)
    1.0
    """

    vertices: np.ndarray
    triangles: np.ndarray
    crs: CRS | None
    spherical = False

    def __init__(
        self, vertices: PointsLike, triangles: ArrayLike, crs: CRSLike | None = None
    ) -> None:
        source_crs = as_crs(crs) or crs_of(vertices)
        xy = point_coordinates(vertices).copy()
        if not np.isfinite(xy).all():
            raise MeshError("Some mesh vertices are missing or infinite.")
        mesh_crs = source_crs
        if in_degrees(source_crs):
            mesh_crs = local_crs(xy)
            report_reprojection("the mesh", source_crs, mesh_crs)
            xy = reproject(xy, source_crs, mesh_crs)
        self._freeze(xy, _checked_triangles(xy, triangles), mesh_crs)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Mesh is immutable. Make a new one.")

    def __reduce__(self) -> tuple[type["Mesh"], tuple[np.ndarray, np.ndarray, CRS | None]]:
        return type(self), (self.vertices, self.triangles, self.crs)

    def __repr__(self) -> str:
        return (
            f"Mesh({len(self.vertices)} vertices, {len(self.triangles)} triangles, "
            f"{describe_crs(self.crs)})"
        )

    def _repr_html_(self) -> str:
        quantiles = np.quantile(self.longest_edges(), [0, 0.5, 1])
        shortest, median, longest = (_three_digits(length) for length in quantiles)
        caption = (
            f"Mesh of {len(self.vertices):,} vertices. "
            f"Longest edges: {shortest} to {longest}, median {median} ({self.units})."
        )
        stride = len(self.triangles) // _MOST_TRIANGLES_IN_SVG + 1
        return f"<p>{escape(caption)}</p>{_svg(self.vertices, self._drawn_triangles()[::stride])}"

    @property
    def units(self) -> str:
        """Name the unit of the mesh's lengths, with its CRS if it has one."""
        unit = describe_unit(self.crs)
        return f"{unit}, in {describe_crs(self.crs)}" if self.crs else unit

    def mass(self, weights: ArrayLike = 1.0) -> sparse.csr_array:
        """Return the lumped mass matrix C, which holds a third of the area around each vertex.

        Parameters
        ----------
        weights : number, or one for each triangle
            These multiply each triangle's part.
        """
        thirds = np.asarray(weights) * self._areas() / 3
        diagonal = np.bincount(self.triangles.ravel(), weights=np.repeat(thirds, 3))
        return sparse.diags_array(diagonal, format="csr")

    def stiffness(
        self, weights: ArrayLike = 1.0, tensor: ArrayLike | None = None
    ) -> sparse.csr_array:
        """Return the stiffness matrix G. Every pair in a triangle is stored, zeros too.

        Parameters
        ----------
        weights : number, or one for each triangle
            These multiply each triangle's part.
        tensor : symmetric 2 × 2 array, optional
            With a tensor H, the matrix is that of ∇φᵀH∇φ.
        """
        # ∇φᵢ is the opposite edge eᵢ, turned by a right angle, over twice the area. Turning H too
        # gives its adjugate, so a triangle adds eᵢᵀ adj(H) eⱼ / (4 area).
        edges = self._opposite_edges()
        if tensor is None:
            transformed_edges = edges
        else:
            adjugate = np.trace(tensor) * np.eye(2) - np.asarray(tensor)
            transformed_edges = edges @ adjugate
        scales = np.asarray(weights) / (4 * self._areas())
        element_matrices = (transformed_edges @ edges.mT) * scales[:, None, None]

        rows = np.repeat(self.triangles, 3, axis=1).ravel()
        columns = np.tile(self.triangles, 3).ravel()
        size = len(self.vertices)
        return sparse.csr_array((element_matrices.ravel(), (rows, columns)), shape=(size, size))

    def in_space(self, xy: np.ndarray) -> np.ndarray:
        """Convert places in the mesh's CRS to points between which distances are lengths."""
        return xy

    def longest_edges(self) -> np.ndarray:
        """Return the length of each triangle's longest edge."""
        return np.linalg.norm(self._opposite_edges(), axis=-1).max(axis=1)

    def outline(self) -> shapely.MultiLineString:
        """Return the edges that belong to one triangle only."""
        triangles, opposite_corners = np.nonzero(self._locator.neighbours < 0)
        end_corners = (opposite_corners[:, None] + np.array([1, 2])) % 3
        ends = self.triangles[triangles[:, None], end_corners]
        return shapely.multilinestrings(shapely.linestrings(self.vertices[ends]))

    def locate(self, xy: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the triangle under each point (−1 outside), and the projector.

        The N × 2 coordinates must be in the mesh's CRS.
        """
        triangles, weights = self._locator.locate(xy)
        inside = triangles >= 0
        columns = self.triangles[triangles[inside]].ravel()
        row_starts = np.concatenate([[0], np.cumsum(np.where(inside, 3, 0))])
        shape = (len(xy), len(self.vertices))
        projector = sparse.csr_array((weights[inside].ravel(), columns, row_starts), shape=shape)
        return triangles, projector

    def projector(self, points: PointsLike) -> sparse.csr_array:
        """Return the N × M matrix A that interpolates from the vertices to points.

        A point outside the mesh gets an empty row, and a warning.
        """
        triangles, projector = self.locate(self._in_mesh_crs(points))
        outside = int((triangles < 0).sum())
        if outside:
            warn(
                f"{outside} of {len(triangles)} points lie outside the mesh; their rows are empty."
            )
        return projector

    def to_geodataframe(self) -> "GeoDataFrame":
        """Return a table with one polygon for each triangle."""
        import geopandas

        shapes = shapely.polygons(self.vertices[self.triangles])
        return geopandas.GeoDataFrame(geometry=shapes, crs=self.crs)

    def plot(self, points: "PointsLike | None" = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the mesh, with any points on top of it, and return the axes."""
        if ax is None:
            from matplotlib import pyplot

            _, ax = pyplot.subplots(layout="constrained")
        ax.triplot(*self.vertices.T, self._drawn_triangles(), color="0.6", linewidth=0.4)
        if points is not None:
            x, y = self._in_mesh_crs(points).T
            ax.scatter(x, y, s=8, color=_SITE_COLOUR, linewidths=0, zorder=3)
        unit = f" ({self.crs.axis_info[0].unit_name})" if self.crs else ""
        ax.set(aspect="equal", xlabel=f"x{unit}", ylabel=f"y{unit}")
        ax.locator_params(nbins=4)
        return ax

    def _freeze(self, vertices: np.ndarray, triangles: np.ndarray, crs: CRS | None) -> None:
        """Set the attributes, once and for all."""
        vertices.flags.writeable = False
        triangles.flags.writeable = False
        object.__setattr__(self, "vertices", vertices)
        object.__setattr__(self, "triangles", triangles)
        object.__setattr__(self, "crs", crs)

    def _in_mesh_crs(self, points: PointsLike) -> np.ndarray:
        source_crs = crs_of(points)
        report_reprojection("the points", source_crs, self.crs)
        return reproject(point_coordinates(points), source_crs, self.crs)

    def _opposite_edges(self) -> np.ndarray:
        """Return the edge opposite each corner of each triangle, as a vector in space."""
        corners = self.in_space(self.vertices)[self.triangles]
        return corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]

    def _areas(self) -> np.ndarray:
        return _signed_areas(self.vertices, self.triangles)

    def _drawn_triangles(self) -> np.ndarray:
        return self.triangles

    @cached_property
    def _locator(self) -> Locator:
        return PlaneLocator(self.vertices, self.triangles)


def _signed_areas(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Return each triangle's area, which is negative if its corners run clockwise."""
    first = vertices[triangles[:, 1]] - vertices[triangles[:, 0]]
    second = vertices[triangles[:, 2]] - vertices[triangles[:, 0]]
    return (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def _checked_triangles(vertices: np.ndarray, triangles: ArrayLike) -> np.ndarray:
    """Return a copy of the triangles, all turned anticlockwise, or refuse invalid ones."""
    triangles = _checked_vertex_numbers(np.asarray(triangles), len(vertices))
    areas = _signed_areas(vertices, triangles)
    degenerate = np.flatnonzero(areas == 0)
    if len(degenerate):
        raise MeshError(f"Triangles {degenerate[:5].tolist()} have no area. Remove them.")
    clockwise = areas < 0
    triangles[clockwise] = triangles[clockwise][:, [0, 2, 1]]

    # Two triangles that run along an edge in the same direction lie on the same side of it.
    edge_keys = np.sort((triangles * len(vertices) + triangles[:, [1, 2, 0]]).ravel())
    if (edge_keys[1:] == edge_keys[:-1]).any():
        raise MeshError("Some triangles overlap or are listed twice. Remove the copies.")
    return triangles


def _checked_vertex_numbers(numbers: np.ndarray, vertex_count: int) -> np.ndarray:
    """Return a T × 3 copy in integers, or refuse numbers that miss or exceed the vertices."""
    has_right_shape = numbers.ndim == 2 and numbers.shape[1] == 3 and len(numbers) > 0
    is_numeric = numbers.dtype.kind in "iuf"
    if not has_right_shape or not is_numeric or (numbers != np.round(numbers)).any():
        raise MeshError("Triangles must be a T × 3 array of whole vertex numbers.")
    triangles = numbers.astype(np.int64, order="C")
    if triangles.min() < 0 or triangles.max() >= vertex_count:
        raise MeshError(
            f"Triangles must number the vertices from 0 to {vertex_count - 1}, but run from "
            f"{triangles.min()} to {triangles.max()}. Subtract 1 from a mesh made in R."
        )
    unused = np.flatnonzero(np.bincount(triangles.ravel(), minlength=vertex_count) == 0)
    if len(unused):
        raise MeshError(f"Vertices {unused[:5].tolist()} belong to no triangle. Remove them.")
    return triangles


def _three_digits(length: float) -> str:
    """Write a length to three significant digits, with no exponent below a million."""
    rounded = float(f"{length:.3g}")
    return f"{rounded:,.6g}"


def _svg(vertices: np.ndarray, triangles: np.ndarray) -> str:
    """Draw the triangles as an SVG image."""
    longest_side = np.ptp(vertices, axis=0).max()
    xy = (vertices - vertices.min(axis=0)) / longest_side * (_SVG_SIZE - 1)
    height = xy[:, 1].max()
    # An SVG's y axis points down.
    pixels = (xy * [1, -1]).round().astype(int)
    corners = pixels[triangles].reshape(-1, 6).tolist()
    path = "".join(f"M{x0} {y0} {x1} {y1} {x2} {y2}Z" for x0, y0, x1, y1, x2, y2 in corners)
    return (
        f'<svg width="360" viewBox="0 {-height:.0f} {_SVG_SIZE} {height:.0f}">'
        f'<path d="{path}" fill="none" stroke="gray"/></svg>'
    )
