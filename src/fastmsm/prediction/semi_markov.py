"""Occupancy, expected time and expected moves where clocks restart, up to any end or none.

Such a process can't be carried from span to span, since its state is not all that matters. So
`restarting.totals` is asked for ever later ends at once, and their limit is taken here.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastmsm._kernels.collapse import distinct_rows
from fastmsm._kernels.interface import Flags, Floats, Layout
from fastmsm.graphs import reachable
from fastmsm.model.rates import Rates
from fastmsm.prediction import pending as restarting
from fastmsm.prediction.long_run import FINITE_ABOVE, TOLERANCE, geometric_limit
from fastmsm.prediction.propagation import People
from fastmsm.prediction.spans import GROWTH, first_span
from fastmsm.prediction.tails import decay_powers

_KINDS = ("occupancy", "time", "moves")
_LADDERS = (5, 8, 14, 26, 50)  # how many ends are tried, each GROWTH times as far as the last


def one_clock(layout: Layout, people: People) -> Floats | None:
    """By row: a shift of time that makes the process a Markov one, if there is such a shift.

    There is where no clock can restart again, and the others agree with it or need no clock.
    """
    entered = people.start if people.entered is None else people.entered
    own = layout.restarts[layout.hazard]
    timeless = layout.flags("is_constant") & ~layout.flags("is_known")
    timeless &= np.isinf(layout.opens) & np.isinf(layout.closes)
    if np.isin(layout.source[own], layout.target).any():
        return None
    return entered if timeless[layout.hazard[~own]].all() or not entered.any() else None


def solve(what: str, layout: Layout, phi: Floats, people: People, engine: str) -> Floats:
    """rows x states, or for moves rows x hazards."""
    people = people if people.entered is not None else replace(people, entered=people.start)
    width = len(layout.source) if what == "moves" else layout.n_states
    values, endless = np.full((len(people), width), np.nan), np.isinf(people.end)
    known = ~np.isnan(people.initial).any(axis=1)
    for rows, method in ((known & ~endless, _up_to), (known & endless, _without_end)):
        if rows.any():
            values[rows] = method(what, layout, phi, people.take(rows), engine)
    if what != "moves":
        return values
    return np.column_stack(
        [values[:, layout.hazard == h].sum(axis=1) for h in range(layout.n_hazards)]
    )


def _totals(layout: Layout, phi: Floats, people: People, ends: Floats, engine: str) -> list[Floats]:
    changes = [(float(time[0]), z) for time, z in people.changes]
    arguments = people.initial, people.entered, people.start, ends, people.z
    found = restarting.totals(layout, phi, *arguments, engine=engine, changes=changes)
    return [np.maximum(part, 0) for part in found]


def _up_to(what: str, layout: Layout, phi: Floats, people: People, engine: str) -> Floats:
    """Rows that differ only in their ends are one person."""
    traits = [
        people.initial.T,
        people.entered,
        people.start,
        people.z,
        *(z for _, z in people.changes),
    ]
    first, person = distinct_rows(np.ascontiguousarray(np.vstack(traits)).view(np.uint64))
    order, counts = np.lexsort([people.end, person]), np.bincount(person)
    place = np.empty(len(order), int)
    place[order] = np.arange(len(order)) - np.repeat(counts.cumsum() - counts, counts)
    ends = np.full((len(first), counts.max()), -np.inf)
    ends[person, place] = people.end
    found = _totals(layout, phi, people.take(first), np.maximum.accumulate(ends, axis=1), engine)
    return found[_KINDS.index(what)][person, place]


def _without_end(what: str, layout: Layout, phi: Floats, people: People, engine: str) -> Floats:
    z = people.z_at(people.end)
    holds, has_no_mean, recurs = _fates(layout, phi, people.initial, z)
    infinite = {"time": has_no_mean | recurs, "moves": recurs[:, layout.source]}.get(
        what, holds & False
    )
    rates = Rates.of(layout, phi, people.z)
    span = np.minimum(first_span(rates, people.start), first_span(rates, 0 * people.start))
    last_change = np.max([people.start, *(time for time, _ in people.changes)], axis=0)
    span += np.maximum(last_change, layout.cuts.max(initial=-np.inf)) - people.start
    values = np.where(infinite, np.inf, np.nan)
    for count in _LADDERS:
        if not len(rows := np.flatnonzero(np.isnan(values).any(axis=1))):
            break
        ends = people.start[rows, None] + span[rows, None] * GROWTH ** np.arange(count)
        found = _totals(layout, phi, people.take(rows), ends, engine)
        there, (before, limit) = _limits(found[0])[1], _limits(found[_KINDS.index(what)])
        steady = (abs(limit - before) <= 10 * TOLERANCE * limit + 1e-13) | infinite[rows, None]
        emptied = (there <= TOLERANCE) | (holds | recurs)[rows, None]
        settled = steady.all(axis=2) & emptied.all(axis=2)
        for i in np.flatnonzero(settled.any(axis=1)):
            best = np.maximum(limit[i, np.flatnonzero(settled[i])[-1]], 0)
            best *= (holds | recurs)[rows[i]] if what == "occupancy" else 1
            values[rows[i]] = np.where(infinite[rows[i]], np.inf, best)
        if np.isnan(found[0][~settled.any(axis=1), -1]).any(axis=1).all():
            break  # later ends would be missed too
    return values


def _limits(values: Floats) -> tuple[Floats, Floats]:
    """From people x ends x any: the limits that each three ends suggest, but the last, and next."""
    gains = np.diff(values, axis=1)
    limits = geometric_limit(values[:, 2:], gains[:, 1:], gains[:, :-1])
    return limits[:, :-1], limits[:, 1:]


def _fates(layout: Layout, phi: Floats, initial: Floats, z: Floats) -> tuple[Flags, Flags, Flags]:
    """rows x states, of those that can be reached: where some stay for good, where one stay has no
    finite mean, and where people come back without end."""
    k, n = layout.n_states, len(initial)
    lost = np.full_like(layout.target, k)
    stays = replace(layout, n_states=k + 1, target=lost, landing=lost)
    powers = decay_powers(stays, phi, np.ones((n, k + 1)), np.full(n, -np.inf), z)[:, :k]
    acts = Rates.of(layout, phi, z).cumulative_hazards(np.zeros(n), np.full(n, 1e100)).any(axis=0)
    live = acts[layout.hazard]
    reach = reachable(k, zip(layout.source[live], layout.target[live], strict=True))
    reached = (initial > 0) @ reach
    closed = (reach <= reach.T).all(axis=1) & (reach.sum(axis=1) > 1)
    recurs = closed & ~((powers == 0) @ reach.T)
    return reached & (powers == 0), reached & (powers <= FINITE_ABOVE), reached & recurs
