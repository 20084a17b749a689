"""Signs that a study is too small for the usual standard errors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.estimation.newton import maximise, person_weight
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.inference.intervals import critical_value
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.model.declarations import Parameter

_FEW_EVENTS = 3.5  # the information on a log hazard, if all else is known, counts its seen events
_MOST = 0.85  # of the information on a move: what its two main witnesses must hold
_RARER = 3.0  # in a log hazard. A move that is this much rarer is made only by those who must.
_LOOSE = 0.25  # a standard error in the units of `Space`, under which any likelihood is a parabola
# Where a 95% interval ends, the likelihood should have fallen by 1.92. Coverage suffers outside the
# first range; and outside the second, on a ridge between several moves that is also this loose.
_FALLS, _RIDGE_FALLS, _LOOSE_RIDGE = (0.5, 8.0), (0.8, 3.0), 0.6
_WIDE_SHARE = 0.25  # a 95% interval that reaches this far below a share says little


def thin_moves(solution: Solution, objective: Objective, space: Space) -> Iterator[tuple[str, int]]:
    """Each move whose estimate rests on one or two people, and their number."""
    if not isinstance(objective, LocalObjective):
        return
    levels = _loose_levels(solution, space, person_weight(objective))
    if not levels:
        return
    people = np.maximum(objective.weight, objective.weight > 0)
    if objective.facts.weighting != "counts":
        people = np.sign(people)
    scores = objective.unit_scores(solution.x)
    for move, shift in levels.items():
        own = np.nan_to_num(scores @ shift) * (people > 0)
        top = np.argsort(-abs(own))[:2]
        counted = np.diff(np.minimum(people[top].cumsum(), 2), prepend=0)
        if counted @ own[top] ** 2 <= _MOST * (people @ own**2):
            continue
        # Where the first parameter is no rate, the main witness shows which way the hazard rises.
        rises = 1 if shift @ solution.parameters.is_rate else np.sign(own[top[0]])
        rarer = solution.x - _RARER * rises * shift
        forced = abs(np.nan_to_num(objective.unit_scores(rarer) @ shift)) * (people > 0)
        count = round(people[forced > 0.5].sum())
        if count in (1, 2):
            yield move, count


def _loose_levels(solution: Solution, space: Space, unit: float) -> dict[str, Floats]:
    """By move that may have few events: the change in x that shifts its hazard as a whole."""
    parameters, covariance = solution.parameters, space.in_steps(solution.covariance)
    if covariance.trace() * unit * _FEW_EVENTS < 1 and not solution.flat.size:
        return {}
    variances, axes = np.linalg.eigh(covariance)
    curvatures = np.divide(1, variances, np.zeros(len(axes)), where=variances > 1e-14)
    events = curvatures @ (axes.T @ space.to_steps / space.scale) ** 2 / unit
    is_loose = ~(solution.fixed | solution.on_bound) & (events < _FEW_EVENTS)
    if not is_loose.any():
        return {}
    is_own = (np.bincount(parameters.slots) == 1) & ~solution.fixed
    if solution.priors:
        is_own[solution.priors.slots] = False
    levels = {}
    for i, move in enumerate(parameters.model.transitions):
        own = [p for p in parameters.by_name.values() if p.transition == i and not p.column]
        slots = [p.slot for p in own if p.kind == "rate"] or [p.slot for p in own[:1]]
        if (is_own & is_loose)[slots].all() and not solution.unidentified[slots].all():
            levels[move.name] = np.bincount(slots, minlength=parameters.size).astype(float)
    return levels


def far_from_quadratic(solution: Solution, objective: Objective, space: Space) -> Flags:
    """By slot: the main parameters of those loosest directions that are nothing like a parabola."""
    unit = person_weight(objective)
    covariance = space.in_steps(solution.covariance) * unit
    skewed = np.zeros(len(solution.x), dtype=bool)
    if not covariance.trace() > _LOOSE**2:
        return skewed
    judged = space.free & ~solution.unidentified & ~solution.on_bound
    variances, axes = np.linalg.eigh(covariance)
    for variance, axis in zip(variances[-2:], axes.T[-2:], strict=True):
        if variance <= _LOOSE**2:
            continue
        error = space.basis @ axis * variance**0.5
        is_main = judged & (error**2 / unit > solution.covariance.diagonal() / 2)
        main = [p for p in space.parameters.by_slot if is_main[p.slot]]
        is_ridge = len({p.transition for p in main}) > 1
        # One rare move is skewed too, but the log of its rate allows for that well enough.
        if not is_ridge and (variance < 1 or all(p.kind in ("rate", "effect") for p in main)):
            continue
        ends = space.enter(solution.x + np.outer([-1, 1], critical_value(0.95) * error))
        falls = (solution.height - space.heights(objective, ends)) / unit
        is_cut = (((ends <= space.lower) | (ends >= space.upper)) & judged).any(axis=1)
        least, most = _RIDGE_FALLS if is_ridge and variance > _LOOSE_RIDGE**2 else _FALLS
        skewed |= is_main & ((falls > most) | ((falls < least) & ~is_cut)).any()
    return skewed


def is_loose_share(
    solution: Solution, objective: Objective, space: Space, share: Parameter
) -> bool:
    """By its profile, since its standard error hides a long, flat side towards 0."""
    slot, z = share.slot, critical_value(0.95)
    if solution.unidentified[slot]:
        return True
    # The share of a typical person, whose covariates are not 0.
    typical = special.expit(space.metric[slot] @ solution.x / space.metric[slot, slot])
    lower = (
        solution.x[slot]
        + special.logit(max(typical - _WIDE_SHARE, typical / 10))
        - special.logit(typical)
    )
    held = space.holding(slot, lower)
    fall = solution.height - maximise(objective, held, held.enter(solution.x), 60).loglik
    return bool(lower > space.lower[slot] and fall < z**2 / 2 * person_weight(objective))


def resting_on_priors(solution: Solution) -> Flags:
    """By slot: whether the prior gives over half of the precision."""
    if solution.priors is None:
        return np.zeros(len(solution.x), dtype=bool)
    return np.asarray(solution.covariance.diagonal() * solution.priors.precision(solution.x) > 0.5)
