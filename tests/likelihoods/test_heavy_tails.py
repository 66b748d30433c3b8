"""The logistic t, against SciPy's density and a Markov chain."""

import numpy as np
import pytest
from heavy_tail_chain import chain
from scipy import stats
from support import FORMULA, PARTS, coarse_field, expects, simulate, with_parts

import spatialcoda as sc
from spatialcoda.likelihoods import Likelihood
from spatialcoda.runtime.threads import single_threaded_blas

PSI = np.log([0.4, 0.3, 0.5, 3])
SCALE = np.diag([0.16, 0.09]) + 0.25


def heavy(count, seed=0):
    rng, data = np.random.default_rng(seed), simulate(count, seed)
    errors = 0.5 * rng.normal(size=(count, 3)) / np.sqrt(rng.chisquare(3, (count, 1)) / 3)
    return with_parts(data, sc.alr(data[PARTS]) + errors[:, :2] - errors[:, 2:])


@pytest.fixture
def model():
    data = heavy(12).assign(w=np.arange(1.0, 13))
    data.loc[0, "a"] = np.nan
    with pytest.warns(sc.SpatialCodaWarning, match="missing"):
        return sc.Model(FORMULA, data, family=sc.LogisticT("c"), weights="w")


def test_the_density_is_scipys_and_a_gap_drops_out(model):
    family, rows, eta = model.family, model.latent.rows, np.full((12, 2), 0.1)
    residuals = family.coordinates(rows) - eta
    exact = [
        stats.multivariate_t(shape=SCALE / n, df=5).logpdf(residuals[n - 1]) for n in range(1, 13)
    ]
    pairs = stats.t(5, scale=np.sqrt(np.diag(SCALE) / rows.weights[:, None])).logpdf(residuals)
    np.testing.assert_allclose(family.log_density(rows, eta, PSI), [pairs[0, 1], *exact[1:]])
    np.testing.assert_allclose(family.pair_log_densities(rows, eta, PSI)[1:], pairs[1:])


def test_the_derivatives_are_those_of_the_density(model):
    family, rows, eta = model.family, model.latent.rows, np.full((12, 2), 0.1)
    value, gradient, curvature = family.terms_given(rows, PSI)(eta)
    assert value == pytest.approx(family.log_density(rows, eta, PSI).sum())
    for k, step in enumerate(1e-6 * np.eye(2)):
        rise = family.log_density(rows, eta + step, PSI) - family.log_density(rows, eta - step, PSI)
        bend = (
            family.derivatives(rows, eta - step, PSI)[0]
            - family.derivatives(rows, eta + step, PSI)[0]
        )
        np.testing.assert_allclose(gradient[:, k], rise / 2e-6, atol=1e-6)
        np.testing.assert_allclose(curvature[:, k], bend / 2e-6, atol=1e-6)
    covariance = np.broadcast_to(SCALE, curvature.shape)
    by_differences = Likelihood.skew(family, rows, eta, PSI, covariance)
    np.testing.assert_allclose(family.skew(rows, eta, PSI, covariance), by_differences, atol=1e-4)


def test_new_rows_are_t(model):
    normals = np.random.default_rng(0).normal(size=(4000, 12, 3))
    logs = model.family.observe(model.latent.rows, np.zeros((12, 2)), PSI, normals)
    scaled = logs[..., 0] * model.latent.rows.root_weights / np.sqrt(SCALE[0, 0])
    assert stats.kstest(scaled.ravel(), stats.t(5).cdf).pvalue > 0.01


def test_check_suggests_it_for_heavy_tails_alone():
    suggests = [
        "logistic-t" in str(sc.Model(FORMULA, one).fit().check())
        for one in (heavy(300), simulate(300))
    ]
    assert suggests == [True, False]


def test_options_that_it_cannot_take_are_refused():
    for options in ({"df": 2}, {"df": "4"}, {"zeros": "censor"}):
        with pytest.raises(sc.DataError):
            sc.LogisticT(**options)


@pytest.mark.slow
@expects("Replaced")
def test_against_a_markov_chain():
    fit = sc.Model.of_type(
        "VIII", FORMULA, heavy(80), field=coarse_field(), family="logistic-t"
    ).fit()
    with single_threaded_blas():
        means, sds, *_, dfs = chain(fit, 4000)
    # These are the accuracies that the manual promises. The chain's own errors are a third of them.
    np.testing.assert_allclose((fit.coefficients["mean"] - means) / sds, 0, atol=0.1)
    np.testing.assert_allclose(fit.coefficients["sd"], sds, rtol=0.1)
    assert 0.35 < np.mean(dfs < fit.hyperparameters.loc["df", "median"]) < 0.65
    assert abs(fit.criteria["waic"] / 160 - fit.criteria["lcpo_joint"]) < 0.02
