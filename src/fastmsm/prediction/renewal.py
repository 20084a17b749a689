"""Totals with no end, when a stay's length and exit do not depend on when it began.

The states entered then form a Markov chain. One stay on its own clock is a Markov process too, so
`long_run` gives its mean and its exits, heavy tails and all, and the rest is linear algebra.
"""

from __future__ import annotations

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Layout
from fastmsm.likelihood.layouts import with_propagator
from fastmsm.prediction import long_run
from fastmsm.prediction.propagation import MarkovProcess, People

_stays: WeakKeyDictionary[Layout, dict[int, Layout]] = WeakKeyDictionary()


def _clocks(layout: Layout) -> tuple[Flags, Flags]:
    """By state: whether some exit varies with the study's time, and with the stay."""
    varies = ~layout.flags("is_constant") | layout.flags("is_known")
    varies |= np.isfinite(layout.opens) | np.isfinite(layout.closes)
    leaves = np.eye(layout.n_states, dtype=bool)[layout.source]
    restarts = layout.restarts[layout.hazard]
    return (varies[layout.hazard] & ~restarts) @ leaves, restarts @ leaves


def _entered(people: People) -> Floats:
    return people.start if people.entered is None else people.entered


def suits(layout: Layout, people: People) -> Flags:
    """By row. The first stay may be on the study's clock, or on both if they agree."""
    on_age, on_stay = _clocks(layout)
    if people.changes or on_age[layout.target].any():
        return np.zeros(len(people), dtype=bool)
    return np.asarray((_entered(people) == 0) | ~people.initial[:, on_age & on_stay].any(axis=1))


def _stay(layout: Layout, state: int) -> Layout:
    """The state is 0, and each of its edges leads to a state of its own."""
    known = _stays.setdefault(layout, {})
    if state not in known:
        hazard = layout.hazard[layout.source == state]
        target = np.arange(1, len(hazard) + 1, dtype=np.int32)
        edges = {"source": 0 * target, "target": target, "landing": target, "hazard": hazard}
        alone = replace(layout, n_states=len(hazard) + 1, restarts=layout.restarts & False, **edges)
        known[state] = with_propagator(alone)
    return known[state]


def solve(
    what: str, layout: Layout, phi: Floats, people: People, engine: str, threads: int
) -> Floats:
    """As `restarting.solve`, for rows that have no end and that it `suits`."""
    n, k, each = len(people), layout.n_states, np.eye(layout.n_states)
    on_age, _ = _clocks(layout)
    has_cycle = np.diag(_closure((each[layout.source].T @ each[layout.target] > 0)[None])[0]).any()
    # For what is left of the first stay, then for a new one.
    taken, stuck = np.zeros((2, n, len(layout.source))), np.ones((2, n, k))
    mean = np.full((2, n, k), np.inf)
    for state in np.unique(layout.source).tolist():
        stay = MarkovProcess(_stay(layout, state), engine, threads)
        so_far = people.start if on_age[state] else people.start - _entered(people)
        needed = np.array([people.initial[:, state] > 0, np.full(n, state in layout.target)])
        which, row = np.nonzero(needed)
        if not len(row):
            continue
        start = np.where(which, 0, so_far[row])
        some = People(people.initial[row], start, people.end[row], people.z.take(row, axis=1))
        some = some.all_in(0, stay.layout.n_states)
        final = long_run.occupancy(stay, phi, some)
        stuck[which, row, state] = final[:, 0]
        taken[which[:, None], row[:, None], np.flatnonzero(layout.source == state)] = final[:, 1:]
        if what == "time" or (what == "occupancy" and has_cycle):
            mean[which, row, state] = long_run.time_in_states(stay, phi, some)[:, 0]
    missed = np.isnan(taken).any(axis=(0, 2))
    taken, stuck = np.nan_to_num(taken), np.nan_to_num(stuck)

    first_moves = people.initial[:, layout.source] * taken[0]
    arriving = first_moves @ each[layout.target]
    jumps = np.einsum("ne,er,es->nrs", taken[1], each[layout.source], each[layout.target])
    entries = _entries(arriving, jumps, stuck[1])
    if what == "time":
        found = _product(people.initial, mean[0]) + _product(entries, mean[1])
    elif what == "moves":
        moves = first_moves + _product(entries[:, layout.source], taken[1])
        found = np.zeros((n, layout.n_hazards))
        np.add.at(found.T, layout.hazard, moves.T)
    else:
        found = people.initial * stuck[0] + _product(entries, stuck[1])
        if np.isinf(entries).any():
            found += _circling(arriving, jumps, stuck[1], mean[1], np.isinf(entries))
    found[missed] = np.nan
    return found


def _product(a: Floats, b: Floats) -> Floats:
    """Nothing times infinity is nothing."""
    return np.where(b == 0, 0, a) * np.where(a == 0, 0, b)


def _closure(steps: Flags) -> Flags:
    """rows x states x states: where one step or more leads."""
    reach = steps.copy()
    for via in range(steps.shape[1]):
        reach |= reach[:, :, via, None] & reach[:, None, via]
    return reach


def _entries(arriving: Floats, jumps: Floats, stuck: Floats) -> Floats:
    """How often each state is entered: inf on a cycle that is reached and has no way out."""
    reach = _closure(jumps > 0)
    leaks = (reach & (~reach.transpose(0, 2, 1) | (stuck > 0)[:, None])).any(axis=2)
    passing = np.asarray(leaks | ~reach.any(axis=2))
    flows = np.pad(jumps, [(0, 0), (0, 1), (0, 1)])  # to a last state, for those who never leave
    flows[:, :-1, -1] = stuck
    more = [(0, 0), (0, 1)]
    entries = long_run.time_until_lost(flows, np.pad(arriving, more), np.pad(passing, more))[:, :-1]
    reached = (arriving > 0) | ((arriving > 0)[:, :, None] & reach).any(axis=1)
    return np.where(passing, entries, np.where(reached, np.inf, 0))


def _circling(arriving: Floats, jumps: Floats, stuck: Floats, mean: Floats, on: Flags) -> Floats:
    """Those on a cycle with no way out are in each state by its share of a round's mean length."""
    k = jumps.shape[1]
    # Half of them rest at each step, so that the powers settle. Whoever is stuck gets a last state.
    lazy = np.pad(jumps, [(0, 0), (0, 1), (0, 1)]) + np.eye(k + 1)
    lazy[:, :k, k] = stuck
    for _ in range(64):
        lazy /= lazy.sum(axis=2, keepdims=True)
        lazy = lazy @ lazy
    shares = np.einsum("nr,nrs->ns", arriving, lazy[:, :k, :k]) * on
    together = _closure(jumps > 0) & on[:, :, None]

    def by_cycle(values: Floats) -> Floats:
        return np.asarray(np.where(together, values[:, None], 0).sum(axis=2))

    weights = _product(shares, mean)
    with np.errstate(invalid="ignore"):
        part = np.where(
            np.isinf(weights) & (by_cycle(np.isinf(weights) * 1.0) == 1),
            1,
            weights / by_cycle(weights),
        )
    return np.where(on, by_cycle(shares) * part, 0)
