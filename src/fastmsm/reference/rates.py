"""What the propagators make of a layout's hazards: generators, and where time can begin."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats, Ints, Layout
from fastmsm.model.rates import Rates as Rates

EARLIEST = 1e-300  # the first time after 0 that is ever looked at


def quiet_until(rates: Rates, end: Floats, share: float) -> Floats:
    """A time by which each hazard has done only `share` of its work from 0 to `end`, or of one
    event. It is `EARLIEST` if there is none."""
    zero = np.zeros_like(end)
    allowed = share * np.minimum(rates.cumulative(zero, end), 1)
    time = np.maximum(end * share, EARLIEST)
    late = np.arange(len(end))
    while late.size:
        done = rates[late].cumulative(zero[late], time[late])
        late = late[(done > allowed[late]).any(axis=1) & (time[late] > EARLIEST)]
        time[late] = np.maximum(time[late] * 1e-3, EARLIEST)
    return time


def off_diagonal(layout: Layout, hazards: Floats, destination: Ints) -> Floats:
    """Rows x hazards placed on their edges: rows x states x states."""
    matrices = np.zeros((len(hazards), layout.n_states, layout.n_states))
    for source, target, hazard in zip(layout.source, destination, layout.hazard, strict=True):
        matrices[:, source, target] += hazards[:, hazard]
    return matrices


def generators(layout: Layout, hazards: Floats) -> Floats:
    matrices = off_diagonal(layout, hazards, layout.target)
    states = np.arange(layout.n_states)
    matrices[:, states, states] -= matrices.sum(axis=2)
    return matrices
