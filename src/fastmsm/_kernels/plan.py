"""A layout rearranged for the compiled loops: edges by state, and states in the order of flow."""

from __future__ import annotations

from bisect import bisect_left
from enum import IntEnum
from itertools import pairwise
from typing import Any
from weakref import WeakKeyDictionary

from fastmsm._kernels import rules
from fastmsm._kernels.interface import Layout
from fastmsm.graphs import reachable


class Use(IntEnum):
    """How a hazard's argument comes of its entry of phi and its predictor: see `process.pxd`."""

    ADDED = 0
    MULTIPLIED = 1
    READ = 2
    SHARE = 3
    REST = 4


Argument = tuple[int, int, int, Use, int, int]


class Plan:
    """Plain lists, which `process.pxd` and `collocation.pxd` copy and describe."""

    def __init__(self, layout: Layout) -> None:
        self.cuts = layout.cuts.tolist()
        self.most_breaks = sum(family.most_breaks for family in layout.families)
        self.gauss_rule = rules.gauss_rule()
        self.radau_rule = rules.radau_rule(rules.RADAU_STAGES)
        self.radau_check_rule = rules.radau_rule(rules.RADAU_CHECK_STAGES)
        self.lobatto_rules = {size: rules.lobatto_rule(size) for size in rules.LOBATTO_NODES}
        self._index_edges(layout)
        self._group_states(layout.n_states)
        self._index_arguments(layout)
        self.loses_movers = set(self.target) == {layout.n_states - 1} - set(self.source)
        self.loses_movers &= not layout.restarts.any() and layout.n_states - 1 not in self.landing
        if self.loses_movers:
            self._index_slots(layout)

    def _index_edges(self, layout: Layout) -> None:
        order = layout.source.argsort(kind="stable")
        self.source: list[int] = layout.source[order].tolist()
        self.target: list[int] = layout.target[order].tolist()
        self.landing = layout.landing[order].tolist()
        self.hazard = layout.hazard[order].tolist()
        self.edge_in = sorted(range(len(order)), key=self.target.__getitem__)
        self.source_in = [self.source[edge] for edge in self.edge_in]
        targets = sorted(self.target)
        self.first_out = [bisect_left(self.source, r) for r in range(layout.n_states + 1)]
        self.first_in = [bisect_left(targets, r) for r in range(layout.n_states + 1)]

    def _group_states(self, n_states: int) -> None:
        edges = list(zip(self.source, self.target, strict=True))
        reach = reachable(n_states, edges)
        leader = (reach & reach.T).argmax(axis=1).tolist()
        # A state reaches strictly more states than any that lies downstream of its group.
        downstream = reach.sum(axis=1).tolist()
        self.state_at = sorted(range(n_states), key=lambda r: (-downstream[r], leader[r], r))
        self.place_of = sorted(range(n_states), key=self.state_at.__getitem__)
        leaders = list(dict.fromkeys(leader[r] for r in self.state_at))
        self.group_first = [*(self.place_of[r] for r in leaders), n_states]
        band = dict.fromkeys(leaders, 0)
        visited = {r: leader.count(r) for r in leaders}  # the most states on a route from here
        for r, s in sorted(edges, key=lambda edge: -self.place_of[edge[0]]):
            here, there = leader[r], leader[s]
            if here == there:
                band[here] = max(band[here], abs(self.place_of[r] - self.place_of[s]))
            else:
                visited[here] = max(visited[here], leader.count(here) + visited[there])
        self.group_band = list(band.values())
        self.depth = max(visited.values()) - 1

    def _index_arguments(self, layout: Layout) -> None:
        """Each hazard's level, as place -1, and then the values that the level does not take in."""
        self.arguments: list[Argument] = []
        self.effect_index: list[int] = []
        self.effect_column: list[int] = []
        for h, family in enumerate(layout.families):
            terms, taken = layout.terms(h), int(family.rate_is_factor)
            for j in range(taken - 1, 1 + len(family.shapes)):
                own = [(i, column) for i, value, column in terms if max(value, taken - 1) == j]
                slot = next((i for i, column in own if column < 0), -1)
                link = Use.MULTIPLIED if j > 0 and layout.is_positive[h, j] else Use.ADDED
                if j >= 0 and family.is_known:
                    link, own = Use.READ, [(-1, int(layout.slot_columns[h, j]))]
                self._add(h, j - taken, slot, link, own)
                if j < taken and layout.shares[h, 0] >= 0:
                    slot, predictor, sign = layout.shares[h].tolist()
                    on = layout.effect_predictor == predictor
                    own = list(zip(layout.effect_index[on], layout.effect_column[on], strict=True))
                    self._add(h, -1, slot, Use.SHARE if sign > 0 else Use.REST, own)
        self.n_columns = max(self.effect_column, default=-1) + 1

    def _index_slots(self, layout: Layout) -> None:
        owners = [hazard for hazard, *_ in self.arguments]
        self.first_argument = [bisect_left(owners, h) for h in range(layout.n_hazards + 1)]
        self.first_slot, self.slots = [0], list[int]()
        for first, stop in pairwise(self.first_out):
            for hazard, _, slot, _, *effects in self.arguments:
                if hazard in self.hazard[first:stop]:
                    self.slots += [i for i in (slot, *self.effect_index[slice(*effects)]) if i >= 0]
            self.first_slot.append(len(self.slots))

    def _add(self, hazard: int, place: int, slot: int, use: Use, own: list[Any]) -> None:
        first = len(self.effect_index)
        self.effect_index += [i for i, column in own if column >= 0]
        self.effect_column += [column for _, column in own if column >= 0]
        self.arguments.append((hazard, place, slot, use, first, len(self.effect_index)))


_plans: WeakKeyDictionary[Layout, Plan] = WeakKeyDictionary()


def plan_for(layout: Layout) -> Plan:
    """The layout's plan, made once."""
    if layout not in _plans:
        _plans[layout] = Plan(layout)
    return _plans[layout]
