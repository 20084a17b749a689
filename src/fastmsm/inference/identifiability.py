"""Why the data leave some parameters open, and what to do about each.

Each cause is tested by moving the parameter and seeing whether the likelihood minds.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Order
from fastmsm.errors import listing
from fastmsm.estimation.newton import maximise, person_weight
from fastmsm.estimation.solution import Solution, aliased_slots
from fastmsm.estimation.space import Space
from fastmsm.estimation.starts import start_point
from fastmsm.likelihood.moments import FIRST_COVARIATE
from fastmsm.likelihood.objective import Objective
from fastmsm.model.declarations import Parameter

_SAME = 0.02  # in log-likelihood: a fifth of a standard error
_SLOPING = 1e-5  # in log-likelihood, over a unit step: a ridge has less slope at a bound
_FAR = 4.0  # in a log hazard, from one that suits the data's scale of time


def explain(solution: Solution, objective: Objective, space: Space) -> list[str]:
    """Sentences that between them account for every undetermined parameter."""
    return list(dict.fromkeys(_Causes(solution, objective, space).causes()))


class _Causes:
    def __init__(self, solution: Solution, objective: Objective, space: Space) -> None:
        self.solution, self.objective, self.space = solution, objective, space
        self.parameters, self.x, self.moments = solution.parameters, solution.x, objective.moments
        self.open = solution.unidentified.copy()  # those with no cause yet
        self.default = start_point(space, self.moments)
        rates_left_out = np.where(self.parameters.is_rate, np.nan, self.x)
        self.typical = start_point(space, self.moments, rates_left_out)

    def causes(self) -> Iterator[str]:
        yield from self._aliased()
        for i, move in enumerate(self.parameters.model.transitions):
            own = [p for p in self.parameters.by_name.values() if p.transition == i]
            finders = [self._unused, self._shapes, self._effects, self._endless]
            if self.space.runaway(self.x)[[p.slot for p in own]].any():  # it drags the rest along
                finders.insert(0, finders.pop(2))
            for find in finders:
                if any(self.open[p.slot] for p in own):
                    yield from find(move.name, own)
        yield from self._probabilities()
        yield from self._recorded()
        if self.open.any():
            yield self._ridge()

    def _settle(self, group: list[Parameter]) -> str:
        """Marks the parameters as accounted for, and lists the undetermined ones."""
        self.open[[p.slot for p in group]] = False
        return listing(p.name for p in group if self.solution.unidentified[p.slot])

    def _allows(self, slots: list[int], values: Floats | float) -> bool:
        """Whether the likelihood is as high with these entries of x changed."""
        x = self.x.copy()
        x[slots] = values
        least = self.solution.height - _SAME * person_weight(self.objective)
        return bool(self.space.heights(self.objective, x)[0] > least)

    def _lies_on_ridge(self, slot: int) -> bool:
        """Whether the others can make up for an ordinary value of this parameter."""
        slope = self.space.score(self.objective, self.x[None], Order.GRADIENT).gradient[0, slot]
        if abs(slope) * self.space.reach[slot] > _SLOPING * person_weight(self.objective):
            return False
        held = self.space.holding(slot, self.default[slot])
        climb = maximise(self.objective, held, self.default, 60)
        return climb.loglik > self.solution.height - 1e-5 * person_weight(self.objective)

    def _spread(self, column: str) -> tuple[float, float]:
        at = FIRST_COVARIATE + self.parameters.coding.columns.index(column)
        return float(self.moments.mean[at]), float(self.moments.covariance[at, at])

    def _is_indicator(self, column: str) -> bool:
        mean, variance = self._spread(column)
        return abs(variance - mean * (1 - mean)) < 1e-9

    def _aliased(self) -> Iterator[str]:
        aliased: Flags = aliased_slots(self.space)
        columns = {p.column: None for p in self.parameters.by_name.values() if aliased[p.slot]}
        spreads = {column: self._spread(column) for column in columns if column}
        constant = [c for c, (mean, variance) in spreads.items() if variance <= 1e-12 * mean**2]
        for column in constant:
            yield (
                f"The covariate {column} is constant (always {spreads[column][0]:.6g}), so its "
                "effect can't be told from the rate. Drop it."
            )
        if collinear := [column for column in spreads if column not in constant]:
            yield (
                f"The covariates {listing(collinear)} are collinear: one follows from the rest. "
                "Drop one of them."
            )
        if spreads:
            self.open &= ~aliased

    def _unused(self, move: str, own: list[Parameter]) -> Iterator[str]:
        """Rates that can be 0, or anything."""
        rates = [p for p in own if p.kind == "rate"]
        loose = [p for p in rates if self.open[p.slot]]
        for group in [rates] * (len(loose) == len(rates) > 1) + [[p] for p in loose]:
            slots = [p.slot for p in group]
            if not (self.open[slots].any() and self._allows(slots, self.x[slots] - 700)):
                continue
            whole, names = len(group) == len(rates), listing(p.name for p in group)
            everything = [p.slot for p in (own if whole else group) if self.open[p.slot]]
            unseen = self._allows(everything, self.default[everything])
            self._settle(own if whole else group)
            when = "" if whole else " at those times"
            way_out = f"Drop the transition {move}," if whole else "Use fewer cuts,"
            if unseen:
                yield (
                    f"The data say nothing on {names}: nobody is seen at risk of the move {move}"
                    f"{when}. {way_out} or fix or share the rate."
                )
            else:
                yield (
                    f"{names} goes to 0: the data need no move {move}{when}. "
                    f"{way_out} fix the rate at 0 or share it with another."
                )

    def _shapes(self, move: str, own: list[Parameter]) -> Iterator[str]:
        for p in own:
            if p.kind != "shape" or not self.open[p.slot]:
                continue
            value = self.parameters.to_values(self.x)[p.slot]
            if not p.name.endswith(".shape"):
                yield from self._other_shape(move, p, own)
                continue
            if p.slope_of == "time":
                steep, slack = abs(value) > _FAR * self.space.reach[p.slot], False
            else:
                steep, slack = value > (20 if p.slope_of else 400), value < 0.02
            if (steep or slack) and not self._lies_on_ridge(p.slot):
                self._settle(own if steep else [q for q in own if q.kind != "effect"])
                limit = "0" if slack else "infinity" if value > 0 else "minus infinity"
                when = "at once or never" if slack or value < 0 else "all at one time"
                yield (
                    f"{p.name} runs to its limit, {limit} (it stopped at {value:.3g}), as if the "
                    f"move {move} were made {when}. Fix the shape, or use a constant hazard."
                )

    def _other_shape(self, move: str, p: Parameter, own: list[Parameter]) -> Iterator[str]:
        """A spread that vanishes, or a second shape that runs off and takes the first with it."""
        value, shapes = (
            self.parameters.to_values(self.x)[p.slot],
            [q for q in own if q.kind == "shape"],
        )
        if p.limits is None or p is not shapes[-1]:
            return
        if p.range[0] < 0 and abs(value - p.start) > 1:
            yield (
                f"{p.name} runs off towards {'' if value > 0 else 'minus '}infinity (it stopped at "
                f"{value:.3g}) for no gain, and {self._settle([q for q in own if not q.column])} "
                f"go together: the data can't tell so much of the form of the move {move}. Fix "
                f"{p.name}, or use a family with one shape."
            )
        elif p.range[0] == 0 and value < 25 * p.limits[0]:
            self._settle(own)
            yield (
                f"{p.name} runs to its limit, 0 (it stopped at {value:.3g}), as if the move {move} "
                "were made all at one time. Fix it, or use a constant hazard."
            )

    def _effects(self, move: str, own: list[Parameter]) -> Iterator[str]:
        effects = [p for p in own if p.column and self.open[p.slot]]
        rates = [p for p in own if p.kind == "rate"]
        is_dragged = any(self.open[p.slot] for p in own if p.kind in ("rate", "level"))
        for p in effects:
            value, indicator = self.x[p.slot], self._is_indicator(p.column)
            step = 1.0 if indicator else self.space.reach[p.slot]
            where = f"where {p.column} is {'1' if indicator else 'not 0'}"
            further = value + np.copysign(_FAR * step, value)
            is_threshold = self.space.runaway(self.x)[p.slot] and is_dragged
            if (is_threshold and not indicator) or not self._allows([p.slot], further):
                continue
            self._settle([p])
            if self._allows([p.slot], -np.copysign(step, value)):
                cause = f"The data say nothing on {p.name}: nobody is seen at risk {where}."
            elif value < 0:
                cause = f"{p.name} goes to minus infinity: there are no {move} events {where}."
            else:
                cause = f"{p.name} goes to infinity: {where}, the move {move} is made at once."
            yield f"{cause} Merge that level with another, or drop or share the effect."
        effects = [p for p in effects if self.open[p.slot]]
        levels = [p for p in effects if self._is_indicator(p.column) and abs(self.x[p.slot]) > 6]
        if levels and any(self.open[p.slot] for p in rates):
            sign = np.sign(self.x[levels[0].slot])
            levels = [p for p in levels if np.sign(self.x[p.slot]) == sign]
            moved = [p.slot for p in rates + levels]
            shift = _FAR * sign * np.array([-1] * len(rates) + [1] * len(levels))
            if self._allows(moved, self.x[moved] + shift):
                what = f"are no {move} events" if sign > 0 else f"is no wait for the move {move}"
                yield (
                    f"{self._settle(rates + levels)} run off to 0 or infinity together: there "
                    f"{what} at the reference level, where {listing(p.column for p in levels)} "
                    "= 0. Merge that level with another, or drop or share the effect."
                )
        steep = [
            p
            for p in effects
            if self.open[p.slot] and abs(self.x[p.slot]) * self._spread(p.column)[1] ** 0.5 > _FAR
        ]
        if steep:
            self._settle(own)
            yield (
                f"{listing(p.name for p in steep)} goes to plus or minus infinity: "
                f"{listing(p.column for p in steep)} separates those who make the move {move} "
                "from those who don't. Drop the covariate there, or share its effect."
            )

    def _endless(self, move: str, own: list[Parameter]) -> Iterator[str]:
        rates = [p for p in own if p.kind == "rate"]
        fast = [p for p in rates if self.open[p.slot] and (self.x - self.typical)[p.slot] > _FAR]
        if fast:
            self._settle(own if len(fast) == len(rates) else fast)
            state = self.parameters.model.states[
                self.parameters.model.transitions[fast[0].transition].source
            ]
            yield (
                f"{listing(p.name for p in fast)} goes to infinity: stays in state {state} are too "
                "short for these data to time. Merge the state with the next, or fix the rate."
            )

    def _probabilities(self) -> Iterator[str]:
        for p in self.parameters.by_slot:
            if self.open[p.slot] and p.range == (0, 1) and abs(self.x[p.slot]) > _FAR:
                limit = int(self.x[p.slot] > 0)
                drop = ", or drop it from misread" if p.kind == "misread" and not limit else ""
                why = "the data need no such misreading" if drop else "the edge of its range"
                yield f"{self._settle([p])} goes to {limit}: {why}. Fix it at {limit}{drop}."

    def _recorded(self) -> Iterator[str]:
        """The effects on records that run off."""
        for p in self.parameters.by_slot:
            if not (self.open[p.slot] and p.column and p.transition < 0):
                continue
            value, step = self.x[p.slot], self.space.reach[p.slot]
            if abs(value) > _FAR * step / 2 and self._allows([p.slot], 2 * value):
                yield (
                    f"{self._settle([p])} goes to {'' if value > 0 else 'minus '}infinity: "
                    f"{p.column} settles what is recorded for some rows. Merge levels, or drop or "
                    "share the effect."
                )

    def _ridge(self) -> str:
        names = listing(self.parameters.names_of(self.open), 30)
        if self.open.sum() == 1:
            return f"The likelihood is all but flat in {names}. Fix, share or drop it."
        left = [p for p in self.parameters.by_slot if self.open[p.slot]]
        columns = list(dict.fromkeys(p.column for p in left if p.column))
        hint = ""
        if columns and len({p.transition for p in left}) == 1:
            hint = f" ({listing(columns)} may be constant or collinear among those at risk)"
        return (
            f"{names} lie on a flat ridge, where a change in one is made up by the others{hint}. "
            "Fix one at a value known from elsewhere, share them, or drop one."
        )
