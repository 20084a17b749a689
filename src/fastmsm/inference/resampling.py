"""People drawn with replacement, in the way that the study drew them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastmsm._kernels.interface import Floats, Positions
from fastmsm.inference.weights import head_counts
from fastmsm.likelihood.binding import objective_of
from fastmsm.likelihood.local import LocalObjective
from fastmsm.studies.cross_section.study import Examinations
from fastmsm.studies.paths.study import PathCounts


class Resampler:
    """Strata keep their sizes: starting states of paths, and states sampled at their own rates."""

    def __init__(self, objective: LocalObjective, survey: bool) -> None:
        self.objective, records = objective, objective.records
        self.heads = head_counts(records, survey)
        self.groups = _sampling_groups(records) if isinstance(records, Examinations) else None
        stratum = np.zeros(len(self.heads), np.intp)
        if isinstance(records, PathCounts):
            stratum = np.array([path[0] for path in records.paths])[records.path]
        elif isinstance(records, Examinations) and self.groups is not None:
            possible = records.codes.members & records.fractions.any(axis=0)
            state = possible.argmax(axis=1)[records.code]
            stratum = self.groups[state]
            behind = self.heads / records.fractions[records.pattern, state]
            self.population: Floats = np.asarray(np.bincount(stratum, behind, len(self.groups)))
        self.strata = [np.flatnonzero(stratum == s) for s in np.unique(stratum)]

    def draw(self, rng: np.random.Generator) -> LocalObjective:
        objective, records = self.objective, self.objective.records
        drawn = np.zeros(len(self.heads))
        for units in self.strata:
            heads = self.heads[units]
            drawn[units] = rng.multinomial(int(heads.sum()), heads / heads.sum())
        weight = objective.weight * drawn / self.heads
        if self.groups is None:
            return objective.reweighted(weight)
        # The fractions say how many there were in each state before sampling. Those numbers are
        # random too, and rates rest mostly on them.
        assert isinstance(records, Examinations)
        total = self.population.sum()
        again = rng.multinomial(round(total), self.population / total)
        ratio = np.maximum(self.population, 0.5) / np.maximum(again, 0.5)
        records = replace(records, weight=weight, fractions=records.fractions * ratio[self.groups])
        return objective_of(records, objective.engine, objective.threads, objective.parameters)


def _sampling_groups(records: Examinations) -> Positions | None:
    """By state: states with the same fractions are one group. None unless records name groups."""
    if records.transform is not None:
        return None
    groups = np.unique(records.fractions, axis=1, return_inverse=True)[1].ravel()
    sampled = records.fractions.any(axis=0)
    used = records.codes.members[np.unique(records.code)] & sampled
    if len(set(groups[sampled])) < 2 or any(len(set(groups[states])) > 1 for states in used):
        return None
    return groups
