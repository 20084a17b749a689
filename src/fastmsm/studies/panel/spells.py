"""Hidden histories in which visits alternate with watched spells.

A kernel takes a whole chain through one layout, and these need one for each kind of step. So the
vectors before and after every step are found first, from the steps' matrices. With those held
fixed, the steps' log-likelihoods and scores add up to the history's.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from fastmsm._kernels.interface import Chains, Ending, Floats, Layout, Order, Positions, Score
from fastmsm.errors import ModelError
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.step_matrices import require_accuracy, step_matrices
from fastmsm.likelihood.threads import kernel_for, twin
from fastmsm.model.parameters import Parameters
from fastmsm.studies.base import refuse
from fastmsm.studies.design import Strand
from fastmsm.studies.panel.chains import chain_watches, visit_chains, watch_layout
from fastmsm.studies.panel.visits import Visits

_LARGEST = 600.0  # of a log ratio, so that no product overflows


class _Kind(NamedTuple):
    layout: Layout
    steps: Positions
    chains: Chains  # one for each step


class Spells:
    """A panel's chains, and their steps by layout."""

    def __init__(self, visits: Visits, parameters: Parameters) -> None:
        self.chains, self.record = chains, record = visit_chains(visits, parameters)
        self.k, self.n_outcomes = len(visits.model.states), len(visits.model.outcomes)
        chain = np.repeat(np.arange(len(chains.first)), np.diff(chains.offsets))
        self.opens = np.diff(chain, prepend=-1) != 0
        why, bad = 'truncated_at="every"', (chains.given >= 0) & ~self.opens
        if not visits.model.is_markov:
            why, bad = "reset=, phases= or stayers=", (chain_watches(visits) < 0)[chain]
        problem = (
            "what is dated changes within this history, at a row that leaves the state, or the "
            f"time spent in it, in doubt. That can't be combined with {why}. Read the whole "
            "history in one way."
        )
        refuse(visits.table, bad, problem, visits.row[record])
        sets, watch = visits.watches
        self.kinds = []
        for i in np.unique(watch[record]):
            steps, layout = np.flatnonzero(watch[record] == i), watch_layout(parameters, sets[i])
            own = chains.with_steps(
                steps,
                table=np.pad(chains.table, [(0, 0), (0, layout.n_states - self.k)]),
                offsets=np.arange(len(steps) + 1, dtype=np.int32),
                first=chains.first[chain[steps]],
                weight=chains.weight[chain[steps]],
            )
            self.kinds.append(_Kind(layout, steps, own))

    def links(self, phi: Floats, engine: str) -> tuple[Floats, Floats]:
        """What `decode` takes after the offsets."""
        matrices = np.empty((len(self.record), self.k, self.k))
        for layout, steps, chains in self.kinds:
            matrices[steps] = step_matrices(layout, chains, phi, engine)[:, : self.k, : self.k]
        first, factors = self.chains.log_factors(phi)
        with np.errstate(divide="ignore"):
            return first, np.log(matrices) + factors[:, None]

    def contributions(self, phi: Floats, engine: str, order: Order) -> tuple[Floats, Floats]:
        """By chain: log-likelihoods and scores."""
        decode, (first, links) = twin("decode", engine), self.links(phi, engine)
        logliks, scores = np.zeros(len(self.record)), np.zeros((len(self.record), len(phi)))
        with np.errstate(all="ignore"):
            so_far = log_softmax(decode.forward(self.chains.offsets, first, links), axis=1)
            given_all = decode.smooth(self.chains.offsets, first, links)
            ratio = np.exp(np.minimum(np.log(given_all) - so_far, _LARGEST))
        before, after = (
            np.nan_to_num(np.exp(np.roll(so_far, 1, 0))),
            np.where(given_all > 0, ratio, 0),
        )
        for layout, steps, chains in self.kinds:
            with kernel_for(layout, engine) as kernel:
                held = self._between(chains, steps, before[steps], after[steps])
                logliks[steps], own, missed = kernel.contributions(held, phi, order)
            require_accuracy(missed)
            scores[steps] = own if order > Order.VALUE else 0
        opening = self.chains.offsets[:-1]
        return np.add.reduceat(logliks, opening), np.add.reduceat(scores, opening)

    def _between(self, chains: Chains, steps: Positions, before: Floats, after: Floats) -> Chains:
        """Each step starts from its row of `before`, and is then weighed against its `after`."""
        n, (n_rows, width) = len(steps), chains.table.shape
        rows = np.pad(np.vstack([before, after]), [(0, 0), (0, width - self.k)])
        own = np.arange(n_rows, n_rows + n, dtype=np.int32)
        pairs = chains.with_steps(
            np.arange(n).repeat(2),
            table=np.vstack([chains.table, rows]),
            offsets=2 * chains.offsets,
            first=np.where(self.opens[steps], chains.first, own),
        )
        pairs.start[1::2], pairs.ending[1::2] = chains.end, Ending.VISIT
        pairs.outcome[1::2], pairs.given[1::2] = own + n, -1
        pairs.y[: self.n_outcomes, 1::2] = np.nan
        return pairs


def spell_strands(visits: Visits, parameters: Parameters) -> list[Strand]:
    """The steps one by one. They give the scales of the data, but not the likelihood."""
    spells = Spells(visits, parameters)
    return [
        Strand(layout, chains, visits.subject[spells.record[steps]], list(range(spells.k)))
        for layout, steps, chains in spells.kinds
    ]


class SpellObjective(LocalObjective):
    """The objective of a panel that `changes_watch`."""

    sums_chains = False
    no_e_step = "where what is dated changes within a hidden history"
    records: Visits

    @cached_property
    def _spells(self) -> tuple[Spells, Positions]:
        spells = Spells(self.records, self.parameters)
        return spells, self.records.subject[spells.record[spells.opens]].astype(np.intp)

    def sum_scores(self, phi: Floats, order: Order) -> Score:
        (spells, unit), (n, n_phi) = self._spells, phi.shape
        used = self.weight[unit] > 0
        weight, order = self.weight[unit][used], min(order, Order.GRADIENT)
        total = Score(
            np.full(n, -np.inf),
            np.zeros(phi.shape),
            np.zeros((n_phi, n_phi)),
            np.zeros(n, np.int32),
        )
        for i, point in enumerate(phi):
            try:
                logliks, scores = spells.contributions(point, self.engine, order)
            except ModelError:  # an integral missed its tolerance
                total.missed[i] = 1
                continue
            if np.isfinite(logliks[used]).all():
                total.loglik[i], total.gradient[i] = weight @ logliks[used], weight @ scores[used]
                if i == 0:
                    total.information[:] = (scores[used].T * weight) @ scores[used]
        return total

    def unit_scores(self, x: Floats) -> Floats:
        (spells, unit), phi = self._spells, self.parameters.to_phi(x)
        scores = np.zeros((self.n_units, len(phi)))
        np.add.at(scores, unit, spells.contributions(phi, self.engine, Order.GRADIENT)[1])
        return self.parameters.pull_back(x, scores)
