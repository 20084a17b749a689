"""Dates as people spell them. Day or month first is settled by the column, never guessed.

Cells that differ only in their digits share a spelling, so a column is read a spelling at a time.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastmsm.io.cells import BadCell, is_no_value, tidy

SERIAL_1970 = 25569  # a spreadsheet's number for 1 January 1970
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for length in (3, 4, len(name))
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_CLOCK = (
    r"(?:(?:t|:|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?:(?P<sign>[+-])(?P<zh>\d\d)(?::?(?P<zm>\d\d))?)?)?"
)
_YEAR, _DAY, _NAME = r"(?P<y>\d{4}|\d\d)", r"(?P<d>\d\d?)(?:st|nd|rd|th)?", r"(?P<m>[a-z]{3,9})\.?"
_SPELLINGS = [
    re.compile(_WEEKDAY + date + _CLOCK)
    for date in (
        r"(?P<y>\d{4})(?P<sep>[-/.]) ?(?P<m>\d\d?|[a-z]{3,9})(?P=sep) ?(?P<d>\d\d?)\.?",
        rf"(?P<either>)(?P<d>\d\d?)(?P<sep>[-/.]) ?(?P<m>\d\d?)(?P=sep) ?{_YEAR}",
        rf"{_DAY}\.?[-/ ]?{_NAME},?[-/ ]?{_YEAR}",  # 5 March 2020, 05-Mar-20, SAS's 05MAR2020
        rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_YEAR}",
        r"(?P<y>\d{4}) ?[年년] ?(?P<m>\d\d?) ?[月월] ?(?P<d>\d\d?) ?[日일]",
    )
]
_COMPACT = re.compile(r"(?P<y>\d{4})(?P<m>\d\d)(?P<d>\d\d)(?:\.0)?" + _CLOCK)
_NUMBERS = ("y", "m", "d", "hour", "minute", "second", "part", "zh", "zm")
_LONGEST = 64  # letters in a date
_MIXERS = np.random.default_rng(0).integers(2**64, size=_LONGEST, dtype=np.uint64)


class _Parts(NamedTuple):
    """By cell."""

    year: NDArray[np.int64]
    month: NDArray[np.int64]
    day: NDArray[np.int64]
    time: NDArray[np.float64]  # in days; NaN if the cell is no date
    either_order: NDArray[np.bool_]  # day and month are as if the day came first, which it may not
    short_year: NDArray[np.bool_]


def is_date(value: object) -> bool:
    """Whether `value` is a date or is spelled like one. 20200305 counts as a number."""
    return _spelling(str(value), _SPELLINGS) is not None


def as_date(days: float) -> np.datetime64:
    return np.datetime64(int(days // 1), "D")


def are_compact(numbers: NDArray[np.float64]) -> bool:
    """Whether most of `numbers` are dates like 20200305. The others are then slips."""
    month, day = numbers // 100 % 100, numbers % 100
    fits = (numbers > 1800e4) & (numbers < 2100e4) & (day == day.round())
    return bool((fits & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).mean() > 0.5)


def are_serial(name: object, numbers: NDArray[np.float64]) -> bool:
    """Whether a column is called a date and holds a spreadsheet's day numbers, 1927 to 2064."""
    named = re.search(r"(?:^|[\W_])(?:date|dob)|date(?:$|[\W_\d])", str(name), re.IGNORECASE)
    if not named:
        return False
    usual = numbers[(numbers > 0) & (numbers < 60_000)]  # the others are placeholders
    return bool(len(usual) > 0.8 * len(numbers) and usual.max() > 10_000)


