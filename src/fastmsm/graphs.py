"""Which states can be reached from which."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray


def reachable(n_states: int, edges: Iterable[tuple[int, int]]) -> NDArray[np.bool_]:
    """[r, s] is true where s can be reached from r in any number of moves, none included."""
    reach = np.eye(n_states, dtype=bool)
    for source, target in edges:
        reach[source, target] = True
    for via in range(n_states):
        reach |= reach[:, via, None] & reach[via]
    return reach
