"""When every move is seen and every state known, the log-likelihood is a sum over the moves."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Chains, Layout, Positions
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective


def separate_parts(objective: Objective) -> Positions | None:
    """By slot, a label that it shares with all that it meets in a term. None if it meets all."""
    if not (isinstance(objective, LocalObjective) and objective.sums_chains):
        return None
    if not all(_is_seen(b.layout, chunk) for b in objective.blocks for chunk in b.chunks):
        return None
    parameters = objective.parameters
    labels = np.array([p.transition for p in parameters.by_slot])
    part_of_move = np.arange(len(parameters.model.transitions))
    for p in parameters.by_name.values():  # a shared parameter joins two moves
        part_of_move[part_of_move == part_of_move[p.transition]] = part_of_move[labels[p.slot]]
    return None if (labels < 0).any() else part_of_move[labels]


def _is_seen(layout: Layout, chunk: Chains) -> bool:
    """Whether each chain is one stay between known states, whose unseen moves are all lost."""
    last = layout.n_states - 1
    if (
        layout.divided is not None
        or (layout.target != last).any()
        or (layout.landing == last).any()
    ):
        return False
    if len(chunk.start) > len(chunk.first) or chunk.entries.size or chunk.terms is not None:
        return False
    is_certain = (np.count_nonzero(chunk.table, axis=1) == 1) & (chunk.table[:, last] == 0)
    rows = is_certain[chunk.first] & is_certain[chunk.outcome] & (chunk.given < 0)
    return bool(rows.all())
