"""Occupancy and expected time up to any end, infinity among them.

Towards infinity, people are carried over ever longer spans. `tails` says how each state empties in
the end, which gives what is left to come; the march stops when that no longer changes the answer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Positions, Propagator
from fastmsm.prediction.propagation import People, Process
from fastmsm.prediction.tails import decay_powers

_GROWTH = 4.0  # of the time since the start, with each span
_MOST_SPANS = 80  # 1e48 times the first; the kernels cap a cumulative hazard at 1e55
_TOLERANCE = 1e-9
_FINITE_ABOVE = 1 + 1e-12  # a power of exactly 1 comes with rounding
_CAPPED = 1e95  # the forward equation levels off hazards not far above this
_SPANS_TRIED = 4.0 ** np.arange(-60, 61)


def occupancy(process: Process, phi: Floats, people: People) -> Floats:
    """rows x states: where people are at the end."""
    return _by_horizon(process, phi, people, Process.occupancy, _final_occupancy)


def time_in_states(process: Process, phi: Floats, people: People) -> Floats:
    """rows x states: the expected time up to the end, inf where it is infinite."""
    return _by_horizon(process, phi, people, _time_up_to, _total_time)


Method = Callable[[Process, Floats, People], Floats]
# From some rows, their next span and their estimates: who goes on, new estimates, and which hold.
Crossing = Callable[[Positions, People, Floats], tuple[Floats, Floats, Flags]]


def _by_horizon(process: Process, phi: Floats, people: People, near: Method, far: Method) -> Floats:
    values, endless = np.empty(people.initial.shape), np.isinf(people.end)
    for method, rows in ((near, ~endless), (far, endless)):
        if rows.any():
            values[rows] = method(process, phi, people if rows.all() else people.take(rows))
    return values


def _first_span(process: Process, phi: Floats, people: People) -> float:
    """About how long the quickest move of the quickest person takes."""
    hazards = process.hazards(phi, replace(people, end=people.start + 1))
    rows = np.unique(hazards.argmax(axis=0))
    some = people.take(rows.repeat(len(_SPANS_TRIED)))
    hazards = process.hazards(phi, replace(some, end=some.start + np.tile(_SPANS_TRIED, len(rows))))
    hazards = np.minimum(np.nan_to_num(hazards[:, process.layout.hazard]), 1e200).sum(axis=1)
    gathered = (hazards.reshape(len(rows), -1).max(axis=0) * _SPANS_TRIED).cumsum()
    return float(_SPANS_TRIED[np.minimum(gathered, 1).argmax()]) if gathered.any() else 1.0


def _time_up_to(process: Process, phi: Floats, people: People) -> Floats:
    """A long span is cut up, since a remnant too small for one integral to see may stay long."""
    k = process.layout.n_states
    if process.layout.propagator is Propagator.CONSTANT:
        return process.time_and_moves(phi, people)[:, :k]
    time, living = np.zeros(people.initial.shape), process.reach.sum(axis=1) > 1

    def cross(rows: Positions, now: People, _: Floats) -> tuple[Floats, Floats, Flags]:
        there, left = process.occupancy(phi, now), (people.end[rows] - now.end)[:, None]
        time[rows] += process.time_and_moves(phi, now)[:, :k] + there * ~living * left
        return there * living, time[rows], (left[:, 0] == 0) | ~(there * living).any(axis=1)

    return _march(process, phi, people, cross)


def _march(process: Process, phi: Floats, people: People, cross: Crossing) -> Floats:
    """Over ever longer spans, the first of which passes the last cut, until each row settles."""
    span = np.maximum(_first_span(process, phi, people), 1e-9 * abs(people.start))
    now = replace(people, end=np.maximum(people.start, process.last_cut) + span)
    rows, found = np.arange(len(people)), np.full(people.initial.shape, np.nan)
    for _ in range(_MOST_SPANS):
        now, origin = replace(now, end=np.minimum(now.end, people.end[rows])), people.start[rows]
        there, found[rows], settled = cross(rows, now, found[rows])
        going = ~settled & ~np.isnan(found[rows]).any(axis=1)
        now = People(there, now.end, origin + _GROWTH * (now.end - origin), now.z).take(going)
        if not len(rows := rows[going]):
            break
    found[rows] = np.nan
    return found


def _follows_power(before: Floats, after: Floats, powers: Floats) -> Flags:
    """Whether the last span was in the tail, and not on a plateau that comes before it."""
    return np.isfinite(powers) & (abs(after - before * _GROWTH**-powers) <= 1e-3 * after)


def _total_time(process: Process, phi: Floats, people: People) -> Floats:
    powers = decay_powers(process.layout, phi, people.initial, people.start, people.z)
    is_constant = process.layout.propagator is Propagator.CONSTANT
    time = (_constant_time if is_constant else _marched_time)(process, phi, people, powers)
    return np.where(powers > _FINITE_ABOVE, time, np.inf)


def _constant_time(process: Process, phi: Floats, people: People, powers: Floats) -> Floats:
    """After the last cut, the expected times solve a linear system."""
    layout, k = process.layout, process.layout.n_states
    early = replace(people, end=np.maximum(people.start, process.last_cut))
    time, there = np.zeros((len(people), k)), people.initial
    if (early.end > early.start).any():
        time, there = _time_up_to(process, phi, early), process.occupancy(phi, early)
    rates = process.hazards(phi, replace(people, end=early.end + abs(early.end) + 1))
    flows = np.zeros((len(people), k, k))
    for source, target, hazard in zip(layout.source, layout.target, layout.hazard, strict=True):
        flows[:, source, target] += rates[:, hazard]
    return time + _time_until_lost(flows, there.copy(), np.isinf(powers))


def _time_until_lost(flows: Floats, there: Floats, passing: Flags) -> Floats:
    """Elimination that never subtracts, so that rates may be any distance apart."""
    k = there.shape[1]
    lost = (flows * ~passing[:, None]).sum(axis=2)
    flows *= passing[:, None] & passing[:, :, None]
    there *= passing
    leaving, time = np.empty_like(there), np.zeros_like(there)
    for j in range(k):
        later = slice(j + 1, k)
        total = lost[:, j] + flows[:, j, later].sum(axis=1)
        leaving[:, j] = np.where(total > 0, total, np.inf)  # a state that nobody comes to
        onward, into = flows[:, j, later] / leaving[:, j, None], flows[:, later, j]
        flows[:, later, later] += into[:, :, None] * onward[:, None]
        lost[:, later] += into * (lost[:, j] / leaving[:, j])[:, None]
        there[:, later] += there[:, j, None] * onward
    for j in reversed(range(k)):
        time[:, j] = (there[:, j] + (time * flows[:, :, j]).sum(axis=1)) / leaving[:, j]
    return time


def _marched_time(process: Process, phi: Floats, people: People, powers: Floats) -> Floats:
    finite = powers > _FINITE_ABOVE
    # Whoever can't come to a state whose time is finite adds nothing more, and is dropped.
    matters = (finite & ((people.initial > 0) @ process.reach)) @ process.reach.T
    spent = np.zeros(powers.shape)

    def cross(rows: Positions, now: People, before: Floats) -> tuple[Floats, Floats, Flags]:
        spent[rows] += process.time_and_moves(phi, now)[:, : spent.shape[1]]
        there = process.occupancy(phi, now) * matters[rows]
        ahead = there * (now.end - people.start[rows])[:, None]
        to_come = ahead / (np.where(finite[rows], powers[rows], np.inf) - 1)
        estimate = spent[rows] + to_come
        steady = abs(estimate - before) <= _TOLERANCE * estimate
        spent_out = ahead + to_come <= 1e-2 * _TOLERANCE * estimate
        in_tail = _follows_power(now.initial, there, powers[rows])
        # A state whose own time is infinite must have no more surprises for those after it.
        harmless = in_tail | (there <= _TOLERANCE)
        settled = np.where(finite[rows], spent_out | (steady & in_tail), harmless)
        return there, estimate, settled.all(axis=1)

    return _march(process, phi, replace(people, initial=people.initial * matters), cross)


def _ties_at_the_cap(process: Process, phi: Floats, people: People) -> Flags:
    """The rows with people still to choose between hazards that are too large to tell apart."""
    layout, each = process.layout, np.eye(process.layout.n_states)
    capped = process.hazards(phi, people)[:, layout.hazard] > _CAPPED
    tied = capped @ each[layout.source] > 1
    if not tied.any():
        return np.zeros(len(people), dtype=bool)
    # Whoever is still to come when the hazards reach the cap; find that time by halving.
    early, late = people.start, people.end
    for _ in range(20):
        middle = replace(people, end=(early + late) / 2)
        is_past = (process.hazards(phi, middle)[:, layout.hazard] > _CAPPED).sum(axis=1) > 1
        early, late = np.where(is_past, early, middle.end), np.where(is_past, middle.end, late)
    to_come = (tied @ process.reach.T) * process.occupancy(phi, replace(people, end=early))
    return np.asarray(to_come.sum(axis=1) > _TOLERANCE)


def _final_occupancy(process: Process, phi: Floats, people: People) -> Floats:
    powers = decay_powers(process.layout, phi, people.initial, people.start, people.z)
    absorbing, absorbed = process.reach.sum(axis=1) == 1, np.zeros(powers.shape)

    def cross(rows: Positions, now: People, before: Floats) -> tuple[Floats, Floats, Flags]:
        there, stays = process.occupancy(phi, now), powers[rows] == 0
        absorbed[rows] += there * absorbing
        # Those still on their way end up as those of the last span did.
        gains = np.maximum(there - now.initial, 0) * stays
        shares = gains / np.maximum(gains.sum(axis=1, keepdims=True), 1e-300)
        there *= ~absorbing
        on_way = (there * ~stays).sum(axis=1, keepdims=True)
        estimate = absorbed[rows] + there * stays + on_way * shares
        estimate[_ties_at_the_cap(process, phi, now)] = np.nan
        steady = abs(estimate - before) <= _TOLERANCE * estimate + 1e-15
        in_tail = stays | (there <= 1e-15) | _follows_power(now.initial, there, powers[rows])
        return there, estimate, (steady & in_tail).all(axis=1) | (there.sum(axis=1) <= 1e-15)

    return _march(process, phi, people, cross)
