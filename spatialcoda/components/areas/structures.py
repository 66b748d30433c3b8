"""Fields on areas: ICAR, BYM2 and CAR.

Here W is the graph's adjacency matrix, and D holds the numbers of neighbours on its diagonal.
A scale c makes the geometric mean of the variances one. An island is independent, with variance 1.

ICAR sums to zero. Its areas are Z u, with the basis Z of `intrinsic.py`, and a c for each
connected piece. Several pieces also get a vague level each, in more columns of Z.

    Q_icar = Zᵀ c (D − W) Z

BYM2's areas are √φ Z u + √(1 − φ) e, with independent standard normal e. Its nodes are those
totals and then u, so that the projector does not depend on φ.

    Q = [[I, −√φ Z], [−√φ Zᵀ, φ I + (1 − φ) Q_icar]] / (1 − φ)

CAR's nodes are the areas, and its c depends on ρ.

    Q = c (D − ρW)
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar, Self

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from meshes.coordinates import report_reprojection
from spatialcoda.components.areas.graph import Areas, GraphLike, find_areas, graph_links
from spatialcoda.components.component import Scalar
from spatialcoda.components.intrinsic import intrinsic_variances, zero_sum_basis
from spatialcoda.components.priors import Beta, Prior
from spatialcoda.components.structure import (
    BindingContext,
    FixedStructure,
    Projection,
    SavedNodes,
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
    """What the fields on areas share: finding the graph, and each row's area.

    The saved nodes hold the fields of `AreaGraph`, and whatever `_intrinsic_part` adds.
    """

    spatial: ClassVar[bool] = True
    graph: GraphLike | None = field(default=None, repr=False)
    column: str | None = field(default=None, kw_only=True)
    areas: Areas = field(init=False, repr=False)
    _nodes: SavedNodes = field(init=False, repr=False)
    # This matrix takes the nodes to the areas.
    _to_areas: sparse.csr_array = field(init=False, repr=False)

    def bind(self, context: BindingContext) -> Self:
        links = None if self.graph is None else graph_links(self.graph)
        graph = find_areas(context.all_rows, links, self.column)
        _warn_if_disconnected(graph.adjacency)
        nodes = graph._asdict() | self._intrinsic_part(graph.adjacency)
        return self._with(graph=links).restore(context, nodes)

    def nodes(self) -> SavedNodes:
        return self._nodes

    def restore(self, context: BindingContext, nodes: SavedNodes) -> Self:
        areas = Areas.of(context.all_rows, self.column, nodes["labels"], nodes["area_of_row"])
        return self._with_matrices(nodes)._with(areas=areas, _nodes=nodes)

    def project(self, table: Table, theta: np.ndarray) -> Projection:
        area_of_row = self.areas.find(table)
        weights = indicator(area_of_row, self._area_count) @ self._to_areas
        return Projection(weights, valid=area_of_row >= 0)

    def check_new_rows(self, table: Table) -> None:
        if self.areas.shapes is not None:
            report_reprojection("the rows", table.crs, self.areas.crs)

    @property
    def _area_count(self) -> int:
        return self._to_areas.shape[0]

    def _intrinsic_part(self, adjacency: sparse.csr_array) -> SavedNodes:
        """Return Z and Q_icar, under the names that a saved file gives them."""
        basis, precision = scaled_icar(adjacency)
        return {"basis": basis, "precision": precision}

    @abstractmethod
    def _with_matrices(self, nodes: SavedNodes) -> Self:
        """Return a copy with `pattern`, `_to_areas` and all that its precision needs."""


def _warn_if_disconnected(adjacency: sparse.csr_array) -> None:
    island_count = int((adjacency.sum(axis=1) == 0).sum())
    if island_count:
        warn(f"{island_count} areas have no neighbour; each of these islands gets its own effect.")
    _, piece_of_area = csgraph.connected_components(adjacency)
    piece_count = (np.bincount(piece_of_area) > 1).sum()
    if piece_count > 1:
        warn(f"The areas form {piece_count} connected pieces. Each has its own level.")


def scaled_icar(adjacency: sparse.csr_array) -> tuple[sparse.csr_array, sparse.sparray]:
    """Return the basis Z and the precision Q_icar.

    The first columns of Z sum to zero in each connected piece. The pieces' levels follow them.
    """
    _, piece_of_area = csgraph.connected_components(adjacency, directed=False)
    # This order keeps neighbours close together, and so keeps the precision sparse.
    order = csgraph.reverse_cuthill_mckee(adjacency, symmetric_mode=True)
    basis = zero_sum_basis(piece_of_area, order)
    precision = basis.T @ _scaled_laplacian(adjacency, piece_of_area) @ basis

    # An island needs no level, as it has a column of its own.
    sizes = np.bincount(piece_of_area)
    pieces = np.flatnonzero(sizes > 1)
    if len(pieces) > 1:
        # The levels sum to zero over the areas, so each piece counts by its size.
        levels = zero_sum_basis(
            groups=np.zeros_like(pieces), order=np.arange(len(pieces)), weights=sizes[pieces]
        )
        membership = indicator(piece_of_area, len(sizes))[:, pieces]
        level_precision = levels.T @ levels / _level_variance(sizes[pieces])
        basis = sparse.hstack([basis, membership @ levels], format="csr")
        precision = sparse.block_diag([precision, level_precision], format="csr")
    return basis, precision


def _scaled_laplacian(adjacency: sparse.csr_array, piece_of_area: np.ndarray) -> sparse.sparray:
    """Return c (D − W), with a scale c for each piece, and a one on the diagonal for an island."""
    laplacian = sparse.csr_array(csgraph.laplacian(adjacency))
    is_island = laplacian.diagonal() == 0
    _, first_areas = np.unique(piece_of_area, return_index=True)
    constant = np.ones((len(piece_of_area), 1))
    variances = intrinsic_variances(
        laplacian, pins=first_areas, null_vectors=constant, groups=piece_of_area
    )
    log_variances = np.log(np.where(is_island, 1, variances))
    scales = np.exp(np.bincount(piece_of_area, log_variances) / np.bincount(piece_of_area))
    scaled = sparse.diags_array(scales[piece_of_area]) @ laplacian
    return scaled + sparse.diags_array(is_island.astype(float))


def _level_variance(sizes: np.ndarray) -> float:
    """Return the variance of a piece's level, before the levels sum to zero over the areas.

    The levels are independent and alike, so that the order of the pieces plays no part.
    """
    count = len(sizes)
    # The constraint leaves the levels this many degrees of freedom about their plain mean.
    degrees_of_freedom = count - 2 + sizes.mean() ** 2 / (sizes**2).mean()
    return _STEP_VARIANCE / 2 * (count - 1) / degrees_of_freedom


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

    def _with_matrices(self, nodes: SavedNodes) -> Self:
        basis = nodes["basis"]
        return self._with_precision(nodes["precision"], supports=basis)._with(_to_areas=basis)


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
    # The rows hold the matrices that 1, −√φ, φ and 1 − φ multiply in (1 − φ) Q.
    _terms: np.ndarray = field(init=False, repr=False)
    _icar_log_determinant: float = field(init=False, repr=False)

    def _with_matrices(self, nodes: SavedNodes) -> Self:
        self._expect(phi=Beta)
        basis = nodes["basis"]
        icar_precision = nodes["precision"]
        area_count, icar_count = basis.shape
        # These two matrices pick the areas' totals, and u, out of all the nodes.
        node_count = area_count + icar_count
        to_totals = sparse.eye_array(area_count, node_count, format="csr")
        to_icar = sparse.eye_array(icar_count, node_count, k=area_count, format="csr")

        cross = to_totals.T @ basis @ to_icar
        terms = [
            to_totals.T @ to_totals,
            cross + cross.T,
            to_icar.T @ to_icar,
            to_icar.T @ icar_precision @ to_icar,
        ]
        pattern = Pattern.of(*terms)
        icar_pattern = Pattern.of(icar_precision)
        icar_factor = Cholesky(icar_pattern, icar_pattern.values(icar_precision))
        return self._with(
            pattern=pattern,
            _to_areas=to_totals,
            _terms=np.array([pattern.values(term) for term in terms]),
            _icar_log_determinant=icar_factor.log_determinant,
        )

    def priors(self) -> dict[str, Prior]:
        return {"phi": self.phi}

    def precision(self, theta: np.ndarray) -> np.ndarray:
        phi = self.phi.value(theta[0])
        coefficients = np.array([1, -np.sqrt(phi), phi, 1 - phi]) / (1 - phi)
        return coefficients @ self._terms

    def log_determinant(self, theta: np.ndarray) -> Scalar:
        # Given u, the totals are independent, with variance 1 − φ.
        phi = self.phi.value(theta[0])
        return self._icar_log_determinant - self._area_count * np.log(1 - phi)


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
    # The rows hold D, −W and the islands' diagonal of ones.
    _terms: np.ndarray = field(init=False, repr=False)
    # This interpolates `_log_determinant_and_scale` along theta, which also makes it analytic.
    _interpolant: Interpolant = field(init=False, repr=False)

    def _intrinsic_part(self, adjacency: sparse.csr_array) -> SavedNodes:
        return {}

    def _with_matrices(self, nodes: SavedNodes) -> Self:
        self._expect(rho=Beta)
        adjacency = nodes["adjacency"]
        degrees = adjacency.sum(axis=1)
        islands = sparse.diags_array((degrees == 0).astype(float))
        matrices = [sparse.diags_array(degrees), -adjacency, islands]
        pattern = Pattern.of(adjacency)
        terms = np.array([pattern.values(matrix) for matrix in matrices])
        return self._with(
            pattern=pattern,
            _to_areas=sparse.eye_array(len(degrees), format="csr"),
            _terms=terms,
            _interpolant=Interpolant(partial(_log_determinant_and_scale, pattern, terms, self.rho)),
        )

    def priors(self) -> dict[str, Prior]:
        return {"rho": self.rho}

    def precision(self, theta: np.ndarray) -> np.ndarray:
        _, log_scale = self._interpolant(theta[0])
        scale = np.exp(log_scale)
        rho = self.rho.value(theta[0])
        return np.array([scale, scale * rho, 1]) @ self._terms

    def log_determinant(self, theta: np.ndarray) -> Scalar:
        # It is log det(D − ρW), plus log c for each area that has neighbours.
        connected_count = np.count_nonzero(self._terms[0])
        return self._interpolant(theta[0]) @ np.array([1, connected_count])


def _log_determinant_and_scale(
    pattern: Pattern, terms: np.ndarray, rho_prior: Beta, x: float
) -> list[float]:
    """Return log det(D − ρW) and log c, where x is the unbounded form of ρ.

    log c is the mean log variance of the areas that have neighbours.
    """
    factor = Cholesky(pattern, np.array([1, rho_prior.value(x), 1]) @ terms)
    # The entries of D mark those areas' places on the diagonal.
    variances = factor.selected_inverse[terms[0] > 0]
    return [factor.log_determinant, np.log(variances).mean()]
