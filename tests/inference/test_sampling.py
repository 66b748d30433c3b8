"""The samplers, on posteriors whose quantiles and evidence have closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from spatialcoda.inference import settings
from spatialcoda.inference.contracts import Surface
from spatialcoda.inference.hyper.hamiltonian import hamiltonian_samples
from spatialcoda.inference.hyper.importance import importance_samples
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.proposal import Proposal
from spatialcoda.inference.hyper.sample import jackknife
from spatialcoda.inference.hyper.surrogate import surrogates
from spatialcoda.inference.interpolation.tabulated import _Point
from spatialcoda.numerics.batches import triangular_inverse


class Bent(Surface):
    """theta = (the log of a gamma variable, a normal about a parabola in it, another normal).

    Where the first is above `wall`, there is no value. The surface counts its `solutions`.
    """

    def __init__(self, shape, bend, wall=np.inf):
        self.shape, self.bend, self.wall, self.solutions = shape, bend, wall, 0
        self.first = stats.loggamma(shape, loc=-np.log(shape))

    def log_density(self, thetas):
        a, b, c = thetas.T
        normals = stats.norm.logpdf(b - self.bend * self.shape * a**2) + stats.norm.logpdf(c)
        return np.where(a < self.wall, self.first.logpdf(a) + normals, -np.inf)

    def values(self, thetas, near=None):
        self.solutions += len(thetas)
        return self.log_density(thetas)

    def gradients(self, thetas, near=None, *, rough=False):
        above, below = (
            np.column_stack([self.log_density(thetas + step) for step in sign * 1e-5 * np.eye(3)])
            for sign in (1, -1)
        )
        return self.values(thetas), (above - below) / 2e-5

    def at(self, theta, near=None, *, rough=False):
        return _Point(theta, *(one[0] for one in self.gradients(theta[None])))


class FlatPrior:
    size = 3

    def log_prior(self, thetas):
        return np.zeros(thetas.shape[:-1])

    prior_gradient = staticmethod(np.zeros_like)


def surrogate_of(surface, seed):
    """The first surrogate that a fit of 60 rows would take, with its proposal; or None."""
    mode = Mode(surface.at(np.zeros(3)), np.diag([1 / surface.shape, 1, 1]), "")
    tolerance = settings.surrogate_tolerance(60, 2000, 0)
    with np.errstate(all="ignore"):
        found = surrogates(surface, mode, FlatPrior(), np.random.default_rng(seed))
        return next((pair for pair in found if pair[0].error < tolerance), None)


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_posterior_takes_few_solutions(seed):
    surface = Bent(shape=10, bend=0.1)
    surrogate, proposal = surrogate_of(surface, seed)
    assert surface.solutions < 80
    sample, _ = next(importance_samples(surrogate.values, proposal, 8192, np.random.default_rng(0)))
    a, b, _ = sample.thetas.T
    uniforms = np.array([surface.first.cdf(a), special.ndtr(b - a**2)])
    # The aim for a tail's mass is 0.004.
    for tail in (uniforms < 0.025, uniforms > 0.975):
        np.testing.assert_allclose(tail @ sample.weights, 0.025, atol=0.004)
    assert sample.log_evidence == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_no_surrogate_stands_for_a_posterior_that_ends_at_a_wall(seed):
    assert surrogate_of(Bent(shape=10, bend=0.1, wall=0.4), seed) is None


def by_importance(surface, modes, points, rng):
    rounds = importance_samples(surface.values, Proposal.around(modes), points, rng)
    return (sample for sample, _ in rounds)


@pytest.mark.parametrize("sampler", [by_importance, hamiltonian_samples])
def test_the_evidence_is_off_by_its_stated_error(sampler):
    surface = Bent(shape=3, bend=0.3)
    mode = Mode(surface.at(np.zeros(3)), np.diag([1 / 3, 1, 1]), "")
    with np.errstate(all="ignore"):
        samples = [
            next(sampler(surface, [mode], 64, np.random.default_rng(seed))) for seed in range(30)
        ]
    # The true log evidence is zero.
    errors = np.array(
        [(sample.log_evidence, jackknife(sample.evidence_replicates)) for sample in samples]
    )
    true, stated = np.sqrt((errors**2).mean(axis=0))
    # Thirty seeds give a normal error's size to 13%, and these errors have heavier tails.
    assert 0.6 < stated / true < 1.6


@pytest.mark.parametrize("size", [1, 5, 120])
def test_triangular_inverses(size):
    factors = np.random.default_rng(0).normal(size=(3, size, 2 * size))
    roots = np.linalg.cholesky(factors @ factors.mT)
    np.testing.assert_allclose(triangular_inverse(roots), np.linalg.inv(roots), atol=1e-12)
