"""Chains are widened to a layout's sub-states, and results are summed back.

A chain starts on entering its state.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from fastmsm._kernels.chains import Chains, Terms
from fastmsm._kernels.interface import (
    Contributions,
    Ending,
    Floats,
    Hazards,
    Kernel,
    Order,
    Probabilities,
    Score,
)
from fastmsm.errors import ModelError
from fastmsm.likelihood.sub_states import Expanded


class SubStateKernel:
    """The `Kernel` of a layout with sub-states, given one of its expansion."""

    def __init__(self, expansion: Expanded, kernel: Kernel) -> None:
        self.expansion, self.kernel = expansion, kernel

    def _widened(self, chains: Chains) -> Chains:
        if chains not in self.expansion.widened:
            self.expansion.widened[chains] = _widen(self.expansion, chains)
        return self.expansion.widened[chains]

    def score(self, chains: Chains, points: Floats, order: Order) -> Score:
        return self.kernel.score(self._widened(chains), points, order)

    def contributions(self, chains: Chains, phi: Floats, order: Order) -> Contributions:
        return self.kernel.contributions(self._widened(chains), phi, order)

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


def _widen(expansion: Expanded, chains: Chains) -> Chains:
    """Each chain gains a step of no length, from every node's entry to its own first vector."""
    opening, n = chains.offsets[:-1], len(chains.first)
    if chains.entered is not None:
        _refuse_earlier_entry(expansion, chains)
    recorded = expansion.node_of.copy()
    recorded[[] if expansion.nowhere is None else expansion.nowhere] = -1
    steps = np.insert(np.arange(len(chains.start)), opening, opening)
    offsets = (chains.offsets + np.arange(n + 1)).astype(np.int32)
    wide, added = chains.widened(recorded).with_steps(steps, offsets=offsets), offsets[:-1]
    wide.table[:, recorded < 0] = 0
    wide.end[added], wide.outcome[added] = wide.start[added], chains.first
    wide.given[added], wide.ending[added] = -1, Ending.VISIT
    if wide.terms is not None:
        wide.y[np.ix_(np.unique(wide.terms.measures[:, 3]), added)] = np.nan
    entry = np.isin(range(len(recorded)), expansion.first).astype(float)
    entry[[share.movers for share in expansion.shares]] = 0
    table, first = np.vstack([wide.table, entry]), np.full(n, len(wide.table), np.int32)
    return replace(wide, table=table, first=first, **_with_shares(expansion, wide))


def _with_shares(expansion: Expanded, chains: Chains) -> dict[str, Any]:
    """The terms and their columns, with each share of stayers in the table's next row."""
    if not expansion.shares:
        return {}
    values, effects, measures = (np.empty((0, width), np.int32) for width in (2, 3, 4))
    terms = chains.terms or Terms(values, effects, values, effects, measures, np.empty(0), (), 0)
    more: dict[str, list[Any]] = {"values": [], "effects": [], "mixes": [], "entries": []}
    columns, row = list(chains.y), len(chains.table)
    for i, share in enumerate(expansion.shares):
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
