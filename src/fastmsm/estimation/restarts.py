"""Where else the search starts: after a climb that ends in doubt, and to look for other modes.

Two stays in a row can trade lengths if the move between them is not seen, and two states that are
misread as each other can trade labels. Such an image of the estimate costs one evaluation, and is
climbed from if it lies far higher than the curvature at the estimate foretells.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import permutations

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.estimation.newton import maximise, person_weight
from fastmsm.estimation.outcome_labels import best_ordering, collapsed, other_orderings
from fastmsm.estimation.phase_starts import other_phasings
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.estimation.starts import start_point
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.model.declarations import Link
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.chances import first_slots, reading_slots

SAME, TIE = 1e-6, 1e-4  # in log-likelihood: less is the same maximum, or one just as high
# Estimates of two stays are all but independent if the move between them is seen, and have a
# correlation near -1 if only their sum is. Past the second of these, a climb is made in any case.
_TRADING, _SURELY_TRADING = -0.3, -0.7
_LOOSE = (
    0.4  # the standard error of a shape, in the units of `Space`, past which it may have a twin
)
_MIRROR = 2.5  # how far past a constant hazard a shape starts, on the other side
_WILD = 3.0  # in a log hazard, from one that suits the data's scale of time


def first_point(objective: Objective, space: Space, given: Floats | None = None) -> Floats:
    """x, with the centres of any priors, and else the usual start, where `given` is NaN."""
    x = np.full(space.parameters.size, np.nan) if given is None else given.copy()
    if priors := space.priors:
        x[priors.slots] = np.where(np.isnan(x[priors.slots]), priors.centres, x[priors.slots])
    if not np.isnan(x).any():
        return space.enter(x)
    if space.parameters.model.outcomes:
        return best_ordering(objective, space, x)
    return start_point(space, objective.moments, x)


def has_collapsed(solution: Solution, objective: Objective) -> bool:
    """Whether some state fits one value of an outcome, which can be as likely as one pleases."""
    return bool(solution.parameters.model.outcomes) and bool(collapsed(solution, objective).any())


def _usual_start(best: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    """A poor start can strand the climb on a plateau, and a rate at 0 has no slope to raise it."""
    default = first_point(objective, space)
    if not np.array_equal(best.history[0].x, default):
        yield default


def _milder_start(best: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    """For fixed values so extreme that the likelihood underflows at the usual start."""
    if best.height == -np.inf:
        default = start_point(space, objective.moments)
        unfixed = replace(space, fixed=np.full(len(default), np.nan))
        gap = start_point(unfixed, objective.moments) - default
        offset = default + space.basis @ (space.to_steps @ gap)  # the others make up
        points = space.enter(offset - np.outer([0, 3, 10, 30, 100], space.parameters.is_rate))
        yield points[space.heights(objective, points).argmax()]


def _off_the_plateau(best: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    """A higher point back along the flat directions, where a step may have overshot one."""
    if (flat := best.flat[:, space.aliased.shape[1] :]).size:
        back = flat @ (flat.T @ space.metric @ (start_point(space, objective.moments) - best.x))
        points = space.enter(best.x + np.linspace(0.1, 1, 10)[:, None] * back)
        heights = space.heights(objective, points)
        if heights.max() > best.height + SAME * person_weight(objective):
            yield points[heights.argmax()]


def _other_clusters(best: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    if best.failure or has_collapsed(best, objective):
        yield from other_orderings(best, objective, space)


REMEDIES = _usual_start, _milder_start, _off_the_plateau, _other_clusters


def is_mislabelled(solution: Solution) -> bool:
    """Whether some state is misread more often than not."""
    parameters = solution.parameters
    if not parameters.model.misread:
        return False
    rights = parameters.to_phi(solution.x)[parameters.size :]
    named = zip(parameters.set_names, rights, strict=True)
    return any(among.startswith("misread") and right < 0.5 for among, right in named)


def other_modes(solution: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    """Starts that may lead to another maximum."""
    yield from _declared(solution, objective, space)
    yield from _mirrored_stays(solution, objective, space)
    yield from other_phasings(solution, objective, space)
    if space.parameters.model.outcomes:  # they tell the states apart, unless they are misplaced
        yield from other_orderings(solution, objective, space)
        return
    if is_mislabelled(solution):
        yield _well_read(objective, space)
    images = list(_traded_labels(solution.parameters, solution.x))
    for image, correlation in _traded_stays(solution, objective, space):
        images.append(image)
        if correlation < _SURELY_TRADING:
            here, there = (_tamed(x, objective, space) for x in (solution.x, image))
            # Stays of about one length would trade too little to leave this mode's slopes.
            trade = (there - here) * space.parameters.is_rate
            yield space.enter(there + trade * max(1.5 / max(abs(trade).max(), 1e-3) - 1, 0))
    if not images:
        return
    points = space.enter(np.array(images))
    variances, axes = np.linalg.eigh(space.in_steps(solution.covariance))
    curvatures = np.divide(1, variances, np.zeros(len(axes)), where=variances > 1e-14)
    foretold = ((points - solution.x) @ space.to_steps.T @ axes) ** 2 @ curvatures / 2
    drops = solution.height - space.heights(objective, points)
    yield from points[drops < foretold / 4 - TIE * person_weight(objective)]


def _declared(solution: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    """Those that each move's family proposes."""
    parameters, values = solution.parameters, solution.parameters.to_values(solution.x)
    for move in parameters.model.transitions:
        own = {
            p.name: parameters.by_name[f"{move.name}.{p.name}"].slot for p in move.family.parameters
        }
        for changes in move.family.restarts({name: values[slot] for name, slot in own.items()}):
            x, changed, slots = solution.x.copy(), values.copy(), [own[name] for name in changes]
            changed[slots] = list(changes.values())
            x[slots] = parameters.to_x(changed)[slots]
            yield start_point(space, objective.moments, x)


