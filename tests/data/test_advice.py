"""Awkward values and formulas get their right value, or a message with the true remedy."""

import tracemalloc

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
import shapely
from support import FORMULA, PARTS, coarse_field, expects, numbers, shared, simulate

import spatialcoda as sc
from spatialcoda.formula.checks import check_row_by_row

METALS = "cadmium + lead + zinc ~ "


@pytest.mark.parametrize("term", ["I(scale(u) + scale(u)**2)", "{center(u) * center(u)}"])
def test_a_repeated_call_keeps_its_constants(term, tmp_path):
    data = simulate()
    fit = sc.Model(f"a + b + c ~ {term}", data).fit()
    fit.save(tmp_path / "fit")
    for either in (fit, sc.load(tmp_path / "fit")):
        np.testing.assert_allclose(numbers(either.predict(data[:3])), numbers(fit.predict())[:3])


def test_terms_that_mix_rows_are_refused():
    with pytest.raises(sc.DataError, match="@ is not allowed"):
        sc.Model("a + b + c ~ I(u @ year * u)", simulate())
    with pytest.raises(sc.DataError, match="depend on the other rows"):
        check_row_by_row(np.eye(2), 2 * np.eye(2), "u")


def test_levels_cannot_multiply_a_field():
    data = simulate().astype({"year": "category"})
    with pytest.raises(sc.DataError, match=r"SpaceTime\(Matern\(\), IID\('year'\)\)"):
        sc.Model(FORMULA, data, effects=sc.Replicated(coarse_field(), by="year"))
    advised = sc.Replicated(sc.SpaceTime(coarse_field(), sc.IID("year")))
    assert sc.Model(FORMULA, data, effects=advised).fit(integration="mode").converged


def test_folds_compare_each_row_on_the_parts_that_it_has():
    data = simulate(90)
    for number, part in enumerate(PARTS):
        data.loc[data.index % 3 == number, part] = 0
    family, fold = sc.LNDM("c", zeros="absent"), data.index // 45
    table = sc.cross_validate(
        sc.Model(FORMULA, data, family=family), folds=fold, integration="mode"
    )
    training, test = data[fold == 1], data[fold == 0]
    fit = sc.Model(FORMULA, training, family=family).fit(integration="mode")
    alr = fit.predict(test, scale="alr")[["alr_a_mean", "alr_b_mean"]].assign(c=0).to_numpy()
    errors = np.log(test[PARTS].where(test[PARTS] > 0)) - alr
    # Two parts with the log-ratio error d are at the distance d / √2.
    expected = np.sqrt(((errors.max(axis=1) - errors.min(axis=1)) ** 2).mean() / 2)
    # The refit standardises u on other rows, which moves the vague prior slightly.
    assert table["aitchison_rmse"][0] == pytest.approx(expected, rel=1e-3)


def test_limits_in_the_unit_of_the_data_need_no_whole():
    shares = sc.simplex.replace_zeros([[0, 1, 3], [20, 300, 500]], limits=[10, 1, 1])
    np.testing.assert_allclose(shares[0], sc.closure([6.5, 1, 3]))


@expects("below detection", "Replaced", "missing", "Dropped")
def test_the_geochemistry_fits_by_default():
    sites = sc.read_sites(shared("data/geochemistry.csv"))
    assert sc.Model("As + Cr + Cu + Ni + Zn + Pb + Hg ~ medium", sites).fit().converged


@pytest.mark.parametrize("cell", ["ND<0.3", "n.d. < 0.3", "ND (<0.3)", "<LOD (0.3)", "BDL(0.3)"])
def test_a_limit_after_a_word_is_read(cell, tmp_path):
    (tmp_path / "f.csv").write_text(f"Cd,Zn\n{cell},1\n2.5,3\n")
    with pytest.warns(sc.SpatialCodaWarning, match="limits in 'Cd_limit'"):
        table = sc.read_table(tmp_path / "f.csv")
    assert table["Cd"].tolist() == [0, 2.5] and table["Cd_limit"][0] == 0.3


@pytest.mark.parametrize(
    ("cell", "remedy"),
    [
        (-10, "below 10.* 'a_limit'.* bias"),
        (-9999, "use NaN"),
        (">120", "above the limit.* bias"),
        ("<0.3 U", "detection limit as '<0.05'. If they were not measured"),
    ],
)
def test_codes_for_limits_get_their_remedy(cell, remedy):
    data = simulate().astype({"a": object})
    data.loc[4, "a"] = cell
    with pytest.raises(sc.DataError, match=remedy):
        sc.Model(FORMULA, data)


def test_levels_that_look_alike_are_named():
    data = simulate()
    for typed in ("grass.", "ｇｒａｓｓ", "grass\u200b"):
        cover = np.where(data.index == 0, typed, np.where(data.u > 0, "grass", "wood"))
        with pytest.warns(sc.SpatialCodaWarning, match="differ only in case, width or punctuation"):
            sc.Model("a + b + c ~ cover", data.assign(cover=cover))
    grades = np.resize(["A+", "A-", "A", "1.5", "15", "<5 m", ">5 m"], len(data))
    assert sc.Model("a + b + c ~ C(grade)", data.assign(grade=grades)).notes == []


