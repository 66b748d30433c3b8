"""The unit fields' Hessian, H = Q ⊗ I + Aᵀ LᵀWL A, factored on the nodes or among the rows."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
from scipy import linalg, sparse

from spatialcoda.inference.latent.layout import Layout
from spatialcoda.linalg import Cholesky, Pattern
from spatialcoda.numerics.batches import log_determinants
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.copying import Copyable
from spatialcoda.runtime.threads import blocks

# The side of the largest dense matrix.
_MOST_DENSE, _BLOCK_CELLS = 2500, 2_000_000
# Dense algebra does so many operations in the time of a sparse one.
_DENSE_SPEED = 8


class Hessian(Copyable, ABC):
    """Made once for a model. `at` gives a copy for one theta, and `given` one that is factored."""

    log_determinant: float

    def __init__(self, layout: Layout) -> None:
        self.layout, self.model = layout, layout.model

    @staticmethod
    def cheapest(layout: Layout) -> "Hessian":
        """By the arithmetic of a factor and its inverse."""
        model, copies = layout.model, layout.used.shape[1]
        side = len(model.rows) * copies
        if len(model.effects) != 1 or copies < 3 or side > min(_MOST_DENSE, layout.size):
            return OnNodes(layout)
        sparse_work = 2 * model.pattern.analysis.flops * copies**3
        return (AmongRows if _dense_work(layout) < sparse_work else OnNodes)(layout)

    @property
    @abstractmethod
    def operations(self) -> float:
        """What a factor costs, counted as the operations of a sparse one."""

    @abstractmethod
    def at(self, precisions: list[np.ndarray]) -> Self:
        """With each effect's Q."""

    @abstractmethod
    def given(self, loadings: np.ndarray, by_row: np.ndarray, by_link: np.ndarray) -> Self:
        """With each node's L, and W of the rows and summed on the touched links."""

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times a vector or matrix."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Columns of centred normal draws that have H as their precision."""

    @abstractmethod
    def blocks(self, links: np.ndarray) -> np.ndarray:
        """The inverse's blocks on some of the model's links: sorted, and with their mirrors."""

    @abstractmethod
    def traces(self, number: int) -> np.ndarray:
        """The traces of its blocks on the pattern of one effect's Q."""


def _dense_work(layout: Layout) -> float:
    nodes, copies = layout.used.shape
    side = len(layout.model.rows) * copies
    return side**3 + 2 * nodes * side**2


class OnNodes(Hessian):
    """One sparse factor, for any model."""

    _prior: np.ndarray
    _factor: Cholesky

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        # Whole blocks everywhere: they fill in anyway, and the nodes' order then serves.
        order, keys = layout.number[self.model.pattern.order], self._keys(self.model.pattern)
        self._pattern = Pattern(layout.size, np.sort(keys[keys >= 0]), order[order >= 0])
        keys = self._keys(self.model.links)
        self._used, self._places = keys >= 0, np.searchsorted(self._pattern.keys, keys)
        self._touched = self._used[layout.touched]
        self._touched_places = self._places[layout.touched][self._touched]
        self._prior_places = []
        for effect in self.model.effects:
            own, prior = layout.own(effect.nodes), effect.structure.pattern
            self._prior_places.append(self._pattern.find(own[prior.rows], own[prior.columns]))

    @property
    def operations(self) -> float:
        return self._pattern.analysis.flops if self.layout.size else 0.0

    def at(self, precisions: list[np.ndarray]) -> Self:
        values = np.zeros(len(self._pattern))
        for places, own in zip(self._prior_places, precisions, strict=True):
            values[places] = own[:, None]
        return self._with(_prior=values)

    def given(self, loadings: np.ndarray, by_row: np.ndarray, by_link: np.ndarray) -> Self:
        (first, second), values = self.layout.ends, self._prior.copy()
        values[self._touched_places] += (loadings[first].mT @ by_link @ loadings[second])[
            self._touched
        ]
        factor = Cholesky(self._pattern, values)
        return self._with(_factor=factor, log_determinant=factor.log_determinant)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factor.solve(right)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._factor.draw(count, rng)

    def blocks(self, links: np.ndarray) -> np.ndarray:
        return self._factor.selected_inverse[self._places[links]] * self._used[links]

    def traces(self, number: int) -> np.ndarray:
        return self._factor.selected_inverse[self._prior_places[number]].sum(axis=1)

    def _keys(self, nodes: Pattern) -> np.ndarray:
        """Of the entries in each pair's block; negative in the padding."""
        rows, columns = self.layout.number[nodes.rows], self.layout.number[nodes.columns][:, None]
        return np.where(columns < 0, -1, rows[..., None] * self.layout.size + columns)


