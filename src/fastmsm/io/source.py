"""What every reader is given (a file and the user's options) and what it gives back."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastmsm.errors import DataError, suggestion

FilePath = str | os.PathLike[str]
Lines = range | NDArray[np.int64]

PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_PACKED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to read a file, where the file can't tell. `read_table` describes each."""

    sheet: str | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    header: int | None = None
    missing: str | Sequence[object] | None = None
    dayfirst: bool | None = None
    totals: str | None = None
    value_labels: bool = False

    def __post_init__(self) -> None:
        for name, allowed in (
            ("decimal", (".", ",")),
            ("totals", ("drop", "keep")),
            ("dayfirst", (True, False)),
        ):
            given = getattr(self, name)
            if given is not None and given not in allowed:
                raise DataError(f"{name} must be {allowed[0]!r} or {allowed[1]!r}, not {given!r}.")
        if self.header is not None and (type(self.header) is not int or self.header < 0):
            raise DataError(
                "header must be the number of the line with the column names, counted from 1, "
                f"or 0 if there is none, not {self.header!r}."
            )


@dataclass
class Rows:
    """A file's table, with each row's number in the file."""

    frame: pd.DataFrame
    name: str
    lines: Lines
    unit: str  # what `lines` counts: "line", "row" or "record"
    header: int | None = None  # where the column names were
    sep: str | None = None  # of a text file; it hints at the decimal mark

    def place(self, position: int) -> str:
        return f"{self.name}, {self.unit} {self.lines[position]}"


def option(name: str, value: object) -> str:
    """An option as it is written in Python and on the command line, for messages."""
    typed = f'"{value}"' if isinstance(value, str) else value
    flag = value if str(value).replace("-", "").isalnum() else typed
    return f"{name}={typed} (--{name} {flag})"


def read_bytes(path: FilePath, size: int = -1) -> bytes:
    """The file's content, or its first `size` bytes."""
    file = Path(path).expanduser()
    try:
        with file.open("rb") as stream:
            return stream.read(size)
    except FileNotFoundError:
        alike = sorted(p.name for p in file.parent.glob("*") if p.suffix == file.suffix)
        hint = suggestion(file.name, alike) if alike else "Check the name and the folder."
        raise DataError(f"There is no file {file}. {hint}") from None
    except (OSError, ValueError) as error:
        cause = "it is a folder" if os.path.isdir(file) else getattr(error, "strerror", error)
        raise DataError(f"{str(file)[:200]!r} can't be read: {cause}.") from None


def unpacked(data: bytes) -> bytes:
    """`data` without gzip's, bzip2's or xz's packing, if they have any."""
    return next((unpack for mark, unpack in _PACKED.items() if data.startswith(mark)), bytes)(data)


def parquet_files(folder: Path) -> list[Path]:
    """The parts of a table that Spark, Dask or Arrow wrote as a folder."""
    files = []
    for entry in sorted(folder.glob("[!._]*")):
        if "=" in entry.name and entry.is_dir():  # as in region=north/part.0.parquet
            files += parquet_files(entry)
        elif entry.suffix in PARQUET_SUFFIXES:
            files.append(entry)
    return files
