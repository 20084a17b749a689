"""Where the table is among a page's rows: under titles and units, and above notes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.errors import DataError, DataWarning, listing, warn
from fastmsm.io import cells, dates
from fastmsm.io.source import Rows, option
from fastmsm.labels import as_label

SAMPLE = 200  # rows that are studied to learn a page's layout
_NAME = re.compile(r"(?!inf(?:inity)?$)[^\W\d]", re.IGNORECASE)
_RULE = re.compile(r"[-–—=_+:| ]+|```\w*")
_UNIT = re.compile(
    r"[-–—=_+: ]+|\(.*\)|\[.*\]|%|n|no\.|#|[mck]?[gm]|\w+/\w+|mmhg|(?:year|yr|month|week|day)s?",
    re.IGNORECASE,
)
_NOTE = re.compile(
    r"(?:(?:foot)?notes?|(?:data )?sources?|abbreviations?|key|legend|n\.?b\.?) ?:.*"
    r"|(?:[*#†‡§]+|//)(?: .*)?|\(?\d+ rows?\b.*|n ?= ?\d+|```|[-=_+]{3,}",
    re.IGNORECASE,
)


@dataclass
class Page:
    """The rows of a text file or a sheet, cell by cell, as they stand there."""

    rows: list[list[Any]]
    lines: Sequence[int]
    name: str
    unit: str

    def place(self, index: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[index]}"

    def filled(self, index: int) -> dict[int, str]:
        """The text of a row's cells that have any, by column."""
        texts = (cells.tidy(str(cell)) for cell in self.rows[index])
        return {column: text for column, text in enumerate(texts) if text}


@dataclass
class Head:
    """What a page's first rows tell."""

    names: list[str]  # "" where a column has none
    index: int | None  # of the row with the names
    start: int  # the index of the first row of data
    value_columns: set[int]  # those that hold numbers or dates


def is_value(text: str) -> bool:
    """Whether `text` is a number, with either decimal mark, or a date."""
    return bool(cells.plain_number(text, ".") or cells.plain_number(text, ",")) or (
        dates.is_date(text)
    )


def find_head(page: Page, header: int | None) -> Head:
    """Find the column names, or take them from line `header` (0: there are none)."""
    sample: dict[int, dict[int, str]] = {}
    for i in range(len(page.rows)):
        if page.lines[i] >= (header or 0) and (row := page.filled(i)):
            sample[i] = row
            if len(sample) == SAMPLE:
                break
    if header and (not sample or page.lines[min(sample)] != header):
        raise DataError(f"{page.name} has no column names in {page.unit} {header} (header=).")
    if not sample:
        raise DataError(f"{page.name} is empty.")
    values = {i: {c for c, text in row.items() if is_value(text)} for i, row in sample.items()}
    data = [i for i in sample if values[i] and len(sample[i]) > 1] or list(sample)
    counts = Counter(column for i in data for column in values[i])
    filled = Counter(c for i in data for c, text in sample[i].items() if not _is_gap(text))
    value_columns = {c for c, n in counts.items() if 2 * n >= filled[c] and 4 * n >= len(data)}
    if header == 0:
        return Head([""] * max(max(sample[i]) + 1 for i in data), None, 0, value_columns)
    width = median_low(len(sample[i]) for i in data)
    index = min(sample) if header else _names_row(page, sample, values, value_columns, width)
    names = sample[index]
    if not header and len(above := sample.get(index - 1, {})) > 1 and not values[index - 1]:
        used = {c for i in data for c in sample[i]}  # a name may stand beside a group's name
        names = {c: text for c, text in above.items() if c in used} | names
    start = index + 1
    for i, row in sample.items():
        if i > index:
            units = value_columns & set(row) and all(map(_UNIT.fullmatch, row.values()))
            if not units and not _RULE.fullmatch("".join(row.values())):
                break
            start = i + 1
    listed = [names.get(column, "") for column in range(max(names) + 1)]
    named = [as_label(name) if name.endswith(".0") else name for name in listed]
    return Head(named, index, start, value_columns)


def name_row_labels(page: Page, head: Head, first_line: str) -> None:
    """Allow for R's write.table, whose rows begin with a quoted label that has no name above it."""
    body = [row for row in page.rows[head.start : head.start + SAMPLE] if row]
    if head.index is None or not body or not first_line.startswith('"'):
        return
    one_more = all(len(row) == len(page.rows[head.index]) + 1 for row in body)
    if one_more and any(row[-1] for row in body) and len({row[0] for row in body}) == len(body):
        head.names.insert(0, "")
        page.rows[head.index].insert(0, "")


def find_end(page: Page, head: Head) -> int:
    """The index after the last row of data. Notes follow it."""
    end, unmarked = len(page.rows), []
    for i in range(len(page.rows) - 1, head.start - 1, -1):
        row = page.filled(i)
        if row and not _NOTE.fullmatch(" ".join(row.values())):
            column, first = next(iter(row.items()))
            if any(map(is_value, row.values())) or _is_gap(first) or not head.value_columns:
                break
            among_values = column in head.value_columns and (len(row) == 1 or " " in first)
            apart = len(row) == 1 and _after_gap(page, head, i)
            if len(head.names) < 2 or not (among_values or apart or first[0] in "*†‡§"):
                break
            unmarked.append(i)
        end = i
    if unmarked:
        text = " ".join(page.filled(unmarked[-1]).values())
        warn(
            f"{page.place(unmarked[-1])}: {text!r} and what follows it are read as notes under "
            "the table, and left out.",
            DataWarning,
        )
    return end


