"""Simulated histories, with exact event times.

Nothing here uses the kernels, so agreement with their probabilities is evidence for both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastmsm._kernels.interface import Floats, Ints, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.layouts import state_layout
from fastmsm.model.parameters import Parameters
from fastmsm.model.rates import Rates

_MOST_MOVES = 100_000  # by one person


@dataclass(frozen=True, eq=False)
class Histories:
    """Every move that some people made, in order of time for each, and where they ended."""

    person: Positions
    time: Floats
    source: Ints
    target: Ints
    last_state: Ints  # by person
    memory: Floats  # 2 x people: when that state was entered, and the sub-state in it


def fresh_memory(entered: Floats) -> Floats:
    """Of people who entered their state at these times, and whose sub-state is yet to be drawn."""
    return np.array([entered, np.full(len(entered), -1.0)])


def draw_histories(
    parameters: Parameters,
    x: Floats,
    state: Ints,
    start: Floats,
    end: Floats,
    z: Floats,
    rng: np.random.Generator,
    memory: Floats | None = None,
) -> Histories:
    """Follow person i from `state[i]` at `start[i]` until `end[i]`, under `z[:, i]`.

    `memory` is an earlier part's. Without it, each has just entered their state.
    """
    entered, sub_state = fresh_memory(start) if memory is None else memory.copy()
    state, now = np.array(state, dtype=np.int32), np.array(start, dtype=float)
    rates = Rates.of(state_layout(parameters), parameters.to_phi(x), z)
    moving = np.flatnonzero(end > now)
    rounds = [(moving[:0], now[:0], state[:0], state[:0])]
    while moving.size:
        if len(rounds) > _MOST_MOVES:
            raise ModelError(
                f"Someone made over {_MOST_MOVES} moves. Lower the rates or the times."
            )
        when, target = _next_moves(rates[moving], state[moving], now[moving], entered[moving], rng)
        made = (when <= end[moving]) & np.isfinite(when)
        moving, when, target = moving[made], when[made], target[made]
        rounds.append((moving, when, state[moving], target))
        state[moving], now[moving], entered[moving] = target, when, when
    person, time, source, target = map(np.concatenate, zip(*rounds, strict=True))
    order = np.argsort(person, kind="stable")
    return Histories(
        person[order],
        time[order],
        source[order],
        target[order],
        state,
        np.array([entered, sub_state]),
    )


def _next_moves(
    rates: Rates, state: Ints, now: Floats, entered: Floats, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Each hazard out of a person's state draws a time, and the earliest wins."""
    layout, when, target = rates.layout, np.full(len(state), np.inf), state.copy()
    for source, to, hazard in zip(layout.source, layout.target, layout.hazard, strict=True):
        who = np.flatnonzero(state == source)
        zero = entered[who] * layout.restarts[hazard]
        amount = rng.standard_exponential(len(who))
        drawn = zero + rates[who].advance(hazard, now[who] - zero, amount)
        wins = drawn < when[who]
        when[who[wins]], target[who[wins]] = drawn[wins], to
    return np.maximum(when, now), target
