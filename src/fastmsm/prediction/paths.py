"""The paths that a graph allows."""

from __future__ import annotations

from collections.abc import Sequence

from fastmsm.errors import ModelError
from fastmsm.model.limits import MOST_PATHS, MOST_STATES
from fastmsm.model.structure import Structure
from fastmsm.studies.paths.study import Path


def path_name(model: Structure, path: Path) -> str:
    return ">".join(model.states[state] for state in path)


def paths_from(model: Structure, origins: Sequence[int], max_moves: int | None) -> list[Path]:
    """Every path from these states, each followed by those that extend it."""
    onward = [
        [m.target for m in model.transitions if m.source == r] for r in range(len(model.states))
    ]
    if max_moves is None:
        for move in model.transitions:
            if model.reach[move.target, move.source] and model.reach[origins, move.source].any():
                raise ModelError(
                    f"People can return to {model.states[move.source]}, so there is no end to the "
                    "paths. List the short ones with max_moves=, as in max_moves=3."
                )
    elif not (hasattr(max_moves, "__index__") and 0 <= max_moves < MOST_STATES - 1):
        raise ModelError(
            f"max_moves must be a whole number from 0 to {MOST_STATES - 2}, not {max_moves!r}."
        )
    paths: list[Path] = []
    waiting: list[Path] = [(origin,) for origin in reversed(origins)]
    while waiting:
        path = waiting.pop()
        paths.append(path)
        if len(paths) > MOST_PATHS:
            raise ModelError(
                f"There are over {MOST_PATHS} paths, the limit. List fewer with max_moves= or "
                "from_state=, or use transition_matrix, which adds them up."
            )
        if max_moves is None or len(path) <= max_moves:
            waiting += [(*path, target) for target in reversed(onward[path[-1]])]
    return paths
