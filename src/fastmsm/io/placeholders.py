"""Dates that a database writes where it has none, and others that lie far from the rest."""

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
_ENOUGH = 10  # distinct dates, to tell how a column's are spread
_WAY_OUT = "If it is not known, leave it empty, or give it in read_table's missing= (--missing)."


def check_dates(table: Table, name: object, days: NDArray[np.float64]) -> None:
    """Refuse a placeholder that is a lifetime from all other dates, and warn of lesser signs."""
    whole = np.floor(days)
    found, counts = np.unique(whole[~np.isnan(whole)], return_counts=True)
    usual = np.isin(found, _USUAL)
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
