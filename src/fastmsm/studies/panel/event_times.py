"""A row for each person, with the time of each event, or the two visits around it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import permutations
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats, Positions
from fastmsm.errors import DataError, ModelError
from fastmsm.labels import as_label, as_number
from fastmsm.model.covariates import Coding
from fastmsm.model.structure import Structure
from fastmsm.studies.base import refuse, totals
from fastmsm.studies.panel.clock import read_clock
from fastmsm.studies.panel.event_records import Events, as_visits
from fastmsm.studies.panel.readers import (
    Reader,
    ReadVisits,
    Rewritten,
    part_ties,
    read_status,
    refuse_subjects,
)


@dataclass(frozen=True, eq=False)
class _Events(ReadVisits):
    kind = "EventTimes"
    design = ReadVisits.design._replace(
        people="followed for the times of their events",
        counted="People, by the events that were seen.",
    )

    avoided: Flags | None = None  # see `EventVisits`

    @cached_property
    def watches(self) -> tuple[Flags, Positions]:
        sets, watch = super().watches
        if self.avoided is None:
            return sets, watch
        sets, watch = np.unique(sets[watch] | self.avoided, axis=0, return_inverse=True)
        return sets, watch.ravel()

    def counts(self) -> tuple[pd.DataFrame, int]:
        states, seen = self.model.states, np.flatnonzero(self.code < len(self.model.states))
        seen = seen[self.is_first[seen] | (np.diff(self.code[seen], prepend=-1) != 0)]
        subject = self.subject[seen]
        turn = np.arange(len(seen)) - np.searchsorted(subject, subject)
        taken = np.full((len(self.weight), turn.max() + 1), -1)
        taken[subject, turn] = self.code[seen]
        by_path = pd.Series(self.weight).groupby(list(taken.T)).sum()
        names = (np.atleast_1d(path) for path in by_path.index)
        paths = [">".join(states[r] for r in path[path >= 0]) for path in names]
        weight = np.asarray(by_path, dtype=np.float64)
        count = totals(np.arange(len(paths), dtype=np.int32), weight, len(paths))
        return pd.DataFrame({"path": paths, "count": count}), 0

    def _needs_schedule(self, what: str) -> None:
        if not self.all_exact:
            raise ModelError(
                f"{what} every visit, but these EventTimes give only those around each event. "
                "Give all the visits as a Panel."
            )

    def forecasts(self, *arguments: Any) -> Any:
        self._needs_schedule("χ² needs")
        return super().forecasts(*arguments)

    def prevalence(self, *arguments: Any) -> Any:
        self._needs_schedule("prevalence needs")
        return super().prevalence(*arguments)

    def _redrawer(self, *arguments: Any) -> Any:
        self._needs_schedule('A bootstrap can use kind="subject". Simulating new data needs')
        return super()._redrawer(*arguments)


class EventTimes(Reader):
    """A row for each person, who is in the model's first state at `start`.

    Parameters
    ----------
    data
        A pandas, Polars, Arrow or Dask DataFrame, or the path of a file.
    start
        When follow-up began: a column, or one number for all.
    events
        For each state that can be entered, its columns. `(status, time)`: with status 1 it was
        entered at that very time, and with 0 it was watched for until then. `(status, left,
        right)`: with status 1 it was entered between those two visits, and with 0, `left` is the
        last visit without it, after which it may have been entered unseen. A state that is left
        out is never seen.
    subject
        A column of ids, for messages and decoded states. By default, people are numbered from 1.
    entered
        A column of the times at which people entered the first state, for clocks that restart.
        By default, `start`.
    weight
        A column of weights.
    unit, origin, dayfirst
        If the times are dates, as in `Panel`. By default, time 0 is each person's `start`.
    """

    records_type = _Events

    def __init__(
        self,
        data: object,
        start: str | float = 0,
        events: Mapping[Any, Sequence[str]] | None = None,
        *,
        subject: str | None = None,
        entered: str | None = None,
        weight: str | None = None,
        unit: str | None = None,
        origin: object = None,
        dayfirst: bool | None = None,
    ) -> None:
        super().__init__(data)
        table = self.table
        self.start, self.events, self.subject = start, _checked(events), subject
        self.entered, self.weight, self.unit, self.origin = entered, weight, unit, origin
        self._ids = self._read_ids()
        own = [name for name in (start, entered) if isinstance(name, str)]
        names = list(dict.fromkeys([*own, *(n for c in self.events.values() for n in c[1:])]))
        if not isinstance(start, str) and origin is None and table.is_dates(names[-1]):
            raise DataError("The times are dates, so give start= as a column, or give origin=.")
        people = np.arange(len(table), dtype=np.int32)
        read, notes = read_clock(table, names, people, unit, origin, dayfirst)
        times = dict(zip(names, read, strict=True))
        self._entered = {} if entered is None else {"entered": times[entered]}
        self._seen, remarks = self._read_events(times)
        self._notes = notes + remarks

    def _read_ids(self) -> Any:
        if self.subject is None:
            return np.arange(1, len(self.table) + 1)
        codes, ids = self.table.groups(self.subject)
        refuse(self.table, codes < 0, f"the id in {self.subject!r} is missing. Fill it in.")
        if len(ids) < len(codes):
            rows = np.unique(codes, return_index=True)[1][codes], np.arange(len(codes))
            way_out = "Keep one, or use Episodes."
            refuse_subjects(
                self.table, rows[0] != rows[1], rows, ids[codes], "has two rows", way_out
            )
        return ids

    def _read_events(self, times: dict[str, Floats]) -> tuple[Events, tuple[str, ...]]:
        table, columns = self.table, list(self.events.values())
        start = (
            times[self.start] if isinstance(self.start, str) else np.full(len(table), self.start)
        )
        refuse(table, np.isnan(start), f"the time in {self.start!r} is missing. Fill it in.")
        happened = np.array([read_status(table, names[0]) for names in columns])
        left, right = (np.array([times[names[i]] for names in columns]) for i in (1, -1))
        watched = np.array([len(names) == 2 for names in columns])
        last = np.fmax.reduce([*left, *np.where(happened, right, np.nan)])
        unsaid = watched[:, None] & ~happened & np.isnan(left)
        left = np.where(unsaid, last, left)
        note = "An event with status 0 and no time was watched for until the person's last time."
        for state, names, was, low, high in zip(self.events, columns, happened, left, right):  # noqa: B905
            for name, missing in (names[1], np.isnan(low)), (names[-1], was & np.isnan(high)):
                refuse(table, missing, f"the time in {name!r} is missing. Fill it in.")
            if (bad := was & (high < low)).any():
                self._refuse(bad, f"has {names[-1]!r} before {names[1]!r}", "Correct the times.")
            if (bad := was & ((high < start) | ((high == start) & (low < high)))).any():
                problem = f"had entered {state} by the start of follow-up"
                self._refuse(bad, problem, "Correct the times, or use Episodes or a Panel.")
        if (bad := last < start).any():
            self._refuse(bad, "leaves follow-up before it starts", "Correct the times.")
        right = np.where(happened, right, np.inf)
        return Events(start.astype(float), happened, left, right, watched), (
            note,
        ) if unsaid.any() else ()

    def _refuse(self, bad: Flags, problem: str, way_out: str) -> NoReturn:
        refuse_subjects(self.table, bad, [np.arange(len(bad))], self._ids, problem, way_out)

    def moves_seen(self) -> Structure:
        """The first state has no name in the data. Events that only tie keep their given order."""
        names, seen = list(self.events), self._seen
        numbers = [as_number(name) for name in names]
        first = "Start" if None in numbers else as_label(min(numbers) - 1)  # type: ignore[type-var, operator]
        moves = [f"{first}>{name}" for name in names]
        for a, b in permutations(range(len(names)), 2):
            both = seen.happened[a] & seen.happened[b]
            lead = seen.right[b, both] - seen.right[a, both]
            if (lead > 0).any() or (a < b and lead.size and not lead.any()):
                moves.append(f"{names[a]}>{names[b]}")
        return Structure(moves, states=[first, *names])

    def states_mentioned(self) -> list[Any]:
        return list(self.events)

    @classmethod
    def subject_column(cls, options: Mapping[str, Any]) -> str | None:
        return options.get("subject")

    def check(self, model: Structure, coding: Coding | None = None) -> ReadVisits:
        states = np.array([model.state_index(state, "events") for state in self.events])
        if 0 in states or any(move.target == 0 for move in model.transitions):
            raise ModelError(
                f"In EventTimes everyone starts in the model's first state, {model.states[0]}, and "
                "nobody enters it. Put another first with states=, or use Episodes or a Panel."
            )
        seen, final = self._seen, np.isin(model.states, model.absorbing)[states]
        last = np.where(
            seen.happened, seen.right, np.where(seen.watched[:, None], -np.inf, seen.left)
        )
        ended = seen.right[final].min(axis=0, initial=np.inf)
        if (late := (last > ended).any(axis=0)).any():
            self._refuse(late, "has a visit or an event after death", "Correct the times.")
        visits = as_visits(self._seen, states, model)
        if visits.doubtful.any():
            problem = "passed through a state between two visits, but the model has a way round it"
            self._refuse(
                visits.doubtful, problem, "Give each route its own states, or use a Panel."
            )
        columns = {name: values[visits.person] for name, values in self._entered.items()}
        if not np.isnan(visits.obstype).all():
            columns["obstype"] = visits.obstype
        is_plain = self._seen.watched.all() and len(states) + 1 == len(model.states)
        all_exact = is_plain and not visits.censored and "obstype" not in columns
        exact = all_exact or [model.states[s] for s in states[self._seen.watched]]
        rows = Rewritten(
            row=visits.person,
            subject=visits.person.astype(np.int32),
            ids=self._ids,
            time=visits.time,
            state=visits.code,
            labels=[*model.states, *visits.censored],
            options={"exact": exact, "censored": visits.censored, "weight": self.weight},
            columns=columns,
            notes=self._notes,
        )
        made: Any = self.visits_of(part_ties(rows, visits.dated, model), model, coding)
        avoided = visits.avoided[made.row]
        return cast(_Events, replace(made, avoided=avoided) if avoided.any() else made)


def _checked(events: Any) -> dict[str, tuple[str, ...]]:
    if not (
        isinstance(events, Mapping)
        and events
        and all(isinstance(c, tuple | list) and len(c) in (2, 3) for c in events.values())
    ):
        raise ModelError(
            "events must give each state's columns, (status, time) or (status, left, right), as in "
            'events={"Ill": ("dementia", "last_well", "first_ill"), "Dead": ("death", "t")}.'
        )
    return {as_label(state): tuple(columns) for state, columns in events.items()}
