"""Accelerated E-M that never goes downhill.

E-M crawls where much is unseen, since it steps as if the full histories had been. The way that the
E-step's gradients change from one iteration to the next shows how much information is missing, and
so how far to go past the M-step. That point is taken only if it beats the M-step's own.
A numerical Hessian says when the climb is over, and has no part in any step.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from operator import attrgetter

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Order
from fastmsm.errors import ModelError
from fastmsm.estimation.hessian import information_at
from fastmsm.estimation.m_step import EMMap, Update
from fastmsm.estimation.newton import (
    NEGLIGIBLE,
    SETTLED,
    Climb,
    Iteration,
    loglik_noise,
    person_weight,
)
from fastmsm.estimation.space import Space
from fastmsm.estimation.steps import bfgs_update, moved, newton_step
from fastmsm.likelihood.e_step import on_parts
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective

_FIRST_RADIUS, _WIDEST = 1.0, 4.0  # how far past the M-step to go, in the units of `Space`
# The least share of the curvature that one secant leaves. Nearly all of it may be missing.
_LEAST_SEEN = 0.02
_HALVINGS = 12  # of an M-step that falls


def why_not_em(objective: Objective) -> str:
    """What rules E-M out, or "" if nothing does."""
    if not objective.parameters.model.is_markov:
        return "with reset=, phases= or stayers="
    if reason := max(on_parts(objective, attrgetter("no_e_step"))):
        return str(reason)
    if objective.parameters.model.misread and any(on_parts(objective, _is_given_a_reading)):
        return "where people are in the data because of readings that may be wrong"
    return ""


def _is_given_a_reading(part: LocalObjective) -> bool:
    chunks = (chunk for block in part.blocks for chunk in block.chunks)
    return any(
        np.isin(chains.given, entries[:, 1]).any()
        for chains in chunks
        for entries in (chains.entries, *([chains.terms.entries] if chains.terms else []))
    )


def maximise_by_em(
    objective: Objective,
    space: Space,
    x: Floats,
    most_iterations: int,
    watch: Callable[[Iteration], None] | None = None,
) -> Climb:
    """Climb from x by E-M alone."""
    if reason := why_not_em(objective):
        raise ModelError(f'method="em" can\'t be used {reason}. Use method="newton".')
    return _Climber(objective, space, x, watch).run(most_iterations)


class _Climber:
    def __init__(
        self,
        objective: Objective,
        space: Space,
        x: Floats,
        watch: Callable[[Iteration], None] | None,
    ) -> None:
        self.objective, self.space, self.watch = objective, space, watch
        self.em_map, self.unit = EMMap(objective, space), person_weight(objective)
        self.radius = _FIRST_RADIUS
        # Recent moves along `space.basis`, each with the fall of the gradient over it.
        self.secants = deque[tuple[Floats, Floats]](maxlen=min(10 + 2 * len(x), 60))
        self.history = list[Iteration]()
        self._go("start", objective.loglik(x), x)

    def _go(self, method: str, loglik: float, x: Floats) -> None:
        self.x, self.loglik = x, loglik
        self.history.append(Iteration(method, loglik, x))
        if self.watch:
            self.watch(self.history[-1])

    def run(self, most_iterations: int) -> Climb:
        space, basis = self.space, self.space.basis
        if self.loglik == -np.inf:
            return self._judge("the likelihood is 0, or can't be worked out, at the start")
        to_basis = basis.T @ space.metric
        wanted, previous = SETTLED * self.unit, None
        while True:
            update = self.em_map(self.x)
            if update is None:
                return self._judge("the E-step can't be worked out at its last point")
            if previous is not None:
                fall = (previous[1] - update.gradient) @ basis
                self.secants.append((to_basis @ (self.x - previous[0]), fall))
            previous = self.x, update.gradient
            beyond, left = self._extrapolation(update)
            if left < wanted:
                climb = self._judge("too soon", SETTLED * self.unit)
                if not climb.failure:
                    return climb
                wanted = left / 30
            if len(self.history) > most_iterations:
                return self._judge(f"it was still climbing after {most_iterations} iterations")
            if not self._advance(update, beyond):
                return self._judge("no step of E-M raises the likelihood any further")

    def _extrapolation(self, update: Update) -> tuple[Floats, float]:
        """What the missing information adds to the M-step, and the gain that seems to be left."""
        information = update.information
        for move, fall in self.secants:
            information = bfgs_update(information, move, fall, _LEAST_SEEN)
        space, x = self.space, self.x
        full = newton_step(space, x, update.gradient, update.information, _WIDEST, self.unit)
        radius = float(np.linalg.norm(full.move)) + self.radius
        seen = newton_step(space, x, update.gradient, information, radius, self.unit)
        far = moved(space, x, seen)
        on_bound = (far == space.lower) | (far == space.upper)
        return far - np.where(on_bound, update.x, moved(space, x, full)), seen.decrement

    def _advance(self, update: Update, beyond: Floats) -> bool:
        """Take the M-step, or something better past it. False if nothing goes uphill."""
        plain = self.objective.loglik(update.x)
        length = abs(float(beyond @ self.space.metric @ beyond)) ** 0.5
        for share in (1, 1 / 3, 1 / 10, 1 / 50) if length else ():
            x = self.space.enter(update.x + share * beyond)
            loglik = self.objective.loglik(x)
            if loglik > max(plain, self.loglik):
                wider = max(self.radius, 2 * length) if share == 1 else 2 * share * length
                self.radius = min(max(wider, self.radius / 4), _WIDEST)
                self._go("accelerated em", loglik, x)
                return True
        self.secants.clear()
        x = update.x
        # Q lies under the log-likelihood only up to the error of its nodes, and not at all with
        # hidden states and truncation at every visit. The step still sets out uphill.
        for _ in range(_HALVINGS):
            if plain > self.loglik:
                self._go("em", plain, x)
                return True
            x = (x + self.x) / 2
            plain = self.objective.loglik(x)
        return False

    def _judge(self, failure: str, tolerance: float | None = None) -> Climb:
        """The climb so far, which fails unless the Newton decrement says that it is at the top."""
        objective, space, x = self.objective, self.space, self.x
        held: Flags = np.zeros(len(x), dtype=bool)
        if self.loglik == -np.inf:
            return Climb(x, self.loglik, held, self.history, None, failure)
        gradient = objective.score(x[None], Order.GRADIENT).gradient[0]
        information = information_at(objective, space, x, gradient)
        if not np.isfinite(information).all():
            failure = "the likelihood can't be worked out around its last point"
            return Climb(x, self.loglik, held, self.history, None, failure)
        step = newton_step(space, x, gradient, information, _FIRST_RADIUS, self.unit)
        if tolerance is None:
            tolerance = NEGLIGIBLE * self.unit + loglik_noise(objective, self.loglik)
        failure *= step.decrement > tolerance
        return Climb(x, self.loglik, step.held, self.history, information, failure)
