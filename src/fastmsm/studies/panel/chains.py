"""A panel's histories as chains."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fastmsm._kernels.interface import Chains, Ending, Flags, Floats, Ints, Layout, Positions
from fastmsm.errors import DataError, ModelError
from fastmsm.likelihood.layouts import Edge, layout_of, no_move_layout, state_layout
from fastmsm.likelihood.packing import select
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.factors import Factors
from fastmsm.studies.base import refuse
from fastmsm.studies.design import Strand
from fastmsm.studies.panel.runs import previous
from fastmsm.studies.panel.visits import Visits


def _is_fresh_start(visits: Visits) -> Flags:
    """The records after which the earlier ones tell nothing more."""
    model, state = visits.model, visits.true_state
    if model.is_markov:
        return state >= 0
    # What is known of a hidden phase can't be put as a time of entry.
    hidden = np.isin(state, [*model.phases, *model.stayers])
    timed = np.where(hidden, visits.entry == visits.time, ~np.isnan(visits.entry))
    return (state >= 0) & (model.memoryless[state] | timed)


def _steps(visits: Visits) -> tuple[Positions, Flags]:
    """The record that each step leads to, and whether it opens a chain."""
    record = np.flatnonzero(~visits.is_conditioned_on | visits.is_measured)
    before = visits.earlier[record]
    follows = (before < record) & (previous(record) == before)
    return record, _is_fresh_start(visits)[before] | ~follows


def visit_chains(visits: Visits, parameters: Parameters) -> tuple[Chains, Positions]:
    """The chains in the records' order, and the record that each step leads to.

    A history is cut wherever it starts afresh. A record that is conditioned on has a step only
    for the sake of its measurements.
    """
    factors, codes, model = Factors(parameters), visits.codes, visits.model
    as_read = np.repeat([True, False] * 2, len(codes.labels))
    as_read &= np.tile(codes.is_reading, 4)
    as_read &= np.bincount(visits.reading, minlength=len(as_read)) > 0
    factors.readings(np.tile(codes.members, (4, 1)), visits.supports, as_read)
    states_row = factors.plain(np.eye(len(model.states)))
    kept_row, mix_row = factors.plain(~visits.truncated), factors.first_states(visits.initial)

    record, opens = _steps(visits)
    before, known = visits.earlier[record], visits.is_conditioned_on[record]
    origin = states_row + visits.true_state[before]
    origin[visits.is_first[record] & ~known] = (
        mix_row if visits.born_in is None else states_row + visits.born_in
    )
    outcome = np.where(known, origin, visits.reading[record])
    given = np.where(visits.is_selected[record] & ~known, kept_row, -1).astype(np.int32)
    if visits.is_given is not None:
        given = np.where(visits.is_given[record], outcome, given)
    chains = Chains(
        **factors.fields(),
        offsets=np.append(np.flatnonzero(opens), len(record)).astype(np.int32),
        first=origin[opens],
        weight=visits.weight[visits.subject[record[opens]]],
        start=visits.since[record],
        end=visits.time[record],
        outcome=outcome,
        given=given,
        ending=np.where(known, np.int32(Ending.VISIT), _endings(visits)[record]),
        z=visits.z.take(before, axis=1),
        y=factors.columns(visits.z, visits.measured, record),
        entered=None if model.is_markov else _entered(visits, record, opens),
    )
    return chains, record


def _entered(visits: Visits, record: Positions, opens: Flags) -> Floats:
    """By step: when the state at its start was entered, where that makes a difference."""
    before, start = visits.earlier[record], visits.since[record]
    state = visits.true_state[before]
    entered = np.where(visits.model.memoryless[state], start, visits.entry[before])
    entered = np.where(visits.is_first[record], visits.origin[visits.subject[record]], entered)
    hidden = np.isin(state, [*visits.model.phases, *visits.model.stayers])
    lost = opens & visits.resumes[before] & (np.isnan(entered) | (hidden & (entered < start)))
    problem = (
        "the time up to here is left out for missing covariates, but what follows depends on it"
    )
    refuse(
        visits.table, lost, f"{problem}. Fill them in, or use carry_forward=.", visits.row[before]
    )
    return np.where(opens, entered, start)


def watch_layout(parameters: Parameters, watched: Flags) -> Layout:
    """Whoever enters one of these states unrecorded is lost to an extra, last state."""
    moves, k = parameters.model.transitions, len(watched)
    lost = [watched[move.target] for move in moves]
    if all(lost) or not any(lost):
        return (no_move_layout if any(lost) else state_layout)(parameters)
    edges = [Edge(i, m.source, k if lost[i] else m.target) for i, m in enumerate(moves)]
    return replace(layout_of(parameters, k + 1, edges), landing=state_layout(parameters).landing)


def chain_watches(visits: Visits) -> Positions:
    """Which of the `watches` holds all along each chain, or -1 if it changes."""
    record, opens = _steps(visits)
    sets, watch = visits.watches[0], visits.watches[1][record]
    if (watch == watch[:1]).all() or not (lasts := (visits.time > visits.since)[record]).any():
        return watch[opens]
    opening = np.flatnonzero(opens)
    # A chain follows its first step that takes time. Without one, it joins some other chain's.
    leads = np.minimum.reduceat(np.where(lasts, np.arange(len(record)), len(record)), opening)
    own = watch[np.where(leads < len(record), leads, lasts.argmax())]
    if opens.all():
        return own
    assumed = own[np.cumsum(opens) - 1]
    # Another watch does no harm to a step in which none of the states concerned can be entered.
    differs = np.flatnonzero(lasts & (assumed != watch))
    at, ending = record[differs], _endings(visits)[record[differs], None]
    found = visits.supports[visits.reading[at]]
    arrives = (found & (ending != Ending.MOVE)) | (
        found @ visits.direct.T & (ending != Ending.VISIT)
    )
    passed = may_enter(visits, at) & (arrives @ visits.model.reach.T)
    harmed = differs[(passed & (sets[assumed[differs]] != sets[watch[differs]])).any(axis=1)]
    own[np.searchsorted(opening, harmed, side="right") - 1] = -1
    return own


def may_enter(visits: Visits, record: Positions) -> Flags:
    """records x states: those that could be entered on the way from the record before."""
    before = visits.supports[visits.reading[visits.earlier[record]]]
    return np.asarray(before @ visits.direct @ visits.model.reach)


def _endings(visits: Visits) -> Ints:
    """By record. With memory, each is made definite if it can be, so as to suit any layout."""
    if visits.model.is_markov:
        return visits.ending
    state, before = visits.true_state, visits.true_state[visits.earlier]
    known = (visits.ending == Ending.EITHER) & (state >= 0) & (before >= 0) & ~visits.is_first
    definite = np.where(state == before, Ending.VISIT, Ending.MOVE)
    return np.where(known, definite, visits.ending).astype(np.int32)


def changes_watch(visits: Visits) -> bool:
    """Whether some chain needs two layouts, so that `visit_parts` won't do. See `spells`."""
    return len(visits.watches[0]) > 1 and bool((chain_watches(visits) < 0).any())


