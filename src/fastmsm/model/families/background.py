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
        self._next_age, self._next_year = np.append(ages, np.inf), np.append(years, np.inf)
        self.most_breaks = len(ages) + len(years)
        self.digest = sha256(self.constants.tobytes()).hexdigest()[:12]

    @property
    def spec(self) -> dict[str, Any]:
        return {"family": self.name, "table": self.digest}

    @property
    def constants(self) -> Floats:
        return np.concatenate([self.rates.shape, self.ages, self.years, self.rates.ravel()])

    def _cell(self, time: Values, age: Values, year: Values) -> tuple[Values, Values]:
        row = np.searchsorted(self.ages, age + time + _SLACK, "right")
        return row, np.searchsorted(self.years, year + time + _SLACK, "right")

    def _rate(self, time: Values, group: Values, age: Values, year: Values) -> Values:
        is_group = (group >= 0) & (group < len(self.rates)) & (group == np.floor(group))
        rates = self.rates[np.where(is_group, group, 0).astype(int), *self._cell(time, age, year)]
        return np.where(is_group, rates, np.nan)

    def next_break(self, time: Floats, /, *values: Values) -> Values:
        (row, column), (_, age, year) = self._cell(time, *values[1:]), values
        return np.minimum(self._next_age[row] - age, self._next_year[column] - year)

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        return np.log(self._rate(time, *values))

    def log_cumulative(self, start: Values, length: Floats, /, *values: Values) -> Values:
        """From each person's running total, since a prediction asks many times of few people."""
        shape = np.broadcast(start, length, *values).shape
        start, length, *own = (a.ravel() for a in np.broadcast_arrays(start, length, *values))
        if not length.size:
            return np.empty(shape)
        is_new = np.append(True, np.diff(own).any(axis=0))
        who, heads, end = is_new.cumsum() - 1, np.flatnonzero(is_new), start + length
        person = [value[heads, None] for value in own]
        first, last = np.minimum.reduceat(start, heads), np.maximum.reduceat(end, heads)
        edges = self._edges(first[:, None], last[:, None], *person[1:])
        rates = self._rate(edges, *person)
        totals = np.zeros(edges.shape)
        np.cumsum(rates[:, :-1] * np.diff(edges), axis=1, out=totals[:, 1:])
        before = np.add(*self._cell(first, own[1][heads], own[2][heads]))[who]
        opens, closes = (np.add(*self._cell(time, *own[1:])) - before for time in (start, end))
        second = who, np.minimum(opens + 1, closes)
        head = np.where(opens < closes, edges[second] - start, length)
        tail = np.maximum(length - (edges[who, closes] - start), 0) * rates[who, closes]
        rest = np.where(opens < closes, totals[who, closes] - totals[second] + tail, 0)
        return np.log(rates[who, opens] * head + rest).reshape(shape)

    def _edges(self, first: Floats, last: Floats, age: Floats, year: Floats) -> Floats:
        """people x cells: when each is entered, from `first` on. Spare places hold `last`."""
        cells, found = (self._cell(time, age, year) for time in (first, last)), [first]
        for cuts, at_zero, low, high in zip(
            (self._next_age, self._next_year), (age, year), *cells, strict=True
        ):
            found.append(cuts.take(low + np.arange((high - low).max()), mode="clip") - at_zero)
        return np.sort(np.minimum(np.hstack(found), np.minimum(last, 1e300)))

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


# A birthday that rounding puts a moment ahead has come. `life_table.pxd` has the same number.
_SLACK = 1e-10
