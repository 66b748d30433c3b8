"""The unit fields' block of the Hessian, and two ways to factor it:

    H_uu = Q ⊗ I + (A ⊗ L)ᵀ W (A ⊗ L).

`OnNodes` takes its sparse Cholesky factor. `AmongRows` factors a dense matrix whose side grows with
the rows and not with the nodes, which is cheaper for few rows and many unit fields.
"""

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

# The dense factor is considered only for so many unit fields or more, and up to this side.
_LEAST_DENSE_COPIES = 3
_LARGEST_DENSE_SIDE = 2500
# Dense algebra does so many operations in the time of a sparse one.
_DENSE_SPEED = 8
# The links are taken in batches, whose working arrays have about so many entries.
_BATCH_CELLS = 2_000_000


class FieldHessian(Copyable, ABC):
    """H_uu, which is built in three stages so that no work is repeated.

    The constructor does what serves the whole model. `with_priors` returns a copy for one theta,
    and its `factored` a copy for one W. The other methods and `log_determinant` need that last one.
    """

    log_determinant: float

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.model = layout.model

    @staticmethod
    def cheapest(layout: Layout) -> "FieldHessian":
        """Choose the way that takes the least arithmetic for a factor and its inverse."""
        model = layout.model
        copies = layout.used.shape[1]
        dense_side = len(model.rows) * copies
        may_be_dense = (
            len(model.effects) == 1
            and copies >= _LEAST_DENSE_COPIES
            and dense_side <= min(_LARGEST_DENSE_SIDE, layout.size)
        )
        if may_be_dense:
            sparse_operations = 2 * model.pattern.analysis.flops * copies**3
            if _dense_operations(layout) < sparse_operations:
                return AmongRows(layout)
        return OnNodes(layout)

    @property
    @abstractmethod
    def operations(self) -> float:
        """What a factor costs, counted as the operations of a sparse one."""

    @abstractmethod
    def with_priors(self, precisions: list[np.ndarray]) -> Self:
        """Return a copy that holds each effect's Q, given as values on its structure's pattern."""

    @abstractmethod
    def factored(
        self, loadings: np.ndarray, row_curvature: np.ndarray, link_curvature: np.ndarray
    ) -> Self:
        """Return a factored copy, given each node's L, each row's W, and AᵀWA on the row links."""

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the inverse times a vector or matrix."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return columns of centred normal draws that have H_uu as their precision."""

    @abstractmethod
    def inverse_blocks(self, links: np.ndarray) -> np.ndarray:
        """Return the inverse's R × R block for some of the model's links.

        `links` holds their positions. It must be sorted, and hold (k, j) if it holds (j, k).
        """

    @abstractmethod
    def inverse_traces(self, effect_number: int) -> np.ndarray:
        """Return the trace of the inverse's block for each entry of one effect's Q."""


def _dense_operations(layout: Layout) -> float:
    """Count the arithmetic of `AmongRows` for a factor and its inverse."""
    node_count, copies = layout.used.shape
    side = len(layout.model.rows) * copies
    return side**3 + 2 * node_count * side**2


