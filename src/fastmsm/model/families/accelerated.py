"""The families whose first parameter stretches time, so that it does not multiply the hazard."""

from __future__ import annotations

from collections.abc import Mapping
from math import exp, lgamma, log, log1p, nan, pi
from types import MappingProxyType

import numpy as np
from scipy import special
from scipy.special import cython_special

from fastmsm.model.declarations import Link, Parameter
from fastmsm.model.families.base import (
    Density,
    Family,
    Floats,
    Multiple,
    Tail,
    Values,
    Varying,
    log_power_gain,
)

_NEGLIGIBLE = -40.0  # exp of this is lost when added to 1
_GAUSS = np.polynomial.legendre.leggauss(32)


class Accelerated(Varying):
    rate_is_factor = False


class LogLogistic(Accelerated):
    name, words, definition = "loglogistic", "log-logistic", "S = 1 / (1 + rate · t^shape)"
    other_names = ("llogist",)
    shapes = (Parameter("shape", "shape", Link.LOG, 1, (0.01, 200), slope_of="log time"),)

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        log_rate, shape = values
        early = log_rate + np.log(shape) + special.xlogy(shape - 1, time)
        return early - np.logaddexp(0, log_rate + shape * np.log(time))

    def log_cumulative(self, start: Values, length: Floats, /, *values: Values) -> Values:
        # log(S(start) / S(end)) = log(1 + gain in odds / (1 + odds at the start))
        log_rate, shape = values
        gain = log_rate + log_power_gain(shape, start, length)
        gain -= np.logaddexp(0, log_rate + shape * np.log(start))
        return np.where(gain < _NEGLIGIBLE, gain, np.log(np.logaddexp(0, gain)))

    def advance(self, start: Floats, amount: Floats, /, *values: Values) -> Values:
        log_rate, shape = values
        total = np.logaddexp(0, log_rate + shape * np.log(start)) + amount
        return np.exp((total + np.log(-np.expm1(-total)) - log_rate) / shape)

    def density(self, log_factor: float, /, *values: float) -> Density:
        (log_rate, shape), factor = values, exp(log_factor)

        def density(time: float) -> float:
            odds = exp(log_rate + shape * log(time))
            return factor * odds * shape / time * exp(-(factor + 1) * log1p(odds))

        return density

    def tail(self, *values: Values) -> Tail:
        return Tail(np.log(values[1]), power=-1.0)

    def start_level(self, log_hazard: float, time: float, /, *shapes: float) -> float:
        return log_hazard - (shapes[0] - 1) * log(time) - log(max(shapes[0], 1))


class Gamma(Accelerated):
    name, words, definition = "gamma", "gamma", "f ∝ t^(shape − 1) · exp(−rate · t)"
    shapes = (Parameter("shape", "shape", Link.LOG, 1, (0.01, 1e5)),)
    constant_at = MappingProxyType({"shape": 1.0})

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        log_rate, shape = values
        log_x = log_rate + np.log(time)
        log_density = shape * log_rate + special.xlogy(shape - 1, time) - special.gammaln(shape)
        logs = log_density - np.exp(log_x) - _log_upper(shape, log_x)
        late = log_x > np.log(_tail_start(shape))
        return (
            np.where(late, _log_fraction(shape, log_x) - np.log(time), logs) if late.any() else logs
        )

    def log_total(self, time: Floats, /, *values: Values) -> Values:
        log_x = values[0] + np.log(time)
        return _log_total(_log_lower(values[1], log_x), _log_upper(values[1], log_x))

    def advance(self, start: Floats, amount: Floats, /, *values: Values) -> Values:
        rate, shape = np.exp(values[0]), values[1]
        survival = special.gammaincc(shape, rate * start) * np.exp(-amount)
        if ((survival < 1e-300) | (amount < 1e-9)).any():  # it has underflowed, or lost the amount
            return super().advance(start, amount, *values)
        return np.maximum(special.gammainccinv(shape, survival) / rate, start)

    def density(self, log_factor: float, /, *values: float) -> Density | None:
        rate, shape, excess = exp(values[0]), values[1], exp(log_factor) - 1
        constant = log_factor + shape * values[0] - lgamma(shape)
        survival = cython_special.gammaincc

        def plain(time: float) -> float:
            return exp(constant + (shape - 1) * log(time) - rate * time)

        def multiplied(time: float) -> float:
            log_plain = constant + (shape - 1) * log(time) - rate * time
            return exp(log_plain + excess * log(survival(shape, rate * time)))

        # A higher power would magnify the rounding of a survival near 1.
        return None if excess > 1e3 else multiplied if excess else plain

    def start_level(self, log_hazard: float, time: float, /, *shapes: float) -> float:
        return log_hazard if shapes[0] <= 1 else log(exp(log_hazard) + (shapes[0] - 1) / time)


