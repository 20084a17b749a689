"""The user's rows as checked arrays, with errors that name the place in their file."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fastmsm.errors import DataError, DataWarning, listing, suggestion, warn
from fastmsm.io import cells, dates, ids
from fastmsm.io.formats import read_rows
from fastmsm.io.frames import snapshot
from fastmsm.io.source import FilePath, Lines, Options
from fastmsm.labels import as_label, folded

# pandas saves and restores the warning filters as it builds a frame. On two threads at once, one
# would restore the other's.
READING = threading.RLock()


def load_table(data: object) -> Table:
    """A `Table` from a pandas, Polars or Arrow frame, or from a file's path."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        return open_table(data)
    own = snapshot(data)
    if own is None:
        raise DataError(
            "The data must be a pandas, Polars or Arrow DataFrame, or a file's path, "
            f"not {type(data).__name__}."
        )
    return Table.of(own)


def open_table(path: FilePath, **options: Any) -> Table:
    """A file's `Table`. The options are those of `read_table`."""
    chosen = Options(**options)
    with READING:
        rows = read_rows(path, chosen)
    return Table(rows.frame, rows.name, rows.lines, rows.unit, rows.header, chosen.dayfirst)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """A frame that knows where its rows came from.

    The arrays that it gives may be read-only views of the frame: copy one before changing it.
    """

    frame: pd.DataFrame
    name: str | None = None  # of the file
    lines: Lines | None = None  # each row's number there; None: the index
    unit: str = "row"  # what `lines` counts
    header: int | None = None  # where the file's column names were
    dayfirst: bool | None = None  # as given when the file was opened
    by_position: bool = False  # `lines` count from 0, since the index doesn't tell rows apart

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str | None = None) -> Self:
        """A frame's rows go by its index, unless that repeats, as it does after a `concat`."""
        if frame.index.is_unique:
            return cls(frame, name)
        return cls(frame, name, range(len(frame)), by_position=True)

    def __len__(self) -> int:
        return len(self.frame)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_columns"}

    def __repr__(self) -> str:
        return f"<Table {self.name or 'from a DataFrame'}: {len(self)} rows>"

    def has(self, name: object) -> bool:
        """Whether some column goes by `name`, give or take letter case and stray spaces."""
        return name is not None and bool(self._matches(name))

    def resolve(self, name: object) -> Hashable:
        """The frame's own name for the one column that goes by `name`."""
        matches = self._matches(name)
        if len(matches) == 1:
            return matches[0]
        source = self.name or "The DataFrame"
        if matches:
            raise DataError(
                f"{source} has {len(matches)} columns that could be {name!r}: "
                f"{listing(map(repr, matches))}. Give each a name of its own."
            )
        hint = suggestion(name, self.frame.columns)
        if self.header and self.lines is not None and len(self) and self.lines[0] > 2:
            hint += f" If the names are not in {self.unit} {self.header}, give header= (--header)."
        raise DataError(f"{source} has no column {name!r}. {hint}")

    def column(self, name: object) -> pd.Series[Any]:
        own = self.resolve(name)
        if own not in self._columns:  # pandas takes as long to find one as a small fit to use it
            self._columns[own] = self.frame[own]
        return self._columns[own]

    @cached_property
    def _columns(self) -> dict[Hashable, pd.Series[Any]]:
        return {}

    def place(self, *positions: int) -> str:
        """Where the rows at these positions are, as in "visits.csv, lines 214, 215"."""
        numbers = self.frame.index if self.lines is None else self.lines
        shown = list(dict.fromkeys(numbers[int(p)] for p in positions))
        rows = f"{self.unit}{'' if len(shown) == 1 else 's'} {listing(shown)}"
        rows += " by position" * self.by_position
        return f"{self.name}, {rows}" if self.name else rows

    def about(self, name: object, position: int, problem: str) -> str:
        """A sentence on one cell, with its place and its value."""
        column = self.column(name)
        value = str(column.iloc[position])
        return f"{self.place(position)}: {value!r} in column {column.name!r} {problem}"

    def take(self, positions: ArrayLike) -> Table:
        """The rows at `positions` (or where a mask is true), which keep their places."""
        chosen = np.asarray(positions)
        chosen = np.flatnonzero(chosen) if chosen.dtype == bool else chosen.astype(np.intp)
        lines = self.lines
        if isinstance(lines, range):
            lines = np.arange(lines.start, lines.stop, lines.step)
        return replace(
            self, frame=self.frame.take(chosen), lines=None if lines is None else lines[chosen]
        )

    def numbers(self, name: object) -> NDArray[np.float64]:
        """A column as finite floats, with NaN for missing."""
        column = self.column(name)
        if column.dtype.kind not in "biuf":
            problem = "is not a number. Correct it, or leave it empty if it is missing."
            if column.dtype.kind in "mM":
                problem = "is a date or a duration, not a number. Turn it into years or days."
                if (known := column.notna().to_numpy()).any():
                    raise DataError(self.about(column.name, int(known.argmax()), problem))
            values = self._read_each(column, cells.as_number, np.nan, problem)
        elif isinstance(column.dtype, np.dtype):
            values = column.to_numpy()
        else:
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        values = np.ascontiguousarray(values, dtype=np.float64)
        infinite = np.isinf(values)
        if infinite.any():
            problem = "is not finite. Correct it, or leave it empty if it is missing."
            raise DataError(self.about(column.name, int(infinite.argmax()), problem))
        return values

    def labels(self, name: object) -> tuple[NDArray[np.int32], list[str]]:
        """Each row's code (-1 if missing or blank), and the labels in order of appearance."""
        codes, values = cells.distinct(self.column(name))
        merged, labels = _merge(codes, [as_label(cells.tidy(str(value))) for value in values])
        return merged, labels.tolist()

    def groups(self, name: object) -> tuple[NDArray[np.int32], NDArray[Any]]:
        """Like `labels`, for ids: numbers stay numbers, and "007" is not "7"."""
        column = self.column(name)
        codes: NDArray[Any]
        if column.dtype.kind in "iuf":
            codes, found = cells.distinct_numbers(column)
            doubt = ids.rounded(found, from_text=self.header is not None)
            if found.dtype.kind == "f" and (np.abs(found) < 2**53).all() and (found % 1 == 0).all():
                found = found.astype(np.int64)  # so that messages say "subject 7", not "7.0"
        else:
            codes, values = cells.distinct(column)
            texts = [v.strip() if isinstance(v, str) else as_label(v) for v in values]
            codes, found = _merge(codes, texts)
            doubt = ids.spelled_twice(found) or ids.unknown(found)
        if doubt:
            warn(self.about(name, _first(codes, doubt[0]), doubt[1]), DataWarning)
        return codes.astype(np.int32, copy=False), found

    def flags(self, name: object) -> NDArray[np.bool_]:
        """A column of 1/0, true/false or yes/no. Missing is no."""
        problem = "is neither yes nor no. Use 1 and 0, true and false, or yes and no."
        return self._read_each(self.column(name), cells.as_flag, False, problem)

    def is_dates(self, name: object) -> bool:
        """Whether a column holds dates: by type, as text, as 20200305 or as day numbers."""
        column = self.column(name)
        if column.dtype.kind in "bmM":
            return column.dtype.kind == "M"
        if column.dtype.kind in "iuf":
            numbers = self.numbers(name)
            if not np.fmax.reduce(numbers, initial=0) > 10_000:  # ordinary times leave here
                return False
            numbers = numbers[~np.isnan(numbers)]
            return self._is_serial(column, numbers) or dates.are_compact(numbers)
        first = (
            v
            for v in (column.dropna() if column.hasnans else column).iloc[:1000]
            if not cells.is_no_value(str(v).strip())
        )
        some = list(islice(first, 25))
        if some and dates.are_compact(np.array([cells.as_number(v) or 0.0 for v in some])):
            return True
        return 2 * sum(map(dates.is_date, some)) > len(some)

    def days(
        self, name: object, dayfirst: bool | None = None, latest: NDArray[np.float64] | None = None
    ) -> NDArray[np.float64]:
        """A column of dates as days since 1970, with NaN for missing.

        A year of two digits is the last such that is not past today, nor past its row's `latest`.
        """
        column = self.column(name)
        if column.dtype.kind == "M":
            moments = pd.DatetimeIndex(column)
            moments = moments if moments.tz is None else moments.tz_convert(None)
            return (moments.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
        if column.dtype.kind in "iuf":
            numbers = self.numbers(name)
            known = np.flatnonzero(~np.isnan(numbers))
            if len(known) and self._is_serial(column, numbers[known]):
                days = numbers - dates.SERIAL_1970
                date = dates.as_date(days[known[0]])
                doubt = (
                    f"is read as a spreadsheet's number for {date}. If that is "
                    'wrong, save the column as dates, or give it a name without "date".'
                )
                warn(self.about(column.name, known[0], doubt), DataWarning)
                return days
        if cells.seldom_repeats(column) and not column.hasnans:
            codes, values = np.arange(len(column)), column.to_numpy(dtype=object)  # as timestamps
        else:
            codes, listed = cells.distinct(column)
            values = np.fromiter(listed, object, len(listed))
        try:
            days, assumed = dates.to_days(values, self.dayfirst if dayfirst is None else dayfirst)
        except cells.BadCell as bad:
            raise DataError(self.about(name, _first(codes, bad.index), bad.problem)) from None
        days = cells.spread(days, codes, np.nan, np.float64)
        if assumed.any():
            assumed = cells.spread(assumed, codes, False, bool)
            late = assumed & (days > (np.inf if latest is None else latest))
            days[late] = dates.century_earlier(days[late])
            at = int(np.argmax(np.where(assumed, days, -np.inf)))  # the likeliest to be wrong
            date = dates.as_date(days[at])
            doubt = f"has no century, and is read as {date}. If that is wrong, write years in full."
            warn(self.about(name, at, doubt), DataWarning)
        return days

    def _is_serial(self, column: pd.Series[Any], numbers: NDArray[np.float64]) -> bool:
        from_spreadsheet = self.header is not None  # SAS, Stata and R count from other days
        return from_spreadsheet and dates.are_serial(column.name, numbers)

    def _matches(self, name: object) -> list[Hashable]:
        columns = self.frame.columns
        if isinstance(name, str) and name in columns and columns.is_unique:
            return [name]
        exact: list[Hashable] = [c for c in columns if isinstance(name, Hashable) and c == name]
        return exact or [c for c in columns if folded(c) == folded(name)]

    def _read_each(
        self, column: pd.Series[Any], read: Callable[[object], object], missing: Any, problem: str
    ) -> NDArray[Any]:
        codes, values = cells.distinct(column)
        results = [read(value) for value in values]
        if None in results:
            raise DataError(self.about(column.name, _first(codes, results.index(None)), problem))
        return cells.spread(results, codes, missing, type(missing))


def _first(codes: NDArray[Any], code: int) -> int:
    return int(np.argmax(codes == code))


def _merge(codes: NDArray[np.intp], texts: list[str]) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """Recode so that equal texts share a code and blank ones are missing."""
    if "" not in texts and len(set(texts)) == len(texts):
        return codes.astype(np.int32), np.array(texts, dtype=object)
    merged, kept = pd.factorize(np.array([text or None for text in texts], dtype=object))
    return cells.spread(merged, codes, -1, np.int32), kept
