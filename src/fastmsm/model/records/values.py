"""The parameters of one record, with the formulas that act on them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from fastmsm._kernels.interface import Floats
from fastmsm.model.declarations import Link
from fastmsm.model.parameters import Parameters


class Values(NamedTuple):
    """The first `n_mixed` are chances that add up to 1, of which the last has no name."""

    slots: list[int]  # in phi
    is_logged: list[bool]
    effects: list[tuple[int, int, int]]  # which value, its place in phi, the coding's column
    n_mixed: int

    @classmethod
    def named(cls, parameters: Parameters, names: Sequence[str]) -> Values:
        own, columns = [parameters.by_name[name] for name in names], parameters.coding.columns
        slots, is_logged = [p.slot for p in own], [p.link is not Link.IDENTITY for p in own]
        n_named = sum(bool(p.among) for p in own)
        if n_named:
            slots.insert(n_named, parameters.rest_slot(own[0].among))
            is_logged.insert(n_named, True)
        effects = [
            (i + (0 < n_named <= i), effect.slot, columns.index(effect.column))
            for i, name in enumerate(names if columns else ())
            for effect in parameters.effects_on(name)
        ]
        return cls(slots, is_logged, effects, n_named and n_named + 1)

    def under(self, phi: Floats, z: Floats) -> Floats:
        """values x rows, from the coding's columns x rows."""
        values = np.repeat(phi[self.slots, None], z.shape[1], axis=1)
        if not self.effects:
            return values
        with np.errstate(divide="ignore", over="ignore"):
            values[self.is_logged] = np.log(np.maximum(values[self.is_logged], 0))
            for i, slot, column in self.effects:
                values[i] += phi[slot] * z[column]
            mix = softmax(values[: self.n_mixed], axis=0) if self.n_mixed else 0
            values[self.is_logged] = np.exp(values[self.is_logged])
        values[: self.n_mixed] = mix
        return values


def reading_values(parameters: Parameters, true: int) -> tuple[list[int], Values]:
    """The readings of a true state, the right one last, and their chances. None, if no others."""
    model = parameters.model
    wrong = [s for r, s in model.misread if r == true]
    names = [f"{model.move_name(true, s)}.misread" for s in wrong]
    return wrong and [*wrong, true], Values.named(parameters, names)


def first_values(parameters: Parameters) -> tuple[list[int], Values]:
    """The first states whose mix is estimated, the unnamed one last, and their chances."""
    named, states = parameters.initial[1:], parameters.model.states
    names = [f"{states[r]}.initial" for r in named]
    return [*named, *parameters.initial[:1]], Values.named(parameters, names)


def outcome_values(parameters: Parameters, column: str) -> dict[int, Values]:
    """By state that has the outcome."""
    outcome, states = parameters.model.outcomes[column], parameters.model.states
    return {
        r: Values.named(parameters, [f"{column}[{states[r]}].{p.name}" for p in outcome.parameters])
        for r in (range(len(states)) if outcome.states is None else outcome.states)
    }
