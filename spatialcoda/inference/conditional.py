"""The latent values given theta: what every solver hands on."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from spatialcoda.inference.moments import Covariances, Moments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.calculus import jacobian
from spatialcoda.runtime.caching import cached_property


class Expansion(NamedTuple):
    """Where each row's term was made quadratic; the skew that moved the mean; and the quadratic."""

    eta: np.ndarray
    skew: np.ndarray
    score: np.ndarray
    curvature: np.ndarray


class Conditional(ABC):
    """A normal posterior, written as coefficients, and then nodes given the coefficients.

    That keeps the coefficients' dense columns out of the sparse matrix.
    """

    model: LatentModel
    theta: np.ndarray
    log_evidence: float
    coefficient_covariance: np.ndarray

    @property
    @abstractmethod
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the coefficients, and of F."""

    @abstractmethod
    def response(self) -> np.ndarray:
        """How the mean of F moves with the coefficients: M × P × coefficients."""

    @abstractmethod
    def link_covariance(self) -> np.ndarray:
        """The covariance of F on the model's links, given the coefficients."""

    @abstractmethod
    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of F about its mean, given the coefficients: M × P × count."""

    @abstractmethod
    def evidence_gradient(self) -> np.ndarray:
        """The derivative of `log_evidence` by theta."""

    def expansion(self) -> Expansion | None:
        """None if the rows' terms are quadratic."""
        return None

    @property
    def value(self) -> float:
        """The log posterior of theta, less a constant."""
        return self.log_evidence + float(self.model.hyper.log_prior(self.theta))

    @cached_property
    def gradient(self) -> np.ndarray:
        prior = jacobian(self.model.hyper.log_prior, self.theta, batched=True)
        return self.evidence_gradient() + prior

    @cached_property
    def covariances(self) -> Covariances:
        links, selection = self.model.links, self.model.selection
        flat = selection.reshape(-1, selection.shape[-1])
        response = self.response()
        cross = response @ self.coefficient_covariance
        nodes = self.link_covariance() + links.products(cross, response)
        return Covariances(flat @ self.coefficient_covariance @ flat.T, cross @ flat.T, nodes)

    def moments(self) -> Moments:
        coefficients, nodes = self.means
        return Moments(
            self.model.links, self.model.selection @ coefficients, nodes, self.covariances
        )

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Joint draws, along the last axis, of the coefficients and of F."""
        root = np.linalg.cholesky(self.coefficient_covariance)
        shift = root @ rng.standard_normal((len(root), count))
        nodes = self.means[1][..., None] + self.response() @ shift + self.node_noise(count, rng)
        return self.means[0][:, None] + shift, nodes


def invert(precision: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse and log determinant of a small matrix that must be positive definite."""
    if not np.isfinite(precision).all():
        raise np.linalg.LinAlgError("The matrix has entries that are not finite.")
    root = np.linalg.cholesky((precision + precision.T) / 2)
    inverse_root = np.linalg.inv(root)
    return inverse_root.T @ inverse_root, 2 * float(np.log(np.diagonal(root)).sum())
