"""What schedules of screening do to one person: sums over the steps of a natural history."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.prediction.natural_history import NODES, NaturalHistory, Step

TOLERANCE = 1e-8  # of a step. What it misses is put back in proportion, which leaves far less.
_MOST_ROUNDS = 30
_MOST_PANELS, _MOST_WITH_MEMORY = 6000, 400  # cohorts make the work grow as the square
_STEEPEST = 4.0  # the cumulative mortality of one panel


class Mortality(NamedTuple):
    """Death from other causes: `rates[0]` up to `ages[0]`, `rates[1]` from there, and so on."""

    ages: Floats
    rates: Floats

    def after(self, ages: Floats) -> Floats:
        return self.rates[np.searchsorted(self.ages, ages, side="right")]


class Programme:
    """Schedules that share their panels. These are refined as needed, and kept for the next phi."""

    def __init__(
        self, schedules: Sequence[Floats], mortality: Mortality, start: float, cuts: Floats
    ) -> None:
        self.schedules, self.mortality = schedules, mortality
        self.screens = screens = np.unique(np.concatenate(schedules))
        first, last = screens[0], screens[-1]
        self.unit = (last - start) / 32 or 1.0
        self.known = np.union1d(mortality.ages[mortality.ages > first], cuts[cuts > start])
        before = first - (first - start) * np.array([1, 1 / 2, 1 / 4, 1 / 8, 1 / 16])
        fixed = [start, *before[1:], *screens, *self.known[self.known < last]]
        self.edges = self._extended(np.unique(fixed))

    def _extended(self, edges: Floats) -> Floats:
        """On to about 8 times as far past the last screen, through the ages where rates change."""
        last, later = self.screens[-1], list(edges)
        goal = last + 8 * max(edges[-1] - last, self.unit)
        for _ in range(32):
            at, rate = later[-1], self.mortality.after(np.array(later[-1]))
            width = min(max(at - last, self.unit), _STEEPEST / max(float(rate), 1e-300))
            later.append(self.known[self.known > at].min(initial=at + width))
            if later[-1] >= goal:
                break
        return np.array(later)

    def outcomes(
        self, history: NaturalHistory, initial: Floats, spent: float, sensitivity: Floats
    ) -> tuple[Floats, float]:
        """schedules x 6, and the worst error. `sensitivity` is screens x states.

        The six are the screens attended; the chances of detection, of an interval case, of
        overdiagnosis and of a detected case that would have surfaced; and the lead time so gained.
        """
        found = sensitivity.max(axis=0) > 0
        most = _MOST_WITH_MEMORY if len(history.remembered) else _MOST_PANELS
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            steps, errors, unfinished, never = self._tried(history, initial, spent, found)
            edges, bad = self.edges, errors > TOLERANCE
            bad |= np.diff(edges) * self._death_rates() > 1.01 * _STEEPEST
            is_good = not bad.any() and unfinished <= TOLERANCE / 10
            if is_good or not rounds_left or len(edges) > most + len(self.screens):
                break
            share = np.where(np.arange(len(bad)) == 0, 1 / 8, 1 / 2)  # an onset may have a pole
            edges = np.union1d(edges, (edges[:-1] + share * np.diff(edges))[bad])
            self.edges = self._extended(edges) if unfinished > TOLERANCE / 10 else edges
        totals = self._sums(
            steps, self._prospects(steps, never), initial * history.living, sensitivity
        )
        return totals, max(errors.max(), unfinished)

    def _death_rates(self) -> Floats:
        """By panel. Before the first screen it is of no account, since everyone there is alive."""
        return np.where(self.edges[:-1] < self.screens[0], 0, self.mortality.after(self.edges[:-1]))

    def _tried(
        self, history: NaturalHistory, initial: Floats, spent: float, found: Flags
    ) -> tuple[list[Step], Floats, float, Floats]:
        """The steps and their relative errors; how much is still to come at the last edge; and by
        cohort there, the chance of never moving again."""
        edges, last = self.edges, self.screens[-1]
        steps, lost, flow, cases = [], [], [], []
        for b, (step, mass) in enumerate(history.steps(edges, initial, spent)):
            if edges[b] == last:
                mass *= found[step.state]
            steps.append(step)
            lost.append(mass @ step.error)
            flow.append(mass @ (1 - step.stay))
            cases.append(mass @ found[step.state])
        at = np.searchsorted(edges, self.screens)
        scale = np.array(cases)[
            at[np.minimum(np.searchsorted(at, range(len(steps)), "right"), len(at) - 1)]
        ]
        alive = np.exp(
            -np.cumsum([0, *(self._death_rates() * np.diff(edges) * (edges[:-1] >= last))])
        )
        errors = np.array(lost) * alive[:-1] / np.maximum(scale + flow, 1e-300)
        # At a pole of the onset, all that can go wrong is when in the first panel people move.
        age, width = edges[:1], np.diff(edges[:2])
        onward = [history.gathered(r, age, 0 * age, width)[0] for r in history.entered.tolist()]
        errors[0] *= min(max([width[0] / (edges[at[0] or 1] - age[0]), *onward]), 1)
        state, times, mass = history.after(steps[-1], edges[-1] - edges[-2], mass)
        gathered = np.zeros(len(state))
        for r in np.flatnonzero(history.living).tolist():
            own, end = state == r, edges[-1:]
            gathered[own] = history.gathered(r, end, times[own], 1e30 * (abs(end) + self.unit))
        to_come = mass @ -np.expm1(-gathered) * alive[-1] * (edges[-1] - last) / self.unit
        never = np.exp(-gathered) if self.mortality.rates[-1] == 0 else np.ones(len(state))
        return steps, errors, float(to_come / max(scale[-1], 1e-300)), never

    def _prospects(self, steps: Sequence[Step], never: Floats) -> list[Floats]:
        """By edge, cohorts x 3: the chances of dying first or never surfacing and of surfacing,
        and the time until then, counted as 0 for the others."""
        values = [np.column_stack([never, 1 - never, 0 * never])]
        widths = np.diff(self.edges)
        for step, width, rate in list(zip(steps, widths, self._death_rates(), strict=True))[::-1]:
            later = values[-1] * np.exp(-rate * width)
            later[:, 0] -= np.expm1(-rate * width)
            later[:, 2] += width * later[:, 1]
            waited = width * NODES
            alive = np.exp(-rate * waited)
            within = np.array([-np.expm1(-rate * waited), alive, alive * waited]).T
            values.append(step.backward(later) + step.surface @ within)
            values[-1][:, 0] += step.die
        return values[::-1]

    def _sums(
        self, steps: Sequence[Step], prospects: list[Floats], initial: Floats, sensitivity: Floats
    ) -> Floats:
        at = np.searchsorted(self.edges, self.screens)
        attends = np.zeros((at[-1] + 1, len(self.schedules)), bool)
        for i, schedule in enumerate(self.schedules):
            attends[np.searchsorted(self.edges, schedule), i] = True
        first, last = attends.argmax(axis=0), at[-1] - attends[::-1].argmax(axis=0)
        totals, alive = np.zeros((6, len(first))), np.zeros(len(first))
        mass, deaths = initial[:, None], self._death_rates() * np.diff(self.edges)
        for b, step in enumerate(steps[: at[-1] + 1]):
            if b == at[0]:
                mass = mass.repeat(len(first), axis=1)
            if b >= at[0]:
                there = mass.sum(axis=0)
                with np.errstate(divide="ignore", over="ignore"):
                    alive[first == b] = 1 / there[first == b]  # all are undiagnosed at their first
                if attends[b].any():
                    seen, chance = alive * attends[b], sensitivity[at.searchsorted(b), step.state]
                    totals[0] += seen * there
                    gains = np.vstack([chance, chance * prospects[b].T]) @ mass
                    totals[[1, 3, 4, 5]] += seen * gains
                    mass[:, attends[b]] *= 1 - chance[:, None]
                totals[2] += alive * (b < last) * (step.surface @ np.exp(-deaths[b] * NODES) @ mass)
                alive *= np.exp(-deaths[b])
            mass = step.forward(mass)
        return totals.T
