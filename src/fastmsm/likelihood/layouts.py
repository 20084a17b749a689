"""Lays a model out for the kernels, and chooses the propagator from its structure."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Formula, Ints, Layout, Propagator
from fastmsm.model.parameters import Parameters


class Edge(NamedTuple):
    """A transition of the model, placed between two states of a layout."""

    transition: int
    source: int
    target: int


def state_layout(parameters: Parameters) -> Layout:
    """The model's own graph."""
    moves = parameters.model.transitions
    edges = [Edge(i, move.source, move.target) for i, move in enumerate(moves)]
    return layout_of(parameters, len(parameters.model.states), edges)


def no_move_layout(parameters: Parameters) -> Layout:
    """For when every move is seen: whoever moves unseen is lost to an extra, last state."""
    layout = state_layout(parameters)
    constant = layout.propagator is Propagator.CONSTANT
    return replace(
        layout,
        n_states=layout.n_states + 1,
        target=np.full_like(layout.target, layout.n_states),
        propagator=Propagator.CONSTANT if constant else Propagator.CLOCK,
    )


def path_layout(
    parameters: Parameters, paths: Sequence[tuple[int, ...]]
) -> tuple[Layout, dict[tuple[int, ...], int]]:
    """A tree with a state for each beginning of a path, and a last state for all other paths."""
    beginnings = dict.fromkeys(path[:n] for path in paths for n in range(1, len(path) + 1))
    nodes = {beginning: i for i, beginning in enumerate(beginnings)}
    edges = [
        Edge(i, node, nodes.get((*beginning, move.target), len(nodes)))
        for beginning, node in nodes.items()
        for i, move in enumerate(parameters.model.transitions)
        if move.source == beginning[-1]
    ]
    return layout_of(parameters, len(nodes) + 1, edges), nodes


def layout_of(parameters: Parameters, n_states: int, edges: Sequence[Edge]) -> Layout:
    """Any graph whose edges are the model's transitions. Its hazards are always the model's."""
    model, by_name = parameters.model, parameters.by_name
    hazards: list[tuple[int, int, int, int, float, float]] = []
    hazards_of = []
    for i, move in enumerate(model.transitions):
        shape = by_name[f"{move.name}.shape"].slot if move.family.shape else -1
        windows = move.family.windows
        hazards_of.append(range(len(hazards), len(hazards) + len(windows)))
        for rate, window in windows.items():
            hazards.append(
                (move.family.formula, by_name[f"{move.name}.{rate}"].slot, shape, i, *window)
            )
    formula, rate_index, shape_index, predictor = _columns([h[:4] for h in hazards], 4)
    source, target, hazard = _columns(
        [(edge.source, edge.target, h) for edge in edges for h in hazards_of[edge.transition]], 3
    )
    columns = {name: i for i, name in enumerate(parameters.coding.columns)}
    effect_index, effect_column, effect_predictor = _columns(
        [(p.slot, columns[p.column], p.transition) for p in by_name.values() if p.column], 3
    )
    propagator, root = _choose_propagator(parameters, edges)
    return Layout(
        n_states=n_states,
        n_phi=parameters.n_phi,
        propagator=propagator,
        root=root,
        source=source,
        target=target,
        landing=target,
        hazard=hazard,
        formula=formula,
        opens=np.array([h[4] for h in hazards]),
        closes=np.array([h[5] for h in hazards]),
        rate_index=rate_index,
        shape_index=shape_index,
        predictor=predictor,
        effect_index=effect_index,
        effect_column=effect_column,
        effect_predictor=effect_predictor,
        scales_rate=model.effect == "scale",
    )


def _columns(rows: Sequence[tuple[int, ...]], width: int) -> Ints:
    return np.array(rows, dtype=np.int32).reshape(-1, width).T.copy()


def _choose_propagator(parameters: Parameters, edges: Sequence[Edge]) -> tuple[Propagator, int]:
    moves = parameters.model.transitions
    varying = {e.source for e in edges if moves[e.transition].family.formula != Formula.EXPONENTIAL}
    if not varying:
        return Propagator.CONSTANT, 0
    if len({_time_shape(parameters, i) for i in {edge.transition for edge in edges}}) == 1:
        return Propagator.CLOCK, 0
    if len(varying) == 1 and not any(edge.target in varying for edge in edges):
        return Propagator.CONVOLUTION, varying.pop()
    return Propagator.KOLMOGOROV, 0


def _time_shape(parameters: Parameters, transition: int) -> object:
    """Equal for two transitions only if their hazards stay in proportion, whatever the values."""
    move = parameters.model.transitions[transition]
    shaping = {"shape"}
    if not move.family.rate_is_factor:
        shaping |= {"rate", "effect"} if parameters.model.effect == "scale" else {"rate"}
    own = (p for p in parameters.by_name.values() if p.transition == transition)
    return move.family.formula, frozenset((p.slot, p.column) for p in own if p.kind in shaping)
