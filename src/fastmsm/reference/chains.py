"""The log-likelihood of chains, and the forward and backward vectors at the ends of their steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fastmsm._kernels.interface import Chains, Ending, Flags, Floats, Positions
from fastmsm.reference.batches import Batch, diagonals, identities
from fastmsm.reference.intervals import Carrier
from fastmsm.reference.rates import Rates, off_diagonal
from fastmsm.reference.records import record_scores, with_slopes_at_zero


def chain_of_steps(chains: Chains) -> Positions:
    return np.repeat(np.arange(len(chains.first)), np.diff(chains.offsets))


def select(chains: Chains, keep: Flags) -> Chains:
    return chains.with_steps(
        np.flatnonzero(keep[chain_of_steps(chains)]),
        offsets=np.append(0, np.cumsum(np.diff(chains.offsets)[keep])).astype(np.int32),
        first=chains.first[keep],
        weight=chains.weight[keep],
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
    single = (np.diff(chains.offsets) == 1) & (chains.terms is None)
    result = np.empty(len(single))
    if single.any():
        result[single] = _one_step_logliks(carrier, select(chains, single), phi)
    if not single.all():
        result[~single] = Forward.of(carrier, select(chains, ~single), phi, False).loglik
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


def _shares(logs: Floats, total: Floats) -> Floats:
    return np.where(np.isfinite(total), np.exp(logs - total), 0.0)


class Backward(NamedTuple):
    """The derivatives of each chain's log-likelihood."""

    by_after: Floats  # steps x states: by q
    states: Floats  # steps x states: by the log of the factor, which is the state's chance
    first_states: Floats  # chains x states: by the log of the first vector
    by_records: Floats  # chains x phi: by the parameters of the factors


@dataclass(frozen=True)
class Forward:
    """The forward pass, in logs. Arrays are by step, in the letters of `Chains`."""

    chains: Chains
    phi: Floats
    rates: Rates
    through: Floats  # P E, between the states that the records allow
    arrivals: Floats  # P, in the steps that have a `given`
    keeps: Floats  # P table[given]; ones without a `given`
    log_before: Floats  # a
    log_after: Floats  # q
    log_factor: Floats
    log_chance: Floats  # q . f

    @classmethod
    def of(cls, carrier: Carrier, chains: Chains, phi: Floats, slopes: bool = True) -> Forward:
        phi = with_slopes_at_zero(chains, phi) if slopes else phi
        rates, (vectors, factor) = Rates.of(carrier.layout, phi, chains.z), chains.log_factors(phi)
        chain, allowed = chain_of_steps(chains), factor > -np.inf
        previous = np.roll(allowed, 1, axis=0)
        previous[chains.offsets[:-1]] = vectors > -np.inf

        outcomes = after_ending(chains, rates, diagonals(allowed))
        batch = Batch(rates, chains.start, chains.end, diagonals(previous), outcomes)
        through = np.maximum(carrier.carry(batch), 0)
        keeps, some = np.ones(through.shape[:2]), chains.given >= 0
        everywhere = identities(some.sum(), through.shape[2])
        arrivals = carrier.carry(replace(batch[some], right=everywhere))
        keeps[some] = np.einsum("nij,nj->ni", arrivals, chains.rows_at(phi, chains.given)[some])

        before, after, chance = np.empty_like(keeps), np.empty_like(keeps), np.empty(len(chain))
        for steps in _steps_by_position(chains):
            before[steps] = vectors[chain[steps]]
            after[steps] = np.logaddexp.reduce(before[steps, :, None] + np.log(through[steps]), 1)
            chance[steps] = np.logaddexp.reduce(after[steps] + factor[steps], axis=1)
            vectors[chain[steps]] = after[steps] + factor[steps] - chance[steps, None]
        return cls(chains, phi, rates, through, arrivals, keeps, before, after, factor, chance)

    @property
    def before(self) -> Floats:
        return np.exp(self.log_before)

    @property
    def kept(self) -> Floats:
        """p . table[given]; 1 without a `given`."""
        return np.where(self.chains.given >= 0, (self.before * self.keeps).sum(axis=1), 1.0)

    @property
    def loglik(self) -> Floats:
        terms = self.log_chance - np.log(self.kept)
        loglik = np.bincount(chain_of_steps(self.chains), terms, len(self.chains.first))
        return np.where(np.isfinite(loglik), loglik, -np.inf)

    def backward(self, with_lost: bool = False) -> Backward:
        """`with_lost` counts the first states of those who were kept out, as the E-step must."""
        chains, chain, before = self.chains, chain_of_steps(self.chains), self.before
        last, states = chains.offsets[1:] - 1, np.empty_like(self.log_after)
        future = _shares((self.log_after + self.log_factor)[last], self.log_chance[last, None])
        # A step with a `given` is blind to the scale of its a, so it leaves the previous step's
        # log(chance) standing: that is the 1.
        blind = np.ones(len(chain))
        blind[chains.offsets[:-1]] = with_lost / self.kept[chains.offsets[:-1]]
        by_given = before * (blind[:, None] - self.keeps / self.kept[:, None])
        by_given[chains.given < 0] = 0
        for steps in reversed(_steps_by_position(chains)):
            states[steps] = future[chain[steps]]
            routes = self.log_before[steps, :, None] + np.log(self.through[steps])
            origins = _shares(routes, self.log_after[steps, None])
            future[chain[steps]] = np.einsum("nij,nj->ni", origins, states[steps]) + by_given[steps]
        by_after = np.where(states == 0, 0, states * np.exp(-self.log_after))
        by_kept, some = np.zeros_like(states), chains.given >= 0
        by_kept[some] = -np.einsum("ni,nij->nj", (before / self.kept[:, None])[some], self.arrivals)
        by_records = record_scores(chains, self.phi, future, states, by_kept)
        return Backward(by_after, states, future, by_records)
