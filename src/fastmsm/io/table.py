"""The user's rows as checked arrays, with errors that name the place in their file."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fastmsm.errors import DataError, DataWarning, listing, suggestion, warn
from fastmsm.io import cells, dates
from fastmsm.io.formats import read_rows
from fastmsm.io.frames import snapshot
from fastmsm.io.source import FilePath, Lines, Options
from fastmsm.labels import as_label, folded


def load_table(data: object) -> Table:
    """A `Table` from a pandas or Polars DataFrame, or from a file's path."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        return open_table(data)
    own = snapshot(data)
    if own is None:
        raise DataError(
            "The data must be a pandas or Polars DataFrame, or a file's path, "
            f"not {type(data).__name__}."
        )
    return Table(own)


def open_table(path: FilePath, **options: Any) -> Table:
    """A file's `Table`. The options are those of `read_table`."""
    chosen = Options(**options)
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

    def __len__(self) -> int:
        return len(self.frame)

    def __repr__(self) -> str:
        return f"<Table {self.name or 'from a DataFrame'}: {len(self)} rows>"

    def has(self, name: object) -> bool:
        """Whether some column goes by `name`, give or take letter case and stray spaces."""
        return bool(self._matches(name))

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

    def place(self, *positions: int) -> str:
        """Where the rows at these positions are, as in "visits.csv, lines 214, 215"."""
        numbers = self.frame.index if self.lines is None else self.lines
        unit = self.unit if len(positions) == 1 else f"{self.unit}s"
        rows = f"{unit} {listing(numbers[int(p)] for p in positions)}"
        return f"{self.name}, {rows}" if self.name else rows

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
        column = self._column(name)
        if column.dtype.kind not in "biuf":
            problem = "is not a number. Correct it, or leave it empty if it is missing."
            if column.dtype.kind in "mM":
                problem = "is a date or a duration, not a number. Turn it into years or days."
                if (known := column.notna().to_numpy()).any():
                    raise DataError(self._about(column, int(known.argmax()), problem))
            values = self._read_each(column, cells.as_number, np.nan, problem)
        elif isinstance(column.dtype, np.dtype):
            values = column.to_numpy()
        else:
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        values = np.ascontiguousarray(values, dtype=np.float64)
        infinite = np.isinf(values)
        if infinite.any():
            problem = "is not finite. Correct it, or leave it empty if it is missing."
            raise DataError(self._about(column, int(infinite.argmax()), problem))
        return values

    def labels(self, name: object) -> tuple[NDArray[np.int32], list[str]]:
        """Each row's code (-1 if missing or blank), and the labels in order of appearance."""
        codes, values = cells.distinct(self._column(name))
        merged, labels = _merge(codes, [as_label(cells.tidy(str(value))) for value in values])
        return merged, labels.tolist()

    def groups(self, name: object) -> tuple[NDArray[np.int32], NDArray[Any]]:
        """Like `labels`, for ids: numbers stay numbers, and "007" is not "7"."""
        column = self._column(name)
        if column.dtype.kind not in "iuf":
            codes, values = cells.distinct(column)
            return _merge(codes, [v.strip() if isinstance(v, str) else as_label(v) for v in values])
        codes, index = pd.factorize(column)
        ids = index.to_numpy()
        if ids.dtype.kind == "f" and (np.abs(ids) < 2**53).all() and (ids == ids.round()).all():
            ids = ids.astype(np.int64)  # so that messages say "subject 7", not "subject 7.0"
        elif ids.dtype.kind == "f" and self.header is not None and (ids % 1 > 0).any():
            doubt = (
                "is an id that was read as a number, so ids like 1.1 and 1.10 count as one "
                "subject. If they are two, put a letter before each id."
            )
            first = _first(codes, int(np.argmax(ids % 1 > 0)))
            warn(self._about(column, first, doubt), DataWarning)
        return codes.astype(np.int32), ids

    def flags(self, name: object) -> NDArray[np.bool_]:
        """A column of 1/0, true/false or yes/no. Missing is no."""
        problem = "is neither yes nor no. Use 1 and 0, true and false, or yes and no."
        return self._read_each(self._column(name), cells.as_flag, False, problem)

    def is_dates(self, name: object) -> bool:
        """Whether a column holds dates: by type, as text, as 20200305 or as day numbers."""
        column = self._column(name)
        if column.dtype.kind in "bmM":
            return column.dtype.kind == "M"
        if column.dtype.kind in "iuf":
            numbers = self.numbers(name)
            if not np.fmax.reduce(numbers, initial=0) > 10_000:  # ordinary times leave here
                return False
            numbers = numbers[~np.isnan(numbers)]
            return self._is_serial(column, numbers) or dates.are_compact(numbers)
        first = (v for v in column.dropna().iloc[:1000] if not cells.is_no_value(str(v).strip()))
        some = list(islice(first, 25))
        if some and dates.are_compact(np.array([cells.as_number(v) or 0.0 for v in some])):
            return True
        return 2 * sum(map(dates.is_date, some)) > len(some)

    def days(self, name: object, dayfirst: bool | None = None) -> NDArray[np.float64]:
        """A column of dates as days since 1970, with NaN for missing."""
        column = self._column(name)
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
                warn(self._about(column, known[0], doubt), DataWarning)
                return days
        codes, values = cells.distinct(column)
        try:
            days, assumed = dates.to_days(values, self.dayfirst if dayfirst is None else dayfirst)
        except cells.BadCell as bad:
            raise DataError(self._about(column, _first(codes, bad.index), bad.problem)) from None
        if assumed is not None:
            date = dates.as_date(days[assumed])
            doubt = f"has no century, and is read as {date}. If that is wrong, write years in full."
            warn(self._about(column, _first(codes, assumed), doubt), DataWarning)
        return cells.spread(days, codes, np.nan, np.float64)

    def _is_serial(self, column: pd.Series[Any], numbers: NDArray[np.float64]) -> bool:
        from_spreadsheet = self.header is not None  # SAS, Stata and R count from other days
        return from_spreadsheet and dates.are_serial(column.name, numbers)

    def _matches(self, name: object) -> list[Hashable]:
        columns = self.frame.columns
        if isinstance(name, str) and name in columns and columns.is_unique:
            return [name]
        exact: list[Hashable] = [c for c in columns if isinstance(name, Hashable) and c == name]
        return exact or [c for c in columns if folded(c) == folded(name)]

    def _column(self, name: object) -> pd.Series[Any]:
        column: pd.Series[Any] = self.frame[self.resolve(name)]
        return column

    def _read_each(
        self, column: pd.Series[Any], read: Callable[[object], object], missing: Any, problem: str
    ) -> NDArray[Any]:
        codes, values = cells.distinct(column)
        results = [read(value) for value in values]
        if None in results:
            raise DataError(self._about(column, _first(codes, results.index(None)), problem))
        return cells.spread(results, codes, missing, type(missing))

    def _about(self, column: pd.Series[Any], position: int, problem: str) -> str:
        value = str(column.iloc[position])
        return f"{self.place(position)}: {value!r} in column {column.name!r} {problem}"


def _first(codes: NDArray[np.intp], code: int) -> int:
    return int(np.argmax(codes == code))


def _merge(codes: NDArray[np.intp], texts: list[str]) -> tuple[NDArray[np.int32], NDArray[Any]]:
    """Recode so that equal texts share a code and blank ones are missing."""
    merged, kept = pd.factorize(np.array([text or None for text in texts], dtype=object))
    return cells.spread(merged, codes, -1, np.int32), kept
