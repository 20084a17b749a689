"""Forecasts for a panel: each record, given the subject's earlier ones.

Nobody knows when someone who died would next have been seen, so an interval that ends in an exactly
timed move can't be set beside those that end in a visit. The two are forecast apart. A visit is a
draw among the states, given that no timed move came first. Timed moves are counted against their
cumulative hazard over the time at risk, which ends when they happen.
"""

from __future__ import annotations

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
# Competing timed moves share a stretch's cumulative hazard as they share its probability. The error
# falls with the square of this number, and is under 0.1% where a whole interval's hazard is 1.
_STRETCHES = 8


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
    visits, chains, phi = steps.visits, steps.chains, steps.parameters.to_phi(x)
    before, after = steps.filter(phi)
    chances = steps.readings(x, after)
    seen = shared_out(steps.members, chances)
    # A visit says nothing if its code covers all that it could have found.
    telling = ((chances > 0) & ~steps.members).any(axis=1)
    draws = np.flatnonzero(telling & ~steps.is_move & ~steps.hides_move)
    at_risk = steps.is_watched & ~steps.hides_move & (chains.end > chains.start)
    # A record that is conditional on some states was made by someone who lived to make it.
    at_risk &= ~visits.is_selected[steps.record]
    step, middle, hazards, is_last = _stretches(steps, phi, before, np.flatnonzero(at_risk), cuts)
    moves = seen[step] * (is_last & steps.is_move[step])[:, None]

    def expected_at(x: Floats) -> Floats:
        return steps.readings(x, steps.filter(steps.parameters.to_phi(x))[1])[draws]

    every = np.concatenate([draws, step])
    codes = visits.code[steps.earlier[every]] + 1
    censored = bool((steps.members[draws].sum(axis=1) > 1).any())
    notes = [CENSORED_NOTE] * censored
    if step.size:
        notes.append(
            "Exactly timed moves are set against their cumulative hazard over the time at risk, "
            "and the states found at visits against their chances given no such move."
        )
    if steps.hides_move.any():
        notes.append(
            f"{steps.hides_move.sum()} intervals are left out, since their codes leave it open "
            "whether an exactly timed move was made."
        )
    return Forecasts(
        outcome_name="state",
        outcomes=list(visits.model.states),
        observed=np.vstack([seen[draws], moves]),
        expected=np.vstack([chances[draws], hazards]),
        is_draw=np.arange(len(every)) < len(draws),
        unit=visits.subject[steps.record[every]].astype(np.intp),
        row=visits.row[steps.earlier[every]],
        time=np.concatenate([chains.end[draws], middle]),
        interval=np.concatenate([chains.end[draws], middle]) - chains.start[every],
        strata={"from": Levels(codes * ~steps.is_entry[every], [ENTRY, *visits.codes.labels])},
        expected_at=None if censored or step.size else expected_at,
        notes=tuple(notes),
    )


def _stretches(
    steps: Steps, phi: Floats, before: Floats, at_risk: Positions, cuts: Cuts
) -> tuple[Positions, Floats, Floats, Flags]:
    """The time at risk, cut wherever a band may end. For each stretch: its step, its middle, the
    cumulative hazard of each timed move given the earlier records, and whether it ends its step."""
    start, end = steps.chains.start[at_risk, None], steps.chains.end[at_risk, None]
    parts = np.arange(1, _STRETCHES if len(steps.timed) > 1 else 1) / _STRETCHES
    inner = [0 * start + cuts.time, start + cuts.interval, start + parts * (end - start)]
    edges = np.sort(np.clip(np.hstack([start, *inner, end]), start, end), axis=1)
    which, column = np.nonzero(np.diff(edges, axis=1) > 0)
    step, opens, closes = at_risk[which], edges[which, column], edges[which, column + 1]
    is_first, is_last = np.diff(step, prepend=-1) != 0, np.diff(step, append=-1) != 0

    reached = steps.carry(phi, before[step], step, closes)
    entered = reached[:, steps.k :]
    gone = np.minimum(entered.sum(axis=1), 0.5)
    stayed = np.maximum(reached[:, : steps.k].sum(axis=1), 1e-300)
    total = np.where(gone < 0.5, -np.log1p(-gone), -np.log(stayed))

    def increments(cumulative: Floats) -> Floats:
        earlier = np.where(is_first[:, None], 0, np.roll(cumulative, 1, axis=0))
        return np.asarray(np.maximum(cumulative - earlier, 0))

    hazards = np.zeros((len(step), steps.k))
    shares = normalised(increments(entered) + 1e-30 * entered)  # for when nobody is left
    hazards[:, steps.timed] = increments(total[:, None]) * shares
    return step, (opens + closes) / 2, hazards, is_last
