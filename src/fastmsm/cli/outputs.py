"""The files that a command is to write, checked before any long work."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

from fastmsm.errors import DataError
from fastmsm.io.writing import check_target


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Each output can be written, and is neither an input nor another output."""
    read = [path.expanduser() for path in inputs if path and path.expanduser().exists()]
    taken: set[str] = set()
    for path in filter(None, outputs):
        target = check_target(path)
        if target.exists() and any(target.samefile(source) for source in read):
            raise DataError(f"{path} is read by this command, and would be lost. Use another name.")
        if os.path.normcase(target) in taken:
            raise DataError(f"{path} is named for two outputs. Give each a name of its own.")
        taken.add(os.path.normcase(target))
