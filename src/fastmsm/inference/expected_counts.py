"""The E-step as users see it: the moves and the time in each state, given the data."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Chains, Floats
from fastmsm.errors import ConvergenceWarning, warn
from fastmsm.likelihood.e_step import on_parts, require_e_step
from fastmsm.likelihood.local import Block, LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.likelihood.threads import in_order, kernel_for


def expected_moves(objective: Objective, x: Floats, include_lost: bool) -> pd.Series[float]:
    """By transition."""
    way_out = "Simulate from fit.params to see what the model implies."
    require_e_step(objective, "expected_moves()", way_out)
    moves, _ = _totals(objective, x, include_lost)
    names = pd.Index([move.name for move in objective.parameters.model.transitions], name="move")
    return pd.Series(moves, names, name="expected_moves")


def expected_time(objective: Objective, x: Floats, include_lost: bool) -> pd.Series[float]:
    """By state."""
    way_out = "For what the model alone implies, see time_in_states()."
    require_e_step(objective, "expected_time()", way_out)
    _, time = _totals(objective, x, include_lost)
    names = pd.Index(objective.parameters.model.states, name="state")
    return pd.Series(time, names, name="expected_time")


def _totals(objective: Objective, x: Floats, include_lost: bool) -> tuple[Floats, Floats]:
    parts = chain(*on_parts(objective, partial(_by_chunk, x, include_lost)))
    moves, time, missed = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
    if missed:
        message = (
            "An integral missed its tolerance at these estimates, so there are no expected counts. "
            "Bound the parameters that are extreme, and fit again."
        )
        warn(message, ConvergenceWarning)
        return moves * np.nan, time * np.nan
    return moves, time


def _by_chunk(
    x: Floats, include_lost: bool, objective: LocalObjective
) -> list[tuple[Any, Any, int]]:
    """Moves by transition, time by state, and how many integrals missed their tolerance."""
    model, phi = objective.parameters.model, objective.parameters.to_phi(x)

    def of_chunk(task: tuple[Block, Chains]) -> tuple[Any, Any, int]:
        block, chunk = task
        if not include_lost:
            chunk = replace(chunk, given=np.full_like(chunk.given, -1))
        with kernel_for(block.layout, objective.engine) as kernel:
            found = kernel.expect(chunk, phi, False)
        moves = np.bincount(block.layout.predictor, found.moves.sum(axis=0))
        time = found.time.sum(axis=0)[: len(block.states)]
        return moves, np.bincount(block.states, time, len(model.states)), found.missed

    blocks = objective.blocks
    if include_lost:
        strands = objective.records.strands(objective.parameters, all_lost=True)
        blocks = [Block.of(strand, objective.threads) for strand in strands]
    tasks = [(block, chunk) for block in blocks for chunk in block.chunks]
    return in_order(of_chunk, tasks, objective.threads if objective.engine == "compiled" else 1)
