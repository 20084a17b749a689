"""The chances of each reading of a true state, and of each first state."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats, Ints
from fastmsm.model.parameters import Parameters


def reading_slots(parameters: Parameters, true: int) -> dict[int, int]:
    """By reading, the right one first: its chance's place in phi. Empty if never misread."""
    model = parameters.model
    wrong = {
        s: parameters.by_name[f"{model.move_name(r, s)}.misread"].slot
        for r, s in model.misread
        if r == true
    }
    return wrong and {true: parameters.rest_slot(f"misread {true}"), **wrong}


def first_slots(parameters: Parameters) -> dict[int, int]:
    """By first state, the unnamed one first: its chance's place in phi. Empty if not estimated."""
    states = parameters.model.states
    named = {r: parameters.by_name[f"{states[r]}.initial"].slot for r in parameters.initial[1:]}
    return named and {parameters.initial[0]: parameters.rest_slot("initial"), **named}


def misreading(parameters: Parameters, x: Floats) -> Floats:
    """true states x recorded states."""
    chances, phi = np.eye(len(parameters.model.states)), parameters.to_phi(x)
    for true, row in enumerate(chances):
        slots = reading_slots(parameters, true)
        row[list(slots)] = phi[list(slots.values())]
    return chances


def first_states(parameters: Parameters, x: Floats) -> Floats:
    """By state: the estimated mix at the first visit."""
    chances, slots = np.zeros(len(parameters.model.states)), first_slots(parameters)
    chances[list(slots)] = parameters.to_phi(x)[list(slots.values())]
    return chances


def draw_readings(parameters: Parameters, x: Floats, state: Ints, rng: np.random.Generator) -> Ints:
    """What is recorded of these true states."""
    if not parameters.model.misread:
        return state
    chances, recorded, draw = misreading(parameters, x), state.copy(), rng.random(len(state))
    for true, other in parameters.model.misread:
        chance = chances[true, other] * (state == true)
        recorded[(draw >= 0) & (draw < chance)] = other
        draw -= chance
    return recorded
