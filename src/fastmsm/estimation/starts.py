"""Start values from the time scale of the data, around whatever the user has given."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.estimation.outcome_starts import with_outcome_starts
from fastmsm.estimation.space import Space
from fastmsm.likelihood.moments import FIRST_COVARIATE, LENGTH, TIME, Moments
from fastmsm.model.sub_states import phase_starts

_LEAVING = 0.5  # the cumulative hazard out of each state over a typical interval


def start_point(space: Space, moments: Moments, given: Floats | None = None) -> Floats:
    """x, with the `given` entries (NaN where there is none) kept as far as the bounds allow."""
    parameters, model = space.parameters, space.parameters.model
    known = space.enter(np.full(parameters.size, np.nan) if given is None else given)
    known = space.enter(with_outcome_starts(parameters, moments.records, known))
    defaults = np.array([0.0 if math.isnan(p.start) else p.start for p in parameters.by_slot])
    for among, members in zip(parameters.set_names, parameters.sets, strict=True):
        is_misread = among.startswith("misread")
        share = min(0.05, 0.3 / members.sum()) if is_misread else 0.5 / members.sum()
        unset = (members > 0) & (defaults == 0)
        taken = np.where((members > 0) & ~np.isnan(known), parameters.to_values(known), 0)
        defaults[unset] = share * (1 - members @ taken)
    x = space.enter(np.where(np.isnan(known), parameters.to_x(defaults), known))

    current, columns = parameters.to_values(x), parameters.coding.columns
    length = moments.mean[LENGTH] or 1.0
    middle = moments.mean[TIME] - length / 2 or length
    if model.phases:  # they can be told apart only in stays that span several visits
        length *= 2
    exits = Counter(move.source for move in model.transitions)
    for p in parameters.by_slot:
        move = model.transitions[p.transition]
        family, name = move.family, p.name.removeprefix(f"{move.name}.")
        if p.transition >= 0 and name in family.windows and np.isnan(known[p.slot]):
            # Staggered, as equal rates in a chain can be a saddle between two mirror images.
            stagger = 0.3 * move.source / len(model.states)
            log_hazard = math.log(_LEAVING / length / exits[move.source]) + stagger
            shapes = (parameters.by_name[f"{move.name}.{shape.name}"] for shape in family.shapes)
            x[p.slot] = family.start_level(log_hazard, middle, *(current[s.slot] for s in shapes))
            for effect in parameters.effects_on(p.name) + parameters.effects_on(move.name):
                mean = moments.mean[FIRST_COVARIATE + columns.index(effect.column)]
                x[p.slot] -= x[effect.slot] * mean * (p.kind == "rate" or effect.acts_on == p.name)
    for name, value in phase_starts(
        model, dict(zip(parameters.names, x[parameters.slots], strict=True)), length
    ):
        slot = parameters.by_name[name].slot
        x[slot] = value if np.isnan(known[slot]) else x[slot]
    return space.enter(x)
