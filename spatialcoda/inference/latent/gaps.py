"""The decoupled path for rows with gaps.

A missing log part is filled with any number, plus a coefficient of its own with a flat prior.
Integrating that out leaves the density of the parts that were seen.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from spatialcoda.inference.conditional import Conditional
from spatialcoda.inference.contracts import Point
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.caching import cached_property

_FLAT = 1e-12


class Filled:
    def __init__(self, model: LatentModel) -> None:
        self.model, (rows, parts) = model, np.nonzero(~model.rows.present)
        (terms, width, size), (distinct, column) = (
            model.selection.shape,
            np.unique(rows, return_inverse=True),
        )
        selection = np.pad(model.selection, [(0, len(distinct)), (0, 0), (0, len(rows))])
        moves = np.vstack([np.eye(width), -np.ones(width)])
        selection[terms + column, :, size + np.arange(len(rows))] = moves[parts]
        complete = replace(
            model,
            rows=replace(
                model.rows, values=np.where(model.rows.present, model.rows.values, 1 / width)
            ),
            covariates=np.hstack(
                [model.covariates, np.arange(len(model.rows))[:, None] == distinct]
            ),
            selection=selection,
            prior_mean=np.pad(model.prior_mean, (0, len(rows))),
            prior_precision=linalg.block_diag(model.prior_precision, _FLAT * np.eye(len(rows))),
        )
        self.inner, self.constant = Decoupled(complete), len(rows) * np.log(2 * np.pi / _FLAT) / 2

    @property
    def operations(self) -> float:
        return self.inner.operations

    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> Conditional:
        return _Solution(self, self.inner.solve(theta))


class _Solution(Conditional):
    """Without the gaps' coefficients."""

    def __init__(self, path: Filled, inner: Conditional) -> None:
        self.model, self.theta, self.inner = path.model, inner.theta, inner
        self.own, self.log_evidence = (
            slice(len(path.model.prior_mean)),
            inner.log_evidence + path.constant,
        )
        self.coefficient_covariance = inner.coefficient_covariance[self.own, self.own]

    @property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        return self.inner.means[0][self.own], self.inner.means[1]

    def response(self) -> np.ndarray:
        return (
            self.inner.response()
            @ self._root[:, self.own]
            @ np.linalg.inv(self._root[self.own, self.own])
        )

    def link_covariance(self) -> np.ndarray:
        return self.inner.link_covariance() + self.model.links.products(self._spread, self._spread)

    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        gaps = rng.standard_normal((self._spread.shape[2], count))
        return self.inner.node_noise(count, rng) + self._spread @ gaps

    def evidence_gradient(self) -> np.ndarray:
        return self.inner.evidence_gradient()

    @cached_property
    def _root(self) -> np.ndarray:
        return np.linalg.cholesky(self.inner.coefficient_covariance)

    @cached_property
    def _spread(self) -> np.ndarray:
        """What the gaps add to F, given the true coefficients."""
        return self.inner.response() @ self._root[:, self.own.stop :]
