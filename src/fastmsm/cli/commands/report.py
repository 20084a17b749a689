"""`fastmsm report`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from fastmsm.api import load
from fastmsm.cli import terminal
from fastmsm.cli.flags import with_settings
from fastmsm.cli.outputs import Export
from fastmsm.cli.presenting import Presentation
from fastmsm.cli.settings import Settings

EXAMPLES = ["fit.json", "fit.json --out women.html --at sex=F,bmi=25 --export tables.xlsx"]

_OF_RESULTS = ("at", "level", "title", "time_unit")


@with_settings(*(f"results.{key}" for key in _OF_RESULTS), "screening", "mortality")
def report(
    settings: Settings,
    saved: Annotated[Path, typer.Argument(metavar="FIT", help="A saved fit.")],
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help="By default, the fit's name with .html."),
    ] = None,
    export: Export = None,
) -> None:
    """Write the report of a saved fit: one page of HTML.

    The chi-squared test needs the data. For that, use fastmsm fit --report.
    """
    fit = load(saved)
    presentation = Presentation(settings, report=out or saved.with_suffix(".html"), export=export)
    presentation.check(saved)
    terminal.remark_written(*presentation.write(presentation.standard(fit)))
