"""Each kind of study as chains (see `_kernels.interface`)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import singledispatch
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Chains, Ending, Flags, Floats, Ints, Layout, Positions
from fastmsm.likelihood.layouts import no_move_layout, path_layout, state_layout
from fastmsm.likelihood.packing import select
from fastmsm.model.parameters import Parameters
from fastmsm.studies.base import Codes, Records
from fastmsm.studies.cross_section.study import Examinations
from fastmsm.studies.panel.visits import Visits
from fastmsm.studies.paths.study import Path, PathCounts

_TREE_SIZE = 48  # every path pays for its whole tree, so big trees are split
_NO_ENTRIES = np.empty((0, 3), dtype=np.int32)


@dataclass(frozen=True, eq=False)
class Strand:
    """Chains in the study's own order that share a layout."""

    layout: Layout
    chains: Chains
    unit: Ints  # by chain
    states: list[int]  # the model's state behind each of the layout's first states


@singledispatch
def strands_of(records: Records, parameters: Parameters) -> list[Strand]:
    """The chains whose log-likelihoods add up to the study's."""
    raise NotImplementedError(type(records))


def initial_tally(records: Records) -> Floats:
    """By state, over first visits with an estimated mix: if it is possible, and its readings."""
    if not (
        isinstance(records, Visits)
        and records.initial is not None
        and np.isnan(records.initial).all()
    ):
        return np.zeros((2, len(records.model.states)))
    opening = records.is_first & ~records.is_conditioned_on
    possible = records.supports[np.unique(records.reading[opening])].any(axis=0)
    members = records.codes.members[records.code[opening]]
    return np.array([possible, (members / members.sum(axis=1, keepdims=True)).sum(axis=0)])


def initial_states(tally: Floats) -> list[int]:
    """The states whose first-visit probabilities are parameters, led by the one with the rest."""
    possible, shares = np.flatnonzero(tally[0]), tally[1]
    if len(possible) < 2:
        return []
    # The first state is the natural one to leave unnamed, unless it is rare.
    rest = possible[0] if shares[possible[0]] >= 0.1 * shares.max() else shares.argmax()
    return [int(rest), *(int(r) for r in possible if r != rest)]


def _constant(value: float, count: int, dtype: type = np.int32) -> Any:
    return np.broadcast_to(np.array(value, dtype=dtype), count)


def one_step_chains(table: Floats, first: Ints, weight: Floats, **by_step: Any) -> Chains:
    """Chains of one step each, which by default is a plain visit."""
    n = len(weight)
    plain = {
        "entries": _NO_ENTRIES,
        "given": _constant(-1, n),
        "ending": _constant(Ending.VISIT, n),
    }
    offsets = np.arange(n + 1, dtype=np.int32)
    return Chains(table=table, offsets=offsets, first=first, weight=weight, **(plain | by_step))


def _readings(
    parameters: Parameters, codes: Codes, code: int, allowed: Floats, row: int
) -> tuple[Floats, list[tuple[int, int, int]]]:
    """The table's row and entries for a code that may be a misreading of the `allowed` states."""
    members, plain = codes.members[code], codes.members[code] * allowed
    entries = []
    for true in parameters.misread_states:
        plain[true] = 0
        recorded = [true, *(to for state, to in parameters.model.misread if state == true)]
        if allowed[true]:
            entries += [
                (parameters.misread_slot(true, to), row, true) for to in recorded if members[to]
            ]
    return plain, entries


def _entries(listed: list[tuple[int, int, int]]) -> Ints:
    return np.array(listed, dtype=np.int32).reshape(-1, 3)


@strands_of.register
def _(records: Examinations, parameters: Parameters) -> list[Strand]:
    n, k, n_codes = len(records.age), len(records.model.states), len(records.codes.labels)
    # Only the ratios of the fractions matter, and E-M is quickest with the fewest people lost.
    kept = records.fractions / records.fractions.max(axis=1, keepdims=True)
    seen = (kept[:, None] * records.codes.members).reshape(-1, k)
    entries: list[tuple[int, int, int]] = []
    for row in range(len(seen) if records.model.misread else 0):
        pattern, code = divmod(row, n_codes)
        seen[row], more = _readings(parameters, records.codes, code, kept[pattern], row)
        entries += more
    table = np.vstack([seen, kept, np.eye(k)[records.born_in]])
    chains = one_step_chains(
        table,
        _constant(len(table) - 1, n),
        records.weight,
        entries=_entries(entries),
        start=_constant(0, n, float),
        end=records.age,
        outcome=records.pattern * n_codes + records.code if len(kept) > 1 else records.code,
        given=records.pattern + len(seen) if records.is_selected else _constant(-1, n),
        z=records.z,
    )
    return [Strand(state_layout(parameters), chains, chains.offsets[:-1], list(range(k)))]


