"""Expectation propagation, in the symbols of `laplace`, for a family that `convolves`.

A heavy tail gives a row's η a skewed posterior, or one with two modes, which no expansion at a mode
describes. So each row's log density is replaced by a quadratic, its *site*

    bᵀη − ½ ηᵀWη,    with the gradient g at the posterior mean m.

Dividing the site out of N(m, V) leaves the row's *cavity*, which is its η given the other rows:

    V₋ = (I − VW)⁻¹V,    m₋ = m − V₋g.

Let Z be the true density's integral against the cavity, and let log Z have the gradient G and the
negative Hessian A in m₋. Then the site that gives η the moments that the true density would has

    W = (I − AV₋)⁻¹A,    b = G + W (m₋ + V₋G).

Each sweep solves with the sites, and then renews them all. The evidence is that of the sites, with
each one's own integral against its cavity exchanged for Z. Once they have converged, its gradient
may hold both the sites and the cavities fixed.
"""

from typing import NamedTuple

import numpy as np

from spatialcoda.inference.conditional import Cavities, Conditional, Summand
from spatialcoda.inference.contracts import Point, Solver
from spatialcoda.inference.latent.laplace import Laplace, LaplaceSolution
from spatialcoda.inference.moments import Moments, RawMoments
from spatialcoda.likelihoods.base import Convolution, RowTerms, differences
from spatialcoda.numerics.batches import times_rows
from spatialcoda.runtime.caching import cached_property

_MOST_SWEEPS = 100
# The sweeps end when the squares of the moves that they would make, in posterior sds, sum to less
# than this; or to less than the second, for a rough solution (heavy_tails.py).
_TOLERANCE = 1e-11
_ROUGH_TOLERANCE = 0.3
# Rounding can stall the last digits. A sum that has stopped falling is accepted below this.
_STALLED_TOLERANCE = 1e-7
# The sites take this share of their step. It is halved, down to the second number, when the moves
# do not shrink, or when the step leaves a posterior or a cavity that is no distribution.
_DAMPING = 0.85
_LEAST_DAMPING = 0.02
# A solution costs so many times the operations of one sweep's factor.
_OPERATIONS_IN_FACTORS = 4


class _Sites(NamedTuple):
    """These are each row's b and W."""

    linear: np.ndarray
    curvature: np.ndarray

    @classmethod
    def matching(cls, cavities: Cavities, convolution: Convolution) -> "_Sites":
        """Return the sites that do to these cavities what the true densities do."""
        mean, covariance = cavities
        shrinkage = np.eye(mean.shape[1]) - convolution.curvature @ covariance
        curvature = np.linalg.solve(shrinkage, convolution.curvature)
        # The sweeps would magnify any asymmetry that rounding leaves.
        curvature = (curvature + curvature.mT) / 2
        new_mean = mean + times_rows(covariance, convolution.score)
        return cls(convolution.score + times_rows(curvature, new_mean), curvature)

    def towards(self, other: "_Sites", share: float) -> "_Sites":
        return _Sites(*(a + share * (b - a) for a, b in zip(self, other, strict=True)))

    def terms_at(self, eta: np.ndarray) -> RowTerms:
        pulls = times_rows(self.curvature, eta)
        return RowTerms(np.vdot(self.linear - pulls / 2, eta), self.linear - pulls, self.curvature)


