"""A panel's steps from record to record: the filter of true states, and the time at risk."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Ending, Flags, Floats, Layout, Order, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.chains import beginnings, carried, require_tolerance
from fastmsm.likelihood.layouts import Edge, layout_of, state_layout
from fastmsm.likelihood.threads import kernel_for
from fastmsm.model.parameters import Parameters
from fastmsm.studies.forecasts import Cuts, as_read, normalised, shared_out
from fastmsm.studies.panel.chains import chain_watches, may_enter, visit_chains
from fastmsm.studies.panel.visits import Visits

# Within a stretch, timed moves are taken to keep their shares of the hazard, and their timing to
# say nothing of the parameters. Both errors fall with the square of the number in a step.
_STRETCHES, _STRETCHES_IF_COMPETING = 4, 8


class Filtered(NamedTuple):
    """steps x states: the chances of the true state."""

    before: Floats  # at the step's start
    after: Floats  # at its end, given only whether that was a visit or a timed move
    known: Floats  # and given its record


def _in_proportion(logs: Floats) -> Floats:
    logs = np.nan_to_num(logs, nan=-1e300, neginf=-1e300)
    return normalised(np.exp(logs - np.maximum(logs.max(axis=1, keepdims=True), -1e299)))


class Steps:
    """The steps from each record of a panel to the next, and the filter that runs along them."""

    def __init__(self, visits: Visits, parameters: Parameters, engine: str) -> None:
        self.visits, self.parameters, self.engine = visits, parameters, engine
        self.chains, self.record = visit_chains(visits, parameters)
        self.k, self.earlier = len(visits.model.states), visits.earlier[self.record]
        self.is_entry = visits.is_first[self.record]
        self.members = visits.codes.members[visits.code[self.record]]
        self.had = visits.codes.members[visits.code[self.earlier]]
        if visits.born_in is not None:
            self.had[self.is_entry] = np.arange(self.k) == visits.born_in
        # By kind of step: the states whose entries it would have dated. Before a first row,
        # exact=True sees nothing.
        sets, watch = visits.watches
        self.sets = np.vstack([sets | (visits.timed & visits.absorbing), np.zeros(self.k, bool)])
        unwatched = self.is_entry & ~visits.sees_all[self.record] & visits.timed.all()
        self.kind = np.where(unwatched, len(sets), watch[self.record])
        if len(sets) > 1 and not visits.model.is_markov:
            self._keep_to_one_kind()
        self.timed = np.flatnonzero(self.sets[np.unique(self.kind)].any(axis=0))
        changed = (self.chains.ending == Ending.EITHER) & ~(self.members & self.had).any(axis=1)
        self.is_move: Flags = (self.chains.ending == Ending.MOVE) | changed
        self._refuse_uncountable()

    def _keep_to_one_kind(self) -> None:
        """With memory a forecast takes its whole chain through one layout."""
        own = np.repeat(chain_watches(self.visits), np.diff(self.chains.offsets))
        later = np.setdiff1d(np.flatnonzero(own != self.kind), self.chains.offsets)
        differs = self.sets[own[later]] != self.sets[self.kind[later]]
        if (differs & may_enter(self.visits, self.record[later])).any():
            raise ModelError(
                "With reset=, phases= or stayers=, records can't be forecast where what is dated "
                "changes during a stay. Compare the fit with a richer one, by fm.compare."
            )
        self.kind[later] = own[later]

    def _refuse_uncountable(self) -> None:
        visits, dated = self.visits, self.sets[self.kind]
        if visits.sees_all.any() and (
            visits.model.misread or (visits.code == visits.codes.blank).any()
        ):
            raise ModelError(
                "Where every move is seen but states are misread or blank, a row can't be told to "
                "be a move or a visit, so there is nothing to count. List the exactly timed "
                "states, as in exact=[3]."
            )
        lasts = self.chains.end > self.chains.start
        found = ~(
            self.members & (self.had | ~(dated | visits.timed & ~self.is_entry[:, None]))
        ).any(axis=1)
        found &= visits.by_then[visits.code[self.record]] | ~(self.members & ~dated).any(axis=1)
        odd = np.where(self.is_move, (self.members & ~dated).any(axis=1), found & lasts)
        if odd.any():
            raise ModelError(
                f"Some entries to state {visits.named(self.members[odd.argmax()])} are dated and "
                "others need not be, so there is no time at risk to set them against. Compare the "
                "fit with a richer one instead, by fm.compare."
            )

    @cached_property
    def layouts(self) -> list[Layout]:
        """By kind. Each timed state has a twin after the model's states, where those who enter
        it during the step stay."""
        twin = self.k + np.searchsorted(self.timed, np.arange(self.k))
        moves, landing = self.visits.model.transitions, state_layout(self.parameters).landing
        layouts = []
        for dated in self.sets & np.isin(range(self.k), self.timed):
            target = np.where(dated, twin, np.arange(self.k)).tolist()
            edges = [Edge(i, move.source, target[move.target]) for i, move in enumerate(moves)]
            layout = layout_of(self.parameters, self.k + len(self.timed), edges)
            layouts.append(replace(layout, landing=landing))
        return layouts

    def carry(self, phi: Floats, before: Floats, steps: Positions, until: Floats) -> Floats:
        """The chances at these times within the steps: of the states, then of the twins."""
        result = np.pad(before, [(0, 0), (0, len(self.timed))])
        for kind in np.flatnonzero(np.bincount(self.kind[steps])):
            at, layout = np.flatnonzero(self.kind[steps] == kind), self.layouts[kind]
            if self.visits.model.is_markov:
                start, z = self.chains.start[steps[at]], self.chains.z[:, steps[at]]
                result[at] = carried(layout, self.engine, phi, result[at], start, until[at], z)
            else:
                result[at] = self._by_ratios(phi, layout, steps[at], until[at], Ending.VISIT)
        return result

    def _by_ratios(
        self, phi: Floats, layout: Layout, steps: Positions, until: Floats, ending: Ending
    ) -> Floats:
        """With memory no vector sums up the past, so each chance is that of a whole history."""
        chains, n = self.chains, layout.n_states
        chain = np.searchsorted(chains.offsets, steps, side="right") - 1
        part = beginnings(chains, chain, steps + 1 - chains.offsets[chain])
        table = np.vstack([np.pad(part.table, [(0, 0), (0, n - self.k)]), np.eye(n)])
        last = part.offsets[1:] - 1
        part.end[last], part.ending[last], part.given[last] = until, ending, -1
        part.y[: len(self.visits.model.outcomes), last] = np.nan
        logs = np.full((len(steps), n), -np.inf)
        with kernel_for(layout, self.engine) as kernel:
            for state in range(n if ending is Ending.VISIT else self.k):
                part.outcome[last] = len(part.table) + state
                found = kernel.contributions(replace(part, table=table), phi, Order.VALUE)
                require_tolerance(found.missed)
                logs[:, state] = found.loglik
        return _in_proportion(logs)

    def filter(self, phi: Floats) -> Filtered:
        chains, found = self.chains, Filtered(*np.zeros((3, len(self.record), self.k)))
        first, factors = chains.log_factors(phi)
        steps, stops = chains.offsets[:-1].astype(np.intp), chains.offsets[1:]
        vectors = np.exp(first)
        while steps.size:
            found.before[steps] = vectors = normalised(vectors)
            reached = self.carry(phi, vectors, steps, chains.end[steps])
            vectors, moved = reached[:, : self.k].copy(), self.is_move[steps]
            if moved.any():
                vectors[moved] = self._moved(phi, vectors[moved], steps[moved])
            found.after[steps] = vectors
            vectors[:, self.timed] += reached[:, self.k :] * self.hides_move[steps, None]
            with np.errstate(divide="ignore"):
                found.known[steps] = vectors = _in_proportion(np.log(vectors) + factors[steps])
            going = steps + 1 < stops
            vectors, steps, stops = vectors[going], steps[going] + 1, stops[going]
        return found

    def _moved(self, phi: Floats, vectors: Floats, steps: Positions) -> Floats:
        if (self.members[steps].sum(axis=1) == 1).all() and not self.visits.model.misread:
            return self.members[steps].astype(float)
        layout, end = self.layouts[self.kind[steps[0]]], self.chains.end[steps]
        if not self.visits.model.is_markov:
            return self._by_ratios(phi, layout, steps, end, Ending.MOVE)[:, : self.k]
        with kernel_for(layout, self.engine) as kernel:
            hazards = kernel.hazards(phi, end, np.ascontiguousarray(self.chains.z[:, steps])).value
        flows = vectors[:, layout.source] * hazards[:, layout.hazard]
        return np.asarray(flows @ np.eye(self.k)[layout.landing])

    @cached_property
    def hides_move(self) -> Flags:
        """The steps whose code leaves it open whether a timed move was made, or when."""
        visits = self.visits
        fresh = self.members & ~self.had & visits.timed & visits.absorbing
        is_visit = self.chains.ending == Ending.VISIT
        return np.asarray(fresh.any(axis=1) & is_visit & ~self.is_entry)

    @cached_property
    def is_at_risk(self) -> Flags:
        """The steps in which a timed move would have been seen. A record that is conditional on
        some states was made by someone who lived to make it."""
        hidden = self.hides_move | (self.chains.given >= 0)
        lasts = (self.chains.end > self.chains.start) | self.is_move
        return np.asarray(self.sets[self.kind].any(axis=1) & ~hidden & lasts)

    def readings(self, x: Floats, after: Floats) -> Floats:
        """steps x states: the chance of recording each state."""
        visits = self.visits
        true = normalised(after * ~(visits.is_selected[self.record, None] & visits.truncated))
        as_it_is = visits.confirmed[self.record] | self.is_move
        return np.where(
            as_it_is[:, None], true, as_read(true, self.parameters, x, visits.z[:, self.record])
        )

    @cached_property
    def is_inferred(self) -> Flags:
        """The steps whose measurements stand in for a state."""
        visits = self.visits
        vague: Flags = self.members.sum(axis=1) > 1
        return (visits.is_measured & visits.confirmed)[self.record] & vague

    def seen(self, found: Filtered, chances: Floats) -> Floats:
        """steps x states: what was recorded, shared among the states that it may mean."""
        return np.where(self.is_inferred[:, None], found.known, shared_out(self.members, chances))


@dataclass(frozen=True, eq=False)
class Stretches:
    """The time at risk of timed moves, cut into pieces and wherever a band may end."""

    step: Positions
    opens: Floats
    closes: Floats

    @classmethod
    def of(cls, steps: Steps, cuts: Cuts) -> Stretches:
        at_risk = np.flatnonzero(steps.is_at_risk)
        start, end = steps.chains.start[at_risk, None], steps.chains.end[at_risk, None]
        count = _STRETCHES_IF_COMPETING if len(steps.timed) > 1 else _STRETCHES
        parts = np.linspace(0, 1, count + 1)
        parts = np.where(start == 0, parts**2, parts)  # hazards change fastest just after time 0
        own = np.clip(np.hstack([start + parts * (end - start), start + cuts.interval]), start, end)
        first, stop = (np.searchsorted(cuts.time, time[:, 0]) for time in (start, end))
        crossing = np.repeat(at_risk, stop - first)
        crossed = np.repeat(stop - np.cumsum(stop - first), stop - first) + np.arange(len(crossing))
        step = np.concatenate([np.repeat(at_risk, own.shape[1]), crossing])
        edge = np.concatenate([own.ravel(), cuts.time[crossed]])
        order = np.lexsort((edge, step))
        step, edge = step[order], edge[order]
        # A sliver past a cut is rounding, and would put a move in a band with no time at risk.
        sliver = 1e-8 * (steps.chains.end - steps.chains.start)[step[1:]]
        at = np.flatnonzero((np.diff(step) == 0) & (np.diff(edge) > sliver))
        # A move at the time of the record before has no time at risk, but counts all the same.
        at_once = at_risk[(end == start)[:, 0]]
        step, opens, closes = (
            np.append(a, b)
            for a, b in zip(
                (step[at], edge[at], edge[at + 1]),
                (at_once, *[steps.chains.end[at_once]] * 2),
                strict=True,
            )
        )
        return cls(step, opens, closes)

    @property
    def middle(self) -> Floats:
        return (self.opens + self.closes) / 2

    @property
    def is_last(self) -> Flags:
        return np.asarray(np.diff(self.step, append=-1) != 0)

    def hazards(self, steps: Steps, phi: Floats, before: Floats) -> Floats:
        """stretches x states: the cumulative hazard of timed entry, given the earlier records."""
        reached = steps.carry(phi, before[self.step], self.step, self.closes)
        entered = reached[:, steps.k :]
        gone = np.minimum(entered.sum(axis=1), 0.5)
        stayed = np.maximum(reached[:, : steps.k].sum(axis=1), 1e-300)
        total = np.where(gone < 0.5, -np.log1p(-gone), -np.log(stayed))
        hazards = np.zeros((len(self.step), steps.k))
        shares = normalised(self._increments(entered) + 1e-30 * entered)  # if nobody is left
        hazards[:, steps.timed] = self._increments(total[:, None]) * shares
        return hazards

    def _increments(self, cumulative: Floats) -> Floats:
        is_first = np.diff(self.step, prepend=-1) != 0
        earlier = np.where(is_first[:, None], 0, np.roll(cumulative, 1, axis=0))
        return np.asarray(np.maximum(cumulative - earlier, 0))
