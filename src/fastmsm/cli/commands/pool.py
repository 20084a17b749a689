"""`fastmsm pool`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from fastmsm.api import load
from fastmsm.cli.outputs import Json, Out, check_out, deliver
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
    deliver(table, "estimates", out, json)
