"""From an objective to its maximum: where to start, and what to try when a climb ends badly."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fastmsm._kernels.interface import Floats, Order
from fastmsm.errors import ModelError
from fastmsm.estimation.em import maximise_by_em
from fastmsm.estimation.newton import MOST_ITERATIONS, Climb, Iteration, maximise, person_weight
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.estimation.starts import start_point
from fastmsm.likelihood.e_step import has_e_step
from fastmsm.likelihood.objective import Objective

_BETTER = 1e-6  # in log-likelihood: less is the same maximum
_RESCUE_ITERATIONS = 50  # of E-M, before Newton has another try


@dataclass(frozen=True)
class Search:
    """How to look for the maximum."""

    method: str = "newton"
    most_iterations: int = MOST_ITERATIONS
    watch: Callable[[Iteration], None] | None = None

    def __post_init__(self) -> None:
        if self.method not in ("newton", "em"):
            raise ModelError(f'method must be "newton" or "em", not {self.method!r}.')


def estimate(
    objective: Objective, space: Space, start: Floats | None = None, search: Search | None = None
) -> Solution:
    """The maximum. `start` is an x with NaN where the user gave no value."""
    search = search or Search()
    unit = person_weight(objective)
    default = start_point(space, objective.moments)
    is_given = start is not None and not np.isnan(start).all()
    first = start_point(space, objective.moments, start) if is_given else default
    climb = _climb(objective, space, first, search)
    solution = Solution.of(climb, space, unit)
    doubtful = solution.failure or solution.flat.shape[1] > space.aliased.shape[1]
    if not doubtful or _is_out_of_time(climb, search):
        return solution
    if not np.array_equal(first, default):  # a poor start can strand the climb on a plateau
        climb = _better(climb, _climb(objective, space, default, search), unit, search)
        solution = Solution.of(climb, space, unit)
    if climb.loglik == -np.inf:
        default = _milder_start(objective, space, default)
        climb = _climb(objective, space, default, search)
        solution = Solution.of(climb, space, unit)
    if climb.loglik == -np.inf:
        raise ModelError(
            "The data are impossible, or too unlikely to work out, under the fixed values and "
            "bounds. Loosen them, and check that they are in the data's unit of time."
        )
    inland = _off_the_plateau(objective, space, solution, default)
    if inland is not None:
        climb = _better(climb, _climb(objective, space, inland, search), unit, search)
    return Solution.of(climb, space, unit)


def _climb(objective: Objective, space: Space, x: Floats, search: Search) -> Climb:
    if search.method == "em":
        return maximise_by_em(objective, space, x, search.most_iterations, search.watch)
    climb = maximise(objective, space, x, search.most_iterations, watch=search.watch)
    stalled = climb.failure and climb.loglik > -np.inf and not _is_out_of_time(climb, search)
    if not (stalled and has_e_step(objective)):
        return climb
    most = min(_RESCUE_ITERATIONS, search.most_iterations)
    rescue = maximise_by_em(objective, space, climb.x, most, search.watch)
    if len(rescue.history) == 1:
        return climb
    last = maximise(objective, space, rescue.x, search.most_iterations, watch=search.watch)
    history = [*climb.history, *rescue.history[1:], *last.history[1:]]
    return replace(last if last.loglik > -np.inf else rescue, history=history)


def _is_out_of_time(climb: Climb, search: Search) -> bool:
    """Whether the climb has used up a limit that the user set."""
    return len(climb.history) > search.most_iterations != MOST_ITERATIONS


def _better(first: Climb, second: Climb, unit: float, search: Search) -> Climb:
    """The higher of two climbs. If it is the second, its history follows the first's."""
    margin = _BETTER * unit * (-1 if first.failure and not second.failure else 1)
    if not second.loglik > first.loglik + margin:
        return first
    if search.method == "em" and second.history[0].loglik < first.loglik:
        return second  # E-M's history never falls, so this one stands alone
    restart = second.history[0]._replace(method="restart")
    second.history = [*first.history, restart, *second.history[1:]]
    return second


def _milder_start(objective: Objective, space: Space, default: Floats) -> Floats:
    """For fixed values so extreme that the likelihood underflows at the usual start."""
    unfixed = replace(space, fixed=np.full(len(default), np.nan))
    gap = start_point(unfixed, objective.moments) - default
    offset = default + space.basis @ (space.basis.T @ space.metric @ gap)  # the others make up
    lowered = offset - np.outer([0, 3, 10, 30, 100], space.parameters.is_rate)
    points = space.enter(lowered)
    return np.asarray(points[objective.score(points, Order.VALUE).loglik.argmax()])


def _off_the_plateau(
    objective: Objective, space: Space, solution: Solution, default: Floats
) -> Floats | None:
    """A higher point back along the flat directions, where a step may have overshot one."""
    flat = solution.flat[:, space.aliased.shape[1] :]
    if not flat.size:
        return None
    back = flat @ (flat.T @ space.metric @ (default - solution.x))
    points = space.enter(solution.x + np.linspace(0.1, 1, 10)[:, None] * back)
    logliks = objective.score(points, Order.VALUE).loglik
    better = logliks.max() > solution.loglik + _BETTER * person_weight(objective)
    return points[logliks.argmax()] if better else None
