"""The parameters of a state's unseen parts: the phases of a Coxian stay, and its stayers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Protocol

from fastmsm.model.declarations import Link, Parameter, rate


class _Divided(Protocol):
    states: tuple[str, ...]
    transitions: tuple[Any, ...]
    phases: dict[int, int]
    stayers: tuple[int, ...]


def in_phase(name: str, phase: int) -> str:
    """The name of a move's rate in a phase. Phases count from 1, and the first has no mark."""
    return name if phase == 1 else f"{name}[phase {phase}]"


def in_first_phase(name: str) -> str:
    return name.partition("[phase ")[0]


def onward_name(state: str, phase: int) -> str:
    """That of the rate from a phase to the next."""
    return f"{state}.phase[{phase}].rate"


def stayers_name(state: str) -> str:
    return f"{state}.stayers"


def phase_parameters(model: _Divided) -> Iterator[Parameter]:
    """Later phases have their own level of each hazard, and share its shapes and effects."""
    for i, move in enumerate(model.transitions):
        for phase in range(2, model.phases.get(move.source, 1) + 1):
            for level in move.family.windows:
                name = in_phase(f"{move.name}.{level}", phase)
                yield replace(move.family.level, name=name, transition=i)
    for state, count in model.phases.items():
        yield from (rate(onward_name(model.states[state], phase)) for phase in range(1, count))


def stayer_parameters(model: _Divided) -> Iterator[Parameter]:
    for name in (stayers_name(model.states[state]) for state in model.stayers):
        yield Parameter(name, "stayers", Link.LOGIT, start=0.1, among=name, group="stayers")


def phase_starts(
    model: _Divided, x: Mapping[str, float], span: float
) -> Iterator[tuple[str, float]]:
    """By name, from the first phase's x and a typical span. Equal phases would be a saddle."""
    for p in phase_parameters(model):
        if p.transition < 0:
            yield p.name, -math.log(2 * span)
        else:
            phase = int(p.name.rpartition(" ")[2][:-1])
            yield p.name, x[in_first_phase(p.name)] + 0.3 * (phase - 1)
