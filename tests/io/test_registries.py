"""What registries export: each gives the clean result, or a message that names the cause."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastmsm as fm
from fastmsm.io import load_table, open_table
from fastmsm.io.cells import placeholders_among
from fastmsm.studies.panel.clock import read_times
from fastmsm.studies.panel.gaps import gaps_complaint

RNG = np.random.default_rng(0)
DAYS = np.sort(RNG.integers(0, 2000, (40, 3))).ravel()
SUBJECT = np.repeat(np.arange(40), 3).astype(np.int32)
DATES = pd.Series(pd.Timestamp("2015-01-01") + pd.to_timedelta(DAYS, "D"))
BORN = pd.Series(pd.Timestamp("1920-06-01") + pd.to_timedelta(SUBJECT * 300, "D"))


def times(time, unit="days", origin=None, dayfirst=None, **columns):
    table = load_table(pd.DataFrame({"t": time, **columns}))
    return read_times(table, "t", SUBJECT, unit, origin, dayfirst)[0]


def test_options_of_the_clock_are_never_ignored():
    with pytest.warns(fm.DataWarning, match="unit='years' has no effect"):
        assert_array_equal(times(DAYS, "years"), DAYS)
    for time, unit in (DAYS, None), (DATES, "days"):
        with pytest.warns(fm.DataWarning, match="dayfirst= has no effect"):
            times(time, unit, dayfirst=True)
    with pytest.raises(fm.DataError, match=r"origin= is for dates.*durations"):
        times(pd.to_timedelta(DAYS, "D"), origin="2015-01-01")
    assert_array_equal(times(DATES, origin="02/01/2015", dayfirst=True), DAYS - 1)


@pytest.mark.parametrize("option", [{"sheet": "a"}, {"value_labels": True}])
def test_options_of_another_format_are_never_ignored(saved, option):
    with pytest.warns(fm.DataWarning, match=f"{next(iter(option))}=.* has no effect on data.csv"):
        fm.read_table(saved("a,b\n1,2\n"), **option)


@pytest.mark.parametrize("spelling", ["%Y-%m-%d", "%d/%m/%Y", "%Y%m%d"])
@pytest.mark.parametrize("unknown", ["1900-01-01", "9999-12-31", "1899-12-30"])
def test_placeholder_dates_are_refused(spelling, unknown):
    time = DATES.dt.strftime(spelling)
    time[4] = pd.Timestamp(unknown).strftime(spelling)
    with pytest.raises(fm.DataError, match=f"row 4: '{time[4]}'.*placeholder"):
        times(time)


def test_dates_apart_from_the_rest_are_warned_of():
    for slip, word in (
        ("1970-01-01", "placeholder"),
        ("2030-12-31", "placeholder"),
        ("2105-03-04", "slip"),
    ):
        with pytest.warns(fm.DataWarning, match=f"row 4: '{slip}.*{word}"):
            times(DATES.mask(DATES.index == 4, pd.Timestamp(slip)))
    with pytest.warns(fm.DataWarning, match="'1900-01-01.*'born'.*3 rows"):
        times(DATES, origin="born", born=BORN.mask(SUBJECT == 2, pd.Timestamp("1900-01-01")))
    times(DATES, origin="born", born=pd.to_datetime(pd.Series(1921 + SUBJECT).astype(str)))
    times(pd.to_datetime(DAYS - np.repeat(DAYS[::3], 3), unit="D"))  # all start in 1970


@pytest.mark.parametrize("code", [9999, -999, 99_999])
def test_a_code_for_an_unknown_time_is_warned_of(code):
    months = DAYS / 30
    with pytest.warns(fm.DataWarning, match=f"row 4: '{code}.0'.*not known"):
        times(np.where(np.arange(120) == 4, code, months), None)
    for honest in [0, 1, 9], [-1, 0, 1], [0, 99, 0], [40, 77, 99]:
        times(np.tile(honest, 40), None)


def test_a_code_for_an_unknown_covariate_is_warned_of_in_partitions():
    people = pd.DataFrame({"age": 1.0, "state": 1 + DAYS % 2, "bmi": 20 + DAYS % 9})
    people.loc[4, "bmi"] = 999
    with pytest.warns(fm.DataWarning, match="partition 0, row 4: '999'"):
        fm.Model(["1>2"], "bmi").fit(fm.CrossSection(dd.from_pandas(people, npartitions=2)))


def test_years_and_months_are_no_clock():
    with pytest.warns(fm.DataWarning, match="a year and a month"):
        times(DATES.dt.strftime("%Y%m").astype(int), None)
    times(DAYS + 200_000, None)


def test_a_mark_for_a_missing_id_is_not_one_subject_in_silence():
    with pytest.warns(fm.DataWarning, match=r"row 1: '\?'.*missing id"):
        load_table(pd.DataFrame({"id": ["P1", "?", "P2", "?"]})).groups("id")


def test_missing_removes_a_placeholder_from_a_workbook(tmp_path):
    dates = DATES.mask(DATES.index == 4, pd.Timestamp("1904-01-01"))
    pd.DataFrame({"id": SUBJECT, "t": dates}).to_excel(tmp_path / "a.xlsx", index=False)
    read = fm.read_table(tmp_path / "a.xlsx", missing=["1904-01-01"])
    assert np.flatnonzero(read.t.isna()).tolist() == [4]


@pytest.mark.parametrize("slip", [20201340, 0, 2020315])
def test_one_bad_compact_date_does_not_make_numbers_of_the_rest(slip):
    time = DATES.dt.strftime("%Y%m%d").astype(int)
    with pytest.raises(fm.DataError, match=f"row 4: '{slip}'"):
        times(time.mask(time.index == 4, slip))


def test_birth_dates():
    ages = (DATES - BORN).dt.days
    assert_array_equal(times(DATES, origin="born", born=BORN.where(BORN.index % 3 == 1)), ages)
    with pytest.raises(fm.DataError, match="rows 3, 4: origin='born' is 1921-03-28 and 1931-03-28"):
        times(DATES, origin="born", born=BORN.mask(BORN.index == 4, pd.Timestamp("1931-03-28")))
    with pytest.warns(fm.DataWarning, match="no century"):
        assert_array_equal(times(DATES, origin="born", born=BORN.dt.strftime("%d%b%y")), ages)
    with pytest.warns(fm.DataWarning, match="wrong century"):
        times(DATES, origin="born", born=BORN + pd.DateOffset(years=100))


@pytest.mark.parametrize(
    "ids",
    [
        ["P007", "p007"],
        ["P007", "P7"],
        ["12.0", "012"],
        ["A 1", "A1"],
        ["P-7", "P07"],
        ["a1", "a1\u00ad"],
    ],
)
def test_ids_spelled_in_two_ways_are_warned_of(ids):
    with pytest.warns(fm.DataWarning, match=f"row 1: .*differs from the id '{ids[0]}'"):
        load_table(pd.DataFrame({"id": ids})).groups("id")
    honest = ["P1", "P10", "P100", "P101", "P11", "P0", "P", "1-01", "10-1"]
    assert load_table(pd.DataFrame({"id": honest})).groups("id")[1].tolist() == honest


def test_ids_that_were_rounded_are_warned_of(saved):
    for data in saved("id,x\n1.23457E+11,1\n1.23458E+11,2\n"), pd.DataFrame({"id": [1e19, 2e19]}):
        with pytest.warns(fm.DataWarning, match="rounded"):
            load_table(data).groups("id")
    load_table(saved("id,x\n123457000000,1\n123457000001,2\n")).groups("id")


def test_a_dash_is_a_placeholder_unless_it_is_a_sign():
    assert placeholders_among(["F", "M", "-", "?", "n.a.", "None"]) == ["-", "?", "n.a."]
    assert placeholders_among(["+", "-", "?"]) == ["?"]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_value_labels_leave_numbers_as_numbers(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    data = pd.DataFrame({"age": [50, 61, 72, 99], "sex": [1, 2, 9, 1]})
    labels = {"age": {99: "unknown"}, "sex": {1: "M", 2: "F", 9: "not stated"}}
    getattr(pyreadstat, f"write_{suffix}")(data, str(path), variable_value_labels=labels)
    with pytest.warns(fm.DataWarning, match="leaves column 'age' as numbers.*99 is 'unknown'"):
        assert fm.read_table(path, value_labels=True).age.tolist() == [50, 61, 72, 99]
    read = fm.read_table(path, value_labels=True, missing=["unknown", 9])
    assert_array_equal(read.age, [50, 61, 72, np.nan])
    assert read.sex.dropna().tolist() == ["M", "F", "M"]


def test_rows_after_a_concat_are_told_apart():
    part = pd.DataFrame({"x": [1, 2, 3]})
    table = load_table(pd.concat([part, part]))
    assert table.place(1, 4) == "rows 1, 4 by position"
    assert table.take([4]).place(0) == "row 4 by position"


LONG_IDS = [10**19 + 1, 10**19 + 2, 10**19 + 1]
ARROW = pa.table(
    {
        "id": pa.array(map(Decimal, LONG_IDS), pa.decimal128(20)),
        "dose": pa.array([Decimal("1.50"), None, Decimal("2.25")]),
        "site": pa.array(["b", "a", None], getattr(pa, "string_view", pa.string)()),
        "grade": pa.DictionaryArray.from_arrays([1, 0, None], ["low", "high"], ordered=True),
        "date": pa.array([2, None, -1], pa.date32()),
        "n": pa.array([1, None, 3], pa.int8()),
    }
)
POLARS = pl.DataFrame(ARROW).with_columns(
    pl.Series("id", LONG_IDS, pl.Int128), pl.col("grade").cast(pl.Enum(["low", "high"]))
)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ARROW,
        lambda: POLARS,
        POLARS.lazy,
        lambda: ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    ],
    ids=["Arrow", "Polars", "lazy", "pandas on Arrow"],
)
def test_types_of_other_libraries_keep_their_meaning(make):
    table = load_table(make())
    assert table.groups("id")[0].tolist() == [0, 1, 0]
    assert_array_equal(table.numbers("dose"), [1.5, np.nan, 2.25])
    assert table.labels("site")[0].tolist() == [0, 1, -1]
    assert table.frame.grade.cat.categories.tolist() == ["low", "high"]
    assert table.frame.grade.cat.codes.tolist() == [1, 0, -1]
    assert_array_equal(table.days("date"), [2, np.nan, -1])
    assert_array_equal(table.numbers("n"), [1, np.nan, 3])


def test_decimal_ids_in_parquet_and_a_folder_without_dask(tmp_path, monkeypatch):
    data = pd.DataFrame({"subject": map(Decimal, LONG_IDS), "time": 1.5, "state": [1, 1, 2]})
    data.to_parquet(tmp_path / "file.parquet")
    data.to_parquet(tmp_path / "folder", partition_cols=["state"])
    (tmp_path / "folder" / "_SUCCESS").touch()
    monkeypatch.setitem(sys.modules, "dask", None)
    monkeypatch.setattr("fastmsm.studies.partitioned._IN_MEMORY", 0)
    for name in "file.parquet", "folder":
        table = fm.Panel(tmp_path / name).table
        assert table.groups("subject")[0].tolist() == [0, 1, 0]
        assert table.labels("state")[1] == ["1", "2"]


def test_reading_on_threads_leaves_the_warning_filters_alone(saved):
    files = Path(__file__).parent / "files"
    paths = [saved("id,t,sex\n" + "1,0.5,F\n" * 3000), files / "visits.rds", files / "visits.xls"]
    for path in paths:
        fm.read_table(path)  # a library may add a filter as it is imported
    before, pause = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(fm.read_table, paths * 12))
    finally:
        sys.setswitchinterval(pause)
    assert warnings.filters == before


@pytest.mark.parametrize(
    "spelling", ["%Y-%m-%d %H:%M:%S", "%d%b%Y:%H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]
)
def test_long_columns_of_timestamps(saved, spelling):
    when = pd.Series(pd.Timestamp("2010-01-01") + pd.to_timedelta(RNG.integers(0, 3e8, 6000), "s"))
    cells = when.dt.strftime(spelling).mask(when.index == 17, "NA")
    path = saved(pd.DataFrame({"id": when.index, "t": cells}).to_csv(index=False))
    assert_array_equal(fm.read_table(path).t, when.mask(when.index == 17))


@pytest.mark.parametrize(
    "note", ["\nSource: the registry", "* one left,,", "\n\nNotes: a\n* b\n\n"]
)
def test_a_long_file_with_notes_and_empty_lines(saved, monkeypatch, note):
    rows = [f"{i},{i / 8},F" for i in range(3000)]
    path = saved("\n".join(["id,t,sex", *rows[:2500], "", "", *rows[2500:], note]))
    monkeypatch.setattr("fastmsm.io.text._read_any", None)  # which is several times slower
    table = open_table(path)
    assert_allclose(table.numbers("t"), np.arange(3000) / 8)
    assert table.place(2499, 2500, 2999) == "data.csv, lines 2501, 2504, 3003"


@pytest.mark.parametrize("order", ["noise", "state", "backwards"])
def test_honest_rows_that_start_from_0_are_not_taken_for_gaps(order):
    model = fm.Model(["1>2", "2>1"])
    visits = np.cumsum(RNG.uniform(0.5, 2, (80, 7)) * (np.arange(7) > 0), axis=1)
    data = model.simulate({"1>2.rate": 0.2, "2>1.rate": 0.2}, 80, visits=visits)

    def complaint(rows):
        subject, state = (rows.subject - 1).to_numpy(), rows.state.to_numpy()
        return gaps_complaint(
            load_table(rows), subject, range(80), rows.time.to_numpy(), True, state
        )

    gaps = data.assign(time=data.groupby("subject").time.diff().fillna(0))
    assert "look like gaps" in complaint(gaps)
    data = data.assign(noise=RNG.random(len(data)), backwards=-data.time, later=data.time > 0)
    assert not complaint(data.sort_values(["subject", "later", order, "noise"]))
