"""The Matérn field, as the solution of an SPDE on a mesh."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np
import shapely
from scipy import sparse

from meshes import Mesh, build_mesh
from meshes.coordinates import diameter, extent, remote
from meshes.settings import DEFAULT_EDGE
from spatialcoda.components.fields import siting
from spatialcoda.components.priors import PCRange, Prior
from spatialcoda.components.structure import Projection, Setting, Structure
from spatialcoda.data.table import Table
from spatialcoda.linalg import Factor, Pattern
from spatialcoda.numerics.calculus import Interpolant
from spatialcoda.runtime.errors import DataError, warn

# Edges in one range: below the first a mesh is refined, and then it aims at the second.
_TOO_FEW_EDGES, _ENOUGH_EDGES = 5, 8


class _Operator:
    """Q = (κ⁴C + 2κ²G + GC⁻¹G) / 4πκ² on one mesh, in units of the mesh's own size."""

    def __init__(self, mesh: Mesh) -> None:
        self.unit = float(np.sqrt(mesh.mass().sum()))
        mass, stiffness = mesh.mass() / self.unit**2, mesh.stiffness()
        self.links = Pattern.of(stiffness)
        self.pattern = Pattern.linked_by(self.links.matrix(np.ones(len(self.links))))
        squared = stiffness @ sparse.diags_array(1 / mass.diagonal()) @ stiffness
        self.terms = np.array([self.pattern.values(m) for m in (mass, 2 * stiffness, squared)])
        self._mass, self._stiffness = self.links.values(mass), self.links.values(stiffness)
        self._log_mass = np.log(mass.diagonal()).sum()
        self.log_determinant = Interpolant(self._log_determinant)

    def _log_determinant(self, log_kappa: float) -> float:
        # Q = S C⁻¹ S / 4πκ², and S is far sparser and better conditioned.
        root = Factor(self.links, np.exp(2 * log_kappa) * self._mass + self._stiffness)
        scaling = self.pattern.size * (np.log(4 * np.pi) + 2 * log_kappa)
        return 2 * root.log_determinant - self._log_mass - scaling


# All models on one mesh share its symbolic work.
_operators: WeakKeyDictionary[Mesh, _Operator] = WeakKeyDictionary()


def _operator(mesh: Mesh) -> _Operator:
    if mesh not in _operators:
        _operators[mesh] = _Operator(mesh)
    return _operators[mesh]


