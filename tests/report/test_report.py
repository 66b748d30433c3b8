"""Printed summaries, and the HTML report."""

import re
import shutil
import warnings

import pytest
from support import FORMULA, coarse_field, simulate

import spatialcoda as sc
from spatialcoda.cli import main

HOSTILE = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def readme_fits(meuse):
    with warnings.catch_warnings():
        warnings.simplefilter("error", sc.SpatialCodaWarning)
        return sc.fit_types("cadmium + copper + lead + zinc ~ dist", meuse.sites)


@pytest.mark.slow
def test_the_readmes_example_is_quiet_and_reads_well(readme_fits):
    table = sc.compare(readme_fits)
    text = "\n".join([repr(table), *(fit.summary() for fit in readme_fits.values())])
    assert not re.search(r"\de[-+]\d|PCSd|\bnan\b", text, re.IGNORECASE)
    assert re.search("(VII and VIII|VIII and VII) cannot be told apart", text)
    assert "III and I the parts share one intercept" in text and "WAIC and DIC are rough" in text
    assert "spatial.range (metres)" in text and (table.dtypes == "float64").all()
    assert not re.search(
        "buffer|mesh|WAIC", " ".join(sum((f.check() for f in readme_fits.values()), []))
    )


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    data = simulate().rename(columns={"a": "<b>a"}).assign(group=[HOSTILE, "!"] * 30)
    fits = sc.fit_types(
        "`<b>a` + b + c ~ u + group", data, field=coarse_field(), types=["II", "VIII"]
    )
    fits = {HOSTILE: fits["VIII"], "II": fits["II"]}
    sc.write_report(fits, path := tmp_path_factory.mktemp("report") / "report.html", data)
    return fits, path


def test_names_stay_text(report):
    fits, path = report
    shown = [fits[HOSTILE], fits[HOSTILE].model, sc.compare(fits)]
    for html in [path.read_text(encoding="utf-8"), *(one._repr_html_() for one in shown)]:
        assert "<script" not in html and "<b>" not in html and "&lt;" in html
    assert "<svg" in fits[HOSTILE].model.mesh._repr_html_()


@pytest.mark.slow
def test_the_report_in_a_browser(report):
    browsers = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not on the path")
    with browsers.sync_playwright() as driver:
        page = driver.chromium.launch(
            executable_path=chromium, args=["--disable-background-networking"]
        ).new_page()
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        for width in (390, 1200):
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(report[1].as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate("[...document.images].filter(one => one.naturalWidth).length") == 6
        assert HOSTILE in page.inner_text("body")
        assert all(url.startswith(("file:", "data:")) for url in requests)


def test_the_report_command(report, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulate().set_crs(3035).to_file("sites.gpkg")
    options = ["--formula", FORMULA, "--max-edge", "0.4"]
    assert main(["fit", "sites.gpkg", *options, "--rank", "1", "--save", "one.fit"]) == 0
    assert main(["report", "one.fit", "--grid", "sites.gpkg"]) == 0
    assert main(["report", "sites.gpkg", *options, "--types", "I,II", "--out", "both.html"]) == 0
    assert "<h2>Maps" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>Comparison" in (tmp_path / "both.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_report_prefers_the_tied_type_with_fewer_problems(readme_fits, meuse, tmp_path):
    assert "stands in for their intercepts" in readme_fits["VII"].check()[0]
    sc.write_report(readme_fits, tmp_path / "report.html", meuse.grid)
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    opening, maps, *_ = html.split("<h2>")[1:]
    assert re.search("VIII? and VIII? tie.* VIII is shown", opening) and "logistic-t" in opening
    assert (
        f"predicts {readme_fits['VIII'].scores()['r2']['shares']:.0%} of the variation" in opening
    )
    assert maps.startswith("Maps") and "expected shares" in maps
