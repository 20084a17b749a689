"""The log-likelihood of chains, and the forward and backward vectors at the ends of their steps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from fastmsm._kernels.interface import Chains, Ending, Flags, Floats, Positions
from fastmsm.reference.batches import Batch, diagonals
from fastmsm.reference.intervals import Carrier
from fastmsm.reference.rates import Rates, off_diagonal


def chain_of_steps(chains: Chains) -> Positions:
    return np.repeat(np.arange(len(chains.first)), np.diff(chains.offsets))


def select(chains: Chains, keep: Flags) -> Chains:
    steps = keep[chain_of_steps(chains)]
    return replace(
        chains,
        offsets=np.append(0, np.cumsum(np.diff(chains.offsets)[keep])).astype(np.int32),
        first=chains.first[keep],
        weight=chains.weight[keep],
        start=chains.start[steps],
        end=chains.end[steps],
        outcome=chains.outcome[steps],
        given=chains.given[steps],
        ending=chains.ending[steps],
        z=chains.z[:, steps],
    )


def hazards_of_moves(chains: Chains, rates: Rates) -> tuple[Positions, Floats]:
    """The steps that may end in an exactly timed move, and the hazards at their ends."""
    steps = np.flatnonzero(chains.ending & Ending.MOVE)
    rates, time = rates[steps], chains.end[steps]
    return steps, np.where(rates.open_at(time), rates.values(time), 0.0)


def after_ending(chains: Chains, rates: Rates, columns: Floats) -> Floats:
    """Each step's E @ columns, where q = p E is what its ending does."""
    result: Floats = columns * ((chains.ending & Ending.VISIT) > 0)[:, None, None]
    steps, hazards = hazards_of_moves(chains, rates)
    result[steps] += off_diagonal(rates.layout, hazards, rates.layout.landing) @ columns[steps]
    return result


def logliks(carrier: Carrier, chains: Chains, phi: Floats) -> Floats:
    """Each chain's log-likelihood; -inf if it is impossible."""
    single = np.diff(chains.offsets) == 1
    result = np.empty(len(single))
    if single.any():
        result[single] = _one_step_logliks(carrier, select(chains, single), phi)
    if not single.all():
        result[~single] = Forward.of(carrier, select(chains, ~single), phi).loglik
    return result


def _one_step_logliks(carrier: Carrier, chains: Chains, phi: Floats) -> Floats:
    table, rates = chains.table_at(phi), Rates.of(carrier.layout, phi, chains.z)
    outcome = after_ending(chains, rates, table[chains.outcome, :, None])
    batch = Batch(rates, chains.start, chains.end, table[chains.first, None], outcome)
    loglik = np.log(carrier.carry(batch)[:, 0, 0])
    some = chains.given >= 0
    if some.any():
        kept = carrier.carry(replace(batch[some], right=table[chains.given[some], :, None]))
        loglik[some] -= np.log(kept[:, 0, 0])
    return np.where(np.isfinite(loglik), loglik, -np.inf)


def _steps_by_position(chains: Chains) -> list[Positions]:
    """The first steps of all chains, then the second steps, and so on."""
    position = np.arange(len(chains.start)) - chains.offsets[chain_of_steps(chains)]
    return np.split(np.argsort(position, kind="stable"), np.cumsum(np.bincount(position))[:-1])


@dataclass(frozen=True)
class Forward:
    """The forward pass. Arrays are by step, in the letters of `Chains`."""

    chains: Chains
    rates: Rates
    table: Floats
    through: Floats  # P E, between the states that the records allow
    keeps: Floats  # P table[given]; ones without a `given`
    before: Floats  # a
    after: Floats  # q
    chance: Floats  # q . table[outcome]
    kept: Floats  # p . table[given]; 1 without a `given`

    @classmethod
    def of(cls, carrier: Carrier, chains: Chains, phi: Floats) -> Forward:
        table, rates = chains.table_at(phi), Rates.of(carrier.layout, phi, chains.z)
        allowed = table != 0
        allowed[chains.entries[:, 1], chains.entries[:, 2]] = True  # a 0 there has a derivative
        chain = chain_of_steps(chains)
        opening = np.arange(len(chain)) == chains.offsets[chain]
        previous = np.where(opening, chains.first[chain], np.roll(chains.outcome, 1))

        outcomes = after_ending(chains, rates, diagonals(allowed[chains.outcome]))
        batch = Batch(rates, chains.start, chains.end, diagonals(allowed[previous]), outcomes)
        through = carrier.carry(batch)
        keeps, some = np.ones(through.shape[:2]), chains.given >= 0
        if some.any():
            given = replace(batch[some], right=table[chains.given[some], :, None])
            keeps[some] = carrier.carry(given)[:, :, 0]

        before, after, chance = np.empty_like(keeps), np.empty_like(keeps), np.empty(len(chain))
        vectors = table[chains.first]
        for steps in _steps_by_position(chains):
            before[steps] = vectors[chain[steps]]
            after[steps] = np.einsum("ni,nij->nj", before[steps], through[steps])
            weighed = after[steps] * table[chains.outcome[steps]]
            chance[steps] = weighed.sum(axis=1)
            vectors[chain[steps]] = weighed / chance[steps, None]
        kept = np.where(some, (before * keeps).sum(axis=1), 1.0)
        return cls(chains, rates, table, through, keeps, before, after, chance, kept)

    @property
    def loglik(self) -> Floats:
        terms = np.log(self.chance) - np.log(self.kept)
        loglik = np.bincount(chain_of_steps(self.chains), terms, len(self.chains.first))
        return np.where(np.isfinite(loglik), loglik, -np.inf)

    def backward(self, n_phi: int) -> tuple[Floats, Floats]:
        """The derivatives of each chain's log-likelihood by each step's q (steps x states), and by
        the probabilities of `entries` (chains x phi)."""
        chains, chain = self.chains, chain_of_steps(self.chains)
        by_weighed = np.empty_like(self.after)  # by q * table[outcome]
        by_first = np.zeros((len(chains.first), self.table.shape[1]))
        future = np.ones_like(by_first)
        for steps in reversed(_steps_by_position(chains)):
            by_weighed[steps] = future[chain[steps]] / self.chance[steps, None]
            by_after = by_weighed[steps] * self.table[chains.outcome[steps]]
            by_before = np.einsum("nij,nj->ni", self.through[steps], by_after)
            # A step with a `given` is blind to the scale of its a, so it leaves the previous
            # step's log(chance) standing: that is the 1.
            given = chains.given[steps, None] >= 0
            by_before -= given * self.keeps[steps] / self.kept[steps, None]
            by_first[chain[steps]], future[chain[steps]] = by_before, by_before + given

        by_outcome = by_weighed * self.after
        by_entries = np.zeros((len(chains.first), n_phi))
        for index, row, state in chains.entries:
            by_entries[:, index] += np.where(chains.first == row, by_first[:, state], 0.0)
            uses = chains.outcome == row
            by_entries[:, index] += np.bincount(chain[uses], by_outcome[uses, state], len(by_first))
        return by_weighed * self.table[chains.outcome], by_entries
