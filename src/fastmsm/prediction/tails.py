"""How fast each state empties in the long run, which decides whether a mean time is finite.

No integral can tell a large mean from an infinite one, so this is worked out from the leading terms
of the hazards. States that are left faster than at a rate c / t hold only what is passing through.
They are taken out, the fastest first, and their routes joined up. What remains moves at constant
rates in log time, or at rates that die away.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats, Layout
from fastmsm.graphs import reachable
from fastmsm.model.parameters import LOG_OF_ZERO
from fastmsm.model.rates import Rates

# (g, p, l), for exp(g t) t^p (log t)^l. Tuples compare as these do for large t.
Order = tuple[float, ...]

_CONSTANT: Order = (0.0, 0.0, 0.0)
_ONE_OVER_T: Order = (0.0, -1.0, 0.0)
_LOG_OF_NOTHING = LOG_OF_ZERO / 2  # a rate of 0 has a finite log, far under that of any other


class Term(NamedTuple):
    """The leading term of a function of time."""

    order: Order
    log_size: Floats  # by person

    def times(self, other: Term, power: int = 1) -> Term:
        g, p, logs = (a + power * b for a, b in zip(self.order, other.order, strict=True))
        # Rounding must not part orders that are equal, as with a shared shape.
        g = 0.0 if abs(g) < 1e-11 * abs(self.order[0]) else float(f"{g:.13g}")
        return Term((g, round(p, 12), logs), self.log_size + power * other.log_size)


Exits = dict[int, dict[int, Term]]  # by source, then target
Passed = list[tuple[int, dict[int, Term]]]  # each fast state in turn, and what `_take_out` gave


def _sum(terms: Iterable[Term]) -> Term:
    terms = list(terms)
    order = max(term.order for term in terms)
    sizes = [term.log_size for term in terms if term.order == order]
    return Term(order, sizes[0] if len(sizes) == 1 else special.logsumexp(sizes, axis=0))


class LongRun(NamedTuple):
    # rows x states: each a for which the chance of being in the state falls off as t^-a. It is 0
    # where people stay for good, and inf where the fall is faster than any power. The expected
    # time in a state is finite only if a > 1.
    powers: Floats
    endless: Flags  # rows x hazards: whether the expected number of such moves is infinite


def decay_powers(layout: Layout, phi: Floats, initial: Floats, start: Floats, z: Floats) -> Floats:
    return long_run(layout, phi, initial, start, z).powers


def long_run(layout: Layout, phi: Floats, initial: Floats, start: Floats, z: Floats) -> LongRun:
    rates = Rates.of(layout, phi, z)
    with np.errstate(all="ignore"):
        tails = [family.tail(*rates.arguments_of(h)) for h, family in enumerate(layout.families)]
    # People whose shapes differ may have hazards of other orders.
    terms = np.array([np.broadcast_arrays(*tail, start)[:4] for tail in tails])
    sizes, orders = terms[:, 0] + rates.log_factor.T, terms[:, 1:]
    live = (phi[layout.rate_index] > _LOG_OF_NOTHING) | (layout.rate_index < 0)
    orders[:, 0] = np.where((sizes > _LOG_OF_NOTHING) & live[:, None], orders[:, 0], -np.inf)
    kinds, kind = np.unique(orders.reshape(-1, len(start)).T, axis=0, return_inverse=True)
    reached, powers = _reached(layout, live, initial, start), np.empty(initial.shape)
    endless = np.zeros((len(start), layout.n_hazards), bool)
    for i, order in enumerate(kinds.reshape(len(kinds), -1, 3).tolist()):
        rows = np.flatnonzero(kind == i)
        exits: Exits = {state: {} for state in range(layout.n_states)}
        terms_by_move = []
        for source, target, h in zip(layout.source, layout.target, layout.hazard, strict=True):
            g, p, logs = order[h]
            if np.isinf(layout.closes[h]) and g > -np.inf:
                term = Term((g, round(p, 12), logs), sizes[h, rows])
                _add(exits[int(source)], int(target), term)
                terms_by_move.append((h, int(source), term))
        powers[rows], passed = _powers(layout, exits, reached[rows])
        held = _held_by(exits, passed)
        for h, source, term in terms_by_move:
            for slow, share in held[source].items():
                endless[rows, h] |= _diverges(share.times(term).order, powers[rows, slow])
    return LongRun(powers, endless)


def _held_by(slow: Iterable[int], passed: Passed) -> Exits:
    """By state, then slow state: how many are in the first for each one in the second."""
    held = {state: {state: Term(_CONSTANT, np.zeros(1))} for state in slow}
    for state, shares in reversed(passed):
        held[state] = {}
        for source, share in shares.items():
            for origin, earlier in held[source].items():
                _add(held[state], origin, share.times(earlier))
    return held


def _diverges(order: Order, powers: Floats) -> Flags:
    """Whether a function of this order, times t to minus each power, has no integral."""
    g, p, logs = order
    excess = p + 1 - powers
    by_power = (excess > 1e-12) | ((excess > -1e-12) & (logs >= -1))
    return np.isfinite(powers) & (by_power if g == 0 else g > 0)


def _powers(layout: Layout, exits: Exits, reached: Flags) -> tuple[Floats, Passed]:
    """It leaves only the slow states in `exits`."""
    crowd = dict.fromkeys(exits, np.zeros(len(reached)))
    passed: Passed = []
    while fast := _fastest(exits):
        passed.append((fast[0], _take_out(exits, crowd, *fast)))
    powers = np.where(reached, _own_powers(layout, exits, crowd), np.inf)
    for _ in exits:  # a state empties no faster than it is fed
        before = powers.copy()
        for source, out in exits.items():
            for target, term in out.items():
                _feed(powers, source, target, term.order[0], term.order[1] + 1)
        if np.array_equal(before, powers):
            break
    for state, shares in reversed(passed):
        for source, share in shares.items():
            _feed(powers, source, state, *share.order[:2])
    return powers, passed


def _feed(powers: Floats, source: int, target: int, g: float, p: float) -> None:
    if g == 0:
        powers[:, target] = np.minimum(powers[:, target], powers[:, source] - p)


def _reached(layout: Layout, live: Flags, initial: Floats, start: Floats) -> Flags:
    """rows x states: where there is any chance of being, after the last cut."""
    reached, opens, closes = initial > 0, layout.opens, layout.closes
    for low, high in pairwise([-np.inf, *layout.cuts, np.inf]):
        acts = (live & (opens <= low) & (high <= closes))[layout.hazard]
        edges = zip(layout.source[acts], layout.target[acts], strict=True)
        onward = reached @ reachable(layout.n_states, edges)
        reached = np.where((start < high)[:, None], onward, reached)
    return reached


def _add(out: dict[int, Term], target: int, term: Term) -> None:
    out[target] = _sum([out[target], term]) if target in out else term


def _fastest(exits: Exits) -> tuple[int, Term] | None:
    """The state that is left fastest and its total hazard, if that is above any c / t."""
    orders = {state: max(t.order for t in out.values()) for state, out in exits.items() if out}
    state = max(orders, key=orders.__getitem__, default=None)
    if state is None or orders[state] <= _ONE_OVER_T:
        return None
    return state, _sum(exits[state].values())


def _take_out(exits: Exits, crowd: dict[int, Floats], state: int, total: Term) -> dict[int, Term]:
    """Join the routes through a state. Returns how many are in it for one in each of its sources.

    `crowd` is the log of how many people one in a state stands for, with those on such detours.
    """
    onward, shares = exits.pop(state), {}
    for source, out in exits.items():
        if state in out:
            share = shares[source] = out.pop(state).times(total, -1)
            if share.order == _CONSTANT:
                crowd[source] = np.logaddexp(crowd[source], crowd[state] + share.log_size)
            for target in onward.keys() - {source}:
                _add(out, target, share.times(onward[target]))
    return shares


def _own_powers(layout: Layout, exits: Exits, crowd: dict[int, Floats]) -> Floats:
    """The powers with which the slow states would empty if nobody else came."""
    rates = {
        (source, target): np.exp(np.minimum(term.log_size - crowd[source], 700))
        for source, out in exits.items()
        for target, term in out.items()
        if term.order == _ONE_OVER_T
    }
    reach = reachable(layout.n_states, rates)
    powers = np.full((len(crowd[0]), layout.n_states), np.inf)
    for group in {tuple(np.flatnonzero(reach[state] & reach[:, state])) for state in exits}:
        generator = np.zeros((len(powers), len(group), len(group)))
        leaks = False
        for (source, target), rate in rates.items():
            if source in group:
                generator[:, group.index(source), group.index(source)] -= rate
                if target in group:
                    generator[:, group.index(source), group.index(target)] += rate
                leaks |= target not in group
        roots = np.linalg.eigvals(generator).real if leaks and len(group) > 1 else generator[:, 0]
        powers[:, group] = -roots.max(axis=1, keepdims=True) if leaks else 0
    return powers