def to_days(
    values: NDArray[Any], dayfirst: bool | None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Days since 1970, and the values whose century had to be assumed."""
    parts = _split(values)
    for i in np.flatnonzero(np.isnan(parts.time)).tolist():
        if not (isinstance(values[i], str) and is_no_value(values[i].strip())):
            raise BadCell(i, "is not a date. Write it like 2020-03-25, or leave it empty.")
    as_told = "" if dayfirst is None else f" with dayfirst={dayfirst}"
    if dayfirst is None:
        dayfirst = _day_comes_first(parts, values)
    return _days_of(parts, dayfirst, as_told), parts.short_year


def plain_moments(values: NDArray[np.bytes_], missing: Collection[str]) -> NDArray[Any] | None:
    """Timestamps, if each is missing or can be read in one way only."""
    parts = _split(values)
    others = set(values[np.isnan(parts.time)].tolist()) - {mark.encode() for mark in missing}
    if others or parts.either_order.any() or parts.short_year.any():
        return None
    try:
        return as_moments(_days_of(parts))
    except BadCell:
        return None


def as_moments(days: NDArray[np.float64]) -> NDArray[np.datetime64]:
    return np.round(days * 86_400e3).astype("datetime64[ms]")


def _days_of(parts: _Parts, dayfirst: bool = True, as_told: str = "") -> NDArray[np.float64]:
    is_dated = ~np.isnan(parts.time)
    year, month, day = parts[:3]
    if not dayfirst:
        day, month = np.where(parts.either_order, [month, day], [day, month])
    months = 12 * (year - 1970) + month - 1
    least, most = months.min(initial=0), months.max(initial=0)
    openings = np.arange(least, most + 2).astype("datetime64[M]").astype("datetime64[D]").view("i8")
    days = openings[months - least] + day - 1
    wrong = (year < 1) | (month < 1) | (month > 12) | (day < 1)
    wrong = is_dated & (wrong | (days >= openings[months - least + 1]))
    if wrong.any():
        raise BadCell(int(wrong.argmax()), f"is not a day of the calendar{as_told}. Correct it.")
    return np.asarray(days + parts.time)


def century_earlier(days: NDArray[np.float64]) -> NDArray[np.float64]:
    months = np.floor(days).astype("datetime64[D]").astype("datetime64[M]")
    earlier = months - np.timedelta64(100, "Y")
    return np.asarray(days - (months.astype("datetime64[D]") - earlier).astype(float))


def _day_comes_first(parts: _Parts, values: NDArray[Any]) -> bool:
    day, month = parts.day, parts.month
    unsure = parts.either_order & (day != month)
    if not unsure.any():
        return True
    day_first = unsure & (day > 12) & (month <= 12)
    month_first = unsure & (month > 12) & (day <= 12)
    if day_first.any() and month_first.any():
        raise BadCell(
            int(month_first.argmax()),
            f"has the month first, but {values[day_first.argmax()]!r} in the same column has the "
            "day first. Write all dates one way, best like 2020-03-25.",
        )
    # A spreadsheet set to the other order swaps the dates that it can, and leaves the rest as text.
    others = ~parts.either_order & (day != month)
    if others.any() and (day[others] <= 12).all() and (np.maximum(day, month)[unsure] > 12).all():
        raise BadCell(
            int(unsure.argmax()),
            "is spelled unlike the dates whose day is 12 or less, so a spreadsheet may have "
            "swapped their day and month. Check those; if they are right, give dayfirst=True or "
            "dayfirst=False (--dayfirst or --no-dayfirst) for this one.",
        )
    if not (day_first.any() or month_first.any()):
        raise BadCell(
            int(unsure.argmax()),
            "may have the day or the month first, and no date in the column shows which. "
            "Give dayfirst=True or dayfirst=False (--dayfirst or --no-dayfirst).",
        )
    return not month_first.any()


def _spelling(text: str, spellings: list[re.Pattern[str]]) -> re.Match[str] | None:
    text = " ".join(text.lower().split())
    found = next(filter(None, (spelling.fullmatch(text) for spelling in spellings)), None)
    return found if found and (found["m"].isdigit() or found["m"] in _MONTHS) else None


def _letters(values: NDArray[Any]) -> NDArray[Any]:
    """cells x letters, padded with zeros. Date objects print in a spelling that we read."""
    if values.dtype.kind == "S":
        letters = values.view(np.uint8).reshape(len(values), -1)
        width = int(np.flatnonzero(letters.max(axis=0)).max(initial=0)) + 1
        return np.ascontiguousarray(letters[:, :width])
    texts = values.tolist()
    if pd.api.types.infer_dtype(values, skipna=False) != "string":
        texts = list(map(str, texts))
    width, is_ascii = max(map(len, texts), default=1), "".join(texts).isascii()
    if width > _LONGEST or not is_ascii:
        texts = [re.sub(r"(?![0-9])\d", lambda d: str(int(d[0])), tidy(text)) for text in texts]
    width = min(max(width, 1), _LONGEST)
    letters = np.array(texts, dtype=f"{'S' if is_ascii else 'U'}{width}")
    return letters.view(np.uint8 if is_ascii else np.uint32).reshape(-1, width)


def _split(values: NDArray[Any]) -> _Parts:
    letters, n = _letters(values), len(values)
    digits = letters - letters.dtype.type(ord("0"))  # other letters wrap round to 10 or more
    shapes = letters - digits * (digits < 10)
    groups: list[Any] = [slice(None)] if n else []
    if not (shapes == shapes[:1]).all():
        shape = pd.factorize(np.einsum("cl,l->c", shapes, _MIXERS[: shapes.shape[1]]))[0]
        groups = np.split(np.argsort(shape, kind="stable"), np.cumsum(np.bincount(shape))[:-1])
    year, month, day = np.ones((3, n), np.int64)
    parts = _Parts(year, month, day, np.full(n, np.nan), np.zeros(n, bool), np.zeros(n, bool))
    for cells in groups:
        spelled = "".join(map(chr, shapes[cells][0])).rstrip("\0")
        if found := _spelling(spelled, [*_SPELLINGS, _COMPACT]):
            places = [i for i, letter in enumerate(spelled) if letter == "0"]
            for whole, part in zip(parts, _read(found, digits[cells].T[places]), strict=True):
                whole[cells] = part
    return parts


def _read(found: re.Match[str], digits: NDArray[Any]) -> tuple[Any, ...]:
    """The fields of `_Parts` for cells that are spelled as `found` is, from digits x cells."""
    numbers: dict[str, Any] = dict.fromkeys(_NUMBERS, 0) | {"m": _MONTHS.get(found["m"], 0)}
    for name in _NUMBERS:
        first, count = found.string.count("0", 0, found.start(name)), (found[name] or "").count("0")
        for digit in digits[first : first + min(count, 9)]:
            numbers[name] = 10 * numbers[name] + digit.astype(np.int32)
    year, month, day, hour, minute, second, part, zone_hours, zone_minutes = numbers.values()
    if short_year := len(found["y"]) == 2:  # a study's dates are past
        now = dt.date.today().year
        year = now - (now - year) % 100
    on_the_clock = (hour <= (12 if found["half"] else 24)) & (minute < 60) & (second < 61)
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "pm")
    minute = minute - (60 * zone_hours + zone_minutes) * (-1 if found["sign"] == "-" else 1)
    second = second + part / 10 ** min(len(found["part"] or ""), 9)
    time = np.where(on_the_clock, (3600 * hour + 60 * minute + second) / 86400, np.nan)
    return year, month, day, time, "either" in found.re.groupindex, short_year
