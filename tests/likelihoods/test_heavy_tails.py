"""The logistic t, against SciPy's density and a Markov chain."""

import numpy as np
import pandas as pd
import pytest
from heavy_tail_chain import chain, regression_chain
from scipy import stats
from support import FORMULA, PARTS, coarse_field, expects, shared, simulate, with_parts

import spatialcoda as sc
from meshes.errors import recording
from spatialcoda.inference.hyper.start import starting_points
from spatialcoda.inference.mixture.scores import score_fitted_rows
from spatialcoda.inference.routing import solver_for
from spatialcoda.numerics.points import normal_points
from spatialcoda.results.noise import heavy_kurtosis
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
    # Where eta is known, the integral is the density itself. Its quadrature has six digits.
    known = family.convolved_scores(rows, PSI, eta, np.zeros((12, 2, 2)), normal_points(4, 2))
    np.testing.assert_allclose(known.log_density, family.log_density(rows, eta, PSI), atol=1e-6)
    np.testing.assert_allclose(known.pair_log_densities[1:], pairs[1:], atol=1e-6)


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


@pytest.mark.parametrize("df_excess, offset", [(0.1, 0), (3, 4), (1e5, 1)])
def test_the_integral_over_eta_against_a_fine_grid(model, df_excess, offset):
    family, rows, psi = model.family, model.latent.rows, np.append(PSI[:3], np.log(df_excess))
    mean, covariance = np.full((12, 2), offset), np.array([[0.5, 0.2], [0.2, 0.3]])
    grid = np.mgrid[-6:6:0.04, -6:6:0.04].reshape(2, -1).T
    log_densities = family.log_density(rows, mean + grid[:, None], psi)
    masses = np.exp(log_densities).T * stats.multivariate_normal(cov=covariance).pdf(grid) * 0.04**2
    totals, weights = masses.sum(axis=1), masses / masses.sum(axis=1, keepdims=True)
    shifts = weights @ grid
    variances = weights @ grid**2 - shifts**2

    arguments = rows, psi, mean, np.broadcast_to(covariance, (12, 2, 2))
    log_density, score, curvature, _ = family.convolved(*arguments)
    np.testing.assert_allclose(log_density, np.log(totals), atol=1e-6)
    np.testing.assert_allclose(score @ covariance, shifts, atol=1e-6)
    ours = np.diagonal(covariance - covariance @ curvature @ covariance, 0, 1, 2)
    np.testing.assert_allclose(ours, variances, atol=1e-6)

    # These two take 256 points, which give two or three digits.
    scores = family.convolved_scores(*arguments, normal_points(256, 2))
    expected = (weights * log_densities.T).sum(axis=1)
    np.testing.assert_allclose(scores.mean, expected, atol=0.01)
    squares = (weights * log_densities.T**2).sum(axis=1)
    np.testing.assert_allclose(scores.variance, squares - expected**2, rtol=0.1)
    predictive = np.log((weights * np.exp(log_densities.T)).sum(axis=1))
    np.testing.assert_allclose(scores.predictive, predictive, atol=1e-6)


@expects("missing")
def test_the_evidence_has_its_own_gradient():
    data = heavy(60)
    data.loc[0, "a"] = np.nan
    effects = [sc.Correlated(coarse_field()), sc.Shared(sc.IID("group"))]
    solver = solver_for(sc.Model(FORMULA, data, family="logistic-t", effects=effects).latent)
    theta = starting_points(solver.model)[0]
    solution, steps = solver.solve(theta), 1e-3 * np.eye(len(theta))
    rises = [solver.solve(theta + h).value - solver.solve(theta - h, solution).value for h in steps]
    # That is the error of the differences.
    np.testing.assert_allclose(solution.gradient, np.array(rises) / 2e-3, atol=1e-3)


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


def test_check_suggests_it_for_the_demo():
    sites = sc.datasets.load_meuse().sites
    fit = sc.Model.of_type("VIII", "cadmium + copper + lead + zinc ~ dist", sites).fit()
    assert "logistic-t" in str(fit.check())


