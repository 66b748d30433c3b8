"""Where a row is, what it belongs to, and what a value is."""

import locale
import warnings

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from support import FORMULA, PARTS, coarse_field, expects, numbers, shared, simulate, with_parts

import spatialcoda as sc
from meshes.coordinates import remote

METALS = "cadmium + lead + zinc ~ "
DATA = simulate()
TWICE_ROUND = shapely.Polygon(
    [(0, 0), (4, 0), (4, 4), (0, 4), (0, 0.1), (4.1, 0.1), (4.1, 4.1), (0.1, 4.1)]
)


def warns(match):
    return pytest.warns(sc.SpatialCodaWarning, match=match)


def read(tmp_path, text, **options):
    (tmp_path / "f.csv").write_text(text, encoding="utf-8")
    return sc.read_sites(tmp_path / "f.csv", **options)


def fitted_range(fit):
    return fit.hyperparameters.loc["spatial.range", "median"]


def squares(columns, rows, left=0):
    x, y = np.indices((columns, rows)).reshape(2, -1)
    return shapely.box(x + left, y, x + left + 1, y + 1)


@pytest.mark.parametrize(
    "header",
    ["X_coord,Y_coord,Y,Zr", "x,y,Y,X1", "Easting,Northing,Y,Zr", "x,y,X,z", "lon,lat,X,Y"],
)
def test_coordinate_names_pair_by_their_form(header, tmp_path):
    assert read(tmp_path, f"{header}\n5,50,22,200\n").geometry[0] == shapely.Point(5, 50)


def test_two_pairs_of_coordinates_are_refused():
    plain = pd.DataFrame(DATA).drop(columns="geometry")
    for more in (["Easting", "Northing", "X", "Y"], ["X_coord", "Y"]):
        with pytest.raises(sc.DataError, match="could be the coordinates"):
            sc.Model.of_type("IV", FORMULA, plain.assign(**dict.fromkeys(more, DATA.u)))


def test_a_remote_row_is_named_and_sets_no_scale(meuse):
    moved = meuse.sites.copy()
    moved.loc[7, "geometry"] = shapely.Point(0, 0)
    with warns("remote row 7"):
        model = sc.Model.of_type("VIII", METALS + "dist", moved)
    clean = sc.Model.of_type("VIII", METALS + "dist", meuse.sites.drop(7))
    assert model.effects[0].structure.range == clean.effects[0].structure.range
    first, second = (one.fit(integration="mode") for one in (model, clean))
    # One more row of 155, against a posterior sd of 25%.
    assert fitted_range(first) == pytest.approx(fitted_range(second), rel=0.05)


def test_real_surveys_have_one_remote_site_between_them(meuse, arabidopsis):
    gemas = pd.read_csv(shared("data/gemas.csv"))[["Xcoord", "Ycoord"]].dropna()
    places = [gemas, meuse.sites.get_coordinates(), arabidopsis[0].get_coordinates()]
    assert [remote(one.to_numpy()).sum() for one in places] == [1, 0, 0]


@expects("Reprojected")
def test_bare_degrees_on_a_projected_mesh():
    xy = DATA.get_coordinates() + [3, 40]
    mesh = sc.build_mesh(xy, boundary=geopandas.GeoSeries([shapely.box(3, 40, 4, 41)], crs=4326))
    plain = pd.DataFrame(DATA).drop(columns="geometry").join(xy)
    with pytest.raises(sc.DataError, match="longitude and latitude"):
        sc.Model.of_type("IV", FORMULA, plain, field=sc.Matern(mesh))


def test_a_name_in_another_case(meuse):
    fit = sc.Model(METALS + "Y + dist", meuse.sites.assign(Y=meuse.sites.elev)).fit()
    with pytest.raises(sc.DataError, match="no column 'Y'"):
        fit.predict(meuse.grid)
    with warns("'DIST' for 'dist'"):
        fit.predict({"Y": [8], "DIST": [0.3]})


@expects("cannot be degrees")
def test_a_projected_geojson_without_a_crs(meuse, tmp_path):
    (tmp_path / "f.geojson").write_text(meuse.sites.set_crs(None, allow_override=True).to_json())
    sites = sc.read_sites(tmp_path / "f.geojson", crs=28992)
    assert sites.crs == 28992 and sites.geometry.geom_equals(meuse.sites.geometry).all()


@pytest.mark.parametrize(
    ("options", "message"), [({"x": "lat", "y": "lon"}, "swapped"), ({"crs": 32631}, "contradict")]
)
def test_names_that_contradict(options, message, tmp_path):
    with warns(message):
        read(tmp_path, "lon,lat\n5,50\n", **options)


def test_degrees_minutes_and_seconds(tmp_path):
    sites = read(tmp_path, "x,y\n5°43'12\"E,50° 30′ S\n5.74 W,N 12.5\n-0°30',1:15:00\n")
    np.testing.assert_allclose(
        sites.get_coordinates(), [[5.72, -50.5], [-5.74, 12.5], [-0.5, 1.25]]
    )
    assert sites.crs == 4326
    with pytest.raises(sc.DataError, match="no longitude"):
        read(tmp_path, "lon,lat\n50 N,5 E\n")


