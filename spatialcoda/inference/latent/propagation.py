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

Where rows disagree and little else informs them, their η has modes of like size. Their negative W
then leave others without a cavity, and the sweeps do not converge. Such sites are *frozen*, as
normals about their rows' own peaks with the family's safe W. Their η's variance is then too small.
In the evidence, such a site's posterior mean is exchanged for that of ℓ, which errs low.
`results.noise` measures whether that matters.
"""

import copy
from typing import NamedTuple

import numpy as np

from spatialcoda.inference import settings
from spatialcoda.inference.conditional import Cavities, Conditional, Expansion, Summand
from spatialcoda.inference.contracts import Point, Solver
from spatialcoda.inference.latent.laplace import Laplace, LaplaceSolution
from spatialcoda.inference.moments import Moments, RawMoments
from spatialcoda.likelihoods.base import Convolution, RowTerms
from spatialcoda.numerics.batches import times_rows
from spatialcoda.numerics.optimise import Damping
from spatialcoda.numerics.points import symmetric_power
from spatialcoda.runtime.caching import cached_property
from spatialcoda.runtime.errors import NoSolution, solving

# The sweeps end when the squares of the moves that they would make, in posterior sds, sum to less
# than this; or for a rough solution, to less than the second for each row (heavy_tails.py).
_TOLERANCE = 1e-9
_ROUGH_TOLERANCE = 0.001
# Rounding can stall the last digits. A sum that has stopped falling is accepted below this.
_STALLED_TOLERANCE = 1e-7
# The sites take this share of their step, at first.
_DAMPING = 0.85
# A step that leaves a posterior or a cavity that is no distribution is halved, down to this share.
_LEAST_SHARE = 1e-3
# After this many such steps or stalls, rows are frozen.
_SETBACKS = 4
# A variance of zero can come out as minus this share of the greatest.
_ROUNDING = 1e-9
# Each integral costs a tenth of a sweep, so the gradient in psi takes one-sided differences.
_DIFFERENCE_STEP = 1e-5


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

    def with_rows_of(self, other: "_Sites", rows: np.ndarray) -> "_Sites":
        return _Sites(*(np.where(rows, b.T, a.T).T for a, b in zip(self, other, strict=True)))

    def towards(self, other: "_Sites", share: float) -> "_Sites":
        return _Sites(*(a + share * (b - a) for a, b in zip(self, other, strict=True)))

    def terms_at(self, eta: np.ndarray) -> RowTerms:
        pulls = times_rows(self.curvature, eta)
        return RowTerms(np.vdot(self.linear - pulls / 2, eta), self.linear - pulls, self.curvature)


class Propagation(Solver):
    """The solver. Each sweep is a solution of `general`, with normal rows."""

    def __init__(self, general: Laplace) -> None:
        self.model = general.model
        self.name = general.name
        # It will be given only quadratics, for which it is exact.
        self._general = copy.copy(general)
        self._general.exact = True
        self._peaks = self.model.likelihood.rough_eta(self.model.rows)

    @property
    def operations(self) -> float:
        return settings.PROPAGATION_STEPS * self._general.operations

    def pools(self, thetas: np.ndarray) -> np.ndarray:
        return self._general.pools(thetas)

    def raw_moments(self, total: Summand) -> RawMoments:
        return self._general.raw_moments(total)

    @solving()
    def solve(
        self, theta: np.ndarray, near: Point | None = None, *, rough: bool = False
    ) -> Conditional:
        """Solve at `theta`, from the cavities of `near` if that is a solution of this kind."""
        psi = theta[self.model.psi]
        _, at_peaks = self.model.likelihood.derivatives(self.model.rows, self._peaks, psi)
        sites = wanted = self._centred(at_peaks)
        frozen, safe = np.zeros(len(self._peaks), dtype=bool), None
        # Solving again at one theta frees any rows that were frozen on the way.
        if isinstance(near, _Sweep) and not (near.frozen.any() and (near.theta == theta).all()):
            frozen, convolution = near.frozen, near.convolution_at(psi)
            safe = self._centred(convolution.safe_curvature).with_rows_of(near.sites, frozen)
            wanted = _Sites.matching(near.cavities(), convolution).with_rows_of(safe, frozen)

        tolerance = _ROUGH_TOLERANCE * len(frozen) if rough else _TOLERANCE
        share, damping, setbacks = 1.0, Damping(_DAMPING), 0
        for _ in range(Damping.MOST_SWEEPS):
            trial = sites.towards(wanted, share)
            if safe is not None:
                trial = trial.with_rows_of(safe, frozen)
            try:
                sweep = _Sweep(self._general.solve_with(trial.terms_at, theta, None), trial, frozen)
            except NoSolution:
                share /= 2
                setbacks += 1
                if share < _LEAST_SHARE:
                    raise
                continue
            moves = sweep.moves.sum()
            has_stalled = damping.has_stalled(moves)
            if moves < (_STALLED_TOLERANCE if has_stalled else tolerance):
                return sweep

            safe = safe or self._centred(sweep.convolution.safe_curvature)
            sites, wanted = trial, _Sites.matching(sweep.cavities(), sweep.convolution)
            setbacks += has_stalled
            if setbacks >= _SETBACKS:
                frozen = frozen | sweep.unsteady_rows(wanted)
                damping, setbacks = Damping(_DAMPING), 0
            share = damping.share
        raise NoSolution("Expectation propagation did not converge.")

    def _centred(self, curvature: np.ndarray) -> _Sites:
        """Return sites with this W, whose peaks are those of the rows."""
        return _Sites(times_rows(curvature, self._peaks), curvature)


class _Sweep(Conditional):
    """The posterior for one set of sites. Raises `NoSolution` if a cavity is no distribution.

    Attributes
    ----------
    convolution
        The true densities' integrals against the cavities.
    moves
        For each row that is not `frozen`, the sum of squares of the changes that those ask of its
        means and sds, in sds.
    """

    @solving()
    def __init__(self, normal: LaplaceSolution, sites: _Sites, frozen: np.ndarray) -> None:
        self.model = normal.model
        self.theta = normal.theta
        self.sites = sites
        self.frozen = frozen
        self._normal = normal
        point, covariance = normal.point, normal.row_covariance
        remainders = np.eye(covariance.shape[1]) - covariance @ sites.curvature
        _, log_determinants = np.linalg.slogdet(remainders)
        cavity_covariance = np.linalg.solve(remainders, covariance)
        least, greatest = np.linalg.eigvalsh(cavity_covariance)[:, [0, -1]].T
        if not (least >= -_ROUNDING * greatest).all():
            raise NoSolution("A row's cavity has a negative variance.")
        shifts = times_rows(cavity_covariance, point.score)
        self._cavities = Cavities(point.eta - shifts, cavity_covariance)
        self.convolution = self.convolution_at(self.theta[self.model.psi])

        integrals = (log_determinants - (point.score * shifts).sum(axis=1)) / 2
        means = -np.einsum("npq,npq->n", covariance, sites.curvature) / 2
        of_sites = sites.terms_at(point.eta).value + np.where(frozen, means, integrals).sum()
        of_rows = self._of_rows(self.convolution, self.theta[self.model.psi])
        self.log_evidence = normal.log_evidence - of_sites + of_rows

        variances = np.diagonal(covariance, axis1=1, axis2=2)
        mean_moves = times_rows(cavity_covariance, self.convolution.score) - shifts
        new = cavity_covariance - cavity_covariance @ self.convolution.curvature @ cavity_covariance
        sd_moves = (np.diagonal(new, axis1=1, axis2=2) / variances - 1) / 2
        self.moves = np.where(frozen, 0, (mean_moves**2 / variances + sd_moves**2).sum(axis=1))
        if not np.isfinite(self.moves.sum() + self.log_evidence):
            raise NoSolution("A row's cavity has no digits left.")

    def unsteady_rows(self, sites: _Sites) -> np.ndarray:
        """Mark the rows, not yet frozen, whose negative W would widen their cavities most.

        If there is none, mark the row that moves most.
        """
        ratios = np.linalg.eigvals(self._cavities.covariance @ sites.curvature).real.min(axis=1)
        ratios[self.frozen] = 0
        return ratios < ratios.min() / 2 if ratios.min() < 0 else self.moves == self.moves.max()

    def _of_rows(self, convolution: Convolution, psi: np.ndarray) -> float:
        """Sum log Z, or for a frozen row the posterior mean of ℓ, from two points on each axis."""
        total = convolution.log_density[~self.frozen].sum()
        if not self.frozen.any():
            return total
        covariance = self._normal.row_covariance[self.frozen]
        steps = symmetric_power(covariance.shape[1] * covariance, 0.5).swapaxes(0, 1)
        etas = self._normal.point.eta[self.frozen] + np.concatenate([steps, -steps])
        log_densities = self.model.likelihood.log_density(
            self.model.rows.take(self.frozen), etas, psi
        )
        return total + log_densities.mean(axis=0).sum()

    def convolution_at(self, psi: np.ndarray) -> Convolution:
        """Integrate the true densities, with this psi, against the cavities."""
        return self.model.likelihood.convolved(self.model.rows, psi, *self._cavities)

    def expansion(self) -> Expansion:
        point = self._normal.point
        return Expansion(point.eta, np.zeros_like(point.eta), point.score, self.sites.curvature)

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
        at_psi = self._of_rows(self.convolution, psi)
        for axis, stepped in enumerate(psi + _DIFFERENCE_STEP * np.eye(len(psi))):
            rise = self._of_rows(self.convolution_at(stepped), stepped) - at_psi
            gradient[self.model.psi][axis] = rise / _DIFFERENCE_STEP
        return gradient + self._normal.gradient_by_penalties()
