"""The part of E-M's Q that is due to measurements and to formulas on what is recorded."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from fastmsm._kernels.interface import Chains, Floats, Ints, Kernel
from fastmsm.likelihood.e_step import Surrogate, on_parts
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective


@dataclass(frozen=True, eq=False)
class RecordSums:
    """Q's part, by phi, and its scores and information by each of `Terms.values`."""

    surrogate: Surrogate
    scores: Floats
    information: Floats
    rows: list[WeightedRows]  # at the E-step, if the data are in this process

    def __add__(self, other: RecordSums) -> RecordSums:
        return RecordSums(
            self.surrogate.plus(other.surrogate),
            self.scores + other.scores,
            self.information + other.information,
            self.rows + other.rows,
        )

    def at(self, phi: Floats) -> Surrogate:
        """At new parameters, from the rows that were kept."""
        there = reduce(add, (rows.sums(phi, []) for rows in self.rows)).surrogate
        return there._replace(gain=there.gain - self.surrogate.gain)


def record_sums(objective: Objective, phi: Floats) -> RecordSums:
    """The E-step of a study whose chains have `terms`. The gain is Q's part itself."""
    keep = isinstance(objective, LocalObjective)
    return reduce(add, on_parts(objective, partial(_of_part, phi, keep)))


def _of_part(phi: Floats, keep: bool, part: LocalObjective) -> RecordSums:
    def of_chunk(kernel: Kernel, chains: Chains) -> RecordSums:
        found = kernel.expect(chains, phi, False)
        rows = WeightedRows(chains, found.states, found.first_states)
        return rows.sums(phi, [rows] if keep else [])

    return reduce(add, (sums for block in part.each_chunk(of_chunk) for sums in block))


@dataclass(frozen=True, eq=False)
class WeightedRows:
    """Chains, with the people expected in each state at each step and at each start."""

    chains: Chains
    states: Floats
    first_states: Floats

    def sums(self, phi: Floats, kept: list[WeightedRows]) -> RecordSums:
        chains, terms = self.chains, self.chains.terms
        assert terms is not None
        values = terms.values_at(phi, chains.y)
        scores, curvature = terms.slopes(values, chains.y, self.states)
        gain = _weighted(self.states, terms.log_densities(values, chains.y, self.states.shape[1]))
        gain += self._add_entries(phi, values, scores, curvature)
        information = np.zeros((len(phi), len(phi)))
        mixed = {i: range(*mix) for mix in terms.mixes for i in range(*mix)}
        for first, stop in terms.mixes:
            scores[first:stop] -= scores[first:stop].sum(axis=0) * values[first:stop]
        designs = [self._design(phi, value) for value in range(len(values))]
        gradient = np.zeros(len(phi))
        for i, (slots, design) in enumerate(designs):
            np.add.at(gradient, slots, design @ scores[i])
            # A member of a mix moves all the others, in proportion to its share.
            parts = [(designs[j], (i == j) - values[j]) for j in mixed.get(i, ())]
            slots = np.concatenate([own[0] for own, _ in parts] or [slots])
            design = np.vstack([own[1] * share for own, share in parts] or [design])
            np.add.at(information, (slots[:, None], slots), (design * curvature[i]) @ design.T)
        surrogate = Surrogate(gain, gradient, information)
        return RecordSums(surrogate, scores.sum(axis=1), curvature.sum(axis=1), kept)

    def _design(self, phi: Floats, value: int) -> tuple[Ints, Floats]:
        """The places in phi that move a value on its link's scale, and by how much at each step."""
        terms, y = self.chains.terms, self.chains.y
        assert terms is not None
        (index, is_logged), effects = (
            terms.values[value],
            terms.effects[terms.effects[:, 0] == value],
        )
        base = np.full(y.shape[1], 1 / (phi[index] or np.inf) if is_logged else 1.0)
        return np.append(index, effects[:, 1]), np.vstack([base, y[effects[:, 2]]])

    def _add_entries(self, phi: Floats, values: Floats, scores: Floats, curvature: Floats) -> float:
        """Adds the readings' and first states' expected counts, and returns their part of Q."""
        chains, terms, gain = self.chains, self.chains.terms, 0.0
        assert terms is not None
        counts = np.zeros_like(scores)
        for rows, steps, people in (
            (chains.outcome, slice(None), self.states),
            (chains.first, chains.offsets[:-1], self.first_states),
        ) * bool(len(terms.entries)):
            chances = chains.rows_at(phi, rows, steps)
            with np.errstate(divide="ignore"):
                gain += _weighted(people, np.log(chances))
            each = np.divide(people, chances, np.zeros_like(people), where=chances > 0)
            for value, row, state in terms.entries:
                counts[value, steps] += (rows == row) * each[:, state] * values[value, steps]
        scores += counts
        for first, stop in terms.mixes:
            curvature[first:stop] += abs(counts[first:stop].sum(axis=0)) * values[first:stop]
        return gain


def _weighted(people: Floats, logs: Floats) -> float:
    return float(people[people != 0] @ logs[people != 0])
