"""Quadrature nodes for the E-step, with the expected moves and time at each.

With a the forward vector at a time and b the backward vector, state i holds a[i] b[i] people, and
a[i] h b[j] of them move along an edge from i to j. A panel of Gauss-Legendre nodes is halved until
its moves explain the change in who is where, and it integrates the hazards and time rightly.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Layout, Positions
from fastmsm.reference.intervals import Carrier, Pieces
from fastmsm.reference.rates import EARLIEST, quiet_until

N_NODES = 15  # odd, so that the middle node gives the vectors at which a panel is halved
TOLERANCE = 1e-10
SMALLEST = 1e-280  # a cumulative hazard near underflow has no relative accuracy
MOST_HALVINGS = 48
MOST_PANELS = 500  # of one piece, at one depth
QUIET = 1e-12  # the share of the hazards just after time 0 that gets no nodes

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(N_NODES)
POINTS, WEIGHTS = (_POINTS + 1) / 2, _WEIGHTS / 2


class Nodes(NamedTuple):
    step: Positions
    time: Floats
    moves: Floats  # nodes x hazards
    load: Floats  # nodes x hazards
    stay: Floats  # nodes x states


def by_hazard(layout: Layout, by_edge: Floats) -> Floats:
    return by_edge @ np.eye(layout.n_hazards)[layout.hazard]


def lay_nodes(
    carrier: Carrier, pieces: Pieces, forward: Floats, backward: Floats
) -> Iterator[Nodes]:
    """Nodes for pieces, from forward vectors at their starts and backward ones at their ends."""
    layout, rates = carrier.layout, pieces.rates
    in_logs = rates.singular  # then hazards of any shape are smooth, not only these
    piece, low, high = np.arange(len(pieces.rows)), pieces.start.copy(), pieces.end
    if in_logs and (zero := low == 0).any():
        low[zero] = quiet_until(rates[zero], high[zero], QUIET)
        carrier.missed += int((low[zero] == EARLIEST).sum())
        early = carrier.matrices(rates[zero], pieces.start[zero], low[zero])
        forward = forward.copy()
        forward[zero] = np.einsum("ni,nij->nj", forward[zero], early)

    length = pieces.end - pieces.start
    cumulative = rates.cumulative(pieces.start, length)
    for halvings in range(MOST_HALVINGS + 1):
        time, weight = _rule(low, high, in_logs)
        ahead, behind = _vectors(carrier, pieces, piece, low, time, high, forward, backward)
        hazards = rates[np.repeat(piece, N_NODES)].values(time.ravel()).reshape(*time.shape, -1)
        exposure = hazards * weight[:, :, None]
        held = ahead * behind
        at_risk = ahead[:, 1:-1, layout.source] * exposure[:, :, layout.hazard]
        moves = at_risk * behind[:, 1:-1, layout.target]
        load = at_risk * behind[:, 1:-1, layout.source]

        error = np.abs(exposure.sum(axis=1) - rates[piece].cumulative(low, high - low))
        rough = (error > TOLERANCE * cumulative[piece] + SMALLEST).any(axis=1)
        rough |= np.abs(weight.sum(axis=1) - (high - low)) > TOLERANCE * length[piece]
        rough |= _unbalanced(layout, held, moves)
        middle = time[:, N_NODES // 2]
        stuck = (middle <= low) | (middle >= high) | (np.bincount(piece)[piece] > MOST_PANELS)
        stuck |= halvings == MOST_HALVINGS
        carrier.missed += len(np.unique(piece[rough & stuck]))
        rough &= ~stuck

        parts = (
            by_hazard(layout, moves),
            by_hazard(layout, load),
            held[:, 1:-1] * weight[..., None],
        )
        yield Nodes(
            np.repeat(pieces.rows[piece[~rough]], N_NODES),
            time[~rough].ravel(),
            *(part[~rough].reshape(-1, part.shape[2]) for part in parts),
        )
        if not rough.any():
            return
        piece = np.tile(piece[rough], 2)
        low, high = np.append(low[rough], middle[rough]), np.append(middle[rough], high[rough])
        forward = np.vstack([forward[rough], ahead[rough, N_NODES // 2 + 1]])
        backward = np.vstack([behind[rough, N_NODES // 2 + 1], backward[rough]])


def _rule(low: Floats, high: Floats, in_logs: bool) -> tuple[Floats, Floats]:
    """Times and weights, panels x nodes."""
    low, length = low[:, None], (high - low)[:, None]
    if not in_logs:
        return low + length * POINTS, length * WEIGHTS
    span = np.log1p(length / low)
    time = np.minimum(low * np.exp(span * POINTS), high[:, None])
    return time, time * span * WEIGHTS


def _vectors(
    carrier: Carrier,
    pieces: Pieces,
    piece: Positions,
    low: Floats,
    time: Floats,
    high: Floats,
    forward: Floats,
    backward: Floats,
) -> tuple[Floats, Floats]:
    """The forward and backward vectors at each panel's start, nodes and end."""
    stops = np.column_stack([low, time, high])
    rates = pieces.rates[np.repeat(piece, N_NODES + 1)]
    hops = carrier.matrices(rates, stops[:, :-1].ravel(), stops[:, 1:].ravel())
    hops = hops.reshape(len(piece), N_NODES + 1, *hops.shape[1:])
    ahead, behind = [forward], [backward]
    for hop in range(N_NODES + 1):
        ahead.append(np.einsum("ni,nij->nj", ahead[-1], hops[:, hop]))
        behind.append(np.einsum("nij,nj->ni", hops[:, -1 - hop], behind[-1]))
    return np.stack(ahead, axis=1), np.stack(behind[::-1], axis=1)


def _unbalanced(layout: Layout, held: Floats, moves: Floats) -> Flags:
    """The panels whose moves don't explain the change in who is where, or when it came."""
    states = np.eye(layout.n_states)
    arrivals = moves @ (states[layout.target] - states[layout.source])
    in_amount = held[:, -1] - held[:, 0] - arrivals.sum(axis=1)
    # Integration by parts. On a round trip, the errors at the two ends cancel in the amount.
    in_timing = held[:, -1] - WEIGHTS @ held[:, 1:-1] - POINTS @ arrivals
    size = np.abs(held).max(axis=1).sum(axis=1) + np.abs(moves).sum(axis=(1, 2))
    return np.asarray((np.abs(in_amount) + np.abs(in_timing)).max(axis=1) > TOLERANCE * size)
