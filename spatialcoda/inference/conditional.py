"""The normal posterior of the latent values given θ, which every solver returns.

It is written as the coefficients β, and then the effects F given the coefficients:

    β ~ N(β̄, S),    F = F̄ + G (β − β̄) + e,    with e independent of β.

That keeps the coefficients' dense columns out of the sparse matrix. It follows that

    Cov(F, β) = G S,    Cov(F, F) = Cov(e, e) + G S Gᵀ.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.moments import Covariances, Moments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.runtime.caching import cached_property


class Expansion(NamedTuple):
    """The quadratics that stand for the rows' log densities in a normal approximation."""

    eta: np.ndarray  # where each row's log density was expanded
    skew: np.ndarray  # s = ½ ∂ tr(V W) / ∂η, which moved the mean away from there
    score: np.ndarray  # the gradient there
    curvature: np.ndarray  # the negative Hessian W there

    def take(self, rows: slice) -> "Expansion":
        """Return the expansion of some of the rows."""
        return Expansion(self.eta[rows], self.skew[rows], self.score[rows], self.curvature[rows])


class Conditional(ABC):
    """The posterior of the latent values at one theta.

    A subclass sets the four attributes and writes the abstract methods.
    """

    model: LatentModel
    theta: np.ndarray
    log_evidence: float  # log p(y | θ)
    coefficient_covariance: np.ndarray  # S

    @property
    @abstractmethod
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """The posterior means β̄ and F̄."""

    @abstractmethod
    def node_slopes(self) -> np.ndarray:
        """Return G, the slopes of F's mean in the coefficients, as M × P × coefficients."""

    @abstractmethod
    def link_covariance(self) -> np.ndarray:
        """Return Cov(e, e) on the model's links: the covariance of F given the coefficients."""

    @abstractmethod
    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw e, the deviation of F from its mean given the coefficients, as M × P × count."""

    @abstractmethod
    def evidence_gradient(self) -> np.ndarray:
        """Return the derivative of `log_evidence` by theta."""

    def expansion(self) -> Expansion | None:
        """Return the quadratics that stand for the rows' log densities; None for normal rows."""
        return None

    @property
    def value(self) -> float:
        """The log posterior of theta, less a constant."""
        return self.log_evidence + float(self.model.hyper.log_prior(self.theta))

    @cached_property
    def gradient(self) -> np.ndarray:
        """The derivative of `value` by theta."""
        prior_gradient = jacobian(self.model.hyper.log_prior, self.theta, batched=True)
        return self.evidence_gradient() + prior_gradient

    @cached_property
    def covariances(self) -> Covariances:
        """The covariances of B and F."""
        links = self.model.links
        selection = self.model.selection
        flat_selection = selection.reshape(-1, selection.shape[-1])
        slopes = self.node_slopes()
        cross = slopes @ self.coefficient_covariance
        nodes = self.link_covariance() + links.products(cross, slopes)
        return Covariances(
            coefficients=flat_selection @ self.coefficient_covariance @ flat_selection.T,
            cross=cross @ flat_selection.T,
            nodes=nodes,
        )

    def moments(self) -> Moments:
        """Return the means and covariances of B and F."""
        coefficients, nodes = self.means
        return Moments(
            self.model.links, self.model.selection @ coefficients, nodes, self.covariances
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw the coefficients and F jointly. The draws run along the last axis."""
        coefficient_means, node_means = self.means
        root = np.linalg.cholesky(self.coefficient_covariance)
        deviations = root @ rng.standard_normal((len(root), count))
        nodes = (
            node_means[..., None] + self.node_slopes() @ deviations + self.node_noise(count, rng)
        )
        return coefficient_means[:, None] + deviations, nodes


def inverse_and_log_determinant(precision: np.ndarray) -> tuple[np.ndarray, float]:
    """Invert a small matrix. Raises `LinAlgError` unless it is positive definite."""
    if not np.isfinite(precision).all():
        raise np.linalg.LinAlgError("The matrix has entries that are not finite.")
    root = np.linalg.cholesky((precision + precision.T) / 2)
    inverse_root = np.linalg.inv(root)
    log_determinant = 2 * float(np.log(np.diagonal(root)).sum())
    return inverse_root.T @ inverse_root, log_determinant
