import datetime as dt
import pickle
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fastmsm.errors import DataError, DataWarning
from fastmsm.io import load_table, open_table

NAN = np.nan


def column(values, dtype=None):
    return load_table(pd.DataFrame({"x": pd.Series(values, dtype=dtype)}))


def day(year, month, date):
    return (dt.date(year, month, date) - dt.date(1970, 1, 1)).days


def test_later_edits_of_the_frame_do_not_reach_the_table():
    frame = pd.DataFrame({"x": [1.0, 2.0]})
    table = load_table(frame)
    frame.loc[0, "x"] = 9.0
    assert table.numbers("x").tolist() == [1, 2]
    assert load_table(table) is table


def test_other_kinds_of_data_are_refused():
    with pytest.raises(DataError, match="not dict"):
        load_table({"x": [1]})


def test_polars_columns_keep_their_meaning():
    frame = pl.DataFrame(
        {
            "id": [2**60 + 1, 2**60 + 2, None],
            "grade": pl.Series(["b", None, "a"], dtype=pl.Enum(["b", "a"])),
            "site": pl.Series(["x", "y", None], dtype=pl.Categorical),
            "date": [dt.date(1970, 1, 3), None, dt.date(1969, 12, 31)],
            "sure": [True, None, False],
            "dose": [Decimal("1.5"), None, Decimal("2.0")],
            "unused": [[1], [2, 3], []],
        }
    )
    table = load_table(frame)
    assert table.groups("id")[1].tolist() == [2**60 + 1, 2**60 + 2]
    assert list(table.frame["grade"].cat.categories) == ["b", "a"]
    assert table.labels("site")[0].tolist() == [0, 1, -1]
    assert_array_equal(table.days("date"), [2, NAN, -1])
    assert table.flags("sure").tolist() == [True, False, False]
    assert_array_equal(table.numbers("dose"), [1.5, NAN, 2])
    with pytest.raises(DataError, match="is not a number"):
        table.numbers("unused")


