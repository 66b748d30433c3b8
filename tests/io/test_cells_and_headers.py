import shutil
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import expects

import spatialcoda as sc

HEAD, BODY = "id,x,y,sand\n", "A,1,2,30\nB,2,3,40\nC,3,4,50\nSD,4,5,60\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", **options):
        (tmp_path / "f.csv").write_bytes(text.encode(encoding))
        return sc.read_table(tmp_path / "f.csv", **options)

    return read


def warns(match):
    return pytest.warns(sc.SpatialCodaWarning, match=match)


def workbook(path, rows, per_cent=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in per_cent:
        book.active[cell].number_format = "0%"
    book.save(path / "f.xlsx")
    return path / "f.xlsx"


@pytest.mark.parametrize(
    "text",
    [
        HEAD + BODY.replace("SD", "D") + "Mean,2.5,3.5,45\nStd dev,1.3,1.3,12.9\n",
        HEAD + BODY.replace("SD", "D") + "\nn,4,4,4\nMin,1,2,30\nAverage:,2,3,45\nSD,1,1,13\n",
        HEAD + BODY + "Analysed by the lab, Leeds, 2020\n",
        HEAD + ",m,m,%\n,GPS,GPS,ISO 11277\n" + BODY,
        HEAD + "LOD,,,0.5\n" + BODY,
        ",x,y,sand\nname,m,m,%\n" + BODY,
    ],
)
def test_lines_around_the_table_are_skipped(text, read):
    with warns("Skipped"):
        table = read(text)
    assert list(table.columns[1:]) == ["x", "y", "sand"] and table.sand.tolist() == [30, 40, 50, 60]


def test_header_and_skip_settle_a_layout(read):
    assert len(read(HEAD + BODY + "Mean,5,6,70\n", skip=[])) == 5
    assert read("1,2\n3,4\n2019,2020\n5,6\n7,8\n9,9\n", skip=[0, -1], header=1)[
        "2020"
    ].tolist() == [6, 8]
    assert len(read("a,b,c,d\n" + HEAD + BODY, skip=1)) == 4
    with pytest.raises(sc.DataError, match="count lines"):
        read(HEAD + BODY, header="x")


def test_short_rows_warn_only_in_our_words(read):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert read("x,y,a,b\n1,2,3\n2,3,4\n").b.isna().all()
    assert {w.category for w in caught} == {sc.SpatialCodaWarning}


def test_codes_match_by_value_in_every_format(read, tmp_path):
    rows = [["x", "y", "z"], [1, 2, -9999.0], [2, 3, 5.5]]
    read("x,y,z\n1,2,-9999.0\n2,3,5.5\n")
    sc.read_sites(tmp_path / "f.csv", crs=3035).to_file(tmp_path / "f.gpkg")
    for path in (tmp_path / "f.csv", tmp_path / "f.gpkg", workbook(tmp_path, rows)):
        np.testing.assert_array_equal(sc.read_sites(path, missing=["-9999"]).z, [np.nan, 5.5])
    np.testing.assert_array_equal(
        read("x;z\n1;-9999,00\n2;5,5\n", missing=[-9999]).z, [np.nan, 5.5]
    )


def test_a_point_that_may_mark_thousands(read):
    text = "x;y;Zn\n1;2;1.022\n2;3;1.141\n3;4;640\n"
    with warns("decimal=','"):
        read(text)
    assert read(text, decimal=",").Zn.tolist() == [1022, 1141, 640]


def test_non_detects(read):
    with warns("4 cells below detection"):
        table = read("x;Cd\n1;n.d.\n2;<LOD\n3;bdl\n4;0,5\n5;<0,1\n")
    np.testing.assert_array_equal(table.Cd, [0, 0, 0, 0.5, 0])
    with pytest.raises(sc.DataError, match=r"row 1: 'lost'\."):
        sc.Model("Cd + x ~ 1", read("x;Cd\n1;0,2\n2;lost\n3;<0,1\n4;0,5\n"))


@expects("below detection")
def test_a_workbooks_numbers_stay_numbers(tmp_path):
    rows = [
        ["id", "v", "p", 2020],
        [1.1, 1.234, 0.2, 1],
        ["1a", "2,5", "<1%", 2],
        [7, 1 / 3, "5%", 3],
    ]
    table = sc.read_table(workbook(tmp_path, rows, ["C2"]), decimal=",", header=0)
    assert table["id"].tolist() == ["1.1", "1a", "7"] and table["2020"].tolist() == [1, 2, 3]
    np.testing.assert_allclose(table.v, [1.234, 2.5, 1 / 3], rtol=1e-15)
    np.testing.assert_array_equal(
        table[["p", "p_limit"]].T, [[0.2, 0, 0.05], [np.nan, 0.01, np.nan]]
    )


def test_a_zipped_folder(meuse, tmp_path):
    (tmp_path / "in" / "survey").mkdir(parents=True)
    meuse.sites.to_file(tmp_path / "in" / "survey" / "sites.shp")
    assert len(sc.read_sites(shutil.make_archive(tmp_path / "f", "zip", tmp_path / "in"))) == 155


@pytest.mark.parametrize("labels", [["农田", "林地", "草地"], ["水稻", "小麦", "玉米"]])
def test_a_few_chinese_labels(labels, read):
    with warns("encoding="):
        read("use,x,y\n" + "".join(f"{name},1,2\n" for name in labels), "gbk")


WORDS = 'x y Mean SD 1 2.5 1,234 1.022 <0.1 < 5% n.d. NA - 1e999 007 ٣ ² inf True " # a_limit a'
CELLS = st.sampled_from([*WORDS.split(), "", " "])
TABLES = st.builds(
    lambda rows, mark: "\n".join(map(mark.join, rows)).encode(),
    st.lists(st.lists(CELLS | st.text(max_size=3), max_size=5), max_size=7),
    st.sampled_from(",;\t "),
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(
    TABLES | st.binary(max_size=40),
    st.sampled_from([{}, {"decimal": ","}, {"missing": ["1"]}, {"header": 1}]),
)
# Damaged files may bring any warning.
@expects("")
def test_any_file_gives_a_table_or_a_data_error(tmp_path_factory, content, options):
    (path := tmp_path_factory.getbasetemp() / "fuzz.csv").write_bytes(content)
    try:
        table = sc.read_table(path, **options)
        sc.read_sites(path, **options)
    except sc.DataError:
        return
    assert isinstance(table, pd.DataFrame) and table.columns.is_unique and len(table)
