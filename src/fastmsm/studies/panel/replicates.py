"""New histories for a panel's subjects, recorded as its own were."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastmsm._kernels.interface import Ending, Flags, Floats, Ints, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.chains import carried
from fastmsm.likelihood.layouts import state_layout
from fastmsm.likelihood.sub_states import expanded
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.chances import first_states, misreading
from fastmsm.model.records.measurements import draw_outcomes
from fastmsm.simulation.histories import Histories, draw_histories, fresh_memory
from fastmsm.studies.forecasts import as_read, normalised
from fastmsm.studies.panel.schedules import Planner, Schedule
from fastmsm.studies.panel.visits import Visits

_MOST_TRIES = 10_000  # to draw someone who is not truncated
_NO_CHANCE = "At these rates some people had next to no chance of being in the data."


class _Rows(NamedTuple):
    person: Positions
    time: Floats
    own: Positions
    code: Ints
    confirmed: Flags
    state: Ints  # the true one
    like: Positions  # the record that says what is measured; -1 at a dated move


def _without_obstype(visits: Visits) -> Visits:
    """The same rows, with `exact` saying what `obstype` did."""
    if visits.obstype is None:
        return visits
    every, dated = bool(visits.timed.all()), visits.dated.copy()
    dated[visits.code[visits.ending == Ending.MOVE]] = True
    dated[: len(visits.timed)] = exact = visits.timed & (not every)
    return replace(visits, obstype=None, exact=exact, all_exact=every, dated=dated)


def _why_not(visits: Visits) -> str:
    """Where the rows don't show how another history would have been recorded."""
    timed, members = visits.timed, visits.codes.members[visits.code]
    if any(timed[list(pair)].any() for pair in visits.model.misread):
        return "where an exactly timed state is misread"
    if visits.truncated_every and (timed & ~visits.truncated).any():
        return 'for truncated_at="every" together with exact='
    undated = (visits.ending == Ending.VISIT) & ~visits.is_no_change & ~visits.is_first
    if (undated & ~members[:, ~timed].any(axis=1) & (visits.time > visits.since)).any() or (
        members[visits.ending == Ending.MOVE][:, ~timed].any()
    ):
        return "where only some of the entries to a state are dated"
    if visits.obstype is not None:
        (a, i), (b, j) = visits.watches, _without_obstype(visits).watches
        if (a[i] != b[j]).any():
            return "where obstype= mixes visits with watched spells"
    if visits.model.outcomes and (visits.truncated_every or visits.all_exact):
        return 'for outcomes together with exact=True or truncated_at="every"'
    if visits.truncated_every and not visits.model.is_markov:
        return 'for truncated_at="every" together with reset=, phases= or stayers='
    return ""


