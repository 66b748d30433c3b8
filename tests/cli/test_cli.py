import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray  # noqa: F401
from support import expects, numbers

import spatialcoda as sc
from spatialcoda.cli import main

FORMULA = "cadmium + copper + lead + zinc ~ dist"


@pytest.fixture
def folder(meuse, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    meuse.sites.drop(columns="geometry").to_csv("sites.csv", sep=";", decimal=",", index=False)
    meuse.grid[:40].assign(note="=1+1").to_file("grid.gpkg")
    assert (
        main(
            [
                "fit",
                "sites.csv",
                "--formula",
                FORMULA,
                "--type",
                "IV",
                "--crs",
                "28992",
                "--max-edge",
                "400",
                "--save",
                "model",
            ]
        )
        == 0
    )
    return tmp_path


@expects("Shortened the names", "Put an apostrophe", "Reprojected the rows")
def test_fit_and_predict_tables(folder, meuse):
    expected = sc.load("model").predict(meuse.grid[:40])
    for suffix in ("csv", "xlsx", "gpkg", "geojson", "shp"):
        assert main(["predict", "model", "grid.gpkg", "--out", f"out.{suffix}"]) == 0
        found = sc.read_sites(f"out.{suffix}")
        np.testing.assert_allclose(
            numbers(found)[:, -20:].astype(float), numbers(expected), atol=1e-12
        )
        assert found["note"][0] == ("'=1+1" if suffix == "csv" else "=1+1")


def test_predict_a_raster(folder, meuse):
    meuse.grid.set_index(["y", "x"])["dist"].to_xarray().rio.write_crs(28992).rio.to_raster(
        "river.tif"
    )
    for grid in ("river.tif", "dist=river.tif"):
        assert main(["predict", "model", grid, "--out", "out.tif", "--scale", "alr"]) == 0
        with rasterio.open("out.tif") as file:
            expected = sc.load("model").predict(meuse.grid, scale="alr")["alr_cadmium_mean"]
            assert np.nanmean(file.read(1)) == pytest.approx(expected.mean(), rel=1e-5)


def test_compare_without_coordinates(folder, meuse, capsys):
    meuse.sites.drop(columns=["geometry", "x", "y"]).to_excel("plain.xlsx")
    assert (
        main(
            [
                "compare",
                "plain.xlsx",
                "--formula",
                FORMULA,
                "--types",
                "I",
                "II",
                "--family",
                "dirichlet",
                "--out",
                "table.csv",
            ]
        )
        == 0
    )
    assert "Best model: Type II" in capsys.readouterr().out and list(
        pd.read_csv("table.csv")["type"]
    ) == ["II", "I"]


def test_mistakes_get_one_message_and_leave_nothing(folder, capsys):
    fit, before = ["fit", "sites.csv", "--formula", FORMULA], set(folder.iterdir())
    mistakes = {
        "no file": ["fit", "none.csv", "--formula", FORMULA],
        "no column 'tin'": ["fit", "sites.csv", "--formula", "tin + lead ~ 1", "--save", "new"],
        "Unknown type": [*fit, "--type", "9"],
        "Unknown CRS": [*fit, "--crs", "nowhere"],
        "max_edge": [*fit, "--max-edge", "0.05"],
        "does not exist": [*fit, "--save", "none/model"],
        "also an input": [*fit, "--save", "sites.csv"],
        "damaged": ["predict", "sites.csv", "grid.gpkg", "--out", "out.csv"],
        "file type": ["predict", "model", "grid.gpkg", "--out", "out.doc"],
        "level": ["predict", "model", "grid.gpkg", "--out", "out.csv", "--level", "95"],
    }
    for message, arguments in mistakes.items():
        capsys.readouterr()
        assert main(arguments) == 1
        (line,) = capsys.readouterr().err.splitlines()
        assert message in line and set(folder.iterdir()) == before


@pytest.mark.slow
def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "comparison.csv")
    assert len(table) == 8 and "Best model: Type VIII" in capsys.readouterr().out
    assert table["type"][0] in ("VII", "VIII") and len(list(tmp_path.glob("*.png"))) == 3


def test_help_imports_nothing_heavy():
    script = (
        "import sys, spatialcoda.cli as cli; cli.build_parser().format_help();"
        "print('numpy' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "False"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.slow
def test_ctrl_c_stops_a_long_fit():
    script = (
        "import signal, spatialcoda as sc;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "sites = sc.datasets.load_meuse().sites;"
        "field = sc.Matern(sc.build_mesh(sites, max_edge=30));"
        f"sc.Model.of_type('VIII', {FORMULA!r}, sites, field=field, family='dirichlet')"
        ".fit(integration='precise', progress=True)"
    )
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE) as run:
        shown = b""
        # An earlier stage can be over before the bar is drawn again.
        while b"Fitting: integrating" not in shown and (more := run.stderr.read1()):
            shown += more
        run.send_signal(signal.SIGINT)
        try:
            # Left alone, this fit takes over a minute.
            assert b"KeyboardInterrupt" in run.communicate(timeout=60)[1]
        finally:
            run.kill()
