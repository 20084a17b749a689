"""What `predict` and `simulate` work from: a saved fit or given values, and for which people."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import pandas as pd
import typer

from fastmsm.api import load
from fastmsm.cli import spelling as spell
from fastmsm.cli import terminal
from fastmsm.cli.analysis import model_of, screening_of, study_of, values_of
from fastmsm.cli.messages import remark_idle
from fastmsm.cli.settings import Settings
from fastmsm.errors import ModelError, listing
from fastmsm.io import Table, open_table
from fastmsm.labels import find_label
from fastmsm.model.covariates import variables_of
from fastmsm.model.structure import Structure
from fastmsm.model.user_values import refuse_unknown_covariates
from fastmsm.prediction.predictor import Predictor
from fastmsm.studies.base import Study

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
    needed, at = variables_of(model.hazard_formulas), settings["results"].get("at", {})
    if file is None:
        remark_idle(settings, "file", settings["file"], "there is no file of --people")
        missing = [name for name in needed if find_label(name, list(at)) is None]
        if missing:
            raise ModelError(
                f"No value is given for the covariate {listing(missing)}, and none is assumed. "
                f"Give each, as in --at {missing[0]}=..., or a table with --people."
            )
        return at
    refuse_unknown_covariates(model, at)
    table = open_table(file, **settings["file"])
    for name, value in at.items():
        table.frame[table.resolve(name) if table.has(name) else name] = value
    table.frame.index = pd.RangeIndex(1, len(table) + 1)
    return table


def patients_of(model: Structure, file: Path, settings: Settings) -> Study:
    """--state and --entered name their columns."""
    own = {
        key: settings["predict"].pop(key) for key in {"state", "entered"} & set(settings["predict"])
    }
    study = settings["study"] | own | {"kind": "panel"}
    return study_of(file, settings | {"study": study, "model": {"outcomes": model.outcomes}})


def arguments_of(model: Structure, people: Any, settings: Settings) -> dict[str, Any]:
    """Those of a prediction, by their names in Python."""
    asked = settings["predict"] | screening_of(settings)
    if "times" in asked and not (isinstance(people, Table) and people.has(asked["times"])):
        asked["times"] = spell.times(asked["times"], "--times")
    for key in asked.keys() & {"start", "entered", "q"}:
        asked[key] = spell.number_or_name(asked[key])
    if "weighted_by" in asked:
        asked["average"] = asked.pop("weighted_by")
    if "changes" in asked:
        changes: dict[float, dict[str, Any]] = {}
        for key, value in asked["changes"].items():
            time, _, name = key.partition(":")
            changes.setdefault(spell.number(time, "--changes"), {})[name] = value
        asked["changes"] = changes
    if "values" in asked:
        if "states" in asked:
            raise ModelError("--values names its own states. Drop --of.")
        values = {k: spell.number(v, f"--values, {k}") for k, v in asked.pop("values").items()}
        asked["states"] = {
            k: v for k, v in values.items() if find_label(k, model.states) is not None
        }
        moves = {k: v for k, v in values.items() if k not in asked["states"]}
        asked["moves"] = {spell.parameter(f"{k}.", model.states)[:-1]: v for k, v in moves.items()}
    return asked
