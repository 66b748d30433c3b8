"""baseline= and over=, against sums of joint draws and against simulated truths."""

from functools import cache

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats
from scipy.spatial.distance import cdist
from support import PARTS, coarse_field, expects, matern, simulate, statistic, with_parts

import spatialcoda as sc
from spatialcoda.prediction import sums

FIELD = coarse_field()
PLACES = simulate(6, seed=3).assign(year=2007)


def with_absences():
    data = simulate(80)
    data.loc[data.a < 0.2, "a"] = 0
    return data.assign(**dict(zip(PARTS, sc.closure(data[PARTS]).T, strict=True)))


def with_walks():
    data, rng = simulate(150, field_sd=0), np.random.default_rng(0)
    data["year"] = rng.choice([2000, 2001, 2002, 2003, 2007], 150)
    shifts = np.cos(1.5 * data[["u"]].to_numpy()) + 0.4 * np.cos(data[["year"]].to_numpy() * [1, 2])
    return with_parts(data, sc.alr(data[PARTS]) + shifts)


MODELS = {
    "field": lambda: sc.Model.of_type("VIII", "a + b + c ~ u + s(year)", simulate(), field=FIELD),
    "space-time": lambda: sc.Model.of_type(
        "VIII", "a + b + c ~ u", simulate(100), field=sc.SpaceTime(FIELD, sc.AR1("year"))
    ),
    "walks": lambda: sc.Model(
        "a + b + c ~ (1 | group)",
        with_walks(),
        effects=[sc.Replicated(sc.RW1("year")), sc.Shared(sc.RW2("u"))],
    ),
    "dirichlet": lambda: sc.Model(
        "a + b + c ~ u * year",
        simulate(family="dirichlet"),
        family="dirichlet",
        effects=[sc.Replicated(FIELD, by="u")],
    ),
    "absent": lambda: sc.Model("a + b + c ~ u + year", with_absences(), zeros="absent"),
}


@cache
def fitted(name):
    return MODELS[name]().fit()


def summed_draws(fit, places, baseline, over, kind, count=20_000):
    """The shares and log-ratios of one call of `sample`, summed by hand."""
    ((name, values),) = (over or {"year": [places.year]}).items()
    tables = [places.assign(**{name: value}) for value in values]
    weights = [1 / len(values)] * len(values)
    if baseline:
        tables += [table.assign(**baseline) for table in tables]
        weights += [-weight for weight in weights]
    shares = fit.sample(count, pd.concat(tables), kind=kind, rng=0)["shares"].to_numpy()
    shares = shares.reshape(count, len(tables), len(places), -1)
    ratios = sc.alr(shares, PARTS.index(fit.model.reference))
    return [np.tensordot(weights, values, (0, 1)) for values in (shares, ratios)]


def assert_as_draws(prediction, labels, draws, *, rises):
    """The promise is 0.002 in a share. The draws themselves err by sd / 140, and 1% in an sd."""
    sds = draws.std(axis=0)
    errors = np.abs(statistic(prediction, "mean", labels) - draws.mean(axis=0))
    assert (errors < 0.002 + 3 * sds / len(draws) ** 0.5).all()
    np.testing.assert_allclose(statistic(prediction, "sd", labels), sds, rtol=0.05)
    for name, side in {"lower": 0, "upper": 1}.items():
        # 256 points put about six beyond each limit, and so give its mass to about 0.007.
        beyond = np.abs(side - (draws < statistic(prediction, name, labels)).mean(axis=0))
        assert ((beyond > 0.01) & (beyond < 0.05)).all()
    if rises:
        # 256 points give a chance to about 0.02.
        found = statistic(prediction, "prob_rise", labels)
        np.testing.assert_allclose(found, (draws > 0).mean(axis=0), atol=0.06)


