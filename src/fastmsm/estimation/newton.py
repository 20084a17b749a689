"""Safeguarded Newton-Raphson.

A Hessian costs a gradient for each parameter. So far from the maximum the curvature comes from
the outer product of the scores, which comes free, and nearer it that is corrected by BFGS updates.
Numerical Hessians finish the climb, and only they can declare it finished.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Order
from fastmsm.estimation.hessian import observed_information
from fastmsm.estimation.space import Space
from fastmsm.estimation.steps import Step, bfgs_update, moved, newton_step
from fastmsm.likelihood.objective import Objective

MOST_ITERATIONS = 500
# Gains in log-likelihood still to be had. 1e-10 is 1e-5 of a standard error from the maximum.
SETTLED = 1e-10
_POLISHED = 1e-16
NEGLIGIBLE = 1e-7  # accepted where rounding stops the climb
_FAR = 0.25  # for each parameter: further than this, the scores beat updates of them
# A Hessian this near, in the units of `Space`, is good to as many digits.
_NEAR = 3e-5
_WIDEST = 8.0


class Iteration(NamedTuple):
    """A row of a fit's history."""

    method: str
    loglik: float
    x: Floats


@dataclass(eq=False)
class Climb:
    """Where a search ended."""

    x: Floats
    loglik: float
    held: Flags  # the slots that a bound stops
    history: list[Iteration] = field(default_factory=list)
    information: Floats | None = None  # minus the Hessian at x, along `Space.basis`
    failure: str = ""  # why it is not the maximum, if it is not


def person_weight(objective: Objective) -> float:
    """1, unless the weights were scaled down, and tolerances must be too."""
    return min(1.0, objective.n_people / objective.n_units)


def loglik_noise(objective: Objective, loglik: float) -> float:
    """How far rounding and integration errors can move the log-likelihood."""
    return 1e-12 * (abs(loglik) + objective.n_people)


def maximise(
    objective: Objective,
    space: Space,
    x: Floats,
    most_iterations: int = MOST_ITERATIONS,
    information: Floats | None = None,
    watch: Callable[[Iteration], None] | None = None,
) -> Climb:
    """Climb from x. `information`, along `space.basis`, is a first guess at the curvature."""
    return _Climber(objective, space, x, information, watch).run(most_iterations)


