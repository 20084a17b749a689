"""A layout's exits by state and by clock, as plain lists for `exits.pxd`."""

from __future__ import annotations

from typing import NamedTuple

from fastmsm._kernels.interface import Layout
from fastmsm._kernels.plan import plan_for


class Clock(NamedTuple):
    """A state's exits on one clock."""

    edges: list[int]  # numbered as in `Plan`
    singular: bool
    breaks: dict[float, int]  # in order of time: the lowest derivative of a hazard that jumps


class StayPlan:
    """What the semi-Markov kernel needs besides the layout's `Plan`."""

    def __init__(self, layout: Layout, forecasts: bool = False) -> None:
        self.graph = graph = plan_for(layout)
        self.has_cycle = len(graph.group_first) <= layout.n_states
        if self.has_cycle and not forecasts:
            raise ValueError("clocks that restart can't be followed unseen around a cycle")
        self.order = graph.state_at
        exits = [range(*graph.first_out[s : s + 2]) for s in range(layout.n_states)]
        self.most_exits = max(map(len, exits))
        self.stay = [self._clock(layout, edges, True) for edges in exits]
        self.age = [self._clock(layout, edges, False) for edges in exits]
        targets = [{graph.target[edge] for edge in edges} for edges in exits]
        self.drain = [min(to) if len(to) == 1 and not exits[min(to)] else -1 for to in targets]
        if forecasts:  # they need to know when people move
            self.drain = [-1] * layout.n_states

    def _clock(self, layout: Layout, exits: range, restarts: bool) -> Clock:
        edges = [e for e in exits if layout.restarts[self.graph.hazard[e]] == restarts]
        hazards = [self.graph.hazard[e] for e in edges]
        # At a knot, the hazard's second derivative jumps.
        breaks = {time: 2 for h in hazards for time in layout.families[h].breaks}
        breaks |= {float(ends[h]): 0 for h in hazards for ends in (layout.opens, layout.closes)}
        least = 0 if restarts else -float("inf")
        return Clock(
            edges,
            any(layout.families[h].singular for h in hazards),
            {time: breaks[time] for time in sorted(breaks) if least < time < float("inf")},
        )
