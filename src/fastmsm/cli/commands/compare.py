"""`fastmsm compare`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from fastmsm.api import load
from fastmsm.cli.outputs import Json, Out, check_out, deliver
from fastmsm.errors import ModelError
from fastmsm.results.compare import compare as compare_fits

EXAMPLES = ["simple.json rich.json", "simple.json rich.json --nested --out models.xlsx"]


def compare(
    saved: Annotated[list[Path], typer.Argument(metavar="FIT...", help="Two or more saved fits.")],
    nested: Annotated[
        bool | None,
        typer.Option(
            "--nested/--no-nested",
            help="Vouch that smaller models are special cases of larger ones, or ask for no "
            "tests. By default it is worked out.",
            show_default=False,
        ),
    ] = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Compare saved fits of the same data: AIC, BIC and likelihood-ratio tests."""
    if len(set(saved)) < 2:
        raise ModelError("Name two or more saved fits, from fastmsm fit --save.")
    check_out(out, *saved)
    stems_differ = len({path.stem for path in saved}) == len(saved)
    fits = {path.stem if stems_differ else str(path): load(path) for path in saved}
    table = compare_fits(fits, nested=nested)
    deliver(table, "fits", out, json)
