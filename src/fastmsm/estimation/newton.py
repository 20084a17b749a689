"""Safeguarded Newton-Raphson.

A Hessian costs up to a gradient a parameter. So far from the maximum the curvature comes from
the outer product of the scores, which comes free, and nearer it that is corrected by BFGS updates.
Numerical Hessians finish the climb, and only they can declare it finished.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Order
from fastmsm.estimation.hessian import Hessian
from fastmsm.estimation.space import Space
from fastmsm.estimation.steps import Step, bfgs_update, moved, newton_step
from fastmsm.likelihood.objective import Objective

MOST_ITERATIONS = 500
# Gains in log-likelihood still to be had. 1e-10 is 1e-5 of a standard error from the maximum.
SETTLED = 1e-10
_SURE = 1e-6  # a last step that gains less, from a Hessian just taken, needs no checking
NEGLIGIBLE = 1e-7  # accepted where rounding stops the climb
_FAR = 0.25  # for each parameter: further than this, the scores beat updates of them
# A Hessian this near, in the units of `Space`, is good to as many digits.
_NEAR = 3e-5
_WIDEST = 8.0
_LONG = 4  # rows for each person
_LOST = "the likelihood can't be worked out around its last point"
# In a log hazard for each standard deviation of a covariate. An effect that runs off is left here.
_FURTHEST = 800.0
_ENOUGH = 1e-4  # the gain that may then be left too: 1% or so of the others' standard errors
# A climb that gains less than this over so many steps, yet keeps moving, crawls along a ridge.
_CRAWL_GAIN, _CRAWL_STEPS = 1e-4, 5
HOPELESS = 5.0  # a standard error this large, in a log hazard, spans over eight powers of ten


class Iteration(NamedTuple):
    """A row of a fit's history."""

    method: str
    loglik: float
    x: Floats


