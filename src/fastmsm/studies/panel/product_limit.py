"""The shares of the states over time, as a product of the shares of those at risk who moved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri

from fastmsm._kernels.interface import Ending, Flags, Floats, Positions
from fastmsm._kernels.product_limit import product_limit
from fastmsm.errors import DataError, DataWarning, ModelError, warn
from fastmsm.model.arguments import one_or_many
from fastmsm.studies.base import are_counts
from fastmsm.studies.panel.visits import Visits


def are_all_dated(visits: Visits) -> bool:
    """Whether each subject's state is known at all times between their first and last records."""
    changes = (np.diff(visits.true_state, prepend=-1) != 0) & ~visits.is_first
    undated = (visits.ending == Ending.VISIT) & changes & ~visits.resumes
    return visits.born_in is None and not (undated.any() or (visits.true_state < 0).any())


def occupancy_seen(
    visits: Visits,
    times: Any,
    start: float | None = None,
    by: str | Sequence[str] | None = None,
    from_state: object = None,
    level: float | None = 0.95,
    weights: str | None = None,
) -> pd.DataFrame:
    """`aalen_johansen` of records that `are_all_dated`."""
    states, times = visits.model.states, _checked_times(times, start)
    if level is not None and not 0 < level < 1:
        raise ModelError(f"level must be between 0 and 1, as in 0.95, not {level!r}.")
    if weights not in (None, "frequency", "survey"):
        raise ModelError(f'weights must be "frequency" or "survey", not {weights!r}.')
    counts = are_counts(visits.weight) if weights is None else weights == "frequency"
    first = None if from_state is None else visits.model.state_index(from_state, "from_state")
    stays, tables = _Stays.of(visits, counts), []
    for group, members in _groups(visits, one_or_many(by)):
        own = stays.where(members[stays.subject])
        estimate, variance = own.occupancy(len(states), times, start, first)
        columns = {"state": np.repeat(states, len(times)), "time": np.tile(times, len(states))}
        table = pd.DataFrame(group | columns | {"estimate": estimate.T.ravel().clip(0, 1)})
        if level is not None:
            table["se"] = np.sqrt(variance.T.ravel().clip(0))
            table["lower"], table["upper"] = _limits(table["estimate"], table["se"], level)
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def _checked_times(times: Any, start: object) -> Floats:
    try:
        given = np.array([*one_or_many(times), 0 if start is None else start], dtype=float)
    except (TypeError, ValueError):
        given = np.array([np.nan])
    if given.ndim != 1 or np.isnan(given).any():
        raise ModelError("times and start must be numbers, on the study's clock.")
    if start is not None and (given < given[-1]).any():
        raise ModelError(f"times must not be before start={start}.")
    return given[:-1]


def _groups(visits: Visits, by: list[str]) -> list[tuple[dict[Any, Any], Flags]]:
    """Each group's values, and by subject whether they are in it."""
    table, n = visits.table, len(visits.weight)
    if not by:
        return [({}, np.ones(n, bool))]
    names = [table.resolve(name) for name in by]
    if clashes := {"state", "time", "estimate", "se", "lower", "upper"}.intersection(names):
        raise ModelError(f"by={clashes.pop()!r} would clash with a column of the table. Rename it.")
    first = table.frame[names].take(visits.row[visits.is_first]).reset_index(drop=True)
    if lacking := int(first.isna().any(axis=1).sum()):
        warn(f"{lacking} subjects are left out for a missing value in by={by}.", DataWarning)
    return [
        (dict(zip(names, values, strict=True)), np.bincount(part.index, minlength=n) > 0)
        for values, part in first.groupby(names, observed=True)
    ]


def _limits(estimate: Any, se: Any, level: float) -> tuple[Any, Any]:
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = ndtri((1 + level) / 2) * se / (estimate * (1 - estimate))
        limits = expit(logit(estimate) - reach), expit(logit(estimate) + reach)
    lower, upper = (limit.where((estimate > 0) & (estimate < 1), estimate) for limit in limits)
    return lower, upper