def cut_table(page: Page, head: Head, end: int) -> Rows:
    """The rows of data, as columns of raw cells. A row of the wrong length is refused."""
    body = page.rows[head.start : end]
    lines = np.asarray(page.lines[head.start : end], dtype=np.int64)
    names_row = None if head.index is None else page.rows[head.index]
    least, most = len(head.names), max(len(head.names), len(names_row or ()))
    kept, ragged = [], []
    for i, row in enumerate(body):
        if row == names_row or not any(str(cell).strip() for cell in row):
            continue  # the names again, from joined files or a new page; or an empty row
        if len(row) < least or (len(row) > most and any(str(c).strip() for c in row[most:])):
            ragged.append(i)
        kept.append(i)
        if len(row) != most:
            body[i] = (row + [""] * most)[:most]
    if ragged:
        found = len(page.rows[head.start + ragged[0]])
        more = f" Also uneven: lines {listing(lines[ragged[1:]], 5)}." if ragged[1:] else ""
        raise DataError(
            f"{page.place(head.start + ragged[0])} has {found} "
            f"{'value' if found == 1 else 'values'} for {least} columns ({listing(head.names)})."
            f"{more} Mark each missing value, and put quotes "
            "around a value that contains the separator. If the separator or the names are wrong, "
            "give sep= or header= (--sep, --header)."
        )
    grid = np.array([body[i] for i in kept], dtype=object).reshape(len(kept), most)
    frame = pd.DataFrame(grid, columns=(head.names + [""] * most)[:most], dtype=object)
    header = None if head.index is None else page.lines[head.index]
    return Rows(frame, page.name, lines[kept], page.unit, header)


def _names_row(
    page: Page,
    sample: dict[int, dict[int, str]],
    values: dict[int, set[int]],
    value_columns: set[int],
    width: int,
) -> int:
    """The last row above the data that is wide enough, and reads like names."""

    def is_data(i: int) -> bool:
        detail = next(iter(sample[i].values())).endswith(":")  # "Exported:", 2020-03-05
        return not detail and 2 * len(values[i] & value_columns) > len(value_columns)

    def is_numbered(i: int) -> bool:  # age, 1, 2, 3
        numbers = [as_label(sample[i][c]) for c in sorted(values[i])]
        runs = [[str(first + k) for k in range(len(numbers))] for first in (0, 1)]
        return 1 < len(numbers) < len(sample[i]) and numbers in runs

    def is_names(i: int, rival: int) -> bool:
        row = sample[i]
        if values[i]:
            return is_numbered(i) and len(row) > len(sample[rival]) and not is_numbered(rival)
        over_values = [row[c] for c in value_columns if c in row]
        if rival == i - 1 and len(sample[rival]) == len(row):  # or a mistyped number: "about 20"
            over_values = [text for text in over_values if not re.search(r"\s\d", text)]
        recurs = any(row[c] == other.get(c) for c in row for k, other in sample.items() if k > i)
        words = [t for t in over_values if _NAME.match(t) and not _is_gap(t)]
        return bool(words) and not recurs and not all(map(_UNIT.fullmatch, row.values()))

    wide = [i for i, row in sample.items() if 2 * len(row) > width and len(row) >= min(2, width)]
    wide = [i for i in wide if not _RULE.fullmatch("".join(sample[i].values()))] or list(sample)
    best, rival = wide[0], None
    for i in wide[1:]:
        if is_names(i, best):
            best, rival = i, best
        elif is_data(i) or not value_columns:
            break
    place = page.place(best)
    if value_columns and value_columns <= values[best] and not is_numbered(best):
        raise DataError(
            f"{place} looks like data, and no column names stand above it. Add them, or give the "
            f"{page.unit} that has them, as in {option('header', page.lines[best])}. With header=0 "
            "the columns are named column1, column2 and so on."
        )
    for i, following in pairwise(wide):
        apart = i > best + 1 and i - 1 not in sample and sample[i] != sample[best]
        if not apart or values[i] or len(sample[i]) < width or not is_data(following):
            continue
        if is_names(i, best) and any(values[k] for k in wide if best < k < i):
            raise DataError(
                f"{page.place(i)} begins a second table ({listing(sample[i].values())}). To read "
                f"that one, give {option('header', page.lines[i])}; else remove it from the file."
            )
    if rival == best - 1 and sample[rival].keys() == sample[best].keys() and not values[rival]:
        warn(
            f"{place} is read as the column names ({listing(sample[best].values())}), but the "
            f"{page.unit} above could be too. Settle it with {option('header', page.lines[best])}.",
            DataWarning,
        )
    return best


def _is_gap(text: str) -> bool:
    return cells.is_no_value(text) or text in ("-", "?")


def _after_gap(page: Page, head: Head, index: int) -> bool:
    """Whether only lone cells stand between an empty row and this one."""
    while index > head.start and len(page.filled(index)) == 1:
        index -= 1
    return index > head.start and not page.filled(index)
