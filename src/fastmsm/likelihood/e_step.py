"""The E-step of a whole study, boiled down chunk by chunk to what the M-step needs.

Q is the expected log-likelihood of the full histories, those of people who were kept out of the
data included. Everything about it here is a sum over chunks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial, reduce, singledispatch
from operator import add, attrgetter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from fastmsm._kernels.collapse import distinct_rows
from fastmsm._kernels.interface import (
    Chains,
    Expectation,
    Flags,
    Floats,
    Hazards,
    Kernel,
    Layout,
    Positions,
    Propagator,
)
from fastmsm.errors import ModelError
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.likelihood.packing import slices
from fastmsm.likelihood.threads import kernel_for, twin

Result = TypeVar("Result")

NODE_BYTES = 2**27  # kept between the E-step and the M-step
_SLICE = 4096  # steps times hazards: at some 100 nodes a step, 20 MB while they are summed


@singledispatch
def on_parts(objective: Objective, question: Callable[[Any], Result]) -> list[Result]:
    """`question` of each part of the data, where it is kept. Data in memory are one part."""
    return [question(objective)]


def has_e_step(objective: Objective) -> bool:
    """Whether its unseen histories can be filled in."""
    is_markov = objective.parameters.model.is_markov
    return is_markov and all(on_parts(objective, attrgetter("sums_chains")))


def require_e_step(objective: Objective, what: str, way_out: str) -> None:
    """Refuse `what` where there is none."""
    if not objective.parameters.model.is_markov:
        raise ModelError(f"{what} can't be used with reset=, phases= or stayers=. {way_out}")
    if reason := max(on_parts(objective, attrgetter("no_e_step"))):
        raise ModelError(f"{what} can't be used {reason}. {way_out}")


class Surrogate(NamedTuple):
    """A part of Q, as its gain since the E-step, and its derivatives."""

    gain: float
    gradient: Floats
    information: Floats

    def plus(self, other: Surrogate) -> Surrogate:
        return Surrogate(*map(add, self, other))


class Nodes(NamedTuple):
    """Some hazards' expected moves and load, at times and covariates."""

    hazards: Positions
    time: Floats
    z: Floats  # covariate columns x nodes
    # These hazards x nodes.
    before: Floats  # the hazard at the E-step
    moves: Floats
    load: Floats


@dataclass(frozen=True, eq=False)
class Completed:
    """The data with the unseen filled in."""

    moves: Floats  # by hazard
    load: Floats  # by hazard: the time at risk times the hazard
    counts: Floats  # by phi: the events behind each probability
    missed: int
    regressed: Surrogate  # by phi, at the E-step: the part of the hazards that are regressed
    nodes: list[Nodes] | None  # of those hazards; None if they would take too much memory

    def __add__(self, other: Completed) -> Completed:
        return Completed(
            self.moves + other.moves,
            self.load + other.load,
            self.counts + other.counts,
            self.missed + other.missed,
            self.regressed.plus(other.regressed),
            None if self.nodes is None or other.nodes is None else self.nodes + other.nodes,
        )


