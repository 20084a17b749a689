"""What the times of a person's events say of their state at each of those times."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.graphs import reachable
from fastmsm.model.structure import Structure


@dataclass(frozen=True, eq=False)
class Events:
    """Arrays are events x people."""

    start: Floats  # by person
    happened: Flags
    left: Floats  # it had not happened before this
    right: Floats  # it had by this; infinite if that was never seen
    watched: Flags  # by event: all the time, and not at visits


@dataclass(frozen=True, eq=False)
class EventVisits:
    """Records in order of person and time."""

    person: Positions
    time: Floats
    code: Ints  # a state, or after those a key of `censored`
    censored: dict[str, list[str]]
    dated: Flags
    obstype: Floats  # NaN unless an event that is dated elsewhere may go unseen
    avoided: Flags  # records x states: not entered on the way there, though a panel would allow it
    doubtful: Flags  # by person: the records allow a route round a state that was entered


class _Kind(IntEnum):
    """Of a record, in the order that they take at one time."""

    START = 0
    VISIT = 1
    MOVE = 2
    WATCHED = 3  # until then


def as_visits(events: Events, states: Positions, model: Structure) -> EventVisits:
    """`states` has each event's. Everyone starts in state 0."""
    k, depth = len(model.states), model.reach.sum(axis=0)  # the states that lead to each
    final = np.isin(model.states, model.absorbing)
    person, time, kind, event = _records(events, depth[states], final[states])
    left, right = events.left[:, person], events.right[:, person]
    is_move = kind == _Kind.MOVE
    # A visit comes before the dated moves of its day.
    entered = np.where((left == right) & (kind <= _Kind.VISIT), right < time, right <= time)
    unknown = ~entered & (time > left) & (kind != _Kind.START)
    in_order = np.lexsort((events.right.T, np.tile(depth[states], (len(events.start), 1)))).T
    rank = np.argsort(in_order, axis=0)[:, person]
    latest = np.where(entered.any(axis=0), states[np.where(entered, rank, -1).argmax(axis=0)], 0)
    latest[is_move] = states[event[is_move]]
    is_certain = is_move | (kind == _Kind.START)
    is_alive = ~final[states[event]] & ~is_certain

    # Records are alike in all that follows if they and the records before them are in these.
    own = [*entered, *unknown, latest, is_certain, is_alive]
    case, example = _alike(own)
    barred, allowed = np.zeros((2, len(example), k), bool)
    barred[:, states] = ~(entered | unknown)[:, example].T
    for c, at in enumerate(example):
        allowed[c] = _routes(model, barred[c] | is_certain[at])[latest[at]]
        allowed[c] &= ~(final & is_alive[at]) | (np.arange(k) == latest[at])
    before = np.where(kind == _Kind.START, np.arange(len(time)), np.arange(len(time)) - 1)
    step, example = _alike([case, case[before], is_move, time > time[before]])
    dated = np.isin(np.arange(k), states[events.watched])
    obstype, doubtful = np.full(len(example), np.nan), np.zeros(len(example), bool)
    avoided = np.zeros((len(example), k), bool)
    for s, at in enumerate(example):
        was, now, closed = allowed[case[before[at]]], allowed[case[at]], barred[case[at]]
        unseen = np.isin(np.arange(k), states[unknown[:, at]]) & dated
        unseen &= was @ _routes(model, closed) & (model.reach @ now)
        if unseen.any() or (is_move[at] and not dated[latest[at]]):
            obstype[s] = 3 if is_move[at] else 1
        blocked = dated & ~now & np.isnan(obstype[s])
        routes = _routes(model, blocked)
        if time[at] > time[before[at]]:
            avoided[s] = was @ routes & (routes @ now) & closed & ~blocked
        # A state that was entered between visits must lie on every route.
        for found in states[entered[:, at] & ~entered[:, before[at]] & ~events.watched]:
            others = _routes(model, np.arange(k) == found)[0] & now
            doubtful[s] |= others.any()
    sets, code = np.unique(allowed, axis=0, return_inverse=True)
    names = [list(np.compress(each, model.states)) for each in sets]
    censored = {" or ".join(each): list(map(str, each)) for each in names if len(each) > 1}
    labels = [*model.states, *censored]
    by_set = np.array([labels.index(" or ".join(each)) for each in names], np.int32)
    whose = np.bincount(person[doubtful[step]], minlength=len(events.start)) > 0
    by_record = by_set[code.ravel()[case]]
    return EventVisits(
        person, time, by_record, censored, is_move, obstype[step], avoided[step], whose
    )


def _records(
    events: Events, depth: Positions, final: Flags
) -> tuple[Positions, Floats, Positions, Positions]:
    """The times at which something is known: each one's person, time, kind and event."""
    (m, n), start = events.left.shape, events.start
    is_dated = events.left == events.right
    lefts = np.where(events.watched[:, None], _Kind.WATCHED, _Kind.VISIT)
    kind = np.vstack([np.zeros(n, int), np.broadcast_to(lefts, (m, n)), _Kind.VISIT + is_dated])
    time = np.vstack([start, events.left, events.right])
    event = np.concatenate([[0], np.arange(m), np.arange(m)])
    ended = np.where(final[:, None], events.right, np.inf).min(axis=0)
    useful = (events.left > start) & ~is_dated & ((events.left < ended) | ~events.watched[:, None])
    kept = np.vstack([np.ones(n, bool), useful, events.happened])
    order = np.lexsort((np.tile(depth[event], (n, 1)), kind.T, time.T))
    person, place = np.nonzero(np.take_along_axis(kept.T, order, axis=1))
    which = order[person, place]
    time, kind = time[which, person], kind[which, person]
    again = (np.diff(time, prepend=np.nan) == 0) & (kind != _Kind.START) & (kind != _Kind.MOVE)
    return person[~again], time[~again], kind[~again], event[which[~again]]


def _alike(columns: list[Positions | Flags]) -> tuple[Positions, Positions]:
    """Each item's group of those that agree in every column, and an item of each group."""
    group = np.zeros(len(columns[0]), np.intp)
    for column in columns:
        group = pd.factorize(group * (int(column.max()) + 1) + column)[0]
    example = np.empty(group.max() + 1, np.intp)
    example[group] = np.arange(len(group))
    return group, example


def _routes(model: Structure, closed: Flags) -> Flags:
    """As `model.reach`, where no move may enter a `closed` state."""
    moves = ((m.source, m.target) for m in model.transitions if not closed[m.target])
    return reachable(len(model.states), moves)
