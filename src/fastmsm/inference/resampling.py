"""People drawn with replacement, in the way that the study drew them."""

from __future__ import annotations

import numpy as np

from fastmsm.likelihood.binding import objective_of
from fastmsm.likelihood.local import LocalObjective


class Resampler:
    """The design's strata keep their sizes."""

    def __init__(self, objective: LocalObjective, survey: bool) -> None:
        self.objective, self.heads = objective, objective.records.head_counts(survey)
        stratum = objective.records.strata()
        self.strata = [np.flatnonzero(stratum == s) for s in np.unique(stratum)]

    def draw(self, rng: np.random.Generator) -> LocalObjective:
        objective, drawn = self.objective, np.zeros(len(self.heads))
        for units in self.strata:
            heads = self.heads[units]
            drawn[units] = rng.multinomial(int(heads.sum()), heads / heads.sum())
        weight = objective.weight * drawn / self.heads
        records = objective.records.resampled(weight, self.heads, rng)
        if records is None:
            return objective.reweighted(weight)
        return objective_of(records, objective.engine, objective.threads, objective.parameters)
