"""The shares seen in a cross-section, on the scale of the population's occupancy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats, Positions
from fastmsm.estimation.solution import Solution
from fastmsm.prediction.propagation import People
from fastmsm.prediction.quantities import Quantities
from fastmsm.report.plots.setting import population_weights
from fastmsm.studies.cross_section.study import Examinations

_PEOPLE_IN_GROUP, _MOST_GROUPS = 40, 10


class Shares(NamedTuple):
    """By group of ages, then by state."""

    age: Floats
    observed: Floats
    lower: Floats
    upper: Floats
    expected: Floats | None  # for the same people, where the curves don't show that


def sampled_states(records: Examinations) -> Flags:
    return np.asarray((records.fractions > 0).any(axis=0))


def why_no_shares(records: Examinations) -> str:
    """Why the counts are not those of single states, if they aren't."""
    if records.transform:
        return "the counts are of a transform"
    return "some states are censored" if (records.code >= len(records.model.states)).any() else ""


def observed_shares(records: Examinations, solution: Solution, reach: float) -> Shares:
    """Each person counts as one over their sampling fraction. Limits are `reach` errors away."""
    group, stands_for = _age_groups(records), population_weights(records)
    seen = np.eye(len(records.model.states))[records.code]
    size = np.bincount(group, stands_for)

    def sums(values: Floats) -> Floats:
        return np.column_stack([np.bincount(group, column) for column in values.T])

    shares = sums(stands_for[:, None] * seen) / size[:, None]
    squares = (stands_for**2 / records.weight)[:, None] * (seen - shares[group]) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        error = np.sqrt(sums(squares)) / (size[:, None] * shares * (1 - shares))
    limits = (
        special.expit(special.logit(shares) + s * np.nan_to_num(error)) for s in (-reach, reach)
    )
    expected, lost = None, records.fractions == 0
    if len(records.z) or records.model.misread or (lost != lost[0]).any():
        counts = sums(records.weight[:, None] * _expected(records, solution))
        expected = counts / counts.sum(axis=1, keepdims=True)
    lower, upper = limits
    return Shares(
        np.bincount(group, stands_for * records.age) / size, shares, lower, upper, expected
    )


def _age_groups(records: Examinations) -> Positions:
    """Of about equal size, and never splitting an age."""
    _, age = np.unique(records.age, return_inverse=True)
    counts = np.bincount(age, records.weight)
    people = max(counts.sum(), len(age))  # weights may add up to 1
    n_groups = np.clip(people // _PEOPLE_IN_GROUP, 1, _MOST_GROUPS)
    group = ((counts.cumsum() - counts / 2) / counts.sum() * n_groups).astype(int)
    return np.unique(group, return_inverse=True)[1][age]


def _expected(records: Examinations, solution: Solution) -> Floats:
    """records x states: what each is expected to add to the weighted counts."""
    parameters, k, n = solution.parameters, len(records.model.states), len(records.age)
    phi, fractions = parameters.to_phi(solution.x), records.fractions[records.pattern]
    people = People(np.eye(k)[np.full(n, records.born_in)], np.zeros(n), records.age, records.z)
    chances = Quantities(parameters, people).occupancy()(phi).value
    counts = chances * (fractions > 0) / (chances * fractions).sum(axis=1, keepdims=True)
    readings = np.eye(k)
    for true, recorded in records.model.misread:
        for state in (true, recorded):
            readings[true, state] = phi[parameters.misread_slot(true, state)]
    return np.asarray(counts @ readings)
