"""Climbs on which a stay, whose start is not seen, becomes all but fixed or absurdly spread.

The grids that such a stay needs cost a hundred times more, and past some point none will do. A
climb that meets that wall can't slide along it. So the shape is halted well before, while the rest
climb on, and it goes further only if that gains something.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastmsm._kernels.interface import Floats, Order
from fastmsm.estimation.newton import MOST_ITERATIONS, Climb, Iteration, maximise, person_weight
from fastmsm.estimation.restarts import starts_unseen
from fastmsm.estimation.space import Space
from fastmsm.likelihood.layouts import state_layout
from fastmsm.likelihood.moments import FIRST_COVARIATE
from fastmsm.likelihood.objective import Objective
from fastmsm.model.declarations import Link, Parameter
from fastmsm.model.rates import Rates

# The least and the most log of the ratio of a stay's quartiles, at each halt. They are those of
# Weibull shapes of 24 and 0.08, and then of 45 and 0.045.
_HALTS = (0.065, 20.0), (0.035, 35.0)
_QUARTILES = -np.log([0.75, 0.25])  # as cumulative hazards
_ORDINARY = 4  # a positive shape within this factor of its start is nowhere near a halt
_NO_GAIN = 0.01  # in log-likelihood


class _HaltError(Exception):
    """Ends a climb, to go on with one more bound."""


def maximise_with_halts(
    objective: Objective,
    space: Space,
    x: Floats,
    most_iterations: int = MOST_ITERATIONS,
    information: Floats | None = None,
    watch: Callable[[Iteration], None] | None = None,
) -> Climb:
    """As `maximise`. A shape that is left at its halt is held, as is any that runs off."""
    if not (shapes := _unseen_shapes(objective, space)):
        return maximise(objective, space, x, most_iterations, information, watch)
    history, passed = list[Iteration](), Counter[tuple[int, int]]()
    widest = np.array([space.lower, space.upper])
    bounds = widest.copy()

    def record(at: Iteration) -> None:
        if at.method == "start" and history:
            return
        history.append(at)
        if watch:
            watch(at)
        for slot, shape in shapes.items() if len(history) > 1 else ():
            earlier = history[-2].x
            side = int(at.x[slot] > earlier[slot]), slot
            if bounds[side] == widest[side] and passed[side] < len(_HALTS):
                least, most = _HALTS[passed[side]]
                now = _spread(objective, shape, at.x)
                is_past = (now < least or most < now < np.inf) and at.x[slot] != earlier[slot]
                if is_past and (now < _spread(objective, shape, earlier)) == (now < least):
                    bounds[side] = at.x[slot]
                    passed[side] += 1
                    raise _HaltError

    while True:
        halted = replace(space, lower=bounds[0].copy(), upper=bounds[1].copy())
        left = most_iterations - max(len(history) - 1, 0)
        try:
            climb = maximise(objective, halted, x, left, None if history else information, record)
        except _HaltError:
            x = history[-1].x
            continue
        x = climb.x
        pressed = (x == bounds) & (bounds != widest)
        if pressed.any():
            pressed &= _gains(objective, space, x) > _NO_GAIN * person_weight(objective)
        if not pressed.any() or len(history) > most_iterations:
            return replace(climb, history=history)
        bounds[pressed] = widest[pressed]


def _gains(objective: Objective, space: Space, x: Floats) -> Floats:
    """What is left to gain by each shape. The likelihood is about linear in a small variance."""
    slopes = space.score(objective, x[None], Order.GRADIENT).gradient[0]
    is_log = [p.link is Link.LOG for p in space.parameters.by_slot]
    return np.asarray(abs(slopes * np.where(is_log, 1, x)))


def _unseen_shapes(objective: Objective, space: Space) -> dict[int, Parameter]:
    """By slot: the first shape of each move that ends such a stay."""
    parameters = space.parameters
    firsts = (
        parameters.by_name[f"{move.name}.{move.family.shapes[0].name}"]
        for i, move in enumerate(parameters.model.transitions)
        if move.restarts and move.family.shapes and starts_unseen(objective, i)
    )
    return {p.slot: p for p in firsts if space.free[p.slot]}


@np.errstate(all="ignore")
def _spread(objective: Objective, shape: Parameter, x: Floats) -> float:
    """The log of the ratio of the quartiles, at the mean covariates; or 1, if that is plain."""
    parameters = objective.parameters
    value = parameters.to_values(x)[shape.slot]
    if shape.start and 1 / _ORDINARY < value / shape.start < _ORDINARY:
        return 1.0
    layout, z = state_layout(parameters), objective.moments.mean[FIRST_COVARIATE:, None]
    rates = Rates.of(layout, parameters.to_phi(x), z.repeat(2, axis=1))
    hazard = int(np.argmax(layout.predictor == shape.transition))
    early, late = rates.advance(hazard, np.zeros(2), _QUARTILES)
    return float(np.log(late / early))
