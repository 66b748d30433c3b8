"""The samplers, on posteriors whose quantiles and evidence have closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from spatialcoda.inference import budgets
from spatialcoda.inference.contracts import Surface
from spatialcoda.inference.hyper.hamiltonian import hamiltonian_samples
from spatialcoda.inference.hyper.importance import importance_samples
from spatialcoda.inference.hyper.mode import Mode
from spatialcoda.inference.hyper.sample import jackknife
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


def sample_of(surface, seed):
    """The sample at which a fit with a cheap solver would stop."""
    mode = Mode(surface.at(np.zeros(3)), np.diag([1 / surface.shape, 1, 1]), "")
    budget = budgets.for_a_solver(1e7, size=3, rows=60)
    with np.errstate(invalid="ignore"):
        return next(
            sample
            for sample in importance_samples(surface, [mode], budget, np.random.default_rng(seed))
            if sample.points >= budget.most_points or sample.tail_error() < budget.aims.tail
        )


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_posterior_takes_few_solutions(seed):
    surface = Bent(shape=10, bend=0.1)
    sample = sample_of(surface, seed)
    assert surface.solutions < 200 and 0 < sample.value_error < 0.05
    a, b, _ = sample.thetas.T
    uniforms = np.array([surface.first.cdf(a), special.ndtr(b - a**2)])
    # The aim for a tail's mass is 0.004, and an error of 0.05 in the log density is mostly even.
    for tail in (uniforms < 0.025, uniforms > 0.975):
        np.testing.assert_allclose(tail @ sample.weights, 0.025, atol=0.004)
    assert sample.log_evidence == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_no_surrogate_stands_for_a_posterior_that_ends_at_a_wall(seed):
    surface = Bent(shape=10, bend=0.1, wall=0.4)
    sample = sample_of(surface, seed)
    assert sample.value_error == 0 and not sample.weights[sample.thetas[:, 0] > 0.4].any()
    # Some hundreds of points count, so the evidence has a relative error of about 0.03.
    assert sample.log_evidence == pytest.approx(surface.first.logcdf(0.4), abs=0.09)


@pytest.mark.parametrize("sampler", [importance_samples, hamiltonian_samples])
def test_the_evidence_is_off_by_its_stated_error(sampler):
    surface = Bent(shape=3, bend=0.3)
    mode = Mode(surface.at(np.zeros(3)), np.diag([1 / 3, 1, 1]), "")
    budget = budgets.for_a_solver(1e7, size=3, rows=60)._replace(
        first_round=64, surrogate_tolerance=0
    )
    with np.errstate(all="ignore"):
        samples = [
            next(sampler(surface, [mode], budget, np.random.default_rng(seed)))
            for seed in range(30)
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
