"""Scores, shares of variance and classes."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from support import FORMULA, PARTS, coarse_field, simulate, statistic

import spatialcoda as sc
from spatialcoda.simplex.classes import classifier

# The USDA's classes as polygons: sand and clay, in per cent.
USDA = {
    "sand": [(100, 0), (85, 0), (90, 10)],
    "loamy sand": [(85, 0), (70, 0), (85, 15), (90, 10)],
    "sandy loam": [(70, 0), (50, 0), (43, 7), (52, 7), (52, 20), (80, 20), (85, 15)],
    "loam": [(43, 7), (23, 27), (45, 27), (52, 20), (52, 7)],
    "silt loam": [(50, 0), (20, 0), (8, 12), (0, 12), (0, 27), (23, 27)],
    "silt": [(20, 0), (0, 0), (0, 12), (8, 12)],
    "sandy clay loam": [(52, 20), (45, 27), (45, 35), (65, 35), (80, 20)],
    "clay loam": [(45, 27), (20, 27), (20, 40), (45, 40)],
    "silty clay loam": [(20, 27), (0, 27), (0, 40), (20, 40)],
    "sandy clay": [(65, 35), (45, 35), (45, 55)],
    "silty clay": [(20, 40), (0, 40), (0, 60)],
    "clay": [(45, 40), (20, 40), (0, 60), (0, 100), (45, 55)],
}
CORNERS = {
    name: [(s / 100, (100 - s - c) / 100, c / 100) for s, c in one] for name, one in USDA.items()
}


@pytest.mark.parametrize("family", ["lndm", "multinomial"])
@pytest.mark.slow
def test_scores_against_refits(family):
    data = simulate(30, family=family)
    options = {"family": sc.LNDM("c") if family == "lndm" else sc.Multinomial("c")}
    found = sc.Model(FORMULA, data, **options).fit().scores()
    refits = [sc.Model(FORMULA, data.drop(k), **options).fit() for k in data.index]
    each = pd.concat(
        fit.predict(data[k : k + 1], kind="observation", scale="both")
        for k, fit in enumerate(refits)
    )
    seen = sc.closure(data[PARTS])
    errors = statistic(each, "mean") - seen
    # A twentieth of the rmse: both summaries come from fixed points, and one from a normal.
    np.testing.assert_allclose(found["rmse"][:3], (errors**2).mean(axis=0) ** 0.5, atol=0.004)
    np.testing.assert_allclose(found["bias"][:3], errors.mean(axis=0), atol=0.004)
    inside = (statistic(each, "lower") - 1e-6 <= seen) & (seen <= statistic(each, "upper") + 1e-6)
    np.testing.assert_allclose(found["coverage"][:3], inside.mean(axis=0), atol=1.1 / 30)
    if family == "lndm":
        distances = sc.aitchison_distance(
            sc.alr_inverse(statistic(each, "mean", ["alr_a", "alr_b"])), seen
        )
        assert found.loc["all", "r2"] == pytest.approx(
            1 - (distances**2).mean() / sc.clr(seen).var(axis=0).sum(), abs=0.005
        )


@pytest.mark.slow
def test_variance_shares_and_the_variogram():
    data = simulate(400)
    fits = sc.fit_types(
        FORMULA, data, field=sc.Matern(sc.build_mesh(data, max_edge=0.1)), types=["II", "VIII"]
    )
    total = sc.clr(data[PARTS]).var(axis=0).sum()
    terms = sc.clr(sc.alr_inverse(np.outer(data.u, [0.5, -0.4]))).var(axis=0).sum()
    shares = fits["VIII"].variance_shares()
    assert list(shares.index) == ["terms", "spatial", "noise"] and shares.sum() == pytest.approx(1)
    # Three standard errors with 400 rows.
    np.testing.assert_allclose(
        shares[["terms", "noise"]], [terms / total, 0.34 * 2 / 3 / total], atol=0.06
    )
    below = {}
    for name, fit in fits.items():
        ax = fit.plot_variogram()
        (x, y), band = ax.lines[0].get_data(), ax.collections[0].get_paths()[0].vertices
        below[name] = y[1] < band[np.isclose(band[:, 0], x[1]), 1].min()
    pyplot.close("all")
    assert below == {"II": True, "VIII": False}


def test_usda_classes_against_their_published_polygons():
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], 20_000).T
    rules, polygons = (classifier(one, ["sand", "silt", "clay"]) for one in ("usda", CORNERS))
    assert sorted(rules.names) == sorted(polygons.names)
    np.testing.assert_array_equal(
        *(np.array(one.names)[one.assign(shares)] for one in (rules, polygons))
    )


@pytest.mark.parametrize("kind", ["mean", "observation"])
def test_classes_against_draws(kind, tmp_path):
    data = simulate().rename(columns={"a": "clay", "b": "sand", "c": "silt"})
    fit = sc.Model.of_type("VIII", "clay + sand + silt ~ u", data, field=coarse_field()).fit()
    found = fit.predict_classes(data[:4], kind=kind)
    drawn = (
        fit.simulate(8000, data[:4], rng=0)
        if kind == "observation"
        else fit.sample(8000, data[:4], rng=0)["shares"]
    )
    rules = classifier("usda", fit.model.parts)
    chances = found[[f"prob_{name}" for name in rules.names]]
    # Five standard errors.
    np.testing.assert_allclose(
        chances.T, rules.chances(drawn.to_numpy().transpose(1, 2, 0)), atol=0.03
    )
    assert list(found["class"]) == [name[5:] for name in chances.idxmax(axis=1)]
    raster = fit.predict_classes({"u": 0}, "dominant", kind=kind, resolution=0.2)
    largest = fit.predict_raster({"u": 0}, kind=kind, resolution=0.2, largest=True)
    np.testing.assert_allclose(raster["prob_sand"], largest["sand_prob_largest"], atol=1e-6)
    marked = fit.predict_classes({"u": 0}, "dominant", resolution=0.2, extrapolation=True)
    assert "flag_meanings" not in marked["extrapolated"].attrs
    raster.rio.write_crs(3035).rio.to_raster(tmp_path / "classes.tif")
    half = fit.predict_classes(
        data[:4], {"heavy": [(1, 0, 0), (0.5, 0.5, 0), (0.5, 0, 0.5)]}, kind=kind
    )
    np.testing.assert_allclose(
        half["prob_other"],
        1 - fit.predict(data[:4], kind=kind, above={"clay": 0.5})["clay_prob_above"],
        atol=1e-3,
    )
    assert len(sc.plot.class_map(raster).axes) == 3
    with pytest.raises(sc.DataError, match="overlap"):
        fit.predict_classes(data, {"a": CORNERS["loam"], "b": CORNERS["loam"]})
