"""Hazard families: each one's parameters, start value and sampler.

The hazards themselves are in `_kernels/hazards.pxd` and `reference/`. The samplers here invert the
cumulative hazards by other means, so that simulation is an independent check on both.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Floats, Formula
from fastmsm.errors import ModelError, suggestion
from fastmsm.model.declarations import Link, Parameter, rate


class Family:
    """A form of hazard. This base is the constant one."""

    name: ClassVar[str] = "exponential"
    formula: ClassVar[Formula] = Formula.EXPONENTIAL
    shape: ClassVar[Parameter | None] = None
    rate_is_factor: ClassVar[bool] = True  # the rate merely multiplies the hazard
    allows_negative_time: ClassVar[bool] = True

    @property
    def windows(self) -> dict[str, tuple[float, float]]:
        """Each rate's name, and the interval (a, b] on which it acts."""
        return {"rate": (-math.inf, math.inf)}

    @property
    def parameters(self) -> list[Parameter]:
        return [*map(rate, self.windows), *filter(None, [self.shape])]

    def start_log_rate(self, log_hazard: float, time: float, shape: float) -> float:
        """A log rate under which the log hazard around `time` is roughly as given."""
        return log_hazard

    def advance(self, start: Floats, hazard: Floats, log_rate: Floats, shape: float) -> Floats:
        """When the cumulative hazard since `start` reaches `hazard`; inf if it never does."""
        return start + hazard * np.exp(-log_rate)

    def __repr__(self) -> str:
        return self.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Family) and (self.name, self.windows) == (
            other.name,
            other.windows,
        )

    def __hash__(self) -> int:
        return hash(self.name)


class Piecewise(Family):
    """A hazard that is constant between cuts: `rate[0]` up to the first, `rate[1]` after it, …"""

    name = "piecewise"

    def __init__(self, cuts: Iterable[float]) -> None:
        try:
            self.cuts = tuple(float(cut) for cut in np.atleast_1d(np.asarray(cuts)))
        except (TypeError, ValueError):
            self.cuts = ()
        ends = [-math.inf, *self.cuts, math.inf]
        if not self.cuts or not all(a < b for a, b in pairwise(ends)):
            raise ModelError(
                f"Piecewise({cuts!r}): the cuts must be finite numbers in increasing order, "
                "as in Piecewise([5, 10])."
            )

    @property
    def windows(self) -> dict[str, tuple[float, float]]:
        ends = [-math.inf, *self.cuts, math.inf]
        return {f"rate[{i}]": window for i, window in enumerate(pairwise(ends))}

    def __repr__(self) -> str:
        return f"Piecewise([{', '.join(f'{cut:.12g}' for cut in self.cuts)}])"


class Linear(Family):
    name = "linear"
    formula = Formula.LINEAR
    allows_negative_time = False

    def start_log_rate(self, log_hazard: float, time: float, shape: float) -> float:
        return log_hazard - math.log(time)

    def advance(self, start: Floats, hazard: Floats, log_rate: Floats, shape: float) -> Floats:
        return np.sqrt(start**2 + 2 * hazard * np.exp(-log_rate))


class Gompertz(Family):
    name = "gompertz"
    formula = Formula.GOMPERTZ
    shape = Parameter("shape", "shape", start=0, slope_of="time")

    def start_log_rate(self, log_hazard: float, time: float, shape: float) -> float:
        return log_hazard - shape * time

    def advance(self, start: Floats, hazard: Floats, log_rate: Floats, shape: float) -> Floats:
        at_first_rate = hazard * np.exp(-log_rate - shape * start)
        if shape == 0:
            return start + at_first_rate
        return start + np.log1p(np.maximum(shape * at_first_rate, -1)) / shape


class Weibull(Family):
    name = "weibull"
    formula = Formula.WEIBULL
    shape = Parameter("shape", "shape", Link.LOG, 1, (0.01, 200), slope_of="log time")
    allows_negative_time = False

    def start_log_rate(self, log_hazard: float, time: float, shape: float) -> float:
        return log_hazard - (shape - 1) * math.log(time) - math.log(max(shape, 1))

    def advance(self, start: Floats, hazard: Floats, log_rate: Floats, shape: float) -> Floats:
        return np.exp(np.logaddexp(shape * np.log(start), np.log(hazard) - log_rate) / shape)


class LogLogistic(Weibull):
    name = "loglogistic"
    formula = Formula.LOGLOGISTIC
    rate_is_factor = False

    def advance(self, start: Floats, hazard: Floats, log_rate: Floats, shape: float) -> Floats:
        total = np.logaddexp(0, log_rate + shape * np.log(start)) + hazard
        log_odds = total + np.log(-np.expm1(-total))
        return np.asarray(np.exp((log_odds - log_rate) / shape))


class Gamma(Family):
    name = "gamma"
    formula = Formula.GAMMA
    shape = Parameter("shape", "shape", Link.LOG, 1, (0.01, 1e5))
    rate_is_factor = False
    allows_negative_time = False

    def start_log_rate(self, log_hazard: float, time: float, shape: float) -> float:
        return log_hazard if shape <= 1 else math.log(math.exp(log_hazard) + (shape - 1) / time)

    def advance(self, start: Floats, hazard: Floats, log_rate: Floats, shape: float) -> Floats:
        rate = np.exp(log_rate)
        before = rate * start
        survival = special.gammaincc(shape, before) * np.exp(-hazard)
        after = special.gammainccinv(shape, survival)
        # Where survival underflows, solve x - (shape - 1) log x = const, its asymptote.
        far = survival < 1e-300
        tail = np.maximum(before[far], shape)
        guess = tail + hazard[far]
        for _ in range(30):
            guess = tail + hazard[far] + (shape - 1) * np.log(guess / tail)
        after[far] = guess
        return np.asarray(np.maximum(after / rate, start))


FAMILIES = {kind.name: kind() for kind in (Family, Weibull, LogLogistic, Gamma, Linear, Gompertz)}
_OTHER_NAMES = {"exponent": "exponential", "constant": "exponential", "llogist": "loglogistic"}


def family_named(name: object) -> Family:
    """The family that a user means."""
    if isinstance(name, Family):
        return name
    key = str(name).strip().lower().replace("-", "").replace("_", "")
    key = _OTHER_NAMES.get(key, key)
    if key not in FAMILIES:
        raise ModelError(
            f"There is no hazard family {name!r}. {suggestion(name, FAMILIES)} "
            "For rates that change at given times, use Piecewise([...])."
        )
    return FAMILIES[key]
