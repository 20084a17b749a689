"""Tell a file's format, by its content before its name, and take it through the same steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import pandas as pd

from fastmsm.errors import DataError, DataWarning, warn
from fastmsm.io import binary, totals
from fastmsm.io.columns import settle_columns
from fastmsm.io.sheets import read_workbook
from fastmsm.io.source import (
    PARQUET_SUFFIXES,
    FilePath,
    Options,
    Rows,
    parquet_files,
    read_bytes,
    unpacked,
)
from fastmsm.io.text import read_text
from fastmsm.io.value_labels import with_labels


def _read_text(path: Path, options: Options) -> Rows:
    return read_text(unpacked(read_bytes(path)), path.name, options)


class _Format(NamedTuple):
    name: str
    read: Callable[[Path, Options], Rows | pd.DataFrame]
    takes: str  # of the options that only some formats have a use for
    starts: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()


_SAS, _XPORT = bytes(12) + b"\xc2\xea\x81\x60", b"HEADER RECORD***"
_LABELLED = "encoding value_labels"
_TEXT = _Format("text", _read_text, "encoding sep header")
_PARQUET = _Format("Parquet", binary.read_parquet, "", (b"PAR1\x15",), PARQUET_SUFFIXES)
_FORMATS = (
    # No suffixes: many programs write text and call it .xls.
    _Format("a workbook", read_workbook, "sheet header", (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")),
    _Format("SAS data", binary.read_sas, "encoding", (_SAS,), (".sas7bdat",)),
    _Format("SAS transport", binary.read_transport, "encoding", (_XPORT,), (".xpt", ".xport")),
    _Format("Stata data", binary.read_stata, _LABELLED, (b"<stata_dta>",), (".dta",)),
    _Format("SPSS data", binary.read_spss, _LABELLED, (b"$FL2", b"$FL3"), (".sav", ".zsav")),
    _Format("R data", binary.read_r, "sheet encoding", (), (".rds", ".rda", ".rdata")),
    _PARQUET,
)


def _format_of(file: Path) -> _Format:
    if file.is_dir() and parquet_files(file):
        return _PARQUET
    start = b"" if file.is_fifo() else read_bytes(file, 32)  # a pipe can be read only once
    by_content = (kind for kind in _FORMATS if start.startswith(kind.starts))
    by_name = (kind for kind in _FORMATS if file.suffix.lower() in kind.suffixes)
    return next(by_content, None) or next(by_name, _TEXT)


def read_rows(path: FilePath, options: Options) -> Rows:
    """A file's table, typed and tidy."""
    file = Path(path).expanduser()
    kind = _format_of(file)
    for name in ("sheet", "encoding", "sep", "header", "value_labels"):
        given = getattr(options, name)
        if given is not None and given is not False and name not in kind.takes.split():
            warn(
                f"{name}={given!r} has no effect on {file.name}, which is {kind.name}.", DataWarning
            )
    try:
        rows: Any = kind.read(file, options)
        if options.value_labels and kind.takes == _LABELLED:
            codes: Any = kind.read(file, replace(options, value_labels=False))
            rows = with_labels(codes, rows, file.name, options)
    except (DataError, MemoryError, Warning, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # each library has its own for damage; Rust's is no Exception
        hint = " or give its encoding= (--encoding)" if "cod" in str(error) else ""
        raise DataError(
            f"{file.name} can't be read as {kind.name} ({str(error) or type(error).__name__}). "
            f"It may be damaged, protected by a password or of another kind. Save it again{hint}."
        ) from error
    if isinstance(rows, pd.DataFrame):
        rows = Rows(rows.reset_index(drop=True), file.name, range(1, len(rows) + 1), "record")
    labelled = totals.settle_labelled(rows, options.totals)  # first: the label spoils a type
    settle_columns(rows, options)
    if not labelled:
        totals.settle_unlabelled(rows, options.totals)
    if rows.frame.empty:
        raise DataError(f"{rows.name} has no rows of data.")
    return cast(Rows, rows)