@dataclass(eq=False)
class Climb:
    """Where a search ended."""

    x: Floats
    loglik: float  # with the log density of any priors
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
    climber = _Climber(objective, space, x, information, watch)
    climb = climber.run(most_iterations)
    return climber.run(most_iterations) if climber.unpin() else climb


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
        self.hessian: Hessian | None = None  # kept only while it holds at x
        self.drift = 0.0  # how far x has come since the Hessian
        self.since_hessian = self.short_steps = 0
        self.has_leapt = np.zeros(len(x), dtype=bool)
        self.has_left = False  # some effect that ran off
        self.unpinned: Space | None = None  # the space before a crawl was stopped
        self.next_look: float = 2 * _CRAWL_STEPS  # for a crawl, in iterations
        self._record("start")

    def _evaluate(self, x: Floats) -> tuple[float, Floats, Floats]:
        order = Order.INFORMATION if self.method == "scoring" else Order.GRADIENT
        score, basis = self.space.score(self.objective, x[None], order), self.space.basis
        loglik, outer = float(score.loglik[0]), score.information
        if order is Order.INFORMATION and loglik > -np.inf:
            if not np.isfinite(outer).all():
                return -np.inf, score.gradient[0], outer
            outer = basis.T @ outer @ basis
        return loglik, score.gradient[0], outer

    def _record(self, method: str) -> None:
        self.history.append(Iteration(method, self.loglik, self.x))
        if self.watch:
            self.watch(self.history[-1])

    def _end(self, held: Flags, failure: str = "") -> Climb:
        information = self.hessian.information if self.hessian else None
        return Climb(self.x, self.loglik, held, self.history, information, failure)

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
            length, hessian = step.length, self.hessian
            is_out = len(self.history) > most_iterations
            is_last = not self.drift and left < _SURE and length < _NEAR
            is_enough = self.has_left and left < _ENOUGH
            if hessian and (left < SETTLED or is_last or is_enough):
                if hessian.asymmetry is None and (self.drift or is_last or is_enough):
                    return self._finish(step) if is_last and not is_out else self._end(held)
                if hessian.asymmetry is not None:
                    if not self._take_hessian():
                        return self._end(held, _LOST)
                    continue
            if is_out:
                return self._end(held, f"it was still climbing after {most_iterations} iterations")
            settled = left < (_SURE if self.has_left else SETTLED)
            settled |= left < 1 and length < _NEAR / 3
            creeps = self.short_steps >= 2 + self.size // 12 and self._has_long_histories()
            wants_hessian = not hessian and (settled or creeps or self.since_hessian >= patience)
            if not wants_hessian and self._advance(step):
                continue
            if hessian and hessian.asymmetry is None:
                stuck = left > NEGLIGIBLE + self._noise() / self.unit
                return self._end(held, "no step raises the likelihood any further" * stuck)
            patience = 1 + self.size // 3
            if not self._take_hessian():
                return self._end(held, _LOST)

    def _has_long_histories(self) -> bool:
        """With short ones, steps fall short only while far off, where a Hessian is wasted."""
        facts = self.objective.facts
        return facts.n_rows > _LONG * facts.n_people

    def _noise(self) -> float:
        return loglik_noise(self.objective, self.loglik)

    def _finish(self, step: Step) -> Climb:
        """A step so short that the quadratic model gives its gain to within rounding."""
        if step.move.any():
            self.x, self.loglik = moved(self.space, self.x, step), self.loglik + step.gain
            self._record(self.method)
        return self._end(step.held)

    def _take_hessian(self) -> bool:
        """A forward one, or if there is one already, its refinement."""
        if self.hessian:
            found = self.hessian.refined(self.objective, self.space, self.x)
        else:
            found, self.drift = (
                Hessian.forward(self.objective, self.space, self.x, self.gradient),
                0.0,
            )
        self.hessian = found if found.is_finite else None
        self.information, self.method, self.since_hessian = found.information, "newton", 0
        self.radius, self.short_steps = max(self.radius, self.first_radius / 2), 0
        return found.is_finite

    def _outrun(self, change: Floats) -> None:
        """Effects that run off gain less with every step. Leap after them, and leave them there."""
        space, by_slot = self.space, self.space.parameters.by_slot
        running = space.runaway(self.x) & (change * self.x > 0) & ~self.has_leapt
        if not running.any():
            return
        self.has_leapt |= running
        # A threshold sharpens as all its move's parameters grow in proportion, or as they last did.
        owners = {
            (p.transition, p.acts_on * (p.transition < 0)) for p in by_slot if running[p.slot]
        }
        own = np.array([(p.transition, p.acts_on * (p.transition < 0)) in owners for p in by_slot])
        rays = np.array([self.x * running, self.x * own, change * own])
        room = (_FURTHEST * space.reach - abs(self.x))[running]
        rays *= (room / abs(rays[:, running])).min(axis=1, keepdims=True)
        # In full proportion it is often too sharp for someone, and a shape that has sunk stays so.
        afresh = np.where(own & ~running, 4 * self.history[0].x - self.x, rays[0])
        rays[1] = (rays[0] + rays[1]) / 2
        for share in (1, 0.5, 0.2) if room.min() > 0 else ():
            points = space.enter(self.x + share * np.vstack([rays, afresh]))
            heights = space.heights(self.objective, points)
            if heights.max() <= self.loglik:
                continue
            loglik, gradient, outer = self._evaluate(x := points[heights.argmax()])
            if loglik > self.loglik:
                self.x, self.loglik, self.gradient, self.hessian = x, loglik, gradient, None
                if self.method == "scoring":
                    self.information = outer
                self._record("leap")
                lower = np.where(running & (x < 0), x, space.lower)
                upper = np.where(running & (x > 0), x, space.upper)
                self.space, self.has_left = replace(space, lower=lower, upper=upper), True
                return

    def _stop_crawling(self) -> None:
        """Along a curved ridge with no top, hundreds of steps gain nothing. Pin its shape."""
        first, middle, last = self.history[-2 * _CRAWL_STEPS - 1 :: _CRAWL_STEPS]
        before, gain = middle.loglik - first.loglik, last.loglik - middle.loglik
        # Gains that fall faster will soon end, and gains that rise are leaving a plateau.
        if not before / 10 < gain < min(before, _CRAWL_GAIN * self.unit):
            return
        space = self.space
        lengths = abs(last.x - middle.x) / np.where(space.reach > 0, space.reach, np.inf)
        # Without a shape, a ridge is straight, and the climb soon reaches its end.
        lengths *= [p.kind == "shape" for p in space.parameters.by_slot] & (
            lengths > lengths.max() / 4
        )
        if lengths.max() > max(HOPELESS * (2 * gain / self.unit) ** 0.5, 100 * _NEAR):
            lower, upper = np.where(lengths == lengths.max(), self.x, [space.lower, space.upper])
            self.unpinned, self.space = (
                self.unpinned or space,
                replace(space, lower=lower, upper=upper),
            )
            self.next_look = len(self.history) + _CRAWL_STEPS

    def unpin(self) -> bool:
        """Frees what was pinned, for good, if the last Hessian shows that there is more to gain."""
        if self.unpinned is None or self.hessian is None:
            return False
        step = newton_step(self.unpinned, self.x, self.gradient, self.information, 0.5, self.unit)
        if step.gain < 10 * _CRAWL_GAIN * self.unit:
            return False
        self.space, self.next_look = self.unpinned, np.inf
        return True

    def _advance(self, step: Step) -> bool:
        """Take the step, or a shorter one. False if none goes uphill."""
        space = self.space
        for attempt in range(30 if self.method == "newton" else 8):
            x = moved(space, self.x, step)
            loglik, gradient, outer = self._evaluate(x)
            gain, length = loglik - self.loglik, step.length
            # Under the noise, values can't judge a step, but its far end's slope still can.
            slopes = [float(g @ space.basis @ step.move) for g in (self.gradient, gradient)]
            if abs(gain) < self._noise() > abs(step.gain):
                if length < 1e-6 and step.decrement > 1e3 * self._noise():
                    return False  # the values have refused every step that they could judge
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
        change, self.x, self.loglik, self.gradient = x - self.x, x, loglik, gradient
        self._record(self.method)
        self._learn(step, fall, outer, gain)
        if length > 1:
            self._outrun(change)
        if len(self.history) > self.next_look:
            self._stop_crawling()
        return True

    def _learn(self, step: Step, fall: Floats, outer: Floats, gain: float) -> None:
        """Update the curvature, given how the gradient fell over the step."""
        # The scores of long histories under a wrong model overstate the curvature.
        is_short = gain > 1.6 * step.gain and step.gain > 0.99 * step.decrement
        self.short_steps = self.short_steps + 1 if is_short and self.method == "scoring" else 0
        self.since_hessian += 1
        self.drift += step.length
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
