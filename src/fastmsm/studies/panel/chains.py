"""A panel's histories as chains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastmsm._kernels.interface import Chains, Flags, Positions
from fastmsm.likelihood.layouts import no_move_layout, state_layout
from fastmsm.likelihood.packing import select
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.factors import Factors
from fastmsm.studies.design import Strand
from fastmsm.studies.panel.visits import Visits


def visit_chains(visits: Visits, parameters: Parameters) -> tuple[Chains, Positions]:
    """The chains in the records' order, and the record that each step leads to.

    A history is cut wherever its state is certain, since what follows is then independent.
    """
    factors, codes = Factors(parameters), visits.codes
    as_read = np.repeat([True, False] * 2, len(codes.labels))
    as_read &= np.bincount(visits.reading, minlength=len(as_read)) > 0
    factors.readings(np.tile(codes.members, (4, 1)), visits.supports, as_read)
    states_row = factors.plain(np.eye(len(visits.model.states)))
    kept_row, mix_row = factors.plain(~visits.truncated), factors.first_states(visits.initial)
    record = np.flatnonzero(~visits.is_conditioned_on)
    is_first = visits.is_first[record]
    before = np.where(is_first, record, record - 1)
    origin = states_row + visits.true_state[before]
    opens = is_first | (visits.true_state[before] >= 0)
    start = visits.time[before]
    if visits.born_in is None:
        origin[is_first] = mix_row
    else:
        origin[is_first], start[is_first] = states_row + visits.born_in, 0
    chains = Chains(
        **factors.fields(),
        offsets=np.append(np.flatnonzero(opens), len(record)).astype(np.int32),
        first=origin[opens],
        weight=visits.weight[visits.subject[record[opens]]],
        start=start,
        end=visits.time[record],
        outcome=visits.reading[record],
        given=np.where(visits.is_selected[record], kept_row, -1).astype(np.int32),
        ending=visits.ending[record],
        z=visits.z.take(before, axis=1),
    )
    return chains, record


def visit_strands(records: Visits, parameters: Parameters, all_lost: bool = False) -> list[Strand]:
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
