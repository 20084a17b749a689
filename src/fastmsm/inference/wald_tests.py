"""Wald tests, of one parameter or of several effects together."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, suggestion
from fastmsm.estimation.solution import Solution
from fastmsm.inference.intervals import x_covariance
from fastmsm.model.declarations import Parameter
from fastmsm.model.parameters import Parameters


class JointTest(NamedTuple):
    statistic: float
    df: int
    p_value: float
    note: str


def p_values(solution: Solution) -> Floats:
    """By slot, two-sided: that an effect is 0, or that a shape makes its hazard constant.

    NaN for other parameters, and for one without a standard error.
    """
    return np.asarray(2 * special.ndtr(-abs(z_scores(solution))))


def z_scores(solution: Solution) -> Floats:
    """On the scale of the default intervals, so that a test and an interval agree."""
    parameters, x = solution.parameters, solution.x
    nulls, variances = np.full(parameters.size, np.nan), x_covariance(solution).diagonal()
    for p in parameters.by_slot:
        if p.column:
            nulls[p.slot] = 0
        elif p.transition >= 0:
            constant_at = parameters.model.transitions[p.transition].family.constant_at or {}
            if len(constant_at) == 1:
                nulls[p.slot] = constant_at.get(p.name.rpartition(".")[2], np.nan)
    is_power = np.array([p.range[0] == 0 and bool(p.slope_of) for p in parameters.by_slot])
    with np.errstate(divide="ignore", invalid="ignore"):
        gaps = np.where(is_power, x * np.log(x / nulls), x - parameters.to_x(nulls))
        return np.where((variances > 0) & (not solution.failure), gaps / np.sqrt(variances), np.nan)


def joint_test(solution: Solution, effects: Iterable[Parameter]) -> JointTest:
    """That these effects are all 0. A shared one counts once, and a fixed one not at all."""
    slots = [slot for slot in dict.fromkeys(p.slot for p in effects) if not solution.fixed[slot]]
    covariance, x = x_covariance(solution)[np.ix_(slots, slots)], solution.x[slots]
    if not slots:
        return JointTest(math.nan, 0, math.nan, "all fixed")
    if solution.failure or np.isnan(covariance).any():
        why = "did not converge" if solution.failure else "no standard error: use fm.compare"
        return JointTest(math.nan, len(slots), math.nan, why)
    errors = np.sqrt(covariance.diagonal())
    correlation = covariance / errors / errors[:, None]
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:  # a sandwich of fewer people than effects
        return JointTest(math.nan, len(slots), math.nan, "too few people")
    statistic = float(x / errors @ np.linalg.solve(correlation, x / errors))
    return JointTest(statistic, len(slots), float(special.chdtrc(len(slots), statistic)), "")


def effects_of(parameters: Parameters, term: object) -> list[Parameter]:
    """The effects that a user means by a covariate, a move's covariate, or a list of such."""
    if isinstance(term, Iterable) and not isinstance(term, str):
        return [p for part in term for p in effects_of(parameters, part)]
    known = effects_by_term(parameters, with_parts=True)
    found = {key.replace(" ", ""): group for key, group in known.items()}
    if str(term).replace(" ", "") not in found:
        if not known:
            raise ModelError("The model has no covariates, so there are no effects to test.")
        raise ModelError(
            f"The model has no covariate or effect {term!r}. {suggestion(term, known)}"
        )
    return found[str(term).replace(" ", "")]


def effects_by_term(parameters: Parameters, with_parts: bool = False) -> dict[str, list[Parameter]]:
    """By covariate, every effect that reads it: its levels, its basis and its interactions.

    The parts are those on one move or parameter, and single columns.
    """
    groups = dict[str, list[Parameter]]()
    for p in parameters.by_name.values():
        if p.column:
            term = re.sub(r"\[.*?\](?=:|$)", "", p.column)  # without its levels
            keys = _variables_in(term, parameters.coding.variables)
            if with_parts:
                keys += [term, p.column]
                keys += [f"{p.acts_on}:{key}" for key in keys]
            for key in dict.fromkeys(keys):
                groups.setdefault(key, []).append(p)
    return groups


def _variables_in(term: str, variables: list[str]) -> list[str]:
    names = "|".join(map(re.escape, sorted(variables, key=len, reverse=True)))
    return re.findall(rf"(?<![\w.])(?:{names})(?![\w.(=])|(?<![\w.])(?:{names})(?===)", term)
