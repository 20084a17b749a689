"""Counts of who took which path during an interval."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.errors import DataError, ModelError, suggestion
from fastmsm.labels import find_label, states_along
from fastmsm.model.covariates import Coding, missing_covariates
from fastmsm.model.limits import MOST_PATHS, MOST_STATES
from fastmsm.model.structure import Structure
from fastmsm.studies.base import (
    Study,
    amounts,
    code_covariates,
    left_out,
    refuse,
    refuse_negative_times,
)
from fastmsm.studies.paths.counts import Path
from fastmsm.studies.paths.design import PathDesign
from fastmsm.studies.refusals import refuse_outcomes


class Paths(Study):
    """How many people took each path, such as "Cirrhosis>HCC>DLD", between two times.

    A path lists every state visited. One state alone means no move.

    Parameters
    ----------
    data
        A pandas, Polars or Dask DataFrame, or the path of a file or a folder of Parquet files.
    path, count
        The columns of paths and of counts. With `count=None`, each row is one person.
    start, end
        The interval, each end a number or a column. They are times on the hazards' clock.
    """

    def __init__(
        self,
        data: object,
        path: str = "path",
        count: str | None = "count",
        start: float | str = 0,
        end: float | str = 1,
    ) -> None:
        super().__init__(data)
        table = self.table
        self.path, self.count, self.start, self.end = path, count, start, end
        self._codes, self._labels = table.labels(path)
        if len(self._labels) > MOST_PATHS:
            raise DataError(
                f"Column {path!r} holds {len(self._labels)} different paths, and the limit is "
                f"{MOST_PATHS}. Use shorter intervals, which have fewer paths."
            )
        self._counts = np.ones(len(table)) if count is None else amounts(table, count, "count")
        self._starts, self._ends = self._times(start, "start"), self._times(end, "end")
        refuse(table, self._ends <= self._starts, "the interval must end after it starts.")

    def _times(self, given: float | str, what: str) -> Floats:
        if isinstance(given, str):
            times = self.table.numbers(given)
        else:
            times = np.full(len(self.table), given, dtype=float)
        refuse(self.table, ~np.isfinite(times), f"the {what} ({given!r}) is missing. Fill it in.")
        return times

    def check(self, model: Structure, coding: Coding | None = None) -> PathDesign:
        refuse_outcomes(model, "Paths")
        if model.misread:
            raise ModelError("Paths are taken as true, so the model can't have misread. Drop it.")
        table = self.table
        usable = (self._codes >= 0) & ~missing_covariates(model.formulas, table)
        row = np.flatnonzero(usable & (self._counts > 0))
        coding, z = code_covariates(model, coding, table, row)
        refuse_negative_times(model, table, self._starts[row], row)
        moves = {(move.source, move.target) for move in model.transitions}
        listed = [self._route(model, moves, code) for code in range(len(self._labels))]
        counted = np.unique(self._codes[row])
        routes = [listed[code] for code in counted]
        paths = {route: i for i, route in enumerate(sorted(set(routes)))}
        numbers = np.array([paths[route] for route in routes], np.int32)
        return PathDesign(
            model=model,
            coding=coding,
            table=table,
            row=row,
            z=z,
            weight=self._counts[row],
            dropped=left_out(table, ~usable, "a missing path or covariate"),
            notes=(),
            paths=list(paths),
            path=numbers[np.searchsorted(counted, self._codes[row])],
            start=self._starts[row],
            end=self._ends[row],
        )

    def states_mentioned(self) -> list[str]:
        return [state for path in self._labels for state in states_along(path)]

    def _route(self, model: Structure, moves: set[tuple[int, int]], code: int) -> Path:
        label, route, problem = self._labels[code], [], ""
        for name in states_along(label):
            state = find_label(name, model.states)
            if state is None:
                problem = f"the model has no state {name!r}. {suggestion(name, model.states)}"
                break
            route.append(state)
        forbidden = next((move for move in pairwise(route) if move not in moves), None)
        if forbidden and not problem:
            problem = (
                f"the model has no transition {model.move_name(*forbidden)}. "
                "Add it, or list every state on the way, each once."
            )
        if len(route) >= MOST_STATES:
            problem = f"a path must be under {MOST_STATES} states long. Use shorter intervals."
        if problem:
            refuse(self.table, self._codes == code, f"in the path {label[:200]!r}, {problem}")
        return tuple(route)
