"""A surrogate stands for theta's log posterior, so that a large sample needs few solutions.

The log prior is known, so only the log evidence L is approximated. With x for theta's offsets from
the mode in posterior sds, and a power p for each axis,

    L ≈ L₀ + bᵀu + ½ uᵀAu + r(u),    u = (exp(p x) − 1) / p.

As an sd vanishes, L levels off and leaves the prior's tail. With the right power, so does u. The
quadratic has the mode's slope and curvature. The remainder r is a Gaussian process, which is given
the gradient as well as the value at each solved point.
"""

from collections.abc import Iterator
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from scipy import special

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Surface
from spatialcoda.inference.hyper.importance import draw, importance_samples
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.proposal import Proposal
from spatialcoda.inference.hyper.sample import GROUPS
from spatialcoda.inference.theta import Hyperparameters
from spatialcoda.numerics.calculus import differences
from spatialcoda.numerics.gaussian_process import GaussianProcess

# The process takes the likeliest of these ranges, in radii of the points, and nuggets.
_RANGES_AND_NUGGETS = list(product((1.5, 3.0), (3e-6, 1e-4, 3e-3)))
# A rough solution's gradient errs at first order and its value at second, so it has more nuggets.
_GRADIENT_NUGGETS = 30
# This penalty holds a power at zero where the gradients say nothing of it.
_POWER_PENALTY = 0.03
# The first points lie this many sds down each axis whose sd is above the second number. A variance
# that is so uncertain may vanish, and has its long tail there.
_PROBED_SDS, _PROBED_FROM = 3.0, 0.15
_PROBED_TAIL = 0.015
# Far from the points, L could rise without end. It is cut off this much above the highest one.
_HEADROOM = 2.0


