"""A model as a table and in sentences, for a notebook and for a report."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from fastmsm.errors import listing
from fastmsm.model.structure import Structure
from fastmsm.results.display import reading_order
from fastmsm.results.summary import Summary


def describe(model: Structure) -> Summary:
    """A row for each transition, with the rest in sentences."""
    rows = [(m.family.words, m.family.definition, m.formula or "") for m in model.transitions]
    names = pd.Index([move.name for move in model.transitions], name="transition")
    table = Summary(rows, names, ["hazard", "definition", "covariates"])
    states = [model.states[r] for r in reading_order(model)]
    absorbing = f" Nobody leaves {listing(model.absorbing, 30)}." if model.absorbing else ""
    table.heading = [f"States: {listing(states, 60)}.{absorbing}"]
    table.remarks = list(assumptions(model))
    return table


def assumptions(model: Structure) -> Iterator[str]:
    """Sentences on all but the families and the formulas of the moves."""
    states, moves = model.states, model.transitions
    if restarted := [move.name for move in moves if move.restarts]:
        yield f"The clock restarts at entry to the state for {listing(restarted, 30)}."
    if excess := [move.name for move in moves if move.background is not None]:
        yield f"The hazard is an excess over that of a life table for {listing(excess, 30)}."
    for r, count in model.phases.items():
        yield f"A stay in {states[r]} has {count} unseen phases, one after another."
    for r in model.stayers:
        yield f"A share of those who enter {states[r]} never leave it."
    if model.misread:
        misread = (f"{states[r]} as {states[s]}" for r, s in model.misread)
        yield f"States may be misread: {listing(misread, 30)}."
    for column, outcome in model.outcomes.items():
        yield f"Given the true state, {column} is {outcome}."
    for key, formula in model.covariates.items():
        if formula and key not in [move.name for move in moves]:
            yield f"The parameter {key} depends on {formula}."
    for group in model.shared:
        yield f"One value is shared by {listing(group, 30)}."
    if model.effect == "scale":
        yield "Covariates multiply the rate, not the hazard."
