"""Sandwich errors, which hold under survey weights and under a model that is not quite right."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastmsm.errors import ModelError
from fastmsm.estimation.solution import Solution
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.studies.base import DataFacts


def check_errors(errors: str, weights: str | None, objective: Objective) -> bool:
    """Whether the options of `Model.fit` ask for sandwich errors."""
    if errors not in ("model", "sandwich"):
        raise ModelError(f'errors must be "model" or "sandwich", not {errors!r}.')
    if weights not in (None, "frequency", "survey"):
        raise ModelError(f'weights must be "frequency", "survey" or None, not {weights!r}.')
    if errors == "model" and weights != "survey":
        return False
    if weights == "frequency" and objective.facts.weighting == "fractional":
        raise ModelError('weights="frequency" needs whole numbers here. Use weights="survey".')
    if not isinstance(objective, LocalObjective):
        raise ModelError("Sandwich errors need the rows in memory. Fit a DataFrame or a file.")
    objective.records.head_counts(weights != "frequency")
    return True


def with_sandwich(
    solution: Solution, objective: Objective, weights: str | None
) -> tuple[Solution, DataFacts]:
    """The solution with the sandwich as its covariance, and facts that say so."""
    assert isinstance(objective, LocalObjective)
    heads, facts = objective.records.head_counts(weights != "frequency"), objective.facts
    each = objective.weight / heads
    influence = objective.unit_scores(solution.x) @ solution.covariance
    people = heads.sum()
    covariance = (influence.T * (heads * each**2)) @ influence * people / max(people - 1, 1)
    if priors := solution.priors:  # each is one more independent piece of evidence
        covariance += solution.covariance * priors.precision(solution.x) @ solution.covariance
    survey = not np.allclose(each, 1, rtol=1e-12, atol=0)
    note = f"Standard errors are sandwich (robust) ones, for {people:.10g} people"
    note += " with survey weights." if survey else "."
    return replace(solution, covariance=covariance), replace(
        facts,
        notes=(*facts.notes, note),
        weighting="survey" if survey else "counts",
        errors="sandwich",
    )
