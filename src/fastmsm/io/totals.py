"""Rows of totals. Counted as data they double a study, so the user must say what they are."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from fastmsm.errors import DataError, listing
from fastmsm.io import cells
from fastmsm.io.columns import drop_rows
from fastmsm.io.layout import is_value
from fastmsm.io.source import Rows, option

_LABEL = re.compile(
    r"\s*(?:(?:(?:grand|sub|column)[- ]?)?total(?:s|e|es|t)?(?:[ (].*)?|sum|summe|somme|suma|gesamt"
    r"|insgesamt|totaal|all(?: ages)?|overall|σ|итого|всего|合計|合计|总计|總計|計|합계):?\s*",
    re.IGNORECASE,
)
_BY_CHANCE = 5  # with fewer rows than this, small counts often add up to the next by chance


def settle_labelled(rows: Rows, totals: str | None) -> bool:
    """Refuse or drop the rows that are called totals, and tell whether there were any."""
    if totals == "keep":
        return False
    found: dict[int, str] = {}
    frame = rows.frame
    for c in range(frame.shape[1]):
        column = frame.iloc[:, c]
        if column.dtype.kind != "O":
            continue
        # "Total" may be a level, as of gastrectomy; not among numbers, or once, heading an end row.
        some = [str(v).strip() for v in column.iloc[:50].dropna() if not _LABEL.fullmatch(str(v))]
        some = [text for text in some if not cells.is_no_value(text)]
        among_values = bool(some) and all(map(is_value, some))
        ends = [
            i
            for i in {0, len(frame) - 1}
            if len(frame) > 1
            and _LABEL.fullmatch(str(column.iloc[i]))
            and not any(str(cell).strip() for cell in frame.iloc[i, :c].dropna())
        ]
        if ends or (among_values and not cells.begin_with_digits(column)):
            codes, values = cells.distinct(column)
            called = [isinstance(v, str) and _LABEL.fullmatch(v) is not None for v in values]
            where = np.flatnonzero(cells.spread(called, codes, False, bool)).tolist()
            if among_values or len(where) == 1:
                found |= {i: str(column.iloc[i]).strip() for i in where}
    if found:
        _settle(rows, sorted(found), f"it says {found[min(found)]!r}", totals)
    return bool(found)


def settle_unlabelled(rows: Rows, totals: str | None) -> None:
    """Refuse or drop a last or first row that is the sum of all the others."""
    frame = rows.frame
    if totals == "keep" or len(frame) < 3:
        return
    for i, others in ((len(frame) - 1, slice(None, -1)), (0, slice(1, None))):
        sums, unlike, words = [], 0, 0
        for c, name in enumerate(frame.columns):
            column = frame.iloc[:, c]
            if pd.isna(column.iloc[i]):
                continue
            if column.dtype.kind not in "iuf":
                words += 1
                continue
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
            rest, value = values[others], values[i]
            slack = 0 if value == np.round(value) else 1e-3 * abs(value)  # totals get rounded
            with np.errstate(invalid="ignore", over="ignore"):
                equal = abs(np.nansum(rest) - value) <= slack + 1e-9 * abs(value)
            if not equal:
                unlike += 1
            elif value > 0 and np.count_nonzero(rest > 0) > 1:
                sums.append(name)
        if sums and (unlike + words == 0 or (len(frame) > _BY_CHANCE and len(sums) > unlike)):
            _settle(rows, [i], f"it is the sum of the other rows in {listing(sums)}", totals)
            return


def _settle(rows: Rows, positions: list[int], why: str, totals: str | None) -> None:
    if totals is None:
        more = f" So do {len(positions) - 1} more." if positions[1:] else ""
        raise DataError(
            f"{rows.place(positions[0])} looks like a row of totals: {why}.{more} Give "
            f"{option('totals', 'drop')} to leave it out, or {option('totals', 'keep')} if it is "
            "data."
        )
    drop_rows(rows, positions)
