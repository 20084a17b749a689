"""The course of a disease that nobody screens for, as steps from one age to the next.

People are held in *cohorts*: one for each state, and for a state whose clocks restart, one more for
each node at which it may have been entered. Over a panel of ages, a step finds the entries at the
nodes from the hazards, those that follow within the panel from a small linear system, and who is
left at its end. Steps are linear and know nothing of screens, so all schedules share them.

Densities start as a power of the time since a panel's edge, so nodes crowd towards both edges.
What leaves a cohort is known in closed form, and a step that accounts for more or less has erred.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from fastmsm._kernels.interface import Flags, Floats, Positions
from fastmsm.model.rates import Rates

_N = 20  # nodes in a panel
_FORGOTTEN = 1e-14  # a cohort's share of its state, under which it is dropped


def _slope(y: Floats, rest: Floats) -> Floats:
    """That of the map from a Gauss node y, where `rest` is 1 - y, to its place in the panel."""
    return 30 * (y * rest) ** 2


def _inner_rule(y: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """For entries before each node: how long before, and the weight of each node's own entries.

    The rule is tanh-sinh, since a stay's density may be infinite at 0, or over almost at once.
    """
    steps = np.arange(-33, 19) / 6
    share, rest = (special.expit(s * np.pi * np.sinh(steps)) for s in (1, -1))
    back, (points, weights) = y[:, None] * share, special.roots_sh_legendre(3)
    along = back[..., None] * points
    lag = back * (_slope(y[:, None, None] - along, y[::-1, None, None] + along) @ weights)
    basis = interpolate.BarycentricInterpolator(y, np.eye(_N))(y[:, None] * rest) / weight
    return lag, basis * (back * rest * np.pi * np.cosh(steps) / 6)[..., None]


_Y, _GAUSS = special.roots_sh_legendre(_N)
NODES, _WEIGHTS = special.betainc(3, 3, _Y), _GAUSS * _slope(_Y, _Y[::-1])
_LAG, _BASIS = _inner_rule(_Y, _GAUSS)


class Step(NamedTuple):
    """One panel. The first cohorts are always those of the states."""

    n_states: int
    state: Positions  # by cohort at its start
    spent: Floats  # by cohort: the time since entry
    stay: Floats  # by cohort: the chance of making no move
    arrive: Floats  # cohorts x (states, then new cohorts): the chance of being there at the end
    surface: Floats  # cohorts x nodes: the chance of becoming clinical
    die: Floats  # by cohort: the chance of any other end
    error: Floats  # by cohort
    kept: Positions  # the cohorts that go on; new ones come after them

    def forward(self, mass: Floats) -> Floats:
        """cohorts x any, from the start to the end."""
        arrived, k = self.arrive.T @ mass, self.n_states
        after = np.vstack([mass[self.kept] * self.stay[self.kept, None], arrived[k:]])
        after[:k] += arrived[:k]
        return after

    def backward(self, value: Floats) -> Floats:
        """cohorts x any: what is expected at the start of values that are had at the end."""
        before = self.arrive @ np.vstack([value[: self.n_states], value[len(self.kept) :]])
        before[self.kept] += self.stay[self.kept, None] * value[: len(self.kept)]
        return np.asarray(before)


class NaturalHistory:
    """Of one person, whose `rates` have one row. Nobody may leave a `clinical` state."""

    def __init__(self, rates: Rates, living: Flags, clinical: Flags) -> None:
        layout = rates.layout
        self.rates, self.layout, self.clinical, k = rates, layout, clinical, layout.n_states
        self.living = living
        self.remembers = np.isin(range(k), layout.source[layout.restarts[layout.hazard]])
        self.entered = np.flatnonzero(self.living & np.isin(range(k), layout.target))
        self.remembered = self.entered[self.remembers[self.entered]]

    def breaks(self, start: float) -> Floats:
        """The later ages at which some hazard is not smooth."""
        steps = [np.array([start])]
        while np.isfinite(steps[-1]).all():
            steps.append(self.rates.next_break(steps[-1]))
        return np.union1d(self.layout.cuts, np.concatenate(steps)[1:-1])

    @np.errstate(all="ignore")
    def _gathered(self, edge: int, age: Floats, spent: Floats, length: Floats) -> Floats:
        layout, h = self.layout, self.layout.hazard[edge]
        since = spent if layout.restarts[h] else age
        if np.isfinite([layout.opens[h], layout.closes[h]]).any():
            first = np.maximum(since, layout.opens[h])
            since, length = first, np.minimum(length - (first - since), layout.closes[h] - first)
        logs = layout.families[h].log_cumulative(since, length, *self.rates.arguments_of(h)[:, 0])
        return np.where(length > 0, np.exp(logs + self.rates.log_factor[0, h]), 0)

    def gathered(self, state: int, age: Floats, spent: Floats, length: Floats) -> Floats:
        """The cumulative hazard of leaving a state. The arguments broadcast."""
        edges = np.flatnonzero(self.layout.source == state).tolist()
        total = np.zeros(np.broadcast(age, spent, length).shape)
        return sum((self._gathered(edge, age, spent, length) for edge in edges), total)

    @np.errstate(all="ignore")
    def _exits(
        self, state: int, age: Floats, spent: Floats, length: Floats
    ) -> Iterator[tuple[int, Floats]]:
        """For each move out of a state: its target, and its density after `length`."""
        layout, gathered = self.layout, self.gathered(state, age, spent, length)
        for edge in np.flatnonzero(layout.source == state):
            h = layout.hazard[edge]
            time = (spent if layout.restarts[h] else age) + length
            logs = layout.families[h].log_hazard(time, *self.rates.arguments_of(h)[:, 0])
            acts = (layout.opens[h] < time) & (time <= layout.closes[h]) & (gathered < np.inf)
            density = np.exp(logs + self.rates.log_factor[0, h] - gathered)
            yield int(layout.target[edge]), np.where(acts, density, 0)

    def _first_moves(self, state: int, age: Floats, spent: Floats, width: Floats) -> Floats:
        """rows x (states x nodes): where and when a stay ends. The arguments are columns."""
        entries = np.zeros((max(len(age), len(spent)), self.layout.n_states, _N))
        for target, density in self._exits(state, age, spent, width * NODES):
            entries[:, target] += density * (width * _WEIGHTS)
        return entries.reshape(len(entries), -1)

    def _fates(self, ages: Floats, widths: Floats) -> Floats:
        """panels x (states x nodes) x fates: from an entry, to the columns of `arrive`, then those
        of `surface`, then any other end."""
        k, n_panels, inner = self.layout.n_states, len(ages), self.entered
        onward = np.zeros((n_panels, len(inner), _N, k, _N))
        fates = np.zeros((n_panels, k, _N, k + _N * len(self.remembered) + _N + 1))
        fates[:, self.clinical, :, -_N - 1 : -1] = np.eye(_N)
        fates[:, ~self.clinical & ~self.living, :, -1] = 1
        nodes, column, none = ages + widths * NODES, k, np.zeros(())
        for i, state in enumerate(inner.tolist()):
            lag = widths[..., None] * _LAG
            since = np.maximum(nodes[..., None] - lag, ages[..., None])
            for target, density in self._exits(state, since, none, lag):
                moved = (density.transpose(1, 0, 2) @ _BASIS).transpose(1, 2, 0)
                onward[:, i, :, target] += moved * (widths * _WEIGHTS)[:, None]
            stay = np.exp(-self.gathered(state, nodes, none, widths * NODES[::-1]))
            columns = column + np.arange(_N) if self.remembers[state] else state
            fates[:, state, np.arange(_N), columns] = stay
            column += _N * int(self.remembers[state])
        size, last = len(inner) * _N, fates.shape[-1]
        again = onward[:, :, :, inner].reshape(n_panels, size, size)
        own, fates[:, inner] = fates[:, inner].reshape(n_panels, size, last), 0
        own += onward.reshape(n_panels, size, k * _N) @ fates.reshape(n_panels, k * _N, last)
        found = np.linalg.solve(np.eye(size) - again, own) if again.any() else own
        fates[:, inner] = found.reshape(n_panels, len(inner), _N, last)
        return fates.reshape(n_panels, k * _N, last)

    def steps(self, edges: Floats, initial: Floats, spent: float) -> Iterator[tuple[Step, Floats]]:
        """Each step, with the cohorts' masses at its start. A mass may be lowered in place."""
        k, ages, widths = self.layout.n_states, edges[:-1, None], np.diff(edges)[:, None]
        fates, since = self._fates(ages, widths), ages - edges[0] + spent
        moves, gathered = np.zeros((len(ages), k, k * _N)), np.zeros((len(ages), k))
        for r in np.flatnonzero(self.living).tolist():
            moves[:, r] = self._first_moves(r, ages, since, widths)
            gathered[:, r] = self.gathered(r, ages, since, widths)[:, 0]
        ends = moves @ fates
        state, times, mass = np.arange(k), np.full(k, spent), initial * self.living
        for b, (age, width) in enumerate(zip(ages[:, None], widths[:, None], strict=True)):
            end, total = np.empty((len(state), fates.shape[2])), np.empty(len(state))
            end[:k], total[:k] = ends[b], gathered[b]
            for r in self.remembered.tolist() if len(state) > k else ():
                own = k + np.flatnonzero(state[k:] == r)
                end[own] = self._first_moves(r, age, times[own, None], width) @ fates[b]
                total[own] = self.gathered(r, age, times[own, None], width)[:, 0]
            leave, counted, stay = -np.expm1(-total), end.sum(axis=1), np.exp(-total)
            end = end / np.where(counted > 0, counted, 1)[:, None] * leave[:, None]
            left = mass * stay
            kept = np.arange(len(state))
            kept = kept[(kept < k) | (left > _FORGOTTEN * np.bincount(state, left)[state])]
            arrive, surface, die = end[:, : -_N - 1], end[:, -_N - 1 : -1], end[:, -1]
            step = Step(k, state, times, stay, arrive, surface, die, abs(counted - leave), kept)
            yield step, mass
            state, times, mass = self.after(step, width.item(), mass)

    def after(self, step: Step, width: float, mass: Floats) -> tuple[Positions, Floats, Floats]:
        """The cohorts at a step's end: their states, times since entry and masses."""
        fresh = np.tile(width * NODES[::-1], len(self.remembered))
        return (
            np.concatenate([step.state[step.kept], self.remembered.repeat(_N)]),
            np.concatenate([step.spent[step.kept] + width, fresh]),
            step.forward(mass[:, None])[:, 0],
        )
