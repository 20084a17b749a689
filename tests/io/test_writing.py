import csv
import os

import numpy as np
import openpyxl
import pandas as pd
import pytest

from fastmsm.errors import DataError
from fastmsm.io import read_table, write_tables, write_whole

TABLE = pd.DataFrame(
    {"=head": [-0.25, np.nan], "label": ["@x", "-1"], "upper": [np.inf, 3]},
    index=pd.Index(["=1+1", "+ve"], name="-name"),
)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.json"
    write_whole(path, "é\n")

    def full(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(DataError, match="No space left"):
        write_whole(path, b"new")
    assert path.read_bytes() == "é\n".encode()
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="POSIX links and permissions")
def test_links_and_permissions_are_kept(tmp_path):
    path, link = tmp_path / "a", tmp_path / "b"
    path.touch(0o600)
    link.symlink_to(path)
    write_whole(link, "new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o600)


def test_bad_places_are_refused(tmp_path):
    with pytest.raises(DataError, match="there is no folder"):
        write_whole(tmp_path / "none" / "a", "")
    with pytest.raises(DataError, match="is a folder"):
        write_whole(tmp_path, "")
    with pytest.raises(DataError, match=r"\.csv, \.tsv or \.xlsx"):
        write_tables(tmp_path / "a.doc", TABLE)


@pytest.mark.parametrize(("suffix", "sep"), [("csv", ","), ("tsv", "\t")])
def test_labels_stay_text_in_text_files(tmp_path, suffix, sep):
    (path,) = write_tables(tmp_path / f"out.{suffix}", TABLE)
    assert list(csv.reader(path.read_text().splitlines(), delimiter=sep)) == [
        ["'-name", "'=head", "label", "upper"],
        ["'=1+1", "-0.25", "'@x", "inf"],
        ["'+ve", "", "-1", "3.0"],
    ]


def test_labels_stay_text_in_workbooks(tmp_path):
    write_tables(tmp_path / "out.xlsx", {"a/b": TABLE, "A:B": TABLE.iloc[:0]})
    book = openpyxl.load_workbook(tmp_path / "out.xlsx")
    assert book.sheetnames == ["a_b", "A_B_2"]
    assert list(book["a_b"].values) == [
        ("-name", "=head", "label", "upper"),
        ("=1+1", -0.25, "@x", "inf"),
        ("+ve", None, "-1", 3),
    ]
    assert {cell.data_type for row in book["a_b"] for cell in row} == {"s", "n"}


def test_several_text_files_are_written_all_or_none(tmp_path):
    (tmp_path / "out-b.csv").mkdir()
    with pytest.raises(DataError, match="is a folder"):
        write_tables(tmp_path / "out.csv", {"a": TABLE, "b": TABLE})
    assert [path.name for path in tmp_path.iterdir()] == ["out-b.csv"]
    written = write_tables(tmp_path / "out.csv", {"a": TABLE, "hazard ratios": TABLE})
    assert [path.name for path in written] == ["out-a.csv", "out-hazard_ratios.csv"]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_what_is_written_reads_back(tmp_path, suffix):
    frame = pd.DataFrame({"id": [1, 2], "x": [0.1, 1 / 3], "state": ["Très, mal", 'a "b"']})
    write_tables(tmp_path / f"out.{suffix}", frame)
    pd.testing.assert_frame_equal(read_table(tmp_path / f"out.{suffix}"), frame, check_exact=True)
