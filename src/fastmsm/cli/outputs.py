"""A command's outputs: their flags, and the checks that come before any long work."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import typer

from fastmsm.cli import terminal
from fastmsm.cli.settings import Settings
from fastmsm.errors import DataError
from fastmsm.io.writing import check_target, table_files, write_tables
from fastmsm.results.summary import Summary

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of tables.")]
Save = Annotated[Path | None, typer.Option(metavar="FILE", help="Save the fit, as JSON.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a report, as HTML.")]
Export = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write the tables to .xlsx, .csv or .tsv.")
]
Out = Annotated[
    Path | None, typer.Option("--out", "-o", metavar="FILE", help="Write to .xlsx, .csv or .tsv.")
]


def check_out(out: Path | None, *inputs: Path | None) -> None:
    """As `check_outputs`, for one table."""
    check_outputs(table_files(out) if out else [], inputs)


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


def deliver(table: Summary, key: str, out: Path | None, json: bool) -> None:
    """Write a table if asked, and print it: in JSON, under `key`."""
    if out:
        terminal.remark_written(*write_tables(out, table))
    if json:
        terminal.show_json({key: table, "notes": table.remarks})
    else:
        terminal.show_summary(table)


def files_read(settings: Settings) -> list[Path | None]:
    """The spec and the life table."""
    table = settings["mortality"].get("table")
    return [settings[""].get("spec"), table and Path(table)]