class _Quadratic(NamedTuple):
    """The quadratic, with L's slope and Hessian in x."""

    centre: np.ndarray
    sds: np.ndarray
    value: float
    slope: np.ndarray
    hessian: np.ndarray
    powers: np.ndarray

    def at(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return u, du/dx, the quadratic's values, and its gradients in u."""
        x = (thetas - self.centre) / self.sds
        exponents = (self.powers * x).clip(-30, 30)
        u = x * special.exprel(np.minimum(self.powers * x, exponents))
        bends = u @ (self.hessian - np.diag(self.powers * self.slope))
        values = self.value + ((self.slope + bends / 2) * u).sum(axis=1)
        return u, np.exp(exponents), values, self.slope + bends


class Surrogate(NamedTuple):
    """The surrogate. L is cut off at its `ceiling`."""

    hyper: Hyperparameters
    quadratic: _Quadratic
    remainder: GaussianProcess
    ceiling: float
    error: float = np.inf

    @classmethod
    def around(cls, mode: Mode, hyper: Hyperparameters) -> "Surrogate":
        """Return the surrogate that knows only the mode."""
        theta, sds = mode.point.theta, np.sqrt(mode.covariance.diagonal())
        value = mode.point.value - float(hyper.log_prior(theta))
        slope = mode.point.gradient - hyper.prior_gradient(theta)
        hessian = -np.linalg.inv(mode.covariance)
        hessian -= differences(lambda step: hyper.prior_gradient(theta + step), len(theta))
        hessian *= np.outer(sds, sds)
        quadratic = _Quadratic(theta, sds, value, slope * sds, hessian, np.zeros_like(sds))
        return cls(hyper, quadratic, GaussianProcess.zero(len(sds)), value + _HEADROOM)

    def values(self, thetas: np.ndarray) -> np.ndarray:
        """Return the log posterior at each theta."""
        u, _, evidences, _ = self.quadratic.at(thetas)
        evidences += self.remainder.values(u)
        return self.hyper.log_prior(thetas) + np.minimum(evidences, self.ceiling)

    def fitted(
        self, thetas: np.ndarray, values: np.ndarray, gradients: np.ndarray, heights: np.ndarray
    ) -> "Surrogate":
        """Fit the powers and then the remainder, to the log posterior and its gradients."""
        from scipy.optimize import least_squares

        sds = self.quadratic.sds
        # The bulk of a normal lies half of its dimension below the top. Lower heights count less.
        trust = np.exp(-(values.max() - heights - len(sds) / 2).clip(0) / 4)[:, None]
        shares = trust**2 / (trust**2).sum()
        evidences = values - self.hyper.log_prior(thetas)
        gradients = (gradients - list(map(self.hyper.prior_gradient, thetas))) * sds

        def misfits(powers: np.ndarray) -> np.ndarray:
            _, rates, _, slopes = self.quadratic._replace(powers=powers).at(thetas)
            return np.append((gradients - rates * slopes) * shares**0.5, _POWER_PENALTY * powers)

        # Theta holds log sds, and L is smooth in a variance: so no power is above two in theta.
        powers = least_squares(misfits, self.quadratic.powers, bounds=(-2 * sds, 2 * sds)).x
        quadratic = self.quadratic._replace(powers=powers)
        u, rates, guesses, slopes = quadratic.at(thetas)
        remainders = np.column_stack([evidences - guesses, gradients / rates - slopes])
        noise = (
            np.column_stack([np.ones(len(u)), _GRADIENT_NUGGETS * np.maximum(rates**-2, 1)])
            / trust**2
        )
        radii = np.sqrt((shares * u**2).sum(axis=0) * len(sds))
        fits = (
            GaussianProcess.fitted(u, remainders, multiple * radii, nugget * noise)
            for multiple, nugget in _RANGES_AND_NUGGETS
        )
        remainder = min(fits, key=lambda fit: fit.deviance)
        ceiling = max(evidences.max() + _HEADROOM, self.ceiling)
        return Surrogate(self.hyper, quadratic, remainder, ceiling)


def surrogates(
    surface: Surface, mode: Mode, hyper: Hyperparameters, rng: np.random.Generator
) -> Iterator[tuple[Surrogate, Proposal]]:
    """Yield surrogates from ever more solutions, each with a proposal that is adapted to it.

    A surrogate's `error` is how far the new solutions moved it: twice Hellinger's distance, which
    is about the sd of the change in the log posterior.
    """
    surrogate, proposal = Surrogate.around(mode, hyper), Proposal.around([mode])
    floor = mode.point.value - hyper.size - settings.LOWEST_MODE
    sds = surrogate.quadratic.sds
    wide_axes = np.flatnonzero(sds > _PROBED_FROM)
    probes = (mode.point.theta - _PROBED_SDS * mode.covariance / sds[:, None])[wide_axes]
    solved: list[tuple[np.ndarray, ...]] = []
    for count in (GROUPS, *settings.SURROGATE_ROUNDS):
        new = np.vstack([probes, draw(proposal.defensive(), count, rng)])
        values, gradients = surface.gradients(new, mode.point, rough=True)
        # A point matters if either the posterior or the surrogate is high there. Below the floor
        # the log posterior is steep, and would rule a regression for no purpose.
        expected = surrogate.values(new) if solved else values
        heights = np.fmax(values, expected)
        is_used = (heights > floor) & np.isfinite(values + gradients.sum(axis=1))
        if not is_used.any():
            return
        solved.append((new[is_used], values[is_used], gradients[is_used], heights[is_used]))
        last = surrogate
        surrogate = last.fitted(*map(np.concatenate, zip(*solved, strict=True)))

        samples = importance_samples(surrogate.values, proposal, settings.FIRST_ROUND, rng)
        *_, (sample, proposal) = islice(samples, 2)
        changes = last.values(sample.thetas) - sample.values
        last_weights = special.softmax(np.log(sample.weights) + changes)
        error = 2 * np.linalg.norm(np.sqrt(sample.weights) - np.sqrt(last_weights))
        # A tail that was not there, or a wall beyond which there is no value, shows a poor fit.
        has_false_tail = (expected - values)[: len(probes)].max(initial=0) > _HEADROOM
        if has_false_tail or (surrogate.values(new[~np.isfinite(values)]) > floor).any():
            error = np.inf
        yield surrogate._replace(error=float(error)), proposal

        # The next probes test the tails that the surrogate now has, beyond the 95% limits.
        order = sample.thetas[:, wide_axes].argsort(axis=0)
        in_tail = (sample.weights[order].cumsum(axis=0) < _PROBED_TAIL).sum(axis=0)
        probes = sample.thetas[order[in_tail, np.arange(len(wide_axes))]]
