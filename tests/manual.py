"""Reads the manual's pages, and runs their examples as a reader would.

A ```python block is run, and so are the `fastmsm` lines of a ```sh, ```bash or unmarked block.
Mark a sketch that can't run as it stands ```py or ```shell. A ```text block straight after an
example is what it prints, warnings included; a line of "..." there stands for any lines.
A page that reads "cav.csv" runs only with the peers' data.

`python tests/manual.py docs/PAGE.md` rewrites each ```text block that no longer agrees.
"""

import io
import re
import shlex
import sys
import warnings
from contextlib import chdir, redirect_stdout
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import cases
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


def outdated(page):
    """Run a page in the current folder, and give each example that prints something else."""
    text, names = page.read_text("utf-8"), {"__name__": "__main__"}
    if '"cav.csv"' in text:
        cases.peer_data("cav").to_csv("cav.csv", index=False)
    for example in examples_in(text):
        printed = run(example, page, names)
        if example.shown is not None and not agrees(example.shown, printed):
            yield example, printed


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
    # A library's deprecations are not shown to readers.
    if issubclass(category, UserWarning) and not issubclass(category, DeprecationWarning):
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


def refresh(page):
    text = page.read_text("utf-8")
    with TemporaryDirectory() as scratch, chdir(scratch):
        for example, printed in outdated(page):
            whole = "".join(f"{line.rstrip()}\n" for line in printed.rstrip().split("\n"))
            at = text.index(example.shown, text.index(example.source) + len(example.source) + 11)
            text = text[:at] + whole + text[at + len(example.shown) :]
            print(f"{page.name}, line {example.line}: rewritten whole. Read it, and cut it again.")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        refresh(Path(name).resolve())
