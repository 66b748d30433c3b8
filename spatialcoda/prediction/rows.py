"""Rows to predict as arrays, and their η as moments or joint draws. `fitted` has the symbols."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from spatialcoda.components.structure import Projection
from spatialcoda.data.observations import Observations
from spatialcoda.data.table import Table
from spatialcoda.inference.moments import Moments
from spatialcoda.inference.problem import Effect
from spatialcoda.runtime.errors import warn


class Remainder(NamedTuple):
    """What one penalty's columns lack at some rows: an innovation with the prior of one column.

    Its sds are relative to that prior's. The rows' `waves` are unit vectors, whose inner products
    are its correlations.
    """

    number: int
    sds: np.ndarray
    waves: Callable[[], np.ndarray]

    def covariances(self, size: int) -> np.ndarray:
        """Return the covariance within each run of `size` rows, as runs × size × size."""
        directions = self.waves() if size > 1 else np.ones((len(self.sds), 1))
        roots = (self.sds[:, None] * directions).reshape(len(self.sds) // size, size, -1)
        return roots @ roots.mT


@dataclass(frozen=True)
class RowArrays:
    """Holds new rows as arrays: X, each effect's A, and what the likelihood reads.

    A row is not `valid` if it cannot be predicted, and zeros then stand for what it lacks. The
    `wholes` are what the rows' parts are amounts of, if the model and the table say so.
    """

    covariates: np.ndarray
    projections: list[Projection]
    observations: Observations
    valid: np.ndarray
    wholes: np.ndarray | None = None
    remainders: Sequence[Remainder] = ()

    @property
    def projector(self) -> sparse.csr_array:
        """Return all effects' projectors side by side. Without effects it has no columns."""
        no_columns = sparse.csr_array((len(self.valid), 0))
        projectors = [projection.weights for projection in self.projections]
        return sparse.hstack([no_columns, *projectors], format="csr")


class JointDraws(NamedTuple):
    """Holds joint draws at the integration point numbered `point`. They run along the first axis.

    Each array in `effects` is one effect's part of `eta`, and is draws × rows × P like it.
    """

    point: int
    coefficients: np.ndarray
    effects: list[np.ndarray]
    eta: np.ndarray


class InnovationCovariance(NamedTuple):
    """One effect's innovation adds ``between_rows[i] ⊗ between_predictors[g]`` to place i's V.

    Here g numbers the strata of θ.
    """

    between_rows: np.ndarray
    between_predictors: np.ndarray


@dataclass(frozen=True)
class RowMoments:
    """Computes the moments of η for a slice of places at a time, which bounds the memory.

    Each place has `size` consecutive rows.
    """

    strata: list[Moments]
    covariates: np.ndarray
    projector: sparse.csr_array
    extras: list[InnovationCovariance]
    size: int

    def __call__(self, block: slice = slice(None)) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return each stratum's mean and covariance V of each place's η, with its rows in turn."""
        start, stop, _ = block.indices(len(self.covariates) // self.size)
        rows = slice(start * self.size, stop * self.size)
        covariates, projector = self.covariates[rows], self.projector[rows]
        members = np.arange(len(covariates)).reshape(-1, self.size)
        pairs = self.strata[0].links.pairs_within(projector, members)
        by_place = covariates.reshape(stop - start, self.size, -1)
        by_stratum = []
        for stratum, moments in enumerate(self.strata):
            mean = moments.mean_of_rows(covariates, projector).reshape(stop - start, -1)
            covariance = moments.covariances.of_groups(by_place, projector, pairs)
            for between_rows, between_predictors in self.extras:
                covariance += np.kron(between_rows[block], between_predictors[stratum])
            by_stratum.append((mean, covariance))
        return by_stratum


def effect_draws(
    effect: Effect,
    projection: Projection,
    theta: np.ndarray,
    nodes: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return A F + e Lᵀ as draws × rows × P, from all effects' F as nodes × P × draws."""
    _, predictor_count, draw_count = nodes.shape
    at_nodes = nodes[effect.nodes].reshape(-1, predictor_count * draw_count)
    at_rows = (projection.weights @ at_nodes).reshape(-1, predictor_count, draw_count)
    if projection.innovation is not None:
        loadings = effect.sharing.embedded_loadings(theta[effect.sharing_theta])
        innovations = projection.innovation.draw(loadings.shape[1] * draw_count, rng)
        at_rows += loadings @ innovations.reshape(len(innovations), -1, draw_count)
    return at_rows.transpose(2, 0, 1)


def report_invalid(table: Table, valid: np.ndarray) -> None:
    """Warn of the rows that cannot be predicted, and name them."""
    if not valid.all():
        warn(
            f"{(~valid).sum()} of {len(valid)} rows get NaN, because they lie outside the mesh or "
            f"the areas, or have a missing covariate: {table.name_rows(~valid)}."
        )
