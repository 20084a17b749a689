"""Clocks that restart, by one integral inside another for each move that went unseen.

The cost is the number of nodes to the power of the number of such moves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, logsumexp

from fastmsm._kernels.by_chains import ChainKernel, markov_twin
from fastmsm._kernels.interface import Chains, Contributions, Ending, Flags, Floats, Layout, Order
from fastmsm.graphs import reachable
from fastmsm.model.rates import Rates
from fastmsm.reference import kernel
from fastmsm.reference.batches import Poll
from fastmsm.reference.gradients import sensitivities_by_phi, slope

_STEPS = 2.0 ** -np.arange(2, 9)  # of the rule. Halving one squares the error.
_AGREEMENT = 1e-8
_MOST_AT_ONCE = 2**18


class Rule(NamedTuple):
    """Tanh-sinh nodes on (0, 1)."""

    x: Floats
    rest: Floats  # 1 - x, without its rounding
    log_weight: Floats


@cache
def _rule(step: float, depth: float) -> Rule:
    """Its nodes come within exp(-depth) of the ends."""
    reach = int(np.arcsinh(depth / np.pi) / step)
    place = step * np.arange(-reach, reach + 1)
    log_x = log_expit(np.pi * np.sinh(place))
    log_weight = log_x + log_x[::-1] + np.log(step * np.pi * np.cosh(place))
    return Rule(np.exp(log_x), np.exp(log_x[::-1]), log_weight)


class Moments(NamedTuple):
    """Moments within a step. Each is measured three ways, since any of them may be tiny."""

    stay: Floats  # since the state was entered
    since: Floats  # the step's start
    until: Floats  # its end

    def take(self, rows: slice) -> Moments:
        return Moments(*(part[rows] for part in self))


@dataclass(frozen=True)
class History:
    """One chain's steps. All chances are logs."""

    layout: Layout
    rates: Rates  # by step
    start: Floats
    end: Floats
    ending: list[int]
    seen: Floats  # steps x states
    rule: Rule
    poll: Poll

    def exits(self, state: int) -> list[int]:
        return np.flatnonzero(self.layout.source == state).tolist()

    @cached_property
    def useful(self) -> Flags:
        """Steps x states: being there during the step is in keeping with the records to come."""
        layout, k = self.layout, self.layout.n_states
        reach = reachable(k, zip(layout.source, layout.target, strict=True))
        useful = np.ones((len(self.start) + 1, k), dtype=bool)
        for step in reversed(range(len(self.start))):
            allowed = (self.seen[step] > -np.inf) & useful[step + 1]
            wanted = allowed & bool(self.ending[step] & Ending.VISIT)
            if self.ending[step] & Ending.MOVE:
                wanted[layout.source[allowed[layout.landing]]] = True
            useful[step] = reach[:, wanted].any(axis=1)
        return useful

    def _clock(self, hazard: int, step: int, at: Moments) -> Floats:
        return at.stay if self.layout.restarts[hazard] else self.start[step] + at.since

    def log_hazard(self, edge: int, step: int, at: Moments) -> Floats:
        layout, h = self.layout, self.layout.hazard[edge]
        time = self._clock(h, step, at)
        logs = layout.families[h].log_hazard(time, *self.rates.arguments_of(h)[:, step])
        is_open = (layout.opens[h] < time) & (time <= layout.closes[h])
        if layout.families[h].singular:
            is_open &= time > 0
        return np.where(is_open, logs + self.rates.log_factor[step, h], -np.inf)

    def gathered(self, state: int, step: int, at: Moments, length: Floats) -> Floats:
        """The cumulative hazard of leaving, over a length of time from each moment."""
        layout, total = self.layout, np.zeros(length.shape)
        for h in layout.hazard[self.exits(state)]:
            time = self._clock(h, step, at)
            since = np.maximum(time, layout.opens[h])
            span = np.minimum(length - (since - time), layout.closes[h] - since)
            values = self.rates.arguments_of(h)[:, step]
            logs = layout.families[h].log_cumulative(since, span, *values)
            total += np.where(span > 0, np.exp(logs + self.rates.log_factor[step, h]), 0)
        return total

    def _breaks(self, state: int, restarts: bool) -> set[float]:
        layout = self.layout
        own = [h for h in layout.hazard[self.exits(state)] if layout.restarts[h] == restarts]
        found = {t for h in own for t in (layout.opens[h], layout.closes[h])}
        for h in own:
            time = np.zeros(len(self.start)) if restarts else self.start
            for _ in range(layout.families[h].most_breaks):
                time = layout.families[h].next_break(time, *self.rates.arguments_of(h))
                found |= set(time if restarts else time[time < self.end])
                if not (time < (np.inf if restarts else self.end)).any():
                    break
        return {t for t in found if np.isfinite(t)}

    def kinks(self, state: int) -> set[float]:
        """The times of entry at which the chance of the later records may not be smooth."""
        onward = {*self.end, *self._breaks(state, False)}
        for target in set(self.layout.target[self.exits(state)]):
            onward |= self.kinks(target)
        return onward | {time - stay for time in onward for stay in self._breaks(state, True)}

    def leaving(self, edges: list[int], step: int, at: Moments) -> Floats:
        """The chance of a move to one state before the step's end, and of all that follows."""
        state, target = self.layout.source[edges[0]], self.layout.target[edges[0]]
        times = self.kinks(target) | self._breaks(state, False)
        ends = [
            at.until - (self.end[step] - t) for t in times if self.start[step] < t < self.end[step]
        ]
        ends += [stay - at.stay for stay in self._breaks(state, True)]
        waits = np.sort(np.clip([0 * at.until, *ends, at.until], 0, at.until), axis=0)
        row, part = np.nonzero(np.diff(waits, axis=0).T > 0)
        low, high = waits[part, row, None], waits[part + 1, row, None]
        before = Moments(*(np.repeat(each[row], len(self.rule.x)) for each in at))
        wait = (low + (high - low) * self.rule.x).ravel()
        until = ((at.until[row, None] - high) + (high - low) * self.rule.rest).ravel()
        moved = Moments(before.stay + wait, before.since + wait, until)
        logs = (np.log(high - low) + self.rule.log_weight).ravel()
        logs += np.logaddexp.reduce([self.log_hazard(edge, step, moved) for edge in edges])
        logs -= self.gathered(state, step, before, wait)
        logs += self.future(target, step, moved._replace(stay=np.zeros(len(wait))))
        by_part = np.full((len(waits) - 1, len(at.until)), -np.inf)
        if len(row):
            by_part[part, row] = logsumexp(logs.reshape(len(row), -1), axis=1)
        return np.asarray(np.logaddexp.reduce(by_part))

    def from_start(self, state: int, step: int, stay: float = 0.0) -> float:
        """The chance of the records from this step on, for one who starts it in this state."""
        if step == len(self.start):
            return 0.0
        at = Moments(*np.array([[stay], [0], [self.end[step] - self.start[step]]]))
        return float(self.future(state, step, at)[0])

    def future(self, state: int, step: int, at: Moments) -> Floats:
        """The chance of the records to come, for one who is in the state at each moment."""
        self.poll()
        layout, exits, size = self.layout, self.exits(state), _MOST_AT_ONCE // len(self.rule.x)
        if len(at.stay) > size and exits:
            parts = (at.take(slice(i, i + size)) for i in range(0, len(at.stay), size))
            return np.concatenate([self.future(state, step, part) for part in parts])
        total, staying = np.full(len(at.stay), -np.inf), np.zeros(len(at.stay))
        for now in range(step, len(self.start)):
            if not self.useful[now, state]:
                return total
            for target in set(layout.target[exits]):
                if self.useful[now, target]:
                    edges = [edge for edge in exits if layout.target[edge] == target]
                    total = np.logaddexp(total, staying + self.leaving(edges, now, at))
            staying = staying - self.gathered(state, now, at, at.until)
            length = np.full(len(total), self.end[now] - self.start[now])
            at = Moments(at.stay + at.until, length, 0 * length)
            for edge in exits if self.ending[now] & Ending.MOVE else ():
                landing = layout.landing[edge]
                if self.seen[now, landing] > -np.inf:
                    then = self.seen[now, landing] + self.from_start(landing, now + 1)
                    total = np.logaddexp(total, staying + self.log_hazard(edge, now, at) + then)
            if not self.ending[now] & Ending.VISIT or self.seen[now, state] == -np.inf:
                return total
            staying = staying + self.seen[now, state]
            if now + 1 < len(self.start):
                length = np.full(len(total), self.end[now + 1] - self.start[now + 1])
                at = Moments(at.stay, 0 * length, length)
        return np.asarray(np.logaddexp(total, staying))

    def chance(self, first: Floats, stay: float, n_steps: int, kept: Floats | None = None) -> float:
        """Of the first steps' records. `kept` stands in for the last of them, as a visit."""
        seen, ending = self.seen[:n_steps].copy(), self.ending[:n_steps]
        if kept is not None:
            seen[-1], ending[-1] = kept, Ending.VISIT
        part = replace(
            self, start=self.start[:n_steps], end=self.end[:n_steps], ending=ending, seen=seen
        )
        starts = np.flatnonzero(first > -np.inf).tolist()
        chances = [first[state] + part.from_start(state, 0, stay) for state in starts]
        return float(np.logaddexp.reduce(chances))


