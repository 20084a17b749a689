"""How far one integral may reach. The hazards say so beforehand, in closed form.

An adaptive rule can't refine what none of its nodes sees, and a steep hazard moves everyone
between two of them. So no span is allowed to gather far more hazard than its start foretells.
"""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.model.rates import Rates
from fastmsm.prediction.instant_states import LOG_INSTANT, LOG_TOO_LARGE

GROWTH = 4.0  # of the time since the start, with each span
_WIDEST = 256  # first spans lie between GROWTH to this power and to its opposite
_STEEPEST = 30  # a span's cumulative hazard over that foretold; a fourth power of time gives 21
_NEGLIGIBLE = 1e-12  # a cumulative hazard that moves too few people to matter
_INSTANT = 1e3  # one that moves them as they come, whatever its shape


def first_span(rates: Rates, start: Floats) -> Floats:
    """By row: about how long the quickest hazard takes to gather 1, or half of all it ever will."""
    used = np.unique(rates.layout.hazard)
    whole = rates.cumulative_hazards(start, start + GROWTH**_WIDEST)[:, used]
    enough = np.where(whole > 0, np.minimum(whole / 2, 1), np.inf)
    power, step = np.zeros(len(start)), _WIDEST / 2
    while step >= 0.5:
        gathered = rates.cumulative_hazards(start, start + GROWTH**power)[:, used]
        power += np.where((gathered >= enough).any(axis=1), -step, step)
        step /= 2
    return np.maximum(np.where(whole.any(axis=1), GROWTH**power, 1), 1e-9 * abs(start))


def gentle_end(rates: Rates, start: Floats, end: Floats, at_risk: Flags) -> Floats:
    """The ends, brought nearer where a hazard rises steeply. `at_risk` is rows x edges."""
    layout, end, rows = rates.layout, end.copy(), np.arange(len(start))
    at_risk = at_risk & ~layout.flags("is_constant")[layout.hazard]
    while len(rows):
        own, since, length = rates[rows], start[rows], end[rows] - start[rows]
        gathered = own.cumulative_hazards(since, end[rows])[:, layout.hazard]
        # Many hazards are 0 at time 0, however gently they rise.
        early = own.log_hazards(np.where(since == 0, length / 8, since))[:, layout.hazard]
        with np.errstate(over="ignore", invalid="ignore"):
            foretold = np.exp(early) * length[:, None]
        steep = gathered > np.maximum(_STEEPEST * foretold, _NEGLIGIBLE)
        steep &= at_risk[rows] & ((foretold < _INSTANT) | (since == 0)[:, None])
        late = own.log_hazards(end[rows])[:, layout.hazard]
        # `instant_states` takes a hazard that is too large only from when it moves people at once.
        steep |= at_risk[rows] & (late > LOG_TOO_LARGE) & (foretold < 4 * np.exp(LOG_INSTANT))
        rows = rows[steep.any(axis=1) & (length > 1e-12 * abs(since))]
        end[rows] = (start[rows] + end[rows]) / 2
    return end
