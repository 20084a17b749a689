"""The `Kernel` protocol, assembled from the other modules of this package.

Infinities and NaNs are part of the arithmetic here (the log of an impossible record, a branch of
`np.where` that is not taken), and are dealt with where they arise. So NumPy is told not to warn.
"""

from __future__ import annotations

import numpy as np

from fastmsm._kernels.interface import (
    Chains,
    Contributions,
    Ending,
    Expectation,
    Floats,
    Hazards,
    Layout,
    Order,
    Probabilities,
    Score,
)
from fastmsm.model.rates import Rates
from fastmsm.reference.batches import Batch, Poll, identities
from fastmsm.reference.chains import logliks, select
from fastmsm.reference.expectation import expect
from fastmsm.reference.gradients import hazards_with_slopes, scores
from fastmsm.reference.intervals import Carrier


class Kernel:
    """One layout's computations. `fastmsm._kernels.interface.Kernel` describes each method."""

    def __init__(self, layout: Layout, poll: Poll | None = None) -> None:
        self.layout = layout
        self.poll: Poll = poll or (lambda: None)

    def score(self, chains: Chains, points: Floats, order: Order) -> Score:
        chains = select(chains, chains.weight != 0)
        loglik, gradient = np.zeros(len(points)), np.zeros(points.shape)
        information = np.zeros((self.layout.n_phi, self.layout.n_phi))
        missed = np.zeros(len(points), dtype=np.int32)
        for point, phi in enumerate(points):
            each, each_score, missed[point] = self.contributions(chains, phi, order)
            with np.errstate(all="ignore"):
                possible = np.isfinite(each).all()
                loglik[point] = (chains.weight * each).sum() if possible else -np.inf
                gradient[point] = chains.weight @ each_score
                if point == 0 and order >= Order.INFORMATION:
                    information = (each_score.T * chains.weight) @ each_score
        return Score(loglik, gradient, information, missed)

    def contributions(self, chains: Chains, phi: Floats, order: Order) -> Contributions:
        carrier = Carrier(self.layout, self.poll)
        with np.errstate(all="ignore"):
            loglik, moved = logliks(carrier, chains, phi), chains.ending & Ending.MOVE > 0
            if moved.any():  # the chance that such a hazard multiplies is past its cap
                hazards = Rates.of(self.layout, phi, chains.z[:, moved]).values(chains.end[moved])
                carrier.missed += int((hazards > 1e250).any())
            each_score, possible = np.zeros((len(loglik), len(phi))), np.isfinite(loglik)
            if order >= Order.GRADIENT and possible.any():
                each_score[possible] = scores(carrier, select(chains, possible), phi)
        return Contributions(loglik, each_score, carrier.missed)

    def expect(self, chains: Chains, phi: Floats, nodes: bool) -> Expectation:
        with np.errstate(all="ignore"):
            return expect(Carrier(self.layout, self.poll), chains, phi, nodes)

    def propagate(
        self, phi: Floats, initial: Floats, start: Floats, end: Floats, z: Floats
    ) -> Probabilities:
        carrier, whole = Carrier(self.layout, self.poll), identities(*initial.shape)
        with np.errstate(all="ignore"):
            batch = Batch(Rates.of(self.layout, phi, z), start, end, initial[:, None], whole)
            return Probabilities(carrier.carry(batch)[:, 0], carrier.missed)

    def matrices(self, phi: Floats, start: Floats, end: Floats, z: Floats) -> Probabilities:
        carrier = Carrier(self.layout, self.poll)
        with np.errstate(all="ignore"):
            values = carrier.matrices(Rates.of(self.layout, phi, z), start, end)
        return Probabilities(values, carrier.missed)

    def hazards(self, phi: Floats, time: Floats, z: Floats) -> Hazards:
        with np.errstate(all="ignore"):
            return hazards_with_slopes(self.layout, phi, time, z)
