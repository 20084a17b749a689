"""People on a graph, and the kernel calls that carry them forward.

Throughout this package, NaN stands for a value whose integral missed its tolerance.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Ending, Flags, Floats, Kernel, Layout
from fastmsm.graphs import reachable
from fastmsm.likelihood.chains import one_step_chains
from fastmsm.likelihood.threads import in_order, kernel_for

_BLOCK = 8192  # rows of one call; fixed, so that results don't depend on the thread count


@dataclass(frozen=True, eq=False)
class People:
    """Rows that each run from a mix of states at one time to a later time, which may be inf."""

    initial: Floats  # rows x states
    start: Floats
    end: Floats
    z: Floats  # covariate columns x rows

    def __len__(self) -> int:
        return len(self.start)

    def take(self, rows: Any) -> People:
        """Some rows, in arrays that a kernel can read."""
        parts = self.initial[rows], self.start[rows], self.end[rows], self.z[:, rows]
        return People(*map(np.ascontiguousarray, parts))

    def all_in(self, state: int, n_states: int) -> People:
        """The same people, starting from one state of another graph."""
        initial = np.broadcast_to(np.eye(n_states)[state], (len(self), n_states))
        return People(initial, self.start, self.end, self.z)


Call = Callable[[Kernel, People], tuple[Floats, int]]


@dataclass(frozen=True, eq=False)
class Process:
    """A graph, and the engine that works on it. Every end must be finite."""

    layout: Layout
    engine: str
    threads: int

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

        def call(kernel: Kernel, part: People) -> tuple[Floats, int]:
            shares, missed = kernel.propagate(phi, part.initial, part.start, part.end, part.z)
            # Over countless round trips, rounding would otherwise add or lose people.
            return shares / shares.sum(axis=1, keepdims=True), missed

        return self._by_mass(call, people, self.layout.n_states)

    def matrices(self, phi: Floats, people: People) -> Floats:
        """rows x states x states. The initial states play no part."""
        return np.maximum(self._run(lambda k, p: k.matrices(phi, p.start, p.end, p.z), people), 0)

    def hazards(self, phi: Floats, people: People) -> Floats:
        """rows x hazards, at the end."""
        return self._run(lambda k, p: (k.hazards(phi, p.end, p.z).value, 0), people)

    def time_and_moves(self, phi: Floats, people: People) -> Floats:
        """rows x (states, then hazards): expected time and moves, as an E-step on no evidence."""
        n_states = self.layout.n_states

        def call(kernel: Kernel, part: People) -> tuple[Floats, int]:
            n = len(part)
            chains = one_step_chains(
                np.vstack([part.initial, np.ones(n_states)]),
                np.arange(n, dtype=np.int32),
                np.ones(n),
                start=part.start,
                end=part.end,
                outcome=np.full(n, n, np.int32),
                given=np.full(n, -1, np.int32),
                ending=np.full(n, Ending.VISIT, np.int32),
                z=part.z,
            )
            found = kernel.expect(chains, phi, False)
            return np.hstack([found.time, found.moves]), found.missed

        return self._by_mass(call, people, n_states + self.layout.n_hazards)

    def _by_mass(self, call: Call, people: People, width: int) -> Floats:
        """As precise for a remnant of people as for all. Rows that are already missed stay so."""
        mass = people.initial.sum(axis=1, keepdims=True)
        values, held = np.zeros(width) * mass, mass[:, 0] > 0
        if held.any():
            some = replace(people.take(held), initial=people.initial[held] / mass[held])
            values[held] = mass[held] * np.maximum(self._run(call, some), 0)
        return values

    def _run(self, call: Call, people: People) -> Floats:
        def run(first: int) -> Floats:
            with kernel_for(self.layout, self.engine) as kernel:
                return _marking_misses(call, kernel, people.take(slice(first, first + _BLOCK)))

        return np.concatenate(in_order(run, range(0, len(people), _BLOCK), self.threads))


def _marking_misses(call: Call, kernel: Kernel, people: People) -> Floats:
    """A kernel only counts its misses, so the rows are found by halving."""
    values, missed = call(kernel, people)
    if missed and len(people) > 1:
        halves = np.array_split(np.arange(len(people)), 2)
        return np.vstack([_marking_misses(call, kernel, people.take(h)) for h in halves])
    return np.full_like(values, np.nan) if missed else values
