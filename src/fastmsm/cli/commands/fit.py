"""`fastmsm fit`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from fastmsm.cli import terminal
from fastmsm.cli.analysis import data_file, fit_of, model_of, study_of
from fastmsm.cli.exits import Exit
from fastmsm.cli.flags import with_settings
from fastmsm.cli.settings import Settings


@with_settings("model", "study", "fit", "file")
def fit(
    settings: Settings,
    data: Annotated[Path | None, typer.Argument(help="The file of data.")] = None,
    json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Fit a model to a file of data."""
    run_fit(data_file(data, settings), settings, json)


def run_fit(data: Path, settings: Settings, json: bool) -> None:
    study = study_of(data, settings)
    result = fit_of(model_of(settings, study), study, settings)
    if json:
        names = ["params", "se", "loglik", "converged", "aic", "bic", "unidentified", "warnings"]
        terminal.show_json({name: getattr(result, name) for name in names})
    else:
        terminal.show_summary(result.summary())
    if not result.converged:
        raise typer.Exit(Exit.NOT_CONVERGED)