def test_polars_needs_no_pyarrow_and_no_reader_is_loaded_early():
    code = """
import sys
sys.modules["pyarrow"] = None
import polars, fastmsm.io
assert fastmsm.io.load_table(polars.DataFrame({"s": ["a", None]})).labels("s")[1] == ["a"]
assert not {"openpyxl", "python_calamine", "pyreadstat", "rdata"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_names_match_exactly_or_else_loosely():
    table = load_table(pd.DataFrame([[1] * 6], columns=[" Age ", "t", "T", 1, "n", "n"]))
    assert [table.resolve(name) for name in ("age", "t", "T", "1")] == [" Age ", "t", "T", 1]
    assert table.has("AGE") and not table.has("sex")
    with pytest.raises(DataError, match="2 columns that could be 'n'"):
        table.numbers("n")
    with pytest.raises(DataError, match="Did you mean ' Age '"):
        table.resolve("ages")


def test_places_survive_taking_and_pickling(saved):
    assert load_table(pd.DataFrame({"x": [1, 2]}, index=[7, 9])).take([1]).place(0) == "row 9"
    table = load_table(saved('Title\n\na,b\n1,"two\nlines"\n\n2,x\n3,y\n'))
    taken = pickle.loads(pickle.dumps(table.take([2, 1, 0])))
    assert taken.place(0, 1, 2) == "data.csv, lines 8, 7, 4"
    assert table.take(np.array([False, True, False])).place(0) == "data.csv, line 7"


@pytest.mark.parametrize(
    ("values", "dtype"),
    [
        ([1, None, 0], "Int64"),
        ([1, None, 0], "Float32"),
        ([True, None, False], "boolean"),
        ([" 1.0", ".", "0e0"], None),
        ([1, "NA", False], object),
        ([1, None, 0], "category"),
    ],
)
def test_numbers_and_flags_of_every_type(values, dtype):
    table = column(values, dtype)
    assert_array_equal(table.numbers("x"), [1, NAN, 0])
    assert table.flags("x").tolist() == [True, False, False]


@pytest.mark.parametrize("bad", ["<5", "1,5", "1_0", "inf", np.inf, dt.date(2020, 1, 1)])
def test_a_bad_number_is_named_with_its_place(bad):
    with pytest.raises(DataError, match=f"row 2: '{bad}' in column 'x' is not"):
        column([1, 1, bad], object).numbers("x")


def test_dates_are_not_numbers():
    with pytest.raises(DataError, match="is a date"):
        column(pd.to_datetime(["2020-01-01"])).numbers("x")


def test_labels_merge_spellings_and_ids_do_not():
    codes, labels = column([2, "1", 1.0, " 2 ", None, " ", "None"], object).labels("x")
    assert (codes.tolist(), labels) == ([0, 1, 1, 0, -1, -1, 2], ["2", "1", "None"])
    with pytest.warns(DataWarning, match="'7' in column 'x' differs from the id '007'"):
        codes, ids = column(["007", "7", " 7", ""]).groups("x")
    assert (codes.tolist(), ids.tolist()) == ([0, 1, 1, -1], ["007", "7"])
    assert list(map(str, column([7.0, NAN]).groups("x")[1])) == ["7"]


@pytest.mark.parametrize("rows", [1, 3000])
def test_ids_that_may_have_lost_a_last_zero_are_warned_of(saved, rows):
    table = open_table(saved("id,age\n" + "1,50\n" * rows + "1.1,50\n1.10,60\n"))
    with pytest.warns(DataWarning, match=rf"line {rows + 2}: '1.1' in column 'id' is an id"):
        table.groups("id")
    lettered = open_table(saved("id,age\n" + "a1,50\n" * rows + "a1.1,50\na1.10,60\n"))
    assert lettered.groups("id")[1].tolist() == ["a1", "a1.1", "a1.10"]


def test_flags_in_words():
    assert column(["Yes", "n", " TRUE", ""]).flags("x").tolist() == [True, False, True, False]
    with pytest.raises(DataError, match="row 1: '2' in column 'x' is neither"):
        column([1, 2]).flags("x")


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.dates(dt.date(1850, 1, 1), dt.date(2099, 1, 1)), max_size=4))
def test_every_spelling_gives_the_same_days(dates):
    dates = [*dates, dt.date(2020, 3, 25)]  # this one shows the order
    expected = [day(d.year, d.month, d.day) for d in dates]
    spellings = (
        "%F|%Y%m%d|%Y/%m/%d|%d/%m/%Y|%m/%d/%Y|%d.%m.%Y|%d%b%Y|%d-%b-%Y|%B %d, %Y|%a %d %B %Y"
    )
    columns = [[d.strftime(s) for d in dates] for s in spellings.split("|")]
    for values in [*columns, dates, [int(d.strftime("%Y%m%d")) for d in dates]]:
        assert column(values).is_dates("x")
        assert column(values).days("x").tolist() == expected


@pytest.mark.parametrize(
    "moment",
    [
        "1970-01-02T18:00:00Z",
        "1970-01-02 20:30:00+02:30",
        "02JAN1970:18:00:00",
        "2 Jan 1970 6:00 PM",
        pd.Timestamp("1970-01-02 19:00", tz="Europe/Paris"),
    ],
)
def test_times_of_day_count(moment):
    assert_array_equal(column([moment, None]).days("x"), [1.75, NAN])


def test_day_or_month_first_is_never_guessed(saved):
    path = saved("id,date\n1,01/02/2020\n2,03/04/2020\n")
    with pytest.raises(DataError, match=r"line 2: '01/02/2020'.*dayfirst=True"):
        load_table(path).days("date")
    assert load_table(path).days("date", dayfirst=False)[0] == day(2020, 1, 2)
    assert open_table(path, dayfirst=True).days("date")[0] == day(2020, 2, 1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["13/01/2020", "01/13/2020"], "row 1.*month first"),
        (["2020-01-01", "2021-02-29"], "row 1.*not a day of the calendar"),
        (["2020-01-01", "spring"], "row 1.*not a date"),
        ([dt.date(2020, 1, 2), "13/02/2020"], "swapped"),
    ],
)
def test_bad_dates_are_refused(values, message):
    with pytest.raises(DataError, match=message):
        column(values, object).days("x")


def test_assumptions_about_dates_are_reported(saved):
    with pytest.warns(DataWarning, match="no century"):
        assert column(["05MAR99", "05MAR15"]).days("x").tolist() == [
            day(1999, 3, 5),
            day(2015, 3, 5),
        ]
    serial = load_table(saved("id,visit_date\n1,43470\n"))
    assert not load_table(serial.frame).is_dates("visit_date")
    assert serial.is_dates("visit_date")
    with pytest.warns(DataWarning, match="2019-01-05"):
        assert serial.days("visit_date")[0] == day(2019, 1, 5)


@pytest.mark.parametrize("values", [[0.5, 2], [43470], ["1", "2.5"], ["1-2-3"], [NAN], []])
def test_times_are_not_dates(values):
    assert not column(values).is_dates("x")
