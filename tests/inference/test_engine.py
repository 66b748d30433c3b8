"""The two paths, against dense algebra, each other, differences and refits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import (
    FAMILIES,
    FORMULA,
    PARTS,
    coarse_field,
    condition,
    dense_field,
    dense_noise,
    expects,
    numbers,
    simulate,
    statistic,
    with_parts,
)

import spatialcoda as sc
from spatialcoda.inference import settings
from spatialcoda.inference.hyper.start import starting_points
from spatialcoda.inference.latent.decoupled import Decoupled
from spatialcoda.inference.latent.dense.solver import DenseLaplace
from spatialcoda.inference.latent.sparse.solver import SparseLaplace
from spatialcoda.inference.mixture.scores import score_fitted_rows
from spatialcoda.inference.mixture.solutions import SolverMixer
from spatialcoda.inference.routing import plan_for, solver_for, with_correction
from spatialcoda.runtime.progress import no_tick

FIELD = coarse_field()
LNDM = sc.LNDM(reference="c")
SHARINGS = [
    sc.Shared(FIELD),
    sc.Scaled(FIELD),
    sc.Replicated(FIELD),
    sc.Replicated(FIELD, over="parts"),
    sc.Correlated(FIELD),
]


def somewhere(latent):
    theta = starting_points(latent)[0]
    return theta + 0.2 * np.random.default_rng(1).normal(size=len(theta))


def assert_gradient(solver):
    theta = somewhere(solver.model)
    solution = solver.solve(theta)
    steps = 1e-3 * np.eye(len(theta))
    differences = [
        (solver.solve(theta + h, solution).value - solver.solve(theta - h, solution).value) / 2e-3
        for h in steps
    ]
    # The differences' one_row error: third derivatives of hundreds × 1e-6 / 6, and the mode's.
    np.testing.assert_allclose(solution.gradient, differences, atol=2e-3)


@pytest.mark.parametrize("family", ["lndm", "logistic-normal"])
@pytest.mark.parametrize("coefficients", ["shared", "separate"])
@pytest.mark.parametrize("effects", [[], *([one] for one in SHARINGS)])
def test_the_paths_agree_and_have_exact_gradients(effects, coefficients, family):
    latent = sc.Model(
        FORMULA, simulate(), family=family, effects=effects, coefficients=coefficients
    ).latent
    assert isinstance(solver_for(latent), Decoupled)
    fast, general = (
        solver(latent).solve(somewhere(latent)) for solver in (Decoupled, SparseLaplace)
    )
    assert fast.value == pytest.approx(general.value, abs=1e-8)
    np.testing.assert_allclose(fast.gradient, general.gradient, atol=1e-8)
    for first, second in zip(fast.moments().raw(), general.moments().raw(), strict=True):
        np.testing.assert_allclose(first, second, atol=1e-9)
    assert_gradient(Decoupled(latent))


@pytest.mark.parametrize("longer", [0, 3])
@pytest.mark.parametrize(
    "effects",
    [
        [sc.Correlated(FIELD)],
        [sc.Replicated(sc.AR1("year"), by="u")],
        [sc.Scaled(sc.Matern(FIELD.mesh, anisotropic=True)), sc.Replicated(sc.IID("group"))],
    ],
)
def test_the_dense_and_the_sparse_solver_agree(effects, longer):
    data = simulate(20, family="dirichlet-multinomial")
    # Two rows at one site make the rows' covariance singular.
    data.loc[1, "geometry"] = data.loc[0, "geometry"]
    latent = sc.Model(FORMULA, data, family="dirichlet-multinomial", effects=effects).latent
    theta = somewhere(latent)
    theta[latent.effects[0].structure_theta.start] += longer
    sparse, dense = (solver(latent).solve(theta) for solver in (SparseLaplace, DenseLaplace))
    # Newton's method stops within 3e-5 sd of the mode.
    assert dense.value == pytest.approx(sparse.value, abs=1e-5)
    np.testing.assert_allclose(dense.gradient, sparse.gradient, atol=1e-4)
    for first, second in zip(dense.moments().raw(), sparse.moments().raw(), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-4, atol=1e-4)

    rng = np.random.default_rng(0)
    draws = [
        np.vstack([b, *nodes]) for b, nodes in (one.draw(40_000, rng) for one in (dense, sparse))
    ]
    sds = draws[1].std(axis=1)
    # Each bound is five standard errors of a difference, or more.
    np.testing.assert_allclose(*(one.mean(axis=1) / sds for one in draws), atol=0.04)
    np.testing.assert_allclose(*(np.cov(one / sds[:, None]) for one in draws), atol=0.05)


@pytest.mark.parametrize("zeros", ["replace", "absent"])
@expects("Replaced")
def test_pooled_moments_against_those_of_each_theta(zeros):
    data = simulate(25)
    data.loc[::3, "a"] = 0
    data[PARTS] = data[PARTS].div(data[PARTS].sum(axis=1), axis=0)
    latent = sc.Model.of_type(
        "VIII", FORMULA, data, field=FIELD, family=sc.LNDM(zeros=zeros)
    ).latent
    theta = starting_points(latent)[0]
    thetas = theta + 0.6 * np.random.default_rng(0).normal(size=(150, len(theta)))
    weights = np.full((1, 150), 1 / 150)
    pooled, exact = (
        SolverMixer(solver(latent)).mix(thetas, weights, no_tick).moments()
        for solver in (DenseLaplace, SparseLaplace)
    )
    is_diagonal = latent.links.rows == latent.links.columns
    ours, sds = (
        np.sqrt(np.einsum("npp->np", one.covariances.nodes[is_diagonal])) for one in (pooled, exact)
    )
    # Both are a fifth or less of what the manual promises of a fit.
    np.testing.assert_allclose(ours, sds, rtol=0.01)
    assert (np.abs(pooled.nodes - exact.nodes) <= 0.01 * sds).all()


@pytest.mark.parametrize(
    "family",
    [
        *FAMILIES,
        sc.Dirichlet("alpha"),
        sc.Dirichlet(precision="u"),
        sc.LNDM(zeros="censor", detection_limits=0.2),
    ],
)
@expects("Censored", "Some parts are missing", "moves only the precision")
@pytest.mark.parametrize("solver", [SparseLaplace, DenseLaplace])
def test_gradients_with_several_effects_and_gaps(family, solver):
    data = simulate(family=family if isinstance(family, str) else "lndm")
    data[PARTS] = data[PARTS].astype(float)
    if getattr(family, "zeros", "") == "censor":
        data[PARTS] = data[PARTS].where(data[PARTS] > 0.2, 0)
    data.loc[[3, 7], "a"] = data.loc[[5], "c"] = np.nan
    effects = [sc.Correlated(FIELD), sc.Scaled(sc.IID("group"), by="u"), sc.Shared(sc.AR1("year"))]
    assert_gradient(solver(sc.Model(FORMULA, data, family=family, effects=effects).latent))


@expects("New levels")
def test_several_effects_against_dense_algebra_at_new_rows():
    data, new = simulate(), simulate(25, seed=1)
    new.loc[:3, "group"], new.loc[2:8, "year"] = (
        "unseen",
        [1998, 2002, 2002, 2004, 2005, 2009, 2020],
    )
    effects = [
        sc.Replicated(FIELD),
        sc.Scaled(sc.IID("group"), by="u"),
        sc.Shared(sc.AR1("year", step=1)),
    ]
    family, prior = sc.LNDM(reference="c"), sc.Normal(0, 3)
    model = sc.Model(
        "a + b + c ~ u | 1", data, family=family, effects=effects, coefficient_prior=prior
    )
    fit = model.fit(integration="mode")
    medians, rows = fit.hyperparameters["median"], pd.concat([data, new])
    u, year, group = (rows[name].to_numpy() for name in ("u", "year", "group"))
    scaled = medians["group_u.sd"] * np.array([1, medians["group_u.scale[b]"]])
    terms = [
        (np.ones((85, 85)), 9 * np.eye(2)),
        (np.outer(u, u), np.diag([9, 0])),
        (
            dense_field(FIELD.mesh, medians["spatial.range"], rows),
            medians["spatial.sd"] ** 2 * np.eye(2),
        ),
        (np.outer(u, u) * (group[:, None] == group), np.outer(scaled, scaled)),
        (
            medians["year.rho"] ** np.abs(year[:, None] - year),
            medians["year.sd"] ** 2 * np.ones((2, 2)),
        ),
    ]
    noise = dense_noise(medians)
    mean, variance, evidence = condition(
        sum(np.kron(*term) for term in terms), noise, sc.alr(data[PARTS])
    )
    assert solver_for(model.latent).solve(
        model.latent.hyper.unbounded(fit.fitted.posterior.mode)
    ).log_evidence == pytest.approx(evidence)
    for kind, extra in [("mean", 0), ("observation", np.diag(noise))]:
        predicted = fit.predict(new, scale="alr", kind=kind, level=0.9)
        upper = stats.norm.ppf(0.95, mean[60:], np.sqrt(variance[60:] + extra))
        np.testing.assert_allclose(
            statistic(predicted, "mean", ["alr_a", "alr_b"]), mean[60:], atol=1e-8
        )
        np.testing.assert_allclose(
            statistic(predicted, "upper", ["alr_a", "alr_b"]), upper, atol=1e-8
        )
    drawn = sc.alr(fit.sample(20_000, new, rng=0)["shares"])
    # Four standard errors of an sd from 20,000 draws.
    np.testing.assert_allclose(drawn.std(axis=0), np.sqrt(variance[60:]), rtol=0.02)


@pytest.mark.parametrize("family", FAMILIES)
def test_leaving_a_site_out_against_refits(family):
    latent = sc.Model(FORMULA, simulate(family=family), family=family, effects=SHARINGS[2:3]).latent
    theta, everyone = starting_points(latent)[0], np.arange(60)
    solution = solver_for(latent).solve(theta)
    scores = score_fitted_rows(solution)
    psi, likelihood = theta[latent.psi], latent.likelihood
    for row in range(0, 60, 12):
        rest = solver_for(replace(latent.take(everyone != row), extra_links=latent.links)).solve(
            theta
        )
        one_row = replace(latent.take(everyone == row), extra_links=latent.links)
        mean, covariance = rest.moments().of_rows(
            one_row.covariates, one_row.projector, one_row.pairs
        )
        eta = np.random.default_rng(row).multivariate_normal(mean[0], covariance[0], (200_000, 1))
        joint = np.log(np.exp(likelihood.log_density(one_row.rows, eta, psi)).mean())
        pairs = np.log(
            np.exp(likelihood.pair_log_densities(one_row.rows, eta, psi)).mean(axis=(0, 1))
        )
        # Monte Carlo error is below 0.01; Laplace's approximation of a refit adds a little.
        assert scores.left_out[row] == pytest.approx(joint, abs=0.04)
        np.testing.assert_allclose(scores.left_out_pairs[row], pairs, atol=0.04)
        if likelihood.is_gaussian(latent.rows):
            assert scores.left_out[row] == pytest.approx(solution.log_evidence - rest.log_evidence)


def test_the_papers_simulation_is_recovered():
    rng = np.random.default_rng(2)
    x = rng.uniform(-0.5, 0.5, (1000, 2))
    errors = rng.multivariate_normal([0, 0], np.diag([0.5, 0.4]) + 0.1, 1000)
    data = with_parts(pd.DataFrame(x, columns=["u", "v"]), -1 + x * [1, 2] + errors)
    fit = sc.Model("a + b + c ~ u | v", data, family=LNDM).fit()
    for table, truth in [
        (fit.coefficients, [-1, 1, -1, 2]),
        (fit.hyperparameters, [0.5, 0.4, 0.1]),
    ]:
        assert ((table["mean"] - truth).abs() < 3 * table["sd"]).all() and table["sd"].max() < 0.1


def test_units_origin_and_row_order_give_one_fit():
    data = simulate()
    moved = data.set_geometry(data.scale(1000, 1000, origin=(0, 0)).translate(5e5, 4e6))
    moved = moved.assign(u=moved.u * 1e6 + 2000, **{part: moved[part] / 1e6 for part in PARTS})
    first, second = (
        sc.Model.of_type("VIII", FORMULA, d).fit()
        for d in (data, moved.sample(frac=1, random_state=0))
    )
    # Rounding differs, and the search stops within 0.003 sd of the mode.
    np.testing.assert_allclose(first.criteria, second.criteria, atol=1e-3)
    np.testing.assert_allclose(
        numbers(first.predict()), numbers(second.predict().sort_index()), atol=1e-5
    )
    ranges = [fit.hyperparameters.loc["spatial.range", "mean"] for fit in (first, second)]
    assert ranges[1] / ranges[0] == pytest.approx(1000, rel=1e-4)
    assert first.model.fit().criteria.equals(first.criteria)


def test_fields_over_parts_make_the_reference_irrelevant():
    data, effects = simulate(), [sc.Replicated(FIELD, over="parts")]
    maps = [
        sc.Model(FORMULA, data, family=sc.LNDM(reference=r), effects=effects).fit().predict()
        for r in PARTS
    ]
    # Only the integration points and the vague prior on the coefficients depend on the reference.
    for other in maps[1:]:
        np.testing.assert_allclose(statistic(other, "mean"), statistic(maps[0], "mean"), atol=2e-3)
        np.testing.assert_allclose(statistic(other, "sd"), statistic(maps[0], "sd"), atol=2e-3)


def test_a_failed_fit_warns_and_still_prints():
    model = sc.Model.of_type("VIII", FORMULA, simulate(), field=FIELD)
    with pytest.warns(sc.SpatialCodaWarning, match="did not converge"):
        fit = model.fit(max_iterations=0)
    assert (
        not fit.converged
        and "did not converge" in fit.summary()
        and "did not converge" in fit.check()[0]
    )


@pytest.mark.parametrize("name", ["I", "III", "V"])
def test_the_search_finds_the_best_of_several_modes(meuse, name):
    # A shared intercept can follow any one metal, and a scaled field can take up the rest.
    field = sc.Matern(sc.build_mesh(meuse.sites, max_edge=450))
    model = sc.Model.of_type(name, "cadmium + copper + lead + zinc ~ 1", meuse.sites, field=field)
    fit, solver = model.fit(integration="mode"), solver_for(model.latent)
    best = solver.solve(model.latent.hyper.unbounded(fit.fitted.posterior.mode))

    def loss(theta):
        solution = solver.solve(theta)
        return -solution.value, -solution.gradient

    assert fit.converged
    for start in np.random.default_rng(0).normal(size=(4, len(best.theta))):
        other = optimize.minimize(loss, start, jac=True, bounds=[(-5, 3.5)] * len(start))
        assert -other.fun < best.value + 0.01


@pytest.mark.slow
def test_far_points_of_theta_do_not_spoil_the_left_out_scores(meuse):
    field = sc.Matern(sc.build_mesh(meuse.sites, max_edge=250))
    model = sc.Model.of_type(
        "III", "cadmium + copper + lead + zinc ~ dist", meuse.sites, field=field
    )
    default, precise = (model.fit(integration=name).criteria for name in ("auto", "precise"))
    # A fifth of the score's standard error over sites.
    assert precise["lcpo_joint"] == pytest.approx(default["lcpo_joint"], abs=0.02)


@pytest.mark.parametrize("count", [None, "9", -1, 2.5])
def test_max_iterations_is_a_whole_number(count):
    with pytest.raises(sc.DataError, match="max_iterations.*whole number"):
        sc.Model(FORMULA, simulate()).fit(max_iterations=count)


def test_a_prediction_does_not_change_the_next():
    effects = [sc.Replicated(FIELD), sc.Shared(sc.IID("group"))]
    data, new = simulate(family="multinomial"), simulate(25, seed=1)
    fit = sc.Model(FORMULA, data, family="multinomial", effects=effects).fit(integration="mode")
    before, elsewhere = fit.predict(), fit.predict(new)
    assert fit.predict().equals(before) and fit.predict(new).equals(elsewhere)


@expects("Censored")
@pytest.mark.parametrize(
    "family", ["dirichlet-multinomial", sc.LNDM(zeros="censor", detection_limits=0.2)]
)
def test_the_corrected_solver_has_its_own_gradient(family, monkeypatch):
    data = simulate(family=family if isinstance(family, str) else "lndm")
    data[PARTS] = data[PARTS].where(data[PARTS] > 0.2, 0)
    monkeypatch.setattr(settings, "SLIGHT_SKEW", 0)
    monkeypatch.setattr(settings, "MOST_GAPS", 0)
    plan = plan_for(sc.Model.of_type("VIII", FORMULA, data, family=family, field=FIELD).latent)
    # The gradient is checked some way from where the correction was measured.
    corrected, variational = with_correction(
        plan, plan.solver.solve(starting_points(plan.model)[0])
    )
    assert variational.size > 0.005
    assert_gradient(corrected.solver)


def test_the_correction_leaves_a_mode_where_the_prior_is_weak(monkeypatch):
    monkeypatch.setattr(settings, "SLIGHT_SKEW", 0)
    data = simulate(60)
    data["a"] = data.a.where(np.arange(60) % 2 == 0, 0)
    data[PARTS] = data[PARTS].div(data[PARTS].sum(axis=1), axis=0)
    family = sc.LNDM(zeros="absent")
    model = sc.Model.of_type("VIII", FORMULA, data, family=family, field=FIELD).latent
    plan, theta = plan_for(model), starting_points(model)[0]
    sd = list(model.hyper.priors).index("presence_spatial.sd")
    theta[sd] = np.log(3.0)
    corrected, variational = with_correction(plan, plan.solver.solve(theta))
    assert (variational.correction.curvature < -0.01).any()

    theta[sd] = np.log(30.0)
    exact, averaged = (one.solver.solve(theta) for one in (plan, corrected))
    # A logistic term and its average differ by less than one, whatever its eta.
    assert abs(averaged.value - exact.value) < 0.2 * len(data)
