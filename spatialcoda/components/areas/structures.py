"""Fields on areas: ICAR, CAR and BYM2. Each is scaled to a typical variance of one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from meshes.coordinates import report_reprojection
from spatialcoda.components.areas.graph import Areas, find_areas, graph_links
from spatialcoda.components.intrinsic import intrinsic_variances, zero_sum_basis
from spatialcoda.components.priors import Beta, Prior
from spatialcoda.components.structure import (
    BindingContext,
    FixedStructure,
    Projection,
    Structure,
    indicator,
)
from spatialcoda.data.table import Table
from spatialcoda.linalg import Cholesky, Pattern
from spatialcoda.numerics.calculus import Interpolant
from spatialcoda.runtime.errors import warn

_UNIFORM = Beta(1.0, 1.0)
# Nothing links two pieces of a graph; this mean variance of a step between them makes that proper.
_STEP_VARIANCE = 1000.0


@dataclass(frozen=True, eq=False)
class _Areal(Structure, ABC):
    spatial: ClassVar[bool] = True
    graph: Any = field(default=None, repr=False)
    column: str | None = field(default=None, kw_only=True)
    areas: Areas = field(init=False, repr=False)
    _nodes: dict[str, Any] = field(init=False, repr=False)
    _basis: sparse.csr_array = field(init=False, repr=False)

    def bind(self, context: BindingContext) -> Self:
        links = None if self.graph is None else graph_links(self.graph)
        nodes = find_areas(context.all_rows, links, self.column)
        if islands := int((nodes["adjacency"].sum(axis=1) == 0).sum()):
            warn(f"{islands} areas have no neighbour; each of these islands gets its own effect.")
        pieces = np.bincount(csgraph.connected_components(nodes["adjacency"])[1])
        if (count := (pieces > 1).sum()) > 1:
            warn(f"The areas form {count} connected pieces. Each has its own level.")
        return self._with(graph=links).restore(context, nodes | self._smooth(nodes["adjacency"]))

    def nodes(self) -> dict[str, Any]:
        return self._nodes

    def restore(self, context: BindingContext, nodes: dict[str, Any]) -> Self:
        areas = Areas.of(context.all_rows, self.column, nodes["labels"], nodes["area_of_row"])
        return self._on(nodes, areas=areas, _nodes=nodes)

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        nodes = self.areas.find(table)
        return Projection(indicator(nodes, self._basis.shape[0]) @ self._basis, nodes >= 0)

    def review(self, table: Table) -> None:
        if self.areas.shapes is not None:
            report_reprojection("the rows", table.crs, self.areas.crs)

    def _smooth(self, adjacency: sparse.csr_array) -> dict[str, Any]:
        return scaled_icar(adjacency)

    @abstractmethod
    def _on(self, nodes: dict[str, Any], **attributes: Any) -> Self:
        """A copy with these attributes, its pattern and its `_basis`."""


def scaled_icar(adjacency: sparse.csr_array) -> dict[str, Any]:
    """A basis that sums to zero in each connected piece, then their levels; and the precision."""
    groups = csgraph.connected_components(adjacency, directed=False)[1]
    laplacian = sparse.csr_array(csgraph.laplacian(adjacency))
    island = laplacian.diagonal() == 0
    pins = np.unique(groups, return_index=True)[1]
    variances = intrinsic_variances(laplacian, pins, np.ones((len(groups), 1)), groups)
    typical = np.bincount(groups, np.log(np.where(island, 1, variances))) / np.bincount(groups)
    scaled = sparse.diags_array(np.exp(typical)[groups]) @ laplacian
    basis = zero_sum_basis(groups, csgraph.reverse_cuthill_mckee(adjacency, True))
    precision = basis.T @ (scaled + sparse.diags_array(1.0 * island)) @ basis
    sizes = np.bincount(groups)
    if len(pieces := np.flatnonzero(sizes > 1)) > 1:
        levels = zero_sum_basis(0 * pieces, np.arange(len(pieces)), sizes[pieces])
        basis = sparse.hstack([basis, indicator(groups, len(sizes))[:, pieces] @ levels], "csr")
        vague = levels.T @ levels / _level_variance(sizes[pieces])
        precision = sparse.block_diag([precision, vague], "csr")
    return {"basis": basis, "precision": precision}


def _level_variance(sizes: np.ndarray) -> float:
    """The variance of each piece's level, before the levels are made to sum to zero over the areas.

    The levels are independent and alike, so that the order of the pieces plays no part.
    """
    count = len(sizes)
    freedom = count - 2 + sizes.mean() ** 2 / (sizes**2).mean()
    return _STEP_VARIANCE / 2 * (count - 1) / freedom


@dataclass(frozen=True, eq=False)
class ICAR(_Areal, FixedStructure):
    """Each area resembles its neighbours. It sums to zero; each connected piece has its own level.

    Parameters
    ----------
    graph : libpysal W or Graph, or adjacency matrix, optional
        Only which weights are non-zero matters. Default: polygons that touch are neighbours.
    column : str, optional
        Holds each row's area. Default: its polygon, or for a graph its index.
    sd : PCSd
    """

    def _on(self, nodes: dict[str, Any], **attributes: Any) -> Self:
        basis = nodes["basis"]
        return self._with_precision(nodes["precision"], basis, _basis=basis, **attributes)


@dataclass(frozen=True, eq=False)
class BYM2(_Areal):
    """A mix of `ICAR`, with share `phi` of the variance, and independent areas.

    Parameters
    ----------
    graph, column, sd
        As for `ICAR`.
    phi : Beta
        Default: uniform.
    """

    phi: Beta = field(default=_UNIFORM, kw_only=True)
    _terms: np.ndarray = field(init=False, repr=False)
    _log_determinant: float = field(init=False, repr=False)

    def _on(self, nodes: dict[str, Any], **attributes: Any) -> Self:
        self._expect(phi=Beta)
        basis, smooth = nodes["basis"], nodes["precision"]
        # The nodes are the areas' totals and then the smooth part, so the projector is fixed.
        areas, waves = basis.shape
        totals = sparse.eye_array(areas, areas + waves, format="csr")
        rest = sparse.eye_array(waves, areas + waves, k=areas, format="csr")
        cross = totals.T @ basis @ rest
        terms = [totals.T @ totals, cross + cross.T, rest.T @ rest, rest.T @ smooth @ rest]
        pattern, inner = Pattern.of(*terms), Pattern.of(smooth)
        return self._with(
            **attributes,
            pattern=pattern,
            _basis=totals,
            _terms=np.array([pattern.values(term) for term in terms]),
            _log_determinant=Cholesky(inner, inner.values(smooth)).log_determinant,
        )

    def priors(self) -> dict[str, Prior]:
        return {"phi": self.phi}

    def precision(self, theta: np.ndarray) -> np.ndarray:
        phi = self.phi.value(theta[0])
        return np.array([1, -np.sqrt(phi), phi, 1 - phi]) / (1 - phi) @ self._terms

    def log_determinant(self, theta: np.ndarray) -> Any:
        return self._log_determinant - self._basis.shape[0] * np.log(1 - self.phi.value(theta[0]))


@dataclass(frozen=True, eq=False)
class CAR(_Areal):
    """A proper conditional autoregression: precision proportional to D − `rho` W.

    Parameters
    ----------
    graph, column, sd
        As for `ICAR`.
    rho : Beta
        Default: uniform from 0 to 1.
    """

    rho: Beta = field(default=_UNIFORM, kw_only=True)
    _terms: np.ndarray = field(init=False, repr=False)
    _logs: Interpolant = field(init=False, repr=False)

    def _smooth(self, adjacency: sparse.csr_array) -> dict[str, Any]:
        return {}

    def _on(self, nodes: dict[str, Any], **attributes: Any) -> Self:
        self._expect(rho=Beta)
        adjacency = nodes["adjacency"]
        degrees, pattern = adjacency.sum(axis=1), Pattern.of(adjacency)
        parts = [sparse.diags_array(degrees), -adjacency, sparse.diags_array(1.0 * (degrees == 0))]
        terms = np.array([pattern.values(part) for part in parts])
        return self._with(
            **attributes,
            pattern=pattern,
            _basis=sparse.eye_array(len(degrees), format="csr"),
            _terms=terms,
            _logs=Interpolant(partial(_unscaled_logs, pattern, terms, self.rho)),
        )

    def priors(self) -> dict[str, Prior]:
        return {"rho": self.rho}

    def precision(self, theta: np.ndarray) -> np.ndarray:
        scale = np.exp(self._logs(theta[0])[1])
        return np.array([scale, scale * self.rho.value(theta[0]), 1]) @ self._terms

    def log_determinant(self, theta: np.ndarray) -> Any:
        return self._logs(theta[0]) @ [1, np.count_nonzero(self._terms[0])]


def _unscaled_logs(pattern: Pattern, terms: np.ndarray, rho: Beta, x: float) -> list[float]:
    """Of D − rho W: the log determinant, and the mean log variance of the connected areas."""
    factor = Cholesky(pattern, np.array([1, rho.value(x), 1]) @ terms)
    return [factor.log_determinant, np.log(factor.selected_inverse[terms[0] > 0]).mean()]
