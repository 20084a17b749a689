"""From records to cells, in the same way for the data and for every simulated replicate."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.inference.goodness.cells import Cells, gather
from fastmsm.inference.goodness.examinations import forecast_examinations
from fastmsm.inference.goodness.forecasts import Levels
from fastmsm.inference.goodness.keys import Key, clock_cuts, read_keys
from fastmsm.inference.goodness.paths import forecast_paths, intervals_of
from fastmsm.inference.goodness.steps import Steps
from fastmsm.inference.goodness.visits import forecast_visits
from fastmsm.likelihood.local import LocalObjective
from fastmsm.studies.cross_section.study import Examinations
from fastmsm.studies.panel.visits import Visits
from fastmsm.studies.paths.study import PathCounts


@dataclass(frozen=True, eq=False)
class Grouping:
    """What the user asked for. `person` and `least` are as in `gather`."""

    keys: list[Key]
    person: float
    least: float | None

    @classmethod
    def of(cls, by: Any, objective: LocalObjective, person: float, least: float | None) -> Grouping:
        return cls(read_keys(by, objective.records, _clocks(objective)), person, least)

    def cells(self, objective: LocalObjective, x: Floats) -> Cells:
        records = objective.records
        if isinstance(records, Examinations):
            forecasts = forecast_examinations(records, objective, x)
        elif isinstance(records, PathCounts):
            forecasts = forecast_paths(records, objective, x)
            intervals: Levels = intervals_of(records)
            if len(intervals.labels) > 1 and all(key.source == "column" for key in self.keys):
                forecasts = replace(forecasts, strata=forecasts.strata | {"during": intervals})
        else:
            assert isinstance(records, Visits)
            forecasts = forecast_visits(Steps(records, objective), x, clock_cuts(self.keys))
        return gather(forecasts, objective.weight, self.keys, self.person, self.least)


def _clocks(objective: LocalObjective) -> dict[str, tuple[Floats, Floats]]:
    """The times and the intervals of the records, each with their weights."""
    records, weight = objective.records, objective.weight
    if isinstance(records, Examinations):
        time = length = records.age
    elif isinstance(records, PathCounts):
        time, length = records.start, records.end - records.start
    else:
        assert isinstance(records, Visits)
        forecast = ~records.is_conditioned_on
        since = np.where(records.is_first, 0, np.roll(records.time, 1))
        time, length = records.time[forecast], (records.time - since)[forecast]
        weight = weight[records.subject[forecast]]
    return {"time": (time, weight), "interval": (length, weight)}
