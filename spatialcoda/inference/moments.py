"""Means and covariances of the latent values, and of the predictors that they give."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.linalg import Pattern


class Covariances(NamedTuple):
    """Of B (p × P) and F (M × P). Within F they are kept on a pattern of links only."""

    coefficients: np.ndarray  # pP × pP
    cross: np.ndarray  # M × P × pP
    nodes: np.ndarray  # links × P × P

    def of_rows(
        self, covariates: np.ndarray, projector: sparse.csr_array, pairs: sparse.csr_array
    ) -> np.ndarray:
        """The P × P covariance of X B + A F in each row. `pairs` is ``links.pairs(projector)``."""
        (count, terms), width = covariates.shape, self.nodes.shape[-1]
        # Half of Cov(XB, B), plus Cov(AF, B): times X and symmetrised, both terms are whole.
        half = covariates @ self.coefficients.reshape(terms, -1) / 2
        half += projector @ self.cross.reshape(-1, half.shape[1])
        half = np.einsum("npcq,nc->npq", half.reshape(count, width, terms, width), covariates)
        nodes = pairs @ self.nodes.reshape(-1, width**2)
        return half + half.mT + nodes.reshape(count, width, width)


class Moments(NamedTuple):
    """The means of B and F, and their covariances."""

    links: Pattern
    coefficients: np.ndarray
    nodes: np.ndarray
    covariances: Covariances

    def of_rows(
        self, covariates: np.ndarray, projector: sparse.csr_array, pairs: sparse.csr_array
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of eta in each row."""
        mean = self.mean_of_rows(covariates, projector)
        return mean, self.covariances.of_rows(covariates, projector, pairs)

    def mean_of_rows(self, covariates: np.ndarray, projector: sparse.csr_array) -> np.ndarray:
        """The mean alone."""
        return covariates @ self.coefficients + projector @ self.nodes

    def raw(self) -> list[np.ndarray]:
        """Moments about zero, which mix linearly."""
        outer = _outer_products(self.links, self.coefficients, self.nodes)
        return [self.coefficients, self.nodes, *map(np.add, self.covariances, outer)]

    @classmethod
    def from_raw(cls, links: Pattern, raw: list[np.ndarray]) -> "Moments":
        outer = _outer_products(links, raw[0], raw[1])
        return cls(links, raw[0], raw[1], Covariances(*map(np.subtract, raw[2:], outer)))


def _outer_products(
    links: Pattern, coefficients: np.ndarray, nodes: np.ndarray
) -> list[np.ndarray]:
    flat = coefficients.ravel()
    linked = np.einsum("lp,lq->lpq", nodes[links.rows], nodes[links.columns])
    return [np.outer(flat, flat), nodes[..., None] * flat, linked]
