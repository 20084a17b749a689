"""A panel's times: dates become numbers, and times that can't be what they seem are caught."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats, Ints
from fastmsm.errors import DataError, DataWarning, suggestion, warn
from fastmsm.io import Table
from fastmsm.io.dates import as_date
from fastmsm.io.placeholders import check_dates, check_times

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}


def read_times(
    table: Table,
    column: str,
    subject: Ints,
    unit: str | None,
    origin: object,
    dayfirst: bool | None,
) -> tuple[Floats, tuple[str, ...]]:
    """Times as numbers, and a note on their clock if they were dates or durations."""
    (times,), notes = read_clock(table, [column], subject, unit, origin, dayfirst)
    return times, notes


def read_clock(
    table: Table,
    columns: Sequence[str],
    subject: Ints,
    unit: str | None,
    origin: object,
    dayfirst: bool | None,
) -> tuple[list[Floats], tuple[str, ...]]:
    """`read_times` for several columns on one clock. By default, 0 is the first's earliest date."""
    kinds = {
        name: _kind(table, name)
        for name in columns
        if len(columns) == 1 or table.column(name).count()
    }
    first, kind = next(iter(kinds.items()), (columns[0], "numbers"))
    for other in (name for name in kinds if kinds[name] != kind):
        raise DataError(
            f"Column {first!r} holds {kind}, but {other!r} holds {kinds[other]}. "
            "Give all times in one way."
        )
    if origin is not None and kind != "dates":
        raise DataError(f"origin= is for dates, but column {first!r} holds {kind}. Drop it.")
    spelled = [*kinds, origin] if table.has(origin) else kinds
    in_text = isinstance(origin, str) and not table.has(origin)
    in_text |= kind == "dates" and any(table.column(name).dtype.kind == "O" for name in spelled)
    if dayfirst is not None and not in_text:
        warn(
            f"dayfirst= has no effect, since column {first!r} holds no dates as text.", DataWarning
        )
    if kind == "numbers":
        if unit is not None:
            warn(
                f"unit={unit!r} has no effect: column {first!r} holds numbers, not dates, and "
                "rates are in whatever unit those have. Drop unit=, or give the column as dates.",
                DataWarning,
            )
        times = [table.numbers(name) for name in columns]
        for column, each in zip(columns, times, strict=True):
            check_times(table, column, each)
        return times, ()
    name = f"{str(unit).lower().removesuffix('s')}s"
    if name not in DAYS_IN:
        raise DataError(
            f'Column {first!r} holds dates, so rates need a unit, as in unit="years". '
            + suggestion(unit or "", DAYS_IN)
        )
    days = [
        _days(table, column, dayfirst) if column in kinds else np.full(len(table), np.nan)
        for column in columns
    ]
    if kind == "durations":
        return [each / DAYS_IN[name] for each in days], (f"Time is in {name}.",)
    for column, each in zip(columns, days, strict=True):
        check_dates(table, column, each)
    zero = _zero(table, origin, subject, days, dayfirst)
    since = "each subject's first row" if origin is None else origin
    return [(each - zero) / DAYS_IN[name] for each in days], (f"Time is in {name} since {since}.",)


def _kind(table: Table, name: str) -> str:
    if table.column(name).dtype.kind == "m":
        return "durations"
    return "dates" if table.is_dates(name) else "numbers"


def _days(table: Table, name: str, dayfirst: bool | None) -> Floats:
    if table.column(name).dtype.kind == "m":
        return np.asarray(table.column(name).to_numpy() / np.timedelta64(1, "D"))
    return table.days(name, dayfirst)


def _by_subject(pick: np.ufunc, subject: Ints, values: Floats) -> Floats:
    """By row: `np.fmin` or `np.fmax` of its subject's values."""
    picked = np.full(subject.max() + 2, np.nan)
    pick.at(picked, subject, values)
    return picked[subject]


def _zero(
    table: Table, origin: object, subject: Ints, days: list[Floats], dayfirst: bool | None
) -> Floats:
    """Each row's time 0, in days since 1970."""
    if origin is None:
        return _by_subject(np.fmin, subject, days[0])
    if not table.has(origin):
        single = Table(pd.DataFrame({"origin": [origin]}, index=["given"]))
        if not single.is_dates("origin"):
            raise DataError(
                f"origin={origin!r} is neither a date nor a column. "
                + suggestion(origin, table.frame.columns)
            )
        return single.days("origin", table.dayfirst if dayfirst is None else dayfirst)
    last = _by_subject(np.fmax, subject, np.fmax.reduce(days))
    given = table.days(origin, dayfirst, latest=last)
    zero = _by_subject(np.fmin, subject, given)  # one row of a subject may give it for all
    if (varies := (given > zero) & (subject >= 0)).any():
        at = int(varies.argmax())
        other = int(np.argmax((subject == subject[at]) & (given == zero)))
        count = len(np.unique(subject[varies]))
        raise DataError(
            f"{table.place(*sorted((other, at)))}: origin={origin!r} is {as_date(given[other])} "
            f"and {as_date(given[at])} for one subject. "
            + f"It varies for {count} subjects. " * (count > 1)
            + "Give each subject one date."
        )
    check_dates(table, origin, given)
    if (late := given > last + 365).any():
        doubt = (
            f"is the origin, but is later than all its subject's times ({late.sum()} such rows). "
            "A year of two digits may have been put in the wrong century."
        )
        warn(table.about(origin, int(late.argmax()), doubt), DataWarning)
    return zero
