"""What a user must be told about a solution before relying on it."""

from __future__ import annotations

from fastmsm.errors import ConvergenceWarning, IdentifiabilityWarning, listing
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.likelihood.objective import Objective


def diagnose(
    solution: Solution, objective: Objective, space: Space
) -> list[tuple[str, type[Warning]]]:
    """The warnings that a solution calls for."""
    found: list[tuple[str, type[Warning]]] = []
    if solution.failure:
        message = (
            f"The fit did not converge: {solution.failure}. Don't rely on its numbers. "
            "Look at fit.history, and fix or share the parameters that keep moving."
        )
        found.append((message, ConvergenceWarning))
    if solution.unidentified.any():
        names = listing(solution.parameters.names_of(solution.unidentified), 30)
        message = f"The data can't determine {names}. Fix, share or drop them."
        found.append((message, IdentifiabilityWarning))
    return found
