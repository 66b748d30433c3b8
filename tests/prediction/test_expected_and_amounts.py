"""Expected shares, amounts of a whole, and weighted areas."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib import pyplot
from scipy import stats
from support import FORMULA, PARTS, coarse_field, expects, numbers, simulate, statistic, with_parts

import spatialcoda as sc
from spatialcoda.prediction import expected_draws


def noisy(count=150):
    rng, data = np.random.default_rng(0), simulate(count)
    return with_parts(data, sc.alr(data[PARTS]) + [1.5, 0] + rng.normal(0, 1.5, (count, 2)))


@pytest.fixture(scope="module")
def fit():
    return sc.Model.of_type("VIII", FORMULA, noisy(), field=coarse_field()).fit()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "logistic-normal", "weights": "w"},
        {"family": sc.LogisticT(df=3)},
        {"family": sc.LNDM(zeros="absent")},
    ],
    ids=["lndm", "weights", "t", "absent"],
)
def test_expected_shares_are_the_mean_of_simulated_samples(options):
    data = noisy().assign(w=np.resize([0.3, 3], 150))
    if "absent" in str(options):
        for number, part in enumerate(PARTS):
            data.loc[np.isin(data.index % 5, [number, 4 - number // 2]), part] = 0
        data = data[data[PARTS].any(axis=1)]
    fit = sc.Model(FORMULA, data, **options).fit()
    simulated = fit.simulate(60_000, data[:4], rng=0).mean("draw")
    # The draws have errors of 0.0015, and the fixed points of 0.001.
    expected = statistic(fit.predict(data[:4], kind="expected"), "mean")
    np.testing.assert_allclose(expected, simulated, atol=0.006)
    assert np.abs(expected - statistic(fit.predict(data[:4]), "mean")).max() > 0.02
    assert "kind='expected'" in fit.check()[-1]


def test_their_intervals_are_those_of_the_expectation():
    """With two parts, each draw of eta and sigma has its expectation by Gauss and Hermite."""
    data = noisy(60)
    fit = sc.Model("a ~ u", data).fit()
    draws = fit.sample(20_000, data[:3], rng=0)
    logits = np.log(draws["shares"][..., 1] / draws["shares"][..., 0]).to_numpy()
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    noise = np.sqrt(draws["hyperparameters"].to_numpy())[..., None] * nodes
    exact = stats.logistic.cdf(logits[..., None] + noise) @ weights / weights.sum()
    table = fit.predict(data[:3], kind="expected", above={"a": 0.7})
    # The sds are about 0.05, so this is a tenth of one.
    limits = np.quantile(exact, [0.025, 0.975], axis=0).T
    np.testing.assert_allclose(table[["a_lower", "a_upper"]], limits, atol=0.005)
    np.testing.assert_allclose(table["a_sd"], exact.std(axis=0), rtol=0.03)
    np.testing.assert_allclose(table["a_prob_above"], (exact > 0.7).mean(axis=0), atol=0.02)


@pytest.mark.parametrize("family", ["dirichlet", "multinomial"])
def test_for_the_dirichlet_and_counts_they_are_the_mean(family):
    fit = sc.Model(FORMULA, simulate(family=family), family=family).fit(integration="mode")
    assert fit.predict(kind="expected").equals(fit.predict()) and "expected" not in str(fit.check())


def test_rasters_areas_and_curves_agree_with_points(fit):
    raster = fit.predict_raster({"u": 0.5}, resolution=0.25, kind="expected")
    cells = raster.to_dataframe().reset_index().assign(u=0.5)
    np.testing.assert_allclose(
        fit.predict(cells, kind="expected")["a_mean"], cells["a_mean"], atol=1e-6
    )

    sites = noisy().assign(voters=lambda rows: np.exp(2 * rows.u))
    square, means = (
        geopandas.GeoSeries([shapely.box(0, 0, 1, 1)]),
        fit.predict(kind="expected")["a_mean"],
    )
    # The 2,000 and 1,000 draws have errors below 0.001.
    for weights in (None, "voters"):
        area = fit.predict_areas(square, sites, kind="expected", weights=weights)["a_mean"][0]
        assert area == pytest.approx(np.average(means, weights=weights and sites.voters), abs=0.003)
    curve = fit.marginal_effects("u", [0.5], kind="expected")["a_mean"].item()
    exact = fit.predict(sites.assign(u=0.5), kind="expected")["a_mean"].mean()
    assert curve == pytest.approx(exact, abs=0.003)


def in_ppm(count=120):
    rng, data = np.random.default_rng(0), simulate(count).drop(columns=PARTS)
    logs = [2, 4] + np.outer(data.u, [0.5, 0.2]) + rng.normal(0, 0.5, (count, 2))
    return data.assign(As=np.exp(logs[:, 0]), Zn=np.exp(logs[:, 1]), mass=1e6)


def test_a_trace_amount_is_lognormal():
    """With one part in a million, the model is a regression of the log amount."""
    data = in_ppm()
    fit = sc.Model("As ~ u", data, whole=1e6).fit()
    assert fit.model.parts == ["As", "rest"] and fit.model.reference == "rest"
    line = stats.linregress(data.u, np.log(data.As))
    sd = np.std(np.log(data.As) - line.intercept - line.slope * data.u, ddof=2)
    exact = stats.lognorm(sd * np.sqrt(1 + 1 / len(data)), scale=np.exp(line.intercept))
    table = fit.predict({"u": [0.0]}, scale="amount", kind="observation", above={"As": 12})
    # The prior and the uncertain variance move these by about 1%.
    assert table["As_median"][0] == pytest.approx(exact.median(), rel=0.02)
    assert table["As_prob_above"][0] == pytest.approx(exact.sf(12), abs=0.01)
    expected = fit.predict({"u": [0.0]}, scale="amount", kind="expected")
    assert expected["As_mean"][0] == pytest.approx(exact.mean(), rel=0.02)


@expects("Censored", "Some parts are missing")
def test_amounts_with_censoring_gaps_and_a_column_of_wholes(tmp_path):
    data = in_ppm()
    low = data.assign(As=data.As.where(data.As > 6, 0), Zn=data.Zn.mask(data.index == 0))
    family = sc.LNDM(zeros="censor", detection_limits={"As": 6})
    sc.Model("As + Zn ~ u", low, family=family, whole="mass").fit().save(tmp_path / "fit")
    fit, full = sc.load(tmp_path / "fit"), sc.Model("As + Zn ~ u", data, whole=1e6).fit()
    new = pd.DataFrame({"u": 0.0, "mass": [1e6, 2e6]})
    amounts = fit.predict(new, scale="amount")
    np.testing.assert_allclose(numbers(amounts), numbers(fit.predict(new)) * [[1e6], [2e6]])
    # Over a third is censored, which leaves an error of about 4%.
    assert amounts["As_mean"][0] == pytest.approx(
        full.predict(new, scale="amount")["As_mean"][0], rel=0.08
    )
    assert not np.isnan(fit.model.survey.raw[0, -1])
    with pytest.raises(sc.DataError, match="needs the column 'mass'"):
        fit.predict({"u": [0]}, scale="amount")


@expects("Some parts are missing")
def test_a_large_missing_part_leaves_the_rest_unknown():
    data = simulate()
    data["a"] = (data.a / 2).mask(data.index == 0)
    assert np.isnan(sc.Model(FORMULA, data, whole=2).survey.raw[0]).tolist() == [1, 0, 0, 1]


def test_maps_and_areas_of_amounts():
    data = in_ppm()
    fit = sc.Model("As + Zn ~ u", data, whole=1e6).fit()
    amounts = fit.predict(data, scale="amount")
    panel, bar = fit.plot_maps(amounts, ["As"], statistics=["mean"]).axes
    np.testing.assert_allclose(panel.collections[0].get_array(), amounts["As_mean"])
    assert bar.get_ylabel() == "amount"
    pyplot.close("all")
    area = fit.predict_areas(geopandas.GeoSeries([shapely.box(0, 0, 1, 1)]), data, scale="amount")
    assert area["As_mean"][0] == pytest.approx(amounts["As_mean"].mean(), rel=0.005)


def test_mistakes_about_the_whole(fit):
    data = in_ppm()
    mistakes = {
        "needs a model with whole=": lambda: fit.predict(scale="amount"),
        "use scale='amount'": lambda: fit.predict(above={"a": 20}),
        "exceed the whole": lambda: sc.Model("As + Zn ~ u", data, whole=100),
        "fill the whole already": lambda: sc.Model(FORMULA, simulate(), whole=1),
        "positive number": lambda: sc.Model("As + Zn ~ u", data, whole=0),
        "Rename yours": lambda: sc.Model("As + rest ~ u", data.assign(rest=1), whole=1e6),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(sc.DataError, match=message):
            mistake()


def test_a_place_whose_whole_is_zero_has_shares_and_no_amounts():
    data = in_ppm()
    fit = sc.Model("As + Zn ~ u", data, whole="mass").fit()
    grid = data[:2].assign(u=0.0, mass=[0, 1e6])
    shares = fit.predict(grid)["As_mean"]
    assert shares[0] == shares[1]
    amounts = fit.predict(grid, scale="amount", above={"As": 1})
    assert amounts["As_mean"].tolist() == [0, 1e6 * shares[1]]
    assert amounts["As_prob_above"].tolist() == [0, 1]
    with pytest.raises(sc.DataError, match="'mass' is zero in row 0"):
        sc.Model("As + Zn ~ u", data.assign(mass=data.mass * (data.index > 0)), whole="mass")


def test_new_counts_are_drawn_from_their_own_whole():
    data = simulate(200, family="multinomial", field_sd=0).assign(n=40)
    fit = sc.Model("a ~ u", data, family="multinomial", whole="n").fit()
    new = pd.DataFrame({"u": 0.0, "n": [4, 40, 400]})
    share = fit.predict(new)
    table = fit.predict(new, scale="amount", kind="observation")
    binomial = new.n * share.a_mean * (1 - share.a_mean)
    exact = np.sqrt(binomial + new.n * (new.n - 1) * share.a_sd**2)
    # The sd comes from fixed points, which err by about 1%.
    np.testing.assert_allclose(table["a_sd"], exact, rtol=0.03)


def test_an_areas_weights_must_be_a_name(fit):
    data, square = simulate(), geopandas.GeoSeries([shapely.box(0, 0, 1, 1)])
    with pytest.raises(sc.DataError, match="name of a column"):
        fit.predict_areas(square, data, weights=data.year)


@pytest.mark.parametrize("sd", [1, 2, 2.5])
def test_the_expected_amount_of_a_noisy_trace_is_the_lognormals(sd):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"ppb": np.exp(sd * rng.normal(size=400))})
    fit = sc.Model("ppb ~ 1", data, whole=1e9).fit(integration="mode")
    logs = fit.predict(data[:1], scale="alr", kind="observation").iloc[0]
    exact = 1e9 * np.exp(logs["alr_ppb_mean"] + logs["alr_ppb_sd"] ** 2 / 2)
    found = fit.predict(data[:1], scale="amount", kind="expected")["ppb_mean"]
    assert found[0] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_few_anchors_give_what_all_points_do(monkeypatch, weights):
    rng = np.random.default_rng(0)
    logs = np.array([-3, 0, 1]) + rng.normal(size=(100, 3)) * [3, 1.5, 1]
    data = pd.DataFrame(np.exp(logs), columns=["a", "b", "c"])
    data = data.assign(u=rng.normal(size=100), w=rng.uniform(0.5, 2, 100))
    fit = sc.Model("a + b + c ~ u", data, weights=weights).fit()
    few = fit.predict(kind="expected")
    monkeypatch.setattr(expected_draws, "_MANY_ANCHORS", 1000)
    every = fit.predict(kind="expected")
    assert not few.equals(every)
    # The manual states these for noise with an sd of 3. The sds here are 0.03 to 0.07.
    for names, tolerance in {"_mean|_sd": 0.004, "_lower|_upper": 0.013}.items():
        assert (few - every).filter(regex=names).abs().max(axis=None) < tolerance, names
