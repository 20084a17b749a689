"""Observed against expected prevalence in a panel.

Nobody's state is known between visits, so both sides describe the state *as last recorded*. Each
is an Aalen-Johansen product over the people being followed: one of the changes that were recorded,
the other of their forecasts from the earlier records. Late entry, drop-out, uneven visits and
misreading then act on both alike. With common visits and no drop-out, the first is the plain count.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError
from fastmsm.model.parameters import Parameters
from fastmsm.studies.forecasts import Cuts, normalised
from fastmsm.studies.panel.runs import following, latest
from fastmsm.studies.panel.steps import Steps, Stretches
from fastmsm.studies.panel.visits import Visits

_MOST_VISIT_TIMES = 30  # with more, visits are uneven, and the default times are a grid
_GRID = 21
_BLOCK = 2**21  # numbers in the matrices that are held at once


class _Changes(NamedTuple):
    """At each time, the weights `source` go to `target`. Both have a last column for outside."""

    time: Floats
    source: Floats
    target: Floats
    is_hazard: Floats  # 1 where `target` is a cumulative hazard and not a probability


def prevalence(visits: Visits, parameters: Parameters, engine: str, x: Floats, times: Any) -> Any:
    """A row for each time and state."""
    times = _default_times(visits) if times is None else _checked_times(times)
    cohort, states = _Cohort(Steps(visits, parameters, engine), x), visits.model.states
    table = pd.DataFrame({"time": np.repeat(times, len(states)), "state": states * len(times)})
    counts = {
        "observed": cohort.counts(cohort.recorded(), times),
        "expected": cohort.counts(cohort.forecast(times), times),
    }
    for name, count in counts.items():
        count[times > visits.time.max()] = np.nan
        table[name] = count.ravel()
    for name, count in counts.items():
        total = count.sum(axis=1, keepdims=True)
        table[f"{name}_share"] = (count / np.where(total > 0, total, np.nan)).ravel()
    table["followed"] = np.repeat(cohort.followed(times), len(states))
    return table


class _Cohort:
    """The subjects, by their state as last recorded."""

    def __init__(self, steps: Steps, x: Floats) -> None:
        visits, self.steps, self.phi = steps.visits, steps, steps.parameters.to_phi(x)
        found = steps.filter(self.phi)
        self.before, self.chances = found.before, steps.readings(x, found.after)
        self.weight = visits.weight[visits.subject]
        self.state = normalised(visits.codes.members[visits.code].astype(float))
        self.state[steps.record] = steps.seen(found, self.chances)
        # Records at one time follow each other by a hair, so that each starts from the last.
        tied = (visits.time == visits.since) & ~visits.is_first
        rank = np.arange(len(tied)) - latest(~tied)
        hair = 1e-12 * abs(visits.time).max()
        self.slack, self.end = (
            hair * (rank.max() + 0.5),
            steps.chains.end + hair * rank[steps.record],
        )
        self.start = steps.chains.start + hair * rank[steps.earlier]
        # Whoever is watched from birth is in the cohort from then on; the rest join at a first row.
        self.joins = steps.is_entry & ~steps.is_at_risk
        self.from_birth = steps.is_entry & steps.is_at_risk
        self.source = np.where(steps.is_entry[:, None], self.before, self.state[steps.earlier])
        self.source *= (self.weight[steps.record] * ~self.joins)[:, None]

    def recorded(self) -> _Changes:
        seen = self.state[self.steps.record]
        return _joined(self._entries(seen), _within(self.end, self.source, seen))

    def forecast(self, times: Floats) -> _Changes:
        steps, seen = self.steps, self.state[self.steps.record]
        chances = np.where((steps.is_move | steps.hides_move)[:, None], seen, self.chances)
        visit = ~(steps.is_move & steps.is_at_risk)
        stretches = Stretches.of(steps, Cuts(np.unique(times), np.empty(0)))
        hazards = stretches.hazards(steps, self.phi, self.before)
        return _joined(
            self._entries(chances),
            _within(self.end[visit], self.source[visit], chances[visit]),
            _within(stretches.middle, self.source[stretches.step], hazards, is_hazard=1),
        )

    def _entries(self, outcome: Floats) -> _Changes:
        steps, visits = self.steps, self.steps.visits
        given = np.flatnonzero(visits.is_first & visits.is_conditioned_on & ~visits.is_measured)
        joining, born = steps.record[self.joins], steps.record[self.from_birth]
        time = np.concatenate([visits.time[given], visits.time[joining], np.zeros(len(born))])
        state = np.vstack([self.state[given], outcome[self.joins], self.before[self.from_birth]])
        source = np.zeros((len(time), steps.k + 1))
        source[:, -1] = self.weight[np.concatenate([given, joining, born])]
        return _Changes(time, source, np.pad(state, [(0, 0), (0, 1)]), np.zeros(len(time)))

    def followed(self, times: Floats) -> Floats:
        """How many have joined by each time and have a record then or later."""
        visits = self.steps.visits
        first, last = visits.time[visits.is_first], visits.time[following(visits.is_first)]
        first[visits.subject[self.steps.record[self.from_birth]]] = 0
        joined = _running_sum(first, visits.weight, "right")(times)
        return np.asarray(np.maximum(joined - _running_sum(last, visits.weight)(times), 0))

    def counts(self, changes: _Changes, times: Floats) -> Floats:
        """times x states."""
        k = self.steps.k
        began, ended = (_running_sum(t, self.source) for t in (self.start, self.end))
        moments, moment = np.unique(changes.time, return_inverse=True)
        order = np.argsort(moment, kind="stable")
        reached = np.searchsorted(moments, times + self.slack, side="right")
        blocks = np.arange(0, reached.max(), max(_BLOCK // (k + 1) ** 2, 1))
        edges = np.unique(np.concatenate([[0], blocks, reached]))
        counts = [np.eye(k + 1)[k]]
        for (first, stop), part in zip(
            pairwise(edges),
            np.split(order, np.searchsorted(moment[order], edges[1:])),
            strict=False,
        ):
            now = moments[first:stop]
            at_risk = np.maximum(began(now) - ended(now), 1e-9 * self.weight.min())
            own = _Changes(*(column[part] for column in changes))
            counts.append(counts[-1] @ _product(_factors(own, moment[part] - first, at_risk)))
        return np.asarray(np.array(counts)[np.searchsorted(edges, reached), :k].clip(0))


def _within(time: Floats, source: Floats, target: Floats, is_hazard: float = 0) -> _Changes:
    source, target = (np.pad(side, [(0, 0), (0, 1)]) for side in (source, target))
    return _Changes(time, source, target, np.full(len(time), is_hazard, dtype=float))


def _joined(*parts: _Changes) -> _Changes:
    return _Changes(*map(np.concatenate, zip(*parts, strict=True)))


def _running_sum(time: Floats, values: Floats, side: Any = "left") -> Any:
    """A function of times: the sum of the values before each, or with "right", up to each."""
    order = np.argsort(time)
    time, sums = time[order], np.cumsum(np.insert(values[order], 0, 0, axis=0), axis=0)
    return lambda times: sums[np.searchsorted(time, times, side)]


def _factors(changes: _Changes, moment: Any, at_risk: Floats) -> Floats:
    """moments x states x states: where each state's count goes. Outside is a last state that
    keeps its 1, so that its row adds those who join."""
    n, k = at_risk.shape
    flows = np.zeros((n, 2, k + 1, k + 1))
    for state in range(k + 1):
        at = np.flatnonzero(changes.source[:, state])
        where: Any = moment[at], changes.is_hazard[at].astype(int), state
        np.add.at(flows, where, changes.source[at, state, None] * changes.target[at])
    diagonal = np.arange(k)
    flows[:, :, diagonal, diagonal] = 0
    flows[:, :, :k] /= at_risk[:, None, :, None]
    factors, hazards = flows[:, 0], flows[:, 1]
    total = np.maximum(hazards.sum(axis=2, keepdims=True), 1e-300)
    factors += hazards * (-np.expm1(-total) / total)
    factors[:, diagonal, diagonal] = 1 - factors[:, :k].sum(axis=2)
    factors[:, k, k] = 1
    return factors


def _product(matrices: Floats) -> Floats:
    """In their order, by pairs."""
    while len(matrices) > 1:
        even = len(matrices) // 2 * 2
        matrices = np.concatenate([matrices[:even:2] @ matrices[1:even:2], matrices[even:]])
    return np.asarray(matrices[0])


def _default_times(visits: Visits) -> Floats:
    looks = visits.time[visits.is_first | ~(visits.ending > 1)]
    if 1 < len(np.unique(looks)) <= _MOST_VISIT_TIMES:
        return np.unique(looks)
    # The last few subjects would move the curves a long way.
    return np.unique(np.linspace(visits.time.min(), np.quantile(visits.time, 0.99), _GRID))


def _checked_times(given: Any) -> Floats:
    try:
        times = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        times = np.array([np.nan])
    if times.ndim != 1 or not times.size or not np.isfinite(times).all():
        raise ModelError(f"times must be one or more finite numbers, as in [1, 5], not {given!r}.")
    return times
