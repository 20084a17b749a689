"""The known hazard of a life table, as a family whose values are facts about each person."""

from __future__ import annotations

from hashlib import sha256
from typing import Any

import numpy as np

from fastmsm.model.declarations import Parameter
from fastmsm.model.families.base import Family, Floats, Tail, Values


class Background(Family, listed=False):
    """Its values are a person's group, and their age and the year at time 0.

    `ages` and `years` are where the rates change, so `rates` (groups x ages x years) has one more
    of each.
    """

    name = words = "life table"
    level, shapes = (
        Parameter("group", "fact"),
        (Parameter("age", "fact"), Parameter("year", "fact")),
    )
    is_known, is_constant, rate_is_factor = True, False, False
    constant_at, power_law = None, None

    def __init__(self, ages: Floats, years: Floats, rates: Floats) -> None:
        self.ages, self.years, self.rates = ages, years, rates
        self.most_breaks = len(ages) + len(years)
        self.digest = sha256(self.constants.tobytes()).hexdigest()[:12]

    @property
    def spec(self) -> dict[str, Any]:
        return {"family": self.name, "table": self.digest}

    @property
    def constants(self) -> Floats:
        return np.concatenate([self.rates.shape, self.ages, self.years, self.rates.ravel()])

    def _rate(self, time: Values, group: Values, age: Values, year: Values) -> Values:
        is_group = np.isin(group, range(len(self.rates)))
        row = np.searchsorted(self.ages, age + time + _SLACK, "right")
        column = np.searchsorted(self.years, year + time + _SLACK, "right")
        rates = self.rates[np.where(is_group, group, 0).astype(int), row, column]
        return np.where(is_group, rates, np.nan)

    def next_break(self, time: Floats, /, *values: Values) -> Values:
        found = []
        for cuts, at_zero in ((self.ages, values[1]), (self.years, values[2])):
            place = np.searchsorted(cuts, at_zero + time + _SLACK, "right")
            found.append(np.append(cuts, np.inf)[place] - at_zero)
        return np.minimum(*found)

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        return np.log(self._rate(time, *values))

    def log_cumulative(self, start: Values, length: Floats, /, *values: Values) -> Values:
        total = 0.0
        while True:
            stop = self.next_break(start, *values)
            piece = np.maximum(np.minimum(stop - start, length), 0)
            total = total + piece * self._rate(start, *values)
            start, length = np.where(piece < length, stop, start), length - piece
            if not (length > 0).any():
                return np.log(total)

    def advance(self, start: Floats, amount: Floats, /, *values: Values) -> Values:
        start, amount, rows = np.array(start), np.array(amount), np.arange(len(start))
        while rows.size:
            own, now = [value[rows] for value in values], start[rows]
            rate, stop = self._rate(now, *own), self.next_break(now, *own)
            start[rows] = np.minimum(now + amount[rows] / rate, stop)
            amount[rows] -= rate * (stop - now)
            rows = rows[(amount[rows] > 0) & (stop < np.inf)]
        return start

    def tail(self, *values: Values) -> Tail:
        return Tail(np.log(self._rate(np.inf, *values)))


# A birthday that rounding puts a moment ahead has come. `formulas.pxd` has the same number.
_SLACK = 1e-10