class EStep:
    """`regressed` marks the hazards of `layout` for which totals are not enough."""

    def __init__(self, layout: Layout, regressed: Flags, engine: str) -> None:
        self.layout, self.engine = layout, engine
        shapeless = np.array([f.rate_is_factor and not f.shapes for f in layout.families])
        self._shaped = np.flatnonzero(regressed & ~shapeless)
        # Without a shape, the new hazard over the old is the same at all times in its window. So
        # one node at any of them stands for all that have its covariates.
        times = np.minimum(layout.closes, layout.cuts.max(initial=0) + 1)
        self._shapeless = {
            time: np.flatnonzero(regressed & shapeless & (times == time))
            for time in np.unique(times[regressed & shapeless])
        }
        self._terms = [np.array(layout.terms(h), np.int32) for h in range(layout.n_hazards)]

    def __call__(self, objective: Objective, phi: Floats) -> Completed:
        n_bytes = NODE_BYTES if isinstance(objective, LocalObjective) else 0  # only sums travel
        return reduce(add, on_parts(objective, partial(self._of_part, phi, n_bytes)))

    def _of_part(self, phi: Floats, n_bytes: int, objective: LocalObjective) -> Completed:
        n_steps = sum(len(chunk.start) for block in objective.blocks for chunk in block.chunks)
        constant = self.layout.propagator is Propagator.CONSTANT
        size = _SLICE * (64 if constant else 1) // self.layout.n_hazards

        def of_chunk(kernel: Kernel, chunk: Chains) -> Completed:
            # Each chunk has its own allowance, so the outcome does not depend on threads.
            room, parts = n_bytes * len(chunk.start) / n_steps, []
            for chains in slices(chunk, size):
                parts.append(self._of_slice(kernel, chains, phi, room))
                kept = parts[-1].nodes
                room = -1 if kept is None else room - _bytes(kept)
            return reduce(add, parts)

        return reduce(add, (part for block in objective.each_chunk(of_chunk) for part in block))

    def regressed_at(self, nodes: list[Nodes], phi: Floats) -> Surrogate:
        """The regressed hazards' part of Q, at new parameters."""
        with kernel_for(self.layout, self.engine) as kernel:
            parts = (self._sums(at, kernel.hazards(phi, at.time, at.z), phi) for at in nodes)
            return reduce(Surrogate.plus, parts, self._nothing())

    def _of_slice(self, kernel: Kernel, chains: Chains, phi: Floats, room: float) -> Completed:
        found = kernel.expect(chains, phi, True)
        total, nodes = self._nothing(), []
        for which, time, z, moves, load in self._laid_out(found, chains.z):
            hazards = kernel.hazards(phi, time, z)
            before = _rows(hazards.value, which)
            before[before == np.inf] = 0  # a node whose time underflowed to 0 is passed over
            nodes.append(Nodes(which, time, z, before, moves, load))
            total = total.plus(self._sums(nodes[-1], hazards, phi))
        moves, load = (np.einsum("nh->h", part) for part in (found.moves, found.node_load))
        kept = nodes if _bytes(nodes) <= room else None
        return Completed(moves, load, found.counts, found.missed, total, kept)

    def _laid_out(
        self, found: Expectation, z: Floats
    ) -> Iterator[tuple[Positions, Floats, Floats, Floats, Floats]]:
        """Groups of hazards, each with the time, z, moves and load of its nodes."""
        if self._shaped.size:
            moves, load = (
                _rows(part, self._shaped) for part in (found.node_moves, found.node_load)
            )
            yield self._shaped, found.node_time.copy(), z.take(found.node_step, axis=1), moves, load
        if self._shapeless:
            examples, pattern = distinct_rows(z.view(np.uint64))
            n, of_node = len(examples), pattern[found.node_step]
            for time, which in self._shapeless.items():
                moves = np.array([np.bincount(pattern, found.moves[:, h], n) for h in which], float)
                load = np.array(
                    [np.bincount(of_node, found.node_load[:, h], n) for h in which], float
                )
                yield which, np.full(n, time), z.take(examples, axis=1), moves, load

    def _nothing(self) -> Surrogate:
        return Surrogate(0.0, np.zeros(self.layout.n_phi), np.zeros((self.layout.n_phi,) * 2))

    def _sums(self, nodes: Nodes, hazards: Hazards, phi: Floats) -> Surrogate:
        regression = twin("regression", self.engine)
        gain, gradient, information = self._nothing()
        for i, hazard in enumerate(nodes.hazards.tolist()):
            slots, value, column = self._terms[hazard].T
            own = nodes.before[i], nodes.moves[i], nodes.load[i], nodes.z
            part = regression.poisson_sums(hazards, hazard, *own, self._terms[hazard][:, 1:].copy())
            # An effect on a positive value is one on its log.
            on_log = (value >= 0) & (column >= 0) & self.layout.is_positive[hazard, value]
            scale = np.where(on_log, phi[self.layout.slots[hazard, value]], 1)
            gain += part[0]
            np.add.at(gradient, slots, part[1] * scale)
            np.add.at(information, (slots[:, None], slots), part[2] * np.outer(scale, scale))
        return Surrogate(gain, gradient, information)


def _rows(by_node: Floats, which: Positions) -> Floats:
    return np.array([by_node[:, h] for h in which])


def _bytes(nodes: list[Nodes]) -> int:
    return sum(array.nbytes for some in nodes for array in some)
