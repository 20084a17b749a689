"""What a hazard family is.

Methods take a hazard's `values` in the order of its parameters, with a rate as its log. They are
numbers or arrays by row. Results are logs, since a tiny hazard may meet a huge multiplier, and an
interval is a start and a length, since a length can be far below the rounding of its start.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fastmsm.errors import ModelError
from fastmsm.model.declarations import Link, Parameter, rate

Values = Any  # a number or an array
Floats = NDArray[np.float64]
Density = Callable[[float], float]
# One family's parameter in another's terms: a number times the named parameter, or alone if the
# name is "". NaN stands for a function that is no mere multiple.
Multiple = tuple[float, str]

MOST_SHAPES = 12  # the room that the kernels have
FAMILIES: dict[str, type[Family]] = {}


class Tail(NamedTuple):
    """A hazard in the long run: exp(log_size + growth t) t^power (log t)^log_power."""

    log_size: Values
    growth: Values = 0.0
    power: Values = 0.0
    log_power: Values = 0.0


class Family:
    """A form of hazard. This base is the constant one."""

    name: ClassVar[str] = "exponential"
    other_names: ClassVar[tuple[str, ...]] = ("exponent", "constant")
    words = "constant"  # its name in a sentence
    definition = "h = rate"
    level = rate()  # the first parameter
    shapes: tuple[Parameter, ...] = ()  # the others
    rate_is_factor = True  # the first is the log of a number that merely multiplies the hazard
    is_constant = True  # within each window
    allows_negative_time = True
    singular = False  # it is smooth in the log of time, but not at time 0
    breaks: tuple[float, ...] = ()  # other times inside a window at which it is not smooth
    most_breaks = 0  # see `next_break`
    is_known = False  # its values are no parameters, but rows of z
    needs_times = False  # see `placed`
    constant_at: Mapping[str, float] | None = {}  # the shapes at which the hazard is the rate
    power_law: tuple[Multiple, Multiple] | None = ((1, "rate"), (1, ""))  # a and b, if H = a t^b

    def __init_subclass__(cls, listed: bool = True) -> None:
        if listed and "name" in vars(cls):
            FAMILIES[cls.name] = cls
        if "other_names" not in vars(cls):
            cls.other_names = ()

    @classmethod
    def built(cls, words: list[str], settings: Mapping[str, Any]) -> Self:
        """From the words that follow its name in text, or the rest of its `spec`."""
        if words or settings:
            raise ModelError(f"The {cls.name} hazard takes nothing after its name.")
        return cls()

    @property
    def spec(self) -> dict[str, Any]:
        """What a saved fit keeps of it."""
        return {"family": self.name}

    @property
    def windows(self) -> dict[str, tuple[float, float]]:
        """Each name of the first parameter, and the interval (a, b] on which it acts."""
        return {self.level.name: (-math.inf, math.inf)}

    @property
    def parameters(self) -> list[Parameter]:
        return [self.level, *self.shapes]

    @property
    def constants(self) -> Floats:
        """The numbers that its function in `formulas.pxd` needs besides the values."""
        return np.empty(0)

    @property
    def products(self) -> Floats | None:
        """Optional: the mean products of the log hazard's slopes by its values, for the search."""
        return None

    def placed(self, times: Floats, weights: Floats) -> Family:
        """The family made whole by the times at which its move happened, if it `needs_times`."""
        return self

    def next_break(self, time: Floats, /, *values: Values) -> Values:
        """The first time after `time` at which it is not smooth, of `most_breaks` at most."""
        return np.inf

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        return values[0] + np.zeros_like(time)

    def log_cumulative(self, start: Values, length: Floats, /, *values: Values) -> Values:
        """The log of the hazard's integral over intervals of positive length."""
        return values[0] + np.log(length)

    def advance(self, start: Floats, amount: Floats, /, *values: Values) -> Values:
        """When the cumulative hazard since `start` reaches `amount`; inf if it never does."""
        return start + amount * np.exp(-values[0])

    def density(self, log_factor: float, /, *values: float) -> Density | None:
        """Optional: the density from time 0 as a quick scalar function, where nothing overflows."""
        return None

    def tail(self, *values: Values) -> Tail:
        return Tail(values[0])

    def steepness(self, length: Floats, /, *values: Values) -> Values:
        """About how far the log hazard can move in a span, or in a unit of log time."""
        return values[-1] if self.singular else 0.0

    def sensitivities(self, times: Floats, /, *values: Values) -> list[Values]:
        """About how far a unit of each value can move the log hazard at such times."""
        slopes = {
            "time": np.abs(times).max(initial=1e-300),
            "log time": np.abs(np.log(times[times > 0])).max(initial=1),
        }
        return [1.0] + [
            np.maximum(1 / value, slopes.get(p.slope_of, value**-0.5))
            if p.link is Link.LOG
            else slopes.get(p.slope_of, 1.0)
            for p, value in zip(self.shapes, values[1:], strict=True)
        ]

    def start_level(self, log_hazard: float, time: float, /, *shapes: float) -> float:
        """A first value under which the log hazard around `time` is roughly as given."""
        return log_hazard - float(self.log_hazard(np.array(time), 0.0, *shapes))

    def restarts(self, values: Mapping[str, float]) -> Iterable[Mapping[str, float]]:
        """Changes to a maximum's values, each worth one more climb. NaN means start afresh."""
        return ()

    def nests(self, other: Family) -> Mapping[str, Multiple] | None:
        """The values that give it another family's hazard, unless that is merely constant."""
        return {p.name: (1, p.name) for p in self.parameters} if other == self else None

    def __repr__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and self.spec == other.spec

    def __hash__(self) -> int:
        return hash(self.name)


