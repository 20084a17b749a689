import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from fastmsm.errors import DataError, DataWarning
from fastmsm.io import decode_text, open_table, read_table, text

HEAD = "id,state,bmi,cost\n"
BODY = "1,Well,23.5,1200\n1,Très mal,,80\n2,None,31.25,1045000\n"
CLEAN = HEAD + BODY
EXPECTED = pd.DataFrame(
    {
        "id": [1, 1, 2],
        "state": ["Well", "Très mal", "None"],
        "bmi": [23.5, np.nan, 31.25],
        "cost": [1200, 80, 1045000],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LISTING = """\
        The SAS System      10:32 Monday, March 2, 2020   1

 id    state        bmi       cost

  1    Well        23.50       1200
  1    Très mal      .           80
  2    None        31.25    1045000
"""
SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "decomposed accent": CLEAN.replace("è", "e\u0300"),
    "stray spaces": CLEAN.replace(",", " , ").replace("s m", "s\u00a0 m"),
    "semicolons": EUROPEAN,
    "sep line": "sep=;\n" + EUROPEAN,
    "bars": CLEAN.replace(",", "|"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("1045000", '"1,045,000"'),
    "thousands points": EUROPEAN.replace("1200", "1.200"),
    "thousands spaces": EUROPEAN.replace("1045000", "1\u202f045\u202f000"),
    "full-width digits": CLEAN.replace("23.5", "２３．５"),
    **{f"missing {m}": CLEAN.replace(",,", f",{m},") for m in (".", "NA", "n/a", ".A", "null")},
    "title": "Visits, 2020\n\n" + CLEAN,
    "padded title": "Visits,,,\n,,,\n" + CLEAN,
    "title with commas over semicolons": "Lyon, Nice, Metz, 2020\n" + EUROPEAN,
    "title in a code page": "Таблица 1\n".encode("cp1251") + CLEAN.encode(),
    "details": "Source:,Registry\nExported:,2020-03-05\n" + CLEAN,
    "groups above names": "Who,,What,\n" + CLEAN,
    "a name beside groups": "id,Seen,,\n,state,bmi,cost\n" + BODY,
    "units": HEAD + ",,kg/m2,(EUR)\n" + BODY,
    "empty rows": "\n" + CLEAN.replace("\n", "\n  \n,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators under the names only": HEAD + BODY.replace("\n", ",\n"),
    "names again": CLEAN.replace("2,None", HEAD + "2,None"),
    "notes": CLEAN + "\nSource: Wu, Yen and Chen, 2004\n* at entry\n",
    "listing": LISTING,
    "listing with a rule": LISTING.replace("cost\n", "cost\n --    -----       -----    -------"),
    "listing with a blank": LISTING.replace(" . ", "   "),
    "listing with decimal commas": LISTING.replace(".50", ",50").replace(".25", ",25"),
    "listing with narrow gaps": "id    state   bmi    cost\n 1     Well 23.50    1200\n"
    " 1 Très mal    NA      80\n 2     None 31.25 1045000\n",
    "single spaces": 'id state bmi cost\n1 Well 23.5 1200\n1 "Très mal" . 80\n2 None 31.25 1045000',
}


@pytest.mark.parametrize("form", SAME)
def test_an_untidy_file_reads_like_the_clean_one(saved, form):
    assert_frame_equal(read_table(saved(SAME[form])), EXPECTED)


@pytest.mark.parametrize(
    ("content", "warning", "settled"),
    [
        (CLEAN.encode("cp1252"), "line 3 is not UTF-8.*'Très'", {"encoding": "cp1252"}),
        ("Who,How,Size,Price\n" + CLEAN, "line 2 is read as the column names", {"header": 2}),
        (CLEAN + "Checked by the registry\n", "line 5.*read as notes", None),
    ],
)
def test_an_assumption_is_reported(saved, content, warning, settled):
    with pytest.warns(DataWarning, match=warning):
        assert_frame_equal(read_table(saved(content)), EXPECTED)
    if settled:
        assert_frame_equal(read_table(saved(content), **settled), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEAD, "no rows of data"),
        (HEAD.strip(), "no rows of data"),
        (BODY, "line 1 looks like data"),
        (CLEAN.replace("23.5", "23,5"), "line 2 has 5 values for 4 columns"),
        ("age,bmi\n50,23,5\n60,24,5\n", "line 2 has 3 values for 2 columns"),
        (CLEAN[:-12], "line 4 has 3 values for 4 columns"),
        ("a b c\n1 2 3\n4 5\n", "line 3 has 2 values for 3 columns"),
        (CLEAN.replace("Well", '"Well'), "line 2 opens a quote"),
        (CLEAN.replace("Well", '"Well').replace("None", 'None"'), "line 2 opens a quote"),
        ('age,n\n50,"1,234"\n60,7\n', r"line 2: '1,234'.*decimal="),
        ("age;n\n50;1.234\n60;7\n", r"line 2: '1.234'.*decimal="),
        ("Study,Delhi\nYear,2013\n\npath,n\nA,3\nB,4\n", "line 4 begins a second table.*header=4"),
        ("<html><table>", "is HTML"),
        (bytes(range(256)), "is not text"),
    ],
)
def test_a_faulty_or_ambiguous_file_is_refused(saved, content, message):
    with pytest.raises(DataError, match=message):
        read_table(saved(content))


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("a;n\n5;1.234\n", {"decimal": ","}, {"a": [5], "n": [1234]}),
        ("a;n\n5;1.234\n", {"decimal": "."}, {"a": [5], "n": [1.234]}),
        ("a;n\n5;1,234\n", {}, {"a": [5], "n": [1.234]}),
        ("a\tn\n5\t1.234\n", {}, {"a": [5], "n": [1.234]}),
        ('t,state\n0.5,1\n1.5,"1,2"\n', {}, {"t": [0.5, 1.5], "state": ["1", "1,2"]}),
        ("a:n\n5:6\n", {"sep": ":"}, {"a": [5], "n": [6]}),
        ("5 6\n", {"header": 0}, {"column1": [5], "column2": [6]}),
        ("age,1,2\n50,7,8\n", {}, {"age": [50], "1": [7], "2": [8]}),
        ("By age, 2020\nage,0,1\n50,7,8\n", {}, {"age": [50], "0": [7], "1": [8]}),
        ("Delhi, 2013\npath,n\nA>B,7\n", {}, {"path": ["A>B"], "n": [7]}),
        ("age\n50\n60\n", {}, {"age": [50, 60]}),
        ("path\nMild disease\nWell\n", {}, {"path": ["Mild disease", "Well"]}),
        ("path,sex\nA>B,F\nA,M\n", {}, {"path": ["A>B", "A"], "sex": ["F", "M"]}),
        ("area,n\nNA,1\nEU,2\n", {"missing": []}, {"area": ["NA", "EU"], "n": [1, 2]}),
        (
            "a,n\n1,-99.0\n2,?\n3,4\n",
            {"missing": [-99, "?"]},
            {"a": [1, 2, 3], "n": [None, None, 4]},
        ),
        ("gene,n\nnull,1\nwild,2\n", {}, {"gene": ["null", "wild"], "n": [1, 2]}),
        ("id,month\n007,01\n7,02\n", {}, {"id": ["007", "7"], "month": [1, 2]}),
        ("id,n\n9007199254740993,1\n,2\n", {}, {"id": ["9007199254740993", None], "n": [1, 2]}),
        ("ok,n\nTRUE,1\nFALSE,2\n", {}, {"ok": [True, False], "n": [1, 2]}),
        ("path,n\nA,1\nB,\n", {}, {"path": ["A", "B"], "n": [1, None]}),
        ("n,state\n1,男\n".encode("gbk"), {"encoding": "gbk"}, {"n": [1], "state": ["男"]}),
    ],
)
def test_small_files(saved, content, options, expected):
    assert_frame_equal(read_table(saved(content), **options), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"encoding": "klingon"}, "no encoding 'klingon'"),
        ({"encoding": "ascii"}, "line 3 is not valid ascii"),
        ({"totals": True}, "totals must be"),
        ({"header": 9}, "no column names in line 9"),
        ({"sep": "::"}, "one character"),
    ],
)
def test_bad_options_are_refused(saved, options, message):
    with pytest.raises(DataError, match=message):
        read_table(saved(CLEAN), **options)


