"""Occupancy, expected time and expected moves when clocks restart, on any graph and to any end.

The compiled kernel works them out for both engines. It is run on finer and finer grids until two
agree. With no end, `renewal` has an exact way for most models; the rest are followed until nobody
is left, or until what is still to come is a geometric series.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fastmsm._kernels import semi_markov
from fastmsm._kernels.interface import Floats, Layout
from fastmsm._kernels.plan import plan_for
from fastmsm._kernels.semi_markov.plan import StayPlan
from fastmsm.likelihood.threads import in_order
from fastmsm.model.rates import Rates
from fastmsm.prediction import renewal
from fastmsm.prediction.long_run import geometric_limit
from fastmsm.prediction.propagation import People
from fastmsm.prediction.spans import first_span

# Between two grids, of which the finer is then good to a tenth of it.
_AGREEMENT = 2e-8
_NEGLIGIBLE = 1e-13  # a share of people
_LADDER = 4.0 ** np.arange(23, 27)  # times the first span: the ends that stand for infinity

_idle: WeakKeyDictionary[Layout, list[Any]] = WeakKeyDictionary()


def solve(
    what: str, layout: Layout, phi: Floats, people: People, engine: str, threads: int
) -> Floats:
    """By row: the "occupancy" at the end or the "time" up to it, by state, or "moves" by hazard."""
    width = layout.n_hazards if what == "moves" else layout.n_states
    found, known = np.full((len(people), width), np.nan), ~np.isnan(people.initial).any(axis=1)
    exact = known & np.isinf(people.end) & renewal.suits(layout, people)
    if exact.any():
        found[exact] = renewal.solve(what, layout, phi, people.take(exact), engine, threads)
    if (rest := known & ~exact).any():
        found[rest] = _followed(what, layout, phi, people.take(rest), threads)
    return found


def _followed(what: str, layout: Layout, phi: Floats, people: People, threads: int) -> Floats:
    """Rows that differ only in their ends are one person, who is followed once."""
    entered = people.start if people.entered is None else people.entered
    changes = [part for change in people.changes for part in change]
    traits = np.vstack([people.initial.T, people.start, entered, people.z, *changes])
    _, firsts, person = np.unique(traits, axis=1, return_index=True, return_inverse=True)
    rates, start = Rates.of(layout, phi, people.z[:, firsts]), people.start[firsts]
    spans = np.minimum(first_span(rates, start), first_span(rates, start - entered[firsts]))
    spans = np.maximum(spans, 1e-9 * abs(start))
    groups = np.split(np.argsort(person, kind="stable"), np.cumsum(np.bincount(person))[:-1])

    def follow(i: int) -> Floats:
        with _forecasts(layout) as kernel:
            return _Person(what, layout, kernel, phi, people.take(groups[i]), spans[i]).values()

    found = np.vstack(in_order(follow, range(len(groups)), threads if len(groups) > 8 else 1))
    return found[np.argsort(np.concatenate(groups))]


@contextmanager
def _forecasts(layout: Layout) -> Iterator[Any]:
    idle = _idle.setdefault(layout, [])
    try:
        kernel = idle.pop()
    except IndexError:
        kernel = semi_markov.build_for().Forecasts(layout, StayPlan(layout, forecasts=True), None)
    yield kernel
    idle.append(kernel)


class _Person:
    """One person's rows."""

    def __init__(
        self, what: str, layout: Layout, kernel: Any, phi: Floats, rows: People, span: float
    ) -> None:
        self.what, self.layout, self.kernel, self.phi = what, layout, kernel, phi
        self.rows, self.span, self.start = rows, span, float(rows.start[0])

    def values(self) -> Floats:
        ends = self.rows.end
        width = self.layout.n_hazards if self.what == "moves" else self.layout.n_states
        found = np.zeros((len(ends), width))
        if self.what == "occupancy":
            found[:] = self.rows.initial
        if (later := (ends > self.start) & (ends < np.inf)).any():
            times, place = np.unique(ends[later], return_inverse=True)
            unit = times[:, None] - self.start if self.what == "time" else 1.0
            found[later] = _refined(lambda level: self._at(times, level), unit)[place]
        if np.isinf(ends).any():
            found[np.isinf(ends)] = _refined(self._limit, self.span if self.what == "time" else 1)
        return found

    def _at(self, times: Floats, level: int) -> tuple[Floats, Floats]:
        """Times x columns, and by time the share of people whom the grid has lost or made up."""
        rows, layout, graph = self.rows, self.layout, plan_for(self.layout)
        edges, z = [self.start], [rows.z[:, 0]]
        for when, values in rows.changes:
            if when[0] <= edges[-1]:
                z[-1] = values[:, 0]
            elif when[0] < times[-1]:
                edges, z = [*edges, when[0]], [*z, values[:, 0]]
        found = self.kernel.follow(
            self.phi,
            rows.initial[0],
            self.start if rows.entered is None else rows.entered[0],
            np.array([*edges, times[-1]]),
            np.column_stack(z),
            times,
            min(self.span, times[0] - self.start),
            level,
        )
        found[found < 1e-250] = 0  # the kernel's stand-in for the log of 0
        k, since = layout.n_states, times[:, None] - self.start
        absorbing = np.diff(graph.first_out) == 0
        first, into = rows.initial[0] * absorbing, np.eye(k)[graph.target] * absorbing
        occupancy = found[:, 0, :k] + first + found[:, 1, k:] @ into
        lost = occupancy.sum(axis=1) - rows.initial[0].sum()
        if self.what == "time":
            return found[:, 1, :k] + first * since + found[:, 2, k:] @ into, lost
        moves = found[:, 1, k:] @ np.eye(layout.n_hazards)[graph.hazard]
        return moves if self.what == "moves" else occupancy, lost

    def _limit(self, level: int) -> tuple[Floats, Floats]:
        last = max([self.start, *(when[0] for when, _ in self.rows.changes), *self.layout.cuts])
        values, lost = self._at(self.start + max(self.span, last - self.start) * _LADDER, level)
        gains = np.diff(values, axis=0)
        before, limit = geometric_limit(values[2:], gains[1:], gains[:-1])
        steady = abs(limit - before) <= _AGREEMENT * abs(limit) + _NEGLIGIBLE
        limit = np.where(steady, np.maximum(limit, 0), np.nan)
        if self.what != "occupancy":
            endless = (gains[1:] >= (1 - 1e-6) * gains[:-1]).all(axis=0)
            limit[endless & (gains[-1] > _AGREEMENT * values[-1])] = np.inf
        return limit[None], lost[-1:]


def _refined(at_level: Callable[[int], tuple[Floats, Floats]], unit: Floats | float) -> Floats:
    """Each value from the first grid that agrees with the one before; NaN if none does."""
    before, _ = at_level(0)
    found, done = np.full(before.shape, np.nan), np.zeros(len(before), dtype=bool)
    for level in range(1, semi_markov.build_for().levels):
        values, lost = at_level(level)
        with np.errstate(invalid="ignore"):
            close = abs(values - before) <= _AGREEMENT * values + _NEGLIGIBLE * unit
        close |= values == before
        good = ~done & (abs(lost) <= _AGREEMENT)
        found[good] = np.where(close, values, np.nan)[good]
        done |= good & (close | (np.isnan(values) & np.isnan(before))).all(axis=1)
        if ((done | np.isnan(lost)).all() and level > 1) or done.all():  # finer would give up too
            break
        before = values
    return found
