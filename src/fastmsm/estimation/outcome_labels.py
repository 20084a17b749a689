"""Which state has which distribution of the outcomes.

Each ordering of the clusters is a start. Where the graph and the data can't tell two orderings
apart they are one, and the labels are those of the start: by default, in rising order.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, permutations

import numpy as np

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.estimation.newton import loglik_noise, person_weight
from fastmsm.estimation.outcome_starts import Clusters, measured_states
from fastmsm.estimation.record_scales import least_spreads
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.estimation.starts import start_point
from fastmsm.likelihood.objective import Objective
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.values import Values, first_values, outcome_values

Order = tuple[int, ...]

_ALL_ORDERS = 4  # states; with more, the best ordering is sought by swapping pairs
_MOST_CLIMBS = 8
_SLACK = 10.0  # in log-likelihood


def best_ordering(objective: Objective, space: Space, given: Floats) -> Floats:
    """The highest start. `given` is an x with NaN where it has no value."""
    points, heights, _ = _starts(objective, space, given)
    return np.asarray(points[heights.argmax()])


def other_orderings(best: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    """The starts that could overtake `best`, if they gained twice what the highest start did."""
    if not space.parameters.model.outcomes:
        return
    points, heights, split = _starts(objective, space, np.full(len(best.x), np.nan))
    top = heights.argmax()
    hopeful = heights > 2 * heights[top] - max(best.height, heights[top]) - _SLACK * person_weight(
        objective
    )
    if best.failure or best.unidentified.any() or collapsed(best, objective).any():
        hopeful = heights > -np.inf
    elif len(measured_states(space.parameters)) < 3:  # splits in two all lead the same way
        hopeful &= split == split[top]
    for i in np.argsort(-heights, kind="stable")[: min(hopeful.sum() + 1, _MOST_CLIMBS)]:
        if hopeful[i] and not any(np.array_equal(points[i], row.x) for row in best.history):
            yield points[i]


def collapsed(solution: Solution, objective: Objective) -> Flags:
    """By slot: the spreads that have all but vanished, where the likelihood has no bound."""
    parameters, values = solution.parameters, solution.parameters.to_values(solution.x)
    found: Flags = values < 100 * least_spreads(parameters, objective.moments.records)
    for column, outcome in parameters.model.outcomes.items():
        limits = outcome.parameters[-1].limits
        for own in outcome_values(parameters, column).values():
            if limits and not outcome.is_discrete:
                found[own.slots[-1]] |= values[own.slots[-1]] > 0.99 * limits[1]
    return found & ~solution.fixed


def labelled_like(objective: Objective, space: Space, x: Floats, like: Floats) -> Floats | None:
    """The twin of x whose outcomes are nearest those of `like`, or None if that is x."""
    if not space.parameters.model.outcomes:
        return None
    weight = space.scale * [p.kind == "outcome" for p in space.parameters.by_slot]
    here = np.linalg.norm(weight * (x - like))
    twins = [t for _, t in _images(space, x) if np.linalg.norm(weight * (t - like)) < here]
    twins = [t for t, same in zip(twins, _as_high(objective, space, x, twins), strict=True) if same]
    return min(twins, key=lambda twin: float(np.linalg.norm(weight * (twin - like))), default=None)


def _starts(objective: Objective, space: Space, given: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct starts, their heights, and the split of the sample that each comes from."""
    assert objective.moments.records is not None
    clusters, known = Clusters(space.parameters, objective.moments.records), space.enter(given)
    rising = tuple(range(len(clusters.states)))
    usual = start_point(space, objective.moments, known)
    open_slots = np.isnan(known) & [p.kind == "outcome" for p in space.parameters.by_slot]
    others = np.where(open_slots, np.nan, usual)
    images = list(_images(space, usual))
    same = _as_high(objective, space, usual, [image for _, image in images])
    symmetries = [rising, *(order for (order, _), yes in zip(images, same, strict=True) if yes)]
    tried: dict[bytes, tuple[Floats, float, int, Order]] = {}

    def attempt(splits: range, orders: Iterator[Order]) -> None:
        distinct = sorted({min(tuple(o[i] for i in s) for s in symmetries) for o in orders})
        found = [
            (space.enter(clusters.start(s, o, others)), s, o) for s in splits for o in distinct
        ]
        new = {x.tobytes(): (x, s, o) for x, s, o in found[::-1] if x.tobytes() not in tried}
        if new := dict(reversed(new.items())):
            heights = space.heights(objective, np.array([x for x, _, _ in new.values()]))
            for (key, (x, s, o)), height in zip(new.items(), heights, strict=True):
                tried[key] = x, height, s, o

    attempt(range(len(clusters.estimates)), _orders(len(rising)))
    top = -np.inf
    while len(rising) > _ALL_ORDERS and (best := max(tried.values(), key=lambda t: t[1]))[1] > top:
        _, top, split, order = best
        attempt(range(split, split + 1), _swaps(order))
    points, heights, splits, _ = zip(*tried.values(), strict=True)
    return np.array(points), np.array(heights), np.array(splits)