def test_a_wrong_path_is_explained(saved):
    path = saved(CLEAN)
    with pytest.raises(DataError, match=r"Did you mean 'data\.csv'"):
        read_table(path.with_name("date.csv"))
    with pytest.raises(DataError, match="it is a folder"):
        read_table(path.parent)


def test_the_error_names_the_wrong_cell_among_decimal_commas(saved):
    with pytest.raises(DataError, match="line 4: 'about 31,25'"):
        open_table(saved(EUROPEAN.replace("31,", "about 31,"))).numbers("bmi")
    with pytest.raises(DataError, match="line 2: 'about 7'"):
        open_table(saved("path,n\nA,about 7\nB,8\n")).numbers("n")


def test_dates_become_dates_only_where_they_are_clear(saved):
    path = saved("clear,unclear\n13/02/2020,01/02/2020\n,03/04/2020\n")
    frame = read_table(path)
    assert frame["clear"].tolist() == [pd.Timestamp(2020, 2, 13), pd.NaT]
    assert frame["unclear"][0] == "01/02/2020"
    assert read_table(path, dayfirst=True)["unclear"][0] == pd.Timestamp(2020, 2, 1)


COUNTS = "age,well,ill\n" + "".join(f"{50 + i},{9 - i},{i}\n" for i in range(6))


