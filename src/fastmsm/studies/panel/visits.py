"""A panel's rows as arrays, and what each row allows the true state to be."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmsm._kernels.interface import Ending, Flags, Floats, Ints, Positions
from fastmsm.model.records.codes import Codes
from fastmsm.studies.base import Records
from fastmsm.studies.design import Design
from fastmsm.studies.panel.runs import latest, opens, previous


class Obstype(IntEnum):
    """How the interval that ends at a row was observed. The numbers are msm's."""

    AS_EXACT_SAYS = 0
    VISIT = 1
    EVERY_MOVE = 2
    ENTRY = 3


@dataclass(frozen=True, eq=False)
class Visits(Records):
    """A record for each row that is used, in order of subject and time.

    A record's `z` holds from it until the next. Where none is needed, it is 0.
    """

    kind = "Panel"
    design = Design(
        "followed over repeated visits",
        "Pairs of successive records, by the state at the first and at the second.",
        beside_data=("prevalence", "Fitted and observed shares of the states."),
        cells="time",
        follows_people=True,
    )
    subject: Ints  # 0, 1, ...: the unit
    ids: NDArray[Any]  # by subject
    time: Floats
    code: Ints
    codes: Codes
    confirmed: Flags
    resumes: Flags  # the time since the record before is left out, for want of covariates
    exact: Flags  # by state: entry is timed exactly
    all_exact: bool
    born_in: int | None
    truncated: Flags  # by state
    truncated_every: bool
    initial: Floats | None  # by state; all NaN if they are to be estimated
    dated: Flags  # by code: it marks the very moment of an entry
    entered: Floats | None = None  # by subject: when the first state was entered
    # These are by record.
    obstype: Ints | None = None  # 0 where `exact` decides
    measured: Floats | None = None  # outcomes x records; NaN where missing
    has_z: Flags | None = None  # every covariate is known, and `z` holds them
    is_given: Flags | None = None  # it narrows the true state, but adds no factor

    @cached_property
    def is_first(self) -> Flags:
        return opens(self.subject)

    @cached_property
    def is_selected(self) -> Flags:
        """The records that could not have been made in a truncated state."""
        if not self.truncated.any():
            return np.zeros(len(self.time), dtype=bool)
        return self.is_first | self.truncated_every

    @cached_property
    def reading(self) -> Ints:
        """Each record's row of `supports`."""
        kind = self.confirmed + 2 * self.is_selected
        return np.asarray(self.code + len(self.codes.labels) * kind, dtype=np.int32)

    @cached_property
    def supports(self) -> Flags:
        """The true states behind each code; then if confirmed; then both again if selected."""
        plain = np.vstack([self.codes.support(self.model), self.codes.members])
        return np.vstack([plain, plain & ~self.truncated])

    @cached_property
    def true_state(self) -> Ints:
        """The state where the record leaves no doubt, else -1."""
        sole = np.where(self.supports.sum(axis=1) == 1, self.supports.argmax(axis=1), -1)
        return sole.astype(np.int32).take(self.reading)

    @cached_property
    def is_conditioned_on(self) -> Flags:
        """The records that a history starts from, and that add nothing themselves."""
        if self.born_in is not None:
            return self.resumes
        known = self.true_state >= 0
        if self.initial is not None and self.model.misread:
            # A reading that happens to leave no doubt is still evidence on the initial mix.
            known &= self.confirmed
        return (self.is_first & known) | self.resumes

    @cached_property
    def is_measured(self) -> Flags:
        if self.measured is None:
            return np.zeros(len(self.time), bool)
        return np.asarray(~np.isnan(self.measured).all(axis=0))

    @cached_property
    def earlier(self) -> Positions:
        """The record whose covariates act on the way to each: itself, if a history opens there."""
        return np.arange(len(self.time)) - ~(self.is_first | self.resumes)

    @cached_property
    def since(self) -> Floats:
        """When the step that leads to each record starts."""
        since = self.time[self.earlier]
        if self.born_in is not None:
            since[self.is_first] = 0
        return since

    @cached_property
    def absorbing(self) -> Flags:
        return np.asarray(self.model.reach.sum(axis=1) == 1)

    @cached_property
    def direct(self) -> Flags:
        """[r, s] is true where the model has the move."""
        direct = np.zeros((len(self.exact),) * 2, bool)
        for move in self.model.transitions:
            direct[move.source, move.target] = True
        return direct

    @property
    def labels(self) -> list[str]:
        """The codes, for tables."""
        return [label or "(blank)" for label in self.codes.labels]

    @cached_property
    def watched(self) -> Flags:
        """The states that can be left, and that nobody enters without a row that says when."""
        watched = self.exact & ~self.absorbing
        watched[[state for pair in self.model.misread for state in pair]] = False
        return watched

    @cached_property
    def by_then(self) -> Flags:
        """The codes for one exactly timed state, which was entered at a time that is not known."""
        members, k = self.codes.members, len(self.exact)
        sole = (members.sum(axis=1) == 1) & members[:, self.exact | self.all_exact].any(axis=1)
        return np.asarray(sole & ~self.dated & (np.arange(len(members)) >= k))

    @cached_property
    def is_entry_code(self) -> Flags:
        """The codes that date an entry to one state, even of someone who was last seen in it."""
        sole = self.codes.members.sum(axis=1) == 1
        return np.asarray(sole & self.dated & (np.arange(len(sole)) >= len(self.exact)))

    @cached_property
    def sees_all(self) -> Flags:
        """The records before which, since the last, no move went unseen."""
        by_default = ~self.is_first & self.all_exact
        if self.obstype is None:
            return by_default
        told = (self.obstype == Obstype.EVERY_MOVE) & (~self.is_first | (self.born_in is not None))
        return np.where(self.obstype == Obstype.AS_EXACT_SAYS, by_default, told)

    @cached_property
    def is_no_change(self) -> Flags:
        """The records that say what was known already, so that they date no entry."""
        members = self.codes.members
        before = previous(self.code)
        before[self.is_first] = self.code[self.is_first] if self.born_in is None else self.born_in
        same: Flags = (
            (members[:, None] == members).all(axis=2).take(before * len(members) + self.code)
        )
        for state in np.flatnonzero(self.watched) if len(members) > len(self.exact) else ():
            # A code that covers the state, such as "alive", is no sign that it was left.
            vague = (members[:, state] & (members.sum(axis=1) > 1) & ~self.dated)[before]
            last = latest(~(vague & ~self.is_first))
            only = (members == (np.arange(len(self.exact)) == state)).all(axis=1)
            same |= only[self.code] & only[before[last]]
        return same

    @cached_property
    def _before_entry(self) -> Flags:
        """Steps from birth in which nobody was yet followed, as some would never be."""
        return self.is_first & (self.born_in is None or self.all_exact or self.truncated.any())

    @cached_property
    def ending(self) -> Ints:
        """How the step that leads to each record ends."""
        members, ending = self.codes.members, np.full(len(self.time), Ending.VISIT, np.int32)
        moved = self.dated.take(self.code) & ~self.is_no_change
        if self.is_entry_code.any():
            moved |= self.is_entry_code.take(self.code) & ~self.is_first
        if self.watched.any():
            moved &= ~(self._before_entry & (members @ self.watched)[self.code])
        if self.obstype is not None:
            told = (self.obstype == Obstype.ENTRY) & (~self.is_first | (self.born_in is not None))
            moved = np.where(self.obstype == Obstype.AS_EXACT_SAYS, moved, told)
        ending[moved] = Ending.MOVE
        if self.sees_all.any():
            again = (self.time == self.since) & (members @ members.T)[
                self.code[self.earlier], self.code
            ]
            ending[self.sees_all] = Ending.EITHER
            ending[self.sees_all & (again | self.by_then[self.code])] = Ending.VISIT
        return ending

    @cached_property
    def watches(self) -> tuple[Flags, Positions]:
        """Sets of states that nobody entered unrecorded, and which holds on the way to each record.

        An absorbing state need not be in one, since whoever enters it is found there.
        """
        k, n_codes = len(self.exact), len(self.codes.labels)
        if not (self.watched.any() or self.sees_all.any()):
            return np.zeros((1, k), bool), np.zeros(len(self.time), np.intp)
        dated = ~self._before_entry
        if self.obstype is not None:
            dated &= self.obstype == Obstype.AS_EXACT_SAYS
        kind = np.where(self.sees_all, 2, dated) * (n_codes + 1)
        if self.by_then.any():
            kind += (self.code + 1) * (self.by_then[self.code] & ~self.is_no_change)
        excused = np.vstack([np.zeros(k, bool), self.codes.members])
        every = np.array([np.zeros(k, bool), self.watched, np.ones(k, bool)])[:, None] & ~excused
        used = np.flatnonzero(np.bincount(kind))
        own = list(map(tuple, every.reshape(-1, k)[used].tolist()))
        sets, which = sorted(set(own)), np.zeros(used[-1] + 1, np.intp)
        which[used] = [sets.index(each) for each in own]
        return np.array(sets), which[kind]

    @cached_property
    def timed(self) -> Flags:
        """The states whose entries are dated: by `exact`, or absorbing ones by `obstype`."""
        if self.obstype is None:
            return self.exact | self.all_exact
        entries = self.codes.members[np.unique(self.code[self.obstype == Obstype.ENTRY])]
        found = self.code[(self.ending == Ending.VISIT) & ~self.is_no_change]
        ends = self.absorbing & entries.any(axis=0) & ~np.isin(range(len(self.exact)), found)
        return np.asarray(self.exact | ends | self.sees_all[~self.is_first].all())

    @cached_property
    def entry(self) -> Floats:
        """When the state of each record was entered; NaN unless both are known."""
        state, (sets, watch) = self.true_state, self.watches
        before, first = state[self.earlier], self.is_first
        if self.born_in is not None:
            before[first] = self.born_in
        moves = self.model.transitions
        again = np.isin(
            range(len(self.exact)),
            [m.target for m in moves if self.model.reach[m.target, m.source]],
        )
        stays = (state == before) & (self.ending != Ending.MOVE) & ~(again & ~sets)[watch, state]
        dated = (self.ending == Ending.MOVE) | ((self.ending == Ending.EITHER) & (before >= 0))
        entry = np.where(dated & ~stays, self.time, np.nan)
        entry[first & (stays | (self.born_in is None))] = self.origin[
            (stays | (self.born_in is None))[first]
        ]
        last = latest(~(stays & ~first))
        return np.where(state >= 0, entry[last], np.nan)

    @property
    def origin(self) -> Floats:
        """By subject: when the state that their history starts from was entered."""
        return self.since[self.is_first] if self.entered is None else self.entered
