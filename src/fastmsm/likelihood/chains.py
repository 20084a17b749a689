"""What every design needs to make its chains (see `_kernels.interface`) and carry them."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Chains, Ending, Floats, Ints, Layout, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.threads import kernel_for

_TREE_SIZE = 48  # every path pays for its whole tree, so big trees are split
_NO_ENTRIES = np.empty((0, 3), dtype=np.int32)


def initial_states(tally: Floats) -> list[int]:
    """The states whose first-visit probabilities are parameters, led by the one with the rest."""
    possible, shares = np.flatnonzero(tally[0]), tally[1]
    if len(possible) < 2:
        return []
    # The first state is the natural one to leave unnamed, unless it is rare.
    rest = possible[0] if shares[possible[0]] >= 0.1 * shares.max() else shares.argmax()
    return [int(rest), *(int(r) for r in possible if r != rest)]


def constant(value: float, count: int, dtype: type = np.int32) -> Any:
    return np.broadcast_to(np.array(value, dtype=dtype), count)


def one_step_chains(table: Floats, first: Ints, weight: Floats, **by_step: Any) -> Chains:
    """Chains of one step each, which by default is a plain visit."""
    n = len(weight)
    plain = {
        "entries": _NO_ENTRIES,
        "given": constant(-1, n),
        "ending": constant(Ending.VISIT, n),
    }
    offsets = np.arange(n + 1, dtype=np.int32)
    return Chains(table=table, offsets=offsets, first=first, weight=weight, **(plain | by_step))


def carried(
    layout: Layout, engine: str, phi: Floats, initial: Floats, start: Floats, end: Floats, z: Floats
) -> Floats:
    """`Kernel.propagate`, which must meet its tolerance."""
    arrays = (np.ascontiguousarray(a, dtype=float) for a in (initial, start, end, z))
    with kernel_for(layout, engine) as kernel:
        chances, missed = kernel.propagate(phi, *arrays)
    require_tolerance(missed)
    return np.maximum(chances, 0)


def require_tolerance(missed: int) -> None:
    if missed:
        raise ModelError(
            f"{missed} integrals behind the expected counts missed their tolerance at these "
            "estimates. Bound or fix the parameters that have run to extremes, and fit again."
        )


def beginnings(chains: Chains, which: Positions, n_steps: Positions) -> Chains:
    """The first steps of some chains, which may repeat."""
    offsets = np.append(0, np.cumsum(n_steps)).astype(np.int32)
    steps = np.repeat(chains.offsets[which] - offsets[:-1], n_steps) + np.arange(offsets[-1])
    first, weight = chains.first[which], chains.weight[which]
    return chains.with_steps(steps, offsets=offsets, first=first, weight=weight)


def path_groups(paths: list[tuple[int, ...]]) -> Iterator[range]:
    """Runs of the sorted paths whose trees are small."""
    first, nodes = 0, set[tuple[int, ...]]()
    for i, path in enumerate(paths):
        own = {path[:n] for n in range(1, len(path) + 1)}
        if len(nodes | own) > max(_TREE_SIZE, 2 * len(path)) and i > first:
            yield range(first, i)
            first, nodes = i, set()
        nodes |= own
    yield range(first, len(paths))