class FollowUp:
    """Draws panels like `visits`. Each person behind a weight becomes a subject of weight 1."""

    def __init__(self, visits: Visits, parameters: Parameters, x: Floats) -> None:
        if why := _why_not(visits):
            raise ModelError(
                f'New data can\'t be simulated {why}. Use a bootstrap with kind="subject".'
            )
        visits = _without_obstype(visits)
        self.visits, self.parameters, self.x, self.timed = visits, parameters, x, visits.timed
        # Deaths before the first visit are in the data, unless they are truncated.
        self.from_birth = (
            visits.born_in is not None
            and (
                visits.exact & ~visits.truncated & (visits.absorbing | ~visits.truncated.any())
            ).any()
        )
        self.planner = Planner(visits, bool(self.from_birth))
        self.states = np.eye(len(self.timed))
        self.coarsening = visits.codes.coarsening(visits.code, visits.weight[visits.subject])
        moved = visits.ending == Ending.MOVE
        self.causes = _codes_of_entries(
            visits,
            np.bincount(
                visits.code[moved], visits.weight[visits.subject[moved]], len(visits.dated)
            ),
        )

    def draw(self, rng: np.random.Generator) -> Visits:
        visits, plan = self.visits, self.planner.plan(rng)
        at = np.flatnonzero(np.diff(plan.person, prepend=-1))
        rows: list[_Rows] = []
        chances, state, code, memory = self._enter(plan, at, rows, rng)
        while True:
            confirmed = visits.confirmed[plan.like[at]]
            rows.append(
                _Rows(
                    plan.person[at],
                    plan.time[at],
                    plan.own[at],
                    code,
                    confirmed,
                    state,
                    plan.like[at],
                )
            )
            more = plan.person.take(at + 1, mode="wrap") == plan.person[at]
            more &= ~self.planner.final[code] & (at + 1 < len(plan.person))
            if not more.any():
                return self._records(rows, rng)
            was, at, state, memory = at, at[more] + 1, state[more], memory[:, more]
            step = plan.time[at - 1], plan.time[at], visits.z[:, plan.own[at - 1]]
            if visits.truncated_every:  # conditional on the records so far, not on the true states
                members = visits.codes.members[code]
                errors = misreading(self.parameters, self.x, visits.z[:, plan.own[was]])
                chances *= np.where(
                    confirmed[:, None], members, np.einsum("rs,rts->rt", members, errors)
                )
                chances = self._carried(normalised(chances[more]), *step)
                chances *= ~visits.truncated
                state = choose(chances, rng)
            else:
                history = draw_histories(self.parameters, self.x, state, *step, rng, memory)
                state, memory = history.last_state, history.memory
                rows.append(self._timed_moves(history, plan, at - 1, rng))
            code = self._read(state, plan, at, rng)

    def _enter(
        self, plan: Schedule, at: Positions, rows: list[_Rows], rng: np.random.Generator
    ) -> tuple[Floats, Ints, Ints, Floats]:
        """At the first visit: the chances of the true states, those drawn, their codes, memory."""
        visits, opening = self.visits, self.planner.opening
        kept, entered = np.zeros(len(at), bool), visits.origin[visits.subject[opening]]
        if visits.resumes.any():
            entered = np.where(
                visits.resumes[opening], np.fmin(visits.entry, visits.time)[opening], entered
            )
        memory = fresh_memory(entered)
        if visits.born_in is None:
            kept = visits.is_conditioned_on[opening] | visits.confirmed[opening]
            kept |= not visits.model.misread
            chances = np.where(kept[:, None], visits.supports[visits.reading[opening]], 1.0)
            doubtful = ~visits.is_conditioned_on[opening]
            chances[doubtful] *= self._initial(opening[doubtful]) * ~visits.truncated
            state = choose(chances, rng)
            self._draw_sub_states(state, memory, rng)
        elif self.from_birth or not visits.model.is_markov:
            state = self._live_from_birth(plan, at, rows, memory, rng)
            chances = self.states[state]
        else:
            born, z = self.states[np.full(len(at), visits.born_in)], visits.z[:, opening]
            chances = self._carried(born, np.zeros(len(at)), plan.time[at], z)
            chances *= ~visits.truncated
            state = choose(chances, rng)
        code = np.where(kept, visits.code[opening], self._read(state, plan, at, rng))
        return chances, state, code, memory

    def _draw_sub_states(self, state: Ints, memory: Floats, rng: np.random.Generator) -> None:
        """Into `memory`, for those whose first stay has lasted from before their first row."""
        parts, opening = expanded(state_layout(self.parameters)), self.planner.opening
        who = np.flatnonzero(parts.is_divided[state] & (memory[0] < self.visits.time[opening]))
        if who.size:
            phi, z = self.parameters.to_phi(self.x), self.visits.z[:, opening[who]]
            entry = np.pad(
                parts.entry(phi, z) * (parts.node_of == state[who, None]), [(0, 0), (0, 1)]
            )
            span = memory[0, who], self.visits.time[opening[who]]
            memory[1, who] = choose(
                carried(parts.staying, "compiled", phi, entry, *span, z)[:, :-1], rng
            )

    def _carried(self, *step: Floats) -> Floats:
        phi = self.parameters.to_phi(self.x)
        return carried(state_layout(self.parameters), "compiled", phi, *step)

    def _initial(self, records: Positions) -> Floats:
        given, parameters = self.visits.initial, self.parameters
        if not parameters.initial:
            return np.ones(len(self.timed)) if given is None else np.nan_to_num(given, nan=1)
        return first_states(parameters, self.x, self.visits.z[:, records])

    def _live_from_birth(
        self,
        plan: Schedule,
        at: Positions,
        rows: list[_Rows],
        memory: Floats,
        rng: np.random.Generator,
    ) -> Ints:
        """The states at the first visit. It adds to `rows`, and fills `memory`."""
        state, left = np.zeros(len(at), np.int32), at
        for _ in range(_MOST_TRIES):
            born, z = np.full(len(left), self.visits.born_in), self.visits.z[:, plan.own[left]]
            history = draw_histories(
                self.parameters, self.x, born, np.zeros(len(left)), plan.time[left], z, rng
            )
            state[plan.person[left]] = history.last_state
            memory[:, plan.person[left]] = history.memory
            lost, moves = self.visits.truncated[state], self._timed_moves(history, plan, left, rng)
            # Where some never enter the study, nobody is followed before they do.
            shown = self.visits.absorbing[moves.state] | ~self.visits.truncated.any()
            shown &= self.from_birth & ~lost[moves.person]
            rows.append(_Rows._make(column[shown] for column in moves))
            left = left[lost[plan.person[left]]]
            if not left.size:
                return state
        raise ModelError(_NO_CHANCE)

    def _timed_moves(
        self, history: Histories, plan: Schedule, since: Positions, rng: np.random.Generator
    ) -> _Rows:
        shown = self.timed[history.target]
        at, target = since[history.person[shown]], history.target[shown]
        code = target
        if self.visits.dated[len(self.timed) :].any():  # as for a death of unknown cause
            code = choose(self.causes[target], rng)
        return _Rows(
            plan.person[at],
            history.time[shown],
            plan.own[at],
            code,
            shown[shown],
            target,
            np.full(len(at), -1),
        )

    def _read(self, state: Ints, plan: Schedule, at: Positions, rng: np.random.Generator) -> Ints:
        visits, code, like = self.visits, state, plan.like[at]
        if visits.model.misread:
            true = as_read(self.states[state], self.parameters, self.x, visits.z[:, plan.own[at]])
            code = np.where(visits.confirmed[like], state, choose(true, rng))
        if len(visits.codes.labels) > len(self.timed):
            coarse = choose(self.coarsening[visits.code[like], code], rng)
            code = np.where(
                visits.exact[code] | visits.dated[coarse] | visits.by_then[coarse], code, coarse
            )
        return code

    def _records(self, parts: list[_Rows], rng: np.random.Generator) -> Visits:
        visits, rows = self.visits, _Rows(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.lexsort((rows.time, rows.person))
        person, ended = rows.person[order], self.planner.final[rows.code[order]]
        earlier: Positions = np.cumsum(ended) - ended
        order = order[earlier == earlier[np.searchsorted(person, person)]]
        own, subjects = rows.own[order], visits.subject[self.planner.opening]
        measured = None
        if visits.measured is not None:
            measured = draw_outcomes(
                self.parameters, self.x, rows.state[order], visits.z[:, own], rng
            )
            taken = ~np.isnan(visits.measured)
            moved = taken[:, (visits.ending == Ending.MOVE) & ~self.planner.final[visits.code]]
            usual = 2 * moved.sum(axis=1, keepdims=True) > moved.shape[1]
            measured[~np.hstack([taken, usual])[:, rows.like[order]]] = np.nan
        return replace(
            visits,
            measured=measured,
            row=visits.row[own],
            z=visits.z.take(own, axis=1),
            weight=np.ones(len(subjects)),
            subject=rows.person[order].astype(np.int32),
            ids=visits.ids[subjects],
            time=rows.time[order],
            code=rows.code[order].astype(np.int32),
            confirmed=rows.confirmed[order],
            resumes=np.zeros(len(order), bool),
            entered=None if visits.entered is None else visits.entered[subjects],
        )


def _codes_of_entries(visits: Visits, counts: Any) -> Floats:
    """states x codes: how a dated entry is written. A code takes the share that it had."""
    members, k = visits.codes.members, len(visits.exact)
    within = ~(members[None] & ~members[:, None]).any(axis=2)  # [c, d]: d is part of c
    chances = members.T * counts / np.maximum(within @ counts, 1e-300)
    chances[:, :k] = np.diag(np.maximum(1 - chances[:, k:].sum(axis=1), 0))
    for code in np.flatnonzero(visits.is_entry_code):  # unlike its state, it never means a visit
        state = members[code].argmax()
        chances[state, [code, state]] = chances[state, [code, state]].sum(), 0
    return np.asarray(chances)


def choose(chances: Floats, rng: np.random.Generator) -> Ints:
    """A column for each row, in proportion to its entries."""
    totals = normalised(chances).cumsum(axis=1)
    if not totals[:, -1].all():
        raise ModelError(_NO_CHANCE)
    return np.asarray((totals <= rng.random((len(totals), 1)) * totals[:, -1:]).sum(1), np.int32)
