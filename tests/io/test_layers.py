"""Rasters as they are stored."""

from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import expects, simulate

import spatialcoda as sc

X, Y = -9.875 + np.arange(12) / 4, 41.875 - np.arange(8) / 4
VALUES = np.random.default_rng(0).integers(-150, 150, (8, 12)) / 100
VALUES[2, 3] = np.nan
FIELD = xr.DataArray(VALUES, {"y": Y, "x": X}, name="u").rio.write_crs(4326)
DATA = simulate().assign(v=np.linspace(-2, 2, 60), wet=np.arange(60) % 2 == 0, k=np.arange(60) % 3)
DATA = DATA.set_geometry(DATA.scale(3, 2, origin=(0, 0)).translate(-10, 40), crs=4326)


def fitted(terms):
    return sc.Model(f"a + b + c ~ {terms}", DATA).fit(integration="mode")


@pytest.fixture(scope="module")
def fit():
    with pytest.warns(sc.SpatialCodaWarning, match="Reprojected"):
        return sc.Model.of_type("IV", "a + b + c ~ u", DATA).fit(integration="mode")


def shares(raster):
    """On the grid of FIELD."""
    found = raster["a_mean"].assign_coords(x=(raster.x + 180) % 360 - 180)
    return found.sel(x=X, y=Y, method="nearest", tolerance=1e-6).to_numpy()


def expected(fit, **columns):
    points = geopandas.points_from_xy(*(axis.ravel() for axis in np.meshgrid(X, Y)), crs=4326)
    cells = geopandas.GeoDataFrame({k: np.ravel(v) for k, v in columns.items()}, geometry=points)
    return fit.predict(cells)["a_mean"].to_numpy().reshape(8, 12)


OPENERS = {
    "tif": [
        lambda path: path,
        rioxarray.open_rasterio,
        lambda path: rioxarray.open_rasterio(path, masked=True, chunks=True),
        lambda path: rioxarray.open_rasterio(path, mask_and_scale=True),
    ],
    "nc": [
        str,
        xr.load_dataset,
        lambda path: xr.load_dataset(path, mask_and_scale=False),
        lambda path: xr.load_dataset(path, decode_coords="all")["u"].transpose(),
    ],
}
ENCODINGS = [
    {},
    {"dtype": "float32", "_FillValue": -3.4e38},
    {"dtype": "int16", "scale_factor": 0.01, "add_offset": 0.5, "_FillValue": -9999},
    {"dtype": "uint16", "scale_factor": 0.005, "add_offset": -2.0, "_FillValue": 65535},
]


@settings(max_examples=70, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(["tif", "nc"]), *[st.integers(0, 3)] * 2, *[st.booleans()] * 4)
@expects("Reprojected", "get NaN")
def test_any_ordinary_storage_gives_the_same_map(
    fit, tmp_path_factory, suffix, opener, encoding, flip_x, flip_y, from_zero, second
):
    layer = FIELD[:: -1 if flip_y else 1, :: -1 if flip_x else 1].drop_vars("spatial_ref")
    layer = layer.assign_coords(x=layer.x + 360 * from_zero)
    layer.encoding = dict(ENCODINGS[encoding])
    path = tmp_path_factory.mktemp("layer") / f"u.{suffix}"
    if suffix == "tif":
        layer.rio.write_crs(4326).rio.to_raster(path)
    else:
        layer.x.attrs["units"], layer.y.attrs["units"] = "degrees_east", "degrees_north"
        layer.rename(x="lon", y="lat").to_netcdf(path)
    sources = {"grid": FIELD} if second else {}
    found = fit.predict_raster(sources | {"u": OPENERS[suffix][opener](path)})
    # A raster holds single precision.
    np.testing.assert_allclose(shares(found), expected(fit, u=VALUES), rtol=1e-5)


@expects("Reprojected")
def test_missing_columns_are_put_in_and_uneven_ones_refused(fit):
    found = fit.predict_raster({"u": FIELD.drop_isel(x=[4, 5, 6])})
    assert found.rio.transform() == FIELD.rio.transform() and found["a_mean"][:, 4:7].count() == 0
    assert fit.predict_raster({"u": FIELD.rio.write_transform()[::2, ::2]}).rio.transform().a == 0.5
    with pytest.raises(sc.DataError, match="unevenly"):
        fit.predict_raster({"u": FIELD.assign_coords(x=X + np.arange(12) ** 2 / 100)})


