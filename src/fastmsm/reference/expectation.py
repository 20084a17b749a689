"""The E-step: the moves and the time in each state that are expected, given the records."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastmsm._kernels.interface import Chains, Expectation, Floats
from fastmsm.reference.chains import (
    Forward,
    after_ending,
    chain_of_steps,
    hazards_of_moves,
    logliks,
    select,
)
from fastmsm.reference.intervals import Carrier, Pieces, split_at_cuts
from fastmsm.reference.nodes import Nodes, by_hazard, lay_nodes


def expect(carrier: Carrier, chains: Chains, phi: Floats, with_nodes: bool) -> Expectation:
    """Chains that are impossible, or of weight 0, add nothing."""
    layout = carrier.layout
    counted = chains.weight != 0
    counted[counted] = np.isfinite(logliks(carrier, select(chains, counted), phi))
    forward = Forward.of(carrier, select(chains, counted), phi)
    by_after, chances, first_chances, by_records = forward.backward(with_lost=True)
    found = Nodes(*map(np.concatenate, zip(*_all_nodes(carrier, forward, by_after), strict=True)))

    chain = chain_of_steps(chains)
    step = np.flatnonzero(counted[chain])[found.step]
    weight = chains.weight[chain[step], None]
    moves = np.zeros((len(chain), layout.n_hazards))
    time = np.zeros((len(chain), layout.n_states))
    np.add.at(moves, step, weight * found.moves)
    np.add.at(time, step, weight * found.stay)
    states, first_states = np.zeros_like(time), np.zeros((len(counted), layout.n_states))
    states[counted[chain]], first_states[counted] = chances, first_chances
    is_entry = np.isin(range(len(phi)), chains.entries[:, 0])
    shown = np.lexsort((found.time, step))[: None if with_nodes else 0]
    return Expectation(
        moves=moves,
        time=time,
        counts=is_entry * phi * (chains.weight[counted] @ by_records),
        states=states * chains.weight[chain, None],
        first_states=first_states * chains.weight[:, None],
        node_step=step[shown].astype(np.int32),
        node_time=found.time[shown],
        node_moves=(weight * found.moves)[shown],
        node_load=(weight * found.load)[shown],
        missed=carrier.missed,
    )


def _all_nodes(carrier: Carrier, forward: Forward, by_after: Floats) -> Iterator[Nodes]:
    layout, chains, rates = carrier.layout, forward.chains, forward.rates
    windows = list(split_at_cuts(rates, chains.start, chains.end))
    matrices = [carrier.matrices(pieces.rates, pieces.start, pieces.end) for pieces in windows]
    ahead, at_starts = forward.before.copy(), []
    for pieces, matrix in zip(windows, matrices, strict=True):
        at_starts.append(ahead[pieces.rows])
        ahead[pieces.rows] = np.einsum("ni,nij->nj", ahead[pieces.rows], matrix)

    steps, hazards = hazards_of_moves(chains, rates)
    timed = ahead[steps][:, layout.source] * hazards[:, layout.hazard]
    timed = by_hazard(layout, timed * by_after[steps][:, layout.landing])
    yield Nodes(steps, chains.end[steps], timed, np.zeros_like(timed), np.zeros_like(ahead[steps]))

    behind = after_ending(chains, rates, by_after[:, :, None])[:, :, 0]
    # For each person in the data, (1 - g) / g were kept out. Their histories are missing data.
    some = chains.given >= 0
    behind[some] += (1 - chains.rows_at(forward.phi, chains.given)[some]) / forward.kept[some, None]
    for pieces, matrix, at_start in reversed(list(zip(windows, matrices, at_starts, strict=True))):
        found = lay_nodes(carrier, pieces, at_start, behind[pieces.rows])
        if layout.flags("is_constant")[pieces.rates.acting].all():
            yield _merged(pieces, found)
        else:
            yield from found
        behind[pieces.rows] = np.einsum("nij,nj->ni", matrix, behind[pieces.rows])


def _merged(pieces: Pieces, found: Iterator[Nodes]) -> Nodes:
    """One node in the middle of each piece, which is enough where no hazard varies."""
    layout = pieces.rates.layout
    moves, load = np.zeros((2, len(pieces.rows), layout.n_hazards))
    stay = np.zeros((len(pieces.rows), layout.n_states))
    for nodes in found:
        piece = np.searchsorted(pieces.rows, nodes.step)
        for total, part in ((moves, nodes.moves), (load, nodes.load), (stay, nodes.stay)):
            np.add.at(total, piece, part)
    return Nodes(pieces.rows, (pieces.start + pieces.end) / 2, moves, load, stay)
