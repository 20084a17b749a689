"""Tables of the parameters' confidence intervals and profile likelihoods."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from fastmsm.errors import ModelError, suggestion
from fastmsm.estimation.solution import Solution
from fastmsm.inference.profile import Profiler
from fastmsm.model.arguments import one_or_many

_METHODS = ("log", "wald", "profile", "bootstrap", "posterior")


def check_method(method: str, options: Iterable[str] = ()) -> None:
    if method not in _METHODS:
        raise ModelError(f"There is no interval method {method!r}. {suggestion(method, _METHODS)}")
    if options and method not in ("bootstrap", "posterior"):
        raise TypeError(f"Intervals by {method!r} take no argument {next(iter(options))!r}.")


def profile_table(
    solution: Solution,
    profiler: Profiler,
    name: str,
    values: Any,
    level: float,
    points: int,
    executor: Any,
) -> pd.DataFrame:
    known = solution.parameters
    parameter = known.find(name, "profile")
    slot = parameter.slot
    if solution.fixed[slot]:
        raise ModelError(f"{parameter.name} is fixed, so it has no profile. Fit with it free.")
    if values is None:
        x = profiler.grid(slot, level, points, executor)
    else:
        given = (known.read_some({name: value}, "values") for value in one_or_many(values))
        x = np.array([known.to_x(value)[slot] for value in given])
    curve = profiler.curve(slot, x, executor)
    found = known.to_values(np.reshape([p.x for p in curve], (-1, known.size)))[:, known.slots]
    drops = np.array([p.drop if np.isfinite(p.drop) else np.nan for p in curve])
    table = pd.DataFrame(found, columns=known.names)
    table.insert(0, "value", table[parameter.name])
    table.insert(1, "loglik", np.where(np.isnan(drops), np.nan, [p.loglik for p in curve]))
    table.insert(2, "deviance", 2 * drops / profiler.inflation[slot])
    return table
