"""What a user must be told about a solution before relying on it."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from fastmsm._kernels.interface import Flags
from fastmsm.errors import ConvergenceWarning, DataWarning, IdentifiabilityWarning, listing
from fastmsm.estimation.newton import person_weight
from fastmsm.estimation.restarts import TIE, is_mislabelled, starts_unseen
from fastmsm.estimation.solution import Solution, aliased_slots
from fastmsm.estimation.space import Space
from fastmsm.inference.identifiability import explain
from fastmsm.inference.intervals import beyond_floats, log_intervals, x_covariance
from fastmsm.inference.outcome_warnings import outcome_warnings
from fastmsm.inference.small_studies import (
    far_from_quadratic,
    is_loose_share,
    resting_on_priors,
    thin_moves,
)
from fastmsm.likelihood.moments import FIRST_COVARIATE, TIME
from fastmsm.likelihood.objective import Objective

Finding = tuple[str, type[Warning] | None]  # None: for the summary alone
_RIVAL = 3.0  # a mode further below lies outside 95% regions, even for two parameters
_WIDE_SHAPE = 10.0  # between the ends of a 95% interval: from a falling hazard to a steep one


def diagnose(
    solution: Solution, objective: Objective, space: Space, others: list[Solution]
) -> list[Finding]:
    """What a solution calls for, with at most one warning of each kind."""
    found: list[Finding] = []
    doubts = list(outcome_warnings(solution, objective))
    parameters = solution.parameters
    if solution.failure:
        message = (
            f"The fit did not converge: {solution.failure}. Don't rely on its numbers. "
            "Look at fit.history, and fix or share the parameters that keep moving."
        )
        found.append((message, ConvergenceWarning))
    if solution.unidentified.any():
        names = listing(parameters.names_of(solution.unidentified), 30)
        doubts += [f"The data can't determine {names}.", *explain(solution, objective, space)]
        if not (solution.failure or (solution.unidentified | solution.fixed).all()):
            doubts.append("The other parameters keep their standard errors.")
    skewed = solution.unidentified & ~aliased_slots(space) & parameters.is_probability
    if rival := _rival(solution, others, person_weight(objective)):
        gap = (rival.height - solution.height) / person_weight(objective)
        if gap <= TIE and is_mislabelled(rival) and not is_mislabelled(solution):
            remark = "It has states misread more often than not, so it was set aside."
            found.append((f"{_second_maximum(solution, rival, gap)} {remark}", None))
        else:
            way_out = "Choose between them from what else is known, with start= or bounds=."
            if gap > TIE:
                way_out = "Fit again without start=, or from those values."
            doubts += [_second_maximum(solution, rival, gap), way_out]
            skewed |= _differing(solution, rival) & (-_RIVAL < gap <= TIE)
    if is_mislabelled(solution) and not solution.failure and _misreading_is_estimated(solution):
        doubts.append(
            "Some state is misread more often than not, so labels may have been swapped. "
            "Give the misread probabilities bounds= under 0.5, or mark confirmed= rows."
        )
    remarks = []
    if not solution.failure:
        doubts += [*_thin(solution, objective, space), *_loose_stayers(solution, objective, space)]
        doubts += _loose_stays(solution, objective)
        skewed |= far_from_quadratic(solution, objective, space)
        remarks = [*_on_priors(solution), *_on_skew(solution, skewed)]
    if doubts:
        found.append((" ".join(doubts), IdentifiabilityWarning))
    if (lost := beyond_floats(solution) & ~solution.unidentified).any():
        found.append((_out_of_range(solution, lost), DataWarning))
    if misfits := list(_outside_life_tables(objective)):
        found.append((" ".join(misfits), DataWarning))
    return found + [(remark, None) for remark in remarks]


def _outside_life_tables(objective: Objective) -> Iterator[str]:
    columns, mean = objective.parameters.coding.columns, objective.moments.mean
    for table in objective.parameters.model.life_tables:
        age, year = (mean[FIRST_COVARIATE + columns.index(name)] for name in table.columns[1:])
        yield from table.doubts(age + mean[TIME], year + mean[TIME])


def _thin(solution: Solution, objective: Objective, space: Space) -> Iterator[str]:
    moves = [
        f"{move} rests on {'one person' if count == 1 else 'two people'}"
        for move, count in thin_moves(solution, objective, space)
    ]
    if moves:
        yield (
            f"The move {', and '.join(moves)}. Check their rows, since a slip in one can make a "
            'move up. If they are right, use conf_int(method="profile"), or share or fix the rate.'
        )


def _loose_stayers(solution: Solution, objective: Objective, space: Space) -> Iterator[str]:
    for p in solution.parameters.by_slot:
        if (
            p.kind == "stayers"
            and space.free[p.slot]
            and is_loose_share(solution, objective, space, p)
        ):
            yield (
                f"The share {p.name} is barely determined: those who never leave are hard to tell "
                f'from those who leave slowly. Look at its profile, fit.profile("{p.name}"), and '
                'report conf_int(method="profile").'
            )


def _loose_stays(solution: Solution, objective: Objective) -> Iterator[str]:
    parameters = solution.parameters
    moves = parameters.model.transitions
    for p in parameters.by_slot:
        if p.kind != "shape" or not moves[p.transition].restarts or solution.fixed[p.slot]:
            continue
        low, high = log_intervals(solution, 0.95)[:, p.slot]
        is_loose = solution.unidentified[p.slot] or (p.range[0] == 0 and high > _WIDE_SHAPE * low)
        if is_loose and starts_unseen(objective, p.transition):
            state = parameters.model.states[moves[p.transition].source]
            yield (
                f"The data barely determine {p.name}, the shape of the stay in state {state}, "
                "whose start is not seen. Fix it, give it a prior, or use a constant hazard there."
            )


def _on_priors(solution: Solution) -> Iterator[str]:
    if solution.priors is None:
        return
    ranges = (f"{name} {a:.4g} to {b:.4g}" for name, (a, b) in solution.priors.ranges.items())
    yield (
        "The estimates are the posterior mode under priors with the 95% ranges "
        f"{listing(ranges, 30)}. The log-likelihood leaves the priors out."
    )
    if names := solution.parameters.names_of(resting_on_priors(solution)):
        verb = "rests mostly on its prior" if len(names) == 1 else "rest mostly on their priors"
        yield f"{listing(names, 30)} {verb}, not on the data."
    priors, against = solution.priors, np.zeros(len(solution.x), dtype=bool)
    against[priors.slots] = abs(priors.linked(solution.x) - priors.mean) > 3 * priors.sd
    if names := solution.parameters.names_of(against):
        yield f"The data disagree with the prior on {listing(names)}. Check its range and its unit."


def _on_skew(solution: Solution, skewed: Flags) -> Iterator[str]:
    if names := solution.parameters.names_of(skewed):
        yield (
            f"The likelihood is far from quadratic in {listing(names)}, so intervals from standard "
            "errors can't be trusted there. Use those of the posterior: fit.posterior(), or "
            'conf_int(method="posterior").'
        )


def _out_of_range(solution: Solution, lost: Flags) -> str:
    errors = np.sqrt(x_covariance(solution).diagonal())
    values = (
        f"{p.name} is 10^{solution.x[p.slot] / math.log(10):.2f} (its natural log is "
        f"{solution.x[p.slot]:.6g}, with standard error {errors[p.slot]:.4g})"
        for p in solution.parameters.by_slot
        if lost[p.slot]
    )
    cause = "Use a larger unit of time, or one that starts nearer the data."
    if columns := solution.parameters.coding.columns:
        cause = f"It is for {listing(columns)} at 0. Centre them, or change the unit of time."
    return (
        f"{listing(values)}, which is outside the range of a float, so the tables can't show it or "
        f"its standard error. The fit's other numbers and its predictions are right. {cause}"
    )


def _rival(solution: Solution, others: list[Solution], unit: float) -> Solution | None:
    """The highest other maximum that the user should know of."""
    rivals = [
        other
        for other in others
        if other.height > solution.height + TIE * unit
        or (other.height > solution.height - _RIVAL * unit and _differing(solution, other).any())
    ]
    top = max((rival.height for rival in rivals), default=0) - TIE * unit
    return min((rival for rival in rivals if rival.height >= top), key=is_mislabelled, default=None)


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