def visit_parts(
    visits: Visits, parameters: Parameters
) -> Iterator[tuple[Layout, Chains, Positions]]:
    """The chains of each layout, and the record that each step leads to."""
    chains, record = visit_chains(visits, parameters)
    if not visits.watches[0].any():
        yield state_layout(parameters), chains, record
        return
    watch = chain_watches(visits)
    if (watch < 0).any():
        raise ModelError(
            "This can't be done where what is dated changes within a history, at a row that leaves "
            "the state, or the time spent in it, in doubt."
        )
    for i, watched in enumerate(visits.watches[0]):
        part, at, which = chains, record, watch == i
        if not which.any():
            continue
        if not which.all():
            part, at = (
                select(chains, np.flatnonzero(which)),
                record[np.repeat(which, np.diff(chains.offsets))],
            )
        if watched.any() and (part.given < 0).all():  # it may then come to no unseen move at all
            found = visits.supports[np.unique(visits.reading[at[part.ending == Ending.VISIT]])]
            closed = watched | (visits.absorbing & ~found.any(axis=0))
            watched = closed if all(closed[m.target] for m in visits.model.transitions) else watched
        layout = watch_layout(parameters, watched)
        table = (
            np.pad(part.table, [(0, 0), (0, layout.n_states - len(watched))])
            if watched.any()
            else part.table
        )
        yield layout, replace(part, table=table), at


def visit_strands(visits: Visits, parameters: Parameters) -> list[Strand]:
    if (visits.is_conditioned_on & ~visits.is_measured).all():
        raise DataError(
            f"{visits.table.name or 'The DataFrame'} has no row left that adds anything: each "
            "subject has only a first state, which is known. Give their later rows."
        )
    states = list(range(len(visits.model.states)))
    return [
        Strand(layout, chains, visits.subject[record[chains.offsets[:-1]]], states)
        for layout, chains, record in visit_parts(visits, parameters)
    ]
