"""Profile likelihoods: the maximum over the other parameters, as one is held at each value.

The profile is followed outwards from the estimate, each point starting from the one before. Its
slope is the likelihood's own, so Newton's method on its square root finds a limit in a few points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from fastmsm._kernels.interface import Floats, Order
from fastmsm.errors import ConvergenceWarning, ModelError, listing, warn
from fastmsm.estimation.newton import maximise, person_weight
from fastmsm.estimation.restarts import first_point
from fastmsm.estimation.search import Search
from fastmsm.estimation.solution import Solution, aliased_slots
from fastmsm.estimation.space import Space, shape_limits
from fastmsm.executors import map_tasks
from fastmsm.inference.intervals import critical_value, representable
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.studies.base import DataFacts

_TOLERANCE = 1e-5  # in standard errors
_HIGHER = 1e-3  # in log-likelihood: less is the same maximum
_FAR = 10.0  # in a log hazard, past the estimate and the default start: e^-10 is as good as 0
_MOST_POINTS = 80


class Point(NamedTuple):
    x: Floats
    drop: float  # from the estimate's log-likelihood; inf where there is no maximum to be had
    slope: float  # of the drop
    loglik: float = np.nan  # without any priors, which the drop counts


@dataclass(frozen=True, eq=False)
class Profiler:
    """`inflation` is by slot: a sandwich's variance over the model's, or else 1."""

    solution: Solution
    objective: Objective
    space: Space
    inflation: Floats

    @classmethod
    def of(
        cls, solution: Solution, objective: Objective, space: Space, facts: DataFacts
    ) -> Profiler:
        inflation = np.ones(len(solution.x))
        if facts.errors == "sandwich":
            # Rao and Scott's correction, exact to first order for one parameter.
            covariance = Search().maximum(objective, space, solution.x).covariance
            robust, plain = solution.covariance.diagonal(), covariance.diagonal()
            regular = (plain > 0) & ~solution.unidentified
            inflation *= np.mean(robust[regular] / plain[regular]) if regular.any() else np.nan
            np.divide(robust, plain, inflation, where=regular)
            solution = replace(solution, covariance=covariance)
        return cls(solution, objective, space, inflation)

    def limits(
        self, slots: Sequence[int], level: float, executor: Any = None
    ) -> tuple[Floats, list[Point]]:
        """2 x slots of values, NaN where not asked for; and each search's best point."""
        parameters, z = self.solution.parameters, critical_value(level)
        tasks = [(slot, side, z) for slot in dict.fromkeys(slots) for side in (-1, 1)]
        found = self._map(_limit, tasks, executor)
        x = np.full((2, parameters.size), np.nan)
        for (slot, side, _), (limit, _) in zip(tasks, found, strict=True):
            x[int(side > 0), slot] = limit
        return parameters.to_values(x), [highest for _, highest in found]

    def intervals(self, slots: Sequence[int], level: float, executor: Any = None) -> Floats:
        """`limits`, with a warning if they can't be relied on."""
        limits, highest = self.limits(slots, level, executor)
        lost = np.isnan(limits).any(axis=0) & np.isin(np.arange(limits.shape[1]), slots)
        self._tell(highest, self.solution.parameters.names_of(lost))
        return representable(self.solution, limits)

    def curve(self, slot: int, values: Floats, executor: Any = None) -> list[Point]:
        """The profile at these values of x, in their order."""
        gaps = values - self.solution.x[slot]
        outwards = np.argsort(abs(gaps), kind="stable")
        sides = [outwards[gaps[outwards] < 0], outwards[gaps[outwards] >= 0]]
        tasks = [(slot, values[side]) for side in sides]
        left, right = self._map(_trace, tasks, executor)
        points = [(left + right)[i] for i in np.argsort(np.concatenate(sides))]
        self._tell(points, [])
        return points

    def grid(self, slot: int, level: float, count: int, executor: Any = None) -> Floats:
        """Values of x that reach a little past the interval, or well along an open end."""
        if not (hasattr(count, "__index__") and count >= 3):
            raise ModelError(f"points must be a whole number from 3 up, not {count!r}.")
        tasks = [(slot, side, 1.25 * critical_value(level)) for side in (-1, 1)]
        (low, _), (high, _) = self._map(_limit, tasks, executor)
        walk, space = _Walk(self, slot), self.space
        centre = walk.default if self.solution.unidentified[slot] else self.solution.x[slot]
        low = low if abs(low) < 1e4 else np.fmin(centre, high) - 5 * walk.unit
        high = high if abs(high) < 1e4 else max(centre, low + 5 * walk.unit) + 5 * walk.unit
        values = np.linspace(max(low, space.lower[slot]), min(high, space.upper[slot]), count)
        if values[0] < self.solution.x[slot] < values[-1]:
            values[1 + abs(values[1:-1] - self.solution.x[slot]).argmin()] = self.solution.x[slot]
        return values

    def _map(self, run: Any, tasks: Sequence[Any], executor: Any) -> list[Any]:
        # Partitions stay on their workers, which every step of a search keeps busy already.
        travels = isinstance(self.objective, LocalObjective)
        return map_tasks(run, self, tasks, executor if travels else None, "Profiling")

    def _tell(self, points: list[Point], lost: list[str]) -> None:
        highest = min(points, key=lambda point: point.drop, default=None)
        if highest and highest.drop < -_HIGHER * person_weight(self.objective):
            values = self.solution.parameters.as_mapping(highest.x)
            start = {name: float(f"{value:.6g}") for name, value in values.items()}
            message = (
                f"Profiling found a log-likelihood higher by {-highest.drop:.3g}, so this fit is "
                f"not the maximum and its intervals are not valid. Fit again with start={start}."
            )
            warn(message, ConvergenceWarning)
        if lost:
            message = (
                f"The profile of {listing(lost)} could not be followed to its limit, which is "
                "left as NaN. Look at fit.profile(name), or use a bootstrap."
            )
            warn(message, ConvergenceWarning)


