import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats
from support import FAMILIES, FORMULA, PARTS, coarse_field, expects, numbers, simulate, statistic

import spatialcoda as sc
from spatialcoda.prediction.summaries import summarise_shares

FIELD = coarse_field()
NEW = simulate(12, seed=1)


@pytest.fixture(scope="module", params=FAMILIES)
def fit(request):
    data = simulate(family=request.param)
    return sc.Model.of_type("VIII", FORMULA, data, field=FIELD, family=request.param).fit()


@pytest.fixture(scope="module")
def lndm():
    return sc.Model.of_type("VIII", FORMULA, simulate(), field=FIELD, family=sc.LNDM("a")).fit()


def assert_summarises(predicted, draws, quantiles=0.01):
    """The tolerances are the promised ones; 100,000 draws have errors of a third of them."""
    np.testing.assert_allclose(statistic(predicted, "mean"), draws.mean(axis=0), atol=0.003)
    np.testing.assert_allclose(statistic(predicted, "sd"), draws.std(axis=0), atol=0.003)
    for name, level in [("lower", 0.025), ("median", 0.5), ("upper", 0.975)]:
        np.testing.assert_allclose(
            statistic(predicted, name), np.quantile(draws, level, axis=0), atol=quantiles
        )


@pytest.mark.slow
def test_summaries_against_joint_draws(fit):
    draws = fit.sample(100_000, NEW, rng=0)["shares"].to_numpy()
    assert_summarises(fit.predict(NEW), draws)


@pytest.mark.slow
def test_chances_against_joint_draws(fit):
    # At one theta the predictors are exactly normal, so only the points' error is left.
    fit = fit.model.fit(integration="mode")
    draws = fit.sample(100_000, NEW, rng=0)["shares"].to_numpy()
    predicted = fit.predict(NEW, above={"b": 0.3}, largest=True)
    np.testing.assert_allclose(
        predicted["b_prob_above"], (draws[..., 1] > 0.3).mean(axis=0), atol=0.01
    )
    wins = (draws == draws.max(axis=-1, keepdims=True)).mean(axis=0)
    np.testing.assert_allclose(statistic(predicted, "prob_largest"), wins, atol=0.01)


@pytest.mark.slow
def test_new_observations_against_simulations(fit):
    draws = sc.closure(fit.simulate(100_000, NEW[:5], rng=0))
    # Shares of 40 counts lie 0.025 apart.
    assert_summarises(
        fit.predict(NEW[:5], kind="observation"), draws, 0.026 if fit.model.family.counts else 0.01
    )


@pytest.mark.parametrize("size", [1, 3, 9])
@pytest.mark.parametrize("sd", [0.1, 0.27, 0.6, 1.3, 4])
@pytest.mark.slow
def test_share_summaries_at_any_spread(size, sd):
    rng = np.random.default_rng(size)
    roots = rng.normal(size=(3, size, size))
    roots[0, :, 1:] = 0
    roots *= sd / np.linalg.norm(roots, axis=-1, keepdims=True)
    mean = rng.normal(size=(3, size))
    draws = sc.alr_inverse(mean[:, None] + rng.normal(size=(500_000, size)) @ roots.mT)
    summary = summarise_shares(mean, roots @ roots.mT, 0.95)
    np.testing.assert_allclose(summary[..., 0], draws.mean(axis=1), atol=0.003)
    np.testing.assert_allclose(summary[..., 1], draws.std(axis=1), atol=0.003)
    np.testing.assert_allclose(
        summary[..., 2:],
        np.quantile(draws, [0.025, 0.5, 0.975], axis=1).transpose(1, 2, 0),
        atol=0.01,
    )


@pytest.mark.parametrize("kind", ["mean", "observation"])
def test_any_rows_equal_those_of_the_whole(fit, kind):
    whole = fit.predict(NEW, scale="both", kind=kind)
    for rows in ([4], [7, 2, 2]):
        subset = fit.predict(NEW.iloc[rows].drop(columns=PARTS), scale="both", kind=kind)
        np.testing.assert_allclose(numbers(subset), numbers(whole.iloc[rows]), rtol=1e-9)
    assert list(fit.predict(NEW[:0]).columns) == list(fit.predict(NEW).columns)


