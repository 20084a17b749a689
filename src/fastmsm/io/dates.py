"""Dates as people spell them. Day or month first is settled by the column, never guessed."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastmsm.io.cells import BadCell, is_no_value

_EPOCH = dt.date(1970, 1, 1).toordinal()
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
    r"(?:(?:t|:|,? )(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?(?P<zone>[+-]\d\d(?::?\d\d)?)?)?"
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
_COMPACT = re.compile(r"(?P<y>(?:18|19|20)\d\d)(?P<m>\d\d)(?P<d>\d\d)(?:\.0)?" + _CLOCK)


class _Parts(NamedTuple):
    year: int
    month: int
    day: int
    time: float  # in days
    either_order: bool = False  # day and month are as if the day came first, which it may not
    short_year: bool = False


def is_date(value: object) -> bool:
    """Whether `value` is a date or is spelled like one. 20200305 counts as a number."""
    return _split(value, _SPELLINGS) is not None


def as_date(days: float) -> np.datetime64:
    return np.datetime64(int(days // 1), "D")


def are_compact(numbers: NDArray[np.float64]) -> bool:
    """Whether all of `numbers` are dates like 20200305."""
    month, day = numbers // 100 % 100, numbers % 100
    fits = (numbers > 1800e4) & (numbers < 2100e4) & (day == day.round())
    return bool((fits & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all())


def are_serial(name: object, numbers: NDArray[np.float64]) -> bool:
    """Whether a column is called a date and holds a spreadsheet's day numbers, 1927 to 2064."""
    named = re.search(r"(?:^|[\W_])(?:date|dob)|date(?:$|[\W_\d])", str(name), re.IGNORECASE)
    return bool(named and numbers.min() > 0 and 10_000 < numbers.max() < 60_000)


def to_days(
    values: Sequence[object], dayfirst: bool | None
) -> tuple[NDArray[np.float64], int | None]:
    """Days since 1970, and the index of the first value whose century had to be assumed."""
    dates: dict[int, _Parts] = {}
    for i, value in enumerate(values):
        if parts := _split(value, [*_SPELLINGS, _COMPACT]):
            dates[i] = parts
        elif not (isinstance(value, str) and is_no_value(value.strip())):
            raise BadCell(i, "is not a date. Write it like 2020-03-25, or leave it empty.")
    as_told = "" if dayfirst is None else f" with dayfirst={dayfirst}"
    if dayfirst is None:
        dayfirst = _day_comes_first(dates, values)
    days = np.full(len(values), np.nan)
    for i, (year, month, day, time, either_order, _) in dates.items():
        if either_order and not dayfirst:
            day, month = month, day
        try:
            days[i] = dt.date(year, month, day).toordinal() - _EPOCH + time
        except ValueError:
            raise BadCell(i, f"is not a day of the calendar{as_told}. Correct it.") from None
    return days, next((i for i, parts in dates.items() if parts.short_year), None)


def _day_comes_first(dates: dict[int, _Parts], values: Sequence[object]) -> bool:
    unsure = {i: p for i, p in dates.items() if p.either_order and p.day != p.month}
    day_first = next((i for i, p in unsure.items() if p.day > 12 >= p.month), None)
    month_first = next((i for i, p in unsure.items() if p.month > 12 >= p.day), None)
    if day_first is not None and month_first is not None:
        raise BadCell(
            month_first,
            f"has the month first, but {values[day_first]!r} in the same column has the day "
            "first. Write all dates one way, best like 2020-03-25.",
        )
    # A spreadsheet set to the other order swaps the dates that it can, and leaves the rest as text.
    others = [p for p in dates.values() if not p.either_order and p.day != p.month]
    all_refused = unsure and all(max(p.day, p.month) > 12 for p in unsure.values())
    if all_refused and others and all(p.day <= 12 for p in others):
        raise BadCell(
            next(iter(unsure)),
            "is spelled unlike the dates whose day is 12 or less, so a spreadsheet may have "
            "swapped their day and month. Check those; if they are right, give dayfirst=True or "
            "dayfirst=False (--dayfirst or --no-dayfirst) for this one.",
        )
    if unsure and day_first is None and month_first is None:
        raise BadCell(
            next(iter(unsure)),
            "may have the day or the month first, and no date in the column shows which. "
            "Give dayfirst=True or dayfirst=False (--dayfirst or --no-dayfirst).",
        )
    return month_first is None


def _split(value: object, spellings: Sequence[re.Pattern[str]]) -> _Parts | None:
    text = " ".join(str(value).lower().split())  # date objects print in a spelling that we read
    found = next(filter(None, (spelling.fullmatch(text) for spelling in spellings)), None)
    if found is None:
        return None
    month = int(found["m"]) if found["m"].isdigit() else _MONTHS.get(found["m"])
    time = _time_of_day(found)
    if month is None or time is None:
        return None
    year, short_year = int(found["y"]), len(found["y"]) == 2
    if short_year:  # a study's dates are past
        now = dt.date.today().year
        year = now - (now - year) % 100
    return _Parts(year, month, int(found["d"]), time, "either" in found.re.groupindex, short_year)


def _time_of_day(found: re.Match[str]) -> float | None:
    if found["hour"] is None:
        return 0.0
    hour, minute = int(found["hour"]), int(found["minute"])
    second = float((found["second"] or "0").replace(",", "."))
    if hour > (12 if found["half"] else 24) or minute > 59 or second >= 61:
        return None
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "pm")
    if zone := found["zone"]:
        ahead = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
        minute -= ahead if zone[0] == "+" else -ahead
    return (3600 * hour + 60 * minute + second) / 86400
