"""States whose hazards have passed all range, as a rising one does within a long horizon.

People leave such a state as they come, and all that matters is which way. So a span is worked out
with constant hazards in the same proportions, and of a size that a kernel can take.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Floats, Ints, Layout
from fastmsm.graphs import reachable
from fastmsm.likelihood.layouts import with_constant_hazards, with_propagator
from fastmsm.model.rates import Rates

LOG_TOO_LARGE = 200.0  # a log hazard; the forward equation goes little further
LOG_INSTANT = 45.0  # a log cumulative hazard, whose inverse is lost in rounding


class StandIn(NamedTuple):
    layout: Layout
    phi: Floats
    hazard: Ints  # by hazard that was added: the one that it stands for
    shorter: Floats  # 2 x states: a true stay over the stand-in's, at the start and at the end


@np.errstate(all="ignore")
def stand_in(layout: Layout, phi: Floats, z: Floats, start: float, end: float) -> StandIn | None:
    """For one row. None unless people leave at once, in the same proportions throughout."""
    rates, k = Rates.of(layout, phi, z.repeat(2, axis=1)), layout.n_states
    logs = rates.log_hazards(np.array([np.nextafter(start, end), end]))[:, layout.hazard]
    own = layout.source == np.arange(k)[:, None]
    totals = special.logsumexp(np.where(own, logs[:, None], -np.inf), axis=2)
    level, is_instant = LOG_INSTANT - np.log(end - start), totals[1] > LOG_TOO_LARGE
    edges = is_instant[layout.source]
    shares = (logs - totals[:, layout.source])[:, edges]
    reach = reachable(k, zip(layout.source[edges], layout.target[edges], strict=True))
    is_steady = (abs(np.diff(np.exp(shares), axis=0)) < 1e-10).all()
    # Of huge logs, rounding leaves no proportions: one hazard must then be far above the others.
    rivals = (logs > totals[:, layout.source] * (1 - 1e-12) - LOG_INSTANT) @ own.T.astype(int)
    is_steady &= not ((rivals > 1) & (totals > 1e6)).any()
    if not is_steady or (totals[0, is_instant] < level).any() or (reach & reach.T).sum() > k:
        return None
    ends = layout.source[edges], layout.target[edges], layout.landing[edges]
    added = list(zip(*ends, range(len(phi), len(phi) + edges.sum()), strict=True))
    others = {n: getattr(layout, n)[~edges] for n in ("source", "target", "landing", "hazard")}
    longer = with_constant_hazards(replace(layout, n_phi=len(phi) + len(added), **others), added)
    return StandIn(
        with_propagator(longer),
        np.append(phi, np.maximum(level + shares[0], -1e4)),
        layout.hazard[edges],
        np.where(is_instant, np.exp(level - totals), 1),
    )
