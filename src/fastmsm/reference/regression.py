"""The twin of `_kernels.regression`, which describes the arguments."""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import Floats, Hazards, Ints


def poisson_sums(
    hazards: Hazards,
    hazard: int,
    before: Floats,
    moves: Floats,
    load: Floats,
    z: Floats,
    terms: Ints,
) -> tuple[float, Floats, Floats]:
    """The sum over nodes of `moves * log(r) - load * (r - 1)`, its gradient and its information."""
    used = (before > 0) & ((moves != 0) | (load != 0))
    by_slot = np.vstack([hazards.slopes[:, used, hazard], np.ones(used.sum())])
    moves, load = moves[used], load[used]
    with np.errstate(all="ignore"):
        ratio = hazards.value[used, hazard] / before[used]
        slopes = by_slot[terms[:, 0]] * np.vstack([z[:, used], by_slot[-1]])[terms[:, 1]]
        gain = moves @ np.log(np.where(moves != 0, ratio, 1)) - load @ (ratio - 1)
        return float(gain), slopes @ (moves - load * ratio), (slopes * load * ratio) @ slopes.T
