"""A whole analysis: the maximum, a look for others, the errors and what the user must be told."""

from __future__ import annotations

from fastmsm._kernels.interface import Floats
from fastmsm.estimation.search import Search
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.inference.fit_warnings import Finding, diagnose
from fastmsm.inference.sandwich import check_errors, with_sandwich
from fastmsm.likelihood.objective import Objective
from fastmsm.studies.base import DataFacts


def analyse(
    objective: Objective,
    space: Space,
    start: Floats,
    search: Search,
    errors: str = "model",
    weights: str | None = None,
) -> tuple[Solution, DataFacts, list[Finding]]:
    """Raises no warning itself. `start` is an x with NaN where the user gave no value."""
    sandwich, facts = check_errors(errors, weights, objective), objective.facts
    solution, *others = search.maxima(objective, space, start)
    findings = diagnose(solution, objective, space, others)
    if sandwich:
        solution, facts = with_sandwich(solution, objective, weights)
    elif facts.weighting == "fractional" and weights is None:
        remark = (
            "The weights are not whole numbers, but the standard errors take them as numbers of "
            'people. If they are survey weights, fit with errors="sandwich".'
        )
        findings.append((remark, None))
    return solution, facts, findings
