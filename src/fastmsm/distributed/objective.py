"""The objective of a cohort whose partitions stay on Dask's workers. Only sums travel."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any

from fastmsm._kernels.interface import Floats, Order, Score
from fastmsm.distributed.partitions import Partitions
from fastmsm.likelihood.e_step import on_parts
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.moments import Moments
from fastmsm.likelihood.objective import Objective, add_scores
from fastmsm.model.parameters import Parameters
from fastmsm.studies.base import DataFacts


@dataclass(eq=False)
class DistributedObjective(Objective):
    """Each partition's sum, added in the partitions' order whichever worker has them."""

    parts: Partitions[LocalObjective]
    parameters: Parameters
    facts: DataFacts
    n_people: float
    n_units: int
    moments: Moments
    engine: str

    def sum_scores(self, phi: Floats, order: Order) -> Score:
        return add_scores(on_parts(self, methodcaller("sum_scores", phi, order)))


@on_parts.register
def _(objective: DistributedObjective, question: Callable[[Any], Any]) -> list[Any]:
    engine = objective.engine  # Dask runs a task on each core
    return objective.parts.ask(lambda part: question(part.using(engine, threads=1)))
