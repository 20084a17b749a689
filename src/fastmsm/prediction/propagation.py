"""People on a graph, and the kernel calls that carry them forward.

Throughout this package, NaN stands for a value whose integral missed its tolerance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Ending, Flags, Floats, Kernel, Layout, Propagator
from fastmsm.graphs import reachable
from fastmsm.likelihood.chains import one_step_chains
from fastmsm.likelihood.layouts import with_propagator
from fastmsm.likelihood.threads import in_order, kernel_for
from fastmsm.model.rates import Rates
from fastmsm.prediction.instant_states import LOG_TOO_LARGE, stand_in

_BLOCK = 8192  # rows of one call; fixed, so that results don't depend on the thread count


@dataclass(frozen=True, eq=False)
class People:
    """Rows that each run from a mix of states at one time to a later time, which may be inf."""

    initial: Floats  # rows x states
    start: Floats
    end: Floats
    z: Floats  # covariate columns x rows
    # `Process` sees to the rest, so a `MarkovProcess` never reads them.
    entered: Floats | None = None  # when the state at `start` was; None: just then
    changes: tuple[tuple[Floats, Floats], ...] = ()  # times in order, each with z from then on
    decoded: Callable[[Floats], Floats] | None = None  # `initial`, where it depends on phi

    def __len__(self) -> int:
        return len(self.start)

    def at(self, phi: Floats) -> People:
        return replace(self, initial=self.decoded(phi), decoded=None) if self.decoded else self

    def take(self, rows: Any) -> People:
        """Some rows, in arrays that a kernel can read."""
        initial, start, end, z = (
            self.initial[rows],
            self.start[rows],
            self.end[rows],
            self.z[:, rows],
        )
        return People(
            np.ascontiguousarray(initial),
            np.ascontiguousarray(start),
            np.ascontiguousarray(end),
            np.ascontiguousarray(z),
            None if self.entered is None else self.entered[rows],
            tuple((time[rows], z[:, rows]) for time, z in self.changes),
        )

    def all_in(self, state: int, n_states: int) -> People:
        """The same people, starting from one state of another graph."""
        initial = np.broadcast_to(np.eye(n_states)[state], (len(self), n_states))
        return replace(self, initial=initial, decoded=None)

    def z_at(self, time: Floats) -> Floats:
        """At a change, the earlier values."""
        z = self.z
        for when, later in self.changes:
            z = np.where(when < time, later, z)
        return z


Call = Callable[[Kernel, Floats, People], tuple[Floats, int]]


@dataclass(frozen=True, eq=False)
class MarkovProcess:
    """A graph with no memory, and the engine that works on it. Every end must be finite."""

    layout: Layout
    engine: str
    threads: int
    _smaller: dict[bytes, MarkovProcess] = field(default_factory=dict, init=False)

    @cached_property
    def reach(self) -> Flags:
        """[r, s] is true where a route, perhaps of no moves, leads from r to s."""
        layout = self.layout
        return reachable(layout.n_states, zip(layout.source, layout.target, strict=True))

    @property
    def last_cut(self) -> float:
        return float(self.layout.cuts.max(initial=-np.inf))

    def occupancy(self, phi: Floats, people: People) -> Floats:
        """rows x states, at the end."""

        return self._by_mass(_occupancy, phi, people, self.layout.n_states)

    def matrices(self, phi: Floats, people: People) -> Floats:
        """rows x states x states. The initial states play no part."""
        return np.maximum(self._run(_matrices, phi, people), 0)

    def time_and_moves(self, phi: Floats, people: People) -> Floats:
        """rows x (states, then hazards): expected time and moves, as an E-step on no evidence."""
        width = self.layout.n_states + self.layout.n_hazards
        return self._by_mass(_time_and_moves, phi, people, width)

    def _by_mass(self, call: Call, phi: Floats, people: People, width: int) -> Floats:
        """As precise for a remnant of people as for all. Rows that are already missed stay so."""
        mass = people.initial.sum(axis=1, keepdims=True)
        values: Floats = np.zeros(width) * mass
        reached, waiting = (people.initial > 0) @ self.reach, mass[:, 0] > 0
        while waiting.any():
            states = reached[waiting.argmax()]
            rows = waiting & (reached == states).all(axis=1)
            some = replace(people.take(rows), initial=people.initial[rows] / mass[rows])
            values[rows] = mass[rows] * np.maximum(
                self._within(states)._in_range(call, phi, some, width), 0
            )
            waiting &= ~rows
        return values

    def _within(self, states: Flags) -> MarkovProcess:
        """Without the moves out of other states, whose hazards may be past all range."""
        layout, used = self.layout, states[self.layout.source]
        if used.all() or layout.propagator is Propagator.CONSTANT:
            return self
        if (key := used.tobytes()) not in self._smaller:
            edges = {n: getattr(layout, n)[used] for n in ("source", "target", "landing", "hazard")}
            self._smaller[key] = replace(self, layout=with_propagator(replace(layout, **edges)))
        return self._smaller[key]

    def _in_range(self, call: Call, phi: Floats, people: People, width: int) -> Floats:
        layout, k = self.layout, self.layout.n_states
        if layout.propagator is not Propagator.KOLMOGOROV:
            return self._run(call, phi, people)
        logs = Rates.of(layout, phi, people.z).log_hazards(people.end)[:, layout.hazard]
        is_past = (logs.max(axis=1) > LOG_TOO_LARGE) & (people.end > people.start)
        values = np.full((len(people), width), np.nan)
        if not is_past.all():
            values[~is_past] = self._run(call, phi, people.take(~is_past))
        for row in np.flatnonzero(is_past):
            one = people.take([row])
            if other := stand_in(layout, phi, one.z, one.start[0], one.end[0]):
                found = replace(self, layout=other.layout)._run(call, other.phi, one)[0]
                found[:k] *= other.shorter[int(width == k)]
                np.add.at(found, k + other.hazard[: len(found) - width], found[width:].copy())
                values[row] = found[:width]
        return values

    def _run(self, call: Call, phi: Floats, people: People) -> Floats:
        def run(first: int) -> Floats:
            with kernel_for(self.layout, self.engine) as kernel:
                block = people.take(slice(first, first + _BLOCK))
                return _marking_misses(partial(call, kernel, phi), block)

        return np.concatenate(in_order(run, range(0, len(people), _BLOCK), self.threads))


def _occupancy(kernel: Kernel, phi: Floats, people: People) -> tuple[Floats, int]:
    shares, missed = kernel.propagate(phi, people.initial, people.start, people.end, people.z)
    # Over countless round trips, rounding would otherwise add or lose people.
    with np.errstate(invalid="ignore"):
        return shares / shares.sum(axis=1, keepdims=True), missed


def _matrices(kernel: Kernel, phi: Floats, people: People) -> tuple[Floats, int]:
    return kernel.matrices(phi, people.start, people.end, people.z)


def _time_and_moves(kernel: Kernel, phi: Floats, people: People) -> tuple[Floats, int]:
    n, n_states = people.initial.shape
    chains = one_step_chains(
        np.vstack([people.initial, np.ones(n_states)]),
        np.arange(n, dtype=np.int32),
        np.ones(n),
        start=people.start,
        end=people.end,
        outcome=np.full(n, n, np.int32),
        given=np.full(n, -1, np.int32),
        ending=np.full(n, Ending.VISIT, np.int32),
        z=people.z,
    )
    found = kernel.expect(chains, phi, False)
    return np.hstack([found.time, found.moves]), found.missed


def _marking_misses(call: Callable[[People], tuple[Floats, int]], people: People) -> Floats:
    """A kernel only counts its misses, so the rows are found by halving."""
    values, missed = call(people)
    if missed and len(people) > 1:
        halves = np.array_split(np.arange(len(people)), 2)
        return np.vstack([_marking_misses(call, people.take(half)) for half in halves])
    return np.full_like(values, np.nan) if missed else values
