"""The shares seen in a cross-section, on the scale of the population's occupancy."""

from __future__ import annotations

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Floats, Positions
from fastmsm.studies.forecasts import normalised

_PEOPLE_IN_GROUP, _MOST_GROUPS = 40, 10


def shares_by_age(
    age: Floats, seen: Floats, weight: Floats, people: Floats, expected: Floats | None, reach: float
) -> tuple[Floats, Floats, Floats, Floats, Floats | None]:
    """The arrays of `Shares`. Each record stands for `people`, given its sampling fraction."""
    group = _age_groups(age, weight)
    size = np.bincount(group, people)

    def sums(values: Floats) -> Floats:
        return np.column_stack([np.bincount(group, column) for column in values.T])

    shares = sums(people[:, None] * seen) / size[:, None]
    squares = (people**2 / weight)[:, None] * (seen - shares[group]) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        error = np.nan_to_num(np.sqrt(sums(squares)) / (size[:, None] * shares * (1 - shares)))
    lower, upper = (special.expit(special.logit(shares) + s * error) for s in (-reach, reach))
    expected = None if expected is None else normalised(sums(weight[:, None] * expected))
    return np.bincount(group, people * age) / size, shares, lower, upper, expected


def _age_groups(ages: Floats, weight: Floats) -> Positions:
    """Of about equal size, and never splitting an age."""
    _, age = np.unique(ages, return_inverse=True)
    counts = np.bincount(age, weight)
    people = max(counts.sum(), len(age))  # weights may add up to 1
    n_groups = np.clip(people // _PEOPLE_IN_GROUP, 1, _MOST_GROUPS)
    group = ((counts.cumsum() - counts / 2) / counts.sum() * n_groups).astype(int)
    return np.unique(group, return_inverse=True)[1][age]
