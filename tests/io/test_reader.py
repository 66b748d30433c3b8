import gzip
import hashlib
import http.server
import threading
from functools import partial

import numpy as np
import pandas as pd
import pytest
from support import expects

import spatialcoda as sc
from spatialcoda.io import reader

CLEAN = """site,x,y,Fine sand,argilé,cover
Peña 1,1000.5,2000.25,12.5,87.5,None
Örby,1010.5,2100.75,40,60,grass
"c, d",1020.5,2200.5,1.125,,None
"""
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",").replace("c; d", "c, d")
EXPECTED = pd.DataFrame(
    {
        "site": ["Peña 1", "Örby", "c, d"],
        "x": [1000.5, 1010.5, 1020.5],
        "y": [2000.25, 2100.75, 2200.5],
        "Fine sand": [12.5, 40, 1.125],
        "argilé": [87.5, 60, np.nan],
        "cover": ["None", "grass", "None"],
    }
)
SAVINGS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
    },
    "semicolons": SEMICOLONS.encode("cp1252"),
    "tabs": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "declared": ("sep=;\r\n" + SEMICOLONS.replace("\n", "\r\n")).encode(),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "title": ("Soil survey, 2020\nYear,2020\n\n" + CLEAN + "\nSource: field notes\n").encode(),
    "padded title": ("Soil survey;;;;;\n;;;;;\n" + SEMICOLONS + ";;;;;\n").encode(),
    "units": CLEAN.replace("cover\n", "cover\n,m,m,%,%,\n").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n").encode(),
    "spaces": CLEAN.replace(",", " , ").replace("c ,  d", "c, d").encode(),
    "trailing commas": CLEAN.replace("\n", ",\n").encode(),
    "per cents": CLEAN.replace("12.5", "12.5%")
    .replace(",40,", ",40 %,")
    .replace(",,", ",NA,")
    .encode(),
    "thousands": SEMICOLONS.replace("1000,5", "1.000,5").replace("2100,75", "2 100,75").encode(),
    "dashes as units": CLEAN.replace("cover\n", "cover\n,-,-,-,-,\n").encode(),
    "total": (CLEAN + "Total,3031.5,6301.5,53.625,147.5,\n").encode(),
    "gzip": gzip.compress(CLEAN.encode()),
}


def read(tmp_path, content, **options):
    (tmp_path / "sites.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return sc.read_sites(tmp_path / "sites.csv", **options)


def assert_clean(sites):
    pd.testing.assert_frame_equal(pd.DataFrame(sites.drop(columns="geometry")), EXPECTED)
    np.testing.assert_array_equal(sites.get_coordinates(), EXPECTED[["x", "y"]])


@pytest.mark.parametrize("name", SAVINGS)
@expects("Skipped lines", "UTF-8")
def test_text_as_people_save_it(name, tmp_path):
    assert_clean(read(tmp_path, SAVINGS[name]))


@pytest.mark.parametrize("suffix", ["xlsx", "gpkg", "geojson", "shp"])
@expects("Skipped lines", "pass layer=")
def test_other_formats(suffix, tmp_path):
    path = tmp_path / f"sites.{suffix}"
    if suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"About": ["Soils"]}).to_excel(book, sheet_name="notes")
            EXPECTED.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
            book.sheets["data"]["A1"] = "Soil survey"
    else:
        read(tmp_path, CLEAN, crs=3035).to_file(path)
    assert_clean(sc.read_sites(path))
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(sc.DataError, match="Cannot read"):
        sc.read_sites(path)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Grünland am Südhang", "Lössböden"]),
        ("cp1251", ["Чернозём южный", "Подзолистая почва"]),
        ("cp1250", ["Łódź północ", "Białystok wschód"]),
    ],
)
def test_other_code_pages(encoding, names, tmp_path):
    text = "soil,x,y\n" + "".join(f"{name},1,2\n" for name in names)
    with pytest.warns(
        sc.SpatialCodaWarning, match=f"{encoding}, which gives '{names[0].split()[0]}'"
    ):
        assert list(read(tmp_path, text.encode(encoding)).soil) == names


