"""A graph in the user's states, and all that can be asked of it.

Hidden sub-states, time already spent in a state, changing covariates and discounting are dealt
with here, once. What is left is a Markov process, or one whose clocks restart.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Floats, Layout
from fastmsm.likelihood.layouts import with_leak, with_propagator
from fastmsm.likelihood.sub_states import Expanded, expanded
from fastmsm.model.rates import Rates
from fastmsm.prediction import long_run, semi_markov
from fastmsm.prediction.propagation import MarkovProcess, People

_MARKOV = {
    "occupancy": long_run.occupancy,
    "time": long_run.time_in_states,
    "moves": long_run.moves,
}
_WORTH_TURNS = 24  # people: for fewer, a call for each time costs more than it saves


@dataclass(frozen=True, eq=False)
class Process:
    """Ends may be inf. A `discount` acts as a leak from every state, so it is for totals only."""

    layout: Layout
    engine: str
    threads: int
    discount: float = 0
    of_movers: bool = False  # nobody is a stayer at the start

    @property
    def n_states(self) -> int:
        return self.layout.n_states

    @cached_property
    def hidden(self) -> Expanded:
        return expanded(self.layout)

    def occupancy(self, phi: Floats, people: People) -> Floats:
        """rows x states, at the end."""
        return sums_by(self._solve("occupancy", phi, people), self.hidden.node_of, self.n_states)

    def matrices(self, phi: Floats, people: People) -> Floats:
        """rows x states x states. The initial states play no part."""
        k, is_plain = self.n_states, len(self.hidden.node_of) == self.n_states
        if is_plain and not (people.changes or self._whole.restarts or np.isinf(people.end).any()):
            found = self._whole.markov.matrices(phi, people.all_in(0, k))
            if not np.isnan(found).any():
                return found
        return np.stack([self.occupancy(phi, people.all_in(r, k)) for r in range(k)], axis=1)

    def time_in_states(self, phi: Floats, people: People) -> Floats:
        """rows x states: the expected time up to the end."""
        return sums_by(self._solve("time", phi, people), self.hidden.node_of, self.n_states)

    def moves(self, phi: Floats, people: People, n_transitions: int) -> Floats:
        """rows x the model's transitions: how often each is expected to be made, up to the end."""
        transition = np.full(self.hidden.layout.n_hazards, -1)
        transition[self.hidden.layout.hazard] = self.hidden.transition
        return sums_by(self._solve("moves", phi, people), transition, n_transitions)

    def hazards(self, phi: Floats, people: People, n_transitions: int) -> Floats:
        """rows x the model's transitions, at the end, for those who are still in its source."""
        layout, entered = (
            self.hidden.layout,
            people.start if people.entered is None else people.entered,
        )
        rates = self.rates(phi, people.z_at(people.end))
        logs = rates.log_hazards(people.end)
        if layout.restarts.any():
            logs = np.where(layout.restarts, rates.log_hazards(people.end - entered), logs)
        anywhere = np.ones((len(people), self.n_states))
        still = replace(people, initial=anywhere, start=people.end, entered=entered, decoded=None)
        shares = self.starting(phi, still).initial[:, layout.source]
        with np.errstate(over="ignore"):
            by_edge = np.where(shares == 0, 0, np.exp(logs[:, layout.hazard])) * shares
        return sums_by(by_edge, self.hidden.transition, n_transitions)

    def rates(self, phi: Floats, z: Floats) -> Rates:
        """The hazards between sub-states."""
        return Rates.of(self.hidden.layout, phi, z)

    def starting(self, phi: Floats, people: People) -> People:
        """The same people by sub-state, given that they have stayed where they entered."""
        people, node_of = people.at(phi), self.hidden.node_of
        if len(node_of) == self.n_states:
            return people
        entered = people.start if people.entered is None else people.entered
        shares = np.array(self.hidden.entry(phi, people.z_at(np.nextafter(entered, np.inf))))
        for share in self.hidden.shares if self.of_movers else ():
            shares[:, [share.movers, share.stayers]] = 1, 0
        if (entered < people.start).any():
            since = replace(
                people, initial=np.pad(shares, [(0, 0), (0, 1)]), start=entered, end=people.start
            )
            for node in np.flatnonzero(self.hidden.is_divided):
                own = np.append(node_of == node, False)
                left = self._staying.solve(
                    "occupancy", phi, replace(since, initial=since.initial * own)
                )
                with np.errstate(invalid="ignore"):
                    shares[:, own[:-1]] = left[:, own] / left[:, own].sum(axis=1, keepdims=True)
        initial = people.initial[:, node_of]
        return replace(people, initial=np.where(initial > 0, initial * shares, 0))

    @cached_property
    def _whole(self) -> _Graph:
        layout = self.hidden.layout
        return _Graph(with_leak(layout) if self.discount else layout, self.engine, self.threads)

    @cached_property
    def _staying(self) -> _Graph:
        return _Graph(self.hidden.staying, self.engine, self.threads)

    def _solve(self, what: str, phi: Floats, people: People) -> Floats:
        people = self.starting(phi, people)
        if self.discount:
            phi = np.append(phi, np.log(self.discount))
            people = replace(people, initial=np.pad(people.initial, [(0, 0), (0, 1)]))
        return self._whole.solve(what, phi, people)


