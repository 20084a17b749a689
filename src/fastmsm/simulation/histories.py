"""Simulated histories, with exact event times.

Nothing here uses the kernels, so agreement with their probabilities is evidence for both.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastmsm._kernels.interface import Floats, Ints, Positions
from fastmsm.errors import ModelError
from fastmsm.model.parameters import Parameters

_MOST_MOVES = 100_000  # by one person


@dataclass(frozen=True, eq=False)
class Histories:
    """Every move that some people made, in order of time for each, and where they ended."""

    person: Positions
    time: Floats
    source: Ints
    target: Ints
    last_state: Ints  # by person


def draw_histories(
    parameters: Parameters,
    x: Floats,
    state: Ints,
    start: Floats,
    end: Floats,
    z: Floats,
    rng: np.random.Generator,
) -> Histories:
    """Follow person i from `state[i]` at `start[i]` until `end[i]`, under `z[:, i]`."""
    state, now = np.array(state, dtype=np.int32), np.array(start, dtype=float)
    moving = np.flatnonzero(end > now)
    rounds = [(moving[:0], now[:0], state[:0], state[:0])]
    while moving.size:
        if len(rounds) > _MOST_MOVES:
            raise ModelError(
                f"Someone made over {_MOST_MOVES} moves. Lower the rates or the times."
            )
        when, target = _next_moves(parameters, x, state[moving], now[moving], z[:, moving], rng)
        made = (when <= end[moving]) & np.isfinite(when)
        moving, when, target = moving[made], when[made], target[made]
        rounds.append((moving, when, state[moving], target))
        state[moving], now[moving] = target, when
    person, time, source, target = map(np.concatenate, zip(*rounds, strict=True))
    order = np.argsort(person, kind="stable")
    return Histories(person[order], time[order], source[order], target[order], state)


def _next_moves(
    parameters: Parameters, x: Floats, state: Ints, now: Floats, z: Floats, rng: np.random.Generator
) -> tuple[Floats, Ints]:
    """Each hazard out of a person's state draws a time, and the earliest wins."""
    model, by_name, columns = parameters.model, parameters.by_name, parameters.coding.columns
    values = parameters.to_values(x)
    when, target = np.full(len(state), np.inf), state.copy()
    for move in model.transitions:
        who, family = np.flatnonzero(state == move.source), move.family
        if not who.size:
            continue
        predictor = np.zeros(len(who))
        for column in parameters.coding.columns_of(move.formula):
            predictor += x[by_name[f"{move.name}:{column}"].slot] * z[columns.index(column), who]
        on_rate = family.rate_is_factor or model.effect == "scale"
        shape = values[by_name[f"{move.name}.shape"].slot] if family.shape else 1.0
        for rate, (opens, closes) in family.windows.items():
            log_rate = x[by_name[f"{move.name}.{rate}"].slot] + predictor * on_rate
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                hazard = rng.standard_exponential(len(who)) / (1 if on_rate else np.exp(predictor))
                drawn = family.advance(np.maximum(now[who], opens), hazard, log_rate, shape)
            wins = (drawn <= closes) & (drawn < when[who])
            when[who[wins]], target[who[wins]] = drawn[wins], move.target
    return np.maximum(when, now), target
