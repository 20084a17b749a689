"""A panel's times: dates become numbers, and gaps given as times are caught."""

from __future__ import annotations

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats, Ints
from fastmsm.errors import DataError, listing, suggestion
from fastmsm.io import Table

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
    values = table.frame[table.resolve(column)]
    if values.dtype.kind != "m" and not table.is_dates(column):
        if origin is not None:
            raise DataError(f"origin= is for dates, but column {column!r} holds numbers. Drop it.")
        return table.numbers(column), ()
    name = f"{str(unit).lower().removesuffix('s')}s"
    if name not in DAYS_IN:
        raise DataError(
            f'Column {column!r} holds dates, so rates need a unit, as in unit="years". '
            + suggestion(unit or "", DAYS_IN)
        )
    if values.dtype.kind == "m":
        return values.to_numpy() / np.timedelta64(1, "D") / DAYS_IN[name], (f"Time is in {name}.",)
    days = table.days(column, dayfirst)
    if origin is None:
        earliest = np.full(subject.max() + 2, np.inf)
        np.fmin.at(earliest, subject, days)
        zero, since = earliest[subject], "each subject's first row"
    elif table.has(origin):
        known = pd.Series(table.days(origin, dayfirst))  # one row of a subject may give it for all
        zero, since = (
            known.fillna(known.groupby(subject).transform("first")).to_numpy(),
            str(origin),
        )
    else:
        single = Table(pd.DataFrame({"origin": [origin]}, index=["given"]))
        if not single.is_dates("origin"):
            raise DataError(
                f"origin={origin!r} is neither a date nor a column. "
                + suggestion(origin, table.frame.columns)
            )
        zero, since = single.days("origin", dayfirst), str(origin)
    return (days - zero) / DAYS_IN[name], (f"Time is in {name} since {since}.",)


def gaps_complaint(table: Table, subject: Ints, ids: object, time: Floats, sure: bool) -> str:
    """A message if the times look like gaps since the visit before, else "".

    Gaps show as rows kept together by subject that start from 0, then rise and fall. With `sure`,
    there must be too many of those for chance; otherwise the rows are known to be faulty already.
    """
    follows = np.diff(subject, prepend=-2) == 0
    falls = follows & (np.diff(time, prepend=np.nan) <= 0)
    if not falls.any() or (~follows).sum() > len(np.asarray(ids)):
        return ""
    later = follows & np.roll(follows, 1)  # third rows and on
    opening = time[~follows & np.roll(follows, -1)]
    starts_from_zero = np.mean((opening == 0) | np.isnan(opening)) > 0.9
    if sure:
        strict = later & (np.diff(time, prepend=np.nan) < 0)
        alike = starts_from_zero and len(opening) >= 10 and strict.sum() > max(0.3 * later.sum(), 5)
    else:
        alike = falls.sum() > 0.25 * later.sum() and (starts_from_zero or falls.sum() >= 10)
    if not alike:
        return ""
    at = int(falls.argmax())
    whose = np.asarray(ids)[np.unique(subject[falls])]
    return (
        f"{table.place(at - 1, at)}: the times look like gaps since the visit before. They fail to "
        f"rise for subject {listing(whose)}. Give times since one origin (the running sum of the "
        "gaps), or, if they are that already, sort each subject's rows by time."
    )
