"""What the text of a cell can stand for: a number, yes or no, or nothing."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

# Missing in any column. "None" and "null" are not here: they are real grades and genotypes.
MISSING = (".", "NA", "N/A", "n/a", "#N/A", "#NULL!", "NaN", "nan", "NULL", "<NA>", "NaT")
# Missing among numbers or dates, where it can't be a level. ".A" is a SAS or Stata special missing.
_NO_VALUE = re.compile(r"|\.[a-z_]?|<?na>?|#?n/a|n\.a\.|na[nt]|null|#null!", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"[-–—−?？_*/.]+|n\.?a\.?|n/a|#n/a|<na>|nan", re.IGNORECASE)
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_FLAGS = dict.fromkeys(("true", "t", "yes", "y"), True) | dict.fromkeys(
    ("false", "f", "no", "n"), False
)

_INVISIBLE = dict.fromkeys(map(ord, "\0\u00ad\u200b\u200e\u200f\u2060\ufeff"))
# Full-width signs and digits, the minus sign and the Swiss apostrophe.
_TO_ASCII = {code + 0xFEE0: code for code in range(ord("+"), ord(":"))} | {0x2212: 45, 0x2019: 39}
_GROUPED = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}([{other} '])\d{{3}}(?:\1\d{{3}})*{lakhs})"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other, lakhs in ((".", ",", r"|[1-9]\d?(?:,\d\d)+,\d{3}"), (",", ".", ""))
}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class BadCell(Exception):
    """Item `index` of the values given can't be read. The caller knows where it came from."""

    def __init__(self, index: int, problem: str) -> None:
        super().__init__(index, problem)
        self.index, self.problem = index, problem


def distinct(column: pd.Series[Any]) -> tuple[NDArray[np.intp], list[Any]]:
    """Each row's code (-1 if missing) and the distinct values, so that each is read only once."""
    if column.dtype.kind in "iuf":
        codes, numbers = distinct_numbers(column)
        return codes, numbers.tolist()
    try:
        codes, values = pd.factorize(column)
    except TypeError:  # lists and the like can't be hashed; as text they get a proper error
        codes, values = pd.factorize(column.map(str, na_action="ignore"))
    return codes, values.tolist()


def distinct_numbers(column: pd.Series[Any]) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """`distinct` of a column of numbers."""
    if not isinstance(column.dtype, np.dtype):
        codes, index = pd.factorize(column)
        return codes, index.to_numpy()
    values = column.to_numpy()
    if len(values) and (values[1:] >= values[:-1]).all() and values[0] == values[0]:  # as ids are
        opens = np.concatenate([[True], values[1:] != values[:-1]])
        return opens.cumsum() - 1, values[opens]
    return pd.factorize(values)


def seldom_repeats(column: pd.Series[Any]) -> bool:
    """Whether a long column of text has so few repeats that `distinct` would save nothing."""
    some = column.iloc[:: 1 + len(column) // 5000]
    return (
        len(column) > 5000
        and pd.api.types.is_string_dtype(some.dropna())
        and (some.nunique() > 0.99 * some.count())
    )


def spread(values: Any, codes: NDArray[np.integer[Any]], missing: Any, dtype: Any) -> NDArray[Any]:
    """Undo `distinct`: each row's item of `values`, or `missing` where its code is -1."""
    lookup = np.empty(len(values) + 1, dtype=dtype)
    lookup[:-1], lookup[-1] = values, missing
    return np.asarray(lookup[codes])


def tidy(text: str) -> str:
    """`text` without stray spaces or invisible marks, and with one spelling for each accent."""
    if not text.isascii() or "\0" in text:
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def are_tidy(texts: list[str]) -> bool:
    """True only if `tidy` would change none of them. It is quick, and may miss some that are."""
    joined = "|".join(["", *texts, ""])
    if not joined.isascii():
        return False
    letters = np.frombuffer(joined.encode(), np.uint8)
    spaces = np.flatnonzero(letters == ord(" "))
    beside = letters[np.concatenate([spaces - 1, spaces + 1])]
    return bool(letters.min() >= ord(" ") and not np.isin(beside, list(b" |")).any())


def begin_with_digits(column: pd.Series[Any]) -> bool:
    first = np.asarray(column, dtype=object).astype("U1").view(np.uint32)
    return bool(((first >= ord("0")) & (first <= ord("9"))).all())


def placeholders_among(levels: Sequence[str]) -> list[str]:
    """The levels that probably stand for a missing value. Beside "+", "-" is a test's result."""
    signs = any(level.startswith("+") for level in levels)
    return [
        level for level in levels if _PLACEHOLDER.fullmatch(level) and not (signs and level == "-")
    ]


def plain_number(text: str, decimal: str) -> str | None:
    """A number with this decimal mark and perhaps thousands separators, as Python spells it."""
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    return text.translate(_TO_PLAIN[decimal]) if _GROUPED[decimal].fullmatch(text) else None


def is_no_value(text: str) -> bool:
    """Whether `text`, among numbers or dates, marks a missing one."""
    return _NO_VALUE.fullmatch(text) is not None


def as_number(value: object) -> float | None:
    """`value` as a float, NaN if it marks a missing one, or None if it is something else."""
    if isinstance(value, str):
        text = value.strip().translate(_TO_ASCII)
        if _NUMBER.fullmatch(text):
            return float(text)
        return np.nan if is_no_value(text) else None
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return None


def as_flag(value: object) -> bool | None:
    """`value` as yes or no (missing is no), or None if it is neither."""
    number = as_number(value)
    if number is None:
        return _FLAGS.get(str(value).strip().casefold())
    return number == 1 if number in (0, 1) or np.isnan(number) else None
