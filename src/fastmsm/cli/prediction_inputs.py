"""What `predict` and `simulate` work from: a saved fit or given values, and for which people."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from fastmsm.api import load
from fastmsm.cli import terminal
from fastmsm.cli.analysis import model_of, values_of
from fastmsm.cli.flags import remark_idle
from fastmsm.cli.settings import Settings
from fastmsm.errors import ModelError, listing
from fastmsm.io import open_table
from fastmsm.labels import find_label
from fastmsm.model.covariates import variables_of
from fastmsm.model.structure import Structure
from fastmsm.model.user_values import refuse_unknown_covariates
from fastmsm.prediction.predictor import Predictor

SavedFit = Annotated[
    Path | None,
    typer.Argument(metavar="[FIT]", help="A saved fit. Without one, give a model and --params."),
]
People = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A table of covariates, a row for each person.")
]


def predictor_of(saved: Path | None, settings: Settings) -> Predictor:
    """A saved fit's warnings are given again: whoever uses it may not have seen them."""
    if saved is None:
        if "params" not in settings[""]:
            raise ModelError(
                "Name a saved fit (from fastmsm fit --save), or give a model and its --params."
            )
        model = model_of(settings)
        return Predictor(model, params=values_of(settings[""]["params"], model, "params"))
    if settings["model"] or "params" in settings[""]:
        raise ModelError("A saved fit has its own model and values. Give it or those, not both.")
    fit = load(saved)
    for warning in fit.warnings:
        terminal.remark(f"Warning: {warning}")
    return replace(fit._predictor, params=fit.params)


def people_of(model: Structure, file: Path | None, settings: Settings) -> Any:
    """One person's covariates, or a table of people in which --at sets some for everyone."""
    needed, at = variables_of(model.formulas), settings["results"].get("at", {})
    refuse_unknown_covariates(model, at)
    if file is None:
        remark_idle(settings, "file", settings["file"], "there is no file of --people")
        missing = [name for name in needed if find_label(name, list(at)) is None]
        if missing:
            raise ModelError(
                f"No value is given for the covariate {listing(missing)}, and none is assumed. "
                f"Give each, as in --at {missing[0]}=..., or a table with --people."
            )
        return at
    table = open_table(file, **settings["file"])
    for name, value in at.items():
        table.frame[table.resolve(name) if table.has(name) else name] = value
    table.frame.index = pd.RangeIndex(1, len(table) + 1)
    return table