def test_crss_that_cannot_be_matched(meuse):
    local = 'ENGCRS["plot",EDATUM[""],CS[Cartesian,2],AXIS["x",east],AXIS["y",north],LENGTHUNIT["metre",1]]'  # noqa: E501
    for crs, message in [(None, "100%.*distance of.*no CRS"), (local, "EPSG:4326 to plot")]:
        sites = meuse.sites.set_crs(crs, allow_override=True)
        fit = sc.Model.of_type("IV", METALS + "dist", sites).fit(integration="mode")
        with pytest.raises(sc.DataError, match=message):
            fit.predict(meuse.grid.to_crs(4326))


@expects("Reprojected")
def test_units_and_distortion_in_plain_words(meuse):
    with warns(r"1\.59 times"):
        sc.Model.of_type("IV", METALS + "1", meuse.sites.to_crs(3857))
    feet = meuse.sites.to_crs("+proj=aeqd +lon_0=5.7 +lat_0=51 +units=us-ft")
    feet = feet.set_crs(feet.crs.to_wkt(), allow_override=True)
    text = repr(sc.Model.of_type("IV", METALS + "1", feet))
    assert "US survey feet" in text and "unknown" not in text and "distorts" not in text
    degrees = meuse.sites.to_crs(4326)
    with warns("about one site.*degrees"):
        sc.cross_validate(sc.Model(METALS + "1", degrees), block_size=0.005, integration="mode")
    with pytest.raises(sc.MeshError, match="came in degrees"):
        sc.build_mesh(degrees, max_edge=0.005)


@expects("Repaired an invalid")
def test_what_is_covered_twice_stays_inside():
    mesh = sc.build_mesh(boundary=TWICE_ROUND, offset=0, max_edge=1)
    assert mesh.mass().sum() == pytest.approx(16.8, abs=0.25)
    fit = sc.Model("a + b + c ~ 1", DATA).fit()
    raster = fit.predict_raster(resolution=0.1, boundary=TWICE_ROUND)
    assert raster["a_mean"].count() / 100 == pytest.approx(16.8, abs=0.25)


def test_angles_in_a_locale_with_decimal_commas():
    expected = sc.build_mesh(DATA, min_angle=28.9)
    try:
        locale.setlocale(locale.LC_NUMERIC, "de_DE.UTF-8")
    except locale.Error:
        pytest.skip("no German locale is installed")
    try:
        np.testing.assert_array_equal(
            sc.build_mesh(DATA, min_angle=28.9).vertices, expected.vertices
        )
        assert locale.localeconv()["decimal_point"] == ","
    finally:
        locale.setlocale(locale.LC_NUMERIC, "C")


@pytest.mark.parametrize("structure", [sc.ICAR(), sc.BYM2()])
def test_each_connected_piece_has_its_level(structure):
    areas = geopandas.GeoDataFrame(geometry=np.append(squares(8, 6), squares(2, 6, left=10)))
    noise = 0.1 * np.random.default_rng(0).normal(size=60)
    areas["a"] = 1 / (1 + np.exp(-noise - np.repeat([-0.323, 1.153], [48, 12])))
    with warns("2 connected pieces"):
        fit = sc.Model("a ~ 1", areas, effects=[sc.Shared(structure)]).fit()
    found = fit.predict()["a_mean"]
    # Four standard errors of the island's mean.
    np.testing.assert_allclose([found[:48].mean(), found[48:].mean()], [0.42, 0.76], atol=0.02)


def test_graphs_as_tables():
    names = [f"n{k}" for k in range(60)]
    chain, data = (
        pd.DataFrame(np.eye(60, k=1) + np.eye(60, k=-1), names, names),
        DATA.assign(id=names),
    )

    def bound(graph, rows=data, **options):
        model = sc.Model(FORMULA, rows, effects=[sc.Shared(sc.BYM2(graph, **options))])
        return model.effects[0].structure.nodes()["adjacency"].toarray()

    np.testing.assert_array_equal(bound(chain.sort_index(axis=1), column="id"), chain)
    with pytest.raises(sc.DataError, match="different labels"):
        bound(chain.sort_index(axis=1).rename(columns={"n5": "other"}), column="id")
    with warns("column="):
        bound(chain.to_numpy(), data[::2].reset_index(drop=True))
    with warns("distances"):
        bound(np.abs(np.subtract.outer(range(60), range(60))))


def test_a_fit_remembers_dates(tmp_path):
    dated = DATA.assign(year=pd.to_datetime(DATA.year.astype(str)))
    for data, other in [(dated, [2003]), (DATA, ["2003-01-01"])]:
        model = sc.Model("a + b + c ~ 1", data, effects=[sc.Shared(sc.AR1("year"))])
        model.fit(integration="mode").save(tmp_path / "fit")
        with pytest.raises(sc.DataError, match="'year' held"):
            sc.load(tmp_path / "fit").predict({"year": other})


