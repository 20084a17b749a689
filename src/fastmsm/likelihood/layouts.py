"""Lays a model out for the kernels, and chooses the propagator from its structure."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fastmsm._kernels.interface import Ints, Layout, Propagator
from fastmsm.errors import ModelError
from fastmsm.model.declarations import Parameter
from fastmsm.model.families import Family
from fastmsm.model.parameters import Parameters
from fastmsm.model.structure import Structure


class Edge(NamedTuple):
    """A transition of the model, placed between two states of a layout."""

    transition: int
    source: int
    target: int


class _Hazard(NamedTuple):
    transition: int
    family: Family
    parameters: list[str]
    columns: list[str]
    window: tuple[float, float]
    restarts: bool


def state_layout(parameters: Parameters) -> Layout:
    """The model's own graph."""
    moves = parameters.model.transitions
    edges = [Edge(i, move.source, move.target) for i, move in enumerate(moves)]
    return layout_of(parameters, len(parameters.model.states), edges)


def no_move_layout(parameters: Parameters) -> Layout:
    """For when every move is seen: whoever moves unseen is lost to an extra, last state."""
    layout = state_layout(parameters)
    kept = layout.propagator in (Propagator.CONSTANT, Propagator.SEMI_MARKOV)
    return replace(
        layout,
        n_states=layout.n_states + 1,
        target=np.full_like(layout.target, layout.n_states),
        propagator=layout.propagator if kept else Propagator.CLOCK,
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
    columns = {name: i for i, name in enumerate(parameters.coding.columns)}
    hazards = [hazard for i in range(len(model.transitions)) for hazard in _hazards_of(model, i)]
    transition, families, names, facts, windows, restarts = zip(*hazards, strict=True)
    predictors = {move.name: i for i, move in enumerate(model.transitions)}
    effects = [
        (p.slot, columns[p.column], predictors.setdefault(_target(model, p), len(predictors)))
        for p in by_name.values()
        if p.column and p.transition >= 0
    ]
    own = [[h for h, i in enumerate(transition) if i == move] for move in range(len(predictors))]
    source, target, hazard = _table(
        [(edge.source, edge.target, h) for edge in edges for h in own[edge.transition]], 3
    ).T.copy()
    width = max(map(len, names + facts))
    opens, closes = np.array(windows).T.copy()
    effect_index, effect_column, effect_predictor = _table(effects, 3).T.copy()
    layout = Layout(
        n_states=n_states,
        n_phi=parameters.n_phi,
        source=source,
        target=target,
        landing=target,
        hazard=hazard,
        families=families,
        opens=opens,
        closes=closes,
        predictor=np.array(transition, dtype=np.int32),
        restarts=np.array(restarts),
        shares=_table([[]] * len(hazards), 3),
        slot_columns=_table([[columns[name] for name in some] for some in facts], width),
        slots=_table([[by_name[name].slot for name in some] for some in names], width),
        slot_predictors=_table([[predictors.get(name, -1) for name in s] for s in names], width),
        effect_index=effect_index,
        effect_column=effect_column,
        effect_predictor=effect_predictor,
        divided=parameters if model.phases or model.stayers else None,
    )
    return with_propagator(layout)


def _hazards_of(model: Structure, transition: int) -> Iterator[_Hazard]:
    move = model.transitions[transition]
    for level, window in move.family.windows.items():
        names = [f"{move.name}.{name}" for name in (level, *(p.name for p in move.family.shapes))]
        yield _Hazard(transition, move.family, names, [], window, move.restarts)
    if (table := move.background) is not None:
        yield _Hazard(transition, table.family, [], table.columns, (-np.inf, np.inf), False)


def with_leak(layout: Layout) -> Layout:
    """With a last state that all others lead to, at a rate whose log is one more entry of phi."""
    n = layout.n_states
    leaking = with_constant_hazards(layout, [(state, n, n, layout.n_phi) for state in range(n)])
    return with_propagator(replace(leaking, n_states=n + 1, n_phi=layout.n_phi + 1))


def with_constant_hazards(layout: Layout, edges: Sequence[tuple[int, int, int, int]]) -> Layout:
    """With more edges, each a source, a target, a landing and the place in phi of its log rate."""
    source, target, landing, slot = _table(edges, 4).T
    slots, hazard = np.unique(slot, return_inverse=True)
    n, width = len(slots), layout.slots.shape[1]
    unused = 1 + max(
        layout.predictor.max(), layout.slot_predictors.max(), layout.shares[:, 1].max()
    )
    more = {
        "source": source,
        "target": target,
        "landing": landing,
        "hazard": layout.n_hazards + hazard,
        "opens": np.full(n, -np.inf),
        "closes": np.full(n, np.inf),
        "predictor": np.full(n, unused),
        "slots": _table(slots[:, None].tolist(), width),
        "restarts": np.zeros(n, dtype=bool),
        "shares": _table([[]] * n, 3),
        "slot_predictors": _table([[]] * n, width),
        "slot_columns": _table([[]] * n, width),
    }
    longer: dict[str, Any] = {"families": (*layout.families, *[Family()] * n)}
    for name, rows in more.items():
        longer[name] = np.concatenate([old := getattr(layout, name), rows], dtype=old.dtype)
    return replace(layout, **longer)


def with_propagator(layout: Layout) -> Layout:
    """The layout with the quickest propagator that its structure allows."""
    if layout.restarts[layout.hazard].any():
        return replace(layout, propagator=Propagator.SEMI_MARKOV, root=0)
    # A life table's hazard is constant between the times at which the kernels cut.
    known = layout.flags("is_known")
    varying = set(layout.source[~(layout.flags("is_constant") | known)[layout.hazard]].tolist())
    if not varying:
        return replace(
            layout, propagator=Propagator.CLOCK if known.any() else Propagator.CONSTANT, root=0
        )
    if len({_time_shape(layout, hazard) for hazard in set(layout.hazard.tolist())}) == 1:
        return replace(layout, propagator=Propagator.CLOCK, root=0)
    if len(varying) == 1 and varying.isdisjoint(layout.target.tolist()):
        return replace(layout, propagator=Propagator.CONVOLUTION, root=varying.pop())
    return replace(layout, propagator=Propagator.KOLMOGOROV, root=0)


def _time_shape(layout: Layout, hazard: int) -> object:
    """Equal for two hazards only if they stay in proportion, whatever the values."""
    family = layout.families[hazard]
    return family, frozenset(t for t in layout.terms(hazard) if t[1] >= family.rate_is_factor)


def _target(model: Structure, effect: Parameter) -> str:
    """The move whose hazard an effect multiplies, or the parameter that it acts on."""
    move = model.transitions[effect.transition]
    if effect.acts_on != move.name or model.effect != "scale" or move.family.rate_is_factor:
        return effect.acts_on
    if move.family.level.kind != "rate":
        raise ModelError(
            f'effect="scale" acts on a rate, and the {move.family.words} hazard of {move.name} has '
            f'none. Put its formula on "{move.name}.{move.family.level.name}".'
        )
    return f"{move.name}.{move.family.level.name}"


def _table(rows: Sequence[Sequence[int]], width: int) -> Ints:
    padded = [[*row, *[-1] * (width - len(row))] for row in rows]
    return np.array(padded, dtype=np.int32).reshape(-1, width)
