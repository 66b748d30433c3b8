"""The model as the arrays that inference works on:

    row_i ~ likelihood(η_i),    η = X B + A F,    B = selection · β,    β ~ N(β₀, Π⁻¹).

There are N rows, p terms and P predictors. The vector β holds the free coefficients: where
predictors share a coefficient, `selection` repeats it in the p × P matrix B. The *plain* terms come
first. The columns of smooth terms follow, and their part of Π depends on theta.

The M nodes of all effects are stacked. On one effect's nodes F = U Lᵀ, where L holds the sharing's
loadings and each column of U, a *unit field*, has the structure's precision Q. A *link* is a pair
of nodes whose posterior covariance is computed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.components import Sharing, Structure
from spatialcoda.data.observations import Observations
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.penalty import Penalty
from spatialcoda.inference.theta import Hyperparameters
from spatialcoda.likelihoods import Likelihood
from spatialcoda.linalg import Pattern

_MOST_CHECKED_ROWS = 1000
# This keeps a least-squares fit defined where no row of a level has some part.
_RIDGE = 1e-9


class Effect(NamedTuple):
    """One latent effect, with its place among the nodes and in theta."""

    sharing: Sharing
    structure: Structure
    nodes: slice
    sharing_theta: slice
    structure_theta: slice


class CoefficientPrecision(NamedTuple):
    """Π at one theta."""

    matrix: np.ndarray
    log_determinant: float


@dataclass(frozen=True, eq=False)
class LatentModel:
    """Everything that inference needs.

    Attributes
    ----------
    covariates : N × p
        The design matrix X.
    selection : p × P × coefficients
        The map from the free coefficients to B, which is ``selection @ coefficients``. Each
        coefficient belongs to one term.
    prior_mean, prior_precision
        The coefficients' prior: β₀, and Π with zeros where the `penalties` stand.
    projector : N × M
        A, over the nodes of all effects. Each node has a row of F, one value for each predictor.
    extra_links : Pattern, optional
        More pairs of nodes whose covariance is wanted.
    positive_coefficients : optional
        The numbers of coefficients whose prior is cut off below zero, and not scaled up again.
    """

    likelihood: Likelihood
    rows: Observations
    covariates: np.ndarray
    selection: np.ndarray
    prior_mean: np.ndarray
    prior_precision: np.ndarray
    sharings: tuple[Sharing, ...]
    projector: sparse.csr_array
    extra_links: Pattern | None = None
    positive_coefficients: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    penalties: tuple[Penalty, ...] = ()

    def take(self, rows: np.ndarray) -> "LatentModel":
        """Return the model of some of the rows, with the same nodes and priors."""
        return replace(
            self,
            rows=self.rows.take(rows),
            covariates=self.covariates[rows],
            projector=self.projector[rows],
        )

    def split(self, training: np.ndarray, test: np.ndarray) -> tuple["LatentModel", "LatentModel"]:
        """Return the models of two sets of rows. Both keep the links that either one needs."""
        whole = replace(self, extra_links=self.links)
        return whole.take(training), whole.take(test)

    def row_moments(self, moments: Moments, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the covariance of eta in a run of the rows."""
        if rows.start == 0 and rows.stop >= len(self.rows):
            # Slicing would copy the sparse matrices.
            return moments.of_rows(self.covariates, self.projector, self.pairs)
        return moments.of_rows(self.covariates[rows], self.projector[rows], self.pairs[rows])

    @cached_property
    def hyper(self) -> Hyperparameters:
        """The names, priors and scales of theta."""
        return Hyperparameters(self.likelihood, self.sharings, self.penalties)

    @property
    def psi(self) -> slice:
        """The entries of theta that belong to the likelihood."""
        return self.hyper.likelihood_slice

    @property
    def structure_theta(self) -> slice:
        """The entries of theta that belong to the last effect's structure, if there is one."""
        return self.effects[-1].structure_theta if self.effects else slice(0)

    def noise(self, psi: np.ndarray) -> np.ndarray:
        """Return Σ for psi along the last axis. Only the solvers for normal rows may ask."""
        covariance = self.likelihood.noise(psi)
        if covariance is None:
            raise TypeError("A likelihood whose `is_gaussian` is true must also write `noise`.")
        return covariance

    @cached_property
    def plain(self) -> "LatentModel":
        """The model without its smooth terms."""
        if not self.penalties:
            return self
        columns = slice(min(penalty.columns.start for penalty in self.penalties))
        coefficients = slice(min(penalty.coefficients.min() for penalty in self.penalties))
        return replace(
            self,
            covariates=self.covariates[:, columns],
            selection=self.selection[columns, :, coefficients],
            prior_mean=self.prior_mean[coefficients],
            prior_precision=self.prior_precision[coefficients, coefficients],
            penalties=(),
        )

    def penalties_at(self, thetas: np.ndarray) -> Iterator[tuple[Penalty, np.ndarray]]:
        """Yield each penalty with its log τ, for theta along the last axis."""
        for position, penalty in enumerate(self.penalties, self.hyper.penalty_slice.start):
            yield penalty, thetas[..., position]

    def ridges(self, thetas: np.ndarray) -> np.ndarray:
        """Return what the penalties add to the diagonal of XᵀX, for theta along the last axis."""
        ridges = np.zeros((*thetas.shape[:-1], self.covariates.shape[1]))
        # Where the shares and their presence use the same columns, the shares' penalty counts.
        for penalty, log_sds in reversed(list(self.penalties_at(thetas))):
            ridges[..., penalty.columns] = penalty.ridge(log_sds)[..., None]
        return ridges

    def precision_at(self, theta: np.ndarray) -> CoefficientPrecision:
        """Return Π, with the penalties."""
        matrix, log_determinant = self.prior_precision.copy(), self.unpenalised_log_determinant
        for penalty, log_sd in self.penalties_at(theta):
            precision = penalty.precision(theta[self.psi], log_sd)
            matrix[penalty.entries] = precision
            log_determinant += float(penalty.log_determinant(precision))
        return CoefficientPrecision(matrix, log_determinant)

    def gradient_by_penalties(self, theta: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the evidence's derivatives by theta through Π, given E ββᵀ."""
        gradient = np.zeros(len(theta))
        for position, penalty in enumerate(self.penalties, self.hyper.penalty_slice.start):
            slopes = penalty.gradient(theta[self.psi], theta[position], products)
            gradient[self.psi] += slopes[:-1]
            gradient[position] = slopes[-1]
        return gradient

    @cached_property
    def effects(self) -> list[Effect]:
        """The effects, in the order in which their nodes are stacked."""
        effects = []
        first_node = 0
        for sharing, sharing_theta, structure_theta in zip(
            self.sharings, self.hyper.sharing_slices, self.hyper.structure_slices, strict=True
        ):
            structure = sharing.structure
            nodes = slice(first_node, first_node + structure.pattern.size)
            effects.append(Effect(sharing, structure, nodes, sharing_theta, structure_theta))
            first_node = nodes.stop
        return effects

    @cached_property
    def scaled_projector(self) -> sparse.csr_array:
        """A, with each row times the root of its weight. So scaled, all rows have one noise."""
        if self.rows.weights is None:
            return self.projector
        scaled = self.projector.copy()
        scaled.data = scaled.data * np.repeat(self.rows.root_weights, np.diff(scaled.indptr))
        return scaled

    def scaled_columns(self) -> np.ndarray:
        """Return X beside the rows' alr coordinates, scaled as `scaled_projector` is."""
        columns = np.hstack([self.covariates, self.likelihood.coordinates(self.rows)])
        columns *= self.rows.root_weights[:, None]
        return columns

    @cached_property
    def log_jacobian(self) -> float:
        """The log density of complete rows, less that of the scaled ones."""
        return self.selection.shape[1] * float(self.rows.log_weights.sum()) / 2

    @cached_property
    def sparse_selection(self) -> sparse.csr_array:
        """The map from the coefficients to the flattened B."""
        return sparse.csr_array(self.selection.reshape(-1, self.selection.shape[2]))

    @cached_property
    def coefficient_terms(self) -> np.ndarray:
        """The number of each coefficient's term."""
        return self.selection.any(axis=1).argmax(axis=0)

    @cached_property
    def coefficient_directions(self) -> np.ndarray:
        """How each coefficient enters the predictors, as P × coefficients."""
        return self.selection.sum(axis=0)

    @cached_property
    def checked_rows(self) -> np.ndarray:
        """A mask of evenly spread rows, whose means have their Monte Carlo error measured."""
        stride = len(self.rows) // _MOST_CHECKED_ROWS + 1
        return np.arange(len(self.rows)) % stride == 0

    def leverages(self, theta: np.ndarray) -> np.ndarray:
        """Return each row's greatest leverage, in a penalised fit to the rows that have some part.

        It is one if a level has only one such row. A row without the part counts as if it had it.
        """
        greatest = np.zeros(len(self.rows))
        scaled = self.covariates * self.rows.root_weights[:, None]
        orthonormal = np.linalg.qr(np.vstack([scaled, np.diag(np.sqrt(self.ridges(theta)))]))[0]
        columns, of_penalties = np.split(orthonormal, [len(scaled)])
        ridge = of_penalties.T @ of_penalties + _RIDGE * np.eye(columns.shape[1])
        for has_part in {mask.tobytes(): mask for mask in self.rows.positive.T}.values():
            gram = columns[has_part].T @ columns[has_part] + ridge
            variances = (columns @ np.linalg.inv(gram) * columns).sum(axis=1)
            leverages = np.where(has_part, variances, variances / (1 + variances))
            greatest = np.maximum(greatest, leverages)
        return greatest

    @cached_property
    def links(self) -> Pattern:
        """The pairs of nodes whose posterior covariance is computed."""
        within_effects = self.block_diagonal([effect.structure.links for effect in self.effects])
        links = within_effects | Pattern.linked_by(self.projector)
        return links if self.extra_links is None else links | self.extra_links

    @cached_property
    def pattern(self) -> Pattern:
        """The pairs of nodes that have an entry in the posterior precision."""
        prior_pattern = self.block_diagonal([effect.structure.pattern for effect in self.effects])
        return prior_pattern | Pattern(self.links.size, self.links.keys[self.coupled_links])

    @cached_property
    def coupled_links(self) -> np.ndarray:
        """A mask of the links. A hurdle's two halves share nothing, so it omits those between."""
        enters_shares = np.empty(self.links.size, dtype=bool)
        for effect in self.effects:
            enters_shares[effect.nodes] = effect.sharing.embedding[self.likelihood.shares_at].any()
        return enters_shares[self.links.rows] == enters_shares[self.links.columns]

    @cached_property
    def pairs(self) -> sparse.csr_array:
        """The N × links matrix that takes a matrix C on the links to the diagonal of A C Aᵀ.

        Its transpose takes a weight w for each row to Aᵀ diag(w) A on the links.
        """
        return self.links.pairs(self.projector)

    @cached_property
    def unpenalised_log_determinant(self) -> float:
        """The part of log det Π that does not depend on theta."""
        is_fixed = np.diagonal(self.prior_precision) > 0
        return float(np.linalg.slogdet(self.prior_precision[np.ix_(is_fixed, is_fixed)])[1])

    def block_diagonal(self, patterns: list[Pattern]) -> Pattern:
        """Join one pattern for each effect into a pattern on all the nodes."""
        if len(patterns) == 1:
            return patterns[0]
        node_count = self.projector.shape[1]
        # The empty array serves a model with no effects.
        keys = [np.empty(0, dtype=np.int64)]
        for effect, pattern in zip(self.effects, patterns, strict=True):
            rows = pattern.rows + effect.nodes.start
            columns = pattern.columns + effect.nodes.start
            keys.append(rows * node_count + columns)
        return Pattern(node_count, np.concatenate(keys))
