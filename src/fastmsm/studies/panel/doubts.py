"""Signs that a panel's rows may not mean what its options say."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Ending, Flags, Floats, Ints
from fastmsm.errors import listing
from fastmsm.graphs import reachable
from fastmsm.studies.panel.runs import following
from fastmsm.studies.panel.visits import Visits

_CHANCE = 1e-6  # that honest data look so
_MOST_RECORDS = 50_000  # a pattern that matters shows in so many
_LEAST_VISITS = 20


class _Steps(NamedTuple):
    """The intervals in which moves went unseen, of subjects taken evenly through a large study."""

    source: Ints
    code: Ints
    ending: Ints
    time: Floats
    gap: Floats
    followed: Floats  # the time since the subject's first record
    rank: Ints  # the number of the subject's earlier records
    is_last: Flags

    @classmethod
    def of(cls, visits: Visits) -> _Steps:
        used = ~visits.is_first & ~visits.sees_all & (visits.time > visits.since)
        if (stride := -(-len(used) // _MOST_RECORDS)) > 1:
            used &= (np.arange(len(visits.weight)) % stride == 0).take(visits.subject)
        at = np.flatnonzero(used)
        time, began = visits.time[at], visits.time[visits.is_first].take(visits.subject[at])
        codes, is_last = (visits.code[at - 1], visits.code[at]), following(visits.is_first)[at]
        rank = at - np.flatnonzero(visits.is_first).take(visits.subject[at])
        gap = time - visits.since[at]
        return cls(*codes, visits.ending[at], time, gap, time - began, rank, is_last)


def doubts_about(visits: Visits) -> Iterator[str]:
    """Sentences that name no subject, since they go into reports."""
    yield from _about_codes(visits)
    yield from _about_relapses(visits)
    yield from _about_life_tables(visits)
    if visits.all_exact:
        return
    steps = _Steps.of(visits)
    ends = ~(visits.codes.members @ ~visits.absorbing).take(steps.code)
    looks = (steps.ending == Ending.VISIT) & ~ends
    if looks.sum() < _LEAST_VISITS:
        return
    for state in np.flatnonzero(visits.absorbing & ~visits.timed):
        name = visits.model.states[state]
        if _look_dated(steps, looks, (steps.code == state) & (steps.source != state)):
            yield (
                f"The rows in state {name} fall between the times of visits, as dates of death do, "
                f"but are read as visits that found it. If they date the entry, give "
                f"exact=[{name!r}]; the rates are wrong otherwise."
            )
    deaths = (steps.ending == Ending.MOVE) & ends
    if deaths.any() and _are_traced_further(steps, looks, deaths, len(visits.exact)):
        yield (
            f"Many entries to {visits.named(visits.absorbing & visits.timed)} come long after the "
            "last visit, but survival is known only up to it, which makes the rates too high. "
            "Give each survivor a last row at the end of follow-up, with a code for alive, as in "
            'censored={"Alive": [1, 2]}.'
        )


def _about_codes(visits: Visits) -> Iterator[str]:
    labels, members = visits.codes.labels, visits.codes.members
    misread = visits.exact & ~visits.absorbing & ~visits.watched
    if misread.any():
        yield (
            f"State {visits.named(misread)} is exactly timed but also in misread=, so each change "
            "to it in the rows is taken for an entry, and others may go unseen. Say which rows "
            "date an entry with obstype=."
        )
    if visits.codes.blank >= 0 and (visits.code == visits.codes.blank).any():
        never = visits.absorbing & ~visits.timed & ~visits.truncated
        never &= ~visits.supports[np.unique(visits.reading)].any(axis=0)
        if never.any():
            yield (
                f"No row is in state {visits.named(never)}, and a blank state is one that can be "
                "left. If the measurements may show it, list all the states that a blank may mean, "
                "as in censored={None: [1, 2]}."
            )
    if visits.all_exact and len(labels) > len(visits.exact):
        open_codes = np.unique(visits.code[visits.ending == Ending.EITHER])
        vague = [labels[c] for c in open_codes if members[c].sum() > 1 and c != visits.codes.blank]
        if vague:
            yield (
                f"With exact=True, the code {listing(vague)} is read as no move, or a move to one "
                "of its states at that very time. If it marks the end of follow-up, write the last "
                "state in its place. If it dates an entry, list the states and it in exact=."
            )


def _about_relapses(visits: Visits) -> Iterator[str]:
    moves = [(move.source, move.target) for move in visits.model.transitions]
    for state in np.flatnonzero(visits.watched):
        unseen = reachable(len(visits.exact), [m for m in moves if not visits.watched[m[1]]])[state]
        marked = (visits.is_entry_code & visits.codes.members[:, state])[visits.code].any()
        repeats = (visits.code == state) & visits.is_no_change & ~visits.is_first
        repeats &= (visits.ending == Ending.VISIT) & visits.watches[0][visits.watches[1], state]
        if (
            not marked
            and repeats.sum() >= _LEAST_VISITS
            and any(unseen[r] for r, s in moves if s == state)
        ):
            name = visits.model.states[state]
            yield (
                f"State {name} can be left unseen and entered again, but a row that repeats it is "
                "read as a visit. If some date a new entry, the rates are wrong: give those a code "
                f"of their own, as in censored={{'again': [{name!r}]}}, and list it in exact= too."
            )


def _about_life_tables(visits: Visits) -> Iterator[str]:
    tables = [move.background for move in visits.model.transitions if move.background is not None]
    names = (name for table in tables for name in (table.age_at_0, table.year_at_0) if name)
    for name in dict.fromkeys(names):
        steps = np.diff(visits.table.numbers(name)[visits.row])[~visits.is_first[1:]]
        if (abs(steps) > 1e-6).any():
            yield (
                f"The life table takes {name!r} as the value at time 0, and adds the time to it, "
                "but it changes within subjects. Give each subject their value at time 0."
            )


def _is_excess(flags: Flags, usual: float, least: float) -> bool:
    """Whether over `least` of the flags are set, which chance would not do at the `usual` rate."""
    count, n = int(flags.sum()), len(flags)
    return count > least * n and bool(special.bdtrc(count - 1, n, usual) < _CHANCE)


def _look_dated(steps: _Steps, looks: Flags, entries: Flags) -> bool:
    """What is found at visits comes after the usual gaps, and keeps to their grid."""
    if entries.sum() < 3:
        return False
    gap, source = steps.gap, steps.source
    shortest = np.zeros(source.max() + 1)
    for code in np.flatnonzero(np.bincount(source[looks]) >= _LEAST_VISITS):
        shortest[code] = _quantile(gap[looks & (source == code)], 0.02) * (1 - 1e-6)
    if _is_excess(gap[entries] < shortest[source[entries]], 0.05, 0.25):
        return True
    for clock in np.round([steps.time, gap, steps.followed], 6):
        grid, counts = np.unique(clock[looks], return_counts=True)
        stray, off = ((counts == 1).sum() + 1) / looks.sum(), ~np.isin(clock[entries], grid)
        if stray < 0.1 and _is_excess(off, stray, 0.5) and len(np.unique(clock[entries][off])) > 4:
            return True
    return False


def _are_traced_further(steps: _Steps, looks: Flags, deaths: Flags, n_states: int) -> bool:
    """While visits go on, nobody dies much later than their next one was due."""
    gap, is_last, followed = steps.gap, steps.is_last, steps.followed
    last, interim = gap[looks & is_last], gap[looks & ~is_last]
    if len(last) < _LEAST_VISITS or (steps.code[looks & is_last] >= n_states).sum() > 0.2 * len(
        last
    ):
        return False
    if len(interim) < len(last) / 2 and _quantile(last, 0.9) > 1.5 * _quantile(last, 0.5):
        return False  # these are ends of follow-up, and not visits
    # Where visits are often missed, a long gap before a death is no sign, unless most are long.
    due = max(_quantile(last, 0.9), _quantile(gap[looks], 0.99))
    tests: list[tuple[Floats | Ints, float, float]] = [
        (gap, due, 0.3),
        (gap, gap[looks].max(), 0.05),
        (followed, followed[looks].max(), 0.05),
        (steps.rank, steps.rank[looks].max(), 0.05),  # after the last of a set number of visits
    ]
    usual = 0.01 + 2 / len(last)
    return any(_is_excess(t[deaths] > most * (1 + 1e-6), usual, least) for t, most, least in tests)


def _quantile(values: Floats, share: float) -> float:
    at = round(share * (len(values) - 1))
    return float(np.partition(values, at)[at])
