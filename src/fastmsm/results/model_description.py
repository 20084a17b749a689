"""A model as a table and in sentences, for a notebook and for a report."""

from __future__ import annotations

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
    misread = (f"{model.states[r]} as {model.states[s]}" for r, s in model.misread)
    table.remarks = [
        *(f"One value is shared by {listing(group, 30)}." for group in model.shared),
        *([f"States may be misread: {listing(misread, 30)}."] if model.misread else []),
        *(["Covariates multiply the rate, not the hazard."] if model.effect == "scale" else []),
    ]
    return table
