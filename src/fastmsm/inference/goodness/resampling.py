"""The p-value by parametric bootstrap, for where the large-sample law can't be trusted."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastmsm.errors import ModelError
from fastmsm.estimation.newton import maximise
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.executors import replicate_seeds
from fastmsm.inference.goodness.cells import Grouping
from fastmsm.likelihood.binding import objective_of
from fastmsm.likelihood.local import LocalObjective
from fastmsm.progress import Progress


class Resampled(NamedTuple):
    p_value: float
    used: int
    failed: int


def resample(
    objective: LocalObjective,
    space: Space,
    solution: Solution,
    grouping: Grouping,
    statistic: float,
    most: int,
    enough: int,
    seed: Any,
) -> Resampled:
    """Simulates and refits `most` times, or until `enough` statistics have reached the data's.

    Stopping so keeps the test exact (Besag and Clifford 1991), and saves most of the work unless
    the p-value is small.
    """
    draw = objective.records.redrawer(objective.parameters, solution.x)
    reached = used = failed = 0
    with Progress("Calibrating the p-value") as progress:
        for own_seed in replicate_seeds(seed, most):
            records = draw(rng := np.random.default_rng(own_seed))
            again = objective_of(records, objective.engine, objective.threads, objective.parameters)
            climb = maximise(again, space.redrawn(rng, solution.x), solution.x)
            progress.advance()
            try:
                theirs = np.nan if climb.failure else grouping.cells(again, climb.x).statistic
            except ModelError:  # an integral missed its tolerance
                theirs = np.nan
            if np.isnan(theirs):
                failed += 1
                continue
            used += 1
            reached += theirs >= statistic * (1 - 1e-6)  # sparse tables tie
            if reached >= enough:
                return Resampled(reached / used, used, failed)
    return Resampled((reached + 1) / (used + 1) if used else np.nan, used, failed)
