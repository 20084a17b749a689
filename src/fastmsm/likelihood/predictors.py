"""Rows of the Hessian for all the coefficients of a linear predictor, from one difference.

A coefficient shifts its predictor by its covariate. So if that is constant along each chain, its
row is the sum over chains of the covariate times the change in the chain's score when the intercept
moves.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Chains, Flags, Floats, Kernel, Order
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.moments import FIRST_COVARIATE
from fastmsm.likelihood.objective import Objective
from fastmsm.model.declarations import Link, Parameter
from fastmsm.model.parameters import Parameters
from fastmsm.model.sub_states import in_first_phase

# Steps times gradients saved. Under this, the calls from Python cost more than they save.
_WORTHWHILE = 10_000
_BLAS_ALONE = 200_000  # multiplications


class Predictor(NamedTuple):
    intercept: list[int]  # the slots of x that shift it, all together
    effects: list[Parameter]


def spread_rows(
    objective: Objective, x: Floats, free: Flags, step: float
) -> tuple[Floats, Floats] | None:
    """Directions in x, and minus the Hessian times each. None if that would save no time."""
    if not (isinstance(objective, LocalObjective) and objective.sums_chains):
        return None
    parameters, n_steps = objective.parameters, objective.n_steps
    if n_steps * sum(bool(p.column) for p in parameters.by_slot) < _WORTHWHILE:
        return None
    chunks = [chunk for block in objective.blocks for chunk in block.chunks]
    columns = list(parameters.coding.columns)
    is_steady = np.all([_steady(chunk)[: len(columns)] for chunk in chunks], axis=0)
    wanted = free.copy()
    for p in parameters.by_name.values():
        wanted[p.slot] &= not p.column or is_steady[columns.index(p.column)]
    predictors = _predictors(parameters, wanted)
    if n_steps * _saving(predictors, free) < _WORTHWHILE:
        return None
    shifts = np.zeros((1 + len(predictors), len(x)))
    for shift, predictor in zip(shifts[1:], predictors, strict=True):
        shift[predictor.intercept] = 1
    points = x + step * shifts
    centre = objective.moments.mean[FIRST_COVARIATE:][: len(columns)]
    parts = objective.each_chunk(partial(_weighted_scores, parameters.to_phi(points), centre))
    sums = parameters.pull_back(
        points[:, None], np.sum([part for block in parts for part in block], 0)
    )
    falls = (sums[0] - sums[1:]) / step  # predictors x (1, then each centred covariate) x slots
    rows = dict[int, Floats]()
    for fall, predictor in zip(falls, predictors, strict=True):
        for p in predictor.effects:
            c = columns.index(p.column)
            rows[p.slot] = rows.get(p.slot, 0) + fall[1 + c] + centre[c] * fall[0]
    levels = [bool(free[predictor.intercept].all()) for predictor in predictors]
    directions = np.vstack([shifts[1:][levels], np.eye(len(x))[list(rows)]])
    return directions, np.vstack([falls[levels, 0], *rows.values()])


def _predictors(parameters: Parameters, wanted: Flags) -> list[Predictor]:
    """Those whose intercept is theirs alone, each with the wanted effects that act on no other."""
    model, is_own = parameters.model, np.bincount(parameters.slots) == 1
    intercepts = dict[str, list[int]]()
    for p in model.hazard_parameters:
        move, slot = model.transitions[p.transition], parameters.by_name[p.name].slot
        name = in_first_phase(p.name)  # a formula acts in all phases alike
        if not (p.slope_of and p.link is not Link.IDENTITY):
            intercepts.setdefault(name, []).append(slot)
        is_level = name.removeprefix(f"{move.name}.") in move.family.windows
        if is_level and (move.family.rate_is_factor or model.effect == "scale"):
            intercepts.setdefault(move.name, []).append(slot)
    intercepts = {target: slots for target, slots in intercepts.items() if is_own[slots].all()}
    effects = [p for p in parameters.by_name.values() if p.column and wanted[p.slot]]
    lost = {p.slot for p in effects if p.acts_on not in intercepts}
    by_target = dict[str, list[Parameter]]()
    for p in effects:
        if p.slot not in lost:
            by_target.setdefault(p.acts_on, []).append(p)
    predictors = [Predictor(intercepts[target], own) for target, own in by_target.items()]
    slots = [slot for predictor in predictors for slot in predictor.intercept]
    return predictors if len(set(slots)) == len(slots) else []


def _saving(predictors: list[Predictor], free: Flags) -> int:
    """In gradients. One more is spent at x itself."""
    effects = {p.slot for predictor in predictors for p in predictor.effects}
    return len(effects) - sum(not free[predictor.intercept].all() for predictor in predictors) - 1


def _steady(chunk: Chains) -> Flags:
    """By covariate: whether it is constant along every chain."""
    if len(chunk.start) == len(chunk.first):
        return np.ones(len(chunk.z), dtype=bool)
    at_first = np.repeat(chunk.offsets[:-1], np.diff(chunk.offsets))
    return np.asarray((chunk.z == chunk.z[:, at_first]).all(axis=1))


def _weighted_scores(points: Floats, centre: Floats, kernel: Kernel, chunk: Chains) -> Floats:
    """points x (1, then each covariate less its centre) x phi. NaN where the likelihood fails."""
    z = chunk.z[: len(centre), chunk.offsets[:-1]]
    design = np.ones((1 + len(z), z.shape[1]))
    design[1:] = z - centre[:, None]
    if hasattr(kernel, "weighted_scores"):  # with no array of chains by parameters
        return np.asarray(kernel.weighted_scores(chunk, np.ascontiguousarray(points), design))
    used, design = chunk.weight != 0, design * chunk.weight
    sums = np.full((len(points), len(design), points.shape[1]), np.nan)
    for total, phi in zip(sums, points, strict=True):
        loglik, scores, missed = kernel.contributions(chunk, phi, Order.GRADIENT)
        if not missed and np.isfinite(loglik[used]).all():
            scores[~used] = 0
            # In slices so small that BLAS starts no threads, which could change the last bits.
            size = max(_BLAS_ALONE // total.size, 1)
            parts = (slice(first, first + size) for first in range(0, len(scores), size))
            total[:] = sum(design[:, part] @ scores[part] for part in parts)
    return sums