@dataclass(frozen=True, eq=False)
class _Stays:
    """Each from one record to the next."""

    subject: Positions
    source: Positions
    target: Positions  # the source again, if it ends with no move
    start: Floats
    stop: Floats
    weight: Floats
    square: Floats  # what it adds to variances

    @classmethod
    def of(cls, visits: Visits, counts: bool) -> _Stays:
        to = np.flatnonzero(~visits.is_first & ~visits.resumes)
        state, time, subject = visits.true_state.astype(np.intp), visits.time, visits.subject[to]
        weight = visits.weight[subject]
        ends = state[to - 1], state[to], time[to - 1], time[to]
        stays = cls(subject.astype(np.intp), *ends, weight, weight if counts else weight**2)
        return stays.where((stays.stop > stays.start) | (stays.source != stays.target))

    def where(self, chosen: Flags) -> _Stays:
        return _Stays(*(getattr(self, each.name)[chosen] for each in fields(self)))

    def occupancy(
        self, k: int, times: Floats, start: float | None, first: int | None
    ) -> tuple[Floats, Floats]:
        """times x states: the estimates and their variances."""
        earliest = self.start.min(initial=np.inf)
        begins = earliest if start is None else start
        clock = np.unique(np.concatenate([self.start, self.stop, [begins]]))
        enters, leaves, turns = self._turns(clock, earliest)
        zero = turns * np.searchsorted(clock, begins) + (turns - 1) * (begins > earliest)
        present = (enters <= zero) & (leaves > zero)
        if first is None and not present.any():
            raise DataError(f"Nobody was followed at time {begins:g}. Give another start=.")
        shares, covariance = self._initial(k, present, first)
        moves = np.flatnonzero((self.source != self.target) & (leaves > zero))
        keys = (leaves[moves] * k + self.source[moves]) * k + self.target[moves]
        keys, which = np.unique(keys, return_inverse=True)
        when, source, target = keys // k**2, keys // k % k, keys % k
        sums = np.array([self.weight, self.square])
        moved = np.array([np.bincount(which, row[moves], len(keys)) for row in sums], dtype=float)
        at_risk = np.empty_like(moved)
        for state in np.unique(source):
            own, then = self.source == state, when[source == state]
            later = (_from(edge[own], sums[:, own], then) for edge in (leaves, enters))
            at_risk[:, source == state] = next(later) - next(later)
        offsets = np.flatnonzero(np.diff(when, prepend=-1, append=-1) | (len(when) == 0))
        order = np.argsort(times)
        stops = np.searchsorted(clock[when[offsets[:-1]] // turns], times[order], side="right")
        at_risk = np.maximum(at_risk, moved)  # against rounding
        found = product_limit(shares, covariance, offsets, source, target, moved, at_risk, stops)
        estimate, variance = (values[np.argsort(order)] for values in found)
        may_move = estimate[:, np.unique(self.source)].sum(axis=1) > 1e-12
        unknown = (times < begins) | ((times > self.stop.max(initial=-np.inf)) & may_move)
        estimate[unknown] = variance[unknown] = np.nan
        return estimate, variance

    def _turns(self, clock: Floats, earliest: float) -> tuple[Positions, Positions, int]:
        """When each stay opens and closes, as whole numbers, and how many of those a time has.

        A subject's moves at one time take turns that end with everyone else's. Whoever enters the
        study does so after those, unless at its very start.
        """
        follows = (np.diff(self.subject, prepend=-1) == 0) & (self.start == np.roll(self.stop, 1))
        tied = follows & (self.start == self.stop)
        lasts = np.flatnonzero(~np.append(tied[1:], False)[: len(tied)])
        position = np.arange(len(tied))
        early = lasts[np.searchsorted(lasts, position)] - position
        turns = int(early.max(initial=0)) + 2
        leaves = turns * np.searchsorted(clock, self.stop) + turns - 1 - early
        enters = turns * np.searchsorted(clock, self.start) + (turns - 1) * (self.start > earliest)
        enters = np.where(follows, np.roll(leaves, 1), enters)
        # A late entrant's moves at entry only say where they enter.
        late = (self.start > earliest) & ~follows
        at_entry = np.maximum.accumulate(np.where(follows, 0, position))
        unseen = late[at_entry] & (self.start == self.start[at_entry])
        enters[unseen] = np.maximum(enters, enters[at_entry])[unseen]
        empty = leaves <= enters
        return np.where(empty, -1, enters), np.where(empty, -1, leaves), turns

    def _initial(self, k: int, present: Flags, first: int | None) -> tuple[Floats, Floats]:
        if first is not None:
            return np.eye(k)[first], np.zeros((k, k))
        weight, square = (
            np.bincount(self.source[present], w[present], k) for w in (self.weight, self.square)
        )
        shares = weight / weight.sum()
        errors = (np.eye(k) - shares) / weight.sum()
        return shares, errors.T @ (square[:, None] * errors)


def _from(edges: Positions, weights: Floats, turns: Positions) -> Floats:
    """Each row's sum of the weights whose edge is at or after each turn."""
    order = np.argsort(edges)
    sums = np.cumsum(np.pad(weights[:, order], [(0, 0), (0, 1)])[:, ::-1], axis=1)[:, ::-1]
    return sums[:, np.searchsorted(edges[order], turns)]
