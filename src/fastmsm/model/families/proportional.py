"""The families whose rate merely multiplies the hazard."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import pairwise
from math import exp, inf, log
from types import MappingProxyType
from typing import Any, Self

import numpy as np
from scipy import special

from fastmsm.errors import ModelError, listing
from fastmsm.model.declarations import Link, Parameter, rate
from fastmsm.model.families.base import (
    Density,
    Family,
    Floats,
    Multiple,
    Tail,
    Values,
    Varying,
    increasing,
    log_power_gain,
)


class Piecewise(Family):
    """A hazard that is constant between cuts: `rate[0]` up to the first, `rate[1]` after it, …

    Parameters
    ----------
    cuts : list of float
        The times after which the rate changes, in increasing order.
    """

    name, words, power_law = "piecewise", "piecewise constant", None

    def __init__(self, cuts: Iterable[float]) -> None:
        self.cuts = increasing(cuts)
        if not self.cuts:
            raise ModelError(
                f"Piecewise({cuts!r}): the cuts must be finite numbers in increasing order, "
                'as in Piecewise([5, 10]) or "piecewise:5:10".'
            )
        times = listing((f"{cut:.6g}" for cut in self.cuts), 30)
        self.definition = f"h = rate[0], rate[1], …, changing after t = {times}"

    @classmethod
    def built(cls, words: list[Any], settings: Mapping[str, Any]) -> Self:
        return cls(settings.get("cuts", words))

    @property
    def spec(self) -> dict[str, Any]:
        return {"family": self.name, "cuts": list(self.cuts)}

    @property
    def windows(self) -> dict[str, tuple[float, float]]:
        return {f"rate[{i}]": window for i, window in enumerate(pairwise([-inf, *self.cuts, inf]))}

    @property
    def parameters(self) -> list[Parameter]:
        return list(map(rate, self.windows))

    def __repr__(self) -> str:
        return f"Piecewise([{', '.join(f'{cut:.12g}' for cut in self.cuts)}])"


class Linear(Varying):
    name, words, definition = "linear", "linear", "h = rate · t"
    singular = False
    power_law = (0.5, "rate"), (2, "")

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        return values[0] + np.log(time)

    def log_cumulative(self, start: Values, length: Floats, /, *values: Values) -> Values:
        return values[0] + np.log(length) + np.log(start + length / 2)

    def advance(self, start: Floats, amount: Floats, /, *values: Values) -> Values:
        return np.sqrt(start**2 + 2 * amount * np.exp(-values[0]))

    def tail(self, *values: Values) -> Tail:
        return Tail(values[0], power=1.0)


class Gompertz(Varying):
    name, words, definition = "gompertz", "Gompertz", "h = rate · exp(shape · t)"
    shapes = (Parameter("shape", "shape", start=0, slope_of="time"),)
    allows_negative_time, singular = True, False
    constant_at = MappingProxyType({"shape": 0.0})

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        return values[0] + values[1] * time

    def log_cumulative(self, start: Values, length: Floats, /, *values: Values) -> Values:
        rise = values[1] * length
        highest = self.log_hazard(start, *values) + np.maximum(rise, 0)
        return highest + np.log(length * special.exprel(-abs(rise)))

    def advance(self, start: Floats, amount: Floats, /, *values: Values) -> Values:
        log_wait, shape = np.log(amount) - self.log_hazard(start, *values), values[1]
        log_rise = log_wait + np.log(abs(shape))
        falling = np.log1p(-np.minimum(np.exp(log_rise), 1))
        wait = np.where(shape > 0, np.logaddexp(0, log_rise), falling) / shape
        return start + np.where(shape == 0, np.exp(log_wait), wait)

    def tail(self, *values: Values) -> Tail:
        return Tail(values[0], growth=values[1])

    def steepness(self, length: Floats, /, *values: Values) -> Values:
        return abs(values[1]) * length


class Weibull(Varying):
    name, words, definition = "weibull", "Weibull", "h = rate · shape · t^(shape − 1)"
    shapes = (Parameter("shape", "shape", Link.LOG, 1, (0.01, 200), slope_of="log time"),)
    constant_at = MappingProxyType({"shape": 1.0})
    power_law = (1, "rate"), (1, "shape")

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        return values[0] + np.log(values[1]) + special.xlogy(values[1] - 1, time)

    def log_cumulative(self, start: Values, length: Floats, /, *values: Values) -> Values:
        return values[0] + log_power_gain(values[1], start, length)

    def advance(self, start: Floats, amount: Floats, /, *values: Values) -> Values:
        log_rate, shape = values
        return np.exp(np.logaddexp(shape * np.log(start), np.log(amount) - log_rate) / shape)

    def density(self, log_factor: float, /, *values: float) -> Density:
        log_rate, shape = log_factor + values[0], values[1]

        def density(time: float) -> float:
            cumulative = exp(log_rate + shape * log(time))
            return shape * cumulative / time * exp(-cumulative)

        return density

    def tail(self, *values: Values) -> Tail:
        return Tail(values[0] + np.log(values[1]), power=values[1] - 1)

    def nests(self, other: Family) -> Mapping[str, Multiple] | None:
        return other.power_law and dict(zip(("rate", "shape"), other.power_law, strict=True))
