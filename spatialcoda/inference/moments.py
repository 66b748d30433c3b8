"""Means and covariances of the latent values B and F, and of the predictors that they give.

With x_i and a_i for row i of X and of A, η_i = Bᵀx_i + Fᵀa_i. So its covariance is

    V_i = Var(Bᵀx_i) + Cov(Fᵀa_i, Bᵀx_i) + Cov(Bᵀx_i, Fᵀa_i) + Σ_jk a_ij a_ik Cov(F_j, F_k).

The last sum needs only the pairs of nodes that the row combines, so only such *links* are kept.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.linalg import Pattern


class Covariances(NamedTuple):
    """The covariances of B (p × P) and F (M × P). Within F they are kept on the links only."""

    coefficients: np.ndarray  # pP × pP
    cross: np.ndarray  # M × P × pP
    nodes: np.ndarray  # links × P × P

    def of_rows(
        self, covariates: np.ndarray, projector: sparse.csr_array, pairs: sparse.csr_array
    ) -> np.ndarray:
        """Return V for each row, as N × P × P. `pairs` is ``links.pairs(projector)``."""
        return self.of_groups(covariates[:, None], projector, pairs)

    def of_groups(
        self, covariates: np.ndarray, projector: sparse.csr_array, pairs: sparse.csr_array
    ) -> np.ndarray:
        """Return V for the stacked rows of each of G groups of n, as G × nP × nP.

        `covariates` is G × n × p, and `pairs` has a row for each pair of rows within a group.
        """
        count, size, term_count = covariates.shape
        width = self.nodes.shape[-1]
        # This is Cov(XB, B) / 2 + Cov(AF, B). Times X, and added to its own transpose, it gives
        # the first three terms of V.
        half = covariates.reshape(-1, term_count) @ self.coefficients.reshape(term_count, -1) / 2
        half += projector @ self.cross.reshape(-1, half.shape[1])
        half = half.reshape(count, size * width, term_count, width)
        shape = count, size * width, size * width
        half = np.einsum("gicq,gjc->gijq", half, covariates).reshape(shape)
        from_nodes = pairs @ self.nodes.reshape(-1, width**2)
        from_nodes = from_nodes.reshape(count, size, size, width, width).swapaxes(2, 3)
        return half + half.mT + from_nodes.reshape(shape)


class RawMoments(NamedTuple):
    """First and second moments about zero. Those of a mixture are weighted sums of its parts'."""

    coefficients: np.ndarray
    nodes: np.ndarray
    # These three have the shapes of the `Covariances`.
    coefficient_products: np.ndarray
    cross_products: np.ndarray
    node_products: np.ndarray

    @classmethod
    def zero(cls) -> "RawMoments":
        """Return an empty sum, which broadcasts against the moments of any model."""
        return cls(*(np.zeros(1) for _ in cls._fields))

    def plus(self, other: "RawMoments") -> "RawMoments":
        return RawMoments(*map(np.add, self, other))

    def times(self, weight: float) -> "RawMoments":
        return RawMoments(*(weight * moment for moment in self))

    def divided_by(self, total_weight: float) -> "RawMoments":
        return RawMoments(*(moment / total_weight for moment in self))


class Moments(NamedTuple):
    """The means of B and F, and their covariances."""

    links: Pattern
    coefficients: np.ndarray
    nodes: np.ndarray
    covariances: Covariances

    def of_rows(
        self, covariates: np.ndarray, projector: sparse.csr_array, pairs: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of eta in each row."""
        mean = self.mean_of_rows(covariates, projector)
        return mean, self.covariances.of_rows(covariates, projector, pairs)

    def mean_of_rows(self, covariates: np.ndarray, projector: sparse.csr_array) -> np.ndarray:
        """Return the mean of eta in each row."""
        return covariates @ self.coefficients + projector @ self.nodes

    def raw(self) -> RawMoments:
        """Return the moments about zero, by E xyᵀ = Cov(x, y) + E x E yᵀ."""
        products = _products_of_means(self.links, self.coefficients, self.nodes)
        second_moments = map(np.add, self.covariances, products)
        return RawMoments(self.coefficients, self.nodes, *second_moments)

    @classmethod
    def from_raw(cls, links: Pattern, raw: RawMoments) -> "Moments":
        """Return the means and covariances that have these moments about zero."""
        coefficients, nodes, *second_moments = raw
        products = _products_of_means(links, coefficients, nodes)
        covariances = Covariances(*map(np.subtract, second_moments, products))
        return cls(links, coefficients, nodes, covariances)


def _products_of_means(
    links: Pattern, coefficients: np.ndarray, nodes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return E x E yᵀ for each of the three `Covariances`."""
    flat_coefficients = coefficients.ravel()
    return (
        np.outer(flat_coefficients, flat_coefficients),
        nodes[..., None] * flat_coefficients,
        np.einsum("lp,lq->lpq", nodes[links.rows], nodes[links.columns]),
    )
