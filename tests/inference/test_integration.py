"""The table, and the integration's knowledge of its own error."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import FORMULA, coarse_field, expects, shared, simulate

import spatialcoda as sc
from spatialcoda.inference import run, settings
from spatialcoda.inference.hyper.sample import jackknife
from spatialcoda.inference.interpolation.spectra import Spectra
from spatialcoda.inference.interpolation.table import EvidenceTable
from spatialcoda.inference.interpolation.tabulated import Tabulated
from spatialcoda.inference.latent.sparse.solver import SparseLaplace
from spatialcoda.inference.mixture.solutions import SolverMixer
from spatialcoda.inference.routing import plan_for
from spatialcoda.inference.run import Search, infer
from spatialcoda.runtime.progress import no_tick
from spatialcoda.runtime.threads import numerical_work

FIELD = coarse_field()


@pytest.mark.parametrize(
    "sharing", [sc.Scaled(FIELD), sc.Correlated(FIELD), sc.Replicated(sc.IID("group"))]
)
@pytest.mark.parametrize("kind", [EvidenceTable, Spectra])
@pytest.mark.parametrize("gaps", [{}, {"a": [3, 7, 20], "b": [8, 20], "c": [5, 7, 59]}])
@expects("Some parts are missing")
def test_the_table_against_exact_solutions(gaps, kind, sharing):
    data = simulate().assign(d=np.random.default_rng(0).uniform(0.1, 0.3, 60))
    for part, rows in gaps.items():
        data.loc[rows, part] = np.nan
    latent = sc.Model(
        "a + b + d + c ~ u | 1 | u", data, family=sc.LogisticNormal("c"), effects=[sharing]
    ).latent
    search = Search.of(latent, no_tick)
    plan, mode = search.plan, search.ends[0]
    # On so coarse a mesh, a fit halves the spacing too.
    complete = plan.tabulated.exact
    table = Tabulated(complete, plan.tabulated.gaps, kind(complete), 1)
    solver = SparseLaplace(latent)
    thetas = mode.theta + 0.2 * np.random.default_rng(0).normal(size=(12, len(mode.theta)))
    weights = np.full((1, 12), 1 / 12)
    with numerical_work():
        ours, exact = (one.mix(thetas, weights, no_tick) for one in (table, SolverMixer(solver)))
    # The error at which a table is refined; and the error of cubics on its lattice.
    assert max(map(table.error_near, thetas)) < 0.05
    point, solution = table.at(thetas[0]), solver.solve(thetas[0])
    assert point.value == pytest.approx(solution.value, abs=0.05)
    np.testing.assert_allclose(point.gradient, solution.gradient, atol=0.05)
    assert ours.replicates.waic == pytest.approx(exact.replicates.waic, abs=0.1)
    arrays = ([*one.scores, *one.moments().raw(), one.replicates.means] for one in (ours, exact))
    for first, second in zip(*arrays, strict=True):
        np.testing.assert_allclose(first, second, atol=0.01 * np.nanmax(np.abs(second)))


@pytest.mark.parametrize("rows", [40, pytest.param(200, marks=pytest.mark.slow)])
def test_sharing_the_table_changes_no_number(rows):
    together = sc.fit_types(FORMULA, simulate(rows), field=FIELD, types=["III", "VI", "VIII"])
    table = plan_for(together["VIII"].model.latent).tabulated.table
    assert isinstance(table, Spectra) == (rows == 40)
    for name, fit in together.items():
        alone = sc.Model.of_type(name, FORMULA, simulate(rows), field=FIELD).fit()
        assert alone.criteria.equals(fit.criteria) and alone.predict().equals(fit.predict())


def test_eigenfields_too_large_to_keep_give_the_same_predictions(monkeypatch):
    model = sc.Model.of_type("VIII", FORMULA, simulate(40), field=FIELD)
    kept = model.fit().predict(scale="alr").filter(regex="_mean|_sd")
    monkeypatch.setattr(settings, "BATCH_CELLS", 0)
    # The two differ only in the order of their products.
    np.testing.assert_allclose(model.fit().predict(scale="alr")[kept.columns], kept, atol=1e-8)


@pytest.mark.parametrize("family", ["lndm", pytest.param("dirichlet", marks=pytest.mark.slow)])
def test_the_stated_errors_are_those_over_seeds(family):
    model = sc.Model.of_type("VIII", FORMULA, simulate(family=family), field=FIELD, family=family)
    search = Search.of(model.latent, no_tick)
    fits = [sc.Fit(model, infer(search, "auto", no_tick, seed=seed)) for seed in range(10)]
    stated = (pd.DataFrame([fit.integration for fit in fits]) ** 2).mean() ** 0.5
    criteria = pd.DataFrame([fit.criteria for fit in fits])
    rows = [fit.predict(scale="alr") for fit in fits]
    means = np.array([one.filter(like="_mean") for one in rows])
    spreads = {
        "error": criteria["waic"].std(),
        "lcpo_error": criteria["lcpo_joint"].std(),
        "mean_error": np.sqrt(
            (means.var(axis=0, ddof=1) / rows[0].filter(like="_sd").to_numpy() ** 2).mean()
        ),
    }
    for name, spread in spreads.items():
        # The 99.9% range of an sd from ten runs is 0.33 to 1.8 times the truth.
        assert 0.33 < spread / stated[name] < 1.8, name


@pytest.mark.parametrize("family", ["lndm", pytest.param("dirichlet", marks=pytest.mark.slow)])
def test_precise_has_smaller_errors_for_a_few_times_the_points(family):
    model = sc.Model.of_type("VIII", FORMULA, simulate(family=family), field=FIELD, family=family)
    default, precise = (model.fit(integration=name).integration for name in ("auto", "precise"))
    errors = ["error", "lcpo_error", "mean_error"]
    # Each error is itself an estimate from eight groups, so the three are judged together.
    assert stats.gmean(precise[errors] / default[errors]) < 0.75
    assert 3.5 <= precise["points"] / default["points"] < 7


@pytest.mark.parametrize(
    ("limit", "named", "unnamed"),
    [("GRAVE_MEAN_ERROR", "rows' means", "lcpo"), ("GRAVE_LCPO_ERROR", "lcpo_joint", "means")],
)
def test_the_warning_says_what_is_off(monkeypatch, limit, named, unnamed):
    monkeypatch.setattr(settings, limit, 1e-9)
    model = sc.Model(FORMULA, simulate())
    with pytest.warns(sc.SpatialCodaWarning, match=f"{named} may be off by .*'precise'"):
        (problem,) = model.fit().check()
    assert named in problem and unnamed not in problem
    with pytest.warns(sc.SpatialCodaWarning, match="did not settle without folds 0, 1"):
        sc.cross_validate(model, folds=2)


def test_an_error_of_waic_alone_is_stated_and_raises_no_alarm():
    fits = [sc.Model(formula, simulate()).fit() for formula in (FORMULA, "a + b + c ~ 1")]
    posterior = fits[0].fitted.posterior
    integration = posterior.integration | {"error": 500.0}
    fits[0] = sc.Fit(fits[0].model, replace(posterior, integration=integration))
    assert not fits[0].check() and "the error of WAIC is 500" in fits[0].summary()
    assert "could change" not in sc.compare(fits).remarks
    with pytest.warns(sc.SpatialCodaWarning, match="error in waic could change the order of 0 and"):
        assert "could change" in sc.compare(fits, by="waic").remarks


def test_a_new_observation_against_quadrature():
    logits = np.array([-0.3, 0.1, 0.25, 0.4, -0.1, 0.05])
    fit = sc.Model("a ~ 1", pd.DataFrame({"a": 1 / (1 + np.exp(-logits))})).fit()
    sds = np.geomspace(0.02, 5, 2000)
    weights = sds**-4 * np.exp(-3 * logits.var() / sds**2 + np.log(0.01) * sds)
    found = fit.predict({"row": [0]}, scale="both", kind="observation", level=0.99).iloc[0]
    for upper in (found["alr_a_upper"], np.log(found["a_upper"] / (1 - found["a_upper"]))):
        beyond = np.average(
            stats.norm.sf(upper, logits.mean(), sds * (7 / 6) ** 0.5), weights=weights
        )
        # A normal with the same variance leaves 0.009 beyond.
        assert beyond == pytest.approx(0.005, abs=0.0015)


@pytest.mark.slow
def test_the_table_ends_before_it_is_rounding():
    areas = sc.read_sites(shared("data/dublin.geojson"))
    formula = "Age18_24 + Age25_44 + Age45_64 + AgeOther ~ scale(Unempl) + scale(SC1)"
    latent = sc.Model.of_type("V", formula, areas, field=sc.BYM2()).latent
    search = Search.of(latent, no_tick)
    # Two variances can vanish together here. The evidence then tends to a limit.
    thetas = np.tile(search.ends[0].theta, (20, 1))
    thetas[:, [0, 2]] = -np.arange(6, 26)[:, None]
    evidences = search.plan.tabulated.values(thetas) - latent.hyper.log_prior(thetas)
    evidences = evidences[np.isfinite(evidences)]
    assert len(evidences) >= 5 and np.ptp(evidences) < settings.table_tolerance(cells=0)

    posterior = infer(latent, "auto", no_tick, seed=5)
    waic = 2 * (posterior.scores.variance - posterior.scores.predictive).sum()
    # A dense Metropolis run gives 244, with a standard error of 7.
    assert waic == pytest.approx(244, abs=21)


@pytest.mark.parametrize("factor", [2, 10, 10_000])
def test_an_outliers_left_out_score_against_quadrature(factor):
    logits = 0.1 * np.random.default_rng(0).normal(size=25)
    logits[3] += np.log(factor)
    fit = sc.Model("a ~ 1", pd.DataFrame({"a": special.expit(logits)})).fit()

    def log_evidence(values):
        sds, count = np.geomspace(0.01, 20, 4000), len(values)
        wide = sds**2 + 1000 * count
        logs = -count * (values.var() / sds**2 + values.mean() ** 2 / wide + np.log(2 * np.pi)) / 2
        logs -= (count - 1) * np.log(sds) + np.log(wide) / 2
        return special.logsumexp(logs + np.log(sds) + np.log(0.01) * sds)

    exact = log_evidence(np.delete(logits, 3)) - log_evidence(logits)
    # The promised 0.01 in the mean is 0.25 in one of 25 rows.
    assert fit.pointwise["lcpo_joint"][3] == pytest.approx(exact, abs=0.25)


@pytest.mark.slow
def test_the_error_of_a_refit_is_stated():
    parts = ["cadmium", "copper", "lead", "zinc"]
    sites = sc.datasets.load_meuse().sites.sample(60, random_state=2)
    sites["lead"] *= np.where(np.arange(60) == 3, 1000, 1)
    latent = sc.Model.of_type("VI", f"{' + '.join(parts)} ~ dist", sites).latent
    integrals = []
    with mock.patch.object(run, "posterior_of", lambda integral, *_: integrals.append(integral)):
        for seed in range(12):
            infer(latent, "auto", no_tick, seed=seed)
    scores = np.array([integral.mixture.replicates.left_out[:, 3] for integral in integrals])
    stated = np.sqrt(np.mean(jackknife(scores.T) ** 2))
    # Twelve seeds give an sd to 21%.
    assert 0.5 < stated / scores[:, 0].std(ddof=1) < 2


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "by_chains"), [(400, False), (40, True)])
def test_chains_take_over_on_a_table_only_where_importance_sampling_fails(rows, by_chains):
    rng = np.random.default_rng(0)
    logs = rng.normal(size=(rows, 12)) @ (np.eye(12) + 0.3 * rng.normal(size=(12, 12)))
    parts = pd.DataFrame(np.exp(0.5 * logs)).add_prefix("p")
    fit = sc.Model(f"{' + '.join(parts)} ~ 1", parts, family="logistic-normal").fit()
    assert (fit.integration["points"] < 2000) == by_chains
    # These are the limits that the manual promises with many hyperparameters.
    assert fit.integration["mean_error"] < 0.15 and not fit.check()


def test_a_levels_only_row_is_scored_by_the_solver():
    data = simulate(30)
    data.loc[7, "group"] = "alone"
    fit = sc.Model.of_type("IV", "a + b + c ~ group", data, field=FIELD).fit()
    at_mode = fit.model.fit(integration="mode")
    # The coefficients' prior alone predicts that row, so theta hardly moves its score.
    assert fit.pointwise["lcpo_joint"][7] == pytest.approx(
        at_mode.pointwise["lcpo_joint"][7], abs=0.05
    )
    with pytest.warns(sc.SpatialCodaWarning, match="without row 7"):
        assert "integration='mode' flatters 1" in sc.compare([fit, at_mode]).remarks


@pytest.mark.parametrize("feature", ["lone level", "far covariate", "level without a part"])
@expects("Some parts are missing")
def test_rows_that_the_table_cannot_score_against_the_solver(feature):
    data = simulate(30)
    if feature == "lone level":
        data.loc[7, "group"] = "alone"
    elif feature == "far covariate":
        data.loc[7, "u"] = 40
    else:
        data.loc[data.group == "q", "a"] = np.nan
    latent = sc.Model.of_type("VIII", "a + b + c ~ group + u", data, field=FIELD).latent
    search = Search.of(latent, no_tick)
    mode = search.ends[0]
    plan = replace(search.plan, leverages=latent.leverages(mode.theta))
    thetas = mode.theta + 0.2 * np.random.default_rng(0).normal(size=(200, len(mode.theta)))
    weights = np.full((1, 200), 1 / 200)
    mixer, by_solutions = plan.mixer(mode, None), SolverMixer(plan.solver)
    with numerical_work():
        ours, exact = (one.mix(thetas, weights, no_tick) for one in (mixer, by_solutions))
    assert np.isfinite(ours.replicates.waic).all()
    assert isinstance(mixer, SolverMixer) == (feature == "far covariate")
    for name in ("mean", "variance", "predictive", "left_out"):
        errors = getattr(ours.scores, name) - getattr(exact.scores, name)
        # This is the aim for the error of a mean score.
        assert abs(errors.mean()) < 0.003, name


@pytest.mark.parametrize("seed", [0, 1])
def test_the_left_out_score_of_twenty_binary_rows_against_quadrature(seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=20)
    yes = 1 * (rng.random(20) < special.expit(0.3 + u))
    data = pd.DataFrame({"yes": yes, "no": 1 - yes, "u": u})
    prior = sc.Normal(0, 10)
    fit = sc.Model("yes + no ~ u", data, family="multinomial", coefficient_prior=prior).fit()

    grid = np.linspace(-8, 8, 161)
    intercept, slope = (axis.reshape(-1, 1) for axis in np.meshgrid(grid, grid))
    densities = stats.bernoulli.pmf(yes, special.expit(intercept + slope * u))
    posterior = densities.prod(axis=1) * np.exp(-(intercept**2 + slope**2) / 200).ravel()
    exact = np.log(posterior @ (1 / densities) / posterior.sum()).mean()
    # The cavities alone are too good by 0.007 or more.
    assert fit.criteria["lcpo_joint"] == pytest.approx(exact, abs=0.004)