class OnNodes(FieldHessian):
    """One sparse factor, which serves any model."""

    _prior_values: np.ndarray
    _factor: Cholesky

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        # Every pair of nodes gets a whole block. It would fill in anyway, and the nodes' order of
        # elimination then serves the unknowns too.
        order = layout.index[self.model.pattern.order]
        keys = self._block_keys(self.model.pattern)
        self._pattern = Pattern(layout.size, np.sort(keys[keys >= 0]), order[order >= 0])

        # For each link's block: which entries are not padding, and where they are in the pattern.
        keys = self._block_keys(self.model.links)
        self._link_used = keys >= 0
        self._link_indices = np.searchsorted(self._pattern.keys, keys)
        self._row_link_used = self._link_used[layout.row_links]
        self._row_link_places = self._link_indices[layout.row_links][self._row_link_used]

        # For each effect: where the entries of Q ⊗ I are, as entries of Q × copies.
        self._prior_indices = []
        for effect in self.model.effects:
            unknowns = layout.unknowns_of(effect.nodes)
            prior = effect.structure.pattern
            places = self._pattern.find(unknowns[prior.rows], unknowns[prior.columns])
            self._prior_indices.append(places)

    @property
    def operations(self) -> float:
        return self._pattern.analysis.flops if self.layout.size else 0.0

    def with_priors(self, precisions: list[np.ndarray]) -> Self:
        values = np.zeros(len(self._pattern))
        for places, precision in zip(self._prior_indices, precisions, strict=True):
            values[places] = precision[:, None]
        return self._with(_prior_values=values)

    def factored(
        self, loadings: np.ndarray, row_curvature: np.ndarray, link_curvature: np.ndarray
    ) -> Self:
        values = self._prior_values.copy()
        values[self._row_link_places] += self._values_from_rows(loadings, link_curvature)
        factor = Cholesky(self._pattern, values)
        return self._with(_factor=factor, log_determinant=factor.log_determinant)

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._factor.solve(right)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self._factor.draw(count, rng)

    def inverse_blocks(self, links: np.ndarray) -> np.ndarray:
        return self._factor.selected_inverse[self._link_indices[links]] * self._link_used[links]

    def inverse_traces(self, effect_number: int) -> np.ndarray:
        return self._factor.selected_inverse[self._prior_indices[effect_number]].sum(axis=1)

    def _values_from_rows(self, loadings: np.ndarray, link_curvature: np.ndarray) -> np.ndarray:
        """Return the entries of L_jᵀ [AᵀWA]_jk L_k for each row link (j, k), without padding."""
        first, second = self.layout.row_link_ends
        link_blocks = loadings[first].mT @ link_curvature @ loadings[second]
        return link_blocks[self._row_link_used]

    def _block_keys(self, node_pairs: Pattern) -> np.ndarray:
        """Return the key of each entry in each pair's block. Keys are negative in the padding."""
        rows = self.layout.index[node_pairs.rows][:, :, None]
        columns = self.layout.index[node_pairs.columns][:, None, :]
        return np.where(columns < 0, -1, rows * self.layout.size + columns)