@expects("Replaced")
def test_rounding_errors_are_zeros_and_traces_stay():
    data = (100 * DATA[PARTS]).round(1)
    data.loc[3, ["a", "c"]], data.loc[4, ["a", "c"]] = (85.3, 14.7), (85.4, 14.6)
    data["b"] = 100 - data.a - data.c
    assert data.b[3] > 0 > data.b[4]
    with warns("rounding error"):
        shares = sc.Model("a + b + c ~ 1", data).survey.values
    np.testing.assert_allclose(shares, sc.Model("a + b + c ~ 1", data.round(6)).survey.values)
    for unit in (1e-9, 1e-15, 1e-30):
        assert not sc.Model("a + b + c ~ 1", DATA.assign(b=DATA.b * unit)).notes


def test_counts_within_rounding_and_unequal_sums():
    counts = simulate(family="multinomial")[PARTS]
    rebuilt = sc.Model("a + b + c ~ 1", counts / 300 * 100 * 3, family="multinomial")
    np.testing.assert_array_equal(rebuilt.survey.values, counts)
    with warns("but not rows 0, 1.* 18 more"):
        sc.Model(
            "a + b + c ~ 1",
            DATA[PARTS].mul(np.append(np.linspace(105, 140, 24), [100] * 36), axis=0),
        )


def test_levels_that_look_alike():
    spelled = np.array(["caf\u00e9", "cafe\u0301", "a b", "a\u00a0b"])[np.arange(60) % 4]
    with warns("Joined 2 levels"):
        fit = sc.Model("a + b + c ~ g", DATA.assign(g=spelled)).fit()
    assert len(fit.coefficients) == 4 and fit.predict({"g": spelled})["a_mean"].nunique() == 2
    with warns("only in case"):
        sc.Model("a + b + c ~ g", DATA.assign(g=["Peat", "peat", "sand"] * 20))


@pytest.mark.parametrize("row", [[0, 0, 0], [-1, 0, 3], [np.inf, 1, 1]])
@pytest.mark.parametrize(
    "name", ["replace_zeros", "shrink_zeros", "choose_reference", "closure", "alr", "clr", "ilr"]
)
def test_functions_name_the_row_that_a_model_would_refuse(name, row):
    with pytest.raises(sc.DataError, match="row 1"):
        getattr(sc.simplex, name)([[2, 3, 5], row])


@pytest.mark.parametrize(
    "call",
    [
        lambda: sc.simplex.replace_zeros([[0, 1, 1]], [-1, 1, 1]),
        lambda: sc.simplex.replace_zeros([[0, 1, 1], [0, 2, 1]]),
        lambda: sc.alr([1, 2, 3], 3),
        lambda: sc.closure(["a", 1]),
        lambda: sc.alr_inverse([np.inf, 0]),
        lambda: sc.powering([1, 2], np.nan),
        lambda: sc.aitchison_distance([1, 2], [1, 2, 3]),
        lambda: sc.dirichlet_logpdf([np.nan, 1], [1, 1]),
        lambda: sc.dirichlet_to_lndm([np.inf, 1]),
    ],
)
def test_other_arguments_are_checked(call):
    with pytest.raises(sc.DataError):
        call()


@expects("sum to one")
def test_extrapolation_is_reported_and_marked(meuse):
    fit = sc.Model(METALS + "dist", meuse.sites).fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = fit.predict({"dist": [-9999, 500, -3.4e38, 1.3, 1.33]}, extrapolation=True)
    assert len(caught) == 1 and "'dist' is -3.4e+38 to 500 in 4 of 5 rows (80%)" in str(
        caught[0].message
    )
    assert found["extrapolated"].tolist() == [True, True, True, False, True]
    assert np.isfinite(numbers(found).astype(float)).all()
    with warns("extrapolates"):
        sc.dirichlet_regression(METALS + "dist", meuse.sites).predict({"dist": [9]})


@pytest.mark.slow
def test_advice_names_a_coarse_mesh_before_it_says_to_drop_a_field(meuse):
    field = sc.Matern(sc.build_mesh(meuse.sites, max_edge=3000))
    advice = " ".join(
        sc.Model.of_type("IV", METALS + "dist", meuse.sites, field=field).fit().check()
    )
    assert "max_edge" in advice and "Drop it" not in advice
    noise = with_parts(DATA, np.random.default_rng(0).normal(size=(60, 2)))
    assert "Drop it" in " ".join(sc.Model.of_type("IV", FORMULA, noise).fit().check())


def test_a_field_that_follows_a_curve_in_time_marks_extrapolation():
    data = DATA.assign(year=np.arange(60) % 5)
    effect = sc.Shared(sc.SpaceTime(coarse_field(), sc.RW2("year")))
    fit = sc.Model("a + b + c ~ 1", data, effects=[effect]).fit(integration="mode")
    with pytest.warns(sc.SpatialCodaWarning, match="'year'"):
        assert fit.predict(data[:2].assign(year=40), extrapolation=True)["extrapolated"].all()