@dataclass(frozen=True, eq=False)
class Matern(Structure):
    """A smooth spatial field (ν = 1).

    Parameters
    ----------
    mesh : Mesh, optional
        Default: one built from the sites, and refined if the fitted range needs it.
    range : PCRange, optional
        The prior on the distance at which correlation falls to 0.14. Default: a median of
        one fifth of the sites' diameter.
    sd : PCSd
    """

    spatial: ClassVar[bool] = True
    shear: ClassVar[float] = 2.0
    mesh: Any = None
    range: Any = field(default=None, kw_only=True)
    _own_edge: float | None = field(default=None, init=False, repr=False)
    _diameter: float = field(init=False, repr=False)
    _crs: Any = field(init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._expect(mesh=Mesh | None, range=PCRange | None)

    def bind(self, setting: Setting) -> Self:
        rows = setting.rows.located()
        if (lost := ~np.isfinite(rows.coordinates(None)).all(axis=1)).any():
            raise DataError(
                f"The coordinates are missing in {rows.name_rows(lost)}. Fill or drop those rows."
            )
        mesh, edge = self.mesh, self._own_edge
        if mesh is None:
            mesh = build_mesh(rows.points())
            edge = DEFAULT_EDGE * extent(rows.coordinates(mesh.crs))
            if (crowding := len(mesh.vertices) / setting.budget) > 1:
                edge *= min(np.sqrt(crowding), 2.0)
                mesh = _mesh_for(rows, mesh, edge)
        elif edge is None:
            self._with(_crs=mesh.crs, _diameter=diameter(mesh.vertices)).review(rows)
        xy = siting.checked_sites(rows, mesh)
        prior = self.range or PCRange((extent(xy) or diameter(mesh.vertices)) / 5, 0.5)
        return self._with(mesh=mesh, range=prior, _own_edge=edge).restore(setting, {})

    def restore(self, setting: Setting, nodes: dict[str, Any]) -> Self:
        mesh, rows = self.mesh, setting.rows.located()
        across = extent(rows.coordinates(mesh.crs)) or diameter(mesh.vertices)
        return self._with(
            pattern=_operator(mesh).pattern, _diameter=across, _crs=mesh.crs or rows.crs
        )

    def priors(self) -> dict[str, Prior]:
        return {"range": self.range}

    @property
    def needs_coordinates(self) -> bool:
        return True

    @property
    def links(self) -> Pattern:
        return _operator(self.mesh).links

    def start(self) -> np.ndarray:
        return np.log([self._diameter / 5 / self.range.lower])

    def precision(self, theta: np.ndarray) -> np.ndarray:
        square = np.exp(2 * self._log_kappa(theta))
        return np.array([square, 1, 1 / square]) / (4 * np.pi) @ _operator(self.mesh).terms

    def log_determinant(self, theta: np.ndarray) -> Any:
        return _operator(self.mesh).log_determinant(self._log_kappa(theta))

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        triangles, weights = self.mesh.locate(table.coordinates(self._crs))
        return Projection(weights, triangles >= 0)

    def review(self, table: Table) -> None:
        siting.review(table.located(), self.mesh, self._crs, self._diameter)

    @property
    def may_refine(self) -> bool:
        return self._own_edge is not None

    def refined(self, setting: Setting, theta: np.ndarray) -> Self | None:
        fitted = self.range.value(theta[0])
        if self._own_edge is None or fitted >= _TOO_FEW_EDGES * self._own_edge:
            return None
        affordable = self._own_edge * np.sqrt(len(self.mesh.vertices) / setting.budget)
        edge = max(fitted / _ENOUGH_EDGES, affordable, self._own_edge / 3)
        # In whole steps, so that rounding in the fit cannot change the mesh.
        edge = self._own_edge * 1.1 ** np.ceil(np.log(edge / self._own_edge) / np.log(1.1))
        if edge > 0.8 * self._own_edge:
            return None
        mesh = _mesh_for(setting.rows, self.mesh, edge)
        warn(
            f"Refined the mesh from {len(self.mesh.vertices)} to {len(mesh.vertices)} vertices "
            f"(max_edge={edge:.3g}), because the fitted range is only {fitted:.3g}."
        )
        return self._with(mesh=mesh, _own_edge=edge).restore(setting, {})

    def problems(self, rows: Table, theta: np.ndarray) -> list[str]:
        fitted, xy = self.range.value(theta[0]), rows.coordinates(self.mesh.crs)
        edge, xy = self._edge(rows), xy[~remote(xy)]
        hull = shapely.points(xy[:: len(xy) // 2000 + 1])
        buffer = shapely.distance(self.mesh.outline(), hull).min()
        found = []
        if fitted < 3 * edge:
            found.append(
                f"The range, {fitted:.3g}, is below the mesh's resolution: its edges are "
                f"{edge:.3g} long. Build a finer mesh, with max_edge={fitted / 8:.2g}."
            )
        if fitted > 2 * self._diameter:
            found.append(
                f"The range, {fitted:.3g}, is far beyond the domain, {self._diameter:.3g} across, "
                "so the field acts as a trend. Add covariates, or the coordinates, as terms."
            )
        elif buffer < 0.4 * fitted:
            found.append(
                f"The mesh's buffer, {buffer:.3g}, is thin for a range of {fitted:.3g}, which "
                f"inflates the variance at the edge. Build the mesh with offset={fitted:.2g}."
            )
        return found

    def obstacles(self, rows: Table) -> list[str]:
        found, edge = super().obstacles(rows), self._edge(rows)
        if edge > self._diameter / 8:
            found.append(
                f"The mesh is too coarse to show a field: its edges are {edge:.3g} long, on sites "
                f"{self._diameter:.3g} across. Use max_edge={DEFAULT_EDGE * self._diameter:.2g}."
            )
        if self.range.cdf(self._diameter) - self.range.cdf(edge) < 0.05:
            found.append(
                f"The prior on the range all but rules out {edge:.3g} to {self._diameter:.3g}, "
                "which is what these sites can show. Check its unit."
            )
        return found

    def meshes(self) -> list[Any]:
        return [self.mesh]

    def _edge(self, rows: Table) -> float:
        triangles = self.mesh.locate(rows.coordinates(self.mesh.crs))[0]
        return float(np.median(self.mesh.longest_edges()[triangles]))

    def _log_kappa(self, theta: np.ndarray) -> Any:
        return np.log(np.sqrt(8) * _operator(self.mesh).unit / self.range.lower) - theta[0]


def _mesh_for(rows: Table, like: Mesh, edge: float) -> Mesh:
    """A mesh with another inner edge, and the CRS and outer edge of the default one."""
    xy = rows.coordinates(like.crs)
    mesh = build_mesh(xy, max_edge=(edge, max(edge, 3.5 * DEFAULT_EDGE * extent(xy))))
    return Mesh(mesh.vertices, mesh.triangles, like.crs)