class AmongRows(FieldHessian):
    """Woodbury's identity, for few rows and many copies of one effect.

    Let Q = TTᵀ, and let T⁻¹Aᵀ = OC be a QR decomposition. The rows then inform only the
    directions E = T⁻ᵀO, of which there are N at most. Along those the Hessian is the dense

        D = I + (Cᵀ ⊗ L)ᵀ W (Cᵀ ⊗ L).

    With Q and E acting on every copy,

        H_uu⁻¹ = Q⁻¹ − E (I − D⁻¹) Eᵀ,    log det H_uu = copies × log det Q + log det D.
    """

    _prior: Cholesky  # T
    _orthonormal: np.ndarray  # O
    _triangle: np.ndarray  # C
    _directions: np.ndarray  # E
    _dense_root: np.ndarray  # the lower Cholesky factor of D

    def __init__(self, layout: Layout) -> None:
        super().__init__(layout)
        model = self.model
        prior_pattern = model.effects[0].structure.pattern
        self._copies = layout.used.shape[1]
        self._prior_pattern = prior_pattern
        self._prior_indices = model.pattern.find(prior_pattern.rows, prior_pattern.columns)
        self._link_indices = model.pattern.find(model.links.rows, model.links.columns)

    @property
    def operations(self) -> float:
        return _dense_operations(self.layout) / _DENSE_SPEED

    def with_priors(self, precisions: list[np.ndarray]) -> Self:
        # Q is factored on the model's wider pattern, so that its inverse is known on every link.
        pattern = self.model.pattern
        values = np.bincount(self._prior_indices, precisions[0], len(pattern))
        prior = Cholesky(pattern, values)
        orthonormal, triangle = np.linalg.qr(prior.whiten(self.model.projector.T.toarray()))
        directions = prior.colour(orthonormal.copy())
        return self._with(
            _prior=prior, _orthonormal=orthonormal, _triangle=triangle, _directions=directions
        )

    def factored(
        self, loadings: np.ndarray, row_curvature: np.ndarray, link_curvature: np.ndarray
    ) -> Self:
        side = len(self._triangle) * self._copies
        # There is one effect, so every node has the same L.
        field_curvature = loadings[0].T @ row_curvature @ loadings[0]
        # Row i holds LᵀW_iL times each entry of C's column i: copies × directions × copies.
        weighted = field_curvature[:, :, None] * self._triangle.T[:, None, :, None]
        weighted = weighted.reshape(len(field_curvature), -1)
        root = np.linalg.cholesky((self._triangle @ weighted).reshape(side, side) + np.eye(side))

        dense_log_determinant = log_determinants(root)
        if not np.isfinite(dense_log_determinant):
            raise np.linalg.LinAlgError("The matrix has entries that are not finite.")
        log_determinant = self._copies * self._prior.log_determinant + dense_log_determinant
        return self._with(_dense_root=root, log_determinant=log_determinant)

    def solve(self, right: np.ndarray) -> np.ndarray:
        by_node = right.reshape(len(self._directions), -1)
        projected = (self._directions.T @ by_node).reshape(len(self._dense_root), -1)
        # The transpose of a lower triangle in C's order is an upper one in Fortran's.
        shrunk = linalg.cho_solve((self._dense_root.T, False), projected, check_finite=False)
        update = self._directions @ (shrunk - projected).reshape(len(self._triangle), -1)
        return (self._prior.solve(by_node) + update).reshape(right.shape)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        # This is a draw from the prior, with its part along E shrunk to the covariance D⁻¹.
        normals = rng.standard_normal((len(self._directions), self._copies * count))
        projected = (self._orthonormal.T @ normals).reshape(len(self._dense_root), count)
        shrunk = linalg.solve_triangular(self._dense_root.T, projected)
        update = self._directions @ (shrunk - projected).reshape(len(self._triangle), -1)
        return (self._prior.colour(normals) + update).reshape(-1, count)

    def inverse_blocks(self, links: np.ndarray) -> np.ndarray:
        pattern = self.model.links
        first = pattern.rows[links]
        second = pattern.columns[links]
        # The inverse is symmetric, so only its upper triangle is computed.
        upper = np.flatnonzero(first <= second)
        reductions = np.empty((len(links), self._copies, self._copies))
        for batch in blocks(len(upper), _BATCH_CELLS // self._reduction[0].size):
            chosen = upper[batch]
            reductions[chosen] = self._reduction_between(first[chosen], second[chosen])
        mirrors = np.searchsorted(links, pattern.find(second[upper], first[upper]))
        reductions[mirrors] = reductions[upper].mT

        prior_covariance = self._prior.selected_inverse[self._link_indices[links]]
        return np.multiply.outer(prior_covariance, np.eye(self._copies)) - reductions

    def inverse_traces(self, effect_number: int) -> np.ndarray:
        left = self._directions @ np.einsum("nmpp->nm", self._reduction)
        reductions = self._prior_pattern.products(left[:, None], self._directions[:, None])[:, 0, 0]
        return self._copies * self._prior.selected_inverse[self._prior_indices] - reductions

    def _reduction_between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the block of E (I − D⁻¹) Eᵀ for each pair of a first and a second node."""
        rank = len(self._triangle)
        pair_count = len(first)
        # The product on the left is the costly one, so it is done once for each distinct node.
        nodes, node_of_pair = np.unique(first, return_inverse=True)
        left = self._directions[nodes] @ self._reduction.reshape(rank, -1)
        # Each pair sums its first node's rows of that, weighted by its second node's row of E.
        weights = self._directions[second].ravel()
        columns = (rank * node_of_pair[:, None] + np.arange(rank)).ravel()
        row_starts = rank * np.arange(pair_count + 1)
        summing = sparse.csr_array((weights, columns, row_starts))
        product = summing @ left.reshape(len(nodes) * rank, -1)
        return product.reshape(pair_count, self._copies, -1)

    @cached_property
    def _reduction(self) -> np.ndarray:
        """I − D⁻¹, the variance that the rows remove, with a block for each pair of directions."""
        rank = len(self._triangle)
        upper_inverse = linalg.lapack.dpotri(self._dense_root.T)[0]
        reduction = np.eye(len(upper_inverse)) - upper_inverse - np.triu(upper_inverse, 1).T
        return reduction.reshape(rank, self._copies, rank, self._copies).swapaxes(1, 2).copy()
