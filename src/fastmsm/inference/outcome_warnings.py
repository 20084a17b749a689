"""What a user should be told of the states behind measurements."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastmsm.errors import listing
from fastmsm.estimation.newton import person_weight
from fastmsm.estimation.outcome_labels import collapsed
from fastmsm.estimation.pivots import walls_reached
from fastmsm.estimation.solution import Solution
from fastmsm.inference.decoding import Decoder
from fastmsm.inference.outcome_residuals import measurements_of
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.model.records.values import outcome_values

_HEAP = 5  # rows of one value; a state can close in on fewer in any data, and that means nothing
_LITTLE_LEFT = 0.05


def outcome_warnings(solution: Solution, objective: Objective) -> Iterator[str]:
    """Names each state that has collapsed onto one value, or that no measurement falls in."""
    parameters, records = solution.parameters, objective.moments.records
    yield from walls_reached(solution)
    yield from _far_origins(solution)
    if records is None or not parameters.model.outcomes:
        return
    # The highest point of the search is not the estimate if it was passed over as collapsed.
    highest = max(solution.history, key=lambda row: row.loglik).x
    spikes, passed = collapsed(solution, objective), collapsed(solution, objective, highest)
    for y, (column, outcome) in zip(records.y, parameters.model.outcomes.items(), strict=False):
        for r, values in outcome_values(parameters, column).items():
            state = parameters.model.states[r]
            slots = [slot for slot in values.slots if slot < parameters.size]
            free = [slot for slot in slots if not solution.fixed[slot]]
            if (spikes | passed)[slots].any():
                phi = parameters.to_phi(solution.x if spikes[slots].any() else highest)
                value = y[np.nanargmin(abs(y - outcome.mean(phi[values.slots, None])))]
                way_out = (
                    "If that value is a code or a limit of detection, leave it blank. Otherwise "
                    f"share {parameters.by_slot[slots[-1]].name} with another state's."
                )
                if spikes[slots].any():
                    yield (
                        f"State {state} has collapsed onto one value of {column!r}, {value:.6g}. "
                        f"The likelihood has no maximum there, so no estimate holds. {way_out}"
                    )
                elif (y == value).sum() >= _HEAP:
                    yield (
                        f"State {state} collapsed onto one value of {column!r}, {value:.6g}, where "
                        "the likelihood has no maximum. These estimates are of a lower point, "
                        f"which may describe the data badly. {way_out}"
                    )
            elif solution.unidentified[free].any() and _is_empty(solution, objective, column, r):
                yield (
                    f"State {state} is empty: the fit puts no measurement of {column!r} in it, so "
                    "its distribution there is unknown. Drop the state, or fix its parameters."
                )


def _far_origins(solution: Solution) -> Iterator[str]:
    """Several chances that all but add up to 1 at covariates 0 are too close to tell apart."""
    parameters = solution.parameters
    for rest, members in enumerate(parameters.sets, parameters.size):
        in_doubt = solution.failure or solution.unidentified[members > 0].any()
        if in_doubt and members.sum() > 1 and parameters.to_phi(solution.x)[rest] < _LITTLE_LEFT:
            names = parameters.names_of(members > 0)
            if columns := [p.column for name in names for p in parameters.effects_on(name)]:
                yield (
                    f"{listing(names)} add up to nearly 1 at covariates 0, which hinders the "
                    "search. If 0 is far outside the data, centre "
                    f"{listing(dict.fromkeys(columns))}, as in center(year)."
                )


def _is_empty(solution: Solution, objective: Objective, column: str, state: int) -> bool:
    """Whether under one measurement is expected in it. Partitions' rows are not at hand."""
    if not isinstance(objective, LocalObjective) or solution.loglik == -np.inf:
        return False
    decoder = Decoder.of_fit(objective, "")
    seen, visits = ~np.isnan(measurements_of(decoder, "")[column]), decoder.visits
    chances = decoder.smoothed(solution.parameters.to_phi(solution.x))[seen, state]
    return bool(visits.weight[visits.subject[seen]] @ chances < person_weight(objective))
