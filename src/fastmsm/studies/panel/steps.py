"""A panel's steps from record to record: the filter of true states, and the time at risk."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastmsm._kernels.interface import Ending, Flags, Floats, Layout, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.chains import carried
from fastmsm.likelihood.layouts import Edge, layout_of, state_layout
from fastmsm.likelihood.threads import kernel_for
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.chances import misreading
from fastmsm.studies.forecasts import Cuts, normalised
from fastmsm.studies.panel.chains import visit_chains
from fastmsm.studies.panel.visits import Visits

# Within a stretch, timed moves are taken to keep their shares of the hazard, and their timing to
# say nothing of the parameters. Both errors fall with the square of the number in a step.
_STRETCHES, _STRETCHES_IF_COMPETING = 4, 8


class Steps:
    """The steps from each record of a panel to the next, and the filter that runs along them."""

    def __init__(self, visits: Visits, parameters: Parameters, engine: str) -> None:
        if visits.all_exact and visits.model.misread:
            raise ModelError(
                "With exact=True and misread states, a row can't be told to be a move or a visit, "
                "so there is nothing to count. List the exactly timed states, as in exact=[3]."
            )
        self.visits, self.parameters, self.engine = visits, parameters, engine
        self.chains, self.record = visit_chains(visits, self.parameters)
        self.k = len(visits.model.states)
        self.is_entry = visits.is_first[self.record]
        self.earlier = np.where(self.is_entry, self.record, self.record - 1)
        self.members = visits.codes.members[visits.code[self.record]]
        self.timed = np.flatnonzero(visits.exact | visits.all_exact)
        # Before a first row, exact=True sees nothing.
        self.is_watched = ~(self.is_entry & visits.all_exact) & bool(self.timed.size)
        self.is_move: Flags = self.chains.ending == Ending.MOVE
        if visits.all_exact:
            before = visits.codes.members[visits.code[self.earlier]]
            self.is_move = self.is_watched & ~(self.members & before).any(axis=1)

    @cached_property
    def plain_layout(self) -> Layout:
        return state_layout(self.parameters)

    @cached_property
    def watched_layout(self) -> Layout:
        """Each timed state has a twin after the model's states, where those who enter it stay."""
        twin = {state: self.k + i for i, state in enumerate(self.timed.tolist())}
        moves = enumerate(self.visits.model.transitions)
        edges = [Edge(i, move.source, twin.get(move.target, move.target)) for i, move in moves]
        return layout_of(self.parameters, self.k + len(twin), edges)

    def carry(self, phi: Floats, vectors: Floats, steps: Positions, until: Floats) -> Floats:
        """Vectors from their steps' starts until these times: over the states, then the twins."""
        result = np.zeros((len(steps), self.k + len(self.timed)))
        result[:, : self.k] = vectors
        for watched in (True, False):
            which = self.is_watched[steps] == watched
            if not which.any():
                continue
            layout = self.watched_layout if watched else self.plain_layout
            at = slice(None) if which.all() else which
            start, z = self.chains.start[steps[at]], self.chains.z[:, steps[at]]
            initial = result[at, : layout.n_states]
            result[at, : layout.n_states] = carried(
                layout, self.engine, phi, initial, start, until[at], z
            )
        return result

    def filter(self, phi: Floats) -> tuple[Floats, Floats]:
        """steps x states: the true state's chances at each step's start, and at its end given
        only whether that was a visit or a timed move."""
        chains = self.chains
        table = chains.table_at(phi)
        before, after = np.zeros((2, len(self.record), self.k))
        steps, stops = chains.offsets[:-1].astype(np.intp), chains.offsets[1:]
        vectors = table[chains.first]
        while steps.size:
            before[steps] = vectors = normalised(vectors)
            reached = self.carry(phi, vectors, steps, chains.end[steps])
            vectors, moved = reached[:, : self.k].copy(), self.is_move[steps]
            if moved.any():
                vectors[moved] = self._moved(phi, vectors[moved], steps[moved])
            after[steps] = vectors
            vectors[:, self.timed] += reached[:, self.k :] * self.hides_move[steps, None]
            going = steps + 1 < stops
            vectors = (vectors * table[chains.outcome[steps]])[going]
            steps, stops = steps[going] + 1, stops[going]
        return before, after

    def _moved(self, phi: Floats, vectors: Floats, steps: Positions) -> Floats:
        layout = self.plain_layout
        with kernel_for(layout, self.engine) as kernel:
            z = np.ascontiguousarray(self.chains.z[:, steps])
            hazards = kernel.hazards(phi, self.chains.end[steps], z).value
        flows = vectors[:, layout.source] * hazards[:, layout.hazard]
        return np.asarray(flows @ np.eye(self.k)[layout.target])

    @cached_property
    def hides_move(self) -> Flags:
        """The steps whose code leaves it open whether a timed move was made, or when."""
        timed = self.members & self.visits.exact
        fresh = timed & ~self.visits.codes.members[self.visits.code[self.earlier]]
        return np.asarray(fresh.any(axis=1) & ~self.is_move & ~self.is_entry)

    @cached_property
    def is_at_risk(self) -> Flags:
        """The steps in which a timed move would have been seen. A record that is conditional on
        some states was made by someone who lived to make it."""
        hidden = self.hides_move | self.visits.is_selected[self.record]
        return np.asarray(self.is_watched & ~hidden & (self.chains.end > self.chains.start))

    def readings(self, x: Floats, after: Floats) -> Floats:
        """steps x states: the chance of recording each state."""
        visits = self.visits
        true = normalised(after * ~(visits.is_selected[self.record, None] & visits.truncated))
        as_it_is = visits.confirmed[self.record] | self.is_move
        return np.where(as_it_is[:, None], true, true @ misreading(self.parameters, x))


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
        return cls(step[at], edge[at], edge[at + 1])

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
