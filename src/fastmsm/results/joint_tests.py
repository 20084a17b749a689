"""The table of `Fit.joint_test`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from fastmsm.errors import ModelError
from fastmsm.estimation.solution import Solution
from fastmsm.inference.wald_tests import JointTest, effects_by_term, effects_of, joint_test
from fastmsm.model.arguments import one_or_many
from fastmsm.model.declarations import Parameter
from fastmsm.results.summary import Summary


def joint_tests(
    solution: Solution,
    terms: Sequence[Any],
    test: Callable[[Solution, list[Parameter]], JointTest] = joint_test,
) -> Summary:
    """A row for each term; with none, for each covariate."""
    parameters = solution.parameters
    groups = {
        ", ".join(map(str, one_or_many(term))): effects_of(parameters, term) for term in terms
    } or effects_by_term(parameters)
    if not groups:
        raise ModelError("The model has no covariates, so there are no effects to test.")
    rows = [test(solution, effects)._asdict() for effects in groups.values()]
    table = Summary(rows, pd.Index(list(groups), name="term"))
    table.heading = ["Wald tests that all the effects of each term are 0."]
    return table
