"""The objective of a cohort whose partitions stay on Dask's workers. Only sums travel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

from fastmsm._kernels.interface import Floats, Order, Score
from fastmsm.distributed.spread import Spread
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.moments import Moments
from fastmsm.likelihood.objective import Objective, add_scores
from fastmsm.model.parameters import Parameters
from fastmsm.studies.base import DataFacts


@dataclass(eq=False)
class DistributedObjective(Objective):
    """Each partition's sum, added in the partitions' order whichever worker has them."""

    parts: Spread[LocalObjective]
    parameters: Parameters
    facts: DataFacts
    n_people: float
    n_units: int
    total_moments: Moments
    engine: str

    @property
    def moments(self) -> Moments:
        return self.total_moments

    def sum_scores(self, phi: Floats, order: Order) -> Score:
        return add_scores(self.parts.ask(partial(_sum_scores, self.engine, phi, order)))


def _sum_scores(engine: str, phi: Floats, order: Order, part: LocalObjective) -> Score:
    return part.using(engine, threads=1).sum_scores(phi, order)  # Dask runs a task on each core
