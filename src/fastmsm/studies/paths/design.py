"""Path counts' likelihood, replicates and summary."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.labels import states_along
from fastmsm.likelihood.chains import one_step_chains, path_groups
from fastmsm.likelihood.layouts import path_layout
from fastmsm.model.parameters import Parameters
from fastmsm.simulation.histories import Histories, draw_histories
from fastmsm.studies.base import Records, Redrawer, are_counts, totals
from fastmsm.studies.design import Strand
from fastmsm.studies.fingerprint import Hashes, label_hashes, mixed
from fastmsm.studies.paths.counts import Path, PathCounts
from fastmsm.studies.paths.forecasts import forecast_paths
from fastmsm.studies.summaries import through


class PathDesign(PathCounts):
    """What `Records` asks of path counts."""

    forecasts = forecast_paths

    def unit_hashes(self) -> Hashes:
        return mixed(label_hashes(self.names(self.paths))[self.path], self.start, self.end)

    def move_times(self, transition: int) -> tuple[Floats, Floats]:
        move = self.model.transitions[transition]
        made = np.array([(move.source, move.target) in pairwise(p) for p in self.paths])[self.path]
        made |= ~made.any()
        zero = self.start * move.reset
        return through((self.start - zero)[made], (self.end - zero)[made], self.weight[made])

    def strands(self, parameters: Parameters, all_lost: bool = False) -> list[Strand]:
        strands = []
        for group in path_groups(self.paths):
            paths = self.paths[group.start : group.stop]
            layout, nodes = path_layout(parameters, paths)
            unit = np.flatnonzero((self.path >= group.start) & (self.path < group.stop))
            path = self.path[unit] - group.start
            chains = one_step_chains(
                np.eye(layout.n_states),
                np.array([nodes[path[:1]] for path in paths], np.int32)[path],
                self.weight[unit],
                start=self.start[unit],
                end=self.end[unit],
                outcome=np.array([nodes[path] for path in paths], np.int32)[path],
                z=self.z[:, unit],
            )
            strands.append(Strand(layout, chains, unit.astype(np.int32), [n[-1] for n in nodes]))
        return strands

    def clocks(self) -> tuple[Floats, Floats, Flags]:
        return self.start, self.end - self.start, np.ones(len(self.start), bool)

    def is_outcome(self, column: Any) -> bool:
        paths = list(map(states_along, self.table.labels(column)[1]))
        return max(map(len, paths), default=0) > 1 and set().union(*paths) <= {*self.model.states}

    def _redrawer(self, parameters: Parameters, x: Floats) -> Redrawer:
        return partial(self._redrawn, parameters, x)

    def _redrawn(self, parameters: Parameters, x: Floats, rng: np.random.Generator) -> Records:
        record = np.repeat(np.arange(len(self.path)), np.rint(self.weight).astype(int))
        first, step = self.origin[record], (self.start[record], self.end[record], self.z[:, record])
        paths, path = _paths_taken(first, draw_histories(parameters, x, first, *step, rng))
        cells, counts = np.unique(record * len(paths) + path, return_counts=True)
        like, path = np.divmod(cells, len(paths))
        own = {n: getattr(self, n).take(like, axis=-1) for n in ("row", "z", "start", "end")}
        return replace(
            self, weight=counts.astype(float), paths=paths, path=path.astype(np.int32), **own
        )

    def head_counts(self, survey: bool) -> Floats:
        return super().head_counts(survey and not are_counts(self.weight))

    def strata(self) -> Positions:
        return self.origin.astype(np.intp)

    def counts(self) -> tuple[pd.DataFrame, int]:
        count = totals(self.path, self.weight, len(self.paths))
        first = int(np.bincount(self.origin, self.weight).argmax())
        return pd.DataFrame({"path": self.names(self.paths), "count": count}), first

    @property
    def times(self) -> Floats:
        return np.append(self.start, self.end)

    @property
    def span(self) -> tuple[float, float, int | None]:
        intervals, which = np.unique([self.start, self.end], axis=1, return_inverse=True)
        start, end = intervals[:, np.bincount(which.ravel(), self.weight).argmax()]
        return float(start), float(end), None

    def path_shares(self, path: Path, start: float, last: float) -> tuple[Floats, ...]:
        alike = (self.origin == path[0]) & (self.start == start) & (self.end <= last)
        took = np.array([other == path for other in self.paths])[self.path[alike]]
        ends, which = np.unique(self.end[alike], return_inverse=True)
        weight = self.weight[alike]
        return ends, np.bincount(which, weight * took) / np.bincount(which, weight)


def _paths_taken(first: Ints, histories: Histories) -> tuple[list[Path], Positions]:
    """The distinct paths, sorted, and each person's."""
    k = int(max(first.max(), histories.target.max(initial=0))) + 1
    tree: list[Path] = [(state,) for state in range(k)]
    node = first.astype(np.intp)
    rank = np.arange(len(histories.person)) - np.searchsorted(histories.person, histories.person)
    for depth in range(rank.max(initial=-1) + 1):
        who, target = histories.person[rank == depth], histories.target[rank == depth]
        branches, branch = np.unique(node[who] * k + target, return_inverse=True)
        node[who] = len(tree) + branch
        tree += [(*tree[code // k], code % k) for code in branches.tolist()]
    taken = sorted(np.unique(node).tolist(), key=tree.__getitem__)
    place = np.zeros(len(tree), np.intp)
    place[taken] = np.arange(len(taken))
    return [tree[i] for i in taken], place[node]