FAMILIES[Family.name] = Family


class Varying(Family):
    """A hazard that changes with time. What follows `log_total` is worked out from it."""

    is_constant = False
    allows_negative_time = False
    singular = True
    constant_at: Mapping[str, float] | None = None
    power_law: tuple[Multiple, Multiple] | None = None

    def log_total(self, time: Floats, /, *values: Values) -> Values:
        """The log of the cumulative hazard since time 0."""
        raise NotImplementedError

    def log_cumulative(self, start: Values, length: Floats, /, *values: Values) -> Values:
        whole = self.log_total(start + length, *values)
        if not np.any(start):
            return whole
        gap = np.where(whole > -np.inf, whole - self.log_total(start, *values), np.inf)
        logs = whole + np.log(-np.expm1(-np.maximum(gap, 0)))
        # The difference cancels over a short span. Two Gauss points are good to (1e-3)^4 / 200.
        short = (gap < 1e-3) & (length < 1e-3 * start)
        if not short.any():
            return logs
        first, second = (start + length * (0.5 + side / 12**0.5) for side in (-1, 1))
        both = np.logaddexp(self.log_hazard(first, *values), self.log_hazard(second, *values))
        return np.where(short, both + np.log(length / 2), logs)

    def advance(self, start: Floats, amount: Floats, /, *values: Values) -> Values:
        """By Newton-Raphson on the log of the wait, kept inside a bracket."""
        start, amount, *values = np.broadcast_arrays(start, amount, *values)  # type: ignore[assignment]
        low, high = np.full((2, len(start)), [[-700.0], [700.0]])
        log_wait, rows = np.zeros(len(start)), np.arange(len(start))
        for trial in range(200):
            v, own = log_wait[rows], [value[rows] for value in values]
            logs = self.log_cumulative(start[rows], np.exp(v), *own)
            excess = logs - np.log(amount[rows])
            low[rows], high[rows] = np.where(excess < 0, [v, high[rows]], [low[rows], v])
            step = excess * np.exp(logs - v - self.log_hazard(start[rows] + np.exp(v), *own))
            is_safe = (
                (low[rows] <= v - step) & (v - step <= high[rows]) & (trial % 4 < 3 or trial < 12)
            )
            log_wait[rows] = np.where(is_safe, v - step, (low + high)[rows] / 2)
            if not (rows := rows[abs(log_wait[rows] - v) > 1e-12]).size:
                break
        return np.where(log_wait > 699, np.inf, start + np.exp(log_wait))


def increasing(given: object) -> tuple[float, ...]:
    """The numbers, if they are finite and in increasing order; else nothing."""
    try:
        numbers = tuple(map(float, np.atleast_1d(np.asarray(given))))
    except (TypeError, ValueError):
        return ()
    return numbers if all(a < b for a, b in pairwise([-math.inf, *numbers, math.inf])) else ()


def log_power_gain(power: Values, start: Values, length: Floats) -> Values:
    """log((start + length)^power - start^power), without cancellation."""
    return power * np.log(start + length) + np.log(-np.expm1(-power * np.log1p(length / start)))
