"""The chances of true states, and of what is written down about them."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats, Ints
from fastmsm.errors import ModelError
from fastmsm.likelihood.layouts import state_layout
from fastmsm.likelihood.threads import kernel_for
from fastmsm.model.parameters import Parameters
from fastmsm.studies.base import Codes


def chances_after(
    parameters: Parameters, x: Floats, before: Floats, start: Floats, end: Floats, z: Floats
) -> Floats:
    """rows x states: the chances at `end`, given those at `start`."""
    arrays = map(np.ascontiguousarray, (before, start, end, z))
    with kernel_for(state_layout(parameters)) as kernel:
        chances, missed = kernel.propagate(parameters.to_phi(x), *arrays)
    if missed:
        raise ModelError(
            "An integral missed its tolerance, so no data can be drawn at these rates."
        )
    return chances


def normalised(chances: Floats) -> Floats:
    """Rows scaled to add up to 1."""
    chances = np.maximum(chances, 0)
    totals = chances.sum(axis=1, keepdims=True)
    if not (totals > 0).all():
        raise ModelError("At these rates some people had no chance of being in the data.")
    return np.asarray(chances / totals)


def choose(chances: Floats, rng: np.random.Generator) -> Ints:
    """A column for each row, in proportion to its entries."""
    totals = normalised(chances).cumsum(axis=1)
    drawn = rng.random((len(totals), 1)) * totals[:, -1:]
    return np.asarray((totals <= drawn).sum(axis=1), np.int32)


def misreading(parameters: Parameters, x: Floats) -> Floats:
    """true states x recorded states."""
    chances, phi = np.eye(len(parameters.model.states)), parameters.to_phi(x)
    for true, other in parameters.model.misread:
        for recorded in (true, other):
            chances[true, recorded] = phi[parameters.misread_slot(true, recorded)]
    return chances


def coarsening(codes: Codes, code: Ints, weight: Floats) -> Floats:
    """old code x new state x new code: how a record would have been coded in another state.

    A censored record stays so if its code covers the new state, and an exact one stays exact
    within any code that covers its old state. Otherwise the old record says nothing, and a code
    is used as often as it was in the data.
    """
    members, k = codes.members, codes.members.shape[1]
    counts = np.bincount(code, weight, len(members))
    within = ~(members[None] & ~members[:, None]).any(axis=2)  # [c, d]: d is part of c
    usage = counts / np.maximum(within @ counts, 1e-300)
    chances = np.where(within.T, 0, usage)[:, None, :] * members.T
    chances[..., :k] = 0
    for censored in range(k, len(members)):
        chances[censored, members[censored]] = np.eye(len(members))[censored]
    chances /= np.maximum(chances.sum(axis=2, keepdims=True), 1)
    chances[:, np.arange(k), np.arange(k)] = np.maximum(1 - chances.sum(axis=2), 0)
    return np.asarray(chances)
