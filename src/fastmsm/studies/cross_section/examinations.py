"""A cross-section's rows as arrays: their likelihood, forecasts, replicates and summary."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from fastmsm._kernels.collapse import distinct_rows
from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.errors import ModelError
from fastmsm.likelihood.chains import carried, constant, one_step_chains
from fastmsm.likelihood.layouts import state_layout
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.codes import Codes
from fastmsm.model.records.factors import Factors
from fastmsm.studies.base import Records, Redrawer, are_counts, totals
from fastmsm.studies.cross_section.shares import shares_by_age
from fastmsm.studies.design import Design, Shares, Strand
from fastmsm.studies.fingerprint import Hashes, label_hashes, mixed
from fastmsm.studies.forecasts import (
    CENSORED_NOTE,
    Cuts,
    Forecasts,
    as_read,
    normalised,
    shared_out,
)
from fastmsm.studies.summaries import meanings, meant_by, through

Transform = Callable[[Floats], Any]
_BY_RECORD = ("row", "z", "age", "pattern")


@dataclass(frozen=True, eq=False)
class Examinations(Records):
    """A record for each person, or for each count above 0."""

    kind = "CrossSection"
    design = Design(
        "each examined once",
        "People found in each state.",
        "age",
        cells="age",
        finer=("age",),
        macro_modes=True,
    )
    age: Floats
    code: Ints
    codes: Codes  # with a transform, `members` is over what is counted
    born_in: int
    fractions: Floats  # patterns x states: each state's chance of being sampled
    pattern: Ints  # by record
    transform: Transform | None
    heads: Floats | None = None  # by record, from counts=: its people, before any weights

    @property
    def is_selected(self) -> bool:
        """Whether the chance of being in the data depends on the state."""
        return bool((self.fractions != self.fractions[:, :1]).any())

    def unit_hashes(self) -> Hashes:
        hashes = mixed(label_hashes(self.codes.labels)[self.code], self.age)
        if not self.is_selected:
            return hashes
        unsampled = 1 - self.fractions / self.fractions.max(axis=1, keepdims=True)
        by_label = np.sort(unsampled * label_hashes(self.model.states), axis=1)
        return mixed(hashes, by_label.sum(axis=1).astype(np.float32)[self.pattern])

    def conventions(self) -> dict[str, str]:
        codes = "" if self.transform else meant_by(self.codes, self.model)
        return {"born_in": self.named(self.born_in), "censored": codes}

    def move_times(self, transition: int) -> tuple[Floats, Floats]:
        """The ages at which people were found past it, which is where the evidence lies."""
        move, past = self.model.transitions[transition], self.age > 0
        if self.transform is None:
            found = ~(self.codes.members & ~self.model.reach[move.target]).any(axis=1)[self.code]
            past &= found | ~found.any()
        age, weight = self.age[past], self.weight[past]
        is_stay = move.reset and move.source != self.born_in
        return through(0 * age, age, weight) if is_stay else (age, weight)

    def strands(self, parameters: Parameters, all_lost: bool = False) -> list[Strand]:
        n, k, n_codes = len(self.age), len(self.model.states), len(self.codes.labels)
        # Only the ratios of the fractions matter, and E-M is quickest with the fewest people lost.
        kept = self.fractions / self.fractions.max(axis=1, keepdims=True)
        members, allowed = np.tile(self.codes.members, (len(kept), 1)), kept.repeat(n_codes, 0)
        factors = Factors(parameters)
        factors.readings(members, allowed)
        given = factors.plain(self.fractions if all_lost else kept)
        chains = one_step_chains(
            first=constant(factors.plain(np.eye(k)[self.born_in]), n),
            weight=self.weight,
            **factors.fields(),
            start=constant(0, n, float),
            end=self.age,
            outcome=self.pattern * n_codes + self.code if len(kept) > 1 else self.code,
            given=self.pattern + given if all_lost or self.is_selected else constant(-1, n),
            z=self.z,
            y=factors.columns(self.z),
        )
        return [Strand(state_layout(parameters), chains, chains.offsets[:-1], list(range(k)))]

    def chances(self, parameters: Parameters, engine: str) -> Callable[[Floats], Floats]:
        """A function from x to records x outcomes: the chance of recording each."""
        first, kind = distinct_rows(np.vstack([self.age, self.z]).view(np.uint64))
        born = np.eye(len(self.model.states))[np.full(len(first), self.born_in)]
        step = born, np.zeros(len(first)), self.age[first], self.z[:, first]
        layout = state_layout(parameters)

        def chances_at(x: Floats) -> Floats:
            true = carried(layout, engine, parameters.to_phi(x), *step)[kind]
            return as_read(normalised(true * self.fractions[self.pattern]), parameters, x, self.z)

        return chances_at

    def forecasts(self, parameters: Parameters, engine: str, x: Floats, cuts: Cuts) -> Forecasts:
        expected_at, members = self.chances(parameters, engine), self.codes.members[self.code]
        expected, censored = expected_at(x), bool((members.sum(axis=1) > 1).any())
        return Forecasts(
            outcome_name="state",
            outcomes=self.codes.labels[: expected.shape[1]],
            observed=shared_out(members, expected),
            expected=expected,
            is_draw=np.ones(len(members), dtype=bool),
            unit=np.arange(len(members)),
            row=self.row,
            time=self.age,
            interval=self.age,
            expected_at=None if censored else expected_at,
            notes=(CENSORED_NOTE,) if censored else (),
        )

    def clocks(self) -> tuple[Floats, Floats, Flags]:
        return self.age, self.age, np.ones(len(self.age), bool)

    def is_outcome(self, column: Any) -> bool:
        codes, labels = self.table.labels(column)
        place = {label: i for i, label in enumerate(self.codes.labels)}
        meant = np.array([*(place.get(label, -1) for label in labels), -1])
        return np.array_equal(meant[codes[self.row]], self.code)

    def _redrawer(self, parameters: Parameters, x: Floats) -> Redrawer:
        chances = self.chances(parameters, "compiled")(x)
        if len(self.codes.labels) > chances.shape[1]:
            coded = self.codes.coarsening(self.code, self.weight)
            chances = np.einsum("rs,rsc->rc", chances, coded[self.code])
        return partial(self._redrawn, normalised(chances))

    def _redrawn(self, chances: Floats, rng: np.random.Generator) -> Records:
        counts = rng.multinomial(np.rint(self.weight).astype(np.int64), chances)
        opening = np.flatnonzero(np.diff(self.row, prepend=-1))
        counts = np.add.reduceat(counts, opening) if len(opening) < len(counts) else counts
        group, code = np.nonzero(counts)
        return self.like(opening[group], code, counts[group, code])

    def like(self, records: Positions, code: Any, weight: Any) -> Self:
        """People like those of `records`, with other codes and weights."""
        own = {name: getattr(self, name).take(records, axis=-1) for name in _BY_RECORD}
        return replace(self, code=code.astype(np.int32), weight=weight * 1.0, heads=None, **own)

    def head_counts(self, survey: bool) -> Floats:
        if self.heads is None:
            return super().head_counts(survey)
        if not are_counts(self.heads):
            raise ModelError(
                "The counts are not whole numbers, so it is not known how many people were seen. "
                "Give a row for each person with state= and weight=, or whole counts and weight=."
            )
        return np.rint(self.heads if survey else self.weight)

    @cached_property
    def _sampling_groups(self) -> tuple[Positions, Positions] | None:
        """Each state's group, of those with the same fractions, and a state for each record.

        None unless each record names one of several groups.
        """
        if self.transform is not None:
            return None
        groups = np.unique(self.fractions, axis=1, return_inverse=True)[1].ravel()
        sampled = self.fractions.any(axis=0)
        possible = self.codes.members & sampled
        used = possible[np.unique(self.code)]
        if len(set(groups[sampled])) < 2 or any(len(set(groups[states])) > 1 for states in used):
            return None
        return groups, possible.argmax(axis=1)[self.code]

    def strata(self) -> Positions:
        found = self._sampling_groups
        return super().strata() if found is None else found[0][found[1]]

    def resampled(self, weight: Floats, heads: Floats, rng: np.random.Generator) -> Self | None:
        if self._sampling_groups is None:
            return None
        # The fractions say how many there were in each state before sampling. Those numbers are
        # random too, and rates rest mostly on them.
        groups, state = self._sampling_groups
        were = np.bincount(groups[state], heads / self.fractions[self.pattern, state], len(groups))
        again = rng.multinomial(round(were.sum()), were / were.sum())
        ratio = np.maximum(were, 0.5) / np.maximum(again, 0.5)
        return replace(self, weight=weight, fractions=self.fractions * ratio[groups])

    def counts(self) -> tuple[pd.DataFrame, int]:
        count = totals(self.code, self.weight, len(self.codes.labels))
        return pd.DataFrame({"state": self.codes.labels, "count": count}), self.born_in

    def assumptions(self) -> Iterator[str]:
        yield f"Everyone was in state {self.model.states[self.born_in]} at age 0."
        if self.is_selected:
            yield "The likelihood allowed for each state's chance of being in the sample."
        if self.transform is not None:
            yield "The states' probabilities were transformed into those of what was counted."
        else:
            yield from meanings(self.codes, self.model)

    @property
    def span(self) -> tuple[float, float, int | None]:
        return 0.0, float(self.age.max()), self.born_in

    def population(self) -> tuple[Floats, Floats, str]:
        if self.transform or self.model.misread:
            return super().population()
        members = self.codes.members[self.code]
        fraction = (self.fractions[self.pattern] * members).sum(axis=1) / members.sum(axis=1)
        return self.z, self.weight / fraction, ", weighted for sampling" * bool(np.ptp(fraction))

    def observed_shares(self, parameters: Parameters, x: Floats, reach: float) -> Shares:
        k, sampled = len(self.model.states), self.fractions > 0
        if self.transform or (self.code >= k).any():
            why = "the counts are of a transform" if self.transform else "some states are censored"
            return Shares([f"No observed shares are shown, since {why}."], np.ones(k, bool))
        weighted = bool(np.ptp(self.fractions[sampled]))
        notes = [f"Points: observed{', weighted by one over the sampling fraction' * weighted}."]
        expected = None
        if len(self.z) or self.model.misread or (sampled != sampled[0]).any():
            notes.append("Ticks: what the fit expects to be recorded of the same people.")
            expected = self.chances(parameters, "compiled")(x)
            if not self.model.misread:
                expected /= np.where(sampled, self.fractions, 1)[self.pattern]
        people = self.age, np.eye(k)[self.code], self.weight, self.population()[1]
        return Shares(
            notes, np.asarray(sampled.any(axis=0)), *shares_by_age(*people, expected, reach)
        )
