"""New histories for a panel's subjects, recorded as its own were."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.chains import carried
from fastmsm.likelihood.layouts import state_layout
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.chances import first_states, misreading
from fastmsm.simulation.histories import Histories, draw_histories
from fastmsm.studies.forecasts import normalised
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


class FollowUp:
    """Draws panels like `visits`. Each person behind a weight becomes a subject of weight 1."""

    def __init__(self, visits: Visits, parameters: Parameters, x: Floats) -> None:
        self.visits, self.parameters, self.x = visits, parameters, x
        self.timed = visits.exact | visits.all_exact
        if any(self.timed[list(pair)].any() for pair in visits.model.misread):
            raise ModelError(
                "New data can't be simulated where an exactly timed state is misread. "
                'Use a bootstrap with kind="subject".'
            )
        if visits.truncated_every and (self.timed & ~visits.truncated).any():
            raise ModelError(
                'New data can\'t be simulated for truncated_at="every" together with exact=. '
                'Use a bootstrap with kind="subject".'
            )
        # Deaths before the first visit are in the data, unless they are truncated.
        self.from_birth = visits.born_in is not None and (visits.exact & ~visits.truncated).any()
        self.planner = Planner(visits, bool(self.from_birth))
        self.misreading, self.states = misreading(parameters, x), np.eye(len(self.timed))
        self.coarsening = visits.codes.coarsening(visits.code, visits.weight[visits.subject])

    def draw(self, rng: np.random.Generator) -> Visits:
        visits, plan = self.visits, self.planner.plan(rng)
        at = np.flatnonzero(np.diff(plan.person, prepend=-1))
        rows: list[_Rows] = []
        chances, state, code = self._enter(plan, at, rows, rng)
        while True:
            confirmed = visits.confirmed[plan.like[at]]
            rows.append(_Rows(plan.person[at], plan.time[at], plan.own[at], code, confirmed))
            more = plan.person.take(at + 1, mode="wrap") == plan.person[at]
            more &= ~self.planner.final[code] & (at + 1 < len(plan.person))
            if not more.any():
                return self._records(rows)
            at, state = at[more] + 1, state[more]
            step = plan.time[at - 1], plan.time[at], visits.z[:, plan.own[at - 1]]
            if visits.truncated_every:  # conditional on the records so far, not on the true states
                members = visits.codes.members[code]
                chances *= np.where(confirmed[:, None], members, members @ self.misreading.T)
                chances = self._carried(normalised(chances[more]), *step)
                chances *= ~visits.truncated
                state = choose(chances, rng)
            else:
                history = draw_histories(self.parameters, self.x, state, *step, rng)
                state = history.last_state
                rows.append(self._timed_moves(history, plan, at - 1))
            code = self._read(state, plan.like[at], rng)

    def _enter(
        self, plan: Schedule, at: Positions, rows: list[_Rows], rng: np.random.Generator
    ) -> tuple[Floats, Ints, Ints]:
        """At the first visit: the chances of the true states, those drawn, and their codes."""
        visits, opening = self.visits, self.planner.opening
        kept = np.zeros(len(at), bool)
        if visits.born_in is None:
            kept = visits.is_conditioned_on[opening] | visits.confirmed[opening]
            kept |= not visits.model.misread
            chances = np.where(kept[:, None], visits.supports[visits.reading[opening]], 1.0)
            chances[~visits.is_conditioned_on[opening]] *= self._initial() * ~visits.truncated
            state = choose(chances, rng)
        elif self.from_birth:
            state = self._live_from_birth(plan, at, rows, rng)
            chances = self.states[state]
        else:
            born, z = self.states[np.full(len(at), visits.born_in)], visits.z[:, opening]
            chances = self._carried(born, np.zeros(len(at)), plan.time[at], z)
            chances *= ~visits.truncated
            state = choose(chances, rng)
        code = np.where(kept, visits.code[opening], self._read(state, plan.like[at], rng))
        return chances, state, code

    def _carried(self, *step: Floats) -> Floats:
        phi = self.parameters.to_phi(self.x)
        return carried(state_layout(self.parameters), "compiled", phi, *step)

    def _initial(self) -> Floats:
        given, parameters = self.visits.initial, self.parameters
        if not parameters.initial:
            return np.ones(len(self.timed)) if given is None else np.nan_to_num(given, nan=1)
        return first_states(parameters, self.x)

    def _live_from_birth(
        self, plan: Schedule, at: Positions, rows: list[_Rows], rng: np.random.Generator
    ) -> Ints:
        state, left = np.zeros(len(at), np.int32), at
        for _ in range(_MOST_TRIES):
            born, z = np.full(len(left), self.visits.born_in), self.visits.z[:, plan.own[left]]
            history = draw_histories(
                self.parameters, self.x, born, np.zeros(len(left)), plan.time[left], z, rng
            )
            state[plan.person[left]] = history.last_state
            lost, moves = self.visits.truncated[state], self._timed_moves(history, plan, left)
            rows.append(_Rows(*(column[~lost[moves.person]] for column in moves)))  # type: ignore[arg-type]
            left = left[lost[plan.person[left]]]
            if not left.size:
                return state
        raise ModelError(_NO_CHANCE)

    def _timed_moves(self, history: Histories, plan: Schedule, since: Positions) -> _Rows:
        shown = self.timed[history.target]
        at, target = since[history.person[shown]], history.target[shown]
        return _Rows(plan.person[at], history.time[shown], plan.own[at], target, shown[shown])

    def _read(self, state: Ints, like: Positions, rng: np.random.Generator) -> Ints:
        visits, code = self.visits, state
        if visits.model.misread:
            code = np.where(visits.confirmed[like], state, choose(self.misreading[state], rng))
        if len(visits.codes.labels) > len(self.timed):
            coarse = choose(self.coarsening[visits.code[like], code], rng)
            code = np.where(visits.exact[code], code, coarse)
        return code

    def _records(self, parts: list[_Rows]) -> Visits:
        visits, rows = self.visits, _Rows(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.lexsort((rows.time, rows.person))
        person, ended = rows.person[order], self.planner.final[rows.code[order]]
        earlier: Positions = np.cumsum(ended) - ended
        order = order[earlier == earlier[np.searchsorted(person, person)]]
        own, subjects = rows.own[order], visits.subject[self.planner.opening]
        return replace(
            visits,
            row=visits.row[own],
            z=visits.z.take(own, axis=1),
            weight=np.ones(len(subjects)),
            subject=rows.person[order].astype(np.int32),
            ids=visits.ids[subjects],
            time=rows.time[order],
            code=rows.code[order].astype(np.int32),
            confirmed=rows.confirmed[order],
            resumes=np.zeros(len(order), bool),
        )


def choose(chances: Floats, rng: np.random.Generator) -> Ints:
    """A column for each row, in proportion to its entries."""
    totals = normalised(chances).cumsum(axis=1)
    if not totals[:, -1].all():
        raise ModelError(_NO_CHANCE)
    return np.asarray((totals <= rng.random((len(totals), 1)) * totals[:, -1:]).sum(1), np.int32)
