"""States with unseen parts, as larger graphs that the kernels take as they are.

Everything above a layout is in the user's states. Here a state becomes its phases and its stayers.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats, Ints, Layout, Positions
from fastmsm.likelihood.layouts import with_constant_hazards, with_propagator
from fastmsm.model.parameters import Parameters
from fastmsm.model.sub_states import in_phase, onward_name, stayers_name

_STAYS = 0  # in place of a phase
_NO_SHARE = (-1, -1, 0)


@dataclass(frozen=True)
class _Share:
    """Of those who enter a node, the stayers."""

    movers: int  # sub-states
    stayers: int
    slot: int
    rest: int
    effects: list[tuple[int, int]]  # place in phi, row of z


@dataclass(frozen=True, eq=False)
class Expanded:
    """A layout whose states are the sub-states of another's."""

    layout: Layout
    node_of: Positions  # by sub-state
    transition: Ints  # by edge; -1 between phases
    first: Positions  # by node: the sub-state that it is entered by
    shares: list[_Share] = field(default_factory=list)
    nowhere: int | None = None  # where a dated move between phases lands, since none is recorded

    @cached_property
    def is_divided(self) -> Flags:
        """By node."""
        return np.bincount(self.node_of[: self.nowhere]) > 1

    @cached_property
    def staying(self) -> Layout:
        """Whoever leaves a node is lost to a last state."""
        layout = self.layout
        within = self.node_of[layout.source] == self.node_of[layout.target]
        target = np.where(within, layout.target, layout.n_states).astype(np.int32)
        lossy = replace(layout, n_states=layout.n_states + 1, target=target, landing=target)
        return with_propagator(lossy)

    def entry(self, phi: Floats, z: Floats) -> Floats:
        """rows x sub-states: the share of those entering its node who begin in it."""
        shares = np.zeros((z.shape[1], len(self.node_of)))
        shares[:, self.first] = 1
        for share in self.shares:
            with np.errstate(divide="ignore"):
                logit = np.log(phi[share.slot]) - np.log(phi[share.rest])
            logit = logit + sum(phi[slot] * z[row] for slot, row in share.effects)
            shares[:, share.movers], shares[:, share.stayers] = special.expit([-logit, logit])
        return shares


_expansions: WeakKeyDictionary[Layout, Expanded] = WeakKeyDictionary()


def expanded(layout: Layout) -> Expanded:
    """The layout's sub-states, worked out once. Without any, they are its states."""
    if layout.divided is None:
        states = np.arange(layout.n_states)
        return Expanded(layout, states, layout.predictor[layout.hazard], states)
    if layout not in _expansions:
        _expansions[layout] = _expand(layout, layout.divided)
    return _expansions[layout]


def _expand(layout: Layout, parameters: Parameters) -> Expanded:
    model, by_name = parameters.model, parameters.by_name
    moves, transition = model.transitions, layout.predictor[layout.hazard]
    state_of = {int(n): moves[i].source for n, i in zip(layout.source, transition, strict=True)}
    parts = [
        (node, phase)
        for node in range(layout.n_states)
        for state in [state_of.get(node, -1)]
        for phase in range(state not in model.stayers, model.phases.get(state, 1) + 1)
    ]
    place = {part: i for i, part in enumerate(parts)}
    shares = {
        node: _share(parameters, model.states[state], place[node, 1], place[node, _STAYS])
        for node, state in state_of.items()
        if state in model.stayers
    }
    spare = 1 + int(max(layout.predictor.max(), layout.slot_predictors.max()))
    entered = sorted(shares.keys() & set(layout.landing))
    effects = [(*effect, spare + node) for node in entered for effect in shares[node].effects]

    hazards: dict[tuple[int, int, tuple[int, ...]], int] = {}  # by origin, phase and share
    edges = []
    for source, target, landing, h in zip(
        layout.source, layout.target, layout.landing, layout.hazard, strict=True
    ):
        is_known = layout.families[h].is_known  # other causes of death take stayers too
        for phase in (j for node, j in parts if node == source and (j != _STAYS or is_known)):
            for into in (1, _STAYS) if landing in shares else (1,):
                share = _NO_SHARE
                if landing in shares:
                    predictor = spare + landing if shares[landing].effects else -1
                    share = shares[landing].slot, predictor, 1 if into == _STAYS else -1
                new = hazards.setdefault((h, 1 if is_known else phase, share), len(hazards))
                ends = place[target, into if target == landing else 1], place[landing, into]
                edges.append((place[source, phase], *ends, new))

    wide = layout.with_hazards([h for h, _, _ in hazards])
    slots = wide.slots.copy()
    for (h, phase, _), new in hazards.items():
        if phase > 1:
            move = moves[layout.predictor[h]]
            level = list(move.family.windows)[(layout.predictor[:h] == layout.predictor[h]).sum()]
            slots[new, 0] = by_name[in_phase(f"{move.name}.{level}", phase)].slot
    source, target, landing, hazard = np.array(edges, np.int32).reshape(-1, 4).T.copy()
    index, column, predictor = np.array(effects, np.int32).reshape(-1, 3).T
    onward = [
        (i, node, phase)
        for i, (node, phase) in enumerate(parts)
        if (node, phase + 1) in place and phase
    ]
    wide = replace(
        wide,
        n_states=len(parts) + bool(onward),
        divided=None,
        source=source,
        target=target,
        landing=landing,
        hazard=hazard,
        slots=slots,
        shares=np.array([share for _, _, share in hazards], np.int32).reshape(-1, 3),
        effect_index=np.append(wide.effect_index, index),
        effect_column=np.append(wide.effect_column, column),
        effect_predictor=np.append(wide.effect_predictor, predictor),
    )
    between = [
        (i, i + 1, len(parts), by_name[onward_name(model.states[state_of[node]], phase)].slot)
        for i, node, phase in onward
    ]
    return Expanded(
        layout=with_propagator(with_constant_hazards(wide, between)),
        node_of=np.array([node for node, _ in parts] + [0] * bool(onward)),
        transition=np.append(wide.predictor[hazard], [-1] * len(between)).astype(np.int32),
        first=np.array([place[node, 1] for node in range(layout.n_states)]),
        shares=list(shares.values()),
        nowhere=len(parts) if onward else None,
    )


def _share(parameters: Parameters, state: str, movers: int, stayers: int) -> _Share:
    name, columns = stayers_name(state), parameters.coding.columns
    effects = [(p.slot, columns.index(p.column)) for p in parameters.effects_on(name)]
    return _Share(
        movers, stayers, parameters.by_name[name].slot, parameters.rest_slot(name), effects
    )
