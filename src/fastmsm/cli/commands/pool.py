"""`fastmsm pool`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from fastmsm.api import load
from fastmsm.cli import terminal
from fastmsm.cli.outputs import Json, Out, check_out
from fastmsm.io import write_tables
from fastmsm.results.pooling import pool as pool_fits

EXAMPLES = ["imputed-1.json imputed-2.json imputed-3.json --out pooled.xlsx"]


def pool(
    saved: Annotated[list[Path], typer.Argument(metavar="FIT...", help="Two or more saved fits.")],
    level: Annotated[
        float, typer.Option("--level", metavar="LEVEL", help="Of the intervals.")
    ] = 0.95,
    out: Out = None,
    json: Json = False,
) -> None:
    """Pool saved fits of one model to imputed data, by Rubin's rules."""
    check_out(out, *saved)
    table = pool_fits([load(path) for path in saved]).summary(level)
    if out:
        terminal.remark_written(*write_tables(out, table))
    if json:
        terminal.show_json({"estimates": table, "notes": table.remarks})
    else:
        terminal.show_summary(table)
