"""What a file declares is kept: its types, keys, formats and encoding."""

import csv
import datetime

import geopandas
import numpy as np
import openpyxl
import pandas as pd
import pytest
import shapely
from support import expects

import spatialcoda as sc
from spatialcoda.io.writing.formats import write_table

TEXT = {"plot": ["1.10", "1.1", "1.2"], "sample": ["1E5", "n/a", "3"], "zone": ["1", "2", "3"]}


def sites(**columns):
    return geopandas.GeoDataFrame(columns, geometry=shapely.points([1, 2, 3], 4), crs=4326)


def workbook(folder, cells, number_format="General"):
    book = openpyxl.Workbook()
    book.active.append(["x", "y", "value"])
    for number, cell in enumerate(cells):
        book.active.append([number, 2.5, cell])
    book.active["C2"].number_format = number_format
    book.save(folder / "sites.xlsx")
    return sc.read_table(folder / "sites.xlsx")


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "xlsx"])
def test_text_stays_text_unless_it_holds_what_no_number_can(suffix, tmp_path):
    path = tmp_path / f"sites.{suffix}"
    write_table(sites(**TEXT, lead=["<5", "7", "9"], depth=[1.5, 2, 3]), path)
    with pytest.warns(sc.SpatialCodaWarning, match="below detection"):
        found = sc.read_table(path)
    assert found[list(TEXT)].to_dict("list") == TEXT and list(found["lead"]) == [0, 7, 9]
    with pytest.warns(sc.SpatialCodaWarning, match="below detection"):
        assert list(sc.read_table(path, decimal=".")["zone"]) == [1, 2, 3]


@pytest.mark.parametrize("others", [["peat", "loam"], [1.5, 2]])
def test_a_workbooks_errors_are_missing(others, tmp_path):
    with pytest.warns(sc.SpatialCodaWarning, match="2 cells with errors.* 'value'"):
        found = workbook(tmp_path, ["#N/A", *others, "#DIV/0!"])["value"]
    assert list(found.isna()) == [True, False, False, True] and list(found[1:3]) == others


@pytest.mark.parametrize(
    ("number_format", "cells", "limits"),
    [
        ('0.0" % DM"', [7.5, "<5"], [np.nan, 5]),
        ("0.0%", [0.075, "<5"], [np.nan, 0.05]),
        ('"<"0.00', [0.05, 0.3], [0.05, np.nan]),
        ("\\<0.00", [0.05, 0.3], [0.05, np.nan]),
    ],
)
@expects("below detection")
def test_a_number_format_says_what_a_cell_means(number_format, cells, limits, tmp_path):
    found = workbook(tmp_path, cells, number_format)
    np.testing.assert_array_equal(found["value_limit"], limits)
    np.testing.assert_array_equal(found["value"] == 0, np.isfinite(limits))


def test_a_sheet_that_is_all_text_declares_nothing(tmp_path):
    pd.DataFrame({"x": ["1", "2"], "pH": ["4.5", "6"]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert sc.read_table(tmp_path / "a.xlsx").to_dict("list") == {"x": [1, 2], "pH": [4.5, 6]}


def test_a_workbooks_dates_are_dates(tmp_path):
    days = [datetime.date(2016, 4, 15), None, datetime.datetime(2016, 4, 16, 12)]
    found = workbook(tmp_path, days, "dd.mm.yyyy")["value"]
    assert found.dtype.kind == "M" and list(found.dt.day.fillna(0)) == [15, 0, 16]


@pytest.mark.parametrize(
    ("key", "values"), [("cell_id", [1, 2, 3]), ("cell_id", [7, 9, 40]), ("fid", [1, 2, 5])]
)
def test_a_primary_key_is_kept(key, values, tmp_path):
    sites(**{key: values}).to_file(tmp_path / "in.gpkg", layer_options={"FID": key})
    write_table(sc.read_sites(tmp_path / "in.gpkg"), tmp_path / "out.gpkg")
    assert sc.read_sites(tmp_path / "out.gpkg").drop(columns="geometry").to_dict("list") == {
        key: values
    }


@pytest.mark.parametrize("encoding", ["utf-8", "cp1251"])
def test_a_shapefile_takes_the_encoding_that_is_named(encoding, tmp_path):
    sites(soil=["лес", "луг", "пашня"]).to_file(tmp_path / "a.shp", encoding=encoding)
    (tmp_path / "a.cpg").unlink()
    assert list(sc.read_sites(tmp_path / "a.shp", encoding=encoding)["soil"]) == [
        "лес",
        "луг",
        "пашня",
    ]


def test_a_long_japanese_file(tmp_path):
    text = "soil,x,y\n" + "黒ボク土の水田,1,2\n褐色森林土,3,4\n" * 20_000
    (tmp_path / "a.csv").write_bytes(text.encode("cp932"))
    with pytest.warns(sc.SpatialCodaWarning, match="gives '黒ボク土の水田'"):
        assert sc.read_table(tmp_path / "a.csv")["soil"].iloc[-1] == "褐色森林土"


@pytest.mark.parametrize(
    ("units", "differ"), [("%,ppm,ppm", True), ("mg/kg,ppm,µg/g", False), ("g/kg,%,m", True)]
)
def test_units_that_differ_are_named(units, differ, tmp_path):
    (tmp_path / "a.csv").write_text(f"Fe,Cu,Zn\n{units}\n2.1,30,90\n3,20,80\n1,10,70\n", "utf-8")
    with pytest.warns(sc.SpatialCodaWarning, match="Skipped") as caught:
        sc.read_table(tmp_path / "a.csv")
    assert ("units differ: 'Fe' is in" in str(caught[0].message)) == differ


def test_a_long_polygon_and_an_empty_point_go_through_csv(tmp_path):
    limit, circle = csv.field_size_limit(), shapely.Point(181072.1, 333611.1).buffer(90, 1000)
    write_table(geopandas.GeoDataFrame({"k": [1, 2]}, geometry=[circle] * 2), tmp_path / "a.csv")
    assert sc.read_sites(tmp_path / "a.csv").geometry[1].equals(circle)
    assert csv.field_size_limit() == limit
    points = [shapely.Point(1, 2), shapely.Point()]
    write_table(geopandas.GeoDataFrame({"k": [1, 2]}, geometry=points), tmp_path / "b.csv")
    assert (tmp_path / "b.csv").read_text().split() == ["k,x,y", "1,1.0,2.0", "2,,"]
