"""One step of E-M: fill in the unseen, then maximise Q as if it had been seen.

Q is a sum of parts that share no parameter. A rate that only multiplies its hazards becomes moves
over exposure, probabilities become shares of counts, and most outcomes get weighted means and
variances. The rest come from weighted regressions.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastmsm._kernels.chains import Density, Terms
from fastmsm._kernels.interface import Flags, Floats, Ints, Layout
from fastmsm.estimation.newton import person_weight
from fastmsm.estimation.space import Space
from fastmsm.estimation.steps import moved, newton_step
from fastmsm.likelihood.e_step import Completed, EStep, Surrogate
from fastmsm.likelihood.layouts import state_layout
from fastmsm.likelihood.objective import Objective
from fastmsm.likelihood.record_sums import RecordSums, record_sums
from fastmsm.model.records.factors import Factors

# With no events the maximum is at 0, which has no log. Any part of the way there raises Q too.
_LEAST_RATIO = 1e-4
_NO_EVENTS = 1e-13  # of a person: a rate or probability that expects fewer has vanished
# For each person in the data. Where the lost make more, rounding hides the moves of those seen.
_MOST_MOVES = 1e14
# In the units of `Space`. Over so short a step, Q is quadratic to as many digits.
_SHORT = 1e-3
_FIRST_RADIUS = 2.0
_MOST_TRIALS = 30


class Update(NamedTuple):
    """Where a step of E-M leads, and Q's derivatives where it began."""

    x: Floats
    gradient: Floats  # by x; it is the log-likelihood's too
    information: Floats  # along `Space.basis`, had the full histories been seen


class EMMap:
    """The map from one x to the next."""

    def __init__(self, objective: Objective, space: Space) -> None:
        self.objective, self.space, self.parameters = objective, space, space.parameters
        self.unit, self.layout = person_weight(objective), state_layout(space.parameters)
        self.most_moves = _MOST_MOVES * objective.n_people
        self.is_regressed = _regressed_hazards(space, self.layout)
        self.e_step = EStep(self.layout, self.is_regressed, objective.engine)
        self.closed_rates = np.zeros(self.parameters.size, dtype=bool)
        self.is_plain = ~self.is_regressed & (self.layout.rate_index >= 0)  # not a known hazard
        self.closed_rates[self.layout.rate_index[self.is_plain]] = True
        self.closed_rates &= space.free
        self.terms = Factors(self.parameters).fields().get("terms")
        self.closed_sets = _closed_sets(space, self.terms)
        self.closed_outcomes = _closed_outcomes(space, self.terms)
        closed = self.closed_rates.copy()
        for _, _, slots in self.closed_outcomes:
            closed[slots[slots < len(closed)]] = True
        for members, _ in self.closed_sets:
            closed |= members > 0
        self.regression = space.holding(closed & space.free, 0.0)
        n_rests = len(self.parameters.sets)
        self.is_chance = np.append(self.parameters.is_probability, np.ones(n_rests, dtype=bool))

    def __call__(self, x: Floats) -> Update | None:
        """None where the E-step can't be worked out."""
        completed = self.e_step(self.objective, self.parameters.to_phi(x))
        if completed.missed or not abs(completed.moves).sum() < self.most_moves:
            return None
        regressed, recorded = completed.regressed, None
        if self.terms is not None:
            recorded = record_sums(self.objective, self.parameters.to_phi(x))
            regressed = regressed.plus(recorded.surrogate._replace(gain=0.0))
        here = self._surrogate(completed, x, x, regressed)
        if not (np.isfinite(here.gradient).all() and np.isfinite(here.information).all()):
            return None
        regresses = self.regression.basis.size
        new = self._regress(completed, recorded, x, here) if regresses else x.copy()
        if recorded is not None:
            self._fit_outcomes(new, recorded)
        moves, load = self._by_rate(completed.moves), self._by_rate(completed.load)
        # Under truncation at every visit, hidden states can make a load negative.
        due = self.closed_rates & (abs(moves) + abs(load) > _NO_EVENTS * self.unit)
        ratio = 1 + (moves - load)[due] / np.maximum(abs(load), _LEAST_RATIO * abs(moves))[due]
        new[due] += np.log(np.maximum(ratio, _LEAST_RATIO))
        for members, rests in self.closed_sets:
            self._share_out(new, members, completed.counts, rests)
        information = here.information + np.diag(abs(load))
        basis = self.space.basis
        gradient = here.gradient + moves - load
        return Update(self.space.enter(new), gradient, basis.T @ information @ basis)

    def _by_rate(self, by_hazard: Floats) -> Floats:
        """The totals of the hazards that are not regressed."""
        rates, totals = self.layout.rate_index[self.is_plain], by_hazard[self.is_plain]
        return np.bincount(rates, totals, self.parameters.size).astype(float)

    def _fit_outcomes(self, x: Floats, recorded: RecordSums) -> None:
        parameters, phi = self.parameters, self.parameters.to_phi(x)
        for outcome, own, slots in self.closed_outcomes:
            information, named = recorded.information[own], slots < parameters.size
            if (information > 0).all():
                found = outcome.maximum(phi[slots], recorded.scores[own], information)
                values = parameters.to_values(x)
                values[slots[named]] = found[named] / (1 if named.all() else found.sum())
                x[slots[named]] = parameters.to_x(values)[slots[named]]

    def _share_out(self, x: Floats, members: Floats, counts: Floats, rests: Flags) -> None:
        """Divide what the fixed probabilities of a set leave, in proportion to the counts."""
        size, values = self.parameters.size, self.parameters.to_values(x)
        free = (members > 0) & self.space.free
        taken = members * np.where(members > 0, values, 0)
        events = np.append(counts[:size][free], counts[size:][rests].sum())
        room = 1 - taken[~free].sum()
        if events.sum() <= _NO_EVENTS * self.unit or room <= 0:
            return
        shares = np.append(taken[free], 1 - taken.sum()) / room
        least = np.maximum(_LEAST_RATIO * shares, np.minimum(shares, _NO_EVENTS))
        shares = np.maximum(events / events.sum(), least)
        values[free] = room * shares[:-1] / shares.sum() / members[free]
        x[free] = self.parameters.to_x(values)[free]

    def _surrogate(
        self, completed: Completed, origin: Floats, x: Floats, regressed: Surrogate
    ) -> Surrogate:
        """By x: the part of Q that is due to the regressed hazards and to all probabilities."""
        parameters = self.parameters
        gain, gradient, information = regressed
        if len(parameters.sets):
            before, phi = parameters.to_phi(origin), parameters.to_phi(x)
            counted = self.is_chance & (completed.counts != 0)
            slopes, ratios = np.zeros((2, len(phi)))
            if (phi[counted] <= 0).any() or (phi[self.is_chance] < 0).any():
                return regressed._replace(gain=-np.inf)
            slopes[counted] = completed.counts[counted] / phi[counted]
            ratios[counted] = abs(slopes[counted]) / phi[counted]
            gain += completed.counts[counted] @ np.log(phi[counted] / before[counted])
            gradient, information = gradient + slopes, information + np.diag(ratios)
        information = parameters.pull_back(x, parameters.pull_back(x, information).T)
        return Surrogate(gain, parameters.pull_back(x, gradient), information)

    def _regress(
        self, completed: Completed, recorded: RecordSums | None, origin: Floats, here: Surrogate
    ) -> Floats:
        """Fisher scoring on Q. Without the nodes, its first step has to do."""
        space, x, radius = self.regression, origin, _FIRST_RADIUS
        for _ in range(_MOST_TRIALS):
            information = space.basis.T @ here.information @ space.basis
            step = newton_step(space, x, here.gradient, information, radius, self.unit)
            trial = np.where(space.free, moved(space, x, step), x)
            length = float(np.linalg.norm(step.move))
            reaches_bound = ((trial != x) & ((trial == space.lower) | (trial == space.upper))).any()
            if completed.nodes is None or (recorded is not None and not recorded.rows):
                return trial
            if length < _SHORT and not reaches_bound:
                return trial
            with np.errstate(invalid="ignore", over="ignore"):
                phi = self.parameters.to_phi(trial)
                regressed = self.e_step.regressed_at(completed.nodes, phi)
                regressed = regressed.plus(recorded.at(phi)) if recorded else regressed
                there = self._surrogate(completed, origin, trial, regressed)
            if (there.gain > here.gain or length < _SHORT) and np.isfinite(there.information).all():
                x, here = trial, there
            else:
                radius = length / 3
        return x.copy()


