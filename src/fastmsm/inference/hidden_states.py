"""The true states along chains: given the records so far, given them all, and the likeliest route.

A Markov model has a matrix for each step. Where the time in a state matters there is none, and
each answer is a ratio of the likelihoods of chains whose rows are narrowed to one state.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Chains, Flags, Floats, Ints, Layout, Order, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.packing import select, slices
from fastmsm.likelihood.step_matrices import require_accuracy, step_matrices
from fastmsm.likelihood.threads import kernel_for, twin
from fastmsm.studies.panel.spells import Spells

_CELLS = 2**20  # of the step matrices that are held at once
_STEPS = 2**18  # of the narrowed chains that are held at once
_WIDTHS = (
    2,
    16,
    256,
    4096,
)  # how many beginnings of a route are followed, until one is proved best


class ByMatrices:
    """Results are by step. Those of an impossible chain are NaN, -inf or -1."""

    def __init__(self, layout: Layout, chains: Chains, phi: Floats, engine: str) -> None:
        self.layout, self.chains, self.phi, self.engine = layout, chains, phi, engine

    def filtered(self) -> Floats:
        """steps x states: logs of the chances given the records so far, give or take a constant."""
        return np.concatenate([*self._each("forward")])

    def smoothed(self) -> Floats:
        return np.concatenate([*self._each("smooth")])

    def final(self) -> Floats:
        """chains x states: what `smoothed` has at their last steps."""
        return self.smoothed()[self.chains.offsets[1:] - 1]

    def likeliest(self) -> Ints:
        return np.concatenate([*self._each("likeliest")])

    def _each(self, function: str) -> Iterator[Any]:
        decode = getattr(twin("decode", self.engine), function)
        return (decode(*arguments) for arguments in self._links())

    def _links(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        """The arguments of `decode`, for runs of chains."""
        size = _CELLS // (self.layout.n_states**2 + self.layout.n_hazards)
        for part in slices(self.chains, size):
            first, factors = part.log_factors(self.phi)
            with np.errstate(divide="ignore"):
                links = np.log(step_matrices(self.layout, part, self.phi, self.engine))
            yield part.offsets, first, links + factors[:, None]


class BySpells(ByMatrices):
    """The same, where the steps of a chain have several layouts."""

    def __init__(self, spells: Spells, phi: Floats, engine: str) -> None:
        self.spells, self.chains, self.phi, self.engine = spells, spells.chains, phi, engine

    def _links(self) -> Iterator[tuple[Ints, Floats, Floats]]:
        yield self.chains.offsets, *self.spells.links(self.phi, self.engine)


class ByLikelihoods(ByMatrices):
    """The same, for any model."""

    def __init__(self, layout: Layout, chains: Chains, phi: Floats, engine: str) -> None:
        super().__init__(layout, chains, phi, engine)
        self.allowed = chains.rows_at(phi, chains.outcome) > 0
        self.lengths, self.narrowed = np.diff(chains.offsets), _with_narrowed_rows(chains)

    def filtered(self) -> Floats:
        return self._by_state(self.allowed, is_cut=True)

    def smoothed(self) -> Floats:
        return _shares(self._by_state(self.allowed, is_cut=False))

    def final(self) -> Floats:
        last, wanted = self.chains.offsets[1:] - 1, np.zeros_like(self.allowed)
        wanted[last] = self.allowed[last]
        return _shares(self._by_state(wanted, is_cut=False)[last])

    def _by_state(self, wanted: Flags, is_cut: bool) -> Floats:
        offsets, logs = self.chains.offsets, np.full(self.allowed.shape, -np.inf)
        steps, states = np.nonzero(wanted)
        n_parts = len(steps) * self.lengths.max() // _STEPS + 1
        for step, state in zip(*(np.array_split(a, n_parts) for a in (steps, states)), strict=True):
            chain = np.searchsorted(offsets, step, side="right") - 1
            depth, routes = step - offsets[chain], np.full((len(step), self.lengths.max()), -1)
            routes[np.arange(len(step)), depth] = state
            lengths = depth + 1 if is_cut else self.lengths[chain]
            logs[step, state] = self._logliks(chain, lengths, routes)
        return logs

    def likeliest(self) -> Ints:
        state, left = np.full(len(self.allowed), -1, np.int32), np.arange(len(self.lengths))
        for width in _WIDTHS:
            size = max(_STEPS // (width * self.allowed.shape[1] * self.lengths.max()), 1)
            parts = [left[first : first + size] for first in range(0, len(left), size)]
            left = np.concatenate([self._search(part, width, state) for part in parts])
            if not left.size:
                return state
        raise ModelError(
            f"Some histories have over {_WIDTHS[-1]} routes that are about as likely as each "
            "other, so the likeliest can't be found. Use smoothed_states()."
        )

    def _search(self, chain: Positions, width: int, found: Ints) -> Positions:
        """Puts the best routes in `found`, and returns the chains whose best is not proved so.

        No route is likelier than all those that begin as it does, so a beginning that is dropped
        bounds what is lost with it.
        """
        offsets, routes = self.chains.offsets, np.full((len(chain), self.lengths[chain].max()), -1)
        best, dropped = np.full((2, len(self.lengths)), -np.inf)
        for depth in range(routes.shape[1]):
            which, state = np.nonzero(self.allowed[offsets[chain] + depth])
            chain, routes = chain[which], routes[which]
            routes[:, depth] = state
            logs = self._logliks(chain, self.lengths[chain], routes)
            order = np.lexsort((-logs, chain))
            order = order[logs[order] > -np.inf]
            chain, routes, logs = chain[order], routes[order], logs[order]
            rank = np.arange(len(chain)) - np.searchsorted(chain, chain)
            ends = self.lengths[chain] == depth + 1
            won, lost = ends & (rank == 0), ~ends & (rank == width)
            found[offsets[chain[won], None] + np.arange(depth + 1)] = routes[won, : depth + 1]
            best[chain[won]] = logs[won]
            dropped[chain[lost]] = np.maximum(dropped[chain[lost]], logs[lost])
            chain, routes = chain[~ends & (rank < width)], routes[~ends & (rank < width)]
        return np.flatnonzero(dropped > best)

    def _logliks(self, chain: Positions, lengths: Positions, routes: Positions) -> Floats:
        """Of the first steps of these chains, in the states `routes` where those are not -1."""
        if not len(chain):
            return np.empty(0)
        within = np.arange(routes.shape[1]) < lengths[:, None]
        chains = self.narrowed.with_steps(
            (self.chains.offsets[chain, None] + np.arange(routes.shape[1]))[within],
            offsets=np.append(0, np.cumsum(lengths)).astype(np.int32),
            first=self.chains.first[chain],
            weight=np.ones(len(chain)),
        )
        outcome = chains.outcome + (routes[within] + 1) * len(self.chains.table)
        with kernel_for(self.layout, self.engine) as kernel:
            chains = replace(chains, outcome=outcome.astype(np.int32))
            logliks, _, missed = kernel.contributions(chains, self.phi, Order.VALUE)
        require_accuracy(missed)
        return logliks


def _shares(logs: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return np.asarray(np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True)))


def _with_narrowed_rows(chains: Chains) -> Chains:
    """The table is followed by a copy for each state, in which it is the only one."""
    n_rows, k = chains.table.shape

    def copied(entries: Ints) -> Ints:
        copies = entries.copy()
        copies[:, 1] += (entries[:, 2] + 1) * n_rows
        return np.vstack([entries, copies])

    terms = chains.terms and replace(chains.terms, entries=copied(chains.terms.entries))
    table = np.vstack([chains.table, *(chains.table * only for only in np.eye(k))])
    return replace(chains, table=table, entries=copied(chains.entries), terms=terms)


def hidden_states(
    layout: Layout, chains: Chains, which: Positions, phi: Floats, engine: str, is_markov: bool
) -> ByMatrices:
    """Of some chains. Truncation divides the chances of all routes alike, so it plays no part."""
    chains = select(chains, which)
    chains = replace(chains, given=np.full_like(chains.given, -1))
    return (ByMatrices if is_markov else ByLikelihoods)(layout, chains, phi, engine)
