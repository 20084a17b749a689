"""Forecasts for a panel: each record, given the subject's earlier ones.

Nobody knows when someone who died would next have been seen, so an interval that ends in an exactly
timed move can't be set beside those that end in a visit. The two are forecast apart. A visit is a
draw among the states, given that no timed move came first. Timed moves are counted against their
cumulative hazard over the time at risk, which ends when they happen.
"""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats
from fastmsm.model.parameters import Parameters
from fastmsm.studies.forecasts import CENSORED_NOTE, Cuts, Forecasts, Levels
from fastmsm.studies.panel.steps import Filtered, Steps, Stretches
from fastmsm.studies.panel.visits import Visits

ENTRY = "(entry)"
_INFERRED_NOTE = "A blank state is shared among the states by their chances given its measurements."
_TIMED_NOTE = "Exactly timed moves are set against their cumulative hazard over the time at risk"
_VISITS_NOTE = ", and the states found at visits against their chances given no such move"


def forecast_visits(
    visits: Visits, parameters: Parameters, engine: str, x: Floats, cuts: Cuts
) -> Forecasts:
    steps = Steps(visits, parameters, engine)
    found = steps.filter(parameters.to_phi(x))
    chances = steps.readings(x, found.after)
    seen = steps.seen(found, chances)
    # A visit says nothing if its code covers all that it could have found.
    telling = ((chances > 0) & ~steps.members).any(axis=1) | steps.is_inferred
    telling &= steps.chains.given != steps.chains.outcome
    draws = np.flatnonzero(telling & ~steps.is_move & ~steps.hides_move)
    stretches = Stretches.of(steps, cuts)
    step = stretches.step
    moves = seen[step] * (stretches.is_last & steps.is_move[step])[:, None]
    observed, every = np.vstack([seen[draws], moves]), np.concatenate([draws, step])

    def expected_given(x: Floats, found: Filtered) -> Floats:
        hazards = stretches.hazards(steps, parameters.to_phi(x), found.before)
        return np.vstack([steps.readings(x, found.after)[draws], hazards])

    def expected_at(x: Floats) -> Floats:
        return expected_given(x, steps.filter(parameters.to_phi(x)))

    censored = bool(((observed > 1e-200).sum(axis=1) > 1).any())
    left_out = int((steps.hides_move | (steps.is_move & ~steps.is_at_risk)).sum())
    notes = [_INFERRED_NOTE if steps.is_inferred.any() else CENSORED_NOTE] * censored
    notes += [f"{_TIMED_NOTE}{_VISITS_NOTE * bool(draws.size)}."] * bool(step.size)
    if left_out:
        notes.append(
            f"{left_out} intervals are left out, since a censored code or truncation hides "
            "their time at risk of an exactly timed move."
        )
    is_whole = visits.model.is_markov and not (censored or left_out or visits.model.outcomes)
    time = np.concatenate([steps.chains.end[draws], stretches.middle])
    origin = (visits.code[steps.earlier[every]] + 1) * ~steps.is_entry[every]
    return Forecasts(
        outcome_name="state",
        outcomes=list(visits.model.states),
        observed=observed,
        expected=expected_given(x, found),
        is_draw=np.arange(len(every)) < len(draws),
        unit=visits.subject[steps.record[every]].astype(np.intp),
        row=visits.row[steps.earlier[every]],
        time=time,
        interval=time - steps.chains.start[every],
        strata={"from": Levels(origin, [ENTRY, *visits.labels])},
        expected_at=expected_at if is_whole else None,
        notes=tuple(notes),
    )