def _swaps(order: Order) -> Iterator[Order]:
    for a, b in combinations(order, 2):
        yield tuple(b if i == a else a if i == b else i for i in order)


def _orders(count: int) -> Iterator[Order]:
    rising = tuple(range(count))
    few = (rising, rising[::-1], *_swaps(rising))
    return permutations(rising) if count <= _ALL_ORDERS else iter(few)


def _as_high(objective: Objective, space: Space, x: Floats, images: list[Floats]) -> list[bool]:
    if not images:
        return []
    here, *there = space.heights(objective, np.array([x, *images]))
    tolerance = 1e-7 * person_weight(objective) + loglik_noise(objective, here)
    return [here > -np.inf and abs(height - here) < tolerance for height in there]


def _images(space: Space, x: Floats) -> Iterator[tuple[Order, Floats]]:
    """x with its states renamed, in each way that the model and the bounds allow."""
    parameters, states = space.parameters, measured_states(space.parameters)
    moves = {(move.source, move.target) for move in parameters.model.transitions}
    for order in permutations(range(len(states))) if len(states) <= 6 else _orders(len(states)):
        old = list(range(len(parameters.model.states)))
        for r, i in zip(states, order, strict=True):
            old[r] = states[i]
        if old != sorted(old) and all((old[r], old[s]) in moves for r, s in moves):
            image = _renamed(parameters, x, old)
            if image is not None and np.allclose(space.enter(image), image, rtol=1e-12, atol=0):
                yield order, space.enter(image)


def _renamed(parameters: Parameters, x: Floats, old: list[int]) -> Floats | None:
    """State r takes the parameters of the state `old[r]`. None if it lacks some."""
    model, image = parameters.model, x.copy()
    was = {m.name: model.move_name(old[m.source], old[m.target]) for m in model.transitions}
    for column in model.outcomes:
        was |= {
            f"{column}[{s}]": f"{column}[{model.states[r]}]"
            for s, r in zip(model.states, old, strict=True)
        }
    for name, p in parameters.by_name.items():
        for now, before in was.items():
            if name.startswith((f"{now}.", f"{now}:")):
                if (twin := parameters.by_name.get(before + name.removeprefix(now))) is None:
                    return None
                image[p.slot] = x[twin.slot]
    states, values = first_values(parameters)
    if {old[r] for r in states} != set(states):
        return None
    return _with_mix(parameters, x, image, values, [states.index(old[r]) for r in states])


def _with_mix(
    parameters: Parameters, x: Floats, image: Floats, mix: Values, was: list[int]
) -> Floats:
    """The first states' chances follow their states, and effects are against the new last one."""
    if was:
        values, named = parameters.to_values(image), mix.slots[:-1]
        values[named] = parameters.to_phi(x)[mix.slots][was[:-1]]
        image[named] = parameters.to_x(values)[named]
        effects = np.zeros((len(was), len(parameters.coding.columns)))
        for i, slot, column in mix.effects:
            effects[i, column] = x[slot]
        for i, slot, column in mix.effects:
            image[slot] = effects[was[i], column] - effects[was[-1], column]
    return image
