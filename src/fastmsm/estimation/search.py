"""The one search: propose starts, climb from each, and keep the best. `restarts` proposes them."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError
from fastmsm.estimation.em import maximise_by_em, why_not_em
from fastmsm.estimation.extreme_stays import maximise_with_halts
from fastmsm.estimation.newton import MOST_ITERATIONS, Climb, Iteration, maximise, person_weight
from fastmsm.estimation.outcome_labels import labelled_like
from fastmsm.estimation.pivots import past_the_wall
from fastmsm.estimation.restarts import (
    REMEDIES,
    SAME,
    TIE,
    first_point,
    has_collapsed,
    is_mislabelled,
    other_modes,
)
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.likelihood.objective import Objective

_RESCUE_ITERATIONS = 50  # of E-M, before Newton has another try
_MOST_ROUNDS = 4  # of looking for other modes, each around a higher one


@dataclass(frozen=True, eq=False)
class Search:
    """How to climb. `information`, along the space's basis, is a guess at the curvature."""

    method: str = "newton"
    most_iterations: int = MOST_ITERATIONS
    watch: Callable[[Iteration], None] | None = None
    information: Floats | None = None

    def __post_init__(self) -> None:
        if self.method not in ("newton", "em"):
            raise ModelError(f'method must be "newton" or "em", not {self.method!r}.')

    def maximum(self, objective: Objective, space: Space, start: Floats) -> Solution:
        """The top of the climb from `start`, or of a better one if that ends in doubt.

        `start` is an x with NaN where there is no value. A climb that uses up its iterations
        ends the search, unless it spent them on a state that closes in on one value.
        """
        if space.priors and self.method == "em":
            raise ModelError('priors= does not work with method="em". Use the default method.')
        first = first_point(objective, space, start)
        best, unit = self._climb(objective, space, first, first), person_weight(objective)
        is_flat = best.flat.shape[1] > space.aliased.shape[1]
        is_out = len(best.history) > self.most_iterations
        if not has_collapsed(best, objective) and (is_out or not (best.failure or is_flat)):
            return best
        afresh = replace(self, information=None)
        for propose in REMEDIES:
            for x in propose(best, objective, space):
                found = afresh._climb(objective, space, x, first)
                best = self._better(objective, best, found, SAME * unit)
        return best

    def maxima(self, objective: Objective, space: Space, start: Floats) -> list[Solution]:
        """The maximum to report, then all others found. A start keeps to its own maximum."""
        best, unit = self.maximum(objective, space, start), person_weight(objective)
        if best.loglik == -np.inf:
            raise ModelError(
                "The data are impossible, or too unlikely to work out, under the fixed values and "
                "bounds. Loosen them, and check that they are in the data's unit of time."
            )
        found = [best]
        for _ in range(0 if best.failure else _MOST_ROUNDS):
            around = best
            for x in other_modes(around, objective, space):
                watch = partial(self._watch_aside, around, space, unit)
                with suppress(_FlukeError):
                    climb = maximise_with_halts(objective, space, x, watch=watch)
                    other = past_the_wall(
                        objective, space, climb, around.x, MOST_ITERATIONS
                    ) or Solution.of(_relabelled(objective, space, climb, around.x), space, unit)
                    if not (other.failure or has_collapsed(other, objective)):
                        found.append(other)
                        best = self._better(objective, best, other, TIE * unit)
            if best is around:
                break
        chosen = best if np.isnan(start).all() else found[0]
        return [chosen, *(other for other in found if not has_collapsed(other, objective))]

    def _watch_aside(self, best: Solution, space: Space, unit: float, at: Iteration) -> None:
        if self.watch:
            self.watch(at)
        _refuse_flukes(best, space, unit, at)

    def _climb(self, objective: Objective, space: Space, x: Floats, like: Floats) -> Solution:
        most, watch = self.most_iterations, self.watch
        if self.method == "em":
            climb = maximise_by_em(objective, space, x, most, watch)
        else:
            climb = maximise_with_halts(objective, space, x, most, self.information, watch)
        if found := past_the_wall(objective, space, climb, like, most):
            return found
        if self.method != "em":
            stalled = climb.failure and climb.loglik > -np.inf and len(climb.history) <= most
            if stalled and not space.priors and not why_not_em(objective):
                climb = self._rescued(objective, space, climb)
        return Solution.of(
            _relabelled(objective, space, climb, like), space, person_weight(objective)
        )

    def _rescued(self, objective: Objective, space: Space, climb: Climb) -> Climb:
        most = min(_RESCUE_ITERATIONS, self.most_iterations)
        rescue = maximise_by_em(objective, space, climb.x, most, self.watch)
        if len(rescue.history) == 1:
            return climb
        last = maximise(objective, space, rescue.x, self.most_iterations, watch=self.watch)
        history = [*climb.history, *rescue.history[1:], *last.history[1:]]
        return replace(last if last.loglik > -np.inf else rescue, history=history)

    def _better(
        self, objective: Objective, first: Solution, second: Solution, margin: float
    ) -> Solution:
        """The higher; between equals the first, unless it failed or has its labels reversed."""
        faults = [(bool(found.failure), is_mislabelled(found)) for found in (first, second)]
        is_higher = second.height > first.height + (-margin if faults[1] < faults[0] else margin)
        if has_collapsed(first, objective) != has_collapsed(second, objective):
            sound = first if has_collapsed(second, objective) else second
            is_higher = is_higher if sound.failure else sound is second
        if not is_higher:
            return first
        # E-M's history never falls.
        rows = [r for r in second.history if self.method != "em" or r.loglik > first.loglik]
        head, *rest = rows or second.history[-1:]
        return replace(second, history=[*first.history, head._replace(method="restart"), *rest])


def _relabelled(objective: Objective, space: Space, climb: Climb, like: Floats) -> Climb:
    """Where the states of outcomes can trade names at no cost, they keep those of `like`."""
    twin = None if climb.failure else labelled_like(objective, space, climb.x, like)
    if twin is None:
        return climb
    again = maximise(objective, space, twin)
    return replace(again, history=[*climb.history[:-1], *again.history])


class _FlukeError(Exception):
    """Ends a climb that is not worth finishing."""


def _refuse_flukes(best: Solution, space: Space, unit: float, at: Iteration) -> None:
    """An endless effect can fit the one most extreme person, and takes minutes to climb to."""
    if at.loglik < best.height + unit and (space.runaway(at.x) & ~space.runaway(best.x)).any():
        raise _FlukeError
