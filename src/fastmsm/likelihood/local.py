"""The objective of a study that is in this process's memory."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Self, TypeVar

import numpy as np

from fastmsm._kernels.interface import (
    Chains,
    Floats,
    Ints,
    Kernel,
    Layout,
    Order,
    Propagator,
    Score,
)
from fastmsm.likelihood.chains import initial_states
from fastmsm.likelihood.moments import Moments
from fastmsm.likelihood.objective import Objective, add_scores
from fastmsm.likelihood.packing import pack
from fastmsm.likelihood.threads import in_order, kernel_for
from fastmsm.model.parameters import Parameters
from fastmsm.studies.base import Records
from fastmsm.studies.design import Strand

Result = TypeVar("Result")

_WORTH_THREADS = 20_000  # steps times points: about a millisecond, against 0.2 ms to start a pool


@dataclass(frozen=True, eq=False)
class Block:
    """A strand, packed. `place` and `unit` are by chain of the strand."""

    layout: Layout
    chunks: list[Chains]
    place: Ints
    unit: Ints
    states: list[int]

    @classmethod
    def of(cls, strand: Strand, threads: int) -> Block:
        layout, chains = strand.layout, strand.chains
        timeless = layout.propagator is Propagator.CONSTANT and not layout.cuts.size
        if timeless and chains.start.any():  # only lengths matter, and more of them are equal
            # To 13 digits, or the rounding in the times would tell equal lengths apart.
            fraction, power = np.frexp(chains.end - chains.start)
            length = np.ldexp(np.rint(fraction * 2.0**43), power - 43)
            entered = None if chains.entered is None else chains.entered - chains.start
            chains = replace(chains, start=np.zeros(len(length)), end=length, entered=entered)
        return cls(layout, *pack(chains, threads), strand.unit, strand.states)

    def reweighted(self, weight: Floats) -> Block:
        ends = np.cumsum([len(chunk.first) for chunk in self.chunks])
        by_chain = np.bincount(self.place, weight[self.unit], ends[-1]).astype(float)
        totals = np.split(by_chain, ends[:-1])
        chunks = [replace(c, weight=w) for c, w in zip(self.chunks, totals, strict=True)]
        return replace(self, chunks=chunks)


class LocalObjective(Objective):
    """Design arrays, built once, and the kernel calls that sum over them."""

    sums_chains = True  # so that the E-step can fill in their histories
    no_e_step = ""  # if it can't, the end of "E-M can't be used ..."

    def __init__(
        self,
        records: Records,
        engine: str = "compiled",
        threads: int = 1,
        parameters: Parameters | None = None,
    ) -> None:
        self.records, self.engine, self.threads = records, engine, threads
        self.parameters = parameters or Parameters(
            records.model, records.coding, initial_states(records.initial_tally())
        )
        self.weight, self.facts = records.weight, records.facts
        self.n_people, self.n_units = self.facts.n_people, len(self.weight)
        self.blocks = [Block.of(strand, threads) for strand in records.strands(self.parameters)]

    def using(self, engine: str, threads: int) -> Self:
        """The same data on another engine or number of threads."""
        other = copy.copy(self)
        other.engine, other.threads = engine, threads
        return other

    def reweighted(self, weight: Floats) -> Self:
        """The same data with new weights for the units. The moments stay, to keep the scaling."""
        other = copy.copy(self)
        other.weight, other.n_people = weight, float(weight.sum())
        other.blocks = [block.reweighted(weight) for block in self.blocks]
        return other

    @cached_property
    def moments(self) -> Moments:  # type: ignore[override]
        chunks = [chunk for block in self.blocks for chunk in block.chunks]
        return reduce(add, in_order(Moments.of, chunks, self._threads_for(1)))

    @property
    def n_steps(self) -> int:
        return sum(len(chunk.start) for block in self.blocks for chunk in block.chunks)

    def _threads_for(self, n_points: int) -> int:
        if self.threads == 1 or self.engine != "compiled":
            return 1
        slow = any(block.layout.propagator is Propagator.KOLMOGOROV for block in self.blocks)
        steps = self.n_steps * (1 if self.parameters.model.is_markov else 10)
        return self.threads if steps * n_points * (1 + 7 * slow) > _WORTH_THREADS else 1

    def each_chunk(self, call: Callable[[Kernel, Chains], Result]) -> list[list[Result]]:
        """`call` on each chunk of each block."""

        def run(task: tuple[Layout, Chains]) -> Result:
            with kernel_for(task[0], self.engine) as kernel:
                return call(kernel, task[1])

        tasks = [(block.layout, chunk) for block in self.blocks for chunk in block.chunks]
        results = iter(in_order(run, tasks, self._threads_for(1)))
        return [[next(results) for _ in block.chunks] for block in self.blocks]

    def sum_scores(self, phi: Floats, order: Order) -> Score:
        def run(task: tuple[Layout, Chains, Floats]) -> Score:
            with kernel_for(task[0], self.engine) as kernel:
                return kernel.score(task[1], task[2], order)

        chunks = [(block.layout, chunk) for block in self.blocks for chunk in block.chunks]
        threads = self._threads_for(len(phi))
        if threads == len(chunks) == 1:
            return run((*chunks[0], phi))
        if len(chunks) >= 4 * threads or threads == 1 or len(phi) == 1:
            return add_scores(in_order(run, [(*chunk, phi) for chunk in chunks], threads))
        # Too few chunks to go round, so the points are shared out too.
        shares = np.array_split(phi, min(threads, len(phi)))
        scores = in_order(run, [(*chunk, share) for share in shares for chunk in chunks], threads)
        sums = [add_scores(scores[i : i + len(chunks)]) for i in range(0, len(scores), len(chunks))]
        loglik, gradient, information, missed = zip(*sums, strict=True)
        return Score(np.hstack(loglik), np.vstack(gradient), information[0], np.hstack(missed))

    def unit_scores(self, x: Floats) -> Floats:
        """units x parameters: the gradient of each unit's log-likelihood, unweighted."""
        phi = self.parameters.to_phi(x)
        parts = self.each_chunk(lambda k, chunk: k.contributions(chunk, phi, Order.GRADIENT).scores)
        scores = np.zeros((self.n_units, len(phi)))
        for block, by_chunk in zip(self.blocks, parts, strict=True):
            np.add.at(scores, block.unit, np.vstack(by_chunk)[block.place])
        return self.parameters.pull_back(x, scores)