def path_groups(paths: list[Path]) -> Iterator[range]:
    """Runs of the sorted paths whose trees are small."""
    first, nodes = 0, set[Path]()
    for i, path in enumerate(paths):
        own = {path[:n] for n in range(1, len(path) + 1)}
        if len(nodes | own) > max(_TREE_SIZE, 2 * len(path)) and i > first:
            yield range(first, i)
            first, nodes = i, set()
        nodes |= own
    yield range(first, len(paths))


@strands_of.register
def _(records: PathCounts, parameters: Parameters) -> list[Strand]:
    strands = []
    for group in path_groups(records.paths):
        paths = records.paths[group.start : group.stop]
        layout, nodes = path_layout(parameters, paths)
        unit = np.flatnonzero((records.path >= group.start) & (records.path < group.stop))
        path = records.path[unit] - group.start
        chains = one_step_chains(
            np.eye(layout.n_states),
            np.array([nodes[path[:1]] for path in paths], np.int32)[path],
            records.weight[unit],
            start=records.start[unit],
            end=records.end[unit],
            outcome=np.array([nodes[path] for path in paths], np.int32)[path],
            z=records.z[:, unit],
        )
        strands.append(Strand(layout, chains, unit.astype(np.int32), [node[-1] for node in nodes]))
    return strands


def _visit_table(visits: Visits, parameters: Parameters) -> tuple[Floats, Ints]:
    """Rows: each reading; each state; the states not truncated; the mix at the first visit."""
    k, n_codes = len(visits.model.states), len(visits.codes.labels)
    seen, entries = visits.supports.astype(float), []
    for row in np.unique(visits.reading).tolist() if visits.model.misread else ():
        if row // n_codes % 2 == 0:  # not confirmed
            seen[row], more = _readings(parameters, visits.codes, row % n_codes, seen[row], row)
            entries += more
    initial = np.zeros(k) if visits.initial is None else np.nan_to_num(visits.initial, nan=1)
    if parameters.initial:
        initial[:] = 0
        entries += [(parameters.initial_slot(r), len(seen) + k + 1, r) for r in parameters.initial]
    return np.vstack([seen, np.eye(k), ~visits.truncated, initial]), _entries(entries)


def visit_chains(visits: Visits, parameters: Parameters) -> tuple[Chains, Positions]:
    """The chains in the records' order, and the record that each step leads to.

    A history is cut wherever its state is certain, since what follows is then independent.
    """
    table, entries = _visit_table(visits, parameters)
    states_row, k = len(visits.supports), len(visits.model.states)
    record = np.flatnonzero(~visits.is_conditioned_on)
    is_first = visits.is_first[record]
    before = np.where(is_first, record, record - 1)
    origin = states_row + visits.true_state[before]
    opens = is_first | (visits.true_state[before] >= 0)
    start = visits.time[before]
    if visits.born_in is None:
        origin[is_first] = states_row + k + 1
    else:
        origin[is_first], start[is_first] = states_row + visits.born_in, 0
    chains = Chains(
        table=table,
        entries=entries,
        offsets=np.append(np.flatnonzero(opens), len(record)).astype(np.int32),
        first=origin[opens],
        weight=visits.weight[visits.subject[record[opens]]],
        start=start,
        end=visits.time[record],
        outcome=visits.reading[record],
        given=np.where(visits.is_selected[record], states_row + k, -1).astype(np.int32),
        ending=visits.ending[record],
        z=visits.z.take(before, axis=1),
    )
    return chains, record


@strands_of.register
def _(records: Visits, parameters: Parameters) -> list[Strand]:
    chains, record = visit_chains(records, parameters)
    opening = record[chains.offsets[:-1]]
    unit, states = records.subject[opening], list(range(len(records.model.states)))
    if not records.all_exact:
        return [Strand(state_layout(parameters), chains, unit, states)]
    # The moves between birth and the first row are the only ones that go unseen.
    from_birth: Flags = records.is_first[opening] & (records.born_in is not None)
    watched = replace(chains, table=np.pad(chains.table, [(0, 0), (0, 1)]))
    parts = [(state_layout, chains, from_birth), (no_move_layout, watched, ~from_birth)]
    return [
        Strand(lay_out(parameters), select(source, np.flatnonzero(which)), unit[which], states)
        for lay_out, source, which in parts
        if which.any()
    ]