@pytest.mark.parametrize("last", ["Total,39,15", "TOTAL:,40,", "All,39,15", ",39,15", "52.5,39,15"])
def test_totals_are_refused_until_the_user_decides(saved, last):
    path = saved(COUNTS + last)
    with pytest.raises(DataError, match=r'line 8 looks like a row of totals.*totals="drop"'):
        read_table(path)
    assert len(read_table(path, totals="keep")) == 7
    assert_frame_equal(read_table(path, totals="drop"), read_table(saved(COUNTS)))


def test_subtotals_and_totals_on_top_are_found(saved):
    path = saved("sex,age,n\nF,50,1\nF,60,2\nF,Total,3\nM,50,4\nM,Total,4\n")
    assert read_table(path, totals="drop")["n"].tolist() == [1, 2, 4]
    with pytest.raises(DataError, match="line 2 looks like a row of totals"):
        read_table(saved("path,n\nTotal,3\nA,1\nB,2\n"))


@pytest.mark.parametrize(
    "content",
    [
        "surgery,n\nTotal,3\nPartial,8\nTotal,1\n",
        "id,surgery\n1,Partial\n5,Partial\n7,Total\n",
        "id,time,state\n1,0,1\n1,1,2\n2,0,1\n",
        "path,n\nA,10\nA>B,5\nA>C,15\n",
    ],
)
def test_data_are_not_taken_for_totals(saved, content):
    assert len(read_table(saved(content), totals="drop")) == 3


@settings(max_examples=40, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.floats(-1e300, 1e300), min_size=1, max_size=8), st.sampled_from(".,"))
def test_numbers_are_read_exactly(saved, numbers, decimal):
    lines = "".join(f"a;0{decimal}5;{repr(x).replace('.', decimal)}\n" for x in numbers)
    table = open_table(saved("s;h;x\n" + lines), totals="keep")
    assert table.numbers("x").tolist() == numbers


TIMES = np.random.default_rng(0).exponential(size=2500).tolist()
LONG = "Title\nid,time,state\n" + "".join(f'{i},{t!r},"a, b"\n' for i, t in enumerate(TIMES))


def test_a_long_regular_file_is_read_exactly_by_the_fast_parser(saved, monkeypatch):
    monkeypatch.delattr(text, "_read_any")
    table = open_table(saved(LONG))
    assert table.numbers("time").tolist() == TIMES
    assert table.place(2499) == "data.csv, line 2502"


@pytest.mark.filterwarnings("ignore::fastmsm.errors.DataWarning")
@pytest.mark.parametrize("sep", ",;")
@pytest.mark.parametrize(
    "late",
    [
        *("007,1,a", "9007199254740993,1,a\n,1,a", "1,.,NA", "1,.A, a ", "1,inf,a", "1,<5,a"),
        *('1,"1,500",a', "1,2", "1,2,3,4", "1,2\n1,2,3,4", "", ",,", '1,2,"a\nb"', '1,2,"a'),
        *("1,2,5'1\"", "id,time,state", "Total,1,", "Source: registry,,", "1,True,a", "1,-99,a"),
    ],
)
def test_both_parsers_agree_on_what_comes_late(saved, monkeypatch, late, sep):
    def outcome(path):
        try:
            table = open_table(path, missing=[".", "NA", -99])
        except DataError as error:
            return str(error)
        return table.frame.to_csv(), list(table.frame.dtypes), list(table.lines)

    for end in ("\n", "\n1,2,a\n"):
        path = saved((LONG + late + end).replace(",", sep))
        either = outcome(path)
        with monkeypatch.context() as patch:
            patch.setattr(text, "_read_regular", lambda *_: None)
            assert either == outcome(path)


def test_decode_text(saved):
    assert decode_text(saved('a = "é"\r\n'.encode("utf-16"))) == 'a = "é"\n'
    with pytest.warns(DataWarning, match="line 2 is not UTF-8"):
        assert decode_text(saved("a\né".encode("cp1252"))) == "a\né"
