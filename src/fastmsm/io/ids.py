"""Ids that may have been damaged on their way through a spreadsheet or a database."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastmsm.errors import listing

# Leading zeros, a float's tail, spaces, invisible marks, and a dash between a letter and a number.
_PADDING = re.compile(
    r"0(?<![0-9]0)0*(?=[0-9])|\.0+(?=\0)|[ \xa0\xad\u200b-\u200f\u2060\ufeff]"
    r"|[-_](?<=[a-z][-_])(?=[0-9])"
)
_MARKS = ["-", "--", "?", "??", ".", "unknown", "Unknown", "UNKNOWN", "missing", "null", "None"]


def spelled_twice(ids: NDArray[Any]) -> tuple[int, str] | None:
    """The first id that differs from an earlier one only by case, spaces or zeros, and a remark."""
    if ids.dtype.kind in "iuf" or not len(ids):
        return None
    plain = _PADDING.sub("", "\0".join([*ids.tolist(), ""]).casefold()).split("\0")[:-1]
    if len(set(plain)) == len(plain) or len(plain) != len(ids):
        return None
    again = pd.Index(plain).duplicated()
    at = int(again.argmax())
    others = (
        f" {again.sum()} ids are like that: {listing(ids[again], 5)}." if again.sum() > 1 else ""
    )
    return at, (
        f"differs from the id {ids[plain.index(plain[at])]!r} only by letter case, spacing or "
        f"leading zeros, and counts as another subject.{others} If they are one, spell them alike."
    )


def unknown(ids: NDArray[Any]) -> tuple[int, str] | None:
    """The first id that is a mark for a missing one, and a remark."""
    if ids.dtype.kind in "iuf" or not (found := pd.Index(ids).isin(_MARKS)).any():
        return None
    return int(found.argmax()), (
        "looks like a mark for a missing id, but all its rows count as one subject. If it is, "
        "leave those cells empty, or give it in read_table's missing= (--missing)."
    )


def rounded(ids: NDArray[Any], from_text: bool) -> tuple[int, str] | None:
    """The first numerical id that may have lost digits, and a remark."""
    if ids.dtype.kind not in "iuf" or not len(ids):
        return None
    if ids.dtype.kind == "f" and from_text and (ids % 1 > 0).any():
        return int(np.argmax(ids % 1 > 0)), (
            "is an id that was read as a number, so ids like 1.1 and 1.10 count as one "
            "subject. If they are two, put a letter before each id."
        )
    lost = np.abs(ids) > (
        2.0 ** (np.finfo(ids.dtype).nmant + 1) if ids.dtype.kind == "f" else np.inf
    )
    if from_text and (long := ids >= 1e11).any():  # a spreadsheet saves these as 1.23457E+11
        lost |= long & (ids[long] % 100_000 == 0).all()
    if not lost.any():
        return None
    return int(lost.argmax()), (
        "is an id that seems to have been rounded, so several subjects may count as one. "
        "Export the ids again, as text."
    )
