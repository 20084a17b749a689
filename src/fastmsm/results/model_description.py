"""A model as a table and in sentences, for a notebook and for a report."""

from __future__ import annotations

import pandas as pd

from fastmsm.errors import listing
from fastmsm.model.families import Family, Piecewise
from fastmsm.model.structure import Structure
from fastmsm.results.summary import Summary

# By family: its name in a sentence, and its definition.
_FAMILIES = {
    "exponential": ("constant", "h = rate"),
    "weibull": ("Weibull", "h = rate · shape · t^(shape − 1)"),
    "loglogistic": ("log-logistic", "S = 1 / (1 + rate · t^shape)"),
    "gamma": ("gamma", "f ∝ t^(shape − 1) · exp(−rate · t)"),
    "linear": ("linear", "h = rate · t"),
    "gompertz": ("Gompertz", "h = rate · exp(shape · t)"),
}


def family_words(family: Family) -> tuple[str, str]:
    """Its name in a sentence, and its definition."""
    if isinstance(family, Piecewise):
        cuts = listing((f"{cut:.6g}" for cut in family.cuts), 30)
        return "piecewise constant", f"h = rate[0], rate[1], …, changing after t = {cuts}"
    return _FAMILIES.get(family.name, (family.name, ""))


def describe(model: Structure) -> Summary:
    """A row for each transition, with the rest in sentences."""
    rows = [(*family_words(move.family), move.formula or "") for move in model.transitions]
    names = pd.Index([move.name for move in model.transitions], name="transition")
    table = Summary(rows, names, ["hazard", "definition", "covariates"])
    absorbing = f" Nobody leaves {listing(model.absorbing, 30)}." if model.absorbing else ""
    table.heading = [f"States: {listing(model.states, 60)}.{absorbing}"]
    misread = (f"{model.states[r]} as {model.states[s]}" for r, s in model.misread)
    table.remarks = [
        *(f"One value is shared by {listing(group, 30)}." for group in model.shared),
        *([f"States may be misread: {listing(misread, 30)}."] if model.misread else []),
        *(["Covariates multiply the rate, not the hazard."] if model.effect == "scale" else []),
    ]
    return table
