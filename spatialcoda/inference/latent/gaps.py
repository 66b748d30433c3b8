"""The decoupled solver for rows with gaps.

A missing log part is filled with any number, and gets a coefficient of its own with a flat prior.
Integrating that coefficient out leaves the density of the parts that were seen. A normal prior of
tiny precision ε stands for the flat one, and its height is divided out again:

    log p(seen parts | θ) = log p(filled rows | θ) + ½ gaps × log(2π / ε).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spatialcoda.inference.conditional import NodeConditional
from spatialcoda.inference.contracts import Point, Solver
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.caching import cached_property

_FLAT_PRECISION = 1e-12  # ε


class Gaps(NamedTuple):
    """The rows that have gaps. In this order, each gets one of the filled model's last terms.

    The gaps themselves get its last coefficients.
    """

    rows: np.ndarray
    missing: np.ndarray  # marks each of those rows' missing parts

    @classmethod
    def of(cls, model: LatentModel) -> "Gaps":
        """Find a model's gaps, of which there may be none."""
        missing = ~model.rows.not_missing
        rows = np.flatnonzero(missing.any(axis=1))
        return cls(rows, missing[rows])

    @property
    def cells(self) -> int:
        """The number of gaps."""
        return int(self.missing.sum())

    @property
    def evidence_offset(self) -> float:
        """What the log evidence of the filled model lacks."""
        return self.cells * np.log(2 * np.pi / _FLAT_PRECISION) / 2


class Filled(Solver):
    """The solver. It solves the filled model with `complete`, and hides the gaps' coefficients."""

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        self._gaps = Gaps.of(model)
        self.complete = Decoupled(_filled_model(model, self._gaps))

    @property
    def operations(self) -> float:
        """About how much arithmetic one solution takes."""
        return self.complete.operations

    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> NodeConditional:
        """Solve at `theta`. The solution is direct, so `near` and `rough` change nothing."""
        return _MarginalSolution(self.model, self.complete.solve(theta), self._gaps.evidence_offset)


def alr_of_parts(width: int) -> np.ndarray:
    """Return, in a row for each part, how a rise in its log moves the alr coordinates."""
    return np.vstack([np.eye(width), -np.ones(width)])


def _filled_model(model: LatentModel, gaps: Gaps) -> LatentModel:
    """Return a model of complete rows. Each new term is an indicator of one row."""
    term_count, width, coefficient_count = model.selection.shape
    indicators = np.arange(len(model.rows))[:, None] == gaps.rows

    indicator_of_gap, part_of_gap = np.nonzero(gaps.missing)
    gap_coefficients = coefficient_count + np.arange(gaps.cells)
    selection = np.pad(model.selection, [(0, len(gaps.rows)), (0, 0), (0, gaps.cells)])
    selection[term_count + indicator_of_gap, :, gap_coefficients] = alr_of_parts(width)[part_of_gap]

    filled_values = np.where(model.rows.not_missing, model.rows.values, 1 / width)
    gap_precision = _FLAT_PRECISION * np.eye(gaps.cells)
    return replace(
        model,
        rows=replace(model.rows, values=filled_values),
        covariates=np.hstack([model.covariates, indicators]),
        selection=selection,
        prior_mean=np.pad(model.prior_mean, (0, gaps.cells)),
        prior_precision=linalg.block_diag(model.prior_precision, gap_precision),
    )


class _MarginalSolution(NodeConditional):
    """The filled model's solution, with the gaps' coefficients integrated out.

    Write all its coefficients as their mean plus C z, where C is the lower Cholesky factor of their
    covariance and z is standard normal. The model's true coefficients come first, so they fix the
    first entries of z. The other entries become part of the noise of F.
    """

    def __init__(self, model: LatentModel, filled: NodeConditional, evidence_offset: float) -> None:
        self.model = model
        self.theta = filled.theta
        self._filled = filled
        self._kept = slice(len(model.prior_mean))
        self.log_evidence = filled.log_evidence + evidence_offset

    @property
    def coefficient_mean(self) -> np.ndarray:
        return self._filled.coefficient_mean[self._kept]

    @property
    def coefficient_covariance(self) -> np.ndarray:
        return self._filled.coefficient_covariance[self._kept, self._kept]

    @property
    def node_mean(self) -> np.ndarray:
        return self._filled.node_mean

    def node_slopes(self) -> np.ndarray:
        slopes_in_z = self._filled.node_slopes() @ self._root[:, self._kept]
        return slopes_in_z @ np.linalg.inv(self._root[self._kept, self._kept])

    def link_covariance(self) -> np.ndarray:
        slopes = self._gap_slopes
        return self._filled.link_covariance() + self.model.links.products(slopes, slopes)

    def node_noise(self, count: int, rng: np.random.Generator) -> np.ndarray:
        gap_normals = rng.standard_normal((self._gap_slopes.shape[2], count))
        return self._filled.node_noise(count, rng) + self._gap_slopes @ gap_normals

    def evidence_gradient(self) -> np.ndarray:
        return self._filled.evidence_gradient()

    @cached_property
    def _root(self) -> np.ndarray:
        """The Cholesky factor C."""
        return np.linalg.cholesky(self._filled.coefficient_covariance)

    @cached_property
    def _gap_slopes(self) -> np.ndarray:
        """The slopes of F in the entries of z that the true coefficients leave free."""
        return self._filled.node_slopes() @ self._root[:, self._kept.stop :]
