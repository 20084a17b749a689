"""Text and tables for any console. Nothing here reads markup, so users' labels stay text."""

from __future__ import annotations

import json
import re
import shutil
import sys
import textwrap
from collections.abc import Iterable, Sequence
from typing import TextIO

import pandas as pd
from rich.cells import cell_len

from fastmsm.results.display import as_text, plain
from fastmsm.results.summary import Summary

_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_IN_ASCII = {"–": "-", "−": "-", "…": "...", "χ": "chi", "²": "2", "·": "*", "≥": ">=", "×": "x"}
_IN_ASCII |= {"“": '"', "”": '"'}
_GAP = "  "


def _printable(text: str, stream: TextIO) -> str:
    text = _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)
    encoding = stream.encoding or "utf-8"
    for character, spelled in _IN_ASCII.items():
        if not character.encode(encoding, "ignore"):
            text = text.replace(character, spelled)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _width(stream: TextIO) -> int:
    """Text that goes to a file or a pipe is never wrapped."""
    return shutil.get_terminal_size().columns if stream.isatty() else sys.maxsize


def say(text: str = "", stream: TextIO | None = None) -> None:
    """Print, breaking lines only at spaces."""
    stream = stream or sys.stdout
    for line in _printable(text, stream).split("\n"):
        options = {"break_long_words": False, "break_on_hyphens": False}
        print(textwrap.fill(line, _width(stream), subsequent_indent="  ", **options), file=stream)  # type: ignore[arg-type]


def remark(text: str) -> None:
    """Print to standard error, which is for all that is not a result."""
    sys.stdout.flush()
    say(text, sys.stderr)


def remark_written(*files: object) -> None:
    for file in filter(None, files):
        remark(f"Wrote {file}")


def show_json(content: object) -> None:
    print(json.dumps(plain(content), indent=2, allow_nan=False))


def show_table(table: pd.DataFrame, title: str = "", digits: Sequence[int] = (5,)) -> None:
    """Columns that don't fit go in a further block, so that no number is broken.

    The later numbers of `digits` serve only where they let the whole table fit.
    """
    tried = [_blocks(table, n) for n in digits]
    blocks, n_labels = next((found for found in tried if len(found[0]) == 1), tried[0])
    if title:
        say(title)
    for block in blocks:
        for row in zip(*block, strict=True):
            line = _GAP.join(row).rstrip()
            if block is blocks[0] or "".join(row[n_labels:]).strip():
                say(line)
        print()


def _blocks(table: pd.DataFrame, digits: int) -> tuple[list[list[list[str]]], int]:
    """Columns of text, in groups that fit side by side; and how many of each name the row."""
    text, n_labels, is_number = as_text(table, digits)
    columns = [
        _padded([str(name), *text.iloc[:, i]], is_number[i]) for i, name in enumerate(text.columns)
    ]
    labels, blocks = columns[:n_labels], [columns[: n_labels + 1]]
    for column in columns[n_labels + 1 :]:
        if cell_len(_GAP.join(c[0] for c in [*blocks[-1], column])) > _width(sys.stdout):
            blocks.append(list(labels))
        blocks[-1].append(column)
    return blocks, n_labels


def _padded(cells: Iterable[str], right: bool) -> list[str]:
    texts = [_printable(cell, sys.stdout).replace("\n", " ") for cell in cells]
    width = max(map(cell_len, texts))
    pads = (" " * (width - cell_len(text)) for text in texts)
    return [pad + t if right else t + pad for t, pad in zip(texts, pads, strict=True)]


def show_summary(summary: Summary, digits: Sequence[int] = (5,)) -> None:
    summary = summary._view()
    say("\n".join(summary.heading) + "\n")
    show_table(summary, digits=digits)
    say("\n".join(summary.remarks) + "\n")