def test_draws_match_the_tables(fit):
    drawn = fit.sample(100_000, NEW, rng=1)
    tables = {"coefficients": fit.coefficients, "hyperparameters": fit.hyperparameters}
    for name, table in tables.items():
        # The draws come from 64 points of theta, whose error outweighs that of sampling.
        assert (np.abs(drawn[name].mean("draw") - table["mean"]) / table["sd"]).max() < 0.04
    effect = fit.effect("spatial", NEW.drop(columns="u"))
    labels = drawn["predictor"].to_numpy()
    np.testing.assert_allclose(
        drawn["effect_spatial"].std("draw"), statistic(effect, "sd", labels), rtol=0.03
    )
    assert fit.sample(5, rng=3).equals(fit.sample(5, rng=3))


def test_the_draws_for_arviz_give_the_criteria(fit):
    import arviz

    drawn = fit.to_arviz(6000, rng=0)
    # ArviZ 1 has no WAIC.
    logs = drawn["log_likelihood"]["composition"].to_numpy()[0]
    estimate = 2 * (logs.var(axis=0) - np.log(np.exp(logs).mean(axis=0))).sum()
    # Normal draws miss each row's own skew, which the criteria include.
    assert estimate == pytest.approx(
        fit.criteria["waic"],
        abs=1.5 if fit.model.family.noise(fit.fitted.psi) is not None else 8,
    )
    summary = arviz.summary(drawn, var_names=["coefficients"], kind="stats", round_to="none")
    # Five standard errors.
    assert (
        np.abs(summary["mean"].values - fit.coefficients["mean"]) / summary["sd"].values
    ).max() < 0.07
    # Smoothed importance sampling errs by a few in the sum, where rows have much leverage.
    left_out = arviz.loo(drawn, pointwise=True)
    total = left_out.elpd if hasattr(left_out, "elpd") else left_out.elpd_loo
    assert -total / len(logs.T) == pytest.approx(fit.criteria["lcpo_joint"], abs=0.1)


def test_the_callers_index_geometry_and_gaps_are_kept(lndm):
    new = NEW.set_axis(list("aabcdefghijk"))
    new.iloc[2, new.columns.get_loc("u")] = np.nan
    new.iloc[3, new.columns.get_loc("geometry")] = shapely.Point(9, 9)
    with pytest.warns(sc.SpatialCodaWarning, match="2 of 12 rows get NaN.*'b', 'c'"):
        predicted = lndm.predict(new, scale="both")
    assert predicted.index.equals(new.index) and predicted.geometry.equals(new.geometry)
    assert np.isnan(numbers(predicted)).all(axis=1).tolist() == [k in (2, 3) for k in range(12)]
    assert list(predicted.filter(like="_mean")) == [
        "a_mean",
        "b_mean",
        "c_mean",
        "alr_b_mean",
        "alr_c_mean",
    ]


def test_areas_against_joint_draws(lndm):
    cells = (np.indices((10, 10)).reshape(2, -1).T + 0.5) / 10
    grid = geopandas.GeoDataFrame({"u": cells[:, 0]}, geometry=shapely.points(cells))
    polygons = geopandas.GeoSeries(
        [shapely.box(0, 0, 0.5, 1), shapely.box(0.2, 0, 1, 0.3), shapely.box(5, 5, 6, 6)]
    )
    with pytest.warns(sc.SpatialCodaWarning, match="row 2 get NaN"):
        predicted = lndm.predict_areas(polygons, grid, draws=20_000)
    draws = lndm.sample(20_000, grid, rng=5)["shares"].to_numpy()
    assert_summarises(
        predicted[:2],
        np.stack([draws[:, grid.within(p)].mean(axis=1) for p in polygons[:2]], axis=1),
    )
    assert np.isnan(numbers(predicted)[2]).all()
    on_lattice = lndm.predict_areas(geopandas.GeoDataFrame({"u": [0.25]}, geometry=polygons[:1]))
    coarse = lndm.predict_areas(polygons[:1], grid.assign(u=0.25))
    np.testing.assert_allclose(numbers(on_lattice), numbers(coarse), atol=0.01)
    with pytest.raises(sc.DataError, match="grid="):
        lndm.predict_areas(polygons)


