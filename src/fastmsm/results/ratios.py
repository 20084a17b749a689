"""Effects as ratios: of hazards where those are constant, and of odds."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from fastmsm.errors import listing
from fastmsm.estimation.solution import Solution
from fastmsm.inference.wald_tests import p_values
from fastmsm.model.declarations import Link, Parameter
from fastmsm.model.parameters import Parameters

Limits = Callable[..., pd.DataFrame]  # takes the names as `parameters`


def hazard_ratios(solution: Solution, limits: Limits) -> tuple[pd.DataFrame, list[str]]:
    """With remarks on what they leave out, and on any that are not plain ratios of hazards."""
    parameters, model = solution.parameters, solution.parameters.model
    effects = [p for p in parameters.by_name.values() if p.column and p.transition >= 0]
    constant = [p for p in effects if is_constant_ratio(parameters, p)]
    table = _ratios(solution, constant, "hazard_ratio", limits)
    moves = [model.transitions[i] for i in dict.fromkeys(p.transition for p in constant)]
    caveats = {
        "are ratios of rates, and not of hazards": [
            m for m in moves if model.effect == "scale" and not m.family.rate_is_factor
        ],
        "are ratios of the excess hazard": [m for m in moves if m.background is not None],
        "hold within each phase": [m for m in moves if m.source in model.phases],
        "hold among those who can leave": [m for m in moves if m.source in model.stayers],
    }
    remarks = [
        f"Those of {listing(m.name for m in some)} {how}." for how, some in caveats.items() if some
    ]
    if others := [p.name for p in effects if p not in constant]:
        remarks.append(
            f"No constant ratio comes of {listing(others)}. See hazard_ratios_over_time()."
        )
    return table, remarks


def odds_ratios(solution: Solution, limits: Limits) -> pd.DataFrame:
    by_name = solution.parameters.by_name
    effects = [
        p
        for p in by_name.values()
        if p.acts_on in by_name and by_name[p.acts_on].link is Link.LOGIT
    ]
    return _ratios(solution, effects, "odds_ratio", limits)


def is_constant_ratio(parameters: Parameters, effect: Parameter) -> bool:
    """Whether an effect multiplies its move's hazard, and no other way of its variables acts."""
    move = parameters.model.transitions[effect.transition]
    family = move.family
    factors = (
        {move.name, f"{move.name}.{family.level.name}"} if family.rate_is_factor else {move.name}
    )
    own = _variables(parameters, effect)
    return effect.acts_on in factors and not any(
        p.acts_on not in factors and own & _variables(parameters, p)
        for p in parameters.by_name.values()
        if p.column and p.transition == effect.transition
    )


def _variables(parameters: Parameters, effect: Parameter) -> set[str]:
    named = parameters.coding.variables
    return {v for v in named if re.search(rf"(?<!\w){re.escape(v)}(?!\w)", effect.column)}


def _ratios(
    solution: Solution, effects: Sequence[Parameter], name: str, limits: Limits
) -> pd.DataFrame:
    table, slots = limits(parameters=[p.name for p in effects]), [p.slot for p in effects]
    with np.errstate(over="ignore"):
        columns = {name: np.exp(solution.x[slots])}
        columns |= {side: np.exp(table[side].to_numpy(float)) for side in ("lower", "upper")}
    return pd.DataFrame(columns | {"p_value": p_values(solution)[slots]}, table.index)
