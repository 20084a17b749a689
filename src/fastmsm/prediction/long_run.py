"""Occupancy, expected time and expected moves of a Markov process, up to any end or none.

People are carried over ever longer spans. Towards infinity, `tails` says how each state empties in
the end, which gives what is left to come; the march stops when that no longer changes the answer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Positions, Propagator
from fastmsm.model.rates import Rates
from fastmsm.prediction.propagation import MarkovProcess, People
from fastmsm.prediction.spans import GROWTH, first_span, gentle_end
from fastmsm.prediction.tails import decay_powers, long_run

TOLERANCE = 1e-9
FINITE_ABOVE = 1 + 1e-12  # a power of exactly 1 comes with rounding
_MOST_SPANS = 400  # 1e240 times the first, less those that a steep hazard shortens
_MOST_HALVINGS, _MOST_RETRIES = 6, 40  # of one span that missed, and in all
_UNSEEN = 1e-9  # a total under this share of the greatest need not be as precise as the others

Method = Callable[[MarkovProcess, Floats, People], Floats]


class Span(NamedTuple):
    """Some rows, just carried over a span."""

    rows: Positions
    people: People
    there: Floats  # occupancy at its end
    time: Floats
    moves: Floats
    before: Floats  # the estimates as they were, or NaN if the span was too short to test them


# Who goes on, the new estimates, and which rows' estimates are final.
Crossing = Callable[[Span], tuple[Floats, Floats, Flags]]


def occupancy(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    """rows x states: where people are at the end."""
    return _by_horizon(process, phi, people, _occupancy_at, _final_occupancy)


def time_in_states(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    """rows x states: the expected time up to the end, inf where it is infinite."""
    k = process.layout.n_states
    return _by_horizon(process, phi, people, lambda *a: _up_to(*a)[:, :k], _total_time)


def moves(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    """rows x hazards: the expected moves up to the end, inf where they are endless."""
    k = process.layout.n_states
    return _by_horizon(process, phi, people, lambda *a: _up_to(*a)[:, k:], _total_moves)


def _by_horizon(process: MarkovProcess, phi: Floats, people: People, *methods: Method) -> Floats:
    endless = np.isinf(people.end)
    if endless.all() or not endless.any():
        return methods[int(endless.all())](process, phi, people)
    near, far = (m(process, phi, people.take(endless == i)) for i, m in enumerate(methods))
    return np.vstack([near, far])[np.argsort(np.argsort(endless, kind="stable"))]


def _occupancy_at(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    """In one span if that can be done, and else in many."""
    found = process.occupancy(phi, people)
    missed = np.isnan(found).any(axis=1) & ~np.isnan(people.initial).any(axis=1)
    if missed.any():
        rest = people.take(missed)

        def cross(span: Span) -> tuple[Floats, Floats, Flags]:
            going = (span.people.end < rest.end[span.rows])[:, None]
            return span.there * going, span.there, np.zeros(len(going), bool)

        found[missed] = _march(process, phi, rest, cross, found.shape[1], with_totals=False)
    return found


def _up_to(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    """rows x (states, then hazards): the time and the moves up to finite ends."""
    layout = process.layout
    if layout.propagator is Propagator.CONSTANT:
        return process.time_and_moves(phi, people)
    totals = np.zeros((len(people), layout.n_states + layout.n_hazards))
    living = process.reach.sum(axis=1) > 1

    def cross(span: Span) -> tuple[Floats, Floats, Flags]:
        left = (people.end[span.rows] - span.people.end)[:, None]
        totals[span.rows] += np.hstack([span.time + span.there * ~living * left, span.moves])
        return span.there * living * (left > 0), totals[span.rows], np.zeros(len(left), bool)

    return _march(process, phi, people, cross, totals.shape[1])


def _march(
    process: MarkovProcess,
    phi: Floats,
    people: People,
    cross: Crossing,
    width: int,
    with_totals: bool = True,
) -> Floats:
    """Until each row holds nobody, or has settled past the last cut."""
    rates, k = Rates.of(process.layout, phi, people.z), process.layout.n_states
    rows, found = np.arange(len(people)), np.full((len(people), width), np.nan)
    now = replace(people, end=people.start + first_span(rates, people.start))

    retries = np.zeros(len(people), int)
    so_far = np.zeros((len(people), k + process.layout.n_hazards))

    def over(rows: Positions, span: People) -> Floats:
        return (
            _checked(process, phi, span, so_far[rows])
            if with_totals
            else process.occupancy(phi, span)
        )

    for _ in range(_MOST_SPANS):
        wanted, origin = np.minimum(now.end, people.end[rows]), people.start[rows]
        at_risk = ((now.initial > 0) @ process.reach)[:, process.layout.source]
        now = replace(now, end=gentle_end(rates[rows], now.start, wanted, at_risk))
        values = over(rows, now)
        for _ in range(_MOST_HALVINGS):  # what is too much at a span's end may never be needed
            if (missed := np.isnan(values).any(axis=1) & (retries[rows] < _MOST_RETRIES)).any():
                retries[rows[missed]] += 1
                now.end[missed] = (now.start + (now.end - now.start) / 2)[missed]
                values[missed] = over(rows[missed], now.take(missed))
        so_far[rows] += values[:, k:] if with_totals else 0
        before = np.where((now.end == wanted)[:, None], found[rows], np.nan)
        there, time, made = np.hsplit(values, [k, 2 * k])
        there, found[rows], settled = cross(Span(rows, now, there, time, made, before))
        settled &= now.start >= process.last_cut
        going = ~settled & there.any(axis=1) & ~np.isnan(found[rows]).any(axis=1)
        now = People(there, now.end, origin + GROWTH * (now.end - origin), now.z).take(going)
        if not len(rows := rows[going]):
            break
    found[rows] = np.nan
    return found


def _checked(process: MarkovProcess, phi: Floats, span: People, so_far: Floats) -> Floats:
    """Occupancy, time and moves by two halves; NaN unless the whole span at once agrees.

    A kernel's steps are chosen for the occupancy at their end, and that can be right where the
    totals are not: a state that is left at once forgets every error.
    """
    n, k = len(span), process.layout.n_states
    middle = span.start + (span.end - span.start) / 2
    half = replace(span, end=middle)
    later = People(process.occupancy(phi, half), middle, span.end, span.z)
    parts = zip(*((p.initial, p.start, p.end, p.z.T) for p in (span, half, later)), strict=True)
    initial, start, end, z = map(np.concatenate, parts)
    found = process.time_and_moves(phi, People(initial, start, end, z.T))
    halves = found[n : 2 * n] + found[2 * n :]
    size = so_far + halves
    size[:, :k] += _UNSEEN * size[:, :k].max(axis=1, keepdims=True)
    size[:, k:] += _UNSEEN
    agrees = np.all(abs(found[:n] - halves) <= 10 * TOLERANCE * size, axis=1, keepdims=True)
    return np.where(agrees, np.hstack([process.occupancy(phi, later), halves]), np.nan)


def geometric_limit(total: Floats, gain: Floats, earlier_gain: Floats) -> Floats:
    """Where a sum ends if each gain is as much smaller than the last. If none is, where it is."""
    with np.errstate(all="ignore"):
        ratio = gain / earlier_gain
        return np.where((ratio > 0) & (ratio < 1), total + gain * ratio / (1 - ratio), total)


def _powers(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    return decay_powers(process.layout, phi, people.initial, people.start, people.z)


def _follows_power(before: Floats, after: Floats, powers: Floats) -> Flags:
    """Whether the last span was in the tail, and not on a plateau that comes before it."""
    return np.isfinite(powers) & (abs(after - before * GROWTH**-powers) <= 1e-3 * after)


def _in_tail(before: Floats, after: Floats, powers: Floats) -> Flags:
    """By row: whether every state keeps its people, is empty, or empties as it will in the end."""
    in_tail = (powers == 0) | (after <= 1e-15) | _follows_power(before, after, powers)
    return np.asarray(in_tail.all(axis=1))


def _total_time(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    powers, k = _powers(process, phi, people), process.layout.n_states
    if process.layout.propagator is Propagator.CONSTANT:
        return _constant_totals(process, phi, people, powers)[:, :k]
    return np.where(powers > FINITE_ABOVE, _marched_time(process, phi, people, powers), np.inf)


def _total_moves(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    layout = process.layout
    powers, endless = long_run(layout, phi, people.initial, people.start, people.z)
    k, living = layout.n_states, process.reach.sum(axis=1) > 1
    if layout.propagator is Propagator.CONSTANT:
        return _constant_totals(process, phi, people, powers)[:, k:]
    made, gains = np.zeros((2, len(people), layout.n_hazards))
    by_hazard = np.eye(layout.n_hazards, dtype=bool)[layout.hazard]
    rates, leaves = Rates.of(layout, phi, people.z), np.eye(k)[:, layout.source] @ by_hazard

    def cross(span: Span) -> tuple[Floats, Floats, Flags]:
        rows, now, there, _, gain, before = span
        there = there * living
        made[rows] += gain
        at_risk = ((there > 1e-18) @ process.reach)[:, layout.source] @ by_hazard
        estimate = np.where(at_risk, geometric_limit(made[rows], gain, gains[rows]), made[rows])
        with np.errstate(all="ignore"):
            flow = np.exp(np.log(there @ leaves) + rates[rows].log_hazards(now.end))
            steady = abs(estimate - before) <= TOLERANCE * estimate + 1e-15
        # One more span would only confirm it, and may be far too stiff to cross.
        ahead = flow * (now.end - people.start[rows])[:, None]
        spent_out = (ahead <= 1e-5 * TOLERANCE * made[rows]) & (flow > 0)
        estimate = np.where(spent_out, made[rows], estimate)
        gains[rows] = gain
        settled = (steady | spent_out | endless[rows]).all(axis=1)
        settled &= _in_tail(now.initial, there, powers[rows])
        settled |= np.all(endless[rows] | ~at_risk, axis=1)
        return there, np.where(endless[rows], np.inf, estimate), settled

    return _march(process, phi, people, cross, layout.n_hazards)


def _constant_totals(process: MarkovProcess, phi: Floats, people: People, powers: Floats) -> Floats:
    """As `_up_to`, with no end. After the last cut, the expected times solve a linear system."""
    layout, k = process.layout, process.layout.n_states
    early = replace(people, end=np.maximum(people.start, process.last_cut))
    totals, there = np.zeros((len(people), k + layout.n_hazards)), people.initial
    if (early.end > early.start).any():
        totals, there = _up_to(process, phi, early), process.occupancy(phi, early)
    logs = Rates.of(layout, phi, people.z).log_hazards(early.end + abs(early.end) + 1)
    rates, flows = np.exp(np.minimum(logs, 690)), np.zeros((len(people), k, k))
    edges = list(zip(layout.source, layout.target, layout.hazard, strict=True))
    for source, target, hazard in edges:
        flows[:, source, target] += rates[:, hazard]
    time = np.where(
        powers > FINITE_ABOVE, time_until_lost(flows, there.copy(), np.isinf(powers)), np.inf
    )
    totals[:, :k] += time
    for source, _, hazard in edges:
        totals[:, k + hazard] += (
            np.where(rates[:, hazard] > 0, time[:, source], 0) * rates[:, hazard]
        )
    return totals


def time_until_lost(flows: Floats, there: Floats, passing: Flags) -> Floats:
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


def _marched_time(process: MarkovProcess, phi: Floats, people: People, powers: Floats) -> Floats:
    finite = powers > FINITE_ABOVE
    # Whoever can't come to a state whose time is finite adds nothing more, and is dropped.
    matters = (finite & ((people.initial > 0) @ process.reach)) @ process.reach.T
    spent, k = np.zeros(powers.shape), process.layout.n_states

    def cross(span: Span) -> tuple[Floats, Floats, Flags]:
        rows, now, there, time, _, before = span
        spent[rows] += time
        there = there * matters[rows]
        ahead = there * (now.end - people.start[rows])[:, None]
        to_come = ahead / (np.where(finite[rows], powers[rows], np.inf) - 1)
        estimate = spent[rows] + to_come
        steady = abs(estimate - before) <= TOLERANCE * estimate
        spent_out = ahead + to_come <= 1e-2 * TOLERANCE * estimate
        in_tail = _follows_power(now.initial, there, powers[rows])
        # A state whose own time is infinite must have no more surprises for those after it.
        harmless = in_tail | (there <= TOLERANCE)
        settled = np.where(finite[rows], spent_out | (steady & in_tail), harmless)
        return there, estimate, np.all(settled, axis=1)

    return _march(process, phi, replace(people, initial=people.initial * matters), cross, k)


def _final_occupancy(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    powers = _powers(process, phi, people)
    absorbing, absorbed = process.reach.sum(axis=1) == 1, np.zeros(powers.shape)

    def cross(span: Span) -> tuple[Floats, Floats, Flags]:
        rows, now, there, _, _, before = span
        stays = powers[rows] == 0
        absorbed[rows] += there * absorbing
        # Those still on their way end up as those of the last span did.
        gains = np.maximum(there - now.initial, 0) * stays
        shares = gains / np.maximum(gains.sum(axis=1, keepdims=True), 1e-300)
        there *= ~absorbing
        on_way = (there * ~stays).sum(axis=1, keepdims=True)
        estimate = absorbed[rows] + there * stays + on_way * shares
        steady = abs(estimate - before) <= TOLERANCE * estimate + 1e-15
        settled = steady.all(axis=1) & _in_tail(now.initial, there, powers[rows])
        return there, estimate, settled | (there.sum(axis=1) <= 1e-15)

    return _march(process, phi, people, cross, process.layout.n_states, with_totals=False)