@dataclass(frozen=True, eq=False)
class _Graph:
    """One with nothing hidden."""

    layout: Layout
    engine: str
    threads: int

    @cached_property
    def restarts(self) -> bool:
        return bool(self.layout.restarts[self.layout.hazard].any())

    @cached_property
    def markov(self) -> MarkovProcess:
        """With every hazard on one clock."""
        layout = self.layout
        if self.restarts:
            layout = replace(layout, restarts=np.zeros_like(layout.restarts))
        return MarkovProcess(with_propagator(layout), self.engine, self.threads)

    def solve(self, what: str, phi: Floats, people: People) -> Floats:
        """rows x states, or for moves rows x hazards."""
        shift = semi_markov.one_clock(self.layout, people) if self.restarts else 0.0
        if shift is None:
            return semi_markov.solve(what, self.layout, phi, people, self.engine, self.threads)
        changes, process = people.changes, self.markov
        people = People(people.initial, people.start - shift, people.end - shift, people.z)
        earlier: Any = 0.0
        for time, z in changes:  # covariates are constant between them
            period = replace(people, end=np.clip(time - shift, people.start, people.end))
            if what != "occupancy":
                earlier = earlier + _MARKOV[what](process, phi, period)
            people = People(process.occupancy(phi, period), period.end, people.end, z)
        if what == "occupancy" and self.layout.flags("is_known").any():
            return _occupancy_in_turns(process, phi, people)
        return np.asarray(earlier + _MARKOV[what](process, phi, people))


def _occupancy_in_turns(process: MarkovProcess, phi: Floats, people: People) -> Floats:
    """A life table cuts an interval into many, so a person's times each go on from the last."""
    traits = np.vstack([people.start, people.z, people.initial.T])
    follows = (traits[:, 1:] == traits[:, :-1]).all(axis=0) & (people.end[:-1] < people.end[1:])
    if len(people) - follows.sum() < _WORTH_TURNS:
        return long_run.occupancy(process, phi, people)
    found, follows = np.empty(people.initial.shape), np.append(follows, False)
    rows = np.flatnonzero(~np.roll(follows, 1))
    found[rows] = long_run.occupancy(process, phi, people.take(rows))
    while (rows := rows[follows[rows]] + 1).size:
        onward = replace(people.take(rows), initial=found[rows - 1], start=people.end[rows - 1])
        found[rows] = long_run.occupancy(process, phi, onward)
    return found


def sums_by(values: Floats, group: Any, size: int) -> Floats:
    """Columns added up by group, so that inf never meets 0. Those of no group are left out."""
    if np.array_equal(group, range(size)):
        return values[:, :size]
    return np.column_stack([values[:, np.flatnonzero(group == g)].sum(axis=1) for g in range(size)])
