"""The chances of each reading of a true state, and of each first state.

`z` is the coding's columns x rows. Without it there is one row, with every covariate at 0.
"""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats, Ints
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.values import first_values, reading_values


def reading_slots(parameters: Parameters, true: int) -> dict[int, int]:
    """By reading, the right one first: its chance's place in phi. Empty if never misread."""
    readings, values = reading_values(parameters, true)
    return {readings[i]: values.slots[i] for i in range(-1, len(readings) - 1) if readings}


def first_slots(parameters: Parameters) -> dict[int, int]:
    """By first state, the unnamed one first: its chance's place in phi. Empty if not estimated."""
    states, values = first_values(parameters)
    return {states[i]: values.slots[i] for i in range(-1, len(states) - 1) if states}


def readings_of(parameters: Parameters, phi: Floats, true: int, z: Floats) -> Floats:
    """rows x recorded states."""
    chances: Floats = np.eye(len(parameters.model.states))[np.full(z.shape[1], true)]
    readings, values = reading_values(parameters, true)
    chances[:, readings] = values.under(phi, z).T
    return chances


def misreading(parameters: Parameters, x: Floats, z: Floats | None = None) -> Floats:
    """true states x recorded states; given z, that for each row."""
    phi, rows = parameters.to_phi(x), _rows(parameters, z)
    by_state = [readings_of(parameters, phi, r, rows) for r in range(len(parameters.model.states))]
    return np.stack(by_state, axis=1)[0 if z is None else slice(None)]


def first_states(parameters: Parameters, x: Floats, z: Floats | None = None) -> Floats:
    """The estimated mix at the first visit, by state; given z, that for each row."""
    (states, values), rows = first_values(parameters), _rows(parameters, z)
    chances = np.zeros((rows.shape[1], len(parameters.model.states)))
    chances[:, states] = values.under(parameters.to_phi(x), rows).T
    return chances[0 if z is None else slice(None)]


def draw_readings(
    parameters: Parameters,
    x: Floats,
    state: Ints,
    rng: np.random.Generator,
    z: Floats | None = None,
) -> Ints:
    """What is recorded of these true states."""
    if not parameters.model.misread:
        return state
    phi, recorded, draw = parameters.to_phi(x), state.copy(), rng.random(len(state))
    for true, other in parameters.model.misread:
        chance = readings_of(parameters, phi, true, _rows(parameters, z))[:, other]
        chance = chance * (state == true)
        recorded[(draw >= 0) & (draw < chance)] = other
        draw -= chance
    return recorded


def _rows(parameters: Parameters, z: Floats | None) -> Floats:
    return np.zeros((len(parameters.coding.columns), 1)) if z is None else z
