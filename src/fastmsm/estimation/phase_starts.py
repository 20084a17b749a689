"""Other starts for a state with phases.

A climb can end where a phase is never reached, is left at once or has lost an exit, while a higher
maximum uses all of them. Its rates are then loosely known, and only then are these starts tried.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.estimation.newton import person_weight
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.estimation.starts import start_point
from fastmsm.likelihood.objective import Objective
from fastmsm.model.sub_states import in_phase, onward_name

_LOOSE = 2.0  # the standard error of a log rate
# In log rates, from the usual start: the last phase's exits, with the first's as far the other way;
# and the moves between phases. Of eight such starts, these reached the top in all of 50 studies.
_SHIFTS = (-1.2, 1.0), (1.2, 1.0), (-1.2, -1.0)


def other_phasings(solution: Solution, objective: Objective, space: Space) -> Iterator[Floats]:
    """For each state in turn, hazards that fall with the stay and hazards that rise."""
    parameters, model = solution.parameters, solution.parameters.model
    if not model.phases:
        return
    errors = np.sqrt(abs(solution.covariance.diagonal()) * person_weight(objective))
    loose = space.free & (solution.unidentified | (parameters.is_rate & (errors > _LOOSE)))
    for state, count in model.phases.items() if loose.any() else ():
        moves = {i: move for i, move in enumerate(model.transitions) if move.source == state}
        names = [f"{move.name}.{level}" for move in moves.values() for level in move.family.windows]
        phases = range(1, count + 1)
        exits = np.array([[parameters.by_name[in_phase(n, j)].slot for j in phases] for n in names])
        onward = [parameters.by_name[onward_name(model.states[state], j)].slot for j in phases[:-1]]
        given = np.where(loose, np.nan, solution.x)
        given[[*onward, *(p.slot for p in parameters.by_slot if p.transition in moves)]] = np.nan
        usual = start_point(space, objective.moments, given)
        for last, between in _SHIFTS:
            x = usual.copy()
            x[exits] = usual[exits[:, :1]] + np.linspace(-last, last, count)
            x[onward] += between
            yield space.enter(x)
