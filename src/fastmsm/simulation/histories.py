"""Simulated histories, with exact event times.

Nothing here uses the kernels, so agreement with their probabilities is evidence for both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastmsm._kernels.interface import Floats, Ints, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.layouts import state_layout
from fastmsm.likelihood.sub_states import Expanded, expanded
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
    phi, parts = parameters.to_phi(x), expanded(state_layout(parameters))
    rates, node = Rates.of(parts.layout, phi, z), parts.node_of.astype(np.int32)
    now, place = np.array(start, dtype=float), _entered_by(parts, phi, state, z, rng)
    if len(node) > len(parts.first):
        place = np.where(sub_state >= 0, sub_state.astype(np.intp), place)
    moving = np.flatnonzero(end > now)
    rounds = [(moving[:0], now[:0], node[:0], node[:0])]
    while moving.size:
        if len(rounds) > _MOST_MOVES:
            raise ModelError(
                f"Someone made over {_MOST_MOVES} moves. Lower the rates or the times."
            )
        when, target = _next_moves(rates[moving], place[moving], now[moving], entered[moving], rng)
        made = (when <= end[moving]) & np.isfinite(when)
        moving, when, target = moving[made], when[made], target[made]
        seen = node[target] != node[place[moving]]  # not from one phase to the next
        rounds.append((moving[seen], when[seen], node[place[moving[seen]]], node[target[seen]]))
        place[moving], now[moving], entered[moving[seen]] = target, when, when[seen]
    person, time, source, to = map(np.concatenate, zip(*rounds, strict=True))
    order = np.argsort(person, kind="stable")
    moves = person[order], time[order], source[order], to[order]
    return Histories(*moves, node[place], np.array([entered, place]))


def _entered_by(
    parts: Expanded, phi: Floats, state: Ints, z: Floats, rng: np.random.Generator
) -> Positions:
    """The sub-state in which each begins their state: its first, unless they are a stayer."""
    place = parts.first[state]
    for share in parts.shares:
        stays = rng.random(len(state)) < parts.entry(phi, z)[:, share.stayers]
        place[stays & (place == share.movers)] = share.stayers
    return place


def _next_moves(
    rates: Rates, state: Positions, now: Floats, entered: Floats, rng: np.random.Generator
) -> tuple[Floats, Positions]:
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