def test_marginal_effects(lndm):
    data = simulate()
    curve = lndm.marginal_effects("u", [-1.0, 0.0, 1.0])
    expected = [statistic(lndm.predict(data.assign(u=u)), "mean").mean(axis=0) for u in curve.index]
    np.testing.assert_allclose(statistic(curve, "mean"), expected, atol=0.003)
    rise = statistic(lndm.predict(data.assign(u=data.u + 0.05)), "mean") - statistic(
        lndm.predict(data.assign(u=data.u - 0.05)), "mean"
    )
    average = lndm.marginal_effects("u", kind="average")
    np.testing.assert_allclose(statistic(average, "mean")[0], rise.mean(axis=0) / 0.1, atol=0.003)
    assert average["a_lower"].item() > 0 > average["b_upper"].item()
    levels = sc.Model("a + b + c ~ group", data).fit().marginal_effects("group", kind="slopes")
    assert list(levels.index) == list("pqrs") and not levels.loc["p"].any()


def test_residuals():
    data = simulate(500, field_sd=0)
    fit = sc.Model(FORMULA, data, family=sc.LNDM("c")).fit()
    assert stats.kstest(fit.residuals()["b"], "norm").pvalue > 0.01
    np.testing.assert_allclose(fit.residuals("raw"), data[PARTS] - statistic(fit.predict(), "mean"))
    fitted = statistic(fit.predict(scale="alr"), "mean", ["alr_a", "alr_b"])
    np.testing.assert_allclose(fit.residuals("alr"), sc.alr(data[PARTS]) - fitted)
    assert fit.check() == []


@pytest.mark.slow
@expects("Most rows sum")
def test_check_names_each_problem():
    def problems(data, field, **options):
        return " ".join(
            sc.Model.of_type("VIII", FORMULA, data, field=field, **options).fit().check()
        )

    data = simulate(200)
    assert "collapsed" in problems(simulate(200, field_sd=0), FIELD)
    assert "below the mesh's resolution" in problems(data, FIELD)
    assert "buffer" in problems(data, sc.Matern(sc.build_mesh(data, max_edge=0.15, offset=0)))
    assert "far beyond" in problems(
        data, sc.Matern(FIELD.mesh, range=sc.PCRange(50, 0.001), sd=sc.PCSd(50, 0.5))
    )
    assert "prior on spatial.sd is at odds" in problems(
        data, sc.Matern(FIELD.mesh, sd=sc.PCSd(0.1, 0.01))
    )
    assert "prior on the coefficients" in problems(data, FIELD, coefficient_prior=sc.Normal(2, 0.1))
    data.loc[7, "a"] = 1e-9
    assert "unreliable" in problems(data, FIELD)


def test_html_keeps_text_as_text():
    data = simulate().assign(group=lambda d: d.group.replace("q", "q<script>"))
    data = data.rename(columns={"a": "<b>"})
    page = sc.Model("`<b>` + b + c ~ group", pd.DataFrame(data)).fit()._repr_html_()
    assert (
        "<table" in page
        and "&lt;script&gt;" in page
        and "<script>" not in page
        and "<b>" not in page
    )


def test_one_far_point_is_no_mistake_of_units(lndm):
    with pytest.warns(sc.SpatialCodaWarning, match="outside the mesh"):
        assert np.isnan(numbers(lndm.predict({"x": [100], "y": [100], "u": [0]}))).all()
