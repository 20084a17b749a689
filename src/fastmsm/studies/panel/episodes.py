"""People whose every move is dated: a row for each stay, or for each move at risk in it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Ints, Positions
from fastmsm.errors import DataError, suggestion
from fastmsm.labels import find_label, folded, in_natural_order
from fastmsm.model.covariates import Coding, variables_of
from fastmsm.model.structure import Structure
from fastmsm.studies.base import left_out, refuse
from fastmsm.studies.panel.clock import read_clock
from fastmsm.studies.panel.readers import (
    Reader,
    ReadVisits,
    Rewritten,
    part_ties,
    read_status,
    refuse_subjects,
)

_ROUNDING = 1e-9  # of a time: how far a stay may start from the last one's end


class _Stays(ReadVisits):
    kind = "Episodes"
    design = ReadVisits.design._replace(
        people="followed with every move dated",
        counted="Stays, by their state and the state at their end.",
    )


class Episodes(Reader):
    """Stays in a state, each from one time to another. Every move is seen.

    A stay has one row, or one for each move at risk with `status` 1 on the one taken, as in R's
    mstate and flexsurv. Rows may come in any order. To change a covariate, split the stay.

    Parameters
    ----------
    data
        A pandas, Polars, Arrow or Dask DataFrame, or the path of a file.
    subject, start, stop, from_state, to_state
        Their columns. Times count from one origin, and not from the start of each stay. A subject
        is at risk from their first `start`, so entry may be delayed.
    status
        A column that is 1 where the stay ends with the move to `to_state`, and else 0. With None,
        a stay ends with no move if its `to_state` is empty or the same as its `from_state`.
    entered
        A column of the times at which subjects entered their first state, for clocks that
        restart. By default, their first `start`.
    weight
        A column of weights, one for each subject.
    unit, origin, dayfirst
        If the times are dates, as in `Panel`.
    """

    records_type = _Stays

    def __init__(
        self,
        data: object,
        subject: str = "subject",
        start: str = "start",
        stop: str = "stop",
        from_state: str = "from",
        to_state: str = "to",
        status: str | None = "status",
        *,
        entered: str | None = None,
        weight: str | None = None,
        unit: str | None = None,
        origin: object = None,
        dayfirst: bool | None = None,
    ) -> None:
        super().__init__(data)
        table = self.table
        self.subject, self.start, self.stop, self.status = subject, start, stop, status
        self.from_state, self.to_state = from_state, to_state
        self.entered, self.weight, self.unit, self.origin = entered, weight, unit, origin
        self._subject, self._ids = table.groups(subject)
        columns = [start, stop] if entered is None else [start, stop, entered]
        times, self._notes = read_clock(table, columns, self._subject, unit, origin, dayfirst)
        self._start, self._stop, *self._entered = times
        self._labels, self._source, target = self._states()
        lacking = {subject: self._subject < 0, from_state: self._source < 0}
        lacking |= {start: np.isnan(self._start), stop: np.isnan(self._stop)}
        for name, missing in lacking.items():
            refuse(
                table, missing, f"the value in {name!r} is missing. Fill it in, or drop the row."
            )
        moved = self._moved(target)
        if (backwards := self._stop < self._start).any():
            self._refuse(backwards, "has a stay that stops before it starts", "Correct its times.")
        self._target = target
        self._gather_stays(target, moved)
        self._check_sequence()

    def _states(self) -> tuple[list[str], Ints, Ints]:
        """The labels, and each row's two ends among them."""
        ends = [self.table.labels(name) for name in (self.from_state, self.to_state)]
        labels = list({folded(x): x for x in reversed([*ends[0][1], *ends[1][1]])}.values())[::-1]
        labels += [x for x in ends[0][1] if x not in labels]  # "a" and "A" may be two states
        source, target = (
            np.array([*(find_label(x, labels) for x in seen), -1], np.int32)[code]
            for code, seen in ends
        )
        return labels, source, target

    def _moved(self, target: Ints) -> Flags:
        leads_on: Flags = (target >= 0) & (target != self._source)
        if self.status is None:
            return leads_on
        if not self.table.has(self.status):
            raise DataError(
                f"There is no column {self.status!r}. "
                f"{suggestion(self.status, self.table.frame.columns)} If an empty "
                f"{self.to_state!r} marks the stays that end with no move, give status=None."
            )
        moved = read_status(self.table, self.status)
        if (nowhere := moved & ~leads_on).any():
            problem = f"has {self.status!r} 1, but no other state in {self.to_state!r}"
            self._refuse(nowhere, problem, "Give the state, or 0 if the stay ends with no move.")
        return moved

    def _refuse(self, bad: Flags, problem: str, way_out: str, *rows: Positions) -> None:
        rows = rows or (np.arange(len(bad)),)
        ids = self._ids[self._subject[rows[-1]]]
        refuse_subjects(self.table, bad, rows, ids, problem, way_out)

    def _gather_stays(self, target: Ints, moved: Flags) -> None:
        """Finds each stay's first row, its state at the end, and the stay of each row."""
        keys = self._source, self._stop, self._start, self._subject
        order = np.arange(len(target))
        steps = [np.diff(key) for key in keys]
        alike = (steps[0] == 0) & (steps[1] == 0) & (steps[2] == 0)
        if not ((steps[3] > 0) | (steps[3] == 0) & ((steps[2] > 0) | alike)).all():
            order = np.lexsort(keys)
            steps = [np.diff(key[order]) for key in keys]
            alike = (steps[0] == 0) & (steps[1] == 0) & (steps[2] == 0)
        opens = np.append(True, ~alike | (steps[3] != 0))
        self._stay = np.empty(len(order), np.intp)
        self._stay[order] = np.cumsum(opens) - 1
        self._head = order[opens]
        taken, row = np.flatnonzero(moved), self._head.copy()
        row[self._stay[taken]] = taken
        other = row[self._stay[taken]]
        if (twice := target[other] != target[taken]).any():
            a, b = (self._labels[target[rows[twice.argmax()]]] for rows in (taken, other))
            way_out = "Keep one, or give the second a stay of its own, which may have length 0."
            self._refuse(twice, f"makes two moves at once, to {a} and {b}", way_out, taken, other)
        repeats = np.zeros(len(order), bool)
        repeats[taken[other != taken]] = True
        self._dropped = left_out(self.table, repeats, "repeating a move")
        self._end = np.where(moved[row], target[row], self._source[row])
        self._order = self._chained()

    def _chained(self) -> Positions:
        """The stays in order. Of several of length 0 at one time, each starts as the last ended."""
        row, order = self._head, np.arange(len(self._head))
        empty, source = self._start[row] == self._stop[row], self._source[row]
        alike = (np.diff(self._subject[row]) == 0) & (np.diff(self._start[row]) == 0)
        tied = np.flatnonzero(empty[1:] & empty[:-1] & alike) + 1
        for run in np.split(tied, np.flatnonzero(np.diff(tied) > 1) + 1) if tied.size else ():
            left = sorted(range(run[0] - 1, run[-1] + 1), key=lambda i: self._end[i] != source[i])
            entered = {self._end[i] for i in left if self._end[i] != source[i]}
            state = next(
                (source[i] for i in left if source[i] not in entered), self._end[run[0] - 2]
            )
            for place in range(run[0] - 1, run[-1] + 1):
                order[place] = next((i for i in left if source[i] == state), left[0])
                left.remove(order[place])
                state = self._end[order[place]]
        return order

    def _check_sequence(self) -> None:
        row = self._head[self._order]
        follows = np.flatnonzero(np.diff(self._subject[row]) == 0)
        before, after, ended = row[follows], row[follows + 1], self._end[self._order][follows]
        stop, start = self._stop[before], self._start[after]
        slack = _ROUNDING * np.abs(stop)
        if (bad := start < stop - slack).any():
            at, way_out = bad.argmax(), "Correct the times."
            if not self._start.any():
                way_out = "Count times from one origin. For clocks that restart, use reset=."
            problem = f"has stays that overlap: one starts at {start[at]:g}, before {stop[at]:g}"
            self._refuse(bad, problem, way_out, before, after)
        if (bad := start > stop + slack).any():
            problem = f"has a gap between stays, from {stop[bad][0]:g} to {start[bad][0]:g}"
            way_out = "Correct the times, or give the later stays another id if nobody watched."
            self._refuse(bad, problem, way_out, before, after)
        if (bad := self._source[after] != ended).any():
            now, was = self._labels[self._source[after][bad][0]], self._labels[ended[bad][0]]
            problem = f"starts a stay in {now}, but the one before ended in {was}"
            self._refuse(bad, problem, "Correct a state or a status.", before, after)

    def moves_seen(self) -> Structure:
        at_risk = np.unique((self._source * len(self._labels) + self._target)[self._target >= 0])
        pairs = (divmod(int(move), len(self._labels)) for move in at_risk)
        moves = [f"{self._labels[a]}>{self._labels[b]}" for a, b in pairs if a != b]
        if not moves:
            raise DataError(f"Column {self.to_state!r} names no move.")
        return Structure(moves, states=in_natural_order(self._labels))

    @classmethod
    def subject_column(cls, options: Mapping[str, Any]) -> str:
        return str(options.get("subject", "subject"))

    def _check_against(self, model: Structure) -> None:
        table, head = self.table, self._head[self._stay]
        for code in np.flatnonzero(np.bincount(np.append(self._source[self._head], self._end))):
            if find_label(label := self._labels[code], model.states) is None:
                row = self._head[
                    np.argmax((self._source[self._head] == code) | (self._end == code))
                ]
                raise DataError(
                    f"{table.place(row)}: {label!r} is not a state of the model. "
                    f"{suggestion(label, model.states)} If it marks the end of follow-up, give "
                    "the stay status 0."
                )
        for name in filter(None, [*variables_of(model.formulas), self.weight, self.entered]):
            if len(self._head) < len(table) and table.has(name):
                column = table.column(name)
                plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
                values = column.to_numpy() if plain else table.labels(name)[0]
                if (
                    bad := (values != values[head]) & ~(pd.isna(values) & pd.isna(values[head]))
                ).any():
                    problem = f"has two values of {name!r} for one stay"
                    way_out = (
                        "Give all its rows one value. For an effect on one move, name the move, "
                        'as in covariates={"1>2": "age"}.'
                    )
                    self._refuse(bad, problem, way_out, head, np.arange(len(head)))

    def check(self, model: Structure, coding: Coding | None = None) -> ReadVisits:
        self._check_against(model)
        row, end = self._head[self._order], self._end[self._order]
        opens = np.diff(self._subject[row], prepend=-1) != 0
        moved = end != self._source[row]
        # A record at each subject's start, and at the stop of each stay that holds time or a move.
        ends = moved | (self._stop[row] > self._start[row])
        stay = np.repeat(np.arange(len(row)), opens.astype(int) + ends)
        is_start = opens[stay] & (np.diff(stay, prepend=-1) != 0)
        subject = self._subject[row[stay]]
        holds = np.where(np.diff(subject, append=-1) == 0, np.roll(stay, -1), stay)
        columns = {"entered": self._entered[0][row[stay]]} if self._entered else {}
        rows = Rewritten(
            row=row[holds],
            subject=subject,
            ids=self._ids,
            time=np.where(is_start, self._start[row[stay]], self._stop[row[stay]]),
            state=np.where(is_start, self._source[row[stay]], end[stay]),
            labels=self._labels,
            options={"exact": True, "weight": self.weight},
            columns=columns,
            notes=self._notes,
            dropped=self._dropped,
        )
        return self.visits_of(part_ties(rows, moved[stay] & ~is_start, model), model, coding)