class AmongRows(Hessian):
    """For few rows and many copies of one effect: Woodbury's identity.

    With Q = TTᵀ and T⁻¹Aᵀ = VCᵀ for an orthonormal V, the rows move only the directions E = T⁻ᵀV.
    There the Hessian is the dense B = I + Cᵀ LᵀWL C, and H⁻¹ = Q⁻¹ − E (I − B⁻¹) Eᵀ.
    """

    _prior: Cholesky
    _basis: np.ndarray
    _directions: np.ndarray
    _reach: np.ndarray
    _root: np.ndarray

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        self._copies, model = layout.used.shape[1], self.model
        self._own = model.effects[0].structure.pattern
        self._own_places, self._link_places = (
            model.pattern.find(one.rows, one.columns) for one in (self._own, model.links)
        )

    @property
    def operations(self) -> float:
        return _dense_work(self.layout) / _DENSE_SPEED

    def at(self, precisions: list[np.ndarray]) -> Self:
        values = np.bincount(self._own_places, precisions[0], len(self.model.pattern))
        prior = Cholesky(self.model.pattern, values)
        basis, reach = np.linalg.qr(prior.whiten(self.model.projector.T.toarray()))
        directions = prior.colour(basis.copy())
        return self._with(_prior=prior, _basis=basis, _directions=directions, _reach=reach)

    def given(self, loadings: np.ndarray, by_row: np.ndarray, by_link: np.ndarray) -> Self:
        own, side = loadings[0].T @ by_row @ loadings[0], len(self._reach) * self._copies
        half = (own[:, :, None] * self._reach.T[:, None, :, None]).reshape(len(own), -1)
        root = np.linalg.cholesky((self._reach @ half).reshape(side, side) + np.eye(side))
        if not np.isfinite(change := log_determinants(root)):
            raise np.linalg.LinAlgError("The matrix has entries that are not finite.")
        total = self._copies * self._prior.log_determinant + change
        return self._with(_root=root, log_determinant=total)

    def solve(self, right: np.ndarray) -> np.ndarray:
        columns = right.reshape(len(self._directions), -1)
        along = (self._directions.T @ columns).reshape(len(self._root), -1)
        # The transpose of a lower triangle in C's order is an upper one in Fortran's.
        kept = linalg.cho_solve((self._root.T, False), along, check_finite=False)
        change = self._directions @ (kept - along).reshape(len(self._reach), -1)
        return (self._prior.solve(columns) + change).reshape(right.shape)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        normals = rng.standard_normal((len(self._directions), self._copies * count))
        along = (self._basis.T @ normals).reshape(len(self._root), count)
        kept = linalg.solve_triangular(self._root.T, along)
        change = self._directions @ (kept - along).reshape(len(self._reach), -1)
        return (self._prior.colour(normals) + change).reshape(-1, count)

    def blocks(self, links: np.ndarray) -> np.ndarray:
        rank, pattern = len(self._reach), self.model.links
        rows, columns = pattern.rows[links], pattern.columns[links]
        upper = np.flatnonzero(rows <= columns)
        found = np.empty((len(links), self._copies, self._copies))
        for block in blocks(len(upper), _BLOCK_CELLS // self._learned[0].size):
            own = upper[block]
            nodes, node = np.unique(rows[own], return_inverse=True)
            half = self._directions[nodes] @ self._learned.reshape(rank, -1)
            # Each link picks its first node's rows of that, with its second node's directions.
            places = (rank * node[:, None] + np.arange(rank)).ravel()
            entries = self._directions[columns[own]].ravel(), places, rank * np.arange(len(own) + 1)
            product = sparse.csr_array(entries) @ half.reshape(len(nodes) * rank, -1)
            found[own] = product.reshape(len(own), self._copies, -1)
        found[np.searchsorted(links, pattern.find(columns[upper], rows[upper]))] = found[upper].mT
        prior = self._prior.selected_inverse[self._link_places[links]]
        return np.multiply.outer(prior, np.eye(self._copies)) - found

    def traces(self, number: int) -> np.ndarray:
        half = self._directions @ np.einsum("nmpp->nm", self._learned)
        learned = self._own.products(half[:, None], self._directions[:, None])[:, 0, 0]
        return self._copies * self._prior.selected_inverse[self._own_places] - learned

    @cached_property
    def _learned(self) -> np.ndarray:
        """I − B⁻¹, with a block for each pair of directions."""
        upper = linalg.lapack.dpotri(self._root.T)[0]
        whole = np.eye(len(upper)) - upper - np.triu(upper, 1).T
        return whole.reshape((len(self._reach), self._copies) * 2).swapaxes(1, 2).copy()
