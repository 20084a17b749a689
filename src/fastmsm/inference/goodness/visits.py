"""Forecasts for a panel: each record, given the subject's earlier ones.

Nobody knows when someone who died would next have been seen, so an interval that ends in an exactly
timed move can't be set beside those that end in a visit. The two are forecast apart. A visit is a
draw among the states, given that no timed move came first. Timed moves are counted against their
cumulative hazard over the time at risk, which ends when they happen.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastmsm._kernels.interface import Ending, Flags, Floats, Layout, Positions
from fastmsm.errors import ModelError
from fastmsm.inference.goodness.forecasts import (
    CENSORED_NOTE,
    Cuts,
    Forecasts,
    Levels,
    carried,
    normalised,
    shared_out,
)
from fastmsm.likelihood.chains import visit_chains
from fastmsm.likelihood.layouts import Edge, layout_of, state_layout
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.threads import kernel_for
from fastmsm.simulation.recording import misreading
from fastmsm.studies.visits import Visits

ENTRY = "(entry)"
# Within a stretch, timed moves are taken to keep their shares of the hazard, and their timing to say
# nothing of the parameters. Both errors fall with the square of this number, to about 0.1% and 2%.
_STRETCHES = 8
_TIMED_NOTE = (
    "Exactly timed moves are set against their cumulative hazard over the time at risk, and the "
    "states found at visits against their chances given no such move."
)


class Steps:
    """The steps from each record of a panel to the next, and the filter that runs along them."""

    def __init__(self, visits: Visits, objective: LocalObjective) -> None:
        if visits.all_exact and visits.model.misread:
            raise ModelError(
                "With exact=True and misread states, a row can't be told to be a move or a visit, "
                "so there is nothing to count. List the exactly timed states, as in exact=[3]."
            )
        self.visits, self.parameters, self.engine = visits, objective.parameters, objective.engine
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
        for watched in np.unique(self.is_watched[steps]):
            layout = self.watched_layout if watched else self.plain_layout
            at = np.flatnonzero(self.is_watched[steps] == watched)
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
        table = chains.table.copy()
        np.add.at(table, (chains.entries[:, 1], chains.entries[:, 2]), phi[chains.entries[:, 0]])
        before, after = np.zeros((2, len(self.record), self.k))
        steps, stops, vectors = chains.offsets[:-1], chains.offsets[1:], table[chains.first]
        steps = steps.astype(np.intp)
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

    def readings(self, x: Floats, after: Floats) -> Floats:
        """steps x states: the chance of recording each state."""
        visits = self.visits
        true = normalised(after * ~(visits.is_selected[self.record, None] & visits.truncated))
        as_it_is = visits.confirmed[self.record] | self.is_move
        return np.where(as_it_is[:, None], true, true @ misreading(self.parameters, x))


def forecast_visits(steps: Steps, x: Floats, cuts: Cuts) -> Forecasts:
    visits, chains = steps.visits, steps.chains
    before, after = steps.filter(steps.parameters.to_phi(x))
    chances = steps.readings(x, after)
    seen = shared_out(steps.members, chances)
    # A visit says nothing if its code covers all that it could have found.
    telling = ((chances > 0) & ~steps.members).any(axis=1)
    draws = np.flatnonzero(telling & ~steps.is_move & ~steps.hides_move)
    at_risk = steps.is_watched & ~steps.hides_move & (chains.end > chains.start)
    # A record that is conditional on some states was made by someone who lived to make it.
    at_risk &= ~visits.is_selected[steps.record]
    stretches = Stretches.of(steps, np.flatnonzero(at_risk), cuts)
    step = stretches.step
    moves = seen[step] * (stretches.is_last & steps.is_move[step])[:, None]
    observed, every = np.vstack([seen[draws], moves]), np.concatenate([draws, step])

    def expected_given(x: Floats, before: Floats, after: Floats) -> Floats:
        hazards = stretches.hazards(steps, steps.parameters.to_phi(x), before)
        return np.vstack([steps.readings(x, after)[draws], hazards])

    def expected_at(x: Floats) -> Floats:
        return expected_given(x, *steps.filter(steps.parameters.to_phi(x)))

    censored = bool(((observed > 1e-200).sum(axis=1) > 1).any())
    left_out = int((steps.hides_move | (steps.is_move & ~at_risk)).sum())
    notes = [CENSORED_NOTE] * censored + [_TIMED_NOTE] * bool(step.size)
    if left_out:
        notes.append(
            f"{left_out} intervals are left out, since a censored code or truncation hides "
            "their time at risk of an exactly timed move."
        )
    time = np.concatenate([chains.end[draws], (stretches.opens + stretches.closes) / 2])
    origin = (visits.code[steps.earlier[every]] + 1) * ~steps.is_entry[every]
    return Forecasts(
        outcome_name="state",
        outcomes=list(visits.model.states),
        observed=observed,
        expected=expected_given(x, before, after),
        is_draw=np.arange(len(every)) < len(draws),
        unit=visits.subject[steps.record[every]].astype(np.intp),
        row=visits.row[steps.earlier[every]],
        time=time,
        interval=time - chains.start[every],
        strata={"from": Levels(origin, [ENTRY, *visits.codes.labels])},
        expected_at=None if censored or left_out else expected_at,
        notes=tuple(notes),
    )


@dataclass(frozen=True, eq=False)
class Stretches:
    """The time at risk of timed moves, cut into pieces and wherever a band may end."""

    step: Positions
    opens: Floats
    closes: Floats

    @classmethod
    def of(cls, steps: Steps, at_risk: Positions, cuts: Cuts) -> Stretches:
        start, end = steps.chains.start[at_risk, None], steps.chains.end[at_risk, None]
        parts = np.arange(1, _STRETCHES) / _STRETCHES
        parts = np.where(start == 0, parts**2, parts)  # hazards change fastest just after time 0
        inner = [0 * start + cuts.time, start + cuts.interval, start + parts * (end - start)]
        edges = np.sort(np.clip(np.hstack([start, *inner, end]), start, end), axis=1)
        # A sliver past a cut is rounding, and would put a move in a band with no time at risk.
        which, column = np.nonzero(np.diff(edges, axis=1) > 1e-8 * (end - start))
        return cls(at_risk[which], edges[which, column], edges[which, column + 1])

    @property
    def is_last(self) -> Flags:
        return np.diff(self.step, append=-1) != 0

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
