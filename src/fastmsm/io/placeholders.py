"""What a database writes where it has no date or number, and dates that lie far from the rest."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fastmsm.errors import DataError, DataWarning, warn
from fastmsm.io.table import Table

_YEAR = 365.25
_LIFETIME = 50 * _YEAR  # a gap of this length in a column's dates is no accident of sampling
# The zeros and limits of spreadsheets, SQL, SAS, Stata and Unix, and what clerks type.
_SPELLED = """
    0001-01-01 1111-11-11 1582-10-14 1753-01-01 1800-01-01 1840-12-31 1858-11-17 1888-08-08
    1899-12-30 1899-12-31 1900-01-01 1901-01-01 1904-01-01 1911-11-11 1960-01-01 1969-12-31
    1970-01-01 1999-09-09 2049-12-31 2050-01-01 2050-12-31 2079-06-06 2099-01-01 2099-12-31
    2100-01-01 2100-12-31 2999-12-31 4712-12-31 8888-08-08 9999-01-01 9999-09-09 9999-12-31
"""
_USUAL = np.array(_SPELLED.split(), "datetime64[D]").astype(float)
_NINES = np.array([9, 77, 88, 97, 98, 99, 99.9, 777, 888, 997, 998, 999, 999.9, 8888, 9998, 9999])
_CODES = frozenset([*_NINES, *-_NINES, -1, -7, -8, 99_999, -99_999, 999_999, -999_999])
_ENOUGH = 10  # distinct dates, to tell how a column's are spread
_ENOUGH_NUMBERS = 30  # rows, for their range to say what is far
_WAY_OUT = "If it is not known, leave it empty, or give it in read_table's missing= (--missing)."


def check_dates(table: Table, name: object, days: NDArray[np.float64]) -> None:
    """Refuse a placeholder that is a lifetime from all other dates, and warn of lesser signs."""
    whole = np.floor(days)
    found, counts = np.unique(whole[~np.isnan(whole)], return_counts=True)
    usual = np.isin(found, _USUAL)
    if len(found) > _ENOUGH:
        usual[[0, -1]] |= _are_round_and_apart(found)
    others = found[~usual]
    if not len(others):
        return

    def about(day: float, problem: str) -> str:
        count = int((whole == day).sum())
        alike = f" {count} rows have it." if count > 1 else ""
        return table.about(name, int(np.argmax(whole == day)), f"{problem}.{alike} {_WAY_OUT}")

    gaps, is_spread = np.diff(others), len(others) >= _ENOUGH
    for day, count in zip(found[usual], counts[usual], strict=True):
        apart = max(others[0] - day, day - others[-1])
        problem = "looks like a placeholder for an unknown date"
        if apart > _LIFETIME:
            raise DataError(about(day, problem))
        # Shifted dates may all start on one such day, but then the rest follow it closely.
        heaped = apart <= 0 and count > 20 + 5 * counts[~usual].max()
        if is_spread and (heaped or apart > _YEAR + 3 * gaps.max()):
            warn(about(day, problem), DataWarning)
    if is_spread and gaps.max() > _LIFETIME:
        cut = int(gaps.argmax())
        day = others[cut + int(2 * counts[~usual][: cut + 1].sum() > counts.sum())]
        problem = f"is {gaps[cut] / _YEAR:.0f} years from the other dates, so it may be a slip"
        warn(about(day, problem), DataWarning)


def _are_round_and_apart(found: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Of the first date and the last: whether it begins or ends a year, far from any other."""
    ends, day = found[[0, -1]].astype("datetime64[D]"), np.timedelta64(1, "D")
    is_round = (ends - day).astype("datetime64[Y]") != (ends + day).astype("datetime64[Y]")
    gaps = np.diff(found)
    # Births thin out towards the oldest, and may be known only by their year.
    return np.asarray(is_round & (gaps[[0, -1]] > 3 * _YEAR + 10 * gaps[1:-1].max()))


def check_numbers(table: Table, name: object, values: NDArray[np.float64]) -> None:
    """Warn of a code for "not known", such as 999 or -9, that lies far outside the other values."""
    ends = [pick.reduce(values, initial=np.nan) for pick in (np.fmin, np.fmax)]
    if _CODES.isdisjoint(ends):
        return
    # Within the range of the rest, as in ages, 77 or 88 is a value like any other.
    others = values[~np.isin(values, list(_CODES)) & ~np.isnan(values)]
    if len(others) < max(len(values) / 2, _ENOUGH_NUMBERS) or not (spread := np.ptp(others)):
        return
    low, high = others.min(), others.max()
    for code in _CODES.intersection(ends):
        if max(low - code, code - high) > spread * (1 if code < 0 <= low else 2):
            problem = (
                f"is far from the other values ({low:g} to {high:g}), and looks like a code for "
                f'"not known", but is used as a number. {_WAY_OUT}'
            )
            warn(table.about(name, int(np.argmax(values == code)), problem), DataWarning)


def check_times(table: Table, name: object, times: NDArray[np.float64]) -> None:
    """As `check_numbers`; and months written as 201512, 201601 are not a clock."""
    latest = np.fmax.reduce(times, initial=0)
    if latest != 9:  # visits at 0, 1 and 9 are a schedule
        check_numbers(table, name, times)
    if 190_000 < latest < 210_013:
        known = times[~np.isnan(times)]
        if known.min() > 190_000 and np.isin(known % 100, range(1, 13)).all():
            problem = (
                "looks like a year and a month, but is used as a number, which leaps by 89 at each "
                "new year. Write dates like 2020-03-15, or count the months."
            )
            warn(table.about(name, int(np.argmax(times == latest)), problem), DataWarning)
