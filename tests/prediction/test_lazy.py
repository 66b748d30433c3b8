"""Each chunk of a lazy raster is predicted once, whoever reads it."""

from unittest import mock

import numpy as np
import pytest
import rasterio
from matplotlib import pyplot

import spatialcoda as sc
from spatialcoda.prediction import recent
from spatialcoda.prediction.chunks import RasterJob

CHUNKS = 6


@pytest.fixture(scope="module")
def dist(meuse):
    return meuse.grid.set_index(["y", "x"])["dist"].to_xarray()


@pytest.fixture
def layers(dist):
    return {"dist": dist.chunk({"y": 40, "x": 40}), "soil": 1}


@pytest.fixture
def predict():
    with mock.patch.object(
        RasterJob, "predict", autospec=True, side_effect=RasterJob.predict
    ) as counted:
        yield counted
    pyplot.close("all")


@pytest.fixture
def nothing_kept(monkeypatch):
    monkeypatch.setattr(recent, "_MOST_BYTES", 0)


@pytest.mark.parametrize("reader", ["maps", "colours", "classes", "report", "whole", "streamed"])
def test_rasters_of_any_size_are_computed_once(
    meuse_fit, layers, predict, nothing_kept, tmp_path, reader
):
    lazy, path = meuse_fit.predict_raster(layers), tmp_path / "shares.tif"
    readers = {
        "maps": lambda: meuse_fit.plot_maps(lazy),
        "colours": lambda: meuse_fit.plot_colour_map(lazy),
        "classes": lambda: sc.plot.class_map(meuse_fit.predict_classes(layers, "dominant")),
        "report": lambda: sc.write_report(meuse_fit, tmp_path / "report.html", lazy),
        "whole": lambda: lazy.rio.to_raster(path),
        "streamed": lambda: lazy.rio.to_raster(path, tiled=True, lock=True),
    }
    readers[reader]()
    assert predict.call_count == CHUNKS


def test_windows_share_their_chunks(meuse_fit, dist, layers, predict, tmp_path):
    meuse_fit.predict_raster(layers).rio.to_raster(tmp_path / "shares.tif", windowed=True)
    assert predict.call_count == CHUNKS
    expected = meuse_fit.predict_raster({"dist": dist, "soil": 1}).to_dataarray()
    with rasterio.open(tmp_path / "shares.tif") as written:
        np.testing.assert_array_equal(written.read(), expected)


def test_a_changed_source_is_predicted_again(meuse_fit, dist):
    shifts = [0.0]
    shifted = dist.chunk().data.map_blocks(lambda block: block + shifts[-1])
    lazy = meuse_fit.predict_raster({"dist": dist.copy(data=shifted), "soil": 1})
    lazy.compute()
    shifts.append(0.1)
    assert lazy.compute().equals(meuse_fit.predict_raster({"dist": dist + 0.1, "soil": 1}))


def test_the_chunk_unused_for_longest_is_dropped(monkeypatch):
    monkeypatch.setattr(recent, "_MOST_BYTES", 2 * np.zeros(10).nbytes)
    chunks, predict = recent.RecentChunks(), mock.Mock(side_effect=lambda: (np.zeros(10), None))
    counts = []
    for key in "abacab":
        bands, _ = chunks.get(key, predict)
        assert not bands.any()
        bands += 1
        counts.append(predict.call_count)
    assert counts == [1, 2, 2, 3, 3, 4]
