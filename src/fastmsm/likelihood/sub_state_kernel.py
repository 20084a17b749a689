"""Chains are widened to a layout's sub-states, and results are summed back.

A chain starts on entering its state. If that was before its first row, it is given that the stay
has lasted. Such a stay is a node of its own, which nobody enters, since on a cycle a later stay in
the same state would otherwise pass for it.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NoReturn
from weakref import WeakKeyDictionary

import numpy as np

from fastmsm._kernels.chains import Chains, Terms
from fastmsm._kernels.interface import (
    Contributions,
    Ending,
    Floats,
    Hazards,
    Kernel,
    Layout,
    Order,
    Positions,
    Probabilities,
    Score,
)
from fastmsm.errors import ModelError
from fastmsm.likelihood.sub_states import Expanded, expanded

_widened: WeakKeyDictionary[Layout, WeakKeyDictionary[Chains, tuple[Layout, Chains]]]
_widened = WeakKeyDictionary()
_first_stays: WeakKeyDictionary[Layout, Expanded] = WeakKeyDictionary()


class SubStateKernel:
    """The `Kernel` of a layout with sub-states. `lend` gives the kernel of an expansion."""

    def __init__(
        self, layout: Layout, lend: Callable[[Layout], AbstractContextManager[Kernel]]
    ) -> None:
        self.layout, self.expansion, self.lend = layout, expanded(layout), lend

    def _wide(self, chains: Chains) -> tuple[Layout, Chains]:
        known = _widened.setdefault(self.layout, WeakKeyDictionary())
        if chains not in known:
            known[chains] = _widen(self.layout, chains)
        return known[chains]

    def score(self, chains: Chains, points: Floats, order: Order) -> Score:
        layout, chains = self._wide(chains)
        with self.lend(layout) as kernel:
            return kernel.score(chains, points, order)

    def contributions(self, chains: Chains, phi: Floats, order: Order) -> Contributions:
        layout, chains = self._wide(chains)
        with self.lend(layout) as kernel:
            return kernel.contributions(chains, phi, order)

    def propagate(
        self, phi: Floats, initial: Floats, start: Floats, end: Floats, z: Floats
    ) -> Probabilities:
        node_of = self.expansion.node_of
        wide = np.ascontiguousarray(initial[:, node_of] * self.expansion.entry(phi, z))
        with self.lend(self.expansion.layout) as kernel:
            values, missed = kernel.propagate(phi, wide, start, end, z)
        return Probabilities(values @ np.eye(initial.shape[1])[node_of], missed)

    def matrices(self, phi: Floats, start: Floats, end: Floats, z: Floats) -> Probabilities:
        each = np.eye(len(self.expansion.first))
        rows = [self.propagate(phi, np.tile(row, (len(start), 1)), start, end, z) for row in each]
        return Probabilities(np.stack([r.values for r in rows], 1), sum(r.missed for r in rows))

    def expect(self, chains: Chains, phi: Floats, nodes: bool) -> NoReturn:
        raise ModelError("The E-step, and so E-M, can't be combined with phases= or stayers=.")

    def hazards(self, phi: Floats, time: Floats, z: Floats) -> Hazards:
        raise NotImplementedError("they depend on the time in the state: see `expanded`")


def _widen(layout: Layout, chains: Chains) -> tuple[Layout, Chains]:
    """Each chain gains a step from the entry to its first state up to its own first vector."""
    opening, n, k = chains.offsets[:-1], len(chains.first), layout.n_states
    divided = np.flatnonzero(expanded(layout).is_divided)
    early, state = _entered_earlier(chains, divided)
    expansion = _with_first_stays(layout, divided) if early.size else expanded(layout)
    recorded = np.append(range(k), divided)[expansion.node_of]
    recorded[[] if expansion.nowhere is None else expansion.nowhere] = -1
    steps = np.insert(np.arange(len(chains.start)), opening, opening)
    offsets = (chains.offsets + np.arange(n + 1)).astype(np.int32)
    wide, added = chains.widened(recorded).with_steps(steps, offsets=offsets), offsets[:-1]
    wide.table[:, recorded < 0] = 0
    wide.end[added], wide.outcome[added] = wide.start[added], chains.first
    wide.given[added], wide.ending[added] = -1, Ending.VISIT
    if wide.terms is not None:
        wide.y[np.ix_(np.unique(wide.terms.measures[:, 3]), added)] = np.nan
    # The new rows: the entry to all the nodes, and to each first stay; then being in each of those.
    rows = np.maximum(expansion.node_of - k + 1, 0)
    within = rows == np.arange(rows.max() + 1)[:, None]
    entry = np.isin(range(len(recorded)), expansion.first)
    entry[[share.movers for share in expansion.shares]] = False
    table, first = np.vstack([wide.table, within & entry, within]), np.full(n, len(wide.table))
    if early.size:
        assert wide.entered is not None
        first[early] += 1 + np.searchsorted(divided, state)
        wide.start[added[early]] = wide.entered[added[early]]
        wide.outcome[added[early]] = wide.given[added[early]] = first[early] + len(within)
    shares = _with_shares(expansion, wide, len(wide.table) + rows)
    return expansion.layout, replace(wide, table=table, first=first.astype(np.int32), **shares)


def _with_shares(expansion: Expanded, chains: Chains, rows: Positions) -> dict[str, Any]:
    """The terms and their columns, with each share of stayers in its sub-states' row."""
    if not expansion.shares:
        return {}
    values, effects, measures = (np.empty((0, width), np.int32) for width in (2, 3, 4))
    terms = chains.terms or Terms(values, effects, values, effects, measures, np.empty(0), (), 0)
    more: dict[str, list[Any]] = {"values": [], "effects": [], "mixes": [], "entries": []}
    columns = list(chains.y)
    for i, share in enumerate(expansion.shares):
        value, row = len(terms.values) + 2 * i, rows[share.movers]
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


def _entered_earlier(chains: Chains, divided: Positions) -> tuple[Positions, Positions]:
    """The chains that start part of the way through a stay in a divided node, and that node."""
    opening = chains.offsets[:-1]
    entered = chains.start if chains.entered is None else chains.entered
    possible = chains.table != 0
    for entries in (chains.entries, *([chains.terms.entries] if chains.terms else [])):
        possible[entries[:, 1], entries[:, 2]] = True
    may_be_divided = possible[:, divided].any(axis=1)[chains.first]
    early = np.flatnonzero((entered[opening] < chains.start[opening]) & may_be_divided)
    possible = possible[chains.first[early]]
    if (possible.sum(axis=1) > 1).any():
        raise ModelError(
            "entered= needs to know each first state, if it may be one with phases= or stayers=. "
            "Mark the first rows with confirmed=, or use born_in= with truncated=."
        )
    return early, possible.argmax(axis=1)


def _with_first_stays(layout: Layout, nodes: Positions) -> Expanded:
    """With a copy of each of these nodes after the others, which has its exits."""
    if layout not in _first_stays:
        copied = np.flatnonzero(np.isin(layout.source, nodes))
        copies = layout.n_states + np.searchsorted(nodes, layout.source[copied])
        edges = np.append(range(len(layout.source)), copied)
        longer = replace(
            layout,
            n_states=layout.n_states + len(nodes),
            source=np.append(layout.source, copies).astype(np.int32),
            target=layout.target[edges],
            landing=layout.landing[edges],
            hazard=layout.hazard[edges],
        )
        _first_stays[layout] = expanded(longer)
    return _first_stays[layout]
