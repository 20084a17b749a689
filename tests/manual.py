"""Reads the manual's pages, and runs their examples as a reader would.

A ```python block is run, and so are the `fastmsm` lines of a ```sh, ```bash or unmarked block.
Mark a sketch that can't run as it stands ```py or ```shell. A ```text block straight after an
example is what it prints, warnings included; a line of "..." there stands for any lines.
"""

import io
import re
import shlex
import warnings
from contextlib import redirect_stdout
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import pytest

from fastmsm.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_NUMBER = re.compile(r"((?<![\w.>])-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


class Example(NamedTuple):
    line: int
    language: str
    source: str
    shown: str | None


def examples_in(text):
    blocks = list(FENCE.finditer(text))
    for block, after in zip(blocks, [*blocks[1:], None], strict=False):
        language, source = block.groups()
        if language == "python" or (language in ("", "sh", "bash") and commands_in(source)):
            shows = after and after[1] == "text" and not text[block.end() : after.start()].strip()
            line = text.count("\n", 0, block.start()) + 1
            yield Example(line, language, source, after[2] if shows else None)


def commands_in(source):
    lines = re.findall(r"^(?:\$ )?(?:\S*/)?fastmsm (.*)$", source.replace("\\\n", " "), re.M)
    return [shlex.split(line, comments=True) for line in lines]


def run(example, page, names):
    """What it prints, with its warnings in their place. `names` lasts for a page."""
    with redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        if example.shown is not None:
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = _show_warning
        if example.language == "python":
            # The padding makes a traceback point at the page's own line.
            exec(compile("\n" * example.line + example.source, str(page), "exec"), names)
        else:
            for arguments in commands_in(example.source):
                with pytest.raises(SystemExit) as stopped:
                    main(arguments)
                assert stopped.value.code == 0, f"fastmsm {shlex.join(arguments)}"
    return printed.getvalue()


def _show_warning(message, category, *where):
    if issubclass(category, UserWarning):  # a library's deprecations are not shown to readers
        print(f"{category.__name__}: {message}")


def agrees(shown, printed):
    """Whether the two differ only in spacing, last digits and the count of iterations."""
    parts = [_tokens(part) for part in re.split(r"^ *(?:\.\.\.|…) *$", shown, flags=re.M)]
    tokens, ends = _tokens(printed), {0}
    for i, part in enumerate(parts):
        starts = range(min(ends), len(tokens) - len(part) + 1) if i else [0]
        ends = {at + len(part) for at in starts if _alike(part, tokens[at : at + len(part)])}
        if not ends:
            return False
    return len(tokens) in ends


def _tokens(text):
    text = re.sub(r"\d+ iterations?", "some iterations", text)
    return [word for piece in _NUMBER.split(text) for word in piece.split()]


def _alike(shown, printed):
    return len(shown) == len(printed) and all(map(_same, shown, printed))


def _same(shown, printed):
    if shown == printed or not (_NUMBER.fullmatch(shown) and _NUMBER.fullmatch(printed)):
        return shown == printed
    a, b = Decimal(shown), Decimal(printed)
    last = min(a.as_tuple().exponent, b.as_tuple().exponent)
    # Counts must be equal. Standard errors come from differences, so their fifth digit may move.
    return last < 0 and abs(a - b) <= max(
        Decimal(10) ** last, min(abs(a) / 10_000, Decimal("0.01"))
    )