class Kernel(ChainKernel):
    """See `interface.Kernel`."""

    score = kernel.Kernel.score

    def __init__(self, layout: Layout, poll: Poll | None = None) -> None:
        super().__init__(layout, kernel.Kernel(markov_twin(layout), poll))
        self.layout = layout
        self.poll: Poll = poll or (lambda: None)

    def contributions(self, chains: Chains, phi: Floats, order: Order) -> Contributions:
        n = len(chains.first)
        loglik, scores, missed = np.empty(n), np.zeros((n, len(phi))), 0
        with np.errstate(all="ignore"):
            for i in range(n):
                one = chains.with_steps(
                    slice(*chains.offsets[i : i + 2]),
                    offsets=chains.offsets[i : i + 2] - chains.offsets[i],
                    first=chains.first[i : i + 1],
                    weight=chains.weight[i : i + 1],
                )
                loglik[i], on_rule = self._refined(one, phi)
                missed += on_rule is None
                if order >= Order.GRADIENT and on_rule and np.isfinite(loglik[i]):
                    scores[i] = self._scores(one, phi, on_rule)
        return Contributions(loglik, scores, missed)

    def _refined(self, one: Chains, phi: Floats) -> tuple[float, Callable[[Floats], float] | None]:
        """The log-likelihood, and it as a function of phi on a rule that is fine enough."""
        power, before = self._least_power(one, phi), np.nan
        for level, step in enumerate(_STEPS if power > 0.04 else ()):
            on_rule = partial(self._loglik, one, _rule(step, min((28 + 4 * level) / power, 690)))
            loglik = on_rule(phi)
            if loglik == before or abs(loglik - before) < _AGREEMENT:
                return loglik, on_rule
            before = loglik
        return -np.inf, None

    def _least_power(self, one: Chains, phi: Floats) -> float:
        """The least p, up to 1, for which some cumulative hazard starts as time ** p."""
        rates, zero = Rates.of(self.layout, phi, one.z), np.zeros(len(one.start))
        early, later = (rates.cumulative(zero, zero + time) for time in (1e-13, 1e-12))
        powers = np.log10(later / early)[:, self.layout.flags("singular")]
        return round(float(np.fmin.reduce(powers, axis=None, initial=1)), 2)

    def _loglik(self, one: Chains, rule: Rule, phi: Floats) -> float:
        (first,), seen = one.log_factors(phi)
        rates, n = Rates.of(self.layout, phi, one.z), len(one.start)
        history = History(
            self.layout, rates, one.start, one.end, one.ending.tolist(), seen, rule, self.poll
        )
        stay = 0.0 if one.entered is None else one.start[0] - one.entered[0]
        loglik = history.chance(first, stay, n)
        for step in np.flatnonzero(one.given >= 0).tolist():
            kept = np.log(one.table_at(phi)[one.given[step]])
            loglik -= history.chance(first, stay, step + 1, kept)
            loglik += history.chance(first, stay, step) if step else 0
        return loglik if np.isfinite(loglik) else -np.inf

    def _scores(self, one: Chains, phi: Floats, on_rule: Callable[[Floats], float]) -> Floats:
        times = np.concatenate([one.start, one.end, one.end - one.start])
        sensitivity = sensitivities_by_phi(self.layout, phi, times, one.z)
        positive = one.entries[:, 0]
        if one.terms is not None:
            values, effects = one.terms.values, one.terms.effects
            sensitivity[values[:, 0]] = 1
            sensitivity[effects[:, 1]] = np.nanmax(abs(one.y[effects[:, 2]]), axis=1, initial=1)
            positive = np.append(positive, values[values[:, 1] > 0, 0])
        sensitivity[positive] = np.where(phi[positive] > 0, 1 / phi[positive], 0)
        scores = np.zeros(len(phi))
        for index in np.flatnonzero(sensitivity):
            along = np.arange(len(phi)) == index
            scores[index] = slope(
                lambda shift: np.array(on_rule(phi + shift)), along, sensitivity[index]
            )
        return scores
