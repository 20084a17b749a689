"""`fastmsm predict`."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Annotated, Any

import pandas as pd
import typer

from fastmsm.cli import spelling as spell
from fastmsm.cli import terminal
from fastmsm.cli.flags import remark_idle, with_settings
from fastmsm.cli.outputs import Json, Out, check_out
from fastmsm.cli.prediction_inputs import People, SavedFit, people_of, predictor_of
from fastmsm.cli.settings import Settings
from fastmsm.errors import ModelError, suggestion
from fastmsm.io import Table, write_tables
from fastmsm.prediction.methods import PREDICTIONS

EXAMPLES = [
    "fit.json --times 40..80:10",
    "fit.json --what sojourn --at sex=1,bmi=25",
    "fit.json --what incidence --from age --times 85 --people people.xlsx --out risks.xlsx",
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
_FLAGS = {"start": "--from", "t": "--times"}


def _option(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text)


@with_settings("results.at", "results.level", "model", "", "file")
def predict(
    settings: Settings,
    saved: SavedFit = None,
    what: Annotated[str, _option("NAME", f"{', '.join(_METHODS)}.")] = "occupancy",
    times: Annotated[
        str | None,
        _option("TIMES", "Ages or times, as in 1,5,10 or 40..80:10, or a column of --people."),
    ] = None,
    start: Annotated[
        str | None,
        _option("TIME", "When the state is known: a number (0), or a column.", "--from"),
    ] = None,
    from_state: Annotated[
        str | None, _option("STATE", "The state then (the first), or a column.")
    ] = None,
    until: Annotated[
        str | None, _option("STATES", "States that end survival, besides absorbing ones.")
    ] = None,
    max_moves: Annotated[int | None, _option("N", "The longest paths, with recovery.")] = None,
    state: Annotated[str | None, _option("STATE", "The one that screening looks for.")] = None,
    people: People = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Predict from a saved fit, or from given values.

    Times are on the model's own clock: for ten years from age 50, give --from 50 --times 60.
    """
    if what not in _METHODS:
        raise ModelError(f"--what: there is no prediction {what!r}. {suggestion(what, _METHODS)}")
    check_out(out, saved, people, settings[""]["spec"])
    predictor = predictor_of(saved, settings)
    method = partial(_METHODS[what], predictor)
    taken = inspect.signature(method).parameters
    covariates = people_of(predictor.model, people, settings)
    is_column = isinstance(covariates, Table) and covariates.has(times)
    ends = times if is_column or times is None else spell.times(times, "--times")
    asked = {
        "t" if "t" in taken else "times": ends,
        "start": spell.number_or_name(start),
        "from_state": from_state,
        "until": until and spell.items([until]),
        "max_moves": max_moves,
        "state": state,
    }
    asked = {name: value for name, value in asked.items() if value is not None}
    for name in asked.keys() - taken.keys():
        flag = _FLAGS.get(name, f"--{name.replace('_', '-')}")
        raise ModelError(f"--what {what} takes no {flag}. Drop it.")
    if "times" in taken.keys() - asked.keys():
        raise ModelError(f"--what {what} needs --times, as in 1,5,10 or 40..80:10.")
    table = method(**asked, covariates=covariates, level=settings["results"].get("level", 0.95))
    if not saved:
        remark_idle(settings, "results", ["level"], "given values have no intervals")
        table = table.drop(columns=["se", "lower", "upper"], errors="ignore")
    if isinstance(covariates, Table):
        table = _beside_people(table, covariates.frame)
    if out:
        terminal.remark_written(*write_tables(out, table))
    if json:
        terminal.show_json({what: table})
    elif not out:
        keys = list(table.columns[: list(table).index("estimate")])
        terminal.show_table(table.set_index(keys) if keys else table)


def _beside_people(table: pd.DataFrame, people: pd.DataFrame) -> pd.DataFrame:
    """Each person's own columns, ids among them, go before what is predicted."""
    person = table.pop("person") if "person" in table else pd.Series(1, table.index, name="person")
    own = people.loc[person].set_axis(table.index)
    own.columns = pd.Index([f"{c} (given)" if c in (*table, "person") else c for c in own])
    return pd.concat([person, own, table], axis=1)
