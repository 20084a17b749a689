"""`read_table`: any supported file as a plain DataFrame."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd

from fastmsm.errors import DataError
from fastmsm.io.dates import as_moments
from fastmsm.io.source import FilePath
from fastmsm.io.table import READING, Table, open_table


def read_table(
    path: FilePath,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    missing: str | Sequence[object] | None = None,
    dayfirst: bool | None = None,
    totals: str | None = None,
    value_labels: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV, listing, Excel, OpenDocument, SAS, Stata, SPSS, R or Parquet file.

    The layout is worked out from the file. Where it is ambiguous, a `DataError` names the
    option that settles it.

    Parameters
    ----------
    sheet
        The name of a workbook's sheet, or of a data frame in an R file.
    encoding
        The code page of a file that is not Unicode, such as "cp1251".
    sep
        One character, "tab", or "space" for any run of spaces.
    decimal
        "." or ",". The other may then separate thousands.
    header
        The line or row with the column names, counted from 1; 0 if there is none.
    missing
        What marks a missing value, in place of ".", "NA" and their like. Empty cells always do.
    dayfirst
        Whether 01/02/2020 is in February. Without it, a column that doesn't show stays text.
    totals
        "drop" or "keep" a row that looks like totals.
    value_labels
        Give the labels of a Stata or SPSS file in place of its codes, in the columns where most
        values have one.
    """
    given = dict(locals())
    with READING:
        return _with_dates(open_table(**given))


def _with_dates(table: Table) -> pd.DataFrame:
    frame = table.frame.copy(deep=False)
    for name in frame.columns[~frame.columns.duplicated(keep=False)]:
        if frame[name].dtype.kind == "O" and table.is_dates(name):
            try:
                days = table.days(name)
            except DataError:
                if table.dayfirst is not None:
                    raise
                continue  # it stays text, and a study that uses it says why
            frame[name] = as_moments(days)
    return frame.infer_objects()