@pytest.mark.parametrize("shape", [(20, 1), (30, 6), (100, 1), (100, 3)])
def test_normal_rows_seldom_look_heavy(shape):
    samples = np.random.default_rng(0).normal(size=(1500, *shape))
    # One or two are expected.
    assert sum(heavy_kurtosis(sample) is not None for sample in samples) <= 5


def test_the_stated_kurtosis_is_that_of_the_rows_together():
    """Each column is uniform, and so has light tails. A few rows break their correlation."""
    first, noise = np.random.default_rng(0).uniform(-1, 1, (2, 500))
    second = np.where(np.arange(500) < 15, -first, first) + 0.1 * noise
    values = np.column_stack([first, second])
    centred = values - values.mean(axis=0)
    distances = (centred @ np.linalg.inv(np.cov(values.T, ddof=0)) * centred).sum(axis=1)
    assert pd.DataFrame(values).kurtosis().max() < 0
    assert heavy_kurtosis(values) == pytest.approx(3 * ((distances**2).mean() / 8 - 1), rel=0.01)


@pytest.mark.parametrize("size", [2, 4])
def test_rows_that_disagree_in_a_small_level_are_refused_with_a_remedy(size):
    logs = 0.3 * np.random.default_rng(0).normal(size=(60, 3))
    logs[-size // 2 :, 0] += 5
    data = pd.DataFrame(np.exp(logs), columns=PARTS).assign(g=["p"] * (60 - size) + ["q"] * size)
    with pytest.raises(sc.DataError, match="58, 59 disagree.*IID"):
        sc.Model("a + b + c ~ g", data, family=sc.LogisticT("c")).fit()
    effects = [sc.Replicated(sc.IID("g"))]
    fit = sc.Model("a + b + c ~ 1", data, family="logistic-t", effects=effects).fit()
    assert fit.converged and "disagree" not in str(fit.check())


@expects("Replaced", "Most rows sum")
def test_rows_that_shared_coefficients_cannot_reach_are_in_no_conflict():
    tills = pd.read_csv(shared("data/dirichletreg/GlacialTills.csv"))
    formula = "Miscellaneous + Red.Sandstone + Gray.Sandstone + Crystalline ~ Pcount"
    assert (
        sc.Model.of_type("I", formula, tills, family="logistic-t").fit(integration="mode").converged
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(40, 18), (60, 1)], ids=["many covariates", "one far value"])
def test_rows_of_high_leverage_against_a_markov_chain(shape):
    rng = np.random.default_rng(0)
    covariates = pd.DataFrame(rng.normal(size=shape)).add_prefix("x")
    covariates.loc[0, "x0"] = 8
    logs = 0.3 * rng.normal(size=(shape[0], 3)) / np.sqrt(rng.chisquare(4, (shape[0], 1)) / 4)
    data = covariates.assign(**dict(zip(PARTS, np.exp(logs).T, strict=True)))
    model = sc.Model(f"a + b + c ~ {' + '.join(covariates)}", data, family=sc.LogisticT("c"))
    means, sds = regression_chain(model, 4000)
    found = model.fit().coefficients
    # The chain's own errors are 0.03 sd and 3%.
    np.testing.assert_allclose((found["mean"] - means) / sds, 0, atol=0.15)
    np.testing.assert_allclose(found["sd"], sds, rtol=0.15)


@pytest.mark.parametrize("lone_rows", [0, 50])
@expects("disagree")
def test_a_duplicate_that_disagrees_is_named_among_other_duplicates(lone_rows):
    levels = np.concatenate([np.repeat(range(20), 2), 20 + np.arange(lone_rows)])
    logs = 0.3 * np.random.default_rng(0).normal(size=(len(levels), 3))

    def problems(blunder):
        shares = np.exp(logs + blunder * np.eye(len(levels), 3, -39))
        data = pd.DataFrame(shares, columns=PARTS).assign(g=levels)
        fit = sc.Model("a + b + c ~ C(g)", data, family=sc.LogisticT("c")).fit(integration="mode")
        return str(fit.check())

    assert "disagree" not in problems(0) and "rows 38, 39 disagree" in problems(np.log(1000))