def _mirrored_stays(solution: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    """Where entries are unseen, a loosely known exit may come early in a stay or late in it."""
    parameters = solution.parameters
    for p in parameters.by_slot:
        if not (p.kind == "shape" and parameters.model.transitions[p.transition].restarts):
            continue
        error = abs(solution.covariance[p.slot, p.slot] * person_weight(objective)) ** 0.5
        is_loose = solution.unidentified[p.slot] or error > _LOOSE * space.reach[p.slot]
        if is_loose and space.free[p.slot] and starts_unseen(objective, p.transition):
            x, values = solution.x.copy(), parameters.to_values(solution.x)
            if p.link is Link.LOG:
                values[p.slot] = p.start * (1 / _MIRROR if values[p.slot] > p.start else _MIRROR)
            else:
                values[p.slot] = p.start - np.copysign(space.reach[p.slot], x[p.slot] - p.start)
            x[[q.slot for q in parameters.by_slot if q.transition == p.transition]] = np.nan
            x[p.slot] = parameters.to_x(values)[p.slot]
            yield start_point(space, objective.moments, x)


def starts_unseen(objective: Objective, transition: int) -> bool:
    """Whether the stay that a move ends may have begun at a time that is not known."""
    if not isinstance(objective, LocalObjective):
        moves = objective.parameters.model.transitions
        return moves[transition].source in [move.target for move in moves]
    for layout in (block.layout for block in objective.blocks):
        sources = layout.source[layout.predictor[layout.hazard] == transition]
        if np.isin(sources, layout.target).any():
            return True
    return False


def _well_read(objective: Objective, space: Space) -> Floats:
    """The best point where misreading is rare. A free climb from the usual start may pass it by."""
    x = first_point(objective, space)
    misread = np.array([p.kind == "misread" for p in space.parameters.by_slot])
    return maximise(objective, space.holding(misread, x[misread]), x).x


def _tamed(x: Floats, objective: Objective, space: Space) -> Floats:
    """Much the same mean hazards, without the wild effects and rates that would strand a climb."""
    is_rate = space.parameters.is_rate
    change = np.where([bool(p.column) for p in space.parameters.by_slot], -x, 0)
    x = x + change - is_rate * (change @ space.metric) / space.scale**2
    typical = start_point(space, objective.moments, np.where(is_rate, np.nan, x))
    return space.enter(x.clip(typical - _WILD, typical + _WILD))


def _slots(parameters: Parameters, transition: int) -> dict[str, int]:
    """A transition's slots, by what follows its name: ".rate", ":sex"."""
    skip = len(parameters.model.transitions[transition].name)
    own = (p for p in parameters.by_name.values() if p.transition == transition)
    return {p.name[skip:]: p.slot for p in own}


def _correlation(solution: Solution, space: Space, rates: list[int]) -> float:
    """Between the estimates of two log hazards, each averaged over the data."""
    means = space.metric[rates]
    (first, both), (_, second) = means @ solution.covariance @ means.T
    return float(both / (first * second) ** 0.5) if min(first, second) > 0 else 0.0


def _traded_stays(
    solution: Solution, objective: Objective, space: Space
) -> Iterator[tuple[Floats, float]]:
    """For moves a>b and then b>c, the only way out of b: a and b trade their rates of leaving."""
    parameters, x = solution.parameters, solution.x
    moves = parameters.model.transitions
    exits = [[j for j, m in enumerate(moves) if m.source == move.source] for move in moves]
    for (i, first), (j, second) in permutations(enumerate(moves), 2):
        if first.target != second.source or second.target == first.source or len(exits[j]) > 1:
            continue
        early, late = _slots(parameters, i), _slots(parameters, j)
        if space.runaway(x)[[*early.values(), *late.values()]].any():
            continue  # the covariate tells the two stays apart
        alike = first.family == second.family
        common = early.keys() & late.keys()
        rates = [[early[key], late[key]] for key in common if key.startswith(".rate")]
        correlation = min((_correlation(solution, space, pair) for pair in rates), default=0.0)
        if rates and solution.unidentified[[*early.values(), *late.values()]].any():
            correlation = -1.0
        if correlation > _TRADING:
            continue
        own = [*early.values(), *late.values()]
        variances = solution.covariance.diagonal()[own] * person_weight(objective)
        if (variances > space.reach[own] ** 2).any():  # too loose for correlations to mean much
            correlation = -1.0
        image = x.copy()
        for key in common:
            if alike or key.startswith(":"):
                image[early[key]], image[late[key]] = x[late[key]], x[early[key]]
        if not (alike and early.keys() == late.keys()):  # trade the hazards of a typical person
            before, after = (
                start_point(space, objective.moments, np.where(parameters.is_rate, np.nan, at))
                for at in (x, image)
            )
            for pair in rates:
                image[pair] = after[pair] + (x - before)[pair[::-1]]
        others = [_slots(parameters, e).get(".rate") for e in exits[i] if e != i]
        if others and None not in others and ".rate" in common:
            elsewhere = np.logaddexp.reduce(x[np.array(others)])
            onward = image[early[".rate"]]
            if onward <= elsewhere:
                continue
            image[early[".rate"]] = onward + np.log(-np.expm1(elsewhere - onward))
            image[late[".rate"]] = np.logaddexp(image[late[".rate"]], elsewhere)
        yield image, correlation


def _traded_labels(parameters: Parameters, x: Floats) -> Iterator[Floats]:
    """For two states that are misread as each other, and that the graph can't tell apart."""
    model = parameters.model
    moves = {(move.source, move.target): i for i, move in enumerate(model.transitions)}
    for r, s in model.misread:
        other = {state: state for state in range(len(model.states))} | {r: s, s: r}
        if r > s or (s, r) not in model.misread:
            continue
        if {(other[a], other[b]) for a, b in moves} != set(moves):
            continue
        image, phi, first = parameters.to_values(x), parameters.to_phi(x), first_slots(parameters)
        for true, recorded in model.misread:
            if other[true] == recorded or (other[true], recorded) in model.misread:
                source = reading_slots(parameters, other[true])[recorded]
                image[reading_slots(parameters, true)[recorded]] = phi[source]
        for state in parameters.initial[1:]:
            if other[state] in parameters.initial:
                image[first[state]] = phi[first[other[state]]]
        image = np.where(parameters.is_probability, parameters.to_x(image).clip(-8, 8), x)
        for (a, b), i in moves.items():
            twin = _slots(parameters, moves[other[a], other[b]])
            for key, slot in _slots(parameters, i).items():
                image[slot] = x[twin.get(key, slot)]
        yield image