@expects("Replaced", "below detection")
def test_cells_below_a_limit_reach_the_zero_treatment(tmp_path):
    sites = read(tmp_path, "x;y;Cd;Zn\n0;0;<0,05;10\n1;0;0,3;8\n0;1;< 0,1;5\n1;1;0,2;9\n")
    np.testing.assert_array_equal(
        sites[["Cd", "Cd_limit"]].T, [[0, 0.3, 0, 0.2], [0.05, np.nan, 0.1, np.nan]]
    )
    shares = sc.Model("Cd + Zn ~ 1", sites).latent.rows.values
    np.testing.assert_allclose(shares[[0, 2], 0], [0.65 * 0.05 / 10, 0.65 * 0.1 / 5])


@pytest.mark.parametrize(
    ("header", "crs"),
    [
        ("LAT,Long", 4326),
        ("decimalLatitude,decimalLongitude", 4326),
        ("Latitude (°N),Longitude (°E)", 4326),
        ("Northing,Easting", None),
        ("Ycoord,Xcoord", None),
        ("POINT_Y,POINT_X", None),
        ("y_utm,x_utm", None),
    ],
)
def test_usual_coordinate_names(header, crs, tmp_path):
    sites = read(tmp_path, f"{header},a\n50,10,1\n51,11,2\n")
    assert sites.crs == crs and list(sites.geometry.x) == [10, 11]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x\ty\ta\n1\t2\t1,234\n3\t4\t2,500\n", "'1,234' is ambiguous"),
        ("x,y,a\n1,2,3\n1,2,3,5\n4,5,6\n", "Lines 3 have more cells"),
        ("1,2,3\n4,5,6\n", "no header"),
        ("a,b\n1,2\n", "no coordinate columns"),
        ("x_km,x_m,y\n1,2,3\n", "could be the coordinates"),
        ("lon,lat\n10,120\n", "swapped"),
        ("x,y\n1,2\n3,4\nwest,2\n", "'x' must hold numbers"),
        ('x,y,a\n1,2,"open\n3,4,b\n5,6,c\n', "quotation mark"),
        ("", "no table"),
        (bytes(range(256)), "not a text table|encoding="),
    ],
)
@expects("UTF-8")
def test_ambiguous_files_name_the_cause(content, message, tmp_path):
    with pytest.raises(sc.DataError, match=message):
        read(tmp_path, content)


def test_options_and_the_size_limit(tmp_path, monkeypatch):
    sites = read(
        tmp_path,
        "e\tn\ta\tid\n1\t2\t1,234\t007\n3\t4\t-9999\t010\n",
        x="e",
        y="n",
        decimal=",",
        missing=["-9999"],
    )
    np.testing.assert_array_equal(sites.a, [1.234, np.nan])
    assert list(sites["id"]) == ["007", "010"]
    monkeypatch.setattr(reader, "LARGEST_FILE", 50)
    with pytest.raises(sc.DataError, match="limit"):
        read(tmp_path, CLEAN)


def test_a_download_is_checked(tmp_path, monkeypatch):
    (tmp_path / "sites.csv").write_text(CLEAN, encoding="utf-8")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr("pooch.os_cache", lambda _: tmp_path / "cache")
        monkeypatch.setattr(
            sc.datasets, "_ARABIDOPSIS_URL", f"http://127.0.0.1:{server.server_port}/sites.csv"
        )
        with pytest.raises(sc.DataError, match="verify"):
            sc.datasets.fetch_arabidopsis()
        digest = hashlib.sha256((tmp_path / "sites.csv").read_bytes()).hexdigest()
        monkeypatch.setattr(sc.datasets, "_ARABIDOPSIS_HASH", f"sha256:{digest}")
        assert_clean(sc.datasets.fetch_arabidopsis())
        server.shutdown()


def test_a_few_accents_may_mislead_the_detector_and_the_encoding_settles_it(tmp_path):
    with pytest.warns(sc.SpatialCodaWarning, match="gives 'argilé'.*encoding="):
        read(tmp_path, CLEAN.encode("cp1252"))
    assert_clean(read(tmp_path, CLEAN.encode("cp1252"), encoding="cp1252"))