@pytest.mark.parametrize("kind", ["mean", "expected"])
@pytest.mark.parametrize(
    ("name", "baseline", "over"),
    [
        ("field", {"u": 0.5}, None),
        ("field", {"year": 2000}, {"u": [-1, 0, 1.5]}),
        ("space-time", {"year": 2000}, None),
        ("space-time", {"year": 2005}, {"year": [2004, 2008, 2009]}),
        ("walks", {"year": 2005}, {"year": [2006, 2009]}),
        ("walks", {"u": 3.5}, {"u": [3, 4]}),
        ("dirichlet", {"u": np.linspace(-1, 1, 6)}, None),
        pytest.param("absent", {"year": 2001}, {"u": [0, 1]}, marks=pytest.mark.slow),
    ],
)
@expects("same effect", "New levels", "extrapolates")
def test_against_joint_draws(name, baseline, over, kind):
    fit, places = fitted(name), PLACES.assign(group=list("pqrxyy"))
    prediction = fit.predict(places, baseline=baseline, over=over, kind=kind, scale="both")
    shares, ratios = summed_draws(fit, places, baseline, over, kind)
    assert_as_draws(prediction, PARTS, shares, rises=True)
    assert np.abs(statistic(prediction, "mean").sum(axis=1)).max() < 1e-5
    if kind == "mean" and name != "absent":
        labels = [f"alr_{part}" for part in PARTS if part != fit.model.reference]
        assert_as_draws(prediction, labels, ratios, rises=True)


def test_a_change_that_may_vanish_keeps_its_skew():
    """One normal misses an sd at each of these places by 5 to 7%."""
    fit, baseline = fitted("space-time"), {"year": 2000}
    places = simulate(40, seed=3).iloc[[0, 11, 38]].assign(year=2007)
    prediction = fit.predict(places, baseline=baseline, scale="both")
    shares, ratios = summed_draws(fit, places, baseline, None, "mean", count=200_000)
    assert_as_draws(prediction, PARTS, shares, rises=True)
    labels = [f"alr_{part}" for part in PARTS if part != fit.model.reference]
    assert_as_draws(prediction, labels, ratios, rises=True)


@pytest.mark.parametrize("spread", [0, 1, 5])
def test_a_mixture_has_its_quantiles_however_unlike_its_normals(spread):
    rng = np.random.default_rng(0)
    means, sds = rng.normal(size=(2, 200, 3)), np.exp(spread * rng.normal(size=(2, 200, 3)))
    quantiles = sums._mixture_summary(means, sds, 0.9)[..., 2:]
    below = stats.norm.cdf(quantiles, means[..., None], sds[..., None]).mean(axis=0)
    # The search ends within 0.001 of a normal score, whose density is at most 0.4.
    assert np.abs(below - [0.05, 0.5, 0.95]).max() < 4e-4


@pytest.mark.parametrize(
    ("terms", "effect", "seed"),
    [("s(u) + s(year)", sc.Replicated(FIELD), 1), ("u", sc.Replicated(sc.RW1("year")), 3)],
)
@expects("same effect")
def test_draws_have_the_spread_of_terms_that_may_vanish(terms, effect, seed):
    fit = sc.Model(f"a + b + c ~ {terms}", simulate(seed=seed), effects=[effect]).fit()
    places, baseline = PLACES.assign(year=2003), {"year": 2001}
    _, ratios = summed_draws(fit, places, baseline, None, "mean", count=100_000)
    exact = fit.predict(places, baseline=baseline, scale="alr").filter(like="_sd")
    # The points of θ err by up to 2%, and the draws add 0.5%.
    np.testing.assert_allclose(ratios.std(axis=0), exact, rtol=0.025)


@pytest.mark.parametrize("kind", ["mean", "expected"])
def test_a_mean_over_depths_and_its_chances(kind):
    fit, over = fitted("field"), {"u": [-1, 0, 1.5]}
    places = PLACES.drop(columns="u")
    prediction = fit.predict(places, over=over, kind=kind, above={"a": 0.4}, largest=True)
    shares, _ = summed_draws(fit, PLACES, None, over, kind)
    assert_as_draws(prediction, PARTS, shares, rises=False)
    assert not any("rise" in name for name in prediction)
    # 1,024 points give a chance to about 0.01.
    np.testing.assert_allclose(prediction.a_prob_above, (shares[..., 0] > 0.4).mean(0), atol=0.03)
    classes = fit.predict_classes(places, "dominant", kind=kind, over=over)
    np.testing.assert_allclose(classes.prob_b, (shares.argmax(axis=-1) == 1).mean(0), atol=0.03)
    np.testing.assert_allclose(classes.prob_b, prediction.b_prob_largest)