def huge_raster(folder, side):
    profile = {"count": 1, "dtype": "float32", "tiled": True, "sparse_ok": True, "crs": 28992}
    transform = rasterio.Affine.scale(2, -2)
    rasterio.open(
        folder / "u.tif", "w", "GTiff", side, side, transform=transform, **profile
    ).close()
    return folder / "u.tif"


@pytest.mark.parametrize("case", ["crossing", "coefficients", "field", "first", "second", "draws"])
def test_limits_come_before_the_memory_is_taken(case, meuse, tmp_path):
    fit = sc.Model(FORMULA, simulate()).fit()
    rows = simulate().sample(2000, replace=True, random_state=0)
    rows = rows.assign(g=np.arange(2000) % 400, h=np.arange(2000) % 399)
    parts = pd.DataFrame(np.random.default_rng(0).dirichlet(np.ones(100), 2000)).add_prefix("p")
    left, many = " + ".join(parts), meuse.sites.join(parts)
    small = meuse.grid.set_index(["y", "x"])["dist"].to_xarray().rio.write_crs(28992)
    work = {
        "crossing": lambda: sc.Model("a + b + c ~ C(g):C(h)", rows),
        "coefficients": lambda: sc.Model(f"{left} ~ C(g)", parts.assign(g=rows.g.to_numpy())),
        "field": lambda: sc.Model.of_type("VIII", f"{left} ~ 1", many, family="dirichlet").fit(),
        "first": lambda: fit.predict_raster(huge_raster(tmp_path, 15_000)),
        "second": lambda: fit.predict_raster([small, huge_raster(tmp_path, 30_000)]),
        "draws": lambda: fit.predict_areas(simulate().buffer(0.1), draws=10**9),
    }[case]
    tracemalloc.start()
    try:
        with pytest.raises(sc.DataError, match="limit|at most"):
            work()
        assert tracemalloc.get_traced_memory()[1] < 2e8
    finally:
        tracemalloc.stop()


@expects("barely bound")
def test_check_does_not_advise_the_prior_that_is_set():
    data = simulate(family="multinomial")
    data.loc[data.group == "q", "a"] = 0
    for prior, advises in [("vague", True), (None, False), (sc.Normal(0, 3), False)]:
        model = sc.Model("a + b + c ~ group", data, family="multinomial", coefficient_prior=prior)
        assert ("coefficient_prior" in " ".join(model.fit().check())) == advises


def test_check_gives_the_range_of_the_table_with_its_unit(meuse):
    field = sc.Matern(sc.build_mesh(meuse.sites, max_edge=600))
    fit = sc.Model.of_type("VIII", METALS + "dist", meuse.sites, field=field).fit()
    median = float(f"{fit.hyperparameters.loc['spatial.range', 'median']:.3g}")
    assert f"median range, {median:g} metres" in fit.check()[0]


def test_messages_name_the_cause(meuse):
    table = pd.DataFrame(
        meuse.sites.to_crs(4326).get_coordinates().set_axis(["lon", "lat"], axis=1)
    )
    table = table.join(meuse.sites[["cadmium", "lead", "zinc"]]).set_axis(table.index + 10)
    table.loc[10, "lon"] = np.nan
    sites = geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table.lon, table.lat))
    lines = sc.Matern(barrier=meuse.boundary.boundary)
    mistakes = {
        "row 10; 'lon' is empty": lambda: sc.Model.of_type("IV", METALS + "1", table),
        "coordinates in row 10; 'lon'": lambda: sc.build_mesh(sites),
        "barrier holds no polygon": lambda: sc.Model.of_type(
            "IV", METALS + "1", meuse.sites, field=lines
        ),
        "cannot be transformed": lambda: sc.Model("log(copper) + lead ~ 1", meuse.sites),
        "needs a number for step": lambda: sc.Model(
            FORMULA, simulate(), effects=sc.Shared(sc.AR1("year", step="1"))
        ),
        "holds no polygon": lambda: sc.build_mesh(boundary=shapely.LineString([(0, 0), (1, 1)])),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(sc.DataError, match=message):
            mistake()


def test_a_name_may_hold_a_tilde():
    data = simulate()
    renamed = sc.Model("`a~1` + b + c ~ `~u`", data.rename(columns={"a": "a~1", "u": "~u"}))
    np.testing.assert_allclose(
        renamed.fit().coefficients, sc.Model(FORMULA, data).fit().coefficients
    )


def test_a_total_may_lack_what_lies_below_a_detection_limit():
    data = simulate()
    data["b"] = data.b.where(data.b > 0.15, 0)
    data.loc[data.b.idxmax(), "b"] += 1
    with pytest.warns(sc.SpatialCodaWarning) as caught:
        sc.Model(FORMULA, data, family=sc.LNDM(zeros="censor", detection_limits={"b": 0.15}))
    assert f"Most rows sum to 1, but not row {data.b.idxmax()} " in str(caught[0].message)
