"""The paths that a graph allows, and the probability of each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Unpack

import pandas as pd

from fastmsm.errors import ModelError
from fastmsm.likelihood.chains import path_groups
from fastmsm.likelihood.layouts import path_layout
from fastmsm.model.limits import MOST_PATHS, MOST_STATES
from fastmsm.model.structure import Structure
from fastmsm.prediction.arguments import (
    chosen_states,
    one_each,
)
from fastmsm.prediction.predictor import Options, PointOptions, Prediction, Predictor
from fastmsm.prediction.quantities import Amounts, Quantity

Path = tuple[int, ...]


def path_probabilities(
    predictor: Predictor,
    t: Any,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    max_moves: int | None = None,
    **options: Unpack[PointOptions],
) -> pd.Series[float]:
    """The chance of each path, such as "Well>Ill>Dead", between `start` and t.

    Parameters
    ----------
    from_state
        The states that paths run from. By default, all that can be left.
    max_moves
        Longer paths are left out. It is needed with recovery, where paths have no end.
    """
    ask = Prediction(predictor, one_each(t), start, covariates, None, options)
    return ask.one_time(*_paths(ask, from_state, max_moves), "path")[0].rename("probability")


def path_probabilities_over_time(
    predictor: Predictor,
    times: Any,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    max_moves: int | None = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """`path_probabilities` as a table: a row for each `path` and `time`.

    Parameters
    ----------
    from_state
        As in `path_probabilities`.
    max_moves
        As in `path_probabilities`.
    """
    ask = Prediction(predictor, times, start, covariates, None, options)
    quantity, names = _paths(ask, from_state, max_moves)
    return ask.table(quantity, {"path": names})


def _paths(ask: Prediction, from_state: Any, max_moves: int | None) -> tuple[Quantity, list[str]]:
    paths = paths_from(ask.model, chosen_states(ask.model, from_state, "from_state"), max_moves)
    return paths_of(ask, paths), [path_name(ask.model, path) for path in paths]


def paths_of(ask: Prediction, paths: Sequence[Path]) -> Quantity:
    """An item for each path, given its first state. A path is a state of the tree of paths."""
    trees = []
    for origin in dict.fromkeys(path[0] for path in paths):
        own = [path for path in paths if path[0] == origin]
        for group in path_groups(own):
            layout, nodes = path_layout(ask.parameters, own[group.start : group.stop])
            people = ask.people.all_in(nodes[origin,], layout.n_states)
            trees.append((ask.on(layout), people, [nodes[own[i]] for i in group]))
    return lambda phi: Amounts.beside(
        [Amounts.chances(tree.occupancy(phi, people)).items(ends) for tree, people, ends in trees]
    )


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
