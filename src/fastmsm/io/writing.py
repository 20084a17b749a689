"""Write files whole or not at all, and tables so that no label becomes a formula."""

from __future__ import annotations

import contextlib
import csv
import datetime as dt
import io
import math
import os
import re
import shutil
import uuid
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.errors import DataError
from fastmsm.io.source import FilePath

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"(?![+-]\d+(?:\.\d+)?\Z)(?:\s*[=+\-@＝＋－＠]|[\t\r])")
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_ROWS, _SHEET_NAME = 1_048_576, 31  # Excel's limits


def write_whole(path: FilePath, data: bytes | str) -> None:
    """Write `data` (text as UTF-8). If that fails, what was at `path` is left as it was."""
    _write_all({Path(path): data.encode() if isinstance(data, str) else data})


def write_tables(path: FilePath, tables: Mapping[str, pd.DataFrame] | pd.DataFrame) -> list[Path]:
    """Write to .xlsx (a sheet each), .csv or .tsv, and return the files written.

    Several tables go to several text files: out.csv becomes out-estimates.csv and so on.
    An index is written unless it only numbers the rows.
    """
    named = {"Table": tables} if isinstance(tables, pd.DataFrame) else dict(tables)
    files, sep = table_files(path, named), _SEPARATORS.get(Path(path).suffix.lower())
    if not named:
        raise DataError(f"There are no tables to write to {Path(path).name}.")
    contents = [delimited(table, sep) for table in named.values()] if sep else [_workbook(named)]
    _write_all(dict(zip(files, contents, strict=True)))
    return files


def table_files(path: FilePath, names: Collection[str] = ()) -> list[Path]:
    """The files that tables of these names go to."""
    file = Path(path)
    suffix = file.suffix.lower()
    if suffix != ".xlsx" and suffix not in _SEPARATORS:
        raise DataError(f"Tables can't be written to {file.name}. End it in .csv, .tsv or .xlsx.")
    if suffix == ".xlsx" or len(names) < 2:
        return [file]
    return [file.with_stem(f"{file.stem}-{name}") for name in _safe_names(names, r"[^\w.-]+", 80)]


def check_target(path: Path) -> Path:
    """Where a file would be written, through any link and not over it, if it can be."""
    if path.expanduser().exists() and not path.expanduser().is_file():
        raise DataError(f"{path} is a folder or a device. Give a file's name.")
    target = path.expanduser().resolve()
    if not target.parent.is_dir():
        raise DataError(f"{path} can't be written: there is no folder {target.parent}.")
    if not os.access(target.parent, os.W_OK):
        raise DataError(f"{path} can't be written: its folder is read-only. Choose another place.")
    return target


def _write_all(contents: Mapping[Path, bytes]) -> None:
    """Write every draft beside its target, and only then put them in place."""
    drafts: dict[Path, Path] = {}
    try:
        for path, data in contents.items():
            target = check_target(path)
            draft = drafts[target] = target.with_name(f".fastmsm-{uuid.uuid4().hex}.tmp")
            with draft.open("xb") as stream:
                if target.exists():
                    shutil.copymode(target, draft)
                stream.write(data)
                stream.flush()
                os.fsync(stream.fileno())
        for path, draft in drafts.items():
            os.replace(draft, path)
    except OSError as error:
        raise DataError(
            f"{path} can't be written: {error.strerror or error}. If another program has it "
            "open, close it; or choose another place."
        ) from error
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()


def _rows(table: pd.DataFrame) -> Iterator[list[Any]]:
    """The names, then each row, as plain Python values with None for missing."""
    index = table.index
    labelled = any(name is not None for name in index.names) or index.dtype.kind not in "iu"
    depth = index.nlevels if labelled else 0
    names = [" ".join(map(str, c)).strip() if isinstance(c, tuple) else c for c in table.columns]
    yield [_plain(name) for name in (*index.names[:depth], *names)]
    levels = [index.get_level_values(level) for level in range(depth)]
    for row in zip(*levels, *(column for _, column in table.items()), strict=True):
        yield [_plain(value) for value in row]


def _plain(value: Any) -> Any:
    if pd.isna(value) is True:
        return None
    if isinstance(value, np.number | np.bool_):
        return value.item()
    if isinstance(value, dt.datetime):
        if value.tzinfo is not None:
            return value.isoformat()
        return value.date() if value.time() == dt.time() else value
    return value if isinstance(value, int | float | dt.date) else str(value)


def delimited(table: pd.DataFrame, sep: str) -> bytes:
    """A table as the content of a .csv or .tsv file."""
    stream = io.StringIO()
    csv.writer(stream, delimiter=sep).writerows(
        [f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell for cell in row]
        for row in _rows(table)
    )
    text = stream.getvalue()
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark


def _workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.worksheets[0])
    titles = _safe_names(tables, r"[\x00-\x1f\\/*?:\[\]']+", _SHEET_NAME)
    for title, table in zip(titles, tables.values(), strict=True):
        if len(table) >= _SHEET_ROWS:
            raise DataError(f"{len(table)} rows are too many for an Excel sheet. Write a .csv.")
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        for r, row in enumerate(_rows(table), start=1):
            for c, value in enumerate(row, start=1):
                if isinstance(value, str) or (isinstance(value, float) and math.isinf(value)):
                    cell = sheet.cell(r, c, _NOT_IN_XML.sub("\ufffd", str(value)))
                    cell.data_type = "s"  # openpyxl took "=…" for a formula and "#N/A" for an error
                    cell.quotePrefix = bool(_FORMULA.match(str(value)))  # text even when edited
                else:
                    sheet.cell(r, c, value)
        for column in sheet.iter_cols(max_row=min(len(table) + 1, 100)):
            longest = max(len(str(c.value)) if c.data_type == "s" else 0 for c in column)
            sheet.column_dimensions[column[0].column_letter].width = min(max(longest + 2, 12), 60)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _safe_names(names: Collection[str], banned: str, longest: int) -> list[str]:
    """Names that a workbook or a folder accepts, and that differ in more than letter case."""
    taken: dict[str, str] = {}
    for name in names:
        safe = base = re.sub(banned, "_", str(name))[:longest] or "Table"
        count = 1
        while safe.casefold() in taken:
            count += 1
            safe = f"{base[: longest - len(str(count)) - 1]}_{count}"
        taken[safe.casefold()] = safe
    return list(taken.values())
