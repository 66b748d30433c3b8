"""No output destroys data, and a failed write leaves the old file."""

import json
import os
import sqlite3
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pyogrio
import pytest
import rasterio
import rioxarray  # noqa: F401
from matplotlib import pyplot
from support import expects

import spatialcoda as sc
from spatialcoda.cli import main
from spatialcoda.io.writing.formats import write_bytes, write_raster, write_table
from spatialcoda.io.writing.targets import FIGURE

FORMULA = "cadmium + lead + zinc ~ dist"
posix_only = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX rights and limits")


@pytest.fixture(scope="module")
def fit(meuse):
    return sc.Model(FORMULA, meuse.sites).fit()


@pytest.fixture
def rows(meuse):
    return meuse.grid[:300][["dist", "geometry"]].assign(a_mean=np.linspace(0, 1, 300), a_lower=0.0)


@pytest.fixture
def river(meuse):
    return meuse.grid.set_index(["y", "x"])["dist"].to_xarray().rio.write_crs(28992)


@pytest.fixture
def folder(tmp_path, monkeypatch, fit, meuse, rows, river):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    fit.save("m.fit")
    rows.to_file("grid.gpkg")
    rows.drop(columns="geometry").to_csv("grid.csv")
    meuse.sites.to_file("sites.shp")
    meuse.boundary.to_file("b.gpkg")
    river.rio.to_raster("river.tif")
    return tmp_path


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@contextmanager
def files_limited_to(size):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@posix_only
@pytest.mark.parametrize("suffix", "csv xlsx geojson gpkg shp tif png fit html".split())  # noqa: SIM905
@expects("Reprojected the rows")
def test_a_write_that_fails_at_any_tenth_leaves_the_old_file(
    suffix, tmp_path, fit, rows, river, monkeypatch
):
    path = tmp_path / f"out.{suffix}"
    monkeypatch.setattr("spatialcoda.selection.reporting._report", lambda *_: SomePage())
    write = {
        "tif": lambda: write_raster(river.to_dataset(), path),
        "png": lambda: write_bytes(bytes(9000), path, FIGURE),
        "fit": lambda: fit.save(path),
        "html": lambda: sc.write_report(fit, path),
    }.get(suffix, lambda: write_table(rows, path))
    write()
    before = contents(tmp_path)
    length = max(map(len, before.values()))
    for size in [*(length * tenth // 10 for tenth in range(10)), length - 20]:
        with files_limited_to(size), pytest.raises(OSError, match=f"Cannot write .*out.{suffix}"):
            write()
        assert contents(tmp_path) == before


class SomePage:
    def html(self):
        return "<!DOCTYPE html>" + "text " * 2000


@expects("Shortened")
def test_a_failed_move_puts_the_old_sidecars_back(tmp_path, rows, monkeypatch):
    path, replace = tmp_path / "out.shp", Path.replace
    write_table(rows, path)
    before = contents(tmp_path)

    def refusing(source, target):
        if target == path:
            raise PermissionError(13, "The file is in use")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", refusing)
    with pytest.raises(PermissionError, match="in use"):
        write_table(rows[:5], path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("message", "command"),
    [
        ("also an input", "predict m.fit dist=river.tif --out river.tif"),
        ("also an input", "predict m.fit ~/grid.csv --out ~/grid.csv"),
        ("also an input", "fit sites.shp F --boundary b.gpkg --save b.gpkg"),
        ("also an input", "fit sites.shp F --barrier b.gpkg --save ./b.gpkg"),
        ("also an input", "fit sites.shp F --save sites.dbf"),
        ("also an input", "report m.fit --out m.fit"),
        ("is no report", "report m.fit --out grid.csv"),
        ("is no saved fit", "fit sites.shp F --save grid.gpkg"),
        ("Two outputs", "compare sites.shp F --out x.csv --save x.csv"),
        ("cannot be called", "predict m.fit grid.gpkg --out (new).gpkg"),
        ("needs coordinates", "predict m.fit grid.csv --out x.shp"),
    ],
)
def test_outputs_are_refused_before_the_work(message, command, folder, capsys, monkeypatch):
    monkeypatch.setattr(sc.Model, "fit", None)
    monkeypatch.setattr(sc.Fit, "predict", None)
    before = contents(folder)
    arguments = [f"--formula={FORMULA}" if word == "F" else word for word in command.split()]
    assert main(arguments) == 1
    assert message in capsys.readouterr().err and contents(folder) == before


def test_a_geopackage_keeps_its_other_layers_tables_and_tiles(tmp_path, rows, river):
    path = tmp_path / "project.gpkg"
    river[::-1].astype("f4").rio.to_raster(path, driver="GPKG", RASTER_TABLE="river")
    with rasterio.open(path) as file:
        cells = file.read()
    write_table(rows, path)
    rows[:7].to_file(path, layer="roads")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("CREATE TABLE styles AS SELECT 'red' AS colour")
    write_table(rows[:9], path)

    assert [len(geopandas.read_file(path, layer=name)) for name in ("roads", "project")] == [7, 9]
    with rasterio.open(path) as file, closing(sqlite3.connect(path)) as database:
        np.testing.assert_array_equal(file.read(), cells)
        assert database.execute("SELECT * FROM styles").fetchall() == [("red",)]


def test_containers_that_would_lose_data_are_refused(tmp_path, rows):
    rows.drop(columns="a_lower").to_file(tmp_path / "project.gpkg")
    rows.to_file(tmp_path / "open.gpkg")
    (tmp_path / "open.gpkg-wal").write_bytes(b"edits")
    pd.DataFrame({"a": [1]}).to_excel(tmp_path / "book.xlsx", sheet_name="costs")
    before = contents(tmp_path)
    refusals = {"project.gpkg": "no prediction", "open.gpkg": "is open", "book.xlsx": "'costs'"}
    for name, message in refusals.items():
        with pytest.raises(sc.DataError, match=message):
            write_table(rows, tmp_path / name)
    assert contents(tmp_path) == before


def test_sidecars_go_with_their_file(tmp_path, rows, river):
    for name in ("s.tif.ovr", "s.tif.aux.xml", "s.tfw", "s.qml"):
        (tmp_path / name).write_text("old")
    write_table(rows, tmp_path / "s.shp")
    write_raster(river.to_dataset(), tmp_path / "s.tif")
    assert sc.read_sites(tmp_path / "s.shp").crs == rows.crs
    write_table(rows.set_crs(None, allow_override=True), tmp_path / "s.shp")
    assert set(contents(tmp_path)) == {"s.tif", "s.qml", "s.shp", "s.shx", "s.dbf", "s.cpg"}


@posix_only
def test_a_file_keeps_its_mode_a_link_is_followed_and_a_pipe_is_refused(tmp_path, fit):
    real, link = tmp_path / "real.fit", tmp_path / "link.fit"
    real.touch(0o600)
    link.symlink_to(real.name)
    fit.save(link)
    assert link.is_symlink() and zipfile.is_zipfile(real) and real.stat().st_mode & 0o777 == 0o600
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(sc.DataError, match="device or a pipe"):
        fit.save(tmp_path / "pipe")


@posix_only
def test_sidecars_beside_a_link_go_unless_they_lead_to_the_new_ones(tmp_path, rows, river):
    write_raster(river.to_dataset(), tmp_path / "real.tif")
    write_table(rows, tmp_path / "real.shp")
    for real in list(tmp_path.iterdir()):
        real.with_stem("link").symlink_to(real.name)
    names = set(contents(tmp_path))
    for name in ("link.tif.ovr", "link.tif.aux.xml", "link.qix"):
        (tmp_path / name).write_text("old")
    write_raster(river.to_dataset(), tmp_path / "link.tif")
    write_table(rows[:5], tmp_path / "link.shp")
    assert set(contents(tmp_path)) == names and len(sc.read_sites(tmp_path / "link.shp")) == 5


@pytest.mark.parametrize("name", ["big!grid.gpkg", "run;2.geojson", "a!b/c;1.shp", "a!b/c.gpkg"])
@expects("Reprojected the rows")
def test_names_that_look_like_urls_are_the_named_files(name, tmp_path, rows, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a!b").mkdir()
    rows[:3].to_file("grid.gpkg")
    write_table(rows, name)
    assert len(sc.read_sites(name)) == len(rows) and len(sc.read_sites("grid.gpkg")) == 3
    assert {path.stem for path in tmp_path.rglob("*.*")} == {"grid", Path(name).stem}


def test_geojson_is_in_degrees_unless_its_crs_has_a_code(tmp_path, rows):
    local = rows.to_crs("+proj=aeqd +lon_0=5.7 +lat_0=51 +datum=WGS84")
    with pytest.warns(sc.SpatialCodaWarning, match="to longitude and latitude"):
        write_table(local, tmp_path / "a.geojson")
    bounds = pyogrio.read_dataframe(tmp_path / "a.geojson").total_bounds
    np.testing.assert_allclose(bounds, rows.to_crs(4326).total_bounds, atol=1e-7)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "geojson", "gpkg", "shp"])
def test_awkward_columns_are_written_and_changes_reported(suffix, folder, rows, monkeypatch):
    awkward = rows[:3].copy()
    cells = {"fid": 1, "geom": 2, "Y": 3, "y": 4, "self": 5, "zinc_mean": 6, "note": "a\x07b"}
    for name, value in cells.items():
        awkward[name] = value
    awkward["when"] = pd.Timestamp("2020-01-02 03:04", tz="Etc/GMT-1")
    monkeypatch.setattr("spatialcoda.cli.commands._read_rows", lambda *_: awkward)
    messages = []
    monkeypatch.setattr("warnings.warn", lambda message, *_, **__: messages.append(str(message)))
    assert main(["predict", "m.fit", "grid.gpkg", "--out", f"out.{suffix}"]) == 0

    written, report = sc.read_table(f"out.{suffix}"), " ".join(messages)
    renamed = "Y" if suffix in ("csv", "xlsx") else "Y_2"
    assert written.loc[2, ["fid", "geom", renamed, "y", "self"]].tolist() == [1, 2, 3, 4, 5]
    assert pd.Timestamp(written["when"][0]) == awkward["when"][0]
    assert written["zinc_mean"].max() < 1 and "'zinc_mean' replaced" in report
    assert ("Y to Y_2" in report) == (renamed == "Y_2")
    assert ("control characters" in report) == (suffix == "xlsx")


def test_lists_and_objects_are_written_in_full(tmp_path, rows):
    series = np.arange(1200) / 7
    nested = rows[:2].to_crs(4326).assign(series=[series, None], tags=[{"é": [True]}, {}])
    for name in ("a.csv", "a.geojson"):
        with pytest.warns(sc.SpatialCodaWarning, match="'series', 'tags' as JSON"):
            write_table(nested, tmp_path / name)
    cells = pd.read_csv(tmp_path / "a.csv").loc[0, ["series", "tags"]].map(json.loads)
    properties = json.loads((tmp_path / "a.geojson").read_bytes())["features"][0]["properties"]
    for written in (cells, properties):
        np.testing.assert_allclose(written["series"], series, rtol=1e-15)
        assert written["tags"] == {"é": [True]}


def test_spreadsheets_get_text_as_text(tmp_path):
    table = pd.DataFrame({"depth": ["-5 to 0", "=1+1", "#N/A"], "unit": "µg"})
    write_table(table, tmp_path / "a.xlsx")
    cells = next(openpyxl.load_workbook(tmp_path / "a.xlsx").active.iter_cols(min_row=2))
    assert [(cell.value, cell.data_type) for cell in cells] == [(text, "s") for text in table.depth]
    with pytest.warns(sc.SpatialCodaWarning, match="apostrophe .* 'depth'"):
        write_table(table, tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbfdepth")
    with pytest.raises(sc.DataError, match="cannot hold cells"):
        write_table(pd.DataFrame({"wkt": ["1 " * 20_000]}), tmp_path / "a.xlsx")


def test_a_report_needs_no_pyplot(tmp_path, fit, meuse, monkeypatch):
    monkeypatch.setattr(pyplot, "figure", None)
    with ThreadPoolExecutor(1) as thread:
        thread.submit(sc.write_report, fit, tmp_path / "a.html", meuse.grid[:50]).result()
    assert (tmp_path / "a.html").read_text(encoding="utf-8").count("<img") == 5


@pytest.mark.parametrize(
    ("neighbour", "name", "cause"),
    [("out.gpkg-wal", "out.gpkg", "left out.gpkg-wal behind"), ("dem.asc", "dem.shp", ".prj file")],
)
def test_a_name_whose_sidecars_are_anothers_is_refused(neighbour, name, cause, tmp_path, rows):
    (tmp_path / neighbour).write_text("theirs")
    with pytest.raises(sc.DataError, match=cause):
        write_table(rows, tmp_path / name)
    assert contents(tmp_path) == {neighbour: b"theirs"}


def test_a_layer_that_another_program_adds_meanwhile_is_kept(tmp_path, rows, monkeypatch):
    path = tmp_path / "out.gpkg"
    write_table(rows, path)
    monkeypatch.setattr(
        "spatialcoda.io.writing.formats._check_layer", lambda *_: rows.to_file(path, layer="theirs")
    )
    with pytest.raises(sc.DataError, match="Another program changed"):
        write_table(rows, path)
    assert set(pyogrio.list_layers(path)[:, 0]) == {"out", "theirs"}


def test_geojson_is_in_degrees(tmp_path, rows):
    with pytest.warns(sc.SpatialCodaWarning, match="Reprojected the rows"):
        write_table(rows, tmp_path / "a.geojson")
    first = json.loads((tmp_path / "a.geojson").read_bytes())["features"][0]["geometry"]
    np.testing.assert_allclose(first["coordinates"], rows.to_crs(4326).get_coordinates().iloc[0])


def test_a_raster_is_north_up_whichever_way_its_layer_ran(tmp_path, fit, river):
    fit.predict_raster({"dist": river.sortby("y")}).rio.to_raster(tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.transform.e == -40
        north_first = fit.predict_raster({"dist": river.sortby("y", ascending=False)})
        np.testing.assert_array_equal(file.read(1), north_first[file.descriptions[0]])
