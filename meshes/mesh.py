"""The mesh and its finite-element matrices."""

from functools import cached_property
from html import escape
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from meshes.coordinates import (
    as_crs,
    crs_of,
    describe_crs,
    describe_unit,
    local_crs,
    point_coordinates,
    report_reprojection,
    reproject,
)
from meshes.errors import MeshError, warn
from meshes.locate import Locator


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
    crs: Any
    spherical = False

    def __init__(self, vertices: Any, triangles: Any, crs: Any = None) -> None:
        source = crs = as_crs(crs) or crs_of(vertices)
        vertices = point_coordinates(vertices).copy()
        if not np.isfinite(vertices).all():
            raise MeshError("Some mesh vertices are missing or infinite.")
        if source is not None and source.is_geographic:
            crs = local_crs(vertices)
            report_reprojection("the mesh", source, crs)
            vertices = reproject(vertices, source, crs)
        triangles = _checked_triangles(vertices, triangles)
        vertices.flags.writeable = triangles.flags.writeable = False
        vars(self).update(vertices=vertices, triangles=triangles, crs=crs)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Mesh is immutable. Make a new one.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.vertices, self.triangles, self.crs)

    def __repr__(self) -> str:
        return (
            f"Mesh({len(self.vertices)} vertices, {len(self.triangles)} triangles, "
            f"{describe_crs(self.crs)})"
        )

    @property
    def units(self) -> str:
        """What lengths are in, in words."""
        return describe_unit(self.crs) + (f", in {describe_crs(self.crs)}" if self.crs else "")

    def _repr_html_(self) -> str:
        edges = np.quantile(self.longest_edges(), [0, 0.5, 1])
        lengths = "{:,.6g} to {:,.6g}, median {:,.6g}".format(
            *map(float, map("{:.3g}".format, edges[[0, 2, 1]]))
        )
        text = f"Mesh of {len(self.vertices):,} vertices. Longest edges: {lengths} ({self.units})."
        xy = (self.vertices - self.vertices.min(axis=0)) / np.ptp(self.vertices, axis=0).max() * 999
        # A large mesh would swell the notebook, so a sample of its triangles stands for it.
        shown = (
            (xy * [1, -1]).round().astype(int)[self._drawn()[:: len(self.triangles) // 6000 + 1]]
        )
        path = "".join(map("M{} {} {} {} {} {}Z".format, *shown.reshape(-1, 6).T))
        return (
            f'<p>{escape(text)}</p><svg width="360" viewBox="0 {-xy[:, 1].max():.0f} 1000 '
            f'{xy[:, 1].max():.0f}"><path d="{path}" fill="none" stroke="gray"/></svg>'
        )

    def mass(self, weights: Any = 1.0) -> sparse.csr_array:
        """The lumped mass matrix C: a third of the area around each vertex.

        Here and in `stiffness`, `weights` multiply each triangle's part.
        """
        thirds = np.repeat(weights * self._areas() / 3, 3)
        return sparse.diags_array(np.bincount(self.triangles.ravel(), thirds), format="csr")

    def stiffness(self, weights: Any = 1.0, tensor: Any = None) -> sparse.csr_array:
        """The stiffness matrix G. Every pair in a triangle is stored, zeros too.

        With a symmetric 2 × 2 `tensor` H, it is that of ∇φᵀH∇φ.
        """
        edges = self._edges()
        # A gradient is the opposite edge, turned by a right angle.
        turned = edges if tensor is None else edges @ (np.trace(tensor) * np.eye(2) - tensor)
        local = turned @ edges.mT * (weights / (4 * self._areas()))[:, None, None]
        rows, columns = np.repeat(self.triangles, 3, axis=1), np.tile(self.triangles, 3)
        size = len(self.vertices)
        return sparse.csr_array((local.ravel(), (rows.ravel(), columns.ravel())), (size, size))

    def in_space(self, xy: np.ndarray) -> np.ndarray:
        """Places in the mesh's CRS as points between which distances are lengths."""
        return xy

    def longest_edges(self) -> np.ndarray:
        """The longest edge of each triangle."""
        return np.linalg.norm(self._edges(), axis=-1).max(axis=1)

    def outline(self) -> shapely.MultiLineString:
        """The edges that belong to one triangle only."""
        triangle, corner = np.nonzero(self._locator.neighbours < 0)
        ends = self.triangles[triangle[:, None], (corner[:, None] + np.array([1, 2])) % 3]
        return shapely.multilinestrings(shapely.linestrings(self.vertices[ends]))

    def locate(self, xy: np.ndarray) -> tuple[np.ndarray, sparse.csr_array]:
        """The triangle under each point in the mesh's CRS (-1 outside), and the projector."""
        found, weights = self._locator.locate(xy)
        inside = found >= 0
        starts = np.concatenate([[0], np.cumsum(3 * inside)])
        entries = (weights[inside].ravel(), self.triangles[found[inside]].ravel(), starts)
        return found, sparse.csr_array(entries, shape=(len(xy), len(self.vertices)))

    def projector(self, points: Any) -> sparse.csr_array:
        """The N × M matrix that interpolates from vertices to points.

        A point outside the mesh gets an empty row, and a warning.
        """
        found, matrix = self.locate(self._in_own_crs(points))
        if outside := int((found < 0).sum()):
            warn(f"{outside} of {len(found)} points lie outside the mesh; their rows are empty.")
        return matrix

    def to_geodataframe(self) -> Any:
        """One polygon for each triangle."""
        import geopandas

        shapes = shapely.polygons(self.vertices[self.triangles])
        return geopandas.GeoDataFrame(geometry=shapes, crs=self.crs)

    def plot(self, points: Any = None, *, ax: Any = None) -> Any:
        """Draw the mesh, with sites if given. Returns the axes."""
        if ax is None:
            from matplotlib import pyplot

            ax = pyplot.subplots(layout="constrained")[1]
        ax.triplot(*self.vertices.T, self._drawn(), color="0.6", linewidth=0.4)
        if points is not None:
            ax.scatter(*self._in_own_crs(points).T, s=8, color="#D55E00", linewidths=0, zorder=3)
        unit = f" ({self.crs.axis_info[0].unit_name})" if self.crs else ""
        ax.set(aspect="equal", xlabel=f"x{unit}", ylabel=f"y{unit}")
        ax.locator_params(nbins=4)
        return ax

    def _in_own_crs(self, points: Any) -> np.ndarray:
        report_reprojection("the points", crs_of(points), self.crs)
        return reproject(point_coordinates(points), crs_of(points), self.crs)

    def _edges(self) -> np.ndarray:
        corners = self.in_space(self.vertices)[self.triangles]
        return corners[:, [2, 0, 1]] - corners[:, [1, 2, 0]]

    def _areas(self) -> np.ndarray:
        return _signed_areas(self.vertices, self.triangles)

    def _drawn(self) -> np.ndarray:
        return self.triangles

    @cached_property
    def _locator(self) -> Any:
        return Locator(self.vertices, self.triangles)


def _signed_areas(vertices: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    first, second = (vertices[triangles[:, k]] - vertices[triangles[:, 0]] for k in (1, 2))
    return (first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]) / 2


def _checked_triangles(vertices: np.ndarray, given: Any) -> np.ndarray:
    """Valid triangles, all turned anticlockwise."""
    given = np.asarray(given)
    shaped = given.ndim == 2 and given.shape[1] == 3 and len(given) > 0
    if not shaped or given.dtype.kind not in "iuf" or (given != np.round(given)).any():
        raise MeshError("Triangles must be a T × 3 array of whole vertex numbers.")
    triangles = given.astype(np.int64, order="C")
    if triangles.min() < 0 or triangles.max() >= len(vertices):
        raise MeshError(
            f"Triangles must number the vertices from 0 to {len(vertices) - 1}, but run from "
            f"{triangles.min()} to {triangles.max()}. Subtract 1 from a mesh made in R."
        )
    unused = np.flatnonzero(np.bincount(triangles.ravel(), minlength=len(vertices)) == 0)
    if len(unused):
        raise MeshError(f"Vertices {unused[:5].tolist()} belong to no triangle. Remove them.")
    areas = _signed_areas(vertices, triangles)
    if (flat := np.flatnonzero(areas == 0)).size:
        raise MeshError(f"Triangles {flat[:5].tolist()} have no area. Remove them.")
    triangles[areas < 0] = triangles[areas < 0][:, [0, 2, 1]]
    edges = np.sort((triangles * len(vertices) + triangles[:, [1, 2, 0]]).ravel())
    if (edges[1:] == edges[:-1]).any():
        raise MeshError("Some triangles overlap or are listed twice. Remove the copies.")
    return triangles