@expects("no column 'group'")
def test_an_effect_that_the_baseline_leaves_alone_cancels():
    fit = sc.Model("a + b + c ~ u + (1 | group)", simulate(), family=sc.LNDM("c")).fit()
    change = fit.predict({"u": [1.0, 0.0]}, baseline={"u": 0}, scale="both")
    slope = fit.coefficients.loc[("a", "u")]
    np.testing.assert_allclose(change.alr_a_mean, [slope["mean"], 0], atol=1e-6)
    np.testing.assert_allclose(change.alr_a_sd, [slope["sd"], 0], atol=1e-6)
    assert (change.filter(like="prob_rise").iloc[1] == 0).all()


def test_amounts_follow_each_scenarios_whole():
    data = simulate().assign(total=lambda rows: 2 + rows.u**2)
    fit = sc.Model("a + b + c ~ u", data, whole="total").fit()
    new, old = ({"u": [u], "total": [total]} for u, total in ((1.0, 3.0), (0.0, 2.0)))
    change = fit.predict(new, scale="amount", baseline={"u": 0, "total": 2}, above={"a": -5})
    after, before = (fit.predict(rows, scale="amount").a_mean[0] for rows in (new, old))
    assert change.a_mean[0] == pytest.approx(after - before, abs=0.002)
    assert change.a_prob_above[0] == 1


@pytest.mark.parametrize("lazy", [False, True])
def test_cells_equal_points(lazy):
    fit, centres = fitted("space-time"), np.linspace(0.1, 0.9, 5)
    grid = {"y": centres[::-1], "x": centres}
    now, then = (xr.DataArray(one, grid) for one in np.random.default_rng(0).normal(size=(2, 5, 5)))
    then[0, 0] = np.nan
    options = {"over": {"year": [2001, 2003]}, "scale": "both"}
    raster = fit.predict_raster(
        {"u": now}, baseline={"u": then.chunk(2) if lazy else then}, **options
    )
    assert bool(raster.chunks) == lazy and raster.attrs["over"] == "year=2001, 2003"
    cells = now.to_dataframe("u").reset_index()
    with pytest.warns(sc.SpatialCodaWarning, match="1 of 25 rows get NaN"):
        points = fit.predict(cells, baseline={"u": then.to_numpy().ravel()}, **options)
    assert [*raster, "geometry"] == list(points)
    for name in raster:
        np.testing.assert_allclose(raster[name].to_numpy().ravel(), points[name], atol=1e-5)


def test_areas_against_joint_draws():
    fit, grid = fitted("space-time"), simulate(30, seed=4).assign(year=2007)
    halves = geopandas.GeoDataFrame(geometry=shapely.box([0, 0.5], 0, [0.5, 1], 1))
    options = {"baseline": {"year": 2000}, "over": {"u": [0, 1]}}
    areas = fit.predict_areas(halves, grid, scale="both", draws=20_000, **options)
    is_left = grid.geometry.x.to_numpy() < 0.5
    members = np.array([is_left / is_left.sum(), ~is_left / (~is_left).sum()])
    shares, ratios = summed_draws(fit, grid, *options.values(), "mean")
    assert_as_draws(areas, PARTS, members @ shares, rises=True)
    labels = [f"alr_{part}" for part in PARTS if part != fit.model.reference]
    # Both sides are draws here, and a log-ratio's mean has a standard error of 0.003.
    np.testing.assert_allclose(
        statistic(areas, "mean", labels), (members @ ratios).mean(0), atol=0.012
    )
    tiled = fit.predict_areas(halves.assign(year=2007), **options)
    assert (np.abs(statistic(tiled, "mean") - statistic(areas, "mean")) < 0.05).all()


@pytest.mark.parametrize("kind", ["mean", "expected"])
def test_draws_and_maps_agree(kind):
    fit = fitted("field")
    draws = fit.sample(20_000, PLACES, kind=kind, rng=0)["shares"].to_numpy()
    assert_as_draws(fit.predict(PLACES, kind=kind), PARTS, draws, rises=False)


