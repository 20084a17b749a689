"""The steps of chains as matrices, for a Markov model."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Chains, Ending, Floats, Layout
from fastmsm.errors import ModelError
from fastmsm.likelihood.threads import kernel_for


def require_accuracy(missed: int) -> None:
    if missed:
        raise ModelError(
            "An integral missed its tolerance at these estimates, so the states can't be "
            "worked out. Bound the parameters that are extreme, and fit again."
        )


def step_matrices(layout: Layout, chains: Chains, phi: Floats, engine: str) -> Floats:
    """By step: from each state to each, through the interval and its ending."""
    timed = np.flatnonzero(chains.ending & Ending.MOVE)
    with kernel_for(layout, engine) as kernel:
        unseen, missed = kernel.matrices(phi, chains.start, chains.end, chains.z)
        hazards = kernel.hazards(phi, chains.end[timed], chains.z.take(timed, axis=1))
    require_accuracy(missed)
    moves = np.zeros((len(timed), *unseen.shape[1:]))
    for source, landing, h in zip(layout.source, layout.landing, layout.hazard, strict=True):
        moves[:, source, landing] += hazards.value[:, h]
    matrices: Floats = unseen * (chains.ending & Ending.VISIT)[:, None, None]
    matrices[timed] += unseen[timed] @ moves
    return np.maximum(matrices, 0)
