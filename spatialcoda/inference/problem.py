"""The model as arrays: rows ~ likelihood(eta), with eta = X B + A F."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.components import Sharing, Structure
from spatialcoda.data.observations import Observations
from spatialcoda.inference.theta import Hyperparameters
from spatialcoda.likelihoods import Likelihood
from spatialcoda.linalg import Pattern

_MOST_CHECKED_ROWS = 1000


class Effect(NamedTuple):
    """One latent effect, with its place among the nodes and in theta."""

    sharing: Sharing
    structure: Structure
    nodes: slice
    sharing_theta: slice
    structure_theta: slice


@dataclass(frozen=True, eq=False)
class LatentModel:
    """Everything that inference needs.

    Attributes
    ----------
    covariates : N × p
        X. The p × P matrix B is ``selection @ coefficients``.
    projector : N × M
        A, over the nodes of all effects. Each node has a row of F, one value for each predictor.
    extra_links : Pattern, optional
        More pairs of nodes whose covariance is wanted.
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

    def take(self, rows: np.ndarray) -> "LatentModel":
        """The same model, with the same nodes and priors, for some of the rows."""
        return replace(
            self,
            rows=self.rows.take(rows),
            covariates=self.covariates[rows],
            projector=self.projector[rows],
        )

    @property
    def psi(self) -> slice:
        """The likelihood's part of theta."""
        return self.hyper.places[0]

    @cached_property
    def checked_rows(self) -> np.ndarray:
        """Which rows' means have their Monte Carlo error measured: an even spread of them."""
        return np.arange(len(self.rows)) % (len(self.rows) // _MOST_CHECKED_ROWS + 1) == 0

    @cached_property
    def greatest_leverage(self) -> float:
        """Of any row, in a least-squares fit of the terms. It is one for a level's only row."""
        return float((np.linalg.qr(self.covariates)[0] ** 2).sum(axis=1).max())

    @cached_property
    def hyper(self) -> Hyperparameters:
        return Hyperparameters(self.likelihood, self.sharings)

    @cached_property
    def effects(self) -> list[Effect]:
        found, node, places = [], 0, iter(self.hyper.places[1:])
        for sharing in self.sharings:
            nodes = slice(node, node := node + sharing.structure.pattern.size)
            found.append(Effect(sharing, sharing.structure, nodes, next(places), next(places)))
        return found

    @cached_property
    def links(self) -> Pattern:
        """The pairs of nodes whose posterior covariance is computed."""
        links = self.across([effect.structure.links for effect in self.effects])
        links = links | Pattern.linked_by(self.projector)
        return links if self.extra_links is None else links | self.extra_links

    @cached_property
    def pattern(self) -> Pattern:
        """The pairs of nodes in the posterior precision."""
        return self.across([effect.structure.pattern for effect in self.effects]) | self.links

    @cached_property
    def pairs(self) -> sparse.csr_array:
        """From values on `links` to rows, and by its transpose back."""
        return self.links.pairs(self.projector)

    @cached_property
    def prior_log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.prior_precision)[1])

    def across(self, patterns: list[Pattern]) -> Pattern:
        """One pattern for each effect, as one on all the nodes."""
        if len(patterns) == 1:
            return patterns[0]
        size, keys = self.projector.shape[1], [np.empty(0, dtype=np.int64)]
        for effect, own in zip(self.effects, patterns, strict=True):
            keys.append((own.rows + effect.nodes.start) * size + own.columns + effect.nodes.start)
        return Pattern(size, np.concatenate(keys))