@pytest.mark.parametrize("seed", [2, 9])
def test_clean_duplicates_of_unlike_weights_are_fitted_without_alarm(seed):
    rng = np.random.default_rng(seed)
    levels = np.concatenate([np.repeat(range(6), 2), np.full(20, 6)])
    noise = 0.2 * rng.normal(size=(32, 3))
    weights = rng.choice([1, 25], 32, p=[0.3, 0.7])
    logs = noise / np.sqrt(weights)[:, None] + rng.normal(size=(7, 3))[levels]
    data = pd.DataFrame(np.exp(logs), columns=PARTS).assign(g=levels, w=weights)
    model = sc.Model("a + b + c ~ C(g)", data, family=sc.LogisticT("c"), weights="w")
    fit = model.fit(integration="mode")
    assert fit.converged and not fit.check()


@expects("Replaced", "disagree")
def test_small_levels_of_real_soils_are_fitted():
    soils = pd.read_csv(shared("data/gemas.csv")).dropna(subset="sand")[::10]
    fit = sc.Model("sand + silt + clay ~ COUNTRY", soils, family="logistic-t").fit(
        integration="mode"
    )
    assert fit.converged and np.isfinite(fit.criteria).all()


@pytest.mark.parametrize("df, is_ruled", [(3, True), (100, False)])
@expects("cannot be computed")
def test_a_trace_part_has_no_mean_under_heavy_tails(df, is_ruled):
    rng = np.random.default_rng(0)
    u = rng.normal(size=200)
    data = pd.DataFrame({"u": u, "ppm": np.exp(3 + u + 0.7 * rng.standard_t(df, 200).clip(-4, 4))})
    fit = sc.Model("ppm ~ u", data, family=sc.LogisticT(df=df), whole=1e6).fit(integration="mode")
    with recording() as warnings:
        fit.predict(kind="expected", scale="amount")
        fit.predict_left_out()
        fit.marginal_effects("u", [0], kind="expected")
        sc.cross_validate(fit, folds=np.arange(200) % 2, predictions=True, integration="mode")
    assert sum("cannot be computed" in warning for warning in warnings) == 4 * is_ruled
    assert ("cannot be computed" if is_ruled else "% on average") in str(fit.check())
    assert fit.scores()["r2"]["ppm"] > 0


def test_options_that_it_cannot_take_are_refused():
    for options in ({"df": 2}, {"df": "4"}, {"zeros": "censor"}, {"zeros": "absent"}):
        with pytest.raises(sc.DataError):
            sc.LogisticT(**options)


@pytest.mark.slow
def test_against_a_markov_chain():
    """The field follows these few rows closely, so it is in doubt which of them are outliers."""
    sites = sc.datasets.load_meuse().sites.sample(50, random_state=2)
    field = sc.Matern(sc.build_mesh(sites, max_edge=250))
    formula = "cadmium + copper + lead + zinc ~ dist"
    fit = sc.Model.of_type("VIII", formula, sites, field=field, family="logistic-t").fit()
    with single_threaded_blas():
        means, sds, eta_means, eta_sds, dfs = chain(fit, 8000)
    errors = (fit.predict(scale="alr").filter(like="_mean").to_numpy() - eta_means) / eta_sds
    assert np.sqrt((errors**2).mean()) < 0.05
    # These are the accuracies that the manual promises. The chain's own errors are a third of them.
    np.testing.assert_allclose((fit.coefficients["mean"] - means) / sds, 0, atol=0.1)
    np.testing.assert_allclose(fit.coefficients["sd"], sds, rtol=0.1)
    assert 0.35 < np.mean(dfs < fit.hyperparameters.loc["df", "median"]) < 0.65


def test_a_rows_left_out_score_is_that_of_a_refit():
    data, family = heavy(60), sc.LogisticT("c", df=4)
    model = sc.Model.of_type("VIII", FORMULA, data, field=coarse_field(), family=family).latent
    theta = starting_points(model)[0]
    whole = solver_for(model).solve(theta)
    left_out = score_fitted_rows(whole).left_out
    for row in (left_out.argmin(), 0, 1):
        rest = solver_for(model.take(np.arange(60) != row)).solve(theta)
        # A cavity holds the other rows' sites fixed, which a refit would move a little.
        assert left_out[row] == pytest.approx(whole.log_evidence - rest.log_evidence, abs=0.05)
