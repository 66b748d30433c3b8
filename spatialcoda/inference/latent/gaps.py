"""The decoupled solver for rows with gaps.

A missing log part is filled with any number, and gets a coefficient of its own with a flat prior.
Integrating that coefficient out leaves the density of the parts that were seen. A normal prior of
tiny precision ε stands for the flat one, and its height is divided out again:

    log p(seen parts | θ) = log p(filled rows | θ) + ½ gaps × log(2π / ε).

A censored part is a gap too. It is filled with its limit, and its coefficient says how far below
that its log lies. So that coefficient must be positive.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from spatialcoda.data.observations import Observations
from spatialcoda.inference.conditional import Expansion, NodeConditional
from spatialcoda.inference.contracts import Point, Solver
from spatialcoda.inference.latent.decoupled import Decoupled, DecoupledSolution
from spatialcoda.inference.problem import LatentModel
from spatialcoda.runtime.caching import cached_property

_FLAT_PRECISION = 1e-12  # ε


class Gaps(NamedTuple):
    """The rows that have gaps. In this order, each gets one of the filled model's last terms.

    The gaps themselves get its last coefficients.
    """

    observations: Observations  # all the rows, before they are filled
    rows: np.ndarray
    missing: np.ndarray  # marks each of those rows' parts that are missing or censored
    censored: np.ndarray  # marks those that are censored

    @classmethod
    def of(cls, model: LatentModel) -> "Gaps":
        """Find a model's gaps, of which there may be none."""
        missing = ~model.rows.positive
        rows = np.flatnonzero(missing.any(axis=1))
        return cls(model.rows, rows, missing[rows], model.rows.values[rows] == 0)

    @property
    def cells(self) -> int:
        """The number of gaps."""
        return int(self.missing.sum())

    @property
    def censored_rows(self) -> np.ndarray:
        """The rows that have a censored part."""
        return self.rows[self.censored.any(axis=1)]

    @property
    def evidence_offset(self) -> float:
        """What the log evidence of the filled model lacks."""
        return self.cells * np.log(2 * np.pi / _FLAT_PRECISION) / 2

    def by_part(self, of_censored: np.ndarray) -> np.ndarray:
        """Spread a last axis of censored cells over the rows with gaps and their parts."""
        spread = np.zeros((*of_censored.shape[:-1], *self.censored.shape))
        spread[..., self.censored] = of_censored
        return spread


class Filled(Solver):
    """The solver. It solves the filled model with `complete`, and hides the gaps' coefficients."""

    name = "decoupled"

    def __init__(self, model: LatentModel) -> None:
        self.model = model
        self._gaps = Gaps.of(model)
        self.complete = Decoupled(_filled_model(model, self._gaps))

    @property
    def operations(self) -> float:
        return self.complete.operations

    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> NodeConditional:
        return _MarginalSolution(self.model, self.complete.solve(theta), self._gaps)


def alr_of_parts(width: int) -> np.ndarray:
    """Return, in a row for each part, how a rise in its log moves the alr coordinates."""
    return np.vstack([np.eye(width), -np.ones(width)])


def curvature_with_sites(
    precisions: np.ndarray, missing: np.ndarray, sites: np.ndarray
) -> np.ndarray:
    """Return each row's W, once its gaps are integrated out against their sites.

    With the noise's precision P, the gaps' directions C and their sites' precisions τ,

        W = P − P C (CᵀPC + diag τ)⁻¹ CᵀP.
    """
    directions = alr_of_parts(precisions.shape[-1]) * missing[..., None]
    pulls = directions @ precisions
    # A part that was seen has no direction, and a one keeps the matrix invertible.
    diagonals = np.eye(missing.shape[1]) * (sites + ~missing)[..., None]
    return precisions - pulls.mT @ np.linalg.solve(pulls @ directions.mT + diagonals, pulls)


def _filled_model(model: LatentModel, gaps: Gaps) -> LatentModel:
    """Return a model of complete rows. Each new term is an indicator of one row."""
    term_count, width, coefficient_count = model.selection.shape
    indicators = np.arange(len(model.rows))[:, None] == gaps.rows

    indicator_of_gap, part_of_gap = np.nonzero(gaps.missing)
    gap_coefficients = coefficient_count + np.arange(gaps.cells)
    selection = np.pad(model.selection, [(0, len(gaps.rows)), (0, 0), (0, gaps.cells)])
    selection[term_count + indicator_of_gap, :, gap_coefficients] = alr_of_parts(width)[part_of_gap]

    filled_values = np.where(model.rows.not_missing, model.rows.values, 1 / width)
    filled_values = np.where(filled_values == 0, model.rows.limits, filled_values)
    gap_precision = _FLAT_PRECISION * np.eye(gaps.cells)
    return replace(
        model,
        rows=replace(model.rows, values=filled_values),
        covariates=np.hstack([model.covariates, indicators]),
        selection=selection,
        prior_mean=np.pad(model.prior_mean, (0, gaps.cells)),
        prior_precision=linalg.block_diag(model.prior_precision, gap_precision),
        positive_coefficients=gap_coefficients[gaps.censored[gaps.missing]],
    )


class _MarginalSolution(NodeConditional):
    """The filled model's solution, with the gaps' coefficients integrated out.

    Write all its coefficients as their mean plus C z, where C is the lower Cholesky factor of their
    covariance and z is standard normal. The model's true coefficients come first, so they fix the
    first entries of z. The other entries become part of the noise of F.
    """

    def __init__(self, model: LatentModel, filled: DecoupledSolution, gaps: Gaps) -> None:
        self.model = model
        self.theta = filled.theta
        self._filled = filled
        self._gaps = gaps
        self._kept = slice(len(model.prior_mean))
        self.log_evidence = filled.log_evidence + gaps.evidence_offset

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

    def expansion(self) -> Expansion | None:
        gaps, filled = self._gaps, self._filled
        if not gaps.censored.any():
            return None
        # The gaps' coefficients shift the predictors of the filled rows.
        score, curvature = self.model.likelihood.derivatives(
            filled.model.rows, filled.eta_mean, self.theta[self.model.psi]
        )
        curvature = curvature.copy()
        sites = gaps.by_part(filled.site_precisions)
        curvature[gaps.rows] = curvature_with_sites(curvature[gaps.rows], gaps.missing, sites)
        return Expansion(self.eta_mean, np.zeros_like(score), score, curvature)

    @cached_property
    def _root(self) -> np.ndarray:
        """The Cholesky factor C."""
        return np.linalg.cholesky(self._filled.coefficient_covariance)

    @cached_property
    def _gap_slopes(self) -> np.ndarray:
        """The slopes of F in the entries of z that the true coefficients leave free."""
        return self._filled.node_slopes() @ self._root[:, self._kept.stop :]
