"""Path counts as arrays."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastmsm._kernels.interface import Floats, Ints
from fastmsm.studies.base import Records
from fastmsm.studies.design import Design

Path = tuple[int, ...]  # the states visited, in order


@dataclass(frozen=True, eq=False)
class PathCounts(Records):
    """A record for each count above 0."""

    kind = "Paths"
    design = Design(
        "counted by the path taken during an interval",
        "People who took each path.",
        plot="paths",
        beside_data=("paths", "Fitted and observed shares of the paths."),
    )
    paths: list[Path]
    path: Ints  # by record, into `paths`
    start: Floats
    end: Floats

    @property
    def origin(self) -> Ints:
        """Each record's first state."""
        return np.array([path[0] for path in self.paths], np.int32)[self.path]

    def names(self, paths: list[Path]) -> list[str]:
        return [">".join(self.model.states[r] for r in path) for path in paths]
