"""The Matérn field, as the solution of an SPDE on a mesh."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, Self

import geopandas
import numpy as np
import shapely

from meshes import Mesh, build_mesh, outline
from meshes.coordinates import diameter, extent, remote
from meshes.settings import DEFAULT_EDGE
from spatialcoda.components.fields import anisotropy, default_mesh, siting
from spatialcoda.components.fields.operator import Operator, operator_for
from spatialcoda.components.priors import PCRange, Prior
from spatialcoda.components.structure import BindingContext, Projection, Remeshing, Structure
from spatialcoda.data.table import Table
from spatialcoda.linalg import Pattern
from spatialcoda.runtime.errors import DataError, note, rounded

# Edges in one range: below the first a mesh is refined, and then it aims at the second.
_TOO_FEW_EDGES, _ENOUGH_EDGES = 5, 8
# The default reach of the buffer, and the longest range that is no trend, in diameters.
_OFFSET, _LONGEST = 0.3, 2.0


@dataclass(frozen=True, eq=False)
class Matern(Structure):
    """A smooth spatial field (ν = 1).

    Parameters
    ----------
    mesh : Mesh, optional
        Default: one built from the sites, and mended if the fitted range needs it.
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
    mesh: Any = None
    range: Any = field(default=None, kw_only=True)
    barrier: Any = field(default=None, kw_only=True)
    barrier_fraction: float = field(default=0.2, kw_only=True)
    anisotropic: bool = field(default=False, kw_only=True)
    # The inner edge and the buffer, if the mesh is our own.
    _own: tuple[float, float] | None = field(default=None, init=False, repr=False)
    _operator: Operator = field(init=False, repr=False)
    _diameter: float = field(init=False, repr=False)
    _crs: Any = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(
            mesh=Mesh | None, range=PCRange | None, anisotropic=bool, barrier_fraction=Real
        )
        if not 0 < self.barrier_fraction <= 1:
            raise DataError(f"barrier_fraction={self.barrier_fraction} must lie between 0 and 1.")

    def bind(self, context: BindingContext) -> Self:
        rows = context.rows.located()
        if (lost := ~np.isfinite(rows.coordinates(None)).all(axis=1)).any():
            raise DataError(
                f"The coordinates are missing in {rows.name_rows(lost)}. Fill or drop those rows."
            )
        mesh = self.mesh or build_mesh(rows.points())
        if self.mesh is not None and self._own is None:
            siting.review(rows, mesh, mesh.crs, diameter(mesh.in_space(mesh.vertices)))
        points = mesh.in_space(siting.checked_sites(rows, mesh))
        land = outline.land(self.barrier, rows.crs, mesh.crs or rows.crs)
        if mesh.spherical and (self.anisotropic or not land.is_empty):
            raise DataError(
                "Barriers and anisotropy need a flat mesh, and this one is on the sphere. Fit "
                "one region at a time, or project the data."
            )
        across = extent(points) or diameter(mesh.in_space(mesh.vertices))
        barrier = None if land.is_empty else geopandas.GeoSeries([land], crs=mesh.crs)
        bound = self._with(mesh=mesh, range=self.range or PCRange(across / 5, 0.5), barrier=barrier)
        own = self._own
        if self.mesh is None:
            crowding = np.clip(np.sqrt(len(mesh.vertices) / context.budget), 1, 2)
            own = DEFAULT_EDGE * across * crowding, _OFFSET * across
            if crowding > 1 or barrier is not None:
                bound = bound._with(mesh=default_mesh.rebuilt(bound, rows, *own))
        if barrier is not None:
            siting.review_barrier(rows, bound.mesh, land, own=own is not None)
        return bound._with(_own=own).restore(context, {})

    def restore(self, context: BindingContext, nodes: dict[str, Any]) -> Self:
        mesh, rows, weights = self.mesh, context.rows.located(), np.ones(1)
        if self.barrier is not None:
            weights = np.where(siting.on_land(mesh, self.barrier[0]), self.barrier_fraction**2, 1)
        operator = operator_for(mesh, weights, self.anisotropic)
        across = extent(mesh.in_space(rows.coordinates(mesh.crs)))
        across = across or diameter(mesh.in_space(mesh.vertices))
        own = {"_operator": operator, "_diameter": across, "_crs": mesh.crs or rows.crs}
        return self._with(pattern=operator.pattern, **own)

    def priors(self) -> dict[str, Prior]:
        return {"range": self.range} | (anisotropy.PRIORS if self.anisotropic else {})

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
        return np.pad(np.log([self._diameter / 5 / self.range.lower]), (0, 2 * self.anisotropic))

    def precision(self, theta: np.ndarray) -> np.ndarray:
        return self._operator.precision(self._log_kappa(theta), theta[1:])

    def log_determinant(self, theta: np.ndarray) -> Any:
        return self._operator.log_determinant(self._log_kappa(theta), theta[1:])

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        triangles, weights = self.mesh.locate(table.coordinates(self._crs))
        return Projection(weights, triangles >= 0)

    def review(self, table: Table) -> None:
        siting.review(table.located(), self.mesh, self._crs, self._diameter)

    @property
    def may_refine(self) -> bool:
        return self._own is not None

    def refined(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        if self._own is None or (short := self._ranges(theta)[0]) >= _TOO_FEW_EDGES * self._own[0]:
            return Remeshing()
        old, count = self._own[0], len(self.mesh.vertices)
        edge = max(short / _ENOUGH_EDGES, old * np.sqrt(count / context.budget), old / 3)
        # In whole steps, so that rounding in the fit cannot change the mesh.
        edge = old * 1.1 ** np.ceil(np.log(edge / old) / np.log(1.1))
        if edge > 0.8 * old:
            note(
                f"The budget of {context.budget:,} vertices ended the mesh's refinement, with "
                f"{short / old:.2g} edges to a range."
            )
            return Remeshing(over_budget=True)
        finer = self._remeshed(context, edge, self._own[1])
        note(
            f"Refined the mesh from {count:,} to {len(finer.mesh.vertices):,} vertices "
            f"(max_edge={rounded(edge)}), as the range is only {rounded(short)}."
        )
        return Remeshing(finer)

    def widened(self, context: BindingContext, theta: np.ndarray) -> Remeshing:
        long = min(self._ranges(theta)[1], _LONGEST * self._diameter)
        if self._own is None or self.mesh.spherical or self._own[1] > 0.5 * long:
            return Remeshing()
        offset = self._own[1] * 1.5 ** np.ceil(np.log(0.8 * long / self._own[1]) / np.log(1.5))
        note(f"Widened the mesh's buffer to {rounded(offset)}, for a long range.")
        return Remeshing(self._remeshed(context, self._own[0], offset))

    def problems(self, rows: Table, theta: np.ndarray) -> list[str]:
        (short, long), xy = self._ranges(theta), rows.coordinates(self.mesh.crs)
        edge, some = self._edge(rows), shapely.points(xy[~remote(xy)][:: len(xy) // 2000 + 1])
        buffer = (
            np.inf if self.mesh.spherical else shapely.distance(self.mesh.outline(), some).min()
        )
        found = []
        if short < 3 * edge:
            found.append(
                f"The range, {rounded(short)}, is below the mesh's resolution: its edges are "
                f"{rounded(edge)} long. Build a finer mesh, with max_edge={rounded(short / 8)}."
            )
        if long > _LONGEST * self._diameter:
            found.append(
                f"The range, {rounded(long)}, is far beyond the domain, {rounded(self._diameter)} "
                "across, so the field acts as a trend. Add covariates, or the coordinates, as "
                "terms."
            )
        elif buffer < 0.4 * long:
            found.append(
                f"The mesh's buffer, {rounded(buffer)}, is thin for a range of {rounded(long)}, "
                "which inflates the variance at the edge. Build the mesh with "
                f"offset={rounded(long)}."
            )
        return found

    def obstacles(self, rows: Table) -> list[str]:
        found, edge, across = super().obstacles(rows), self._edge(rows), self._diameter
        edges, sites = rounded(edge), rounded(across)
        if edge > across / 8:
            found.append(
                f"The mesh is too coarse to show a field: its edges are {edges} long, on sites "
                f"{sites} across. Use max_edge={rounded(DEFAULT_EDGE * across)}."
            )
        if self.range.cdf(across) - self.range.cdf(edge) < 0.05:
            found.append(
                f"The prior on the range all but rules out {edges} to {sites}, which is what "
                "these sites can show. Check its unit."
            )
        return found

    def meshes(self) -> list[Any]:
        return [self.mesh]

    def _ranges(self, theta: np.ndarray) -> np.ndarray:
        """Along the short axis and the long."""
        return self.range.value(theta[0] + np.linalg.norm(theta[1:]) * np.array([-0.5, 0.5]))

    def _edge(self, rows: Table) -> float:
        triangles = self.mesh.locate(rows.coordinates(self.mesh.crs))[0]
        return float(np.median(self.mesh.longest_edges()[triangles]))

    def _log_kappa(self, theta: np.ndarray) -> Any:
        return np.log(np.sqrt(8) * self._operator.unit / self.range.lower) - theta[0]

    def _remeshed(self, context: BindingContext, edge: float, offset: float) -> Self:
        mesh = default_mesh.rebuilt(self, context.rows, edge, offset)
        return self._with(mesh=mesh, _own=(edge, offset)).restore(context, {})
