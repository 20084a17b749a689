"""The visits that a panel's subjects would have had, whatever became of them.

Someone who died has no later visits, but in a new history may live on. Ending their follow-up at
the old death would shorten the study, most of all for those at high risk. So they take over the
later visits of a subject who was still being followed then, and of another if that one died too.
This draws the end of follow-up from its reverse Kaplan-Meier estimate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Ending, Flags, Floats, Positions
from fastmsm.studies.panel.visits import Visits

_NEIGHBOURS = 5  # on each side, in length of follow-up: the donors for a visit without a tie


class Schedule(NamedTuple):
    """Planned visits, in order of person and time."""

    person: Positions
    time: Floats
    like: Positions  # the record that says how the state is looked at
    own: Positions  # the person's own record whose covariates hold from here


def final_codes(visits: Visits) -> Flags:
    """The codes that end follow-up: absorbing states, and states that nobody was followed from."""
    model, codes, k = visits.model, visits.codes, len(visits.model.states)
    absorbing = np.array([state in model.absorbing for state in model.states])
    seen = np.bincount(visits.code, minlength=k)[:k] > 0
    followed = np.bincount(visits.code[~np.roll(visits.is_first, -1)], minlength=k)[:k] > 0
    surely_absorbing = ~(codes.support(model) & ~absorbing).any(axis=1)
    final = (seen | absorbing) & ~followed
    return np.asarray(surely_absorbing | ~(codes.members & ~final).any(axis=1))


def spans(first: Positions, stop: Positions) -> tuple[Positions, Positions]:
    """Every position from `first[i]` up to `stop[i]`, with its i."""
    which = np.repeat(np.arange(len(first)), stop - first)
    return np.arange(len(which)) + (stop - np.cumsum(stop - first))[which], which


class Planner:
    """Plans follow-up for each person behind a panel's weights. Arrays are by their rows."""

    def __init__(self, visits: Visits, from_birth: bool) -> None:
        self.final = final_codes(visits)
        # Each further reading at a visit is planned too.
        self.is_second = (
            (visits.time == visits.since) & ~visits.is_first & (visits.ending == Ending.VISIT)
        )
        # After time that was left out, a history starts afresh.
        opening = np.flatnonzero(visits.is_first | visits.resumes)
        ends = np.append(opening[1:], len(visits.time))
        finals = np.append(np.flatnonzero(self.final[visits.code]), len(visits.time))
        stop = np.minimum(ends, finals[np.searchsorted(finals, opening)] + 1)
        copies = np.rint(visits.weight[visits.subject[opening]]).astype(int)
        self.opening = np.repeat(opening, copies)
        self.record, self.person = spans(self.opening, np.repeat(stop, copies))
        record, person = self.record, self.person
        self.last = np.flatnonzero(np.diff(person, append=-1))
        self.time = visits.time[record]
        self.origin = visits.time[self.opening] * (not from_birth)
        self.elapsed = self.time - self.origin[person]

        is_last = np.diff(person, append=-1) != 0
        is_first = np.roll(is_last, 1)
        changed = (visits.code != np.roll(visits.code, 1)) & (visits.code < len(visits.exact))
        moved = (visits.ending == Ending.MOVE) | ((visits.ending == Ending.EITHER) & changed)
        self.is_move = (moved & ~visits.resumes)[record]
        # A last row has no covariates of its own.
        self.own = record - (is_last & ~is_first)
        new_z = (visits.z != np.roll(visits.z, 1, axis=1)).any(axis=0)[record]
        self.is_planned = ~self.is_move | (new_z & ~is_last & ~is_first)
        self.cut_short = (self.is_move | self.final[visits.code[record]])[self.last]

        planned = np.cumsum(self.is_planned)
        self.number = planned - (planned - self.is_planned)[is_first][person]
        self.key = self.number + self.elapsed / (2 * self.elapsed.max() + 1e-300)
        free = np.flatnonzero(self.is_planned & ~(is_last & self.cut_short[person]))
        self.by_visit = free[np.argsort(self.key[free], kind="stable")]
        self.by_length = np.argsort(self.elapsed[self.last], kind="stable")

    def plan(self, rng: np.random.Generator) -> Schedule:
        at = np.flatnonzero(self.is_planned)
        parts = [Schedule(self.person[at], self.time[at], self.record[at], self.own[at])]
        who = np.flatnonzero(self.cut_short)
        end, now = self.last[who], self.time[self.last[who]]
        while who.size:
            own = self.own[self.last[who]]
            first, since = self._donors(end, rng)
            # With nobody followed for longer, all that is known is that follow-up lasted till now.
            alone = (first < 0) & self.is_move[end]
            parts.append(Schedule(who[alone], now[alone], own[alone], own[alone]))
            lent = first >= 0
            who, own, shift, first = who[lent], own[lent], (now - since)[lent], first[lent]
            donor = self.person[first]
            at, i = spans(first, self.last[donor] + 1)
            at, i = at[self.is_planned[at]], i[self.is_planned[at]]
            parts.append(Schedule(who[i], self.elapsed[at] + shift[i], self.record[at], own[i]))
            again = self.cut_short[donor]
            who, end = who[again], self.last[donor[again]]
            now = self.elapsed[end] + shift[again]
        person, time, like, own = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((time, person))
        # A donor's visit may fall on one of the subject's own, to rounding.
        apart = np.diff(time[order], prepend=-np.inf) > 1e-12 * abs(time[order])
        apart |= self.is_second[like[order]]
        order = order[apart | (np.diff(person[order], prepend=-1) != 0)]
        return Schedule(person[order], time[order], like[order], own[order])

    def _donors(self, end: Positions, rng: np.random.Generator) -> tuple[Positions, Floats]:
        """For rows that cut follow-up short: a donor's next row (or -1), and the donor's clock."""
        first, since = np.full(len(end), -1), self.elapsed[end]
        timed = np.flatnonzero(self.is_move[end])
        low = np.searchsorted(self.elapsed[self.last[self.by_length]], since[timed], side="right")
        timed, low = timed[low < len(self.last)], low[low < len(self.last)]
        donor = self.by_length[rng.integers(low, len(self.last))]
        opens = np.searchsorted(self.person, donor)
        at, i = spans(opens, self.last[donor] + 1)
        passed = np.bincount(i[self.elapsed[at] <= since[timed][i]], minlength=len(donor))
        first[timed] = opens + passed

        # What is found at a visit ends follow-up there. The donor had as many visits, as far in.
        found, keys = np.flatnonzero(~self.is_move[end]), self.key[self.by_visit]
        key, number = self.key[end[found]], self.number[end[found]]
        least, most = np.searchsorted(keys, [number, number + 1])
        low = np.maximum(np.searchsorted(keys, key - 1e-9) - _NEIGHBOURS, least)
        high = np.minimum(np.searchsorted(keys, key + 1e-9) + _NEIGHBOURS, most)
        found, at = (
            found[low < high],
            self.by_visit[rng.integers(low[low < high], high[low < high])],
        )
        first[found] = np.where(at < self.last[self.person[at]], at + 1, -1)
        since[found] = self.elapsed[at]
        return first, since
