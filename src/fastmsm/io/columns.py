"""Raw cells to columns of one type: numbers, true and false, dates or tidy text."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastmsm.errors import DataError
from fastmsm.io import cells, dates
from fastmsm.io.source import Options, Rows, option
from fastmsm.labels import as_label

_EXACT = 2**53  # floats hold every whole number below this


@dataclass
class _Column:
    """A column's distinct cells (None for missing), and what its numbers say of their spelling."""

    codes: NDArray[np.intp]
    values: list[Any]
    numeric: bool = False  # most of its values are numbers
    shown: set[str] = field(default_factory=set)  # decimal marks that some cell proves
    either: int | None = None  # a value that each mark reads differently, like 1.234


def missing_marks(options: Options) -> set[str]:
    """The cells that stand for a missing value in any column."""
    given = cells.MISSING if options.missing is None else options.missing
    return {"", *(str(mark).strip() for mark in ([given] if np.isscalar(given) else given))}


def settle_columns(rows: Rows, options: Options) -> None:
    """Give each column its type and a name, and drop empty rows and nameless empty columns."""
    marks = missing_marks(options)
    raw = [rows.frame.iloc[:, c] for c in range(rows.frame.shape[1])]
    texts = {
        c: _study(column, marks)
        for c, column in enumerate(raw)
        if _is_text(column) and not _is_settled(column)
    }
    shown = {mark for column in texts.values() for mark in column.shown}
    if rows.sep and any(_has_fractions(column) for column in raw):
        shown.add(".")
    names, settled = [], []
    for c, column in enumerate(raw):
        name = cells.tidy(str(column.name))
        if c in texts:
            decimal = options.decimal or _decimal_mark(texts[c], shown, rows, name)
            values = _convert(texts[c], decimal, marks)
        else:
            values = _retype(column, marks)
        if name or pd.notna(values).any():
            names.append(name or f"column{c + 1}")
            settled.append(values)
    rows.frame = pd.DataFrame(dict(enumerate(settled)), index=range(len(rows.lines)), copy=False)
    rows.frame.columns = pd.Index(names)
    if rows.unit != "record" and all(pd.isna(values).any() for values in settled):
        drop_rows(rows, np.flatnonzero(rows.frame.isna().all(axis=1)).tolist())


def drop_rows(rows: Rows, positions: list[int]) -> None:
    """Leave out rows, and the gaps or fractions by which they kept a column from being whole."""
    if positions:
        rows.frame = rows.frame.drop(index=positions).reset_index(drop=True)
        rows.lines = np.delete(rows.lines, positions)
        for c, dtype in enumerate(rows.frame.dtypes):
            if dtype.kind == "f":
                rows.frame.isetitem(c, _retype(rows.frame.iloc[:, c], set()))


def _is_text(column: pd.Series[Any]) -> bool:
    return column.dtype == object or isinstance(column.dtype, pd.StringDtype)


def _is_settled(column: pd.Series[Any]) -> bool:
    """Whether a long column, as of timestamps, is text that needs no look at each cell."""
    return (
        cells.seldom_repeats(column)
        and not _study(column.iloc[:1000], missing_marks(Options())).numeric
        and pd.api.types.infer_dtype(column, skipna=False) == "string"
        and (column.dtype == object or not column.hasnans)
        and cells.are_tidy(column.tolist())
    )


def _has_fractions(column: pd.Series[Any]) -> bool:
    return column.dtype.kind == "f" and bool((column.iloc[:1000] % 1 > 0).any())


def _study(raw: pd.Series[Any], marks: set[str]) -> _Column:
    codes, values = cells.distinct(raw)
    values = [v.decode(errors="backslashreplace") if isinstance(v, bytes) else v for v in values]
    values = [cells.tidy(v) if isinstance(v, str) else v for v in values]
    column = _Column(codes, [None if isinstance(v, str) and v in marks else v for v in values])
    some = [v for v in column.values[:100] if v is not None]
    numbers = sum(
        not isinstance(v, str)
        or bool(cells.plain_number(v, ".") or cells.plain_number(v, ",") or cells.is_no_value(v))
        for v in some
    )
    column.numeric = 2 * numbers >= len(some)
    for i, value in enumerate(column.values if column.numeric else ()):
        if isinstance(value, str) and not value.isdigit():
            point, comma = cells.plain_number(value, "."), cells.plain_number(value, ",")
            if bool(point) != bool(comma):
                column.shown.add("." if point else ",")
            elif point != comma and column.either is None:
                column.either = i
    return column


