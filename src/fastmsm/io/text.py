"""Text files: find the separator, then the cells.

The csv module tells each row's line and length, which pandas doesn't. So pandas' faster parser
gets only long files, and its answer stands only if every line was one row of the right length.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.errors import DataError, held_warnings, warn
from fastmsm.io import cells, layout
from fastmsm.io.columns import missing_marks
from fastmsm.io.dates import plain_moments
from fastmsm.io.decoding import decode, warn_of_code_page
from fastmsm.io.listings import read_listing, split_words
from fastmsm.io.source import Lines, Options, Rows

_SEPARATORS = ("\t", ";", "|", ",", " ")  # on a tie, the one least likely to be part of a cell
_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "\\s+": " "}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*$', re.IGNORECASE | re.MULTILINE)
# pandas' default parser misses the last digit of some floats before 3.1, which retires the option.
_OLD_PANDAS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_EXACT_FLOATS: dict[str, Any] = {"float_precision": "round_trip"} if _OLD_PANDAS else {}
_LONG = 2000  # lines
_STAMP = 40  # bytes, more than a timestamp has
_TAIL = 20_000  # bytes at the end, among which notes are looked for
_PADDED_NUMBER = re.compile(rb'0(?<=[\n,;\t|" ]0)\d+(?![\d:./-])')
_OPENS_CELL = np.isin(np.arange(256), list(b'\n,;\t|" '))


def read_text(data: bytes, name: str, options: Options) -> Rows:
    """The table in a file of delimited or aligned text."""
    text, doubtful = decode(data, name, options.encoding)
    if re.match(r"\s*<(?:!doctype|html|\?xml|table)", text[:200], re.IGNORECASE):
        raise DataError(f"{name} is HTML or XML. Open it in Excel and save it as .xlsx or CSV.")
    sep = _SEPARATOR_NAMES.get(options.sep or "", options.sep)
    if declared := _SEP_LINE.match(text):
        sep, text = sep or declared[1], text[declared.end() :]  # its line still counts
    top = re.match(rf"(?:.*\n?){{,{_LONG}}}", text)[0]  # type: ignore[index]
    sep = sep or _find_separator(top.split("\n")[max((options.header or 0) - 1, 0) :])
    if len(sep) != 1 or sep in '"\n\r':
        raise DataError(f'sep must be one character, "tab" or "space", not {sep!r}.')
    if sep == " ":
        rows = read_listing(text, name, options.header)
    else:
        quick = _read_regular(text, top, name, sep, options) if len(top) < len(text) else None
        rows = quick or _read_any(text, name, sep, options.header)
    rows.sep = sep
    last = rows.lines[-1] if len(rows.lines) else 0
    in_table = (line for line in doubtful if (rows.header or 0) <= line <= last)
    if line := next(in_table, None):
        warn_of_code_page(name, text, line)
    return rows


def _find_separator(lines: list[str]) -> str:
    """The separator that splits names and data alike, and lays bare the most numbers."""
    lines = [line[:20_000] for line in lines if line.strip()][: layout.SAMPLE // 2]

    def merit(sep: str) -> tuple[bool, int, int]:
        rows = [
            split_words(line) if sep == " " else next(_reader([line], sep), [])
            for line in lines
            if sep in line
        ]
        rows = [row for row in rows if len(row) > 1]
        if not rows:
            return False, 0, sep == ","  # a single column
        values = [sum(layout.is_value(cell.strip()) for cell in row) for row in rows]
        width, alike = Counter(map(len, rows)).most_common(1)[0]
        named = any(len(row) == width and not n for row, n in zip(rows, values, strict=True))
        if sep == " ":  # spaces are in titles and labels too, so only numbers speak for them
            return False, sum(values), 0
        return named and alike > 0.7 * len(lines), sum(values), alike * named

    return max(_SEPARATORS, key=merit)


def _reader(lines: Any, sep: str) -> Any:
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _split(text: str, name: str, sep: str) -> layout.Page:
    reader = _reader(io.StringIO(text + "\n\n"), sep)
    rows, lines = [], [1]
    try:
        for row in reader:
            rows.append(row)
            lines.append(reader.line_num + 1)
    except csv.Error:  # a cell grew past the module's limit
        rows.append([""])
        lines.append(0)
    lines.pop()
    page = layout.Page(rows, lines, name, "line")
    # An open quote swallows the empty line that we added, or whole rows up to the next quote.
    for i in [*np.flatnonzero(np.diff(lines) > 1), len(rows) - 1]:
        width = max(len(rows[i]), len(rows[i - 1]), 2)
        inner = (cell for cell in rows[i] if "\n" in cell)
        swallowed = any(cell.count(sep) >= width - 1 and _has_rows(cell, sep) for cell in inner)
        if swallowed or (i == len(rows) - 1 and rows[i]):
            raise DataError(
                f'{page.place(i)} opens a quote (") that is not closed before the next row. '
                "Close it or remove it."
            )
    return page


def _has_rows(cell: str, sep: str) -> bool:
    """Whether the separators in a cell part values, where in prose a space would follow."""
    return re.search(rf"{re.escape(sep)}\S", cell) is not None and any(
        layout.is_value(part) for part in re.split(rf"[{re.escape(sep)}\n]", cell)
    )


def _read_any(text: str, name: str, sep: str, header: int | None) -> Rows:
    page = _split(text, name, sep)
    head = layout.find_head(page, header)
    if head.start < len(page.rows):
        line = page.lines[head.start]
        layout.name_row_labels(page, head, "".join(text.split("\n", line)[line - 1 : line]))
    return layout.cut_table(page, head, layout.find_end(page, head))


def _read_regular(text: str, top: str, name: str, sep: str, options: Options) -> Rows | None:
    """Read a long file with pandas, or return None if it needs a closer look."""
    lines = top.split("\n")
    if not sep.isascii() or any(line.count('"') % 2 for line in lines):
        return None
    page = _split(top, name, sep)
    try:
        with held_warnings() as doubts:  # `_read_any` voices them, once
            head = layout.find_head(page, options.header)
    except DataError:
        return None
    if doubts or head.index is None:
        return None
    width, first = len(page.rows[head.index]), page.lines[head.start]
    sample = [row for row in page.rows[head.start : head.start + layout.SAMPLE] if row]
    if width < 2 or any(len(row) != width for row in sample):
        return None
    body = text[sum(len(line) + 1 for line in lines[: first - 1]) :].rstrip("\n").encode()
    with held_warnings() as doubts:
        body = _without_notes(body, first, name, sep, head)
    body, numbers = _without_empty_lines(body, first)
    if _count_separators(body, sep) != len(numbers) * (width - 1):
        return None
    plain = _plain_columns(sample, body, sep, options)
    stamped = {c for c in head.value_columns - plain if ":" in "".join(sample[0][c : c + 1])}
    try:
        frame = _parse(body, sep, width, plain, stamped, options)
        # Text further down, or ids too long for a float, show that a column wasn't plain.
        wrong = {
            c for c in plain if frame[c].dtype.kind not in "if" or frame[c].abs().max() >= 2**53
        }
        if wrong:
            frame = _parse(body, sep, width, plain - wrong, stamped, options)
    except ValueError:
        return None
    names = (head.names + [""] * width)[:width]
    if len(frame) != len(numbers) or (frame[0] == page.rows[head.index][0]).any():
        return None
    for doubt in doubts:
        warn(str(doubt), type(doubt))
    frame.columns = pd.Index(names)
    return Rows(frame, name, numbers, "line", page.lines[head.index])


def _without_notes(body: bytes, first: int, name: str, sep: str, head: layout.Head) -> bytes:
    """The rows, which begin in line `first`. If their end is in doubt, nothing."""
    start = body.rfind(b"\n", 0, max(len(body) - _TAIL, 0)) + 1
    lines = body[start:].decode().split("\n")
    if any(line.count('"') % 2 for line in lines):
        return b""
    first += body.count(b"\n", 0, start)
    tail = layout.Page(list(_reader(lines, sep)), range(first, first + len(lines)), name, "line")
    end = layout.find_end(tail, replace(head, start=0))
    return body[:start] + "\n".join(lines[:end]).encode() if end else b""


def _without_empty_lines(body: bytes, first: int) -> tuple[bytes, Lines]:
    """The other lines, and their numbers."""
    if b"\n\n" not in body and not body.startswith(b"\n"):
        return body, range(first, first + body.count(b"\n") + 1)
    ends = np.flatnonzero(np.frombuffer(body + b"\n", np.uint8) == ord("\n"))
    numbers = first + np.flatnonzero(np.diff(ends, prepend=-1) > 1)
    return re.sub(rb"\n\n+", b"\n", body).lstrip(b"\n"), numbers


def _count_separators(body: bytes, sep: str) -> int:
    """Those outside quotes."""
    if b'"' not in body:
        return body.count(sep.encode())
    letters = np.frombuffer(body, dtype=np.uint8)
    quoted = np.logical_xor.accumulate(letters == ord('"'))
    return int(np.count_nonzero((letters == ord(sep)) & ~quoted))


def _has_padded_number(body: bytes) -> bool:
    """The search is slow among many zeros, so those in dates and decimals are ruled out first."""
    letters = np.frombuffer(b"\n" + body + b"\n\n", dtype=np.uint8)
    zeros = np.flatnonzero((letters[1:] == ord("0")) & (letters[:-1] != ord("0"))) + 1
    zeros = zeros[_OPENS_CELL[letters[zeros - 1]]]
    likely = (letters[zeros + 1] - ord("0") < 10) & ~np.isin(letters[zeros + 2], list(b":./-"))
    return bool(likely.any() and _PADDED_NUMBER.search(b"\n" + body))


def _plain_columns(sample: list[list[str]], body: bytes, sep: str, options: Options) -> set[int]:
    """The columns that pandas may turn into numbers without our seeing their text."""
    if options.decimal == "," or (sep != "," and b"," in body):
        return set()  # a point may then mark thousands
    padded = _has_padded_number(body)  # "007" may be another id than "7"
    plain = set()
    for c, column in enumerate(zip(*sample, strict=True)):
        texts = [text for cell in column if not cells.is_no_value(text := cell.strip())]
        if texts and all(cells.as_number(text) is not None for text in texts):
            whole = not any("." in text for text in texts)
            surely_point = sep == "," or not all(cells.plain_number(t, ",") for t in texts)
            if not padded if whole else surely_point:
                plain.add(c)
    return plain


def _parse(
    body: bytes, sep: str, width: int, plain: set[int], stamped: set[int], options: Options
) -> pd.DataFrame:
    marks: dict[Any, list[str]] = {c: sorted(missing_marks(options)) for c in plain}
    frame: pd.DataFrame = pd.read_csv(
        io.BytesIO(body),
        sep=sep,
        header=None,
        names=range(width),
        dtype={c: f"S{_STAMP}" if c in stamped else object for c in range(width) if c not in plain},
        na_values=marks,
        keep_default_na=False,
        skip_blank_lines=False,
        skipinitialspace=True,
        low_memory=False,  # or it would warn of a column whose type changes on the way
        **_EXACT_FLOATS,
    )
    for c in stamped:  # pandas looks for repeats among texts, which is slow where there are none
        raw = np.ascontiguousarray(frame[c].to_numpy(), f"S{_STAMP}")
        if raw.view(np.uint8)[_STAMP - 1 :: _STAMP].any():
            return _parse(body, sep, width, plain, set(), options)
        if (moments := plain_moments(raw, missing_marks(options))) is not None:
            frame[c] = moments
        else:
            frame[c] = pd.Series(np.fromiter(map(bytes.decode, raw.tolist()), object), dtype=object)
    return frame
