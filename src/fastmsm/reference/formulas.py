"""The hazard formulas for one set of covariates, on scalars, as `quad` calls them.

Rates stay in logs until the last moment, since a tiny rate may meet a huge factor. An interval is
a start and a length, because a length can be far below the rounding error of its start.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from math import exp, expm1, lgamma, log, log1p
from typing import TypeVar

from scipy.special import cython_special

from fastmsm._kernels.interface import Floats, Formula

Function = Callable[[float], float]
Real = TypeVar("Real", float, Floats)

LOG_HUGE = 690.0  # hazards are capped here, so that sums of them stay finite
LOG_NEGLIGIBLE = -40.0  # exp of this is lost when added to 1


def capped_exp(x: float) -> float:
    return exp(x if x < LOG_HUGE else LOG_HUGE)


def softplus(x: float) -> float:
    """log(1 + exp(x))."""
    return x + log1p(exp(-x)) if x > 0 else log1p(exp(x))


def log_power_gain(power: float, start: float, length: float) -> float:
    """log((start + length)^power - start^power), without cancellation."""
    whole = power * log(start + length)
    if start == 0:
        return whole
    share = -expm1(-power * log1p(length / start))
    return whole + log(share) if share > 0 else -float("inf")


def gamma_tail_start(shape: float) -> float:
    """Where `gamma_tail` takes over: before the survival function can underflow."""
    return shape + 10 * float(shape**0.5) + 50


def gamma_tail(shape: float, x: Real) -> Real:
    """The c in Γ(shape, x) = x^shape exp(-x) / (x - shape + c), by Legendre's continued fraction.

    Past `gamma_tail_start`, level k changes the result by about k! / 100^k.
    """
    rest = 0.0 * x
    for k in range(24, 0, -1):
        rest = k * (k - shape) / (x - shape + 2 * k + 1 - rest)
    return 1 - rest


@dataclass(slots=True)
class Hazard(ABC):
    """exp(log_factor) times the formula's hazard. Only log-logistic and gamma have a factor:
    the other formulas are proportional to their rate, which takes it in."""

    log_rate: float
    shape: float
    log_factor: float

    @abstractmethod
    def log_hazard(self, time: float) -> float: ...

    @abstractmethod
    def cumulative(self, start: float, length: float) -> float:
        """The integral of the hazard over an interval of positive length."""

    def density(self) -> Function:
        """The density of the first event after time 0. Overrides assume that nothing overflows."""
        return lambda time: exp(self.log_hazard(time) - self.cumulative(0.0, time))


class Exponential(Hazard):
    def log_hazard(self, time: float) -> float:
        return self.log_rate

    def cumulative(self, start: float, length: float) -> float:
        return capped_exp(self.log_rate + log(length))


class Linear(Hazard):
    def log_hazard(self, time: float) -> float:
        return self.log_rate + log(time)

    def cumulative(self, start: float, length: float) -> float:
        return capped_exp(self.log_rate + log_power_gain(2, start, length) - log(2))


class Gompertz(Hazard):
    def log_hazard(self, time: float) -> float:
        return self.log_rate + self.shape * time

    def cumulative(self, start: float, length: float) -> float:
        highest = self.log_hazard(start + length if self.shape > 0 else start)
        fall = abs(self.shape) * length
        mean_share = -expm1(-fall) / fall if fall > 0 else 1.0
        return capped_exp(highest + log(length)) * mean_share


class Weibull(Hazard):
    def log_hazard(self, time: float) -> float:
        return self.log_rate + log(self.shape) + (self.shape - 1) * log(time)

    def cumulative(self, start: float, length: float) -> float:
        return capped_exp(self.log_rate + log_power_gain(self.shape, start, length))

    def density(self) -> Function:
        log_rate, shape = self.log_rate, self.shape

        def density(time: float) -> float:
            cumulative = exp(log_rate + shape * log(time))
            return shape * cumulative / time * exp(-cumulative)

        return density


class LogLogistic(Hazard):
    def log_hazard(self, time: float) -> float:
        log_odds = self.log_rate + self.shape * log(time)
        return self.log_factor + log(self.shape) - log(time) - softplus(-log_odds)

    def cumulative(self, start: float, length: float) -> float:
        # log(S(start) / S(end)) = log(1 + gain in odds / (1 + odds at the start))
        gain = self.log_rate + log_power_gain(self.shape, start, length)
        if start > 0:
            gain -= softplus(self.log_rate + self.shape * log(start))
        log_plain = gain if gain < LOG_NEGLIGIBLE else log(softplus(gain))
        return capped_exp(self.log_factor + log_plain)

    def density(self) -> Function:
        log_rate, shape, factor = self.log_rate, self.shape, capped_exp(self.log_factor)

        def density(time: float) -> float:
            odds = exp(log_rate + shape * log(time))
            return factor * odds * shape / time * exp(-(factor + 1) * log1p(odds))

        return density


class Gamma(Hazard):
    def log_survival(self, time: float) -> float:
        """Without the factor."""
        if time == 0:
            return 0.0
        shape, log_x = self.shape, self.log_rate + log(time)
        if log_x < LOG_NEGLIGIBLE:
            return log1p(-exp(shape * log_x - lgamma(shape + 1)))
        x = capped_exp(log_x)
        if x < shape:
            return log1p(-cython_special.gammainc(shape, x))
        if x < gamma_tail_start(shape):
            return log(cython_special.gammaincc(shape, x))
        return shape * log_x - x - lgamma(shape) - log(x - shape + gamma_tail(shape, x))

    def log_hazard(self, time: float) -> float:
        shape, log_x = self.shape, self.log_rate + log(time)
        x = capped_exp(log_x)
        if x < gamma_tail_start(shape):
            log_slope = shape * log_x - x - lgamma(shape) - self.log_survival(time)
        else:
            log_slope = log(x - shape + gamma_tail(shape, x))
        return self.log_factor + log_slope - log(time)

    def cumulative(self, start: float, length: float) -> float:
        shape = self.shape
        if length * max(shape, 1) < 1e-3 * start:
            # The difference below would cancel. Two Gauss points are good to (1e-3)^4 / 200.
            nodes = (start + length * (0.5 + side / 12**0.5) for side in (-1, 1))
            return sum(capped_exp(self.log_hazard(node) + log(length)) for node in nodes) / 2
        log_x = self.log_rate + log(start + length)
        if max(log_x, shape * log_x) < LOG_NEGLIGIBLE:  # may underflow before it meets the factor
            log_plain = shape * self.log_rate + log_power_gain(shape, start, length)
            return capped_exp(self.log_factor + log_plain - lgamma(shape + 1))
        plain = self.log_survival(start) - self.log_survival(start + length)
        return capped_exp(self.log_factor + log(plain)) if plain > 0 else 0.0

    def density(self) -> Function:
        rate, shape, excess = exp(self.log_rate), self.shape, capped_exp(self.log_factor) - 1
        if excess > 1e3:  # the power below would magnify the rounding of a survival near 1
            return super().density()
        constant = self.log_factor + shape * self.log_rate - lgamma(shape)
        survival = cython_special.gammaincc

        def plain(time: float) -> float:
            return exp(constant + (shape - 1) * log(time) - rate * time)

        def multiplied(time: float) -> float:
            log_plain = constant + (shape - 1) * log(time) - rate * time
            return exp(log_plain + excess * log(survival(shape, rate * time)))

        return multiplied if excess else plain


FORMULAS: dict[int, type[Hazard]] = {
    Formula.EXPONENTIAL: Exponential,
    Formula.LINEAR: Linear,
    Formula.GOMPERTZ: Gompertz,
    Formula.WEIBULL: Weibull,
    Formula.LOGLOGISTIC: LogLogistic,
    Formula.GAMMA: Gamma,
}
