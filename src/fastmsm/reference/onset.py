"""One convolution integral.

The integrand is the density of leaving the root by one exit, times the outlook from there over the
time that remains. `scipy.integrate.quad` takes a plain one whose family has a scalar density. The
rest go by Gauss rules on panels, and a peaked one over v = log(elapsed / remaining), which opens up
both ends of the interval.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil, expm1, log, log1p

import numpy as np
from scipy.integrate import quad

from fastmsm._kernels.interface import Floats
from fastmsm.model.families.base import Family, Values
from fastmsm.model.rates import LOG_HUGE
from fastmsm.reference.later_states import Outlook
from fastmsm.reference.rates import EARLIEST

TOLERANCE = 1e-9  # asked of the rules, for a relative 1e-8 in the result
SMALLEST = 1e-280  # below this, underflow in the integrand rules out a relative tolerance
STILL = 1e-11  # a time in which fewer events than this are expected counts as an instant
LOG_UNDERFLOW = 750.0
# A panel is so wide in v, and is halved while the log of the density changes by more than so much.
# Some of its nodes then fall on any peak.
PANEL_WIDTH = 4.0
PANEL_CHANGE = 40.0

_FINE, _CRUDE = (np.array(np.polynomial.legendre.leggauss(n)) / 2 for n in (21, 12))
_NODES = 0.5 + np.append(_FINE[0], _CRUDE[0])
_RULES = np.array([[*_FINE[1], *0 * _CRUDE[1]], [*_FINE[1], *-_CRUDE[1]]]).T  # a value, its error

Exit = tuple[Family, float, list[float]]  # with the log of its factor, and its values


@dataclass(slots=True)
class Onset:
    """Leaving the root during one interval."""

    exits: list[Exit]
    start: float
    length: float
    fastest_later: float  # the highest rate of leaving a later state
    peaked: bool

    def integrate(self, way: int, outlook: Outlook) -> tuple[float, bool]:
        """The integral for `exits[way]`, and whether it met the tolerance."""
        if not self.peaked:
            value, met = self._over_time(way, outlook)
            if met:
                return value, met
        return self._over_log_odds(way, outlook)

    def _cumulative(self, elapsed: Values, exits: list[Exit]) -> Values:
        total = 0.0
        for family, log_factor, values in exits:
            logs = log_factor + family.log_cumulative(self.start, elapsed, *values)
            total += np.exp(np.minimum(logs, LOG_HUGE))
        return total

    def _log_hazard(self, way: int, elapsed: Floats) -> Values:
        family, log_factor, values = self.exits[way]
        return log_factor + family.log_hazard(self.start + elapsed, *values)

    def _density(self, way: int, elapsed: Floats, log_stretch: Values = 0.0) -> Values:
        logs = self._log_hazard(way, elapsed) - self._cumulative(elapsed, self.exits)
        return np.exp(np.minimum(logs + log_stretch, LOG_HUGE))

    def _over_time(self, way: int, outlook: Outlook) -> tuple[float, bool]:
        length, (family, log_factor, values), one = self.length, self.exits[0], outlook.one
        alone = self.start == 0 and len(self.exits) == 1
        if density := alone and family.density(log_factor, *values):
            # With `full_output`, a failure adds a message to the result and gives no warning.
            found = quad(lambda t: density(t) * one(length - t), 0, length, (), True, 0, TOLERANCE)
            return found[0], len(found) == 3
        if self.start == 0 and any(family.singular for family, *_ in self.exits):
            return 0.0, False
        ends = np.array([0, length])
        return _on_panels(lambda t: self._density(way, t) * outlook.many(length - t), ends, 20)

    def _over_log_odds(self, way: int, outlook: Outlook) -> tuple[float, bool]:
        length, log_length = self.length, log(self.length)

        def integrand(v: Floats) -> Values:
            log_elapsed = log_length - np.logaddexp(0, -v)
            density = self._density(way, np.exp(log_elapsed), 2 * log_elapsed - v - log_length)
            return density * outlook.many(np.exp(log_elapsed - v))

        # The first instant may hold a pole, but nothing else changes in it.
        instants = STILL / max(self.fastest_later, 1 / length) * np.logspace(0, -320, 65)
        instants = np.append(instants[instants > EARLIEST], EARLIEST)
        gathered = self._cumulative(instants, self.exits)
        at = min((gathered > STILL).sum(), len(instants) - 1)
        at_once, before = self._cumulative(instants[at], [self.exits[way]]), gathered[at]
        if before > 0:  # exact for a single exit; for several, good to `before` squared
            at_once *= -expm1(-before) / before

        # Past `last`, the time that remains is exp(-38) = 3e-17 of the shortest sojourn.
        first = log(instants[at]) - log_length
        last = 38 + log1p(min(self.fastest_later * length, 1e300))
        value, met = _on_panels(integrand, self._break_points(way, first, last), 200)
        value += at_once * outlook.one(length)
        return value, met and (before < 1e-5 or len(self.exits) == 1)

    def _break_points(self, way: int, first: float, last: float) -> Floats:
        v = np.linspace(first, last, 1 + ceil((last - first) / PANEL_WIDTH))
        while True:
            elapsed = np.exp(log(self.length) - np.logaddexp(0, -v))
            events = self._cumulative(elapsed, self.exits)
            logs = self._log_hazard(way, elapsed) - events + np.log(elapsed)
            levels = np.clip([logs, events], -LOG_UNDERFLOW, LOG_UNDERFLOW)
            wide = (abs(np.diff(levels)).max(axis=0) > PANEL_CHANGE) & (np.diff(v) > 1e-9)
            if not wide.any():
                return v
            v = np.sort(np.append(v, (v[:-1] + v[1:])[wide] / 2))


def _on_panels(
    integrand: Callable[[Floats], Floats], ends: Floats, most_halved: int
) -> tuple[float, bool]:
    low, width, total = ends[:-1], ends[1:] - ends[:-1], 0.0
    while most_halved >= 0:
        value, error = width * (integrand(low[:, None] + width[:, None] * _NODES) @ _RULES).T
        rough = ~(abs(error) <= TOLERANCE / len(ends) * (total + value.sum()) + SMALLEST)
        if not rough.any():
            return total + value.sum(), True
        total, most_halved = total + value[~rough].sum(), most_halved - rough.sum()
        low, width = np.append(low[rough], (low + width / 2)[rough]), np.tile(width[rough] / 2, 2)
    return total + value[rough].sum(), False
