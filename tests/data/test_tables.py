"""Tables and places as users have them."""

import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
from support import FORMULA, PARTS, coarse_field, expects, numbers, simulate

import spatialcoda as sc

DATA = simulate()


def changed(column, rows, value):
    data = DATA.astype({column: object}) if isinstance(value, str) else DATA.copy()
    data.loc[rows, column] = value
    return data


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("a + b + cc ~ u", DATA, "no column 'cc'. Did you mean 'c'"),
        ("a + b + c ~ log(depth)", DATA, "no column 'depth'"),
        (FORMULA, changed("b", [4, 9], -9999), "'b' is negative in rows 4, 9"),
        (FORMULA, changed("b", 4, "trace"), "'b' must hold numbers.*row 4"),
        (FORMULA, changed("u", 4, "n.d."), "'u' must hold numbers.*row 4"),
        (FORMULA, changed("u", 4, np.inf), "'u' is infinite in row 4"),
        (FORMULA, changed("a", 4, np.inf), "'a' is infinite in row 4"),
        (FORMULA, changed(PARTS, 6, 0), "All parts are zero in row 6"),
        (FORMULA, DATA.assign(a=0), "'a' is zero or missing everywhere"),
        (FORMULA, changed("geometry", 8, None), "coordinates are missing in row 8"),
        (FORMULA, pd.DataFrame(DATA.drop(columns="geometry")), "needs coordinates"),
        (FORMULA, DATA.assign(b=2 * DATA.a), "same ratio in every row"),
        (FORMULA, DATA[:2], "Only 2 of 2 rows"),
        (FORMULA, DATA.assign(u=3), "'u' is constant"),
        ("a + b + c ~ u + v + year", DATA.assign(v=1 - DATA.u), "'u', 'v' are aliased"),
        ("a + b + c ~ log(u)", DATA, "not finite in rows"),
        ("a + b + c ~ u | year", DATA, "reference=.*precision="),
        ("a + b + c ~ u / 100", DATA, r"I\(depth / 100\)"),
        ("a + b + c ~ I(u^2)", DATA, r"\*\*"),
        ("a + b + c ~ I(u - u.mean())", DATA, "not allowed"),
        ("a + a + c ~ u", DATA, "'a' twice"),
        ("a + b + c", DATA, "tilde"),
        ("year ~ u", DATA, r"\[0, 1\]"),
        (FORMULA, "sites.csv", "read_sites"),
    ],
)
def test_bad_input_is_named(formula, data, message):
    with pytest.raises(sc.DataError, match=message):
        sc.Model.of_type("VIII", formula, data)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sc.Model.of_type("IX", FORMULA, DATA), "'IX'.*'VIII'"),
        (lambda: sc.Model(FORMULA, DATA, family="gaussian"), "'dirichlet'"),
        (lambda: sc.Model(FORMULA, DATA, family=sc.LNDM("z")), "reference 'z'"),
        (lambda: sc.Model(FORMULA, DATA, effects=[sc.Matern()]), "inside a sharing"),
        (lambda: sc.Model(FORMULA, DATA, effects=[sc.Shared(sc.Matern())] * 2), "called 'spatial'"),
        (lambda: sc.Model.of_type("IV", FORMULA, DATA, field=sc.BYM2()), "polygon"),
        (lambda: sc.Model(FORMULA, changed("a", 1, 0), family=sc.LNDM(zeros="error")), "row 1"),
        (lambda: sc.Model(FORMULA, changed("a", 1, 0), family=sc.LNDM(zeros="censor")), "limit"),
        (lambda: sc.Dirichlet(zeros="censor"), "'censor'"),
        (lambda: sc.PCSd(1, 5), "probability"),
        (lambda: sc.Matern(range=500), "PCRange"),
    ],
)
@expects("Most rows sum")
def test_bad_options_are_named(call, message):
    with pytest.raises(sc.DataError, match=message):
        call()


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed(PARTS, 11, [0.1, 0.2, 0.07]), "sum to 1, but not row 11"),
        (changed("a", list(range(55)), 0), "'a' is 0 in 55 of 60"),
        (changed("b", list(range(55)), 0.25), "'b' is 0.25 in 55 of 60"),
        (changed("u", 2, -9999), "'u' is -9999.0 in row 2"),
        (changed("c", 2, np.nan), "missing in row 2"),
    ],
)
@expects("Replaced")
def test_doubtful_input_is_reported(data, message):
    with pytest.warns(sc.SpatialCodaWarning, match=message):
        assert sc.Model(FORMULA, data).fit().converged


