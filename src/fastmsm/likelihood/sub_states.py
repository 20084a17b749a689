"""States with unseen parts, as larger graphs that the kernels take as they are.

Everything above a layout is in the user's states. Here a state becomes its phases and its stayers,
chains are widened to match, and results are summed back. A chain starts on entering its state.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np
from scipy import special

from fastmsm._kernels.chains import Chains, Terms
from fastmsm._kernels.interface import (
    Contributions,
    Ending,
    Floats,
    Hazards,
    Ints,
    Kernel,
    Layout,
    Order,
    Positions,
    Probabilities,
    Score,
)
from fastmsm.errors import ModelError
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
    _widened: WeakKeyDictionary[Chains, Chains] = field(default_factory=WeakKeyDictionary)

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

    def widened(self, chains: Chains) -> Chains:
        """Each chain gains a step of no length, from every node's entry to its own first vector."""
        if chains not in self._widened:
            self._widened[chains] = self._widen(chains)
        return self._widened[chains]

    def _widen(self, chains: Chains) -> Chains:
        opening, n = chains.offsets[:-1], len(chains.first)
        if chains.entered is not None:
            _refuse_earlier_entry(self, chains)
        recorded = self.node_of.copy()
        recorded[[] if self.nowhere is None else self.nowhere] = -1
        steps = np.insert(np.arange(len(chains.start)), opening, opening)
        offsets = chains.offsets + np.arange(n + 1, dtype=np.int32)
        wide, added = chains.widened(recorded).with_steps(steps, offsets=offsets), offsets[:-1]
        wide.table[:, recorded < 0] = 0
        wide.end[added], wide.outcome[added] = wide.start[added], chains.first
        wide.given[added], wide.ending[added] = -1, Ending.VISIT
        if wide.terms is not None:
            wide.y[np.ix_(np.unique(wide.terms.measures[:, 3]), added)] = np.nan
        entry = np.isin(range(len(recorded)), self.first).astype(float)
        entry[[share.movers for share in self.shares]] = 0
        table, first = np.vstack([wide.table, entry]), np.full(n, len(wide.table), np.int32)
        return replace(wide, table=table, first=first, **self._with_shares(wide))

    def _with_shares(self, chains: Chains) -> dict[str, Any]:
        """The terms and their columns, with each share of stayers in the table's next row."""
        if not self.shares:
            return {}
        empty = [np.empty((0, width), np.int32) for width in (2, 3, 2, 3, 4)]
        terms = chains.terms or Terms(*empty, np.empty(0), (), 0)
        more: dict[str, list[Any]] = {"values": [], "effects": [], "mixes": [], "entries": []}
        columns, row = list(chains.y), len(chains.table)
        for i, share in enumerate(self.shares):
            value = len(terms.values) + 2 * i
            more["values"] += [(share.slot, True), (share.rest, True)]
            more["mixes"] += [(value, value + 2)]
            more["entries"] += [(value, row, share.stayers), (value + 1, row, share.movers)]
            for slot, column in share.effects:
                more["effects"] += [(value, slot, len(columns))]
                columns.append(chains.z[column])
        longer: dict[str, Any] = {
            name: np.vstack([getattr(terms, name), *rows], dtype=np.int32, casting="unsafe")
            for name, rows in more.items()
        }
        y = np.reshape(columns, (len(columns), len(chains.start)))
        return {"terms": replace(terms, n_columns=len(y), **longer), "y": y}


def _refuse_earlier_entry(expansion: Expanded, chains: Chains) -> None:
    opening = chains.offsets[:-1]
    assert chains.entered is not None
    divided = np.bincount(expansion.node_of[: expansion.nowhere]) > 1
    earlier = chains.first[chains.entered[opening] < chains.start[opening]]
    if chains.table[earlier][:, divided].any():
        raise ModelError(
            "entered= can't be combined with phases= or stayers= for the state that was entered. "
            "Add a row at the time of entry."
        )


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


class SubStateKernel:
    """The `Kernel` of a layout with sub-states, given one of its expansion."""

    def __init__(self, expansion: Expanded, kernel: Kernel) -> None:
        self.expansion, self.kernel = expansion, kernel

    def score(self, chains: Chains, points: Floats, order: Order) -> Score:
        return self.kernel.score(self.expansion.widened(chains), points, order)

    def contributions(self, chains: Chains, phi: Floats, order: Order) -> Contributions:
        return self.kernel.contributions(self.expansion.widened(chains), phi, order)

    def propagate(
        self, phi: Floats, initial: Floats, start: Floats, end: Floats, z: Floats
    ) -> Probabilities:
        node_of = self.expansion.node_of
        wide = np.ascontiguousarray(initial[:, node_of] * self.expansion.entry(phi, z))
        values, missed = self.kernel.propagate(phi, wide, start, end, z)
        return Probabilities(values @ np.eye(initial.shape[1])[node_of], missed)

    def matrices(self, phi: Floats, start: Floats, end: Floats, z: Floats) -> Probabilities:
        each = np.eye(len(self.expansion.first))
        rows = [self.propagate(phi, np.tile(row, (len(start), 1)), start, end, z) for row in each]
        return Probabilities(np.stack([r.values for r in rows], 1), sum(r.missed for r in rows))

    def expect(self, chains: Chains, phi: Floats, nodes: bool) -> NoReturn:
        raise ModelError("The E-step, and so E-M, can't be combined with phases= or stayers=.")

    def hazards(self, phi: Floats, time: Floats, z: Floats) -> Hazards:
        raise NotImplementedError("they depend on the time in the state: see `expanded`")