@expects("Reprojected", "get NaN")
def test_the_first_layer_sets_the_grid_and_file_names_win(tmp_path, monkeypatch):
    fit = fitted("u + v")
    assert fit.predict_raster({"v": FIELD, "u": FIELD[::2, ::2]})["a_mean"].shape == (8, 12)
    (-FIELD).rename("v").rio.to_raster(tmp_path / "v.tif")
    FIELD.assign_attrs(long_name="v").rio.to_raster(tmp_path / "u.tif")
    xr.Dataset({"u": FIELD, "v": -FIELD}).to_netcdf(tmp_path / "both.nc")
    FIELD.astype("f4").rio.to_raster(tmp_path / "u.bil", driver="EHdr")
    FIELD.astype("f4").rio.to_raster(tmp_path / "u.gpkg", driver="GPKG")
    monkeypatch.setenv("HOME", str(tmp_path))
    for source in (
        ["~/v.tif", "~/u.tif"],
        "~/both.nc",
        {"u": "~/u.bil", "v": "~/both.nc"},
        {"u": "~/u.gpkg", "v": "~/v.tif"},
    ):
        found = shares(fit.predict_raster(source))
        np.testing.assert_allclose(found, expected(fit, u=VALUES, v=-VALUES), rtol=1e-5)
    held = [link.resolve() for link in Path("/proc/self/fd").glob("*")]
    assert not any(tmp_path in path.parents for path in held)
    with pytest.raises(sc.DataError, match="Two layers are called 'u'"):
        fit.predict_raster(["~/u.tif", "~/u.bil", "~/v.tif"])


@pytest.mark.parametrize(("terms", "name"), [("wet", "wet"), ("C(wet)", "wet"), ("I(k == 2)", "k")])
@expects("Reprojected")
def test_flags_and_codes_are_not_interpolated(terms, name):
    coarse = (FIELD[::2, ::2] > 0) * (1 + (name == "k"))
    found = fitted(terms).predict_raster({"grid": FIELD[:7, :11], name: coarse})["a_mean"]
    assert found.count() == 77 and len(np.unique(found)) == 2


@expects("Reprojected", "extrapolates")
def test_untagged_codes_are_reported_and_marked(fit, tmp_path):
    coded = FIELD.fillna(-9999)
    with pytest.warns(sc.SpatialCodaWarning, match="'u' is -9999 in 1 of 96 cells"):
        found = fit.predict_raster({"u": coded}, extrapolation=True, chunk_size=24)
    np.testing.assert_array_equal(found["extrapolated"], np.isnan(VALUES))
    found.rio.to_raster(tmp_path / "out.tif")
    lazy = fit.predict_raster({"u": coded.chunk(4)}, extrapolation=True)["extrapolated"]
    assert lazy.chunks and lazy.equals(found["extrapolated"])


@expects("Reprojected")
def test_boundaries_and_longitudes(fit):
    west = geopandas.GeoSeries([shapely.box(-10, 40, -9, 42)], crs=4326)
    turned = FIELD.assign_coords(x=X + 360)
    assert fit.predict_raster({"u": turned}, boundary=west)["a_mean"].count() == 31
    with pytest.raises(sc.DataError, match="covers no cell"):
        fit.predict_raster({"u": FIELD}, boundary=west.translate(50))


@expects("get NaN")
def test_alpha_bands_and_rotated_grids(tmp_path):
    fit, grey = fitted("k"), np.arange(96).reshape(8, 12) % 3
    profile = {"width": 12, "height": 8, "dtype": "uint8", "crs": 4326, "count": 2, "alpha": "yes"}
    for name, turn in [("k.tif", 0), ("turned.tif", 20)]:
        transform = FIELD.rio.transform() * rasterio.Affine.rotation(turn)
        with rasterio.open(tmp_path / name, "w", transform=transform, **profile) as file:
            file.write(np.array([grey, 255 * ~np.isnan(VALUES)]))
    found = shares(fit.predict_raster(tmp_path / "k.tif"))
    np.testing.assert_allclose(found, expected(fit, k=grey + 0 * VALUES), rtol=1e-5)
    with pytest.raises(sc.DataError, match="rotated"):
        fit.predict_raster({"k": tmp_path / "turned.tif"})


def test_numbers_are_no_dates():
    data = DATA.assign(year=pd.to_datetime(DATA.year.astype(str)))
    fit = sc.Model("a + b + c ~ u", data, effects=[sc.Shared(sc.AR1("year"))]).fit()
    with pytest.raises(sc.DataError, match="'year' held dates"):
        fit.predict_raster({"u": FIELD, "year": 2003})


def test_a_crs_that_was_left_behind_is_asked_for(tmp_path):
    projected = FIELD.assign_coords(x=X * 1e5, y=Y * 1e5).rio.write_crs(3857)
    projected.to_netcdf(tmp_path / "u.nc")
    with (
        xr.open_dataset(tmp_path / "u.nc") as file,
        pytest.raises(sc.DataError, match="decode_coords"),
    ):
        fitted("u").predict_raster({"u": file["u"]})


@pytest.mark.parametrize("options", [{}, {"mask_and_scale": False}])
def test_an_unsigned_valid_range(options, tmp_path):
    stored = np.resize(np.arange(0, 256, 3), VALUES.shape).astype(np.uint8)
    attributes = {"_Unsigned": "true", "valid_range": np.int8([0, -6]), "scale_factor": 0.01}
    xr.DataArray(stored.view(np.int8), {"y": Y, "x": X}, name="u", attrs=attributes).to_netcdf(
        tmp_path / "u.nc"
    )
    with xr.open_dataset(tmp_path / "u.nc", **options) as file:
        found = fitted("u").predict_raster(file)["a_mean"]
    np.testing.assert_array_equal(found.notnull(), stored <= 250)