def two_visits(seed, count=80):
    """Plots in two years, under a field whose correlation between those is 0.7."""
    rng = np.random.default_rng(seed)
    xy = rng.random((count + 40, 2))
    root = np.linalg.cholesky(matern(cdist(xy, xy), 0.6) + 1e-9 * np.eye(len(xy)))
    first, news = 0.6 * root @ rng.normal(size=(2, len(xy), 2))
    eta = np.array([first, 0.7 * first + 0.51**0.5 * news + 0.2])
    places = geopandas.GeoDataFrame(geometry=shapely.points(xy))
    plots = pd.concat([places[:count].assign(year=year) for year in (1, 2)], ignore_index=True)
    errors = 0.25 * rng.normal(size=(2 * count, 3))
    plots = with_parts(plots, eta[:, :count].reshape(-1, 2) + errors[:, :2] - errors[:, 2:])
    change = np.diff(sc.alr_inverse(eta[:, count:]), axis=0)[0]
    return plots, places[count:].assign(year=2), change


@pytest.mark.slow
def test_intervals_of_a_change_cover():
    covered = []
    for seed in range(20):
        plots, places, change = two_visits(seed)
        field = sc.SpaceTime(sc.Matern(sc.build_mesh(plots, max_edge=0.1)), sc.AR1("year"))
        model = sc.Model.of_type(
            "VIII", "a + b + c ~ C(year)", plots, field=field, family=sc.LNDM("c")
        )
        found = model.fit().predict(places, baseline={"year": 1})
        covered.append((statistic(found, "lower") < change) & (change < statistic(found, "upper")))
    assert 0.93 < np.mean(covered) < 0.97


@pytest.mark.parametrize(
    ("terms", "field", "warns"),
    [
        ("C(year)", FIELD, True),
        ("year + u", FIELD, True),
        ("C(year) * u", FIELD, False),
        ("s(year, u)", FIELD, False),
        ("C(year)", sc.SpaceTime(FIELD, sc.AR1("year")), False),
    ],
)
def test_a_change_that_cannot_be_local_is_named(terms, field, warns, recwarn):
    plots, places, _ = two_visits(0, count=30)
    plots, places = plots.assign(u=plots.geometry.x), places.assign(u=places.geometry.x)
    fit = sc.Model.of_type("VIII", f"a + b + c ~ {terms}", plots, field=field)
    change = fit.fit(integration="mode").predict(places, baseline={"year": 1}, scale="alr")
    said = [one for one in recwarn if "SpaceTime(Matern(), AR1('year'))" in str(one.message)]
    is_the_same = np.ptp(change.filter(like="_mean").to_numpy(), axis=0).max() < 1e-9
    assert len(said) == warns == is_the_same


def test_a_covariate_of_the_place_is_no_occasion():
    data = simulate()
    fit = sc.Model.of_type("IV", "a + b + c ~ group + u", data, field=FIELD).fit(integration="mode")
    by_name = fit.predict(data.assign(old=data.u / 2)[:9], baseline={"group": "p", "u": "old"})
    by_index = fit.predict(data[:9], baseline={"group": "p", "u": (data.u / 2)[::-1]})
    pd.testing.assert_frame_equal(by_name, by_index)
    with pytest.raises(sc.DataError, match="no composition"):
        fit.plot_colour_map(by_name)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"baseline": {"uu": 1}}, "Unknown covariate for baseline"),
        ({"baseline": 2000}, "must be a dict"),
        ({"baseline": {"u": [1, 2]}}, "one value for each of the 6 rows"),
        ({"baseline": {"u": "low"}}, "must hold numbers"),
        ({"over": {"u": [(0, 1), (1, 2, 3)]}}, "list of values"),
        ({"over": {"u": 5}}, "list of values"),
        ({"over": {"u": range(20), "year": range(20)}}, "limit is 200"),
        ({"over": {"u": [0, 1]}, "kind": "observation"}, "single samples"),
        ({"baseline": {"u": 0}, "largest": True}, "no largest part"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sc.DataError, match=message):
        fitted("field").predict(PLACES, **options)
