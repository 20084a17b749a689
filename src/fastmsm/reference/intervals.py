"""Carry vectors over intervals: split them at the cuts, and call the layout's propagator."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fastmsm._kernels.interface import Floats, Layout, Positions, Propagator
from fastmsm.reference.batches import Batch, Poll, diagonals, identities, reachable
from fastmsm.reference.convolution import by_convolution
from fastmsm.reference.exponential import by_exponential
from fastmsm.reference.kolmogorov import by_kolmogorov
from fastmsm.reference.rates import Rates, off_diagonal

PROPAGATORS = {
    Propagator.CONSTANT: by_exponential,
    Propagator.CLOCK: by_exponential,
    Propagator.CONVOLUTION: by_convolution,
    Propagator.KOLMOGOROV: by_kolmogorov,
}
BATCH_ENTRIES = 2**18  # matrix entries in one call: bounds the memory and the time between polls


@dataclass(frozen=True)
class Pieces:
    """The parts of some intervals that lie between the same two cuts."""

    rows: Positions
    rates: Rates
    start: Floats
    end: Floats


def split_at_cuts(rates: Rates, start: Floats, end: Floats) -> Iterator[Pieces]:
    """The pieces of positive length, earliest first."""
    for low, high in pairwise([-np.inf, *rates.layout.cuts, np.inf]):
        since, until = np.maximum(start, low), np.minimum(end, high)
        while (rows := np.flatnonzero(since < until)).size:
            some = rates[rows].between(low, high)
            stop = np.minimum(some.next_break(since[rows]), until[rows])
            yield Pieces(rows, some.settled((since[rows] + stop) / 2), since[rows], stop)
            since[rows] = stop


class Carrier:
    """Answers batches, and counts the integrals that missed their tolerance on the way."""

    def __init__(self, layout: Layout, poll: Poll) -> None:
        self.layout = layout
        self.poll = poll
        self.missed = 0

    def carry(self, batch: Batch) -> Floats:
        """`left @ P(start, end) @ right`; NaN where the parameters have no meaning."""
        layout = self.layout
        left, values = batch.left.copy(), batch.left @ batch.right
        values[~batch.rates.defined] = np.nan
        end = np.where(batch.rates.defined, batch.end, batch.start)
        for pieces in split_at_cuts(batch.rates, batch.start, end):
            rows = pieces.rows
            part = Batch(pieces.rates, pieces.start, pieces.end, left[rows], batch.right[rows])
            last = pieces.end == end[rows]
            values[rows[last]] = self._within_cuts(part[last])
            if not last.all():
                part = part[~last]
                moves = off_diagonal(layout, np.ones((1, layout.n_hazards)), layout.target)
                of_use = diagonals((reachable(moves) @ part.right).sum(axis=2) > 0)
                onward = Batch(part.rates, part.start, part.end, part.left, of_use)
                left[rows[~last]] = self._within_cuts(onward)
        return values

    def matrices(self, rates: Rates, start: Floats, end: Floats) -> Floats:
        whole = identities(len(start), self.layout.n_states)
        return self.carry(Batch(rates, start, end, whole, whole))

    def _within_cuts(self, batch: Batch) -> Floats:
        values = np.empty((len(batch), batch.left.shape[1], batch.right.shape[2]))
        size = max(BATCH_ENTRIES // self.layout.n_states**2, 1)
        for first in range(0, len(batch), size):
            self.poll()
            rows = slice(first, first + size)
            values[rows], missed = PROPAGATORS[self.layout.propagator](batch[rows], self.poll)
            self.missed += missed
        return values