def _regressed_hazards(space: Space, layout: Layout) -> Flags:
    """The hazards with a free parameter that is no mere factor, and those sharing their rates."""
    free, free_rate = space.free, space.free[layout.rate_index] & (layout.rate_index >= 0)
    regressed = np.array([free[layout.shaping_slots(h)].any() for h in range(layout.n_hazards)])
    sharing = np.isin(layout.rate_index, layout.rate_index[regressed])
    return np.asarray(regressed | (free_rate & sharing))


def _closed_outcomes(space: Space, terms: Terms | None) -> list[tuple[Density, slice, Ints]]:
    """The outcomes of a state that have a closed form, with their places in `terms` and in phi."""
    if terms is None:
        return []
    parameters, found = space.parameters, []
    is_own = space.free & (np.bincount(parameters.slots) == 1)
    # Clipping to a bound is the maximum only for the last parameter, which moves no other.
    is_open = (np.array([space.lower, space.upper]) == parameters.x_range).all(axis=0)
    for (_, _, first, _), outcome in zip(terms.measures, terms.densities, strict=True):
        own = slice(first, first + outcome.size)
        slots = terms.values[own, 0]
        named, formulas = slots[slots < parameters.size], terms.effects[:, 0] - first
        is_plain = not ((formulas >= 0) & (formulas < outcome.size)).any()
        is_free = is_own[named].all() and is_open[named[: outcome.size - 1]].all()
        if outcome.has_closed_form and is_plain and is_free:
            found.append((outcome, own, slots))
    return found


def _closed_sets(space: Space, terms: Terms | None) -> list[tuple[Floats, Flags]]:
    """The sets of probabilities that have a closed form, each with the rests that it pools."""
    sets = space.parameters.sets
    lower, upper = space.parameters.to_values(np.array([space.lower, space.upper]))
    found = []
    for members in np.unique(sets, axis=0):
        alike, free = (sets == members).all(axis=1), (members > 0) & space.free
        # Clipping to a bound is the maximum only where there is one probability to move.
        bounded = free.sum() > 1 and ((lower > 0) | (upper < 1))[free].any()
        is_counted = terms is None or not np.isin(np.flatnonzero(members), terms.values[:, 0]).any()
        if is_counted and free.any() and not bounded and not sets[~alike][:, free].any():
            found.append((members, alike))
    return found
