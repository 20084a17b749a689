"""What a user should be told of the states behind measurements."""

from __future__ import annotations

from collections.abc import Iterator

from fastmsm.estimation.outcome_labels import collapsed
from fastmsm.estimation.solution import Solution
from fastmsm.likelihood.objective import Objective
from fastmsm.model.records.values import outcome_values


def outcome_warnings(solution: Solution, objective: Objective) -> Iterator[str]:
    """Names each state that has collapsed onto one value, or that no measurement falls in."""
    parameters = solution.parameters
    if not parameters.model.outcomes:
        return
    spikes, phi = collapsed(solution, objective), parameters.to_phi(solution.x)
    for column, outcome in parameters.model.outcomes.items():
        for r, values in outcome_values(parameters, column).items():
            state = parameters.model.states[r]
            slots = [slot for slot in values.slots if slot < parameters.size]
            free = [slot for slot in slots if not solution.fixed[slot]]
            if spikes[slots].any():
                value = outcome.mean(phi[values.slots, None])[0]
                yield (
                    f"State {state} has collapsed onto one value of {column!r}, {value:.6g}. The "
                    "likelihood has no maximum there, so these estimates mean nothing. If that "
                    "value is a code or a limit of detection, leave it blank. Otherwise share "
                    f"{parameters.by_slot[slots[-1]].name} with another state's, or drop a state."
                )
            elif free and solution.unidentified[free].all():
                yield (
                    f"State {state} is empty: the fit puts no measurement of {column!r} in it, so "
                    "its distribution there is unknown. Drop the state, or fix its parameters."
                )