@pytest.mark.parametrize("zeros", ["replace", "shrink", "censor"])
@pytest.mark.slow
def test_the_parts_unit_changes_nothing_and_zeros_warn_once(zeros):
    found = []
    for unit in (1, 100, 1e6, 1e-6):
        data = changed("a", [1, 2], 0).assign(a_limit=0.05)
        data[[*PARTS, "a_limit"]] *= unit
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fits = sc.fit_types(FORMULA, data, family=sc.LNDM(zeros=zeros), types=["I", "II"])
        assert sum("2 zeros (2 in 'a')" in str(w.message) for w in caught) == 1
        assert "2 zeros" in fits["I"].summary()
        found.append(fits["II"].criteria)
    np.testing.assert_allclose(found[1:], [found[0]] * 3, atol=1e-5)


@expects("get NaN")
def test_one_mask_for_parts_terms_and_coordinates():
    data = DATA.assign(unused=np.nan).set_axis([f"site {k // 2}" for k in range(60)])
    data.iloc[3, data.columns.get_loc("u")] = np.nan
    data.iloc[8, data.columns.get_indexer(PARTS)] = np.nan
    with pytest.warns(sc.SpatialCodaWarning, match="Dropped 2 of 60.*'site 1', 'site 4'"):
        fit = sc.Model.of_type("IV", FORMULA, data, field=coarse_field()).fit()
    clean = sc.Model.of_type("IV", FORMULA, DATA.drop([3, 8]), field=coarse_field()).fit()
    np.testing.assert_allclose(fit.criteria, clean.criteria)
    assert fit.predict().index.equals(data.index) and len(fit.pointwise) == 58
    np.testing.assert_allclose(numbers(fit.predict()), numbers(clean.predict(data)))


def test_levels_at_prediction():
    fit = sc.Model("a + b + c ~ group * u + C(year)", DATA).fit()
    some = DATA[DATA.group.isin(["q", "s"]) & (DATA.year > 2001)]
    some = some.assign(group=pd.Categorical(some.group, ["z", "s", "q"]), year=some.year * 1.0)
    np.testing.assert_allclose(numbers(fit.predict(some)), numbers(fit.predict().loc[some.index]))
    for column, level in [("group", "new"), ("year", 1999)]:
        with pytest.raises(sc.DataError, match=f"'{column}'.*{level}"):
            fit.predict(DATA.assign(**{column: level}))


@pytest.mark.parametrize("family", ["lndm", sc.Dirichlet(precision="u")])
def test_a_covariates_unit_changes_no_prediction(family):
    first, second = (
        sc.Model(FORMULA, data, family=family).fit().predict()
        for data in (DATA, DATA.assign(u=2000 + 1e6 * DATA.u))
    )
    np.testing.assert_allclose(numbers(first), numbers(second), atol=1e-6)


@expects("Took the column")
def test_odd_column_names():
    data = DATA.rename(
        columns={
            "a": "Fine sand",
            "b": "silt.2",
            "c": "ARGILÉ",
            "u": "mean.temp",
            "group": "class",
            "year": "año de",
        }
    )
    fit = sc.Model("Fine sand + silt.2 + argilé ~ scale(mean.temp) + class + año de", data).fit()
    plain = sc.Model("a + b + c ~ scale(u) + group + year", DATA).fit()
    np.testing.assert_allclose(numbers(fit.predict(data)), numbers(plain.predict()))


