"""What every propagator works on, and the sharing of work between equal rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Positions
from fastmsm.model.rates import Rates

Poll = Callable[[], None]


@dataclass(frozen=True)
class Batch:
    """A request for `left[i] @ P(start[i], end[i]) @ right[i]`, with no negative entries.

    The two sides say which parts of P are wanted, so that the others need not be computed.
    """

    rates: Rates
    start: Floats
    end: Floats
    left: Floats  # rows x any number x states
    right: Floats  # rows x states x any number

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, rows: Positions | Flags | slice) -> Batch:
        return Batch(
            self.rates[rows], self.start[rows], self.end[rows], self.left[rows], self.right[rows]
        )

    def distinct(self, *also: Floats) -> tuple[Positions, Positions]:
        """Rows that differ in their interval, hazards or `also`, and each row's place in them."""
        parts = (self.start, self.end, self.rates.arguments, self.rates.log_factor, *also)
        keys = np.ascontiguousarray(np.hstack([part.reshape(len(self), -1) for part in parts]))
        as_bytes = keys.view(np.dtype((np.void, keys.shape[1] * keys.itemsize))).ravel()
        _, rows, place = np.unique(as_bytes, return_index=True, return_inverse=True)
        return rows, place


def identities(rows: int, size: int) -> Floats:
    return np.broadcast_to(np.eye(size), (rows, size, size))


def diagonals(vectors: Floats | Flags) -> Floats:
    return vectors[:, :, None] * np.eye(vectors.shape[1])


def reachable(moves: Floats) -> Flags:
    """Which states lead to which, by any number of the positive entries of (stacked) `moves`."""
    size = moves.shape[-1]
    reach: Flags = (moves > 0) | np.eye(size, dtype=bool)
    for _ in range((size - 1).bit_length()):
        reach = reach.astype(float) @ reach.astype(float) > 0
    return reach
