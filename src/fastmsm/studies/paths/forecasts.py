"""Forecasts for path counts: every path from each starting state, taken by anyone or not."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.likelihood.chains import carried, path_groups
from fastmsm.likelihood.layouts import path_layout
from fastmsm.model.parameters import Parameters
from fastmsm.model.structure import Structure
from fastmsm.studies.forecasts import Cuts, Forecasts, Levels
from fastmsm.studies.paths.counts import Path, PathCounts

_MOST_LISTED = 256  # paths from one state
_LONGEST = 24  # states in a listed path, where the graph has cycles
_WORTH_A_CELL = 1.0  # people expected on a path, where there are too many to list them all


def forecast_paths(
    records: PathCounts, parameters: Parameters, engine: str, x: Floats, cuts: Cuts
) -> Forecasts:
    model, n, origin = records.model, len(records.path), records.origin
    paths: list[Path] = []
    unfinished: list[int] = []
    for state in np.unique(origin).tolist():
        own, complete = _paths_from(model, state)
        if not complete:
            # Chosen by the model and not by who was seen, which would bias the test.
            people = records.weight @ _chances(records, parameters, engine, own)(x)
            own = [path for path, e in zip(own, people, strict=True) if e >= _WORTH_A_CELL]
            unfinished.append(state)
        paths += own
    listed_at = _chances(records, parameters, engine, paths)

    def expected_at(x: Floats) -> Floats:
        listed = listed_at(x)
        rest = np.maximum(1 - listed.sum(axis=1), 0)[:, None] * (origin[:, None] == unfinished)
        return np.column_stack([listed, rest])

    place = {path: i for i, path in enumerate(paths)}
    other = {state: len(paths) + i for i, state in enumerate(unfinished)}
    taken = np.array([place[path] if path in place else other[path[0]] for path in records.paths])
    observed = np.zeros((n, len(paths) + len(other)))
    observed[np.arange(n), taken[records.path]] = 1
    strata = {"from": Levels(origin, list(model.states))}
    ends, codes = np.unique(records.start + 1j * records.end, return_inverse=True)
    if len(ends) > 1 and cuts.by_columns:
        labels = [f"{end.real:.10g} to {end.imag:.10g}" for end in ends]
        strata["during"] = Levels(codes.astype(np.int32), labels)
    return Forecasts(
        outcome_name="path",
        outcomes=records.names(paths) + [f"any other from {model.states[r]}" for r in unfinished],
        observed=observed,
        expected=expected_at(x),
        is_draw=np.ones(n, dtype=bool),
        unit=np.arange(n),
        row=records.row,
        time=records.start,
        interval=records.end - records.start,
        strata=strata,
        has_totals=True,
        expected_at=expected_at,
    )


def _paths_from(model: Structure, state: int) -> tuple[list[Path], bool]:
    """The shortest paths from a state, in order, and whether they are all that there are."""
    paths: list[Path] = [(state,)]
    for path in paths:  # grows as it goes, so breadth first
        longer = [(*path, move.target) for move in model.transitions if move.source == path[-1]]
        circles = len(set(path)) < len(path)
        if len(paths) + len(longer) > _MOST_LISTED or (circles and len(path) >= _LONGEST):
            return sorted(paths), False
        paths += longer
    return sorted(paths), True


def _chances(
    records: PathCounts, parameters: Parameters, engine: str, paths: list[Path]
) -> Callable[[Floats], Floats]:
    """A function from x to records x paths."""
    origin = records.origin
    groups = list(path_groups(paths)) if paths else []
    trees = [path_layout(parameters, paths[g.start : g.stop]) for g in groups]

    def chances_at(x: Floats) -> Floats:
        phi, chances = parameters.to_phi(x), np.zeros((len(origin), len(paths)))
        for group, (layout, nodes) in zip(groups, trees, strict=True):
            root = np.array([nodes.get((r,), -1) for r in range(len(records.model.states))])[origin]
            who = np.flatnonzero(root >= 0)
            initial = np.eye(layout.n_states)[root[who]]
            times = records.start[who], records.end[who]
            reached = carried(layout, engine, phi, initial, *times, records.z[:, who])
            chances[who, group.start : group.stop] = reached[:, [nodes[paths[i]] for i in group]]
        return chances

    return chances_at
