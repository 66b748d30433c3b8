import sys

import numpy as np
import pytest
from scipy import sparse, special, stats

from spatialcoda.likelihoods.special import binomial_quantile, log_gamma_quantile, scaled_log_gamma
from spatialcoda.linalg import Cholesky, Pattern, cholmod
from spatialcoda.numerics.calculus import Interpolant, jacobian
from spatialcoda.runtime.errors import NoSolution


@pytest.fixture(params=[np.inf] + [-1] * cholmod.INSTALLED)
def backend(request, monkeypatch):
    monkeypatch.setattr(cholmod, "DENSE_ENOUGH", request.param)


@pytest.mark.parametrize(("size", "density"), [(1, 1), (40, 0), (150, 0.01), (300, 0.02), (130, 1)])
def test_factor_against_dense_algebra(backend, size, density):
    rng = np.random.default_rng(size)
    root = sparse.random_array((size, size), density=density, rng=rng)
    matrix = root @ root.T + sparse.eye_array(size)
    # The extra entries are stored zeros, which a back end may drop.
    pattern = Pattern.of(matrix, sparse.random_array((size, size), density=density / 4, rng=rng))
    factor, dense = Cholesky(pattern, pattern.values(matrix)), matrix.toarray()
    inverse = np.linalg.inv(dense)
    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)
    np.testing.assert_allclose(factor.solve(np.eye(size)), inverse, atol=1e-11)
    np.testing.assert_allclose(factor.solve(np.ones(size)), inverse.sum(axis=1), atol=1e-11)
    np.testing.assert_allclose(
        factor.selected_inverse, inverse[pattern.rows, pattern.columns], atol=1e-11
    )
    draws = factor.draw(20_000, rng)
    # Variances are at most one, so 0.05 is five standard errors.
    np.testing.assert_allclose(draws @ draws.T / 20_000, inverse, atol=0.05)


@pytest.mark.parametrize(
    "matrix",
    [[[1, 2], [2, 1]], [[0, 1], [1, 0]], [[1, 1], [1, 1]], [[1, 1], [1, 1 + 1e-14]], [[np.nan]]],
)
def test_an_indefinite_matrix_is_refused(backend, matrix):
    matrix = sparse.csr_array(np.array(matrix, dtype=float))
    with pytest.raises(NoSolution):
        Cholesky(Pattern.of(matrix), Pattern.of(matrix).values(matrix))


def test_an_interpolated_log_determinant_and_its_slope():
    eigenvalues = np.geomspace(0.01, 1e4, 500)
    curve = Interpolant(lambda x: np.log(np.exp(2 * x) + eigenvalues).sum())
    for x in (-2.3, 0.0, 1.0, 3.7):
        assert curve(x) == pytest.approx(np.log(np.exp(2 * x) + eigenvalues).sum(), abs=1e-7)
        slope = (2 / (1 + eigenvalues * np.exp(-2 * x))).sum()
        assert jacobian(lambda v: curve(v[0]), np.array([x]))[0] == pytest.approx(slope, abs=1e-6)


def test_special_functions_against_scipy():
    x, scores = np.geomspace(1e-12, 1e9, 200), np.linspace(-4, 4, 41)
    for order in (1, 2, 3):
        exact = x**order * special.polygamma(order - 1, x)
        np.testing.assert_allclose(scaled_log_gamma(4, x)[order], exact, rtol=1e-12)
    np.testing.assert_allclose(scaled_log_gamma(1, x)[0], special.gammaln(x), 1e-14, 1e-14)
    for shape in (0.05, 0.9, 17, 1e6):
        error = log_gamma_quantile(np.log(shape), scores) - stats.loggamma.ppf(
            special.ndtr(scores), shape
        )
        # Linear interpolation with steps of 0.1 and 0.025.
        assert np.abs(error).max() < 2e-3 * np.sqrt(special.polygamma(1, shape))
    for trials, chance in [(0, 0.3), (5, 0.999), (80, 0.01), (100_000, 0.4)]:
        exact = stats.binom.ppf(special.ndtr(scores), trials, chance)
        np.testing.assert_array_equal(
            binomial_quantile(scores, np.array(trials), np.array(chance)), exact
        )


def test_without_metis_the_factor_is_nearly_as_sparse(monkeypatch):
    side = 60
    line = sparse.diags_array([-1.0, 2.1, -1], offsets=[-1, 0, 1], shape=(side, side))
    matrix = sparse.csr_array(sparse.kronsum(line, line))
    monkeypatch.setitem(sys.modules, "pymetis", None)
    pattern = Pattern.of(matrix)
    solution = Cholesky(pattern, pattern.values(matrix)).solve(matrix @ np.ones(side**2))
    np.testing.assert_allclose(solution, 1)
    # The grid's own order has a band, and so side⁴ operations.
    assert pattern.analysis.flops < side**4 / 2
