"""What a user must be told about a solution before relying on it."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Flags
from fastmsm.errors import ConvergenceWarning, IdentifiabilityWarning, listing
from fastmsm.estimation.newton import person_weight
from fastmsm.estimation.restarts import TIE, is_mislabelled
from fastmsm.estimation.solution import Solution
from fastmsm.estimation.space import Space
from fastmsm.inference.identifiability import explain
from fastmsm.likelihood.objective import Objective

Finding = tuple[str, type[Warning] | None]  # None: for the summary alone
_RIVAL = 3.0  # a mode further below lies outside 95% regions, even for two parameters


def diagnose(
    solution: Solution, objective: Objective, space: Space, others: list[Solution]
) -> list[Finding]:
    """What a solution calls for, with at most one warning of each kind."""
    found: list[Finding] = []
    doubts: list[str] = []
    if solution.failure:
        message = (
            f"The fit did not converge: {solution.failure}. Don't rely on its numbers. "
            "Look at fit.history, and fix or share the parameters that keep moving."
        )
        found.append((message, ConvergenceWarning))
    if solution.unidentified.any():
        names = listing(solution.parameters.names_of(solution.unidentified), 30)
        doubts += [f"The data can't determine {names}.", *explain(solution, objective, space)]
        if not (solution.failure or (solution.unidentified | solution.fixed).all()):
            doubts.append("The other parameters keep their standard errors.")
    if rival := _rival(solution, others, person_weight(objective)):
        gap = (rival.loglik - solution.loglik) / person_weight(objective)
        if gap <= TIE and is_mislabelled(rival) and not is_mislabelled(solution):
            remark = "It has states misread more often than not, so it was set aside."
            found.append((f"{_second_maximum(solution, rival, gap)} {remark}", None))
        else:
            way_out = "Choose between them from what else is known, with start= or bounds=."
            if gap > TIE:
                way_out = "Fit again without start=, or from those values."
            doubts += [_second_maximum(solution, rival, gap), way_out]
    if is_mislabelled(solution) and not solution.failure and _misreading_is_estimated(solution):
        doubts.append(
            "Some state is misread more often than not, so labels may have been swapped. "
            "Give the misread probabilities bounds= under 0.5, or mark confirmed= rows."
        )
    if doubts:
        found.append((" ".join(doubts), IdentifiabilityWarning))
    return found


def _rival(solution: Solution, others: list[Solution], unit: float) -> Solution | None:
    """The highest other maximum that the user should know of."""
    rivals = [
        other
        for other in others
        if other.loglik > solution.loglik + TIE * unit
        or (other.loglik > solution.loglik - _RIVAL * unit and _differing(solution, other).any())
    ]
    top = max((rival.loglik for rival in rivals), default=0) - TIE * unit
    return min((rival for rival in rivals if rival.loglik >= top), key=is_mislabelled, default=None)


def _differing(solution: Solution, other: Solution) -> Flags:
    """The slots that lie over a standard error apart."""
    errors = np.sqrt(abs(solution.covariance.diagonal()))
    return np.asarray((errors > 0) & ~solution.unidentified & (abs(other.x - solution.x) > errors))


def _misreading_is_estimated(solution: Solution) -> bool:
    misread = np.array([p.kind == "misread" for p in solution.parameters.by_slot])
    return bool((misread & ~solution.fixed).any())


def _second_maximum(solution: Solution, rival: Solution, gap: float) -> str:
    parameters, apart = solution.parameters, _differing(solution, rival)
    values = parameters.as_mapping(rival.x)
    names = parameters.names_of(apart if apart.any() else ~solution.fixed)
    height = "just as high"
    if abs(gap) > TIE:
        height = f"{'HIGHER' if gap > 0 else 'lower'} by {abs(gap):.3g} in log-likelihood"
    return (
        f"The likelihood has a second maximum (mode), {height}, at "
        f"{listing(f'{name} = {values[name]:.4g}' for name in names)}. "
        "Standard errors describe only the one that is reported."
    )