class LogNormal(Accelerated):
    name, words, definition = "lognormal", "log-normal", "S = 1 − Φ((log t − meanlog) / sdlog)"
    other_names = ("lnorm",)
    level = Parameter("meanlog", "location")
    shapes = (Parameter("sdlog", "shape", Link.LOG, 1, (0.002, 100)),)

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        w = (np.log(time) - values[0]) / values[1]
        early = -(w**2) / 2 - np.log(special.erfc(w / 2**0.5))
        logs = np.where(w > 0, -np.log(special.erfcx(w / 2**0.5)), early)
        return np.where(time > 0, logs - np.log((pi / 2) ** 0.5 * values[1] * time), -np.inf)

    def log_total(self, time: Floats, /, *values: Values) -> Values:
        w = (np.log(time) - values[0]) / values[1]
        return _log_total(special.log_ndtr(w), special.log_ndtr(-w))

    def advance(self, start: Floats, amount: Floats, /, *values: Values) -> Values:
        log_left = special.log_ndtr((values[0] - np.log(start)) / values[1]) - amount
        return np.maximum(np.exp(values[0] - values[1] * special.ndtri_exp(log_left)), start)

    def tail(self, *values: Values) -> Tail:
        return Tail(-2 * np.log(values[1]), power=-1.0, log_power=1.0)

    def steepness(self, length: Floats, /, *values: Values) -> Values:
        return 4 / values[1]

    def sensitivities(self, times: Floats, /, *values: Values) -> list[Values]:
        return [4 / values[1], 8 / values[1]]

    def start_level(self, log_hazard: float, time: float, /, *shapes: float) -> float:
        # Unless it is narrow, its hazard can't be much above 1 / time.
        events = min(exp(log_hazard) * time, 2.0)
        return log(time) + shapes[0] * float(special.ndtri_exp(-events))


class GeneralisedGamma(Accelerated):
    """Prentice's form. With w = (log t - mu) / sigma, exp(q w) / q² is gamma with shape 1 / q²."""

    name, words = "gengamma", "generalised gamma"
    definition = "f ∝ exp((q·w − exp(q·w)) / q²) / t, where w = (log t − mu) / sigma"
    other_names = ("generalisedgamma", "generalizedgamma")
    level = Parameter("mu", "location")
    shapes = (
        Parameter("sigma", "shape", Link.LOG, 1, (0.002, 100)),
        Parameter("q", "shape", start=1, limits=(-20, 20)),
    )

    def log_hazard(self, time: Floats, /, *values: Values) -> Values:
        mu, sigma, q = values
        logs = _prentice((np.log(time) - mu) / sigma, q)[2] - np.log(sigma * time)
        if (time > 0).all():
            return logs
        # From time 0, H starts as t^(1 / (sigma q)).
        settled = np.log(q * q) * (1 - 1 / q**2) - mu - special.gammaln(1 / q**2)
        at_zero = np.where(sigma * q == 1, settled, np.where(sigma * q > 1, np.inf, -np.inf))
        return np.where(time > 0, logs, at_zero)

    def log_total(self, time: Floats, /, *values: Values) -> Values:
        log_gone, log_left, _ = _prentice((np.log(time) - values[0]) / values[1], values[2])
        return np.where(time > 0, _log_total(log_gone, log_left), -np.inf)

    def tail(self, *values: Values) -> Tail:
        mu, sigma, q = values
        size = -np.log(sigma * np.where(q == 0, sigma, abs(q))) - np.maximum(q, 0) * mu / sigma
        return Tail(size, power=np.maximum(q, 0) / sigma - 1, log_power=1.0 * (q == 0))

    def steepness(self, length: Floats, /, *values: Values) -> Values:
        return np.maximum(4, abs(values[2])) / values[1]

    def sensitivities(self, times: Floats, /, *values: Values) -> list[Values]:
        steepness = self.steepness(times, *values)
        return [steepness, 2 * steepness, 8.0]

    def start_level(self, log_hazard: float, time: float, /, *shapes: float) -> float:
        return log(time) - shapes[0] * (log_hazard + log(time * shapes[0]))

    def nests(self, other: Family) -> Mapping[str, Multiple] | None:
        if isinstance(other, LogNormal):
            return {"mu": (1, "meanlog"), "sigma": (1, "sdlog"), "q": (0, "")}
        if isinstance(other, Gamma):
            return {"mu": (nan, "rate"), "sigma": (nan, "shape"), "q": (nan, "shape")}
        if other.power_law:
            (_, rate), (number, shape) = other.power_law
            return {"mu": (nan, rate), "sigma": (nan if shape else 1 / number, shape), "q": (1, "")}
        return super().nests(other)


