"""`fastmsm predict`."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import Annotated, Any, cast

import pandas as pd
import typer

from fastmsm.api import load
from fastmsm.cli import terminal
from fastmsm.cli.flags import with_settings
from fastmsm.cli.messages import remark_idle
from fastmsm.cli.outputs import Json, Out, check_out, files_read
from fastmsm.cli.prediction_inputs import (
    People,
    SavedFit,
    arguments_of,
    patients_of,
    people_of,
    predictor_of,
)
from fastmsm.cli.settings import SECTIONS, Settings, kinds_taking
from fastmsm.errors import ModelError, suggestion
from fastmsm.io import Table, write_tables
from fastmsm.prediction.methods import PREDICTIONS
from fastmsm.prediction.predictor import Predictor
from fastmsm.results.fit import Fit
from fastmsm.studies.base import Study

EXAMPLES = [
    "fit.json --times 40..80:10",
    "fit.json --what sojourn --at sex=1,bmi=25",
    "fit.json --what incidence --from age --times 85 --people people.xlsx --out risks.xlsx",
    "fit.json --what expected-value --values Well=1,Ill=0.6 --discount 0.035 --at arm=1 "
    "--versus arm=0",
    "fit.json --screens 50..70:1 --screens 50..70:3 --mortality life-table.csv",
    "fit.json --patients new.xlsx --subject id --time years --times 1,5",
    "--progressive 3 --params 1-2.rate=0.01,2-3.rate=0.05 --times 50",
]

_SHORT = {
    "transition_probabilities": "transitions",
    "path_probabilities_over_time": "paths",
    "cumulative_incidence": "incidence",
    "screening_summary": "screening",
}
_METHODS = {
    _SHORT.get(name, name.replace("_", "-")): prediction
    for name, prediction in PREDICTIONS.items()
    if "level" in inspect.signature(prediction).parameters  # the others have no tidy table
}
_DECODED = "states"
_OF_PANEL = [f"study.{key}" for key in SECTIONS["study"] if "panel" in kinds_taking(key)]

What = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help=f"{', '.join(_METHODS)}; or {_DECODED}, for those of --patients at each row. By "
        "default occupancy.",
    ),
]
Patients = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="A table of visits. Times count from each subject's last one.",
    ),
]


@with_settings(
    "predict",
    "results.at",
    "results.level",
    "screening",
    "mortality",
    *_OF_PANEL,
    "model",
    "",
    "file",
)
def predict(
    settings: Settings,
    saved: SavedFit = None,
    what: What = None,
    people: People = None,
    patients: Patients = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Predict from a saved fit, or from given values.

    Times are on the model's own clock: for ten years from age 50, give --from 50 --times 60.
    """
    if what is None:
        what = "screening-outcomes" if "screens" in settings["screening"] else "occupancy"
        what = _DECODED if patients and "times" not in settings["predict"] else what
    if what not in (*_METHODS, _DECODED):
        known = [*_METHODS, _DECODED]
        raise ModelError(f"--what: there is no prediction {what!r}. {suggestion(what, known)}")
    check_out(out, saved, people, patients, *files_read(settings))
    predictor = predictor_of(saved, settings)
    if patients:
        if not saved or people or "at" in settings["results"]:
            raise ModelError(
                "--patients needs a saved fit, and takes the place of --people and --at."
            )
        whom = {"history": patients_of(predictor.model, patients, settings)}
    else:
        remark_idle(settings, "study", settings["study"], "there is no file of --patients")
        whom = {"covariates": people_of(predictor.model, people, settings)}
    if what != _DECODED:
        table = _predicted(what, predictor, whom, settings)
    elif saved and patients:
        table = _decoded(load(saved), whom["history"], settings)
    else:
        raise ModelError(f"--what {what} needs a saved fit and --patients.")
    if out:
        terminal.remark_written(*write_tables(out, table))
    if json:
        terminal.show_json({what: table})
    elif not out:
        keys = list(table.columns[: list(table).index("estimate")]) if "estimate" in table else []
        terminal.show_table(table.set_index(keys) if keys else table)


def _predicted(
    what: str, predictor: Predictor, whom: dict[str, Any], settings: Settings
) -> pd.DataFrame:
    taken, people = inspect.signature(_METHODS[what]).parameters, whom.get("covariates")
    asked = arguments_of(predictor.model, people, settings)
    if "t" in taken and "times" in asked:
        asked["t"] = asked.pop("times")
    if "moves" in asked.keys() - taken.keys():
        raise ModelError(f"--what {what} takes no --values. Drop it.")
    for name in asked.keys() - taken.keys():
        setting = SECTIONS["predict"].get(name) or SECTIONS["screening"].get(name)
        raise ModelError(
            f"--what {what} takes no {setting.flag if setting else f'--{name}'}. Drop it."
        )
    for name in ("times", "screens"):
        if name in taken.keys() - asked.keys():
            raise ModelError(f"--what {what} needs --{name}, as in 1,5,10 or 40..80:10.")
    level = settings["results"].get("level", 0.95)
    table: pd.DataFrame = _METHODS[what](predictor, **asked, **whom, level=level)
    if predictor.solution is None:
        remark_idle(settings, "results", ["level"], "given values have no intervals")
        table = table.drop(columns=table.filter(regex="^(difference_)?(se|lower|upper)$").columns)
    is_each = isinstance(people, Table) and not asked.get("average")
    return _beside_people(table, cast(Table, people).frame) if is_each else table


def _decoded(fit: Fit, study: Study, settings: Settings) -> pd.DataFrame:
    """Each row's chance of each true state, and its state in the likeliest history."""
    for section in ("predict", "screening", "mortality", "results"):
        remark_idle(settings, section, settings[section], "states are only decoded")
    chances = fit.smoothed_states(study).rename(columns={s: f"P({s})" for s in fit.model.states})
    return chances.assign(likeliest=fit.viterbi(study)["state"].to_numpy()).reset_index(drop=True)


def _beside_people(table: pd.DataFrame, people: pd.DataFrame) -> pd.DataFrame:
    """Each person's own columns, ids among them, go before what is predicted."""
    person = table.pop("person") if "person" in table else pd.Series(1, table.index, name="person")
    own = people.loc[person].set_axis(table.index)
    own.columns = pd.Index([f"{c} (given)" if c in (*table, "person") else c for c in own])
    return pd.concat([person, own, table], axis=1)
