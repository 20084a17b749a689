"""Maxima of likelihoods that are close to one already climbed: replicates and profile points."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError
from fastmsm.estimation.newton import maximise, person_weight
from fastmsm.estimation.search import estimate
from fastmsm.estimation.solution import Solution, aliased_slots
from fastmsm.estimation.space import Space
from fastmsm.likelihood.objective import Objective


def curvature_guess(solution: Solution, space: Space, within: Space | None = None) -> Floats | None:
    """The information that the covariance implies, along the basis of `within`, if it has one."""
    if solution.failure or (solution.unidentified | solution.on_bound).any():
        return None
    to_steps = space.basis.T @ space.metric
    information = np.linalg.pinv(to_steps @ solution.covariance @ to_steps.T, hermitian=True)
    inner = to_steps @ (within or space).basis
    return np.asarray(inner.T @ information @ inner)


def refit(objective: Objective, space: Space, x: Floats, information: Floats | None) -> Solution:
    """Climb from x. If that ends in doubt, search as a first fit would.

    A rate that starts at 0 has no slope to bring it back, even where it should be well above.
    """
    climb = maximise(objective, space, space.enter(x), information=information)
    solution = Solution.of(climb, space, person_weight(objective))
    if not (solution.failure or (solution.unidentified & ~aliased_slots(space)).any()):
        return solution
    try:
        return estimate(objective, space, climb.x)
    except ModelError:  # the likelihood is 0 wherever it was tried
        return solution