CROWDED = DATA.set_geometry(DATA.geometry.values[np.arange(60) % 3])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["lndm", "dirichlet"])
@pytest.mark.parametrize(
    ("formula", "data"),
    [
        pytest.param("a + b ~ u", DATA, id="two parts"),
        pytest.param("a ~ u", DATA, id="one share"),
        # Each of eight rows moves theta so far that its left-out score may be rough.
        pytest.param(FORMULA, DATA[:8], id="eight rows", marks=expects("lcpo_joint may be off")),
        pytest.param(FORMULA, CROWDED, id="three places", marks=expects("rows share")),
    ],
)
def test_small_and_odd_designs(family, formula, data):
    types = ["I", "VI", "VIII"]
    fits = sc.fit_types(formula, data, family=family, field=coarse_field(), types=types)
    for fit in fits.values():
        assert fit.converged and np.isfinite(fit.criteria).all()
        assert ("gamma" in fit.hyperparameters.index) == (family == "lndm" and formula == FORMULA)


def test_sites_at_one_place():
    with pytest.raises(sc.MeshError, match="one place"):
        sc.Model.of_type("IV", FORMULA, DATA.set_geometry(DATA.geometry.values[[0] * 60]))


@pytest.mark.slow
def test_forty_parts():
    rng = np.random.default_rng(0)
    parts = pd.DataFrame(np.exp(0.5 * rng.normal(size=(60, 40)))).add_prefix("p")
    fit = sc.Model.of_type(
        "VIII", f"{' + '.join(parts)} ~ u", DATA.join(parts), field=coarse_field()
    ).fit()
    assert fit.converged and len(fit.fitted.posterior.points) <= 512
    assert fit.hyperparameters["mean"].filter(like="sigma2").mean() == pytest.approx(0.25, abs=0.03)
    np.testing.assert_allclose(fit.predict(DATA[:3]).filter(like="_mean").sum(axis=1), 1)
    with pytest.raises(sc.DataError, match="at most 200 parts"):
        sc.Model(f"{' + '.join(f'p{k}' for k in range(201))} ~ 1", parts)


def test_other_crss_are_reprojected_and_said(meuse, meuse_fit):
    with pytest.warns(sc.SpatialCodaWarning, match="from EPSG:4326 to EPSG:28992"):
        moved = meuse_fit.predict(meuse.grid[:50].to_crs(4326))
    assert moved.crs == "EPSG:4326"
    # The round trip moves a point by about a millimetre.
    np.testing.assert_allclose(
        numbers(moved), numbers(meuse_fit.predict(meuse.grid[:50])), atol=1e-5
    )
    field = sc.Matern(meuse_fit.model.mesh)
    with pytest.warns(sc.SpatialCodaWarning, match="Reprojected"):
        fit = sc.Model.of_type(
            "VIII", meuse_fit.model.formula, meuse.sites.to_crs(4326), field=field
        ).fit()
    np.testing.assert_allclose(fit.criteria, meuse_fit.criteria, atol=0.01)


@expects("Reprojected")
def test_longitudes_across_the_date_line_give_the_same_fit():
    found = []
    for west in (10, 179.5):
        xy = DATA.get_coordinates()
        data = pd.DataFrame(DATA.drop(columns="geometry")).assign(
            Lon=(xy.x + west + 180) % 360 - 180, Lat=xy.y - 17
        )
        with pytest.warns(sc.SpatialCodaWarning, match="aeqd"):
            model = sc.Model.of_type("IV", FORMULA, data)
        assert "aeqd" in repr(model)
        found.append(numbers(model.fit(integration="mode").predict(data)))
    np.testing.assert_allclose(*found, atol=2e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x / 1000, y / 1000), "in kilometres"),
        (lambda x, y: (x * 1000, y * 1000), "in metres"),
        (lambda x, y: (y, x), "swapped"),
    ],
)
def test_wrong_coordinates_get_a_guess(meuse, meuse_fit, change, message):
    grid = meuse.grid.set_geometry(geopandas.points_from_xy(*change(meuse.grid.x, meuse.grid.y)))
    with pytest.raises(sc.DataError, match=message):
        meuse_fit.predict(grid)
