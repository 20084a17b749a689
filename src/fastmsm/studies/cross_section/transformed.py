"""The objective of a cross-section whose probabilities pass through a user's function.

The function is differentiated numerically, with respect to the log of each state's probability.
The chain rule joins those derivatives to the scores that the kernels give for each state.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from fastmsm._kernels.interface import Floats, Order, Positions, Score
from fastmsm.errors import ModelError
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.threads import kernel_for
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.codes import Codes
from fastmsm.studies.cross_section.examinations import Examinations
from fastmsm.studies.design import Strand

_STEP = 1e-3  # in a log probability; the five-point rule's error is then about 1e-13
_STENCIL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}


class TransformedObjective(LocalObjective):
    """Its blocks hold a chain for each row of the table and each state."""

    sums_chains = False
    no_e_step = (
        "with transform=, since a function of the probabilities does not say which histories lie "
        "behind each count"
    )
    records: TransformedExaminations

    def reweighted(self, weight: Floats) -> Self:
        other = self.using(self.engine, self.threads)
        other.weight, other.n_people = weight, float(weight.sum())
        return other

    def state_probabilities(self, phi: Floats) -> tuple[Floats, int]:
        """rows x states, after sampling, and how many integrals missed their tolerance."""
        seen, at = self.records, self.records.by_row[1]
        born = np.eye(len(seen.model.states))[np.full(len(at), seen.born_in)]
        step = born, np.zeros(len(at)), seen.age[at], seen.z.take(at, axis=1)
        with kernel_for(self.blocks[0].layout, self.engine) as kernel:
            chances, missed = kernel.propagate(phi, *step)
        chances = chances * seen.fractions[seen.pattern[at]]
        with np.errstate(invalid="ignore"):
            return chances / chances.sum(axis=1, keepdims=True), missed

    def counted_probabilities(self, chances: Floats) -> Floats:
        """By record. The user's function sees every row of the table, so it can use their order."""
        seen, (rows, _, row_of) = self.records, self.records.by_row
        assert seen.transform is not None
        padded = np.full((len(seen.table), chances.shape[1]), 1 / chances.shape[1])
        padded[rows] = chances
        with np.errstate(all="ignore"):
            counted = np.asarray(seen.transform(padded), dtype=float)
        wanted = (len(padded), seen.codes.members.shape[1])
        if counted.shape != wanted:
            raise ModelError(
                f"transform returned an array of shape {counted.shape}. It must have a row for "
                f"each row of the data and a column for each thing counted: {wanted}."
            )
        counted = counted[rows]
        wrong = (abs(counted.sum(axis=1) - 1) > 1e-6) | (counted < -1e-12).any(axis=1)
        if wrong.any():
            raise ModelError(
                f"{seen.table.place(rows[wrong.argmax()])}: transform returned "
                f"{counted[wrong.argmax()]}, but a row must be probabilities that add up to 1. "
                "Divide each row by its sum."
            )
        return counted[row_of]

    def _log_chances(self, chances: Floats) -> Floats:
        """By record."""
        counted = self.counted_probabilities(chances)
        members = self.records.codes.members[self.records.code]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs: Floats = np.log((counted * members).sum(axis=1))
        return logs

    def _slopes(self, chances: Floats) -> Floats:
        """records x states: the derivative of each log chance by each state's log probability."""
        slopes = np.zeros((len(self.weight), chances.shape[1]))
        for state in range(chances.shape[1]):
            for steps, coefficient in _STENCIL.items():
                moved = chances.copy()
                moved[:, state] *= np.exp(steps * _STEP)
                moved /= moved.sum(axis=1, keepdims=True)
                slopes[:, state] += coefficient / _STEP * self._log_chances(moved)
        return slopes

    def _record_scores(self, phi: Floats, chances: Floats) -> Floats:
        (parts,) = self.each_chunk(lambda k, chunk: k.contributions(chunk, phi, Order.GRADIENT))
        by_state = np.vstack([part.scores for part in parts])[self.blocks[0].place]
        by_state = np.where(chances[..., None] > 0, by_state.reshape(*chances.shape, -1), 0)
        by_record = by_state[self.records.by_row[2]]
        return np.asarray(np.einsum("rs,rsp->rp", self._slopes(chances), by_record))

    def sum_scores(self, phi: Floats, order: Order) -> Score:
        n_points, n_phi = phi.shape
        total = Score(
            np.full(n_points, -np.inf),
            np.zeros(phi.shape),
            np.zeros((n_phi, n_phi)),
            np.zeros(n_points, np.int32),
        )
        used = self.weight > 0
        for i, point in enumerate(phi):
            chances, total.missed[i] = self.state_probabilities(point)
            if total.missed[i] or not np.isfinite(chances).all():
                continue
            total.loglik[i] = self.weight[used] @ self._log_chances(chances)[used]
            if order >= Order.GRADIENT and np.isfinite(total.loglik[i]):
                with np.errstate(invalid="ignore"):
                    scores = self._record_scores(point, chances)[used]
                total.gradient[i] = self.weight[used] @ scores
                if i == 0:
                    total.information[:] = (scores.T * self.weight[used]) @ scores
        return total

    def unit_scores(self, x: Floats) -> Floats:
        phi = self.parameters.to_phi(x)
        scores = self._record_scores(phi, self.state_probabilities(phi)[0])
        return self.parameters.pull_back(x, scores)


class TransformedExaminations(Examinations):
    """Its codes are the things counted."""

    @property
    def objective_type(self) -> type[LocalObjective]:
        return TransformedObjective

    @cached_property
    def by_row(self) -> tuple[Positions, Positions, Positions]:
        """The table's rows that are used, a record of each, and each record's place among them."""
        return np.unique(self.row, return_index=True, return_inverse=True)

    def conventions(self) -> dict[str, str]:
        """A function is known by what it makes of some uneven chances."""
        assert self.transform is not None
        chances = np.arange(1.0, len(self.model.states) + 1)
        with np.errstate(all="ignore"):
            made = np.asarray(
                self.transform(np.tile(chances / chances.sum(), (len(self.table), 1)))
            )
        shown = ", ".join(f"{share:.6g}" for share in np.atleast_2d(made).mean(axis=0).ravel()[:10])
        return super().conventions() | {"transform": f"a function that gives {shown}"}

    def strands(self, parameters: Parameters, all_lost: bool = False) -> list[Strand]:
        (rows, examples, row_of), k = self.by_row, len(self.model.states)
        weight = np.repeat(np.bincount(row_of, self.weight) / k, k)
        each = self.like(np.repeat(examples, k), np.tile(np.arange(k), len(rows)), weight)
        return Examinations.strands(replace(each, codes=Codes.of(self.model, None)), parameters)

    def chances(self, parameters: Parameters, engine: str) -> Callable[[Floats], Floats]:
        own, to_phi = TransformedObjective(self, engine, parameters=parameters), parameters.to_phi
        return lambda x: own.counted_probabilities(own.state_probabilities(to_phi(x))[0]).clip(0)
