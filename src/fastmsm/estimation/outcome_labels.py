"""Which state has which distribution of the outcomes.

Each ordering of the clusters is a start. Where the graph and the data can't tell two orderings
apart they are one, and the labels are those of the start: by default, in rising order.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import combinations, compress, permutations, product

import numpy as np

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.estimation.newton import loglik_noise, person_weight
from fastmsm.estimation.outcome_starts import Clusters, hidden_states
from fastmsm.estimation.record_scales import least_spreads
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.estimation.starts import start_point
from fastmsm.likelihood.objective import Objective
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.outcomes import Categorical
from fastmsm.model.records.values import Values, first_values, outcome_values

Order = tuple[int, ...]

_ALL_ORDERS = 4  # states; with more, the best ordering is sought by swapping pairs
_MOST_CLIMBS, _MOST_REORDERED = 8, 4
_SLOWING, _MOST_SLOWING = 1.0, 8.0  # in a log rate
_SLACK = 10.0  # in log-likelihood
_ALIKE = 1.0  # in standard deviations of a measurement: states this near may be one
_FEW = 0.02  # a share of the measurements


def best_ordering(objective: Objective, space: Space, given: Floats) -> Floats:
    """The highest start. `given` is an x with NaN where it has no value."""
    starts = _Starts.of(objective, space, given)
    return np.array(starts.points[starts.heights.argmax()])


def other_orderings(best: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    """The starts that could overtake `best`, if they gained twice what the highest start did."""
    if not space.parameters.model.outcomes:
        return
    starts = _Starts.of(objective, space, np.full(len(best.x), np.nan))
    points, heights = starts.points, starts.heights
    split = np.array([split for split, _ in starts.choices])
    top, most = heights.argmax(), _MOST_CLIMBS
    hopeful = heights > 2 * heights[top] - max(best.height, heights[top]) - _SLACK * person_weight(
        objective
    )
    if best.failure or best.unidentified.any() or collapsed(best, objective).any():
        hopeful, most = heights > -np.inf, 2 * _MOST_CLIMBS
    elif len(starts.states) < 3:  # splits in two all lead the same way
        hopeful &= split == split[top]
    # The splits take turns, since the orderings of a poor one can all start high.
    turn = ((split[:, None] == split) & (heights[:, None] < heights)).sum(axis=1)
    climbed = {row.x.tobytes() for row in best.history}
    for i in np.lexsort((-heights, turn))[:most].tolist():
        if hopeful[i] and not (i in starts.offered or points[i].tobytes() in climbed):
            starts.offered.add(i)
            yield points[i]
    if len(starts.states) > 2:
        yield from _redealt(best, objective, space, starts)


def _redealt(
    best: Solution, objective: Objective, space: Space, starts: _Starts
) -> Iterator[Floats]:
    """A climb can find the right distributions in the wrong states, where no clustering does.

    So they are dealt out in other orders, with all else as at the start.
    """
    parameters = space.parameters
    is_outcome = np.array([p.kind == "outcome" for p in parameters.by_slot])
    x = np.where(is_outcome, best.x, starts.points[starts.heights.argmax()])
    own, orders = (
        _outcome_slots(parameters, starts.states),
        starts.distinct(_orders(len(starts.states))),
    )

    def dealt(x: Floats) -> tuple[Floats, Floats]:
        points = space.enter(np.array([_dealt(x, own, order) for order in orders]))
        return points, space.heights(objective, points)

    points, heights = dealt(x)  # the first is in the order of `best`
    least = 2 * heights[0] - max(best.height, heights[0]) - _SLACK * person_weight(objective)
    for i in 1 + np.argsort(-heights[1:])[:_MOST_REORDERED]:
        if heights[i] > least:
            yield points[i]
    for points, heights in map(dealt, _splits_and_merges(best, x, starts.states, own)):
        yield from points[np.argsort(-heights)[:2]]  # either half may come first


def _dealt(x: Floats, own: list[dict[str, int]], order: Iterable[int]) -> Floats:
    """The i-th state takes the outcomes of the state `order[i]`."""
    point = x.copy()
    for slots, i in zip(own, order, strict=True):
        for key in slots.keys() & own[i].keys():
            point[slots[key]] = x[own[i][key]]
    return point


def _splits_and_merges(
    best: Solution, x: Floats, states: list[int], own: list[dict[str, int]]
) -> Iterator[Floats]:
    """If a state is spare, another may cover two distributions. Each is tried in halves.

    It is spare if it is much like some other, or has next to none of the measurements.
    """
    parameters, slots, spreads = best.parameters, [], []
    phi = parameters.to_phi(x)
    for column, outcome in parameters.model.outcomes.items():
        by_state = outcome_values(parameters, column)
        if not isinstance(outcome, Categorical) and by_state.keys() >= set(states):
            slots.append([by_state[r].slots[0] for r in states])
            spreads.append([outcome.spread(phi[by_state[r].slots]) for r in states])
    if not slots:
        return
    places, spread = np.array(slots).T, np.array(spreads).T  # states x outcomes
    with np.errstate(all="ignore"):
        apart = (x[places][:, None] - x[places]) / np.maximum(spread[:, None], spread)
        counts = spread**2 / best.covariance.diagonal()[places]  # of measurements, in effect
    counts = np.where(best.unidentified[places] | ~np.isfinite(counts), 0, counts).max(axis=1)
    gaps = np.linalg.norm(apart, axis=2)
    gaps[np.tril_indices(len(states))] = np.inf
    kept, spare = np.unravel_index(gaps.argmin(), gaps.shape)
    if not gaps.min() < _ALIKE:
        kept = spare = counts.argmin()
        if not counts[spare] < _FEW * counts.sum():
            return
    for wide in set(range(len(states))) - {kept, spare}:
        point = _dealt(x, own, [wide if i == spare else i for i in range(len(states))])
        point[places[wide]] -= spread[wide] / 2
        point[places[spare]] += spread[wide] / 2
        yield point


def _outcome_slots(parameters: Parameters, states: list[int]) -> list[dict[str, int]]:
    """By state: those of its outcomes and their effects, by the name without the state."""
    model = parameters.model
    found: list[dict[str, int]] = [{} for _ in states]
    for (r, own), column in product(zip(states, found, strict=True), model.outcomes):
        owner = f"{column}[{model.states[r]}]."
        for name, p in parameters.by_name.items():
            if name.startswith(owner):
                own[f"{column}.{name.removeprefix(owner)}"] = p.slot
    return found


def collapsed(solution: Solution, objective: Objective, x: Floats | None = None) -> Flags:
    """By slot: the spreads that have all but vanished, where the likelihood has no bound."""
    parameters = solution.parameters
    values = parameters.to_values(solution.x if x is None else x)
    found: Flags = values < 100 * least_spreads(parameters, objective.moments.records)
    for column, outcome in parameters.model.outcomes.items():
        if (limits := outcome.parameters[-1].limits) and not outcome.is_discrete:
            slots = [own.slots[-1] for own in outcome_values(parameters, column).values()]
            found[slots] = values[slots] > 0.99 * limits[1]
    return found & ~solution.fixed


def labelled_like(objective: Objective, space: Space, x: Floats, like: Floats) -> Floats | None:
    """The twin of x whose outcomes are nearest those of `like`, or None if that is x."""
    if not space.parameters.model.outcomes:
        return None
    weight = space.scale * [p.kind == "outcome" for p in space.parameters.by_slot]
    here = np.linalg.norm(weight * (x - like))
    images = _images(space, x, hidden_states(space.parameters, objective.moments.records))
    twins = [t for _, t in images if np.linalg.norm(weight * (t - like)) < here]
    twins = [t for t, same in zip(twins, _as_high(objective, space, x, twins), strict=True) if same]
    return min(twins, key=lambda twin: float(np.linalg.norm(weight * (twin - like))), default=None)


class _Starts:
    """The distinct starts, their heights, and the split of the sample that each comes from."""

    def __init__(self, objective: Objective, space: Space, given: Floats) -> None:
        assert objective.moments.records is not None
        self.space, self.given, self.offered = space, given, set[int]()
        clusters, known = Clusters(space.parameters, objective.moments.records), space.enter(given)
        self.states, rising = clusters.states, tuple(range(len(clusters.states)))
        usual = start_point(space, objective.moments, clusters.starts([(0, rising)], known)[0])
        is_outcome = np.array([p.kind == "outcome" for p in space.parameters.by_slot])
        others = np.where(np.isnan(known) & is_outcome, np.nan, usual)
        images = dict(_images(space, usual, self.states))
        same = _as_high(objective, space, usual, list(images.values()))
        self.symmetries = [rising, *compress(images, same)]
        self.choices: list[tuple[int, Order]] = []
        self.points, self.heights = np.empty((0, len(known))), np.empty(0)

        def attempt(splits: Iterable[int], orders: Iterable[Order]) -> None:
            choices = list(product(splits, self.distinct(orders)))
            points = np.vstack([self.points, space.enter(clusters.starts(choices, others))])
            firsts = {x.tobytes(): i for i, x in reversed(list(enumerate(points)))}
            new = sorted(i for i in firsts.values() if i >= len(self.points))
            if new:
                self.choices += [choices[i - len(self.points)] for i in new]
                self.heights = np.append(self.heights, space.heights(objective, points[new]))
                self.points = np.vstack([self.points, points[new]])

        attempt([0], _orders(len(rising)))
        # Visits may come far more often than moves, and then the usual rates blur the orderings.
        slower, top = np.isnan(known) & space.parameters.is_rate, self.heights.argmax()
        if steps := _slowing(objective, space, self.points[top], self.heights[top], slower):
            others -= steps * slower
            self.choices, self.points, self.heights = [], self.points[:0], self.heights[:0]
        attempt(range(len(clusters.estimates)), _orders(len(rising)))
        height = -np.inf
        while len(rising) > _ALL_ORDERS and self.heights.max() > height:
            height, (split, order) = self.heights.max(), self.choices[self.heights.argmax()]
            attempt([split], _swaps(order))

    def distinct(self, orders: Iterable[Order]) -> list[Order]:
        """One for each set of orders that the graph and the data can't tell apart."""
        return sorted({min(tuple(o[i] for i in s) for s in self.symmetries) for o in orders})

    @classmethod
    def of(cls, objective: Objective, space: Space, given: Floats) -> _Starts:
        """A fit asks twice: for its first start, and then for the others."""
        assert objective.moments.records is not None
        kept = objective.moments.records.kept
        found: _Starts | None = kept.get("starts")
        if not (found and found.space is space and np.array_equal(found.given, given, True)):
            found = kept["starts"] = cls(objective, space, given)
        return found


def _slowing(objective: Objective, space: Space, x: Floats, height: float, rates: Flags) -> float:
    """By how much the logs of these rates are best lowered together."""
    step = 0.0
    while step < _MOST_SLOWING and rates.any():
        lower = space.heights(objective, space.enter(x - (step + _SLOWING) * rates))[0]
        if not lower > height:
            break
        height, step = lower, step + _SLOWING
    return step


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


def _images(space: Space, x: Floats, states: list[int]) -> Iterator[tuple[Order, Floats]]:
    """x with its states renamed, in each way that the model and the bounds allow."""
    parameters = space.parameters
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