def _decimal_mark(column: _Column, shown: set[str], rows: Rows, name: str) -> str:
    """The mark that the column proves, else the one that the file proves or its kind implies."""
    if rows.sep == "," and "." in shown:
        return "."  # "1,2" is then a list of states, or a slip
    if column.shown or column.either is None:
        return "," if column.shown == {","} else "."
    value = column.values[column.either]
    mark = "," if "," in value else "."
    if mark == "." and rows.sep == ",":
        return "."
    if len(shown) == 1:
        return next(iter(shown))
    # Among whole numbers, 1.234 may well be a count; among its like, it has three decimals.
    among_whole = any(str(v).isdigit() and str(v) != "0" for v in column.values)
    implied = "," if rows.sep == ";" else "."
    if mark == implied and not among_whole:
        return mark
    raise DataError(
        f"{rows.place(int(np.argmax(column.codes == column.either)))}: {value!r} in column "
        f"{name!r} may be {value.replace(mark, '')} or have three decimals, and the file doesn't "
        f"show which. Give its decimal mark: {option('decimal', '.')} or {option('decimal', ',')}."
    )


def _convert(column: _Column, decimal: str, marks: set[str]) -> Any:
    codes, values = column.codes, column.values
    known = [v for v in values if v is not None]
    if known and all(str(v).lower() in ("true", "false") for v in known):
        flags = [None if v is None else str(v).lower() == "true" for v in values]
        truth = pd.array(cells.spread(flags, codes, None, object), dtype="boolean")
        return truth if truth.isna().any() else truth.to_numpy(dtype=bool)
    if known and all(isinstance(v, dt.date) for v in known):
        moments = pd.to_datetime(pd.Series(values), utc=True).dt.tz_convert(None)
        return _retype(pd.Series(moments.array.take(codes, allow_fill=True)), marks)
    if column.numeric:
        plain = [(cells.plain_number(v, decimal) or v) if isinstance(v, str) else v for v in values]
        numbers = [np.nan if v is None else cells.as_number(v) for v in plain]
        misspelt = decimal == "," and "." in column.shown
        if not misspelt and None not in numbers and not _would_merge(plain):
            return _retype(pd.Series(cells.spread(numbers, codes, np.nan, np.float64)), marks)
        if decimal == "," or column.either is not None:
            values = plain  # so that an error names the cell that is really wrong
    words = [v if v is None or isinstance(v, str) else as_label(v) for v in values]
    return pd.Series(cells.spread(words, codes, None, object)).array


def _would_merge(values: list[Any]) -> bool:
    """Whether ids that differ as text would be equal as floats, like "007" and "7"."""
    if any(isinstance(v, int | Decimal) and abs(float(v)) >= _EXACT for v in values):
        return True
    digits = {v for v in values if isinstance(v, str) and v.isascii() and v.isdigit()}
    if any(len(v) > 15 and float(v) >= _EXACT for v in digits):
        return True
    return len({v.lstrip("0") for v in digits}) < len(digits)


def _retype(column: pd.Series[Any], marks: set[str]) -> Any:
    """A typed column with its missing codes applied, and with whole numbers as integers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [cells.tidy(v) if isinstance(v, str) else v for v in column.cat.categories]
        merged, kept = pd.factorize(pd.Series([None if str(v) in marks else v for v in levels]))
        codes = cells.spread(merged, column.cat.codes.to_numpy(), -1, np.intp)
        return pd.Categorical.from_codes(codes, kept, ordered=column.cat.ordered)
    if _is_text(column):
        return column.mask(column.isin(marks)).reset_index(drop=True)
    if column.dtype.kind == "M" and (dated := [mark for mark in marks if dates.is_date(mark)]):
        days = dates.to_days(np.array(dated, object), None)[0]
        moments = column.dt.tz_localize(None).to_numpy() - np.datetime64(0, "D")
        column = column.mask(np.isin(moments / np.timedelta64(1, "D"), days))
    if column.dtype.kind not in "iuf":
        return column.array
    if missing := [x for x in map(cells.as_number, marks) if x is not None and not np.isnan(x)]:
        column = column.mask(column.isin(missing))
    if column.dtype == np.int64 or (column.dtype.kind != "f" and (column >= _EXACT).any()):
        return column.array
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, which would warn ever after
        if (gaps := np.isnan(values)).any():
            return np.where(gaps, np.nan, values)
    whole = (values == values.round()).all() and (np.abs(values) < _EXACT).all()
    return values.astype(np.int64) if whole and len(values) else values
