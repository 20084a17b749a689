"""Tell a file's format, by its content before its name, and take it through the same steps."""

from __future__ import annotations

import bz2
import gzip
import lzma
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from fastmsm.errors import DataError
from fastmsm.io import binary, totals
from fastmsm.io.columns import settle_columns
from fastmsm.io.sheets import read_workbook
from fastmsm.io.source import FilePath, Options, Rows, read_bytes
from fastmsm.io.text import read_text

_PACKED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}


def _read_text(path: Path, options: Options) -> Rows:
    data = read_bytes(path)
    unpack = next((unpack for mark, unpack in _PACKED.items() if data.startswith(mark)), bytes)
    return read_text(unpack(data), path.name, options)


class _Format(NamedTuple):
    name: str
    read: Callable[[Path, Options], Rows | pd.DataFrame]
    starts: tuple[bytes, ...] = ()
    suffixes: tuple[str, ...] = ()


_TEXT = _Format("text", _read_text)
_FORMATS = (
    # No suffixes: many programs write text and call it .xls.
    _Format("a workbook", read_workbook, (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")),
    _Format("SAS data", binary.read_sas, (bytes(12) + b"\xc2\xea\x81\x60",), (".sas7bdat",)),
    _Format("SAS transport", binary.read_transport, (b"HEADER RECORD***",), (".xpt", ".xport")),
    _Format("Stata data", binary.read_stata, (b"<stata_dta>",), (".dta",)),
    _Format("SPSS data", binary.read_spss, (b"$FL2", b"$FL3"), (".sav", ".zsav")),
    _Format("R data", binary.read_r, (), (".rds", ".rda", ".rdata")),
    _Format("Parquet", binary.read_parquet, (b"PAR1\x15",), (".parquet", ".pq")),
)


def read_rows(path: FilePath, options: Options) -> Rows:
    """A file's table, typed and tidy."""
    file = Path(path).expanduser()
    start = b"" if file.is_fifo() else read_bytes(file, 32)  # a pipe can be read only once
    by_content = (kind for kind in _FORMATS if start.startswith(kind.starts))
    by_name = (kind for kind in _FORMATS if file.suffix.lower() in kind.suffixes)
    kind = next(by_content, None) or next(by_name, _TEXT)
    try:
        rows = kind.read(file, options)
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
    return rows