def _prentice(w: Values, q: Values) -> Floats:
    """The logs of 1 - S, of S and of the hazard, all in w."""
    w, q = np.broadcast_arrays(w, q)
    found, near = np.empty((3, *w.shape)), abs(q) < 0.1
    for rows, logs in ((near, _near_normal), (~near, _by_incomplete)):
        if rows.any():
            found[:, rows] = logs(w[rows], q[rows])
    return found


def _by_incomplete(w: Floats, q: Floats) -> tuple[Values, Values, Values]:
    shape = q**-2
    log_x = np.minimum(q * w + np.log(shape), 700)
    lower, upper = _log_lower(shape, log_x), _log_upper(shape, log_x)
    gone, left = np.where(q > 0, [lower, upper], [upper, lower])
    log_hazard = shape * log_x - np.exp(log_x) - special.gammaln(shape) - left
    if (late := (q > 0) & (log_x > np.log(_tail_start(shape)))).any():
        log_hazard = np.where(late, _log_fraction(shape, log_x), log_hazard)
    return gone, left, log_hazard + np.log(abs(q))


def _near_normal(w: Floats, q: Floats) -> tuple[Values, Values, Values]:
    """The shape is too large for its own rounding, so the nearer tail is found by quadrature."""
    is_late, w, q = w > 0, abs(w), np.where(w > 0, q, -q)
    w = np.minimum(w, 600 / np.maximum(q, 1e-50))
    stirling = q**2 / 12 - q**6 / 360 + q**10 / 1260
    log_density = -(w**2) * _remainder(q * w) - log(2 * pi) / 2 - stirling
    # From w on, the log density falls by slope s + bend s² remainder(q s), which is soon 40.
    slope, bend = w * special.exprel(q * w), np.exp(q * w)
    reach = 110 / (slope + np.hypot(slope, np.sqrt(110 * bend)))
    s = reach * (_GAUSS[0][:, None] + 1) / 2
    log_ratio = np.log(
        _GAUSS[1] @ np.exp(-slope * s - bend * s * s * _remainder(q * s)) * reach / 2
    )
    nearer = log_density + log_ratio
    other = np.log1p(-np.exp(nearer))
    return tuple(
        np.where(is_late, [other, nearer, -log_ratio], [nearer, other, log_density - other])
    )


def _remainder(x: Floats) -> Values:
    """(e^x - 1 - x) / x²."""
    series = np.polyval(1 / special.factorial(range(10, 1, -1)), x)
    return np.where(abs(x) < 0.1, series, (special.exprel(x) - 1) / x)


def _log_total(log_gone: Values, log_left: Values) -> Values:
    """log(-log S), from whichever of log(1 - S) and log S has the digits."""
    total = np.where(log_gone < -1, -np.log1p(-np.exp(log_gone)), -log_left)
    return np.where(log_gone < _NEGLIGIBLE, log_gone, np.log(total))


def _tail_start(shape: Values) -> Values:
    """Where `_log_fraction` takes over: before the survival function can underflow."""
    return shape + 10 * shape**0.5 + 50


def _log_fraction(shape: Values, log_x: Values) -> Values:
    """log(x^shape exp(-x) / Γ(shape, x)), by Legendre's continued fraction.

    Past `_tail_start`, level k changes the result by about k! / 100^k.
    """
    x, rest = np.exp(log_x), 0.0
    for k in range(24, 0, -1):
        rest = k * (k - shape) / (x - shape + 2 * k + 1 - rest)
    return log_x + np.log1p((1 - shape - rest) / x)


def _log_lower(shape: Values, log_x: Values) -> Values:
    """The log of the regularised lower incomplete gamma function, which may underflow."""
    x = np.exp(log_x)
    logs = np.log(special.gammainc(shape, x))
    if not (early := np.minimum(logs, log_x) < -600).any():
        return logs
    series = special.hyp1f1(1, shape + 1, np.where(early, x, 0))
    return np.where(early, shape * log_x - x - special.gammaln(shape + 1) + np.log(series), logs)


def _log_upper(shape: Values, log_x: Values) -> Values:
    """The log of the upper one."""
    x = np.exp(log_x)
    logs = np.log(special.gammaincc(shape, x))
    if (early := log_x < -600).any():
        logs = np.where(early, np.log1p(-np.exp(_log_lower(shape, log_x))), logs)
    if (late := x > _tail_start(shape)).any():
        lead = shape * log_x - x - special.gammaln(shape)
        logs = np.where(late, lead - _log_fraction(shape, log_x), logs)
    return logs
