"""The table that screening trials publish: people screened, detected and surfacing, by round."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats, Positions
from fastmsm.errors import DataError, DataWarning, ModelError, listing, warn
from fastmsm.labels import as_label, as_number
from fastmsm.model.arguments import one_or_many
from fastmsm.model.covariates import Coding, missing_covariates, variables_of
from fastmsm.model.structure import Structure
from fastmsm.studies.base import amounts, refuse
from fastmsm.studies.panel.readers import Reader, Rewritten
from fastmsm.studies.panel.round_records import RoundRecords
from fastmsm.studies.panel.schedules import spans

_LABELS = ("(detected)", "(not surfaced)")
_GROWTH = 1.25  # a cohort that grows by more between rounds is probably another


class Rounds(Reader):
    """A row for each round of screening.

    Everyone was in the model's first state at time 0. Those screened were negative at every
    earlier round of their group and are not yet clinical. Each is detected, or surfaces within
    `follow`, or neither. The model's one absorbing state is the clinical one, and the states
    before it, but for the first, are those that a screen detects.

    Parameters
    ----------
    data
        A pandas, Polars or Arrow DataFrame, or the path of a file.
    time
        The column of each round's time, such as the mean age of those screened.
    screened, detected, interval
        The columns of counts. Leave `interval` empty in a round whose follow-up is not in, or give
        None if no round's is.
    follow
        How long interval cases were counted for after each screen: a number or a column.
    by
        The columns that tell groups apart, such as arms or age groups. By default there is one
        group, unless times or a column `round` repeat: then the columns of text and the model's
        covariates make the groups.
    """

    records_type = RoundRecords

    def __init__(
        self,
        data: object,
        time: str = "time",
        screened: str = "screened",
        detected: str = "detected",
        interval: str | None = "interval",
        follow: float | str = 1,
        *,
        by: str | Sequence[str] | None = None,
    ) -> None:
        super().__init__(data)
        table, n = self.table, len(self.table)
        self.screened, self.detected, self.interval = screened, detected, interval
        self.follow, self.by = follow, None if by is None else one_or_many(by)
        self._own = [table.resolve(name) for name in (time, screened, detected, interval) if name]
        self._time = amounts(table, time, "time")
        refuse(table, self._time == 0, "the time is 0, when nobody has disease yet. Give ages.")
        surfaced = np.full(n, np.nan) if interval is None else table.numbers(interval)
        refuse(table, surfaced < 0, f"the count in {interval!r} is negative. Correct it.")
        self._follow = self._read_follow(~np.isnan(surfaced))
        found = amounts(table, detected, "count"), np.nan_to_num(surfaced)
        self._counts = np.column_stack([*found, amounts(table, screened, "count") - sum(found)])
        problem = f"there are more cases than people in {screened!r}. Correct the counts."
        refuse(table, self._counts[:, 2] < 0, problem)
        if not self._counts.any():
            raise DataError(f"Column {screened!r} counts nobody.")

    @classmethod
    def subject_column(cls, options: Any) -> None:
        raise DataError("Rounds need their table in memory. Give it as one file or DataFrame.")

    def _read_follow(self, is_followed: Any) -> Floats:
        """By round; NaN where interval cases were not counted."""
        if isinstance(self.follow, str):
            follow = self.table.numbers(self.follow)
        elif isinstance(self.follow, int | float | np.number) and 0 < self.follow < np.inf:
            follow = np.full(len(self.table), float(self.follow))
        else:
            raise ModelError(f"follow must be a positive number or a column, not {self.follow!r}.")
        refuse(self.table, is_followed & ~(follow > 0), "follow must be positive. Correct it.")
        return np.where(is_followed, follow, np.nan)

    def moves_seen(self) -> Structure:
        return Structure(["1>2", "2>3"])

    def states_implied(self) -> list[str]:
        return list(self.moves_seen().states)

    def _groups(self, model: Structure) -> tuple[Positions, list[str]]:
        """Each row's group, and the columns that made them."""
        table, by = self.table, self.by
        clocks: list[Any] = [
            self._time,
            *([table.labels("round")[0]] if table.has("round") else []),
        ]
        if by is None and any(len(np.unique(clock)) < len(table) for clock in clocks):
            known = [*self._own, *(table.resolve(n) for n in ("round",) if table.has(n))]
            texts = [n for n in table.frame if None in map(as_number, table.labels(n)[1])]
            names = [*texts, *map(table.resolve, variables_of(model.formulas))]
            by = [name for name in dict.fromkeys(names) if name not in known]
            by = [name for name in by if 1 < len(table.labels(name)[1]) < len(table)]
        codes = [table.labels(name)[0] for name in by or ()]
        for name, code in zip(by or (), codes, strict=True):
            refuse(table, code < 0, f"the group in {name!r} is missing. Fill it in.")
        keys = pd.MultiIndex.from_arrays([np.zeros(len(table)), *codes])
        group = np.asarray(keys.factorize()[0], np.intp)
        for clock in clocks[: 1 if self.by is not None else None]:
            refuse(
                table,
                pd.MultiIndex.from_arrays([group, clock]).duplicated(keep=False),
                "one group has these rounds at one time or under one number. Name the columns that "
                'tell the groups apart, as in by=["arm", "ages"].',
            )
        return group, list(map(str, by or ()))

    def _in_order(self, model: Structure) -> tuple[Positions, Positions, list[str]]:
        """The rows by group and time, where each one's group opens, and the groups' columns."""
        group, by = self._groups(model)
        order = np.lexsort((self._time, group))
        follows = np.diff(group[order], prepend=-1) == 0
        reaches = np.roll((self._time + self._follow)[order], 1) * (1 - 1e-9)
        problem = (
            "this round is within the last one's follow, so cases would count twice. Give follow= "
            "as a column, or, if these are different groups, give by=."
        )
        refuse(self.table, follows & (reaches > self._time[order]), problem, order)
        screened = self._counts.sum(axis=1)[order]
        if (
            self.by is None
            and (grows := follows & (screened > _GROWTH * np.roll(screened, 1))).any()
        ):
            warn(
                f"{self.table.place(*order[grows])}: far more were screened than in the round "
                "before, yet all count as negative at that one. If they are another group, give "
                "its column in by=; by=[] says that there is only one.",
                DataWarning,
            )
        return order, np.searchsorted(group[order], group[order]), by

    def check(self, model: Structure, coding: Coding | None = None) -> RoundRecords:
        refuse(
            self.table,
            missing_covariates(model.formulas, self.table),
            "a covariate is missing. Fill it in.",
        )
        order, first, by = self._in_order(model)
        labels = [str(k + 1 - opening) for k, opening in enumerate(first)]
        for name in reversed(by):
            column = self.table.frame[self.table.resolve(name)].take(order)
            labels = [f"{as_label(v)}, {label}" for v, label in zip(column, labels, strict=True)]
        every: Any = self.visits_of(self._histories(model, order, first), model, coding)
        records: RoundRecords = replace(
            every,
            notes=(f"The groups are by {listing(by)}.",) if by else (),
            doubts=(),
            is_given=every.time < self._time[order][every.ids // 3][every.subject],
            rounds=labels,
            opening=first,
        )
        return records.counted(self._counts[order])

    def _histories(self, model: Structure, order: Positions, first: Positions) -> Rewritten:
        """A subject for each outcome of each round, whose id is 3 x the round + the outcome."""
        states = list(model.states)
        living = [state for state in states if state not in model.absorbing]
        if len(model.absorbing) != 1 or len(living) < 2 or living[0] != states[0]:
            raise ModelError(
                "Rounds need a first state, one or more that a screen detects, and one absorbing "
                "state, the clinical one, as in Model.progressive(3). For disease that never "
                "progresses, use stayers=."
            )
        if model.outcomes or any(states[true] not in living for true, _ in model.misread):
            raise ModelError("Rounds have no outcomes=, and their clinical state is never misread.")
        time, follow = self._time[order], self._follow[order]
        cell = np.flatnonzero((np.arange(3) != 1) | ~np.isnan(follow)[:, None])
        last, outcome = np.divmod(cell, 3)
        is_followed = (outcome > 0) & ~np.isnan(follow[last])
        at, subject = spans(first[last], last + 1 + is_followed)
        last, outcome, after = last[subject], outcome[subject], at > last[subject]
        at = np.minimum(at, last)
        detected, surfaced = len(states), states.index(model.absorbing[0])
        state = np.where(after, np.where(outcome == 1, surfaced, detected + 1), 0)
        state[(at == last) & (outcome == 0)] = detected
        censored = dict(zip(_LABELS, (living[1:], living), strict=True))
        return Rewritten(
            row=order[at],
            subject=subject.astype(np.int32),
            ids=cell,
            time=time[at] + np.where(after, follow[at], 0),
            state=state,
            labels=[*states, *_LABELS],
            options={"censored": censored, "born_in": states[0], "truncated": model.absorbing},
            columns={"confirmed": after},
        )
