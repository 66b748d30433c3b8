"""Layers at the sites are what a raster prediction reads in those cells."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr
from support import expects, with_parts

import spatialcoda as sc
from spatialcoda.cli import main


def layer(values, step, crs=28992):
    centres = step * (np.arange(len(values)) + 0.5)
    array = xr.DataArray(values, {"y": 331_000 - centres, "x": 180_000 + centres})
    return array.rio.write_crs(crs)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """One fine layer; and a coarse one of numbers and of codes, which must be resampled."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    (tmp_path / "layers").mkdir()
    elevation = rng.normal(size=(20, 20)).astype("f4")
    elevation[0, 0] = np.nan
    layer(elevation, 50).rio.to_raster("layers/elev.tif")
    layer(rng.normal(size=(8, 8)), 125).rio.to_raster("layers/rain.tif")
    layer(rng.choice([10, 20, 40], (8, 8)).astype("u1"), 125).rio.to_raster("layers/soil.tif")
    (tmp_path / "layers/notes.txt").write_text("Not a layer.")
    return tmp_path


def sites(count=80):
    rng = np.random.default_rng(1)
    xy = rng.uniform(55, 1000, (count, 2)) * [1, -1] + [180_000, 331_000]
    frame = geopandas.GeoDataFrame(
        {"depth": rng.uniform(0, 40, count)}, geometry=geopandas.points_from_xy(*xy.T), crs=28992
    )
    return with_parts(frame, rng.normal(size=(count, 2))).set_axis(np.arange(count) + 100)


@expects("Reprojected")
def test_a_fit_and_its_map_see_the_same_values(folder):
    points = sites()
    read = sc.extract("layers", points.to_crs(4326))
    assert list(read) == [*points, "elev", "rain", "soil"] and read.crs == 4326
    assert set(read.soil) == {10, 20, 40} and read.index.equals(points.index)
    at_sites = {"x": xr.DataArray(points.geometry.x), "y": xr.DataArray(points.geometry.y)}
    with rioxarray.open_rasterio("layers/elev.tif") as elevation:
        np.testing.assert_array_equal(read.elev, elevation[0].sel(at_sites, method="nearest"))
    for terms in ("elev + rain + C(soil)", "elev + rain + soil"):
        fit = sc.Model(f"a + b + c ~ {terms}", read).fit(integration="mode")
        cells = fit.predict_raster("layers").a_mean.sel(at_sites, method="nearest")
        np.testing.assert_allclose(cells, fit.predict().a_mean, atol=1e-6)


@expects("Reprojected")
def test_gaps_replacements_and_categories_are_reported(folder):
    plain = pd.DataFrame({"x": [180_010, 180_500, 170_000], "y": 330_990, "Elev": 0})
    layers = {"elev": "layers/elev.tif", "soil": "layers/soil.tif", "year": 2020}
    with pytest.warns(sc.SpatialCodaWarning) as caught:
        read = sc.extract(layers, plain, categories={"soil": {10: "p", 20: "q", 40: "r"}})
    said = " ".join(str(warning.message) for warning in caught)
    assert "not reach row 2" in said and "'elev' has no data at row 0" in said and "'Elev'" in said
    assert read.elev.isna().tolist() == [True, False, True] and (read.year == 2020).all()
    assert set(read.soil[:2]) <= set("pqr") and "Elev" not in read
    with pytest.raises(sc.DataError, match="No site lies"):
        sc.extract("layers", plain / 1000)


def test_longitudes_from_zero_and_lazy_layers():
    longitudes = np.arange(5, 360, 10.0)
    world = xr.DataArray(np.tile(longitudes, (2, 1)), {"lat": [-5.0, 5], "lon": longitudes})
    places = pd.DataFrame({"longitude": [-3.0, 3, 179], "latitude": 1.0})
    assert sc.extract({"east": world.chunk(9)}, places).east.tolist() == [355, 5, 175]


@expects("Reprojected")
def test_the_command_line_takes_layers_constants_and_scenarios(folder):
    sites().to_file("sites.gpkg")
    fitting = ["fit", "sites.gpkg", "--type", "II", "--layers", "layers", "--save", "model"]
    assert main([*fitting, "--formula", "a + b + c ~ depth + elev + C(soil)"]) == 0
    fit = sc.load("model")

    def on_raster(*arguments):
        assert main(["predict", "model", "layers", *arguments, "--out", "map.tif"]) == 0
        with rioxarray.open_rasterio("map.tif", band_as_variable=True) as bands:
            return {band.attrs["long_name"]: band.to_numpy() for band in bands.values()}

    expected = fit.predict_raster(["layers", {"depth": 15}], above={"a": 0.3})
    found = on_raster("depth=15", "--above", "a=0.3")
    np.testing.assert_array_equal(found["a_prob_above"], expected.a_prob_above)
    expected = fit.predict_raster(
        "layers", over={"depth": [5, 25]}, baseline={"elev": "layers/rain.tif", "soil": 10}
    )
    found = on_raster("--over", "depth=5,25", "--baseline", "elev=layers/rain.tif", "soil=10")
    np.testing.assert_array_equal(found["b_prob_rise"], expected.b_prob_rise)

    table = pd.DataFrame({"elev": [0.0, 1], "before": [1.0, 1], "soil": 20})
    table.to_csv("grid.csv", index=False)
    arguments = ["grid.csv", "depth=15", "--baseline", "elev=before", "--out", "change.csv"]
    assert main(["predict", "model", *arguments]) == 0
    expected = fit.predict(table.assign(depth=15), baseline={"elev": table.before})
    np.testing.assert_allclose(pd.read_csv("change.csv").a_mean, expected.a_mean, atol=1e-7)
    # A layer in a folder is an input too.
    assert main(["predict", "model", "layers", "depth=1", "--out", "layers/rain.tif"]) == 1


def test_a_folders_finest_layer_sets_the_grid_and_truth_values_are_read(folder):
    (folder / "layers/rain.tif").rename("layers/aa.tif")
    with pytest.warns(sc.SpatialCodaWarning, match="Reprojected layer '(aa|soil)'"):
        read = sc.extract("layers", sites())
    fit = sc.Model("a + b + c ~ elev + deep", sites().assign(elev=read.elev, deep=read.depth > 20))
    fit.fit(integration="mode").save("model")
    arguments = ["layers", "deep=True", "--baseline", "deep=false", "--out", "map.tif"]
    assert main(["predict", "model", *arguments]) == 0
    with rioxarray.open_rasterio("map.tif") as bands:
        assert bands.shape[1:] == (20, 20)
