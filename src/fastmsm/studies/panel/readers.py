"""Other layouts of a panel. A reader rewrites its rows as visits, and a `Panel` does the rest."""

from __future__ import annotations

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from itertools import compress
from typing import Any, ClassVar, NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.errors import DataError, listing
from fastmsm.io import Table
from fastmsm.io.cells import is_no_value
from fastmsm.labels import find_label
from fastmsm.model.covariates import Coding
from fastmsm.model.records.codes import Codes
from fastmsm.model.structure import Structure
from fastmsm.studies.base import DataFacts, Study, refuse
from fastmsm.studies.panel.design import PanelDesign
from fastmsm.studies.panel.study import Panel, Rows


@dataclass(frozen=True, eq=False)
class Rewritten:
    """A reader's rows as visits, in order of subject and time."""

    row: Positions  # of the user's table: its covariates hold from this visit on
    subject: Ints  # a position in `ids`
    ids: NDArray[Any]
    time: Floats
    state: Ints  # a position in `labels`
    labels: list[str]
    options: dict[str, Any]  # of `Panel`
    columns: dict[str, Any] = field(default_factory=dict)  # its options that name a column
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class ReadVisits(PanelDesign):
    """Visits that were made from another layout."""

    n_rows: int = 0  # in that

    @property
    def facts(self) -> DataFacts:
        return replace(super().facts, n_rows=self.n_rows)


class Reader(Study):
    """A study whose rows stand for visits."""

    records_type: ClassVar[type[ReadVisits]]

    @abstractmethod
    def moves_seen(self) -> Structure:
        """A model that allows all that the rows show, for what needs none of the user's."""

    def states_mentioned(self) -> list[Any]:
        return list(self.moves_seen().states)

    def visits_of(self, rows: Rewritten, model: Structure, coding: Coding | None) -> ReadVisits:
        """The records of the visits that this study's rows stand for."""
        visits = _RewrittenPanel(self.table, rows).check(model, coding)
        made = {each.name: getattr(visits, each.name) for each in fields(visits)}
        made |= {"notes": rows.notes + visits.notes, "dropped": rows.dropped + visits.dropped}
        return self.records_type(**made, n_rows=len(self.table))


class _RewrittenPanel(Panel):
    """Its subjects, times and states are in no column, and have been checked by their reader."""

    def __init__(self, table: Table, rows: Rewritten) -> None:
        self._rows, table = rows, table.take(rows.row)
        if rows.columns:
            own = {f"({name})": values for name, values in rows.columns.items()}
            table = replace(table, frame=table.frame.assign(**own))
        options: dict[str, Any] = {name: f"({name})" for name in rows.columns} | rows.options
        super().__init__(table, **options)

    def _read_rows(self, dayfirst: bool | None) -> Rows:
        rows = self._rows
        entered = [] if self.entered is None else [self.table.numbers(self.entered)]
        return Rows(rows.subject, rows.ids, [rows.time, *entered], (), (rows.state, rows.labels))

    def _gaps_complaint(self, sure: bool) -> str:
        return ""

    def _read_states(self, model: Structure, codes: Codes) -> Ints:
        state, labels = self._states
        used = np.bincount(state, minlength=len(labels)) > 0  # a move at risk may be none of ours
        seen = (np.cumsum(used, dtype=np.int32) - 1)[state], list(compress(labels, used))
        return codes.read(self.table, "state", seen)


def refuse_subjects(
    table: Table, bad: Flags, rows: Iterable[Positions], ids: NDArray[Any], problem: str, way: str
) -> NoReturn:
    """Raise a DataError on the first item that is `bad`. `rows` and `ids` are by item."""
    at, whose = int(bad.argmax()), pd.unique(ids[bad])
    others = f" {len(whose)} subjects do: {listing(whose)}." if len(whose) > 1 else ""
    place = table.place(*(each[at] for each in rows))
    raise DataError(f"{place}: subject {ids[at]} {problem}.{others} {way}")


def part_ties(rows: Rewritten, dated: Flags, model: Structure) -> Rewritten:
    """Say how dated moves at one time are ordered, and part them if a clock restarts between."""
    tied = np.flatnonzero(dated & (np.diff(rows.time, prepend=np.nan) == 0))
    tied = tied[rows.subject[tied] == rows.subject[tied - 1]]
    if not tied.size:
        return rows
    pairs = Counter(zip(rows.state[tied - 1].tolist(), rows.state[tied].tolist(), strict=True))
    orders = (f"{rows.labels[a]} then {rows.labels[b]} ({n})" for (a, b), n in pairs.items())
    note = f"Events at the same time are taken in the order of the moves: {listing(orders)}."
    restarting = {model.states[move.source] for move in model.transitions if move.restarts}
    left = [find_label(label, list(restarting)) is not None for label in rows.labels]
    if not np.take(left, rows.state[tied - 1]).any():
        return replace(rows, notes=(*rows.notes, f"{note} No time passes between them."))
    # A restarting hazard is 0 or infinite at entry, so a stay needs some length.
    steps = np.diff(rows.time)[np.diff(rows.subject) == 0]
    gap = steps[steps > 0].min(initial=np.inf) / 2
    if gap == np.inf:
        raise DataError("No time passes between any two events, so no stay can be measured.")
    time, opens = rows.time.copy(), np.diff(rows.subject, prepend=-1) != 0
    for run in np.split(tied, np.flatnonzero(np.diff(tied) > 1) + 1):
        shifts = np.linspace(0, gap, len(run) + 1)
        time[run[0] - 1 : run[-1] + 1] += shifts if opens[run[0] - 1] else shifts - gap
    why = f"They are spread over {gap:.4g}, half the shortest stay, since a clock restarts."
    return replace(rows, time=time, notes=(*rows.notes, f"{note} {why}"))


def read_status(table: Table, name: str) -> Flags:
    """A column of yes and no, none of which is missing."""
    flags, column = table.flags(name), table.column(name)
    missing = pd.isna(column.to_numpy())
    if column.dtype.kind not in "biuf":
        codes, labels = table.labels(name)
        missing = np.array([*map(is_no_value, labels), True])[codes]
    refuse(table, missing, f"the status in {name!r} is missing. Give 1 or 0, or drop the row.")
    return flags
