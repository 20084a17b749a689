"""Royston and Parmar's spline, whose hazard is 0 wherever the spline would fall."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from math import log
from numbers import Integral
from typing import Any, Self

import numpy as np

from fastmsm.errors import ModelError, listing
from fastmsm.model.declarations import Parameter
from fastmsm.model.families.base import (
    MOST_SHAPES,
    Family,
    Floats,
    Multiple,
    Tail,
    Values,
    Varying,
    increasing,
)


class Spline(Varying):
    """A hazard of any smooth shape: log H is a natural cubic spline in log t.

    Its coefficients `gamma[i]` are on Royston and Parmar's basis: 1, log t, then one term for each
    inner knot. Wherever they would make the spline fall, the hazard is 0 and H stays level.

    Parameters
    ----------
    knots : list of float, optional
        Times above 0, in increasing order, with the two boundary knots included.
    df : int, optional
        Instead of `knots`: the number of coefficients besides the first, from 1 to 12. A fit then
        puts `df + 1` knots at evenly spaced quantiles of the times at which the move happened or
        may have, and keeps them in `fit.model`.
    """

    name, words = "spline", "spline"
    level = Parameter("gamma[0]", "level")

    def __init__(self, knots: Iterable[float] | None = None, df: int | None = None) -> None:
        if (knots is None) == (df is None):
            raise ModelError(
                "Spline takes knots or df, as in Spline([0.1, 5, 30]) or Spline(df=3)."
            )
        self.knots = () if knots is None else increasing(knots)
        if knots is not None and not (
            2 <= len(self.knots) <= MOST_SHAPES + 1 and self.knots[0] > 0
        ):
            raise ModelError(
                f"Spline({knots!r}): the knots must be 2 to {MOST_SHAPES + 1} times above 0, in "
                "increasing order and with both boundaries, as in Spline([0.1, 5, 30])."
            )
        if df is not None and not (isinstance(df, Integral) and 1 <= df <= MOST_SHAPES):
            raise ModelError(
                f"Spline(df={df!r}): df must be a whole number from 1 to {MOST_SHAPES}."
            )
        self.df, self.needs_times = int(df or len(self.knots) - 1), knots is None
        self.shapes = (
            Parameter("gamma[1]", "shape", start=1, limits=(0.01, 200)),
            *(Parameter(f"gamma[{i}]", "shape", start=0) for i in range(2, self.df + 1)),
        )
        self.breaks, self.most_breaks = self.knots, 3 * (self.df + 1)
        self._logs = np.log(self.knots)
        times = listing((f"{knot:.6g}" for knot in self.knots), 30)
        where = f"with knots at t = {times}" if self.knots else f"with {self.df} degrees of freedom"
        self.definition = f"log H = a natural cubic spline in log t, {where}"

    @classmethod
    def built(cls, words: list[Any], settings: Mapping[str, Any]) -> Self:
        if len(words) == 1 and words[0].startswith("df="):
            return cls(df=int(words[0][3:]) if words[0][3:].isdecimal() else words[0][3:])
        return cls(settings.get("knots", words or None), settings.get("df"))

    @property
    def spec(self) -> dict[str, Any]:
        given = {"knots": list(self.knots)} if self.knots else {"df": self.df}
        return {"family": self.name, **given}

    def placed(self, times: Floats, weights: Floats) -> Family:
        used = (times > 0) & (weights > 0)
        times, place = np.unique(times[used], return_inverse=True)
        if len(times) <= self.df:
            raise ModelError(
                f"{self} needs its move to have happened at {self.df + 1} or more different times, "
                f"and the data show {len(times)}. Lower df, give knots, or choose another family."
            )
        counts, logs = np.bincount(place, weights[used]), np.log(times)
        # The usual quantiles: a time holds from the rank of its first person to that of its last.
        after, one = counts.cumsum(), min(weights[used].min(), 1)
        ranks = np.column_stack([after - counts, after - one]).ravel()
        knots = np.interp(np.linspace(0, ranks[-1], self.df + 1), ranks, logs.repeat(2))
        if (np.diff(knots) < 1e-9).any():  # ties made two knots one, which middle ranks never do
            ranks = after - counts / 2
            knots = np.interp(np.linspace(ranks[0], ranks[-1], self.df + 1), ranks, logs)
        return Spline([times[0], *np.exp(knots[1:-1]), times[-1]])

    @property
    def constants(self) -> Floats:
        if self.needs_times:
            raise ModelError(
                f"{self} has no knots until it is fitted. Use the fit, or `fit.model`, or give "
                "them, as in Spline(knots=[0.1, 5, 30])."
            )
        return np.array([*self._logs, *self.knots, *self._toward_first])

    @property
    def products(self) -> Floats:
        logs = np.concatenate([np.linspace(a, b, 8) for a, b in pairwise(self._logs)])
        slopes = np.array(list(self._basis(logs, 0))) + np.array(list(self._basis(logs, 1)))
        return np.asarray(slopes @ slopes.T / len(logs))

    @property
    def _toward_first(self) -> Floats:
        return np.asarray((self._logs[-1] - self._logs[1:-1]) / (self._logs[-1] - self._logs[0]))

    def _basis(self, x: Values, order: int) -> Iterator[Values]:
        """Each term, or its first or second derivative, at the log times x."""
        yield np.full(np.shape(x), float(order == 0))
        yield x if order == 0 else np.full(np.shape(x), float(order == 1))
        inside = np.minimum(x, self._logs[-1])
        first = np.maximum(inside - self._logs[0], 0)
        for knot, share in zip(self._logs[1:-1], self._toward_first, strict=True):
            own = np.maximum(inside - knot, 0)
            slope = 3 * (own**2 - share * first**2)
            if order == 0:
                yield own**3 - share * first**3 + slope * np.maximum(x - inside, 0)
            else:
                yield slope if order == 1 else 6 * (own - share * first)

    def _spline(self, x: Values, order: int, values: tuple[Values, ...]) -> Values:
        return sum(v * term for v, term in zip(values, self._basis(x, order), strict=True))

    def _turns(self, values: tuple[Values, ...]) -> list[Values]:
        """Log times, in order, between which the spline only rises or only falls."""
        slopes, bends = (
            np.tensordot(list(self._basis(self._logs, order)), np.broadcast_arrays(*values), (0, 0))
            for order in (1, 2)
        )
        turns = [self._logs[0]]
        for i, (low, high) in enumerate(pairwise(self._logs)):
            a, b, c = (bends[i + 1] - bends[i]) / (2 * (high - low)), bends[i], slopes[i]
            half = -(b + np.copysign(np.sqrt(b * b - 4 * a * c), b)) / 2
            roots = (
                np.where((y > 0) & (y < high - low), low + y, high) for y in (half / a, c / half)
            )
            turns += [*np.sort(list(roots), axis=0), high]
        return turns

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        x = np.log(np.maximum(time, 1e-300))
        logs = self._spline(x, 0, values) - x + np.log(np.maximum(self._spline(x, 1, values), 0))
        if (time > 0).all():
            return logs
        at_zero = np.where(values[1] == 1, logs, np.where(values[1] < 1, logs + np.inf, -np.inf))
        return np.where(time > 0, logs, np.nan_to_num(at_zero, False, -np.inf, np.inf, -np.inf))

    def log_total(self, time: Floats, /, *values: Values) -> Values:
        x, turns = np.log(np.maximum(time, 1e-300)), self._turns(values)
        x = np.broadcast_arrays(x, *values)[0]
        levels = self._spline(np.array([np.minimum(x, turn) for turn in turns] + [x]), 0, values)
        gains = levels[1:] + np.log(-np.expm1(np.minimum(levels[:-1] - levels[1:], 0)))
        rising = np.where(values[1] > 0, levels[0], -np.inf)
        return np.where(time > 0, np.logaddexp(rising, np.logaddexp.reduce(gains)), -np.inf)

    def next_break(self, time: Floats, /, *values: Values) -> Values:
        turns = self._turns(values)
        roots = [np.where(np.isin(turn, self._logs), np.inf, np.exp(turn)) for turn in turns]
        stops: list[Values] = [*self.knots, *roots]
        return np.min([np.where(time < at, at, np.inf) for at in stops], axis=0)

    def tail(self, *values: Values) -> Tail:
        last, slope = self._logs[-1], self._spline(self._logs[-1], 1, values)
        size = self._spline(last, 0, values) - slope * last + np.log(np.maximum(slope, 0))
        return Tail(size, power=slope - 1)

    def steepness(self, length: Floats, /, *values: Values) -> Values:
        return np.max([abs(self._spline(knot, 1, values)) for knot in self._logs], axis=0)

    def sensitivities(self, times: Floats, /, *values: Values) -> list[Values]:
        logs = np.append(np.log(times[times > 0]), self._logs)
        terms = zip(self._basis(logs, 0), self._basis(logs, 1), strict=True)
        return [abs(term).max() + 4 * abs(slope).max() for term, slope in terms]

    def start_level(self, log_hazard: float, time: float, /, *shapes: float) -> float:
        return log_hazard + log(time) - float(self._spline(log(time), 0, (0.0, *shapes)))

    def nests(self, other: Family) -> Mapping[str, Multiple] | None:
        inner: list[Multiple]
        if other.power_law:
            inner = [(np.nan, other.power_law[0][1]), other.power_law[1]]
            inner += [(0, "")] * (self.df - 1)
        elif isinstance(other, Spline) and other._is_within(self.knots):
            places = {knot: i for i, knot in enumerate(other.knots[1:-1], 2)}
            inner = [(1, "gamma[0]"), (1, "gamma[1]")]
            inner += [
                (1, f"gamma[{places[k]}]") if k in places else (0, "") for k in self.knots[1:-1]
            ]
        else:
            return None
        return {p.name: multiple for p, multiple in zip(self.parameters, inner, strict=True)}

    def _is_within(self, knots: tuple[float, ...]) -> bool:
        same_ends = self.knots[:: self.df] == (*knots[:1], *knots[-1:])
        return self.df == 1 or (same_ends and set(self.knots) <= set(knots))

    def __format__(self, digits: str) -> str:
        knots = ", ".join(f"{knot:{digits or '.6g'}}" for knot in self.knots)
        return f"Spline(knots=[{knots}])" if knots else f"Spline(df={self.df})"

    def __repr__(self) -> str:
        return f"{self:.12g}"
