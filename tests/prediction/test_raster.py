import geopandas
import numpy as np
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from support import expects, numbers

import spatialcoda as sc


@pytest.fixture(scope="module")
def layers(meuse):
    table = meuse.grid.set_index(["y", "x"])[["dist", "soil"]].astype(float)
    return table.to_xarray().sortby("y", ascending=False).rio.write_crs(meuse.grid.crs)


@pytest.fixture(scope="module")
def raster(meuse_fit, layers):
    return meuse_fit.predict_raster(layers, largest=True, above={"lead": 0.2})


def test_cells_equal_predictions_at_their_centres(meuse, meuse_fit, layers, raster):
    points = meuse_fit.predict(meuse.grid, largest=True, above={"lead": 0.2})
    cells = raster.sel(x=xr.DataArray(meuse.grid.x), y=xr.DataArray(meuse.grid.y))
    # A raster holds single precision.
    np.testing.assert_allclose(cells.to_dataarray().T, numbers(points), rtol=2e-7)
    assert (
        raster["zinc_mean"]
        .isnull()
        .equals(layers["dist"].isnull().drop_vars("spatial_ref").assign_coords(spatial_ref=0))
    )
    assert raster.equals(
        meuse_fit.predict_raster(layers, largest=True, above={"lead": 0.2}, chunk_size=300)
    )


def test_geotiffs_in_and_out(meuse_fit, layers, raster, tmp_path):
    layers.rio.to_raster(tmp_path / "both.tif")
    layers["soil"].fillna(255).astype("uint8").rio.write_nodata(255).rio.to_raster(
        tmp_path / "soil.tif"
    )
    layers["dist"].rio.to_raster(tmp_path / "dist.tif")
    sources = [
        tmp_path / "both.tif",
        [tmp_path / "dist.tif", tmp_path / "soil.tif"],
        {"dist": layers["dist"], "soil": str(tmp_path / "soil.tif")},
    ]
    for source in sources:
        np.testing.assert_array_equal(
            meuse_fit.predict_raster(source)["lead_sd"], raster["lead_sd"]
        )
    raster.rio.to_raster(tmp_path / "out.tif")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (
            file.descriptions == tuple(raster)
            and file.crs == "EPSG:28992"
            and np.isnan(file.nodata)
        )
        assert file.transform == layers.rio.transform() and "scale(dist)" in file.tags()["model"]


def test_layers_in_other_crss(meuse_fit, layers, raster):
    degrees = layers["dist"].rio.write_nodata(np.nan).rio.reproject(4326)
    with pytest.warns(sc.SpatialCodaWarning) as caught:
        predicted = meuse_fit.predict_raster({"dist": degrees, "soil": layers["soil"]})
    assert "'soil'" in str(caught[0].message) and "nearest" in str(caught[0].message)
    assert predicted.rio.crs == "EPSG:4326" and predicted["zinc_mean"].shape == degrees.shape
    assert float(predicted["zinc_mean"].mean()) == pytest.approx(
        float(raster["zinc_mean"].mean()), abs=1e-3
    )


def test_unseen_levels_are_no_data(meuse_fit, layers):
    soil = layers["soil"].where(layers["soil"] != 3, 9)
    with pytest.warns(sc.SpatialCodaWarning, match="'soil'.*9"):
        predicted = meuse_fit.predict_raster(layers.assign(soil=soil))
    assert predicted["lead_mean"].where(soil == 9).count() == 0 < predicted["lead_mean"].count()
    recoded = meuse_fit.predict_raster(layers.assign(soil=soil), categories={"soil": {9: 3}})
    assert recoded["lead_mean"].count() == 3103


@expects("Reprojected")
def test_a_resolution_and_a_boundary(meuse, meuse_fit):
    constants = {"dist": 0.3, "soil": 1}
    predicted = meuse_fit.predict_raster(
        constants, resolution=50, boundary=meuse.boundary.to_crs(4326)
    )
    assert predicted.rio.resolution() == (50, -50)
    assert int(predicted["lead_mean"].count()) * 2500 == pytest.approx(
        meuse.boundary.area[0], rel=0.01
    )
    cells = predicted["lead_mean"].to_series().dropna().reset_index()
    points = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(cells.x, cells.y)).assign(
        **constants
    )
    np.testing.assert_allclose(
        cells["lead_mean"], meuse_fit.predict(points)["lead_mean"], rtol=2e-7
    )
    with pytest.raises(sc.DataError, match="kilometres"):
        meuse_fit.predict_raster(constants, resolution=0.05)
    with pytest.raises(sc.DataError, match="needs covariates 'dist', 'soil'"):
        meuse_fit.predict_raster(resolution=50)


def test_a_wrong_unit_is_judged_on_the_whole_raster(meuse_fit, layers):
    with pytest.raises(sc.DataError, match="kilometres"):
        meuse_fit.predict_raster(
            layers.assign_coords(x=layers.x / 1000, y=layers.y / 1000).chunk(20)
        )
    wide = xr.DataArray(
        np.zeros((60, 60)), {"y": 4e5 - 2e3 * np.arange(60), "x": 1.2e5 + 2e3 * np.arange(60)}
    )
    with pytest.warns(sc.SpatialCodaWarning, match="outside the mesh"):
        assert (
            0
            < meuse_fit.predict_raster({"dist": wide, "soil": 1}, chunk_size=60)[
                "lead_mean"
            ].count()
            < 30
        )


def test_lazy_on_a_cluster(meuse_fit, layers, raster, cluster):
    lazy = meuse_fit.predict_raster(
        layers.chunk({"y": 40, "x": 30}), largest=True, above={"lead": 0.2}
    )
    assert lazy["lead_mean"].chunks == layers["dist"].chunk({"y": 40, "x": 30}).chunks
    xr.testing.assert_equal(cluster.compute(lazy).result(), raster)