class _Climber:
    def __init__(
        self,
        objective: Objective,
        space: Space,
        x: Floats,
        information: Floats | None,
        watch: Callable[[Iteration], None] | None,
    ) -> None:
        self.objective, self.space, self.watch = objective, space, watch
        self.unit, self.size = person_weight(objective), space.basis.shape[1]
        self.first_radius = self.radius = 1.5 * max(1, space.parameters.is_rate.sum() / 2) ** 0.5
        self.method = "scoring" if information is None else "quasi-newton"
        self.x, self.history = x, list[Iteration]()
        self.loglik, self.gradient, outer = self._evaluate(x)
        self.information = outer if information is None else information
        self.hessian: Floats | None = None  # kept only while it holds at x
        self.drift = 0.0  # how far x has come since the Hessian
        self.since_hessian = 0
        self._record("start")

    def _evaluate(self, x: Floats) -> tuple[float, Floats, Floats]:
        order = Order.INFORMATION if self.method == "scoring" else Order.GRADIENT
        score, basis = self.objective.score(x[None], order), self.space.basis
        loglik = float(score.loglik[0]) if np.isfinite(score.information).all() else -np.inf
        outer = basis.T @ score.information @ basis if loglik > -np.inf else score.information
        return loglik, score.gradient[0], outer

    def _record(self, method: str) -> None:
        self.history.append(Iteration(method, self.loglik, self.x))
        if self.watch:
            self.watch(self.history[-1])

    def _end(self, held: Flags, failure: str = "") -> Climb:
        return Climb(self.x, self.loglik, held, self.history, self.hessian, failure)

    def run(self, most_iterations: int) -> Climb:
        held = np.zeros(len(self.x), dtype=bool)
        if self.loglik == -np.inf:
            return self._end(held, "the likelihood is 0, or can't be worked out, at the start")
        patience = 12 + self.size  # updates before a Hessian is worth its cost
        while True:
            step = newton_step(
                self.space, self.x, self.gradient, self.information, self.radius, self.unit
            )
            held, left = step.held, step.decrement / self.unit
            if self.hessian is not None and left < (SETTLED if self.drift else _POLISHED):
                return self._end(held)
            if len(self.history) > most_iterations:
                return self._end(held, f"it was still climbing after {most_iterations} iterations")
            settled = left < SETTLED or (left < 1 and np.linalg.norm(step.move) < _NEAR / 10)
            wants_hessian = self.hessian is None and (settled or self.since_hessian >= patience)
            if not wants_hessian and self._advance(step):
                continue
            if self.hessian is not None:
                stuck = left > NEGLIGIBLE + self._noise() / self.unit
                return self._end(held, "no step raises the likelihood any further" * stuck)
            patience = 1 + self.size // 3
            if not self._take_hessian():
                return self._end(held, "the likelihood can't be worked out around its last point")

    def _noise(self) -> float:
        return loglik_noise(self.objective, self.loglik)

    def _take_hessian(self) -> bool:
        basis = self.space.basis
        found = observed_information(self.objective, self.x, basis, self.gradient @ basis)
        if not np.isfinite(found).all():
            return False
        self.hessian = self.information = found
        self.method, self.drift, self.since_hessian = "newton", 0.0, 0
        self.radius = max(self.radius, self.first_radius / 2)
        return True

    def _advance(self, step: Step) -> bool:
        """Take the step, or a shorter one. False if none goes uphill."""
        space = self.space
        for attempt in range(30 if self.method == "newton" else 8):
            x = moved(space, self.x, step)
            loglik, gradient, outer = self._evaluate(x)
            gain, length = loglik - self.loglik, float(np.linalg.norm(step.move))
            # Under the noise, values can't judge a step, but its far end's slope still can.
            slopes = [float(g @ space.basis @ step.move) for g in (self.gradient, gradient)]
            if abs(gain) < self._noise() > abs(step.gain):
                gain = sum(slopes) / 2
            if gain > 1e-4 * abs(step.gain):
                break
            if length < 1e-12:
                return False
            peak = slopes[0] / (2 * (slopes[0] - gain)) if slopes[0] > gain else 0
            self.radius = length * min(max(peak, 0.1 if attempt else 0.25), 0.5)
            step = newton_step(
                space, self.x, self.gradient, self.information, self.radius, self.unit
            )
        else:
            return False
        if gain > 0.6 * step.gain:
            self.radius = min(max(self.radius, 2 * length), _WIDEST * self.first_radius)
        elif gain < 0.2 * step.gain:
            self.radius = length / 2
        fall = (self.gradient - gradient) @ space.basis
        self.x, self.loglik, self.gradient = x, loglik, gradient
        self._record(self.method)
        self._learn(step, fall, outer, gain)
        return True

    def _learn(self, step: Step, fall: Floats, outer: Floats, gain: float) -> None:
        """Update the curvature, given how the gradient fell over the step."""
        self.since_hessian += 1
        self.drift += float(np.linalg.norm(step.move))
        if self.hessian is not None and self.drift < _NEAR:
            return
        self.hessian = None
        if self.method == "scoring":
            self.information = outer
            if gain > _FAR * self.size * self.unit:
                self.since_hessian = len(self.history) // 3
                return
        elif self.method == "newton":  # BFGS needs a positive definite matrix to start from
            curvatures, vectors = np.linalg.eigh(self.information)
            self.information = (vectors * abs(curvatures)) @ vectors.T
        self.method = "quasi-newton"
        self.information = bfgs_update(self.information, step.move, fall)
