"""The Matérn field of smoothness 1, as the solution of an SPDE on a mesh.

The nodes are the mesh's vertices, and A interpolates within its triangles, or
averages over a row's shape as `support.py` says. With the mass matrix C
and the stiffness matrix G,

    Q = S C⁻¹ S / 4πκ²,    S = κ²C + G,    κ = √8 / range.

`theta` holds log(range / the prior's `lower`), and for an anisotropic field the vector v.

This module holds the options, and binds them. `operator.py` computes Q, also with a barrier,
with anisotropy and on the sphere. `default_mesh.py` chooses a mesh, `siting.py` checks the places,
and `diagnostics.py` judges the fitted range.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import ClassVar, Self

import geopandas
import numpy as np
import shapely
from pyproj import CRS

from meshes import Mesh, build_mesh, coordinates, polygons
from spatialcoda.components.component import Scalar, resolved
from spatialcoda.components.fields import anisotropy, default_mesh, diagnostics, siting, support
from spatialcoda.components.fields.default_mesh import MeshLengths
from spatialcoda.components.fields.operator import Operator, operator_for
from spatialcoda.components.priors import PCRange, Prior
from spatialcoda.components.structure import (
    BindingContext,
    Projection,
    Remeshing,
    SavedNodes,
    Structure,
)
from spatialcoda.data.table import Table
from spatialcoda.linalg import Pattern
from spatialcoda.runtime.errors import DataError, note, rounded
from spatialcoda.runtime.findings import Finding
from spatialcoda.runtime.hints import Polygons

# So many ranges span the sites at the default prior's median, and where the search begins.
_RANGES_ACROSS = 5
# A rough start has a range that is so many times shorter.
_ROUGHNESS = 7


@dataclass(frozen=True, eq=False)
class Matern(Structure):
    """A smooth spatial field (ν = 1).

    Parameters
    ----------
    mesh : Mesh, optional
        Default: one built from the sites, and refined or widened if the fitted range needs it.
    range : PCRange, optional
        The prior on the distance at which correlation falls to 0.14. Default: a median of
        one fifth of the sites' diameter.
    sd : PCSd
    barrier : GeoPandas or shapely polygons, optional
        The land. Correlation goes around it, and not across.
    barrier_fraction : float
        The range on land, over that in water.
    anisotropic : bool
        Adds `ratio`, of the long range to the short, and `angle`, of the long axis in degrees
        clockwise from north. `range` is then the geometric mean of the two.
    """

    spatial: ClassVar[bool] = True
    mesh: Mesh | None = None
    range: PCRange | None = field(default=None, kw_only=True)
    barrier: "Polygons | Sequence[shapely.Geometry] | None" = field(default=None, kw_only=True)
    barrier_fraction: float = field(default=0.2, kw_only=True)
    anisotropic: bool = field(default=False, kw_only=True)
    # These are the lengths of a default mesh. A user's mesh has none, and is never changed.
    _lengths: MeshLengths | None = field(default=None, init=False, repr=False)
    # This is the longest edge of a default mesh, if the budget allows no finer one.
    _edge_at_budget: float | None = field(default=None, init=False, repr=False)
    _operator: Operator = field(init=False, repr=False)
    # This is the diameter of the fitted sites.
    _diameter: float = field(init=False, repr=False)
    # New rows are moved to this CRS: the mesh's, or else the fitted sites'.
    _crs: CRS | None = field(init=False, repr=False)
    # A fit that was saved in format 4 or earlier took each shape as its centroid.
    _over_shapes: bool = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(
            mesh=Mesh | None, range=PCRange | None, anisotropic=bool, barrier_fraction=Real
        )
        if not 0 < self.barrier_fraction <= 1:
            raise DataError(f"barrier_fraction={self.barrier_fraction} must lie between 0 and 1.")

    def bind(self, context: BindingContext) -> Self:
        rows = context.rows.located()
        places = support.places_to_mesh(rows)
        mesh = self.mesh or build_mesh(geopandas.GeoSeries(shapely.points(places), crs=rows.crs))
        # A field that is bound again may bring a default mesh with it, and that mesh's lengths.
        lengths = self._lengths
        is_users_mesh = self.mesh is not None and lengths is None
        if is_users_mesh:
            siting.check_new_rows(rows, mesh, mesh.crs, _mesh_diameter(mesh))
            support.warn_of_cut_shapes(rows, mesh, mesh.crs)
        siting.check_sites(rows, mesh)
        land = self._checked_land(rows, mesh)
        diameter = _sites_diameter(rows, mesh)
        range_prior = self.range or PCRange(diameter / _RANGES_ACROSS, 0.5)
        barrier = None if land is None else geopandas.GeoSeries([land], crs=mesh.crs)

        if self.mesh is None:
            coarsening = default_mesh.coarsening(mesh, context.budget)
            lengths = default_mesh.first_lengths(diameter, coarsening)
            if coarsening > 1 or land is not None:
                mesh = default_mesh.rebuilt(mesh, rows, land, lengths)
        if land is not None:
            siting.review_barrier(rows, mesh, land, is_users_mesh=is_users_mesh)
        bound = self._with(mesh=mesh, range=range_prior, barrier=barrier, _lengths=lengths)
        return bound.restore(context, {"over_shapes": True})

    def nodes(self) -> SavedNodes:
        return {"edge_at_budget": self._edge_at_budget, "over_shapes": self._over_shapes}

    def restore(self, context: BindingContext, nodes: SavedNodes) -> Self:
        mesh = self._mesh
        rows = context.rows.located()
        triangle_weights = np.ones(1)
        if self._land is not None:
            on_land = siting.on_land(mesh, self._land)
            triangle_weights = np.where(on_land, self.barrier_fraction**2, 1)
        operator = operator_for(mesh, triangle_weights, self.anisotropic)
        edge_at_budget = nodes.get("edge_at_budget")
        lengths = self._lengths
        if lengths and default_mesh.finer(lengths, 0, len(mesh.vertices), context.budget) is None:
            edge_at_budget = lengths.edge
        return self._with(
            pattern=operator.pattern,
            _edge_at_budget=edge_at_budget,
            _operator=operator,
            _over_shapes=nodes.get("over_shapes", False),
            _diameter=_sites_diameter(rows, mesh),
            _crs=mesh.crs or rows.crs,
        )

    def priors(self) -> dict[str, Prior]:
        priors: dict[str, Prior] = {"range": self._range_prior}
        if self.anisotropic:
            priors |= anisotropy.PRIORS
        return priors

    def natural(self, theta: np.ndarray) -> np.ndarray:
        values = super().natural(theta)
        if self.anisotropic:
            values[..., 1:] = anisotropy.ratio_and_angle(theta[..., 1:])
        return values

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        theta = super().unbounded(values)
        if self.anisotropic:
            theta[..., 1:] = anisotropy.vector(values[..., 1:])
        return theta

    @property
    def needs_coordinates(self) -> bool:
        return True

    @property
    def links(self) -> Pattern:
        return self._operator.links

    def start(self) -> np.ndarray:
        # Any anisotropy starts at v = 0.
        theta = np.zeros(len(self.priors()))
        theta[0] = self._range_prior.unbounded(self._diameter / _RANGES_ACROSS)
        return theta

    def rough_start(self) -> np.ndarray:
        theta = self.start()
        theta[0] -= np.log(_ROUGHNESS)
        return theta

    def precision(self, theta: np.ndarray) -> np.ndarray:
        return self._operator.precision(self._log_kappa(theta), v=theta[1:])

    def log_determinant(self, theta: np.ndarray) -> Scalar:
        return self._operator.log_determinant(self._log_kappa(theta), v=theta[1:])

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        if self._over_shapes:
            return support.means_over_shapes(table, self._mesh, self._crs)
        return support.at_points(table.coordinates(self._crs), self._mesh)

    def check_new_rows(self, table: Table) -> None:
        siting.check_new_rows(table.located(), self._mesh, self._crs, self._diameter)
        if self._over_shapes:
            support.warn_of_cut_shapes(table, self._mesh, self._crs)

    @property
    def may_refine(self) -> bool:
        return self._lengths is not None

    def refined(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        if self._lengths is None:
            return Remeshing()
        short_range, _ = self._axis_ranges(theta)
        if default_mesh.resolves(self._lengths.edge, short_range):
            return Remeshing()
        vertex_count = len(self._mesh.vertices)
        lengths = default_mesh.finer(self._lengths, short_range, vertex_count, context.budget)
        if lengths is None:
            note(
                f"The budget of time ended the mesh's refinement at {vertex_count:,} vertices, "
                f"with {short_range / self._lengths.edge:.2g} edges to a range."
            )
            return Remeshing(over_budget=True)
        finer = self._remeshed(context, lengths)
        note(
            f"Refined the mesh from {vertex_count:,} to {finer.pattern.size:,} vertices "
            f"(max_edge={rounded(lengths.edge)}), as the range is only {rounded(short_range)}."
        )
        return Remeshing(finer)

    def widened(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        if self._lengths is None or self._mesh.spherical:
            return Remeshing()
        _, long_range = self._axis_ranges(theta)
        # The buffer does not follow a range so long that the field is a trend.
        long_range = min(long_range, diagnostics.LONGEST_RANGE * self._diameter)
        lengths = default_mesh.wider(self._lengths, long_range)
        if lengths is None:
            return Remeshing()
        note(f"Widened the mesh's buffer to {rounded(lengths.offset)}, for a long range.")
        return Remeshing(self._remeshed(context, lengths))

    def problems(self, rows: Table, theta: np.ndarray) -> list[Finding]:
        short_range, long_range = self._axis_ranges(theta)
        return diagnostics.range_problems(
            self._mesh, rows, self._diameter, (short_range, long_range), self._edge_at_budget
        )

    def obstacles(self, rows: Table) -> list[str]:
        of_sd = super().obstacles(rows)
        of_range = diagnostics.range_obstacles(self._mesh, rows, self._diameter, self._range_prior)
        return of_sd + of_range

    def meshes(self) -> list[Mesh]:
        return [self._mesh]

    @property
    def _mesh(self) -> Mesh:
        return resolved(self.mesh)

    @property
    def _range_prior(self) -> PCRange:
        return resolved(self.range)

    @property
    def _land(self) -> shapely.Geometry | None:
        """The barrier of a bound field. `bind` has made it a GeoSeries of one shape."""
        return None if self.barrier is None else self.barrier[0]

    def _checked_land(self, rows: Table, mesh: Mesh) -> shapely.Geometry | None:
        """Return the user's barrier as one shape in the mesh's CRS, or None if it is empty.

        On the sphere, refuse a barrier and anisotropy alike.
        """
        crs = mesh.crs or rows.crs
        land = polygons.region(self.barrier, rows.crs, crs, rows.coordinates(crs), "barrier")
        if mesh.spherical and (self.anisotropic or not land.is_empty):
            raise DataError(
                "Barriers and anisotropy need a flat mesh, and this one is on the sphere. Fit "
                "one region at a time, or project the data."
            )
        return None if land.is_empty else land

    def _log_kappa(self, theta: np.ndarray) -> Scalar:
        """Return log κ, with the range measured in the operator's unit of length."""
        return np.log(np.sqrt(8) * self._operator.unit / self._range_prior.lower) - theta[0]

    def _axis_ranges(self, theta: np.ndarray) -> tuple[float, float]:
        """Return the ranges along the short axis and the long one, for a real `theta`."""
        log_ratio = np.linalg.norm(theta[1:])
        short_range, long_range = self._range_prior.value(
            theta[0] + log_ratio * np.array([-0.5, 0.5])
        )
        return short_range, long_range

    def _remeshed(self, context: BindingContext, lengths: MeshLengths) -> Self:
        """Return a bound copy on a default mesh with these lengths."""
        mesh = default_mesh.rebuilt(self._mesh, context.rows, self._land, lengths)
        return self._with(mesh=mesh, _lengths=lengths).restore(context, {"over_shapes": True})


def _sites_diameter(rows: Table, mesh: Mesh) -> float:
    """Return the diameter of the sites that are not remote; or the mesh's, if they coincide."""
    xy = coordinates.reproject(support.places_to_mesh(rows), rows.crs, mesh.crs)
    return coordinates.extent(mesh.in_space(xy)) or _mesh_diameter(mesh)


def _mesh_diameter(mesh: Mesh) -> float:
    return coordinates.diameter(mesh.in_space(mesh.vertices))
