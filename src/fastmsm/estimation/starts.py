"""Start values from the time scale of the data, around whatever the user has given."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.estimation.space import Space
from fastmsm.likelihood.moments import FIRST_COVARIATE, LENGTH, TIME, Moments

_LEAVING = 0.5  # the cumulative hazard out of each state over a typical interval


def start_point(space: Space, moments: Moments, given: Floats | None = None) -> Floats:
    """x, with the `given` entries (NaN where there is none) kept as far as the bounds allow."""
    parameters, model = space.parameters, space.parameters.model
    known = space.enter(np.full(parameters.size, np.nan) if given is None else given)
    defaults = np.nan_to_num([float(p.start) for p in parameters.by_slot])
    taken = np.nan_to_num(np.where(parameters.is_probability, parameters.to_values(known), 0))
    for among, members in zip(parameters.set_names, parameters.sets, strict=True):
        is_misread = among.startswith("misread")
        share = min(0.05, 0.3 / members.sum()) if is_misread else 0.5 / members.sum()
        defaults[members > 0] = share * (1 - members @ taken)
    x = space.enter(np.where(np.isnan(known), parameters.to_x(defaults), known))

    shapes, offsets = [1.0] * len(model.transitions), [0.0] * len(model.transitions)
    current, columns = parameters.to_values(x), parameters.coding.columns
    for p in parameters.by_name.values():
        if p.kind == "shape":
            shapes[p.transition] = current[p.slot]
        elif p.column:
            offsets[p.transition] += (
                x[p.slot] * moments.mean[FIRST_COVARIATE + columns.index(p.column)]
            )
    length = moments.mean[LENGTH] or 1.0
    middle = moments.mean[TIME] - length / 2 or length
    exits = Counter(move.source for move in model.transitions)
    for p in parameters.by_slot:
        if p.kind == "rate" and np.isnan(known[p.slot]):
            move = model.transitions[p.transition]
            # Staggered, as equal rates in a chain can be a saddle between two mirror images.
            stagger = 0.3 * move.source / len(model.states)
            log_hazard = math.log(_LEAVING / length / exits[move.source]) + stagger
            log_rate = move.family.start_log_rate(log_hazard, middle, shapes[p.transition])
            x[p.slot] = log_rate - offsets[p.transition]
    return space.enter(x)
