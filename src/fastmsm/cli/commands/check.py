"""`fastmsm check`."""

from __future__ import annotations

import contextlib
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
import pandas as pd
import typer

from fastmsm.cli import spelling as spell
from fastmsm.cli import terminal
from fastmsm.cli.analysis import Data, data_file, model_of, study_of, transitions_of
from fastmsm.cli.flags import with_settings
from fastmsm.cli.messages import remark_idle
from fastmsm.cli.outputs import Json
from fastmsm.cli.settings import Settings
from fastmsm.errors import DataError, ModelError, listing
from fastmsm.model.parameters import Parameters
from fastmsm.results.data_summary import DataSummary
from fastmsm.results.display import number_text
from fastmsm.studies.base import Records, Study
from fastmsm.studies.panel.aalen_johansen import aalen_johansen

EXAMPLES = [
    "visits.xlsx --subject id --time years --state stage",
    "screening.csv --age AGE --counts S1,S2,S3 --total XN",
    "visits.csv --spec analysis.toml",
]

Occupancy = Annotated[
    str | None,
    typer.Option(
        metavar="TIMES", help="With dated moves: Aalen-Johansen's estimate at these times."
    ),
]


@with_settings("model", "study", "mortality", "file")
def check(
    settings: Settings, data: Data = None, occupancy: Occupancy = None, json: Json = False
) -> None:
    """Show how a file is read, its counts, its moves and its problems, with no fit.

    No model is needed. With one, the data are checked against it.
    """
    study = study_of(data_file(data, settings), settings)
    has_model = bool(transitions_of(settings["model"], study))
    if not settings["model"].get("background"):
        remark_idle(settings, "mortality", settings["mortality"], "there is no --background")
    if not has_model:
        remark_idle(settings, "model", settings["model"], "no --transitions were given")
    model = model_of(settings, study) if has_model else study.any_moves()
    try:
        records = study.check(model)
    except DataError:
        if has_model and not json:  # the moves that were seen help to mend the model
            with contextlib.suppress(DataError, ModelError):
                terminal.show_table(
                    DataSummary.of(study.check(study.any_moves())).table, "Observed"
                )
        raise
    data_summary, facts = DataSummary.of(records), records.facts
    found: dict[str, Any] = {
        "study": facts.kind,
        "n_rows": facts.n_rows,
        "n_people": facts.n_people,
        "notes": facts.notes,
        "columns": _columns(study),
        "counts": data_summary.counts,
        "parameters": Parameters(records.model, records.coding).names if has_model else None,
        "problems": [
            *facts.dropped,
            *facts.doubts,
            *(_unseen(records, data_summary) if has_model else ()),
        ],
    }
    if occupancy:
        found["occupancy"] = aalen_johansen(
            study, spell.times(occupancy, "--occupancy"), model=model
        )
    if json:
        terminal.show_json(found)
        return
    terminal.say("\n".join([facts.headline, *facts.notes]) + "\n")
    terminal.show_table(found["columns"])
    terminal.show_table(data_summary.table, facts.design.counted)
    if occupancy:
        terminal.show_table(found["occupancy"].set_index(["state", "time"]), "Aalen-Johansen")
    if has_model:
        terminal.say(f"Parameters: {listing(found['parameters'], 100)}.\n")
    problems = [f"Problem: {problem}" for problem in found["problems"]]
    terminal.say("\n".join(problems) or "No problem was found.")


def _columns(study: Study) -> pd.DataFrame:
    """What each column was read as, so that a misread one stands out."""
    rows, table = [], study.table
    times = table.resolve(study.time) if study.time else None
    for name, column in table.frame.items():
        if name == times and table.is_dates(name):  # they may be text or numbers in the file
            column = pd.Series(pd.to_datetime(table.days(name), unit="D"))
        known = column.dropna()
        if len(known) and column.dtype.kind in "iuf":
            ends = (number_text(float(end), 8) for end in (known.min(), known.max()))
            kind, values = "numbers", " to ".join(ends)
        elif len(known) and column.dtype.kind == "M":
            kind, values = "dates", f"{known.min():%Y-%m-%d} to {known.max():%Y-%m-%d}"
        else:
            kind, values = "text", listing((str(v)[:30] for v in known.unique()), 4)
        rows.append((kind, len(column) - len(known), known.nunique(), values))
    index = pd.Index(table.frame.columns, name="column")
    return pd.DataFrame(rows, index, ["read as", "missing", "distinct", "values"])


def _unseen(records: Records, data_summary: DataSummary) -> list[str]:
    """What the model has and the data never show."""
    model, counts = records.model, data_summary.counts[data_summary.counts["count"] > 0]
    if model.outcomes or not {"from", "state", "path"} & set(counts):
        return _constant(records)
    if "from" in counts:
        routes = [list(pair) for pair in zip(counts["from"], counts["to"], strict=True)]
    else:
        routes = [str(label).split(">") for label in counts.iloc[:, 0]]
    seen = {state for route in routes for state in route}
    absent = [state for state in model.states if state not in seen]
    problems = [f"Nobody is seen in state {listing(absent)}."] if absent else []
    made = {f"{a}>{b}" for route in routes for a, b in pairwise(route)}
    unmade = [move.name for move in model.transitions if move.name not in made]
    if unmade and "state" not in counts:
        problems.append(f"Nobody is seen to move {listing(unmade)}, so the data say little of it.")
    return problems + _constant(records)


def _constant(records: Records) -> list[str]:
    columns = zip(records.coding.columns, np.ptp(records.z, axis=1), strict=False)
    constant = [column for column, spread in columns if spread == 0]
    return [f"The covariate {listing(constant)} is the same for everyone."] if constant else []