class Propagation(Solver):
    """The solver. Each sweep is a solution of `general`, with normal rows."""

    def __init__(self, general: Laplace) -> None:
        self.model = general.model
        self._general = general.for_normal_terms()
        self.works_on_nodes = general.works_on_nodes

    @property
    def operations(self) -> float:
        return _OPERATIONS_IN_FACTORS * self._general.operations

    def pools(self, thetas: np.ndarray) -> np.ndarray:
        return self._general.pools(thetas)

    def raw_moments(self, total: Summand) -> RawMoments:
        return self._general.raw_moments(total)

    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> Conditional:
        """Solve at `theta`, from the cavities of `near` if that is a solution of this kind."""
        sites = self._cautious_sites(theta)
        wanted, share = sites, 1.0
        if isinstance(near, _Sweep):
            wanted = _Sites.matching(near.cavities(), near.convolution_at(theta[self.model.psi]))

        tolerance = _ROUGH_TOLERANCE if rough else _TOLERANCE
        damping, last_moves = _DAMPING, np.inf
        for _ in range(_MOST_SWEEPS):
            trial = sites.towards(wanted, share)
            try:
                sweep = _Sweep(self._general.solve_with(trial.terms_at, theta, None), trial)
            except np.linalg.LinAlgError:
                share /= 2
                if share < _LEAST_DAMPING:
                    raise
                continue
            has_stalled = sweep.moves > last_moves
            if sweep.moves < (_STALLED_TOLERANCE if has_stalled else tolerance):
                return sweep
            if has_stalled:
                damping = max(damping / 2, _LEAST_DAMPING)
            sites, wanted = trial, _Sites.matching(sweep.cavities(), sweep.convolution)
            share, last_moves = damping, sweep.moves
        raise np.linalg.LinAlgError("Expectation propagation did not converge.")

    def _cautious_sites(self, theta: np.ndarray) -> _Sites:
        """Expand each row at its own peak, where W is not negative."""
        likelihood, rows = self.model.likelihood, self.model.rows
        eta = likelihood.rough_eta(rows)
        score, curvature = likelihood.derivatives(rows, eta, theta[self.model.psi])
        return _Sites(score + times_rows(curvature, eta), curvature)


class _Sweep(Conditional):
    """The posterior for one set of sites. Raises `LinAlgError` if a cavity is no distribution.

    Attributes
    ----------
    convolution
        The true densities' integrals against the cavities.
    moves
        The sum of squares of the changes that those ask of the rows' means and sds, in sds.
    """

    def __init__(self, normal: LaplaceSolution, sites: _Sites) -> None:
        self.model = normal.model
        self.theta = normal.theta
        self._normal = normal
        point, covariance = normal.point, normal.row_covariance
        remainders = np.eye(covariance.shape[1]) - covariance @ sites.curvature
        signs, log_determinants = np.linalg.slogdet(remainders)
        if not (signs > 0).all():
            raise np.linalg.LinAlgError("A row's cavity has a negative variance.")
        cavity_covariance = np.linalg.solve(remainders, covariance)
        shifts = times_rows(cavity_covariance, point.score)
        self._cavities = Cavities(point.eta - shifts, cavity_covariance)
        self.convolution = self.convolution_at(self.theta[self.model.psi])

        of_sites = sites.terms_at(point.eta).value
        of_sites += (log_determinants.sum() - np.vdot(point.score, shifts)) / 2
        self.log_evidence = normal.log_evidence - of_sites + self.convolution.log_density.sum()

        variances = np.diagonal(covariance, axis1=1, axis2=2)
        mean_moves = times_rows(cavity_covariance, self.convolution.score) - shifts
        new = cavity_covariance - cavity_covariance @ self.convolution.curvature @ cavity_covariance
        sd_moves = (np.diagonal(new, axis1=1, axis2=2) / variances - 1) / 2
        self.moves = float((mean_moves**2 / variances + sd_moves**2).sum())
        if not np.isfinite(self.moves + self.log_evidence):
            raise np.linalg.LinAlgError("A row's cavity has no digits left.")

    def convolution_at(self, psi: np.ndarray) -> Convolution:
        """Integrate the true densities, with this psi, against the cavities."""
        return self.model.likelihood.convolved(self.model.rows, psi, *self._cavities)

    def cavities(self) -> Cavities:
        return self._cavities

    @property
    def coefficient_mean(self) -> np.ndarray:
        return self._normal.coefficient_mean

    @property
    def coefficient_covariance(self) -> np.ndarray:
        return self._normal.coefficient_covariance

    @cached_property
    def eta_mean(self) -> np.ndarray:
        return self._normal.eta_mean

    def summand(self, weight: float) -> Summand:
        return self._normal.summand(weight)

    def moments(self) -> Moments:
        return self._normal.moments()

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        return self._normal.draw(count, rng)

    def evidence_gradient(self) -> np.ndarray:
        psi = self.theta[self.model.psi]
        gradient = self._normal.gradient_by_effects(np.zeros_like(self.eta_mean))
        gradient[self.model.psi] = differences(
            lambda step: self.convolution_at(psi + step).log_density.sum(), len(psi)
        )
        return gradient
