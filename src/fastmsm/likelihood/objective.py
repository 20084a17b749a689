"""The objective: x in; log-likelihood, gradient and information out. Optimisers see only this."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from fastmsm._kernels.interface import Floats, Order, Score
from fastmsm.likelihood.moments import Moments
from fastmsm.model.parameters import Parameters
from fastmsm.studies.base import DataFacts


class Objective(ABC):
    """A log-likelihood that is a sum over people, wherever they are kept."""

    parameters: Parameters
    facts: DataFacts
    n_people: float  # the sum of the units' weights
    n_units: int
    engine: str
    moments: Moments

    @abstractmethod
    def sum_scores(self, phi: Floats, order: Order) -> Score:
        """`Kernel.score`, summed over all the data."""

    def score(self, points: Floats, order: Order) -> Score:
        """At each row of `points`, with respect to x. Where it can't be had, the value is -inf."""
        parameters = self.parameters
        phi, feasible = parameters.to_phi(points), None
        rests = phi[:, parameters.size :]
        if rests.size and not rests.min() >= 0:
            feasible = (rests >= 0).all(axis=1)
            rests[:] = np.maximum(rests, 0)
        loglik, gradient, information, missed = self.sum_scores(phi, order)
        with np.errstate(invalid="ignore", over="ignore"):
            if order is Order.INFORMATION:
                information = parameters.pull_back(points[0], information)
                information = parameters.pull_back(points[0], information.T)
            gradient = parameters.pull_back(points, gradient)
            usable = np.isfinite(loglik + gradient.sum(axis=1))
        if feasible is not None:
            usable &= feasible
        information = information[: parameters.size, : parameters.size]
        return Score(np.where(usable, loglik, -np.inf), gradient, information, missed)

    def loglik(self, x: Floats) -> float:
        return float(self.score(x[None], Order.VALUE).loglik[0])


def add_scores(scores: list[Score]) -> Score:
    """The sum of the scores of several chunks, in the order given."""
    return scores[0] if len(scores) == 1 else Score(*map(sum, zip(*scores, strict=True)))  # type: ignore[arg-type]
