"""The normal posterior of the latent values given θ, which every solver returns.

A solver on the nodes writes it as the coefficients β, and then the effects F given those:

    β ~ N(β̄, S),    F = F̄ + G (β − β̄) + e,    with e independent of β.

That keeps the coefficients' dense columns out of the sparse matrix. It follows that

    Cov(F, β) = G S,    Cov(F, F) = Cov(e, e) + G S Gᵀ.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np

from spatialcoda.inference.moments import Covariances, Moments
from spatialcoda.inference.problem import LatentModel
from spatialcoda.numerics.batches import times_rows
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import NoSolution, solving

# These arrays are added up over the points of a mixture, one by one.
Summand: TypeAlias = tuple[np.ndarray, ...]


class Expansion(NamedTuple):
    """The quadratics that stand for the rows' log densities in a normal approximation."""

    eta: np.ndarray  # where each row's log density was expanded
    skew: np.ndarray  # s = ½ ∂ tr(V W) / ∂η, which moved the mean away from there
    score: np.ndarray  # the gradient there
    curvature: np.ndarray  # the negative Hessian W there

    def take(self, rows: slice | np.ndarray) -> "Expansion":
        """Return the expansion of some of the rows."""
        return Expansion(self.eta[rows], self.skew[rows], self.score[rows], self.curvature[rows])

    def recentred(
        self, log_density: np.ndarray, centre: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the quadratics' values and gradients at `centre`, given their values at `eta`."""
        shift = centre - self.eta
        score_drop = times_rows(self.curvature, shift)
        rise = ((self.score - score_drop / 2) * shift).sum(axis=1)
        return log_density + rise, self.score - score_drop


class Cavities(NamedTuple):
    """The moments of each row's eta, given the other rows."""

    mean: np.ndarray
    covariance: np.ndarray


class Conditional(ABC):
    """The posterior of the latent values at one theta. A subclass sets the three attributes."""

    model: LatentModel
    theta: np.ndarray
    log_evidence: float  # log p(y | θ)

    @property
    @abstractmethod
    def coefficient_mean(self) -> np.ndarray:
        """β̄."""

    @property
    @abstractmethod
    def coefficient_covariance(self) -> np.ndarray:
        """S."""

    @abstractmethod
    def moments(self) -> Moments:
        """Return the means and covariances of B and F."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw the coefficients and F jointly. The draws run along the last axis."""

    @abstractmethod
    def evidence_gradient(self) -> np.ndarray:
        """Return the derivative of `log_evidence` by theta."""

    def expansion(self) -> Expansion | None:
        """Return the quadratics that stand for the rows' log densities; None for normal rows."""
        return None

    def cavities(self) -> Cavities | None:
        """Return the rows' cavities, if the solver has found them."""
        return None

    def summand(self, weight: float) -> Summand:
        """Return what this theta adds to a mixture, which the solver's `raw_moments` can read."""
        return self.moments().raw().times(weight)

    @cached_property
    def eta_mean(self) -> np.ndarray:
        """The mean of eta in each fitted row."""
        return self.moments().mean_of_rows(self.model.covariates, self.model.projector)

    def row_moments(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of eta in some of the fitted rows."""
        return self.model.row_moments(self.moments(), rows)

    @property
    def value(self) -> float:
        """The log posterior of theta, less a constant."""
        return self.log_evidence + float(self.model.hyper.log_prior(self.theta))

    @cached_property
    @solving()
    def gradient(self) -> np.ndarray:
        """The derivative of `value` by theta."""
        return self.evidence_gradient() + self.model.hyper.prior_gradient(self.theta)


class NodeConditional(Conditional):
    """A posterior whose solver works on the nodes, and so knows F̄, G and e."""

    @property
    @abstractmethod
    def node_mean(self) -> np.ndarray:
        """F̄."""

    @abstractmethod
    def node_slopes(self) -> np.ndarray:
        """Return G, the slopes of F's mean in the coefficients, as M × P × coefficients."""

    @abstractmethod
    def link_covariance(self) -> np.ndarray:
        """Return Cov(e, e) on the model's links: the covariance of F given the coefficients."""

    @abstractmethod
    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw e, the deviation of F from its mean given the coefficients, as M × P × count."""

    def moments(self) -> Moments:
        coefficients = self.model.selection @ self.coefficient_mean
        return Moments(self.model.links, coefficients, self.node_mean, self._covariances)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        root = np.linalg.cholesky(self.coefficient_covariance)
        deviations = root @ rng.standard_normal((len(root), count))
        nodes = self.node_mean[..., None] + self.node_slopes() @ deviations
        return self.coefficient_mean[:, None] + deviations, nodes + self.node_noise(count, rng)

    @cached_property
    def _covariances(self) -> Covariances:
        selection = self.model.selection
        flat_selection = selection.reshape(-1, selection.shape[-1])
        slopes = self.node_slopes()
        cross = slopes @ self.coefficient_covariance
        nodes = self.link_covariance() + self.model.links.products(cross, slopes)
        return Covariances(
            coefficients=flat_selection @ self.coefficient_covariance @ flat_selection.T,
            cross=cross @ flat_selection.T,
            nodes=nodes,
        )


@solving()
def inverse_and_log_determinant(precision: np.ndarray) -> tuple[np.ndarray, float]:
    """Invert a small matrix. Raises `NoSolution` unless it is positive definite."""
    if not np.isfinite(precision).all():
        raise NoSolution("The matrix has entries that are not finite.")
    root = np.linalg.cholesky((precision + precision.T) / 2)
    inverse_root = np.linalg.inv(root)
    log_determinant = 2 * float(np.log(np.diagonal(root)).sum())
    return inverse_root.T @ inverse_root, log_determinant