def _limit(profiler: Profiler, task: tuple[int, int, float]) -> tuple[float, Point]:
    """Infinite where the profile never falls far enough, NaN where it was lost; and its top."""
    slot, side, z = task
    walk = _Walk(profiler, slot)
    return walk.limit(side, z * profiler.inflation[slot] ** 0.5), walk.highest


def _trace(profiler: Profiler, task: tuple[int, Floats]) -> list[Point]:
    walk, points = _Walk(profiler, task[0]), []
    near = walk.top
    for value in task[1]:
        points.append(walk.checked(walk.point(value, near)))
        near = points[-1] if np.isfinite(points[-1].drop) else near
    return points


class _Walk:
    """Along one parameter's profile."""

    def __init__(self, profiler: Profiler, slot: int) -> None:
        solution, objective, space = profiler.solution, profiler.objective, profiler.space
        self.solution, self.objective, self.space, self.slot = solution, objective, space, slot
        self.top = self.highest = Point(solution.x, 0.0, 0.0, solution.loglik)
        self.default = float(first_point(objective, space)[slot])
        self.unit = float(space.reach[slot]) or 1.0
        self.search = Search(information=solution.information(space, space.holding(slot, 0.0)))
        variance = solution.covariance[slot, slot]
        regular = variance > 0 and not solution.unidentified[slot]
        self.error = variance**0.5 if regular else self.unit / 2
        # How the others follow it: by their regression on it, or else so that hazards stay put.
        follow = solution.covariance[slot] if regular else space.basis @ space.basis[slot]
        self.tangent = follow / follow[slot] if follow[slot] else np.zeros(len(follow))

    def point(self, value: float, near: Point) -> Point:
        held = self.space.holding(self.slot, value)
        shifts = np.outer([1, 0], self.tangent * (value - near.x[self.slot]))
        starts = held.enter(near.x + shifts)
        start = starts[held.heights(self.objective, starts).argmax()]
        found = self.search.maximum(self.objective, held, start)
        if found.failure and found.height < self.solution.height:
            return Point(found.x, np.inf, np.nan)
        point = self._measured(found.x)
        if abs(value - near.x[self.slot]) > 1e-3 * self.error:
            self.tangent = (point.x - near.x) / (value - near.x[self.slot])
        return point

    def _measured(self, x: Floats) -> Point:
        score = self.space.score(self.objective, x[None], Order.GRADIENT)
        height, priors = float(score.loglik[0]), self.space.priors
        loglik = height - (float(priors.log_density(x)) if priors else 0)
        point = Point(x, self.solution.height - height, -score.gradient[0, self.slot], loglik)
        self.highest = min(self.highest, point, key=lambda p: p.drop)
        return point

    def checked(self, point: Point) -> Point:
        """The point, or a higher one from a fresh start: paths can keep to a lesser mode."""
        held = self.space.holding(self.slot, point.x[self.slot])
        climb = maximise(self.objective, held, first_point(self.objective, held), 60)
        gain = climb.loglik - (self.solution.height - point.drop) if np.isfinite(point.drop) else 1
        if gain > _HIGHER * person_weight(self.objective) and not climb.failure:
            return self._measured(climb.x)
        return point

    def limit(self, side: int, z: float) -> float:
        slot, space, origin = self.slot, self.space, self.solution.x[self.slot]
        if not space.free[slot]:
            return float(origin)
        bound = (space.upper if side > 0 else space.lower)[slot]
        widest = space.parameters.to_x(shape_limits(space.parameters))[int(side > 0), slot]
        # With no bound of the user's, an open interval runs to the end of the parameter's range.
        end = space.parameters.x_range[int(side > 0), slot] if bound == widest else bound
        if np.isnan(z):
            return np.nan
        if aliased_slots(space)[slot]:
            return float(end)
        room, past = side * (bound - origin), max(side * (self.default - origin), 0)
        inner, near, outer, is_lost = 0.0, self.top, np.inf, False  # distances from the estimate
        # From far out on a plateau, there is nothing to see until the hazards matter again.
        t = max(min(z * self.error, 3 * self.unit), past - _FAR * self.unit)
        for _ in range(_MOST_POINTS):
            if inner >= room:
                return float(end)
            t = min(t, room)
            point = self.point(bound if t == room else origin + side * t, near)
            root = (2 * max(point.drop, 0)) ** 0.5
            closed = outer - inner < 1e-7 * self.error
            if abs(root - z) < _TOLERANCE * z or closed:
                better = self.checked(point)
                if better is point or better.drop > z**2 / 2:
                    return np.nan if closed and is_lost else float(point.x[slot])
                point, root, outer = better, (2 * max(better.drop, 0)) ** 0.5, np.inf
            rise = side * point.slope
            if root < z:
                inner, near = t, point
                levelled = point.drop + 10 * abs(rise) * self.unit < z**2 / 2
                is_far = t > past + _FAR * self.unit and abs(rise) * self.unit < 1e-3 * z**2
                if outer == np.inf and levelled and is_far and not 1e3 > room > t:
                    return float(end)
            else:
                outer, is_lost = t, not np.isfinite(point.drop)
                if is_lost and inner > past + _FAR * self.unit:
                    return float(end)
                if is_lost and outer - inner < 0.02 * max(self.error, inner):
                    break
            newton = t + (z - root) * root / rise if rise > 0 and root > 0 else np.inf
            t = min(newton, 2 * inner + self.unit) if outer == np.inf else newton
            t = t if inner < t < outer else (inner + outer) / 2
        return np.nan
