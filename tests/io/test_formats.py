import datetime as dt
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from fastmsm.errors import DataError, DataWarning
from fastmsm.io import open_table, read_table

FILES = Path(__file__).parent / "files"
VISITS = pd.DataFrame(
    {
        "id": [1.0, 1.0, 2.0],
        "date": [dt.date(2019, 1, 5), None, dt.date(1965, 11, 23)],
        "state": ["Well", "Mild disease ", ""],
        "bmi": [23.1, np.nan, 31.25],
    }
)
DATED = VISITS.assign(date=pd.to_datetime(VISITS["date"]))
WRITERS = {
    "xlsx": lambda path: VISITS.to_excel(path, index=False),
    "parquet": lambda path: VISITS.set_index("id").to_parquet(path),
    "dta": lambda path: DATED.to_stata(path, write_index=False, convert_dates={"date": "td"}),
    "sav": lambda path: pyreadstat.write_sav(VISITS, str(path)),
    "xpt": lambda path: pyreadstat.write_xport(VISITS, str(path), file_format_version=5),
}
KINDS = [*WRITERS, "xls", "ods", "sas7bdat", "rds"]


@pytest.fixture
def visits(tmp_path):
    def path_of(kind):
        if kind not in WRITERS:
            return FILES / f"visits.{kind}"
        WRITERS[kind](tmp_path / f"visits.{kind}")
        return tmp_path / f"visits.{kind}"

    return path_of


@pytest.fixture
def workbook(tmp_path):
    def save(merge=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        if merge:
            sheet.merge_cells(merge)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


@pytest.mark.parametrize("kind", KINDS)
def test_every_format_gives_the_same_table(visits, kind):
    table = open_table(visits(kind))
    assert table.frame["id"].dtype == np.int64
    if kind == "sas7bdat":  # its dates have no format, so they are plain days since 1960
        assert not table.is_dates("date")
        assert_array_equal(table.numbers("date"), [21554, np.nan, 2153])
    else:
        assert table.frame["date"].dtype.kind == "M"
        assert_array_equal(table.days("date"), [17901, np.nan, -1500])
    assert table.frame["state"].fillna("?").tolist() == ["Well", "Mild disease", "?"]
    assert_array_equal(table.numbers("bmi"), [23.1, np.nan, 31.25])
    place = "row 4" if kind in ("xlsx", "xls", "ods") else "record 3"
    assert table.place(2) == f"visits.{kind}, {place}"


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_cut_short_is_refused(visits, saved, kind):
    data = visits(kind).read_bytes()
    with pytest.raises(DataError, match=r"can't be read as|cut short"):
        read_table(saved(data[: len(data) // 2 + 1], f"half.{kind}"))


def test_content_counts_for_more_than_the_suffix(visits, saved):
    assert len(read_table(saved(visits("xlsx").read_bytes(), "book.csv"))) == 3
    assert read_table(saved("a\tb\n1\t2\n", "text.xls")).to_dict("list") == {"a": [1], "b": [2]}


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [("sas7bdat", "pyreadstat", "sas"), ("rds", "rdata", "r"), ("parquet", "pyarrow", "parquet")],
)
def test_a_missing_library_is_named_with_its_extra(visits, monkeypatch, kind, module, extra):
    path = visits(kind)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf'pip install "fastmsm\[{extra}\]"'):
        read_table(path)


@pytest.mark.parametrize("kind", ["sav", "dta"])
def test_codes_are_given_unless_labels_are_asked_for(tmp_path, kind):
    path = tmp_path / f"coded.{kind}"
    labels = {"variable_value_labels": {"state": {1: "Well", 2: "Ill"}}}
    if kind == "sav":
        frame = pd.DataFrame({"state": [2.0, 1.0, 9.0]})
        pyreadstat.write_sav(frame, str(path), missing_ranges={"state": [9]}, **labels)
    else:
        frame = pd.DataFrame({"state": [2, 1, "a"]})
        pyreadstat.write_dta(frame, str(path), missing_user_values={"state": ["a"]}, **labels)
    assert_array_equal(open_table(path).numbers("state"), [2, 1, np.nan])
    codes, names = open_table(path, value_labels=True).labels("state")
    assert (codes.tolist(), names) == ([0, 1, -1], ["Ill", "Well"])


def test_sas_special_missings_zeros_and_code_pages(tmp_path, saved):
    frame = pd.DataFrame({"x": [0.0, np.nan, 2.0], "site": ["Z?rich"] * 3})
    pyreadstat.write_xport(frame, str(tmp_path / "a.xpt"), file_format_version=5)
    data = (tmp_path / "a.xpt").read_bytes()
    assert data.count(b"." + bytes(7)) == 1
    data = data.replace(b"." + bytes(7), b"A" + bytes(7)).replace(b"Z?r", b"Z\xfcr")
    with pytest.raises(DataError, match="encoding="):
        read_table(saved(data, "b.xpt"))
    table = open_table(saved(data, "b.xpt"), encoding="cp1252")
    assert_array_equal(table.numbers("x"), [0, np.nan, 2])
    assert table.labels("site")[1] == ["Zürich"]
    with pytest.raises(DataError, match="several data sets"):
        read_table(saved(data + data[240:], "c.xpt"))


def test_r_types_and_objects():
    with pytest.raises(DataError, match=r"'visits', 'sites'.*sheet="):
        read_table(FILES / "two.RData")
    table = open_table(FILES / "two.RData", sheet="visits")
    assert list(table.frame["site"].cat.categories) == ["Zürich", "Lyon"]
    assert_array_equal(table.days("seen"), [17901.5, np.nan, 18262.25])
    assert_array_equal(table.numbers("smoker"), [1, np.nan, 0])
    assert_array_equal(table.numbers("visits"), [2, np.nan, 1])
    assert_array_equal(read_table(FILES / "write_table.txt")["bmi"], [23.1, np.nan, 31.25])


COUNTS = [["age", 1, 2], [50, 7, "8"], [60, "1,5", "."]]


def test_a_table_is_found_on_an_untidy_sheet(workbook):
    rows = [[], ["Screening"], [], *([None, *row] for row in COUNTS), [], ["Source: registry"]]
    table = open_table(workbook(Notes=[["Read me"], ["Version", 2]], Data=rows))
    expected = pd.DataFrame({"age": [50, 60], "1": [7, 1.5], "2": [8, None]})
    pd.testing.assert_frame_equal(table.frame, expected)
    assert table.place(1) == "book.xlsx, sheet 'Data', row 6"


def test_the_user_chooses_among_sheets(workbook):
    path = workbook(Men=COUNTS, Women=[*COUNTS, [70, 1, 1]])
    with pytest.raises(DataError, match=r"'Men', 'Women'.*--sheet Men"):
        read_table(path)
    assert len(read_table(path, sheet="women")) == 3
    with pytest.raises(DataError, match="Did you mean 'Women'"):
        read_table(path, sheet="Woman")


def test_a_formula_error_is_not_taken_for_missing(workbook):
    path = workbook(Data=[["age", "bmi"], [50, 20], [60, "#DIV/0!"], [70, "#N/A"]])
    with pytest.raises(DataError, match="row 3: '#DIV/0!'"):
        open_table(path).numbers("bmi")


def test_merged_ids_are_repeated(workbook):
    path = workbook(merge="A2:A3", Data=[["id", "time"], [7, 0], [None, 1], [8, 0]])
    with pytest.warns(DataWarning, match="row 2: a merged cell"):
        assert read_table(path)["id"].tolist() == [7, 7, 8]
