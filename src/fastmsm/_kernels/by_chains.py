"""The rest of a kernel, for one that knows only the likelihood of chains."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fastmsm._kernels.interface import (
    Chains,
    Contributions,
    Ending,
    Expectation,
    Floats,
    Hazards,
    Kernel,
    Layout,
    Order,
    Probabilities,
    Propagator,
)
from fastmsm.errors import ModelError


def markov_twin(layout: Layout) -> Layout:
    """The same hazards, all on the study's clock."""
    return replace(layout, propagator=Propagator.KOLMOGOROV, restarts=layout.restarts & False)


class ChainKernel:
    """Those whom `propagate` carries have just entered. `hazards` are each on their own clock."""

    def __init__(self, layout: Layout, markov: Kernel) -> None:
        self._n_states, self._markov = layout.n_states, markov

    def contributions(self, chains: Chains, phi: Floats, order: Order) -> Contributions:
        raise NotImplementedError

    def expect(self, chains: Chains, phi: Floats, nodes: bool) -> Expectation:
        raise ModelError(
            "The E-step needs states without memory, and reset= gives them one. Fit by the default "
            "method, and see time_in_states() and expected_entries() for what the model expects."
        )

    def hazards(self, phi: Floats, time: Floats, z: Floats) -> Hazards:
        return self._markov.hazards(phi, time, z)

    def propagate(
        self, phi: Floats, initial: Floats, start: Floats, end: Floats, z: Floats
    ) -> Probabilities:
        n, k = initial.shape
        row, state = np.divmod(np.arange(n * k, dtype=np.int32), k)
        chains = Chains(
            table=np.vstack([np.eye(k), initial]),
            entries=np.empty((0, 3), np.int32),
            offsets=np.arange(n * k + 1, dtype=np.int32),
            first=row + k,
            weight=np.ones(n * k),
            start=start[row],
            end=end[row],
            outcome=state,
            given=np.full(n * k, -1, np.int32),
            ending=np.full(n * k, Ending.VISIT, np.int32),
            z=z.take(row, axis=1),
        )
        found = self.contributions(chains, phi, Order.VALUE)
        return Probabilities(np.exp(found.loglik).reshape(n, k), found.missed)

    def matrices(self, phi: Floats, start: Floats, end: Floats, z: Floats) -> Probabilities:
        k = self._n_states
        row, state = np.divmod(np.arange(len(start) * k), k)
        found = self.propagate(phi, np.eye(k)[state], start[row], end[row], z.take(row, axis=1))
        return Probabilities(found.values.reshape(-1, k, k), found.missed)
