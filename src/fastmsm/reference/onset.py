"""One convolution integral by `scipy.integrate.quad`.

The integrand is the density of leaving the root by one exit, times the outlook from there over the
time that remains. Most are integrated as they stand. A peaked one is integrated over
v = log(elapsed / remaining), which opens up both ends of the interval, with break points.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import ceil, exp, expm1, log, log1p

from scipy.integrate import quad

from fastmsm.reference.formulas import Function, Hazard, capped_exp, softplus
from fastmsm.reference.rates import EARLIEST

TOLERANCE = 1e-9  # asked of `quad`, for a relative 1e-8 in the result
SMALLEST = 1e-280  # below this, underflow in the integrand rules out a relative tolerance
STILL = 1e-11  # a time in which fewer events than this are expected counts as an instant
LOG_UNDERFLOW = 750.0
# A panel is so wide in v, and is halved while the log of the density changes by more than so much.
# Some of `quad`'s first 21 nodes then fall on any peak.
PANEL_WIDTH = 4.0
PANEL_CHANGE = 40.0


@dataclass(slots=True)
class Onset:
    """Leaving the root during one interval."""

    exits: list[Hazard]
    start: float
    length: float
    fastest_later: float  # the highest rate of leaving a later state
    peaked: bool

    def integrate(self, way: int, outlook: Function) -> tuple[float, bool]:
        """The integral for `exits[way]`, and whether it met the tolerance."""
        if not self.peaked:
            value, met = self._over_time(way, outlook)
            if met:
                return value, met
        return self._over_log_odds(way, outlook)

    def _cumulative(self, elapsed: float) -> float:
        total = 0.0
        for hazard in self.exits:
            total += hazard.cumulative(self.start, elapsed)
        return total

    def _log_density(self, way: int, elapsed: float) -> float:
        return self.exits[way].log_hazard(self.start + elapsed) - self._cumulative(elapsed)

    def _over_time(self, way: int, outlook: Function) -> tuple[float, bool]:
        length = self.length
        if self.start == 0 and len(self.exits) == 1:
            density = self.exits[0].density()
            return _quad(lambda time: density(time) * outlook(length - time), 0, length)
        log_density = self._log_density
        return _quad(lambda time: exp(log_density(way, time)) * outlook(length - time), 0, length)

    def _over_log_odds(self, way: int, outlook: Function) -> tuple[float, bool]:
        length, log_length = self.length, log(self.length)

        def integrand(v: float) -> float:
            log_elapsed, log_remaining = log_length - softplus(-v), log_length - softplus(v)
            log_stretch = log_elapsed + log_remaining - log_length
            density = capped_exp(self._log_density(way, exp(log_elapsed)) + log_stretch)
            return density * outlook(exp(log_remaining)) if density else 0.0

        # The first instant may hold a pole, but nothing else changes in it.
        instant = max(STILL / max(self.fastest_later, 1 / length), EARLIEST)
        while self._cumulative(instant) > STILL and instant > EARLIEST:
            instant *= 1e-3
        at_once = self.exits[way].cumulative(self.start, instant)
        before = self._cumulative(instant)
        if before > 0:  # exact for a single exit; for several, good to `before` squared
            at_once *= -expm1(-before) / before

        # Past `last`, the time that remains is exp(-38) = 3e-17 of the shortest sojourn.
        first, last = log(instant) - log_length, 38 + log1p(min(self.fastest_later * length, 1e300))
        value, met = _quad(integrand, first, last, self._break_points(way, first, last))
        return value + at_once * outlook(length), met and (before < 1e-5 or len(self.exits) == 1)

    def _break_points(self, way: int, first: float, last: float) -> list[float]:
        def levels(v: float) -> tuple[float, float, float]:
            elapsed = exp(log(self.length) - softplus(-v))
            log_density = max(self._log_density(way, elapsed) + log(elapsed), -LOG_UNDERFLOW)
            return v, log_density, min(self._cumulative(elapsed), LOG_UNDERFLOW)

        panels = ceil((last - first) / PANEL_WIDTH)
        ahead = [levels(last - (last - first) * panel / panels) for panel in range(panels)]
        here, points = levels(first), []
        while ahead:
            width, change, events = (b - a for a, b in zip(here, ahead[-1], strict=True))
            if max(abs(change), events) > PANEL_CHANGE and width > 1e-9:
                ahead.append(levels(here[0] + width / 2))
            else:
                here = ahead.pop()
                points.append(here[0])
        return points[:-1]


def _quad(
    integrand: Function, low: float, high: float, points: list[float] | None = None
) -> tuple[float, bool]:
    # With `full_output`, a failure adds a message to the result and gives no warning.
    value, error, _, *failure = quad(
        integrand,
        low,
        high,
        epsabs=0,
        epsrel=TOLERANCE,
        points=points,
        limit=200 + len(points) if points else 50,
        full_output=True,
    )
    return value, not failure or (points is not None and abs(value) + error < SMALLEST)
