"""Tables aligned with spaces, as SAS and R print them."""

from __future__ import annotations

import re

import numpy as np

from fastmsm.io.layout import Page, cut_table, find_end, find_head, is_value, name_row_labels
from fastmsm.io.source import Rows

_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^ \t\f]+)')
_GAP = re.compile(r"[ \t]{2,}|\t")


def split_words(line: str) -> list[str]:
    """The cells of a line in which any run of spaces separates, except within quotes."""
    return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]


def read_listing(text: str, name: str, header: int | None) -> Rows:
    """Split at spaces; where labels have spaces or cells are blank, go by the alignment."""
    lines = text.split("\n")
    page = Page([split_words(line) for line in lines], range(1, len(lines) + 1), name, "line")
    for i, line in enumerate(lines):  # rules, as above SAS's sums
        if not line.strip(" \t=-_") and len(line.replace(" ", "")) > len(page.rows[i]):
            page.rows[i] = []
    head = find_head(page, header)
    end = find_end(page, head)
    body = [i for i in range(head.start, end) if page.rows[i]]
    if head.index is not None and body:
        used = [head.index, *body]
        table = [lines[i] for i in used]
        even = len({len(page.rows[i]) for i in used}) == 1
        if '"' in table[1]:
            name_row_labels(page, head, table[1])
        elif better := _by_gaps(table) or _by_alignment(table, even):
            for i, row in zip(used, better, strict=True):
                page.rows[i] = row
            head.names = better[0]
    return cut_table(page, head, end)


def _by_gaps(lines: list[str]) -> list[list[str]] | None:
    """The cells, if two or more spaces separate them in every line."""
    rows = [_GAP.split(line.strip()) for line in lines]
    return rows if len({len(row) for row in rows}) == 1 and _is_split(rows) else None


def _by_alignment(lines: list[str], even: bool) -> list[list[str]] | None:
    """The cells, if blank strips run between them from the top of the table to its bottom."""
    lines = [line.expandtabs() for line in lines]
    if not any("  " in line for line in lines):
        return None  # nothing was padded, so any strip is chance
    width = max(map(len, lines)) + 1
    letters = np.array([line.ljust(width) for line in lines]).view(np.uint32).reshape(-1, width)
    inked = (letters != ord(" ")).any(axis=0)
    spans = np.flatnonzero(np.diff(inked, prepend=False)).reshape(-1, 2).tolist()
    k = 0
    while k < len(spans):  # a span under no name is part of its nearer neighbour's labels
        start, stop = spans[k]
        row_numbers = k == 0 and all(line[start:stop].strip().isdigit() for line in lines[1:])
        if row_numbers or lines[0][start:stop].strip():
            k += 1
            continue
        before = start - spans[k - 1][1] if k else width
        after = spans[k + 1][0] - stop if k + 1 < len(spans) else width
        if min(before, after) > 1 or before == after:
            return None
        k -= before < after
        spans[k : k + 2] = [[spans[k][0], spans[k + 1][1]]]
    rows = [[line[start:stop].strip() for start, stop in spans] for line in lines]
    if even and any(" " in name for name in rows[0]):
        return None  # every line has a word for each name, so the words are the cells
    return rows if _is_split(rows) else None


def _is_split(rows: list[list[str]]) -> bool:
    """Whether there are several columns, and none of them is two that stand close together."""
    for name, *column in zip(*rows, strict=True):
        spaced = [cell for cell in set(column) if " " in cell]
        if any("  " in cell or all(map(is_value, cell.split())) for cell in spaced):
            return False
        if " " in name and {len(cell.split()) for cell in column} == {len(name.split())}:
            return False
    return len(rows[0]) > 1
