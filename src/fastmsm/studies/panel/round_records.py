"""Rounds as histories: one for each outcome of each round, given the negative screens before."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats, Order, Positions
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.packing import select
from fastmsm.likelihood.threads import kernel_for
from fastmsm.model.parameters import Parameters
from fastmsm.studies.base import DataFacts, Records, Redrawer, are_counts, totals
from fastmsm.studies.design import Design
from fastmsm.studies.forecasts import Cuts, Forecasts, Levels, normalised
from fastmsm.studies.panel.readers import ReadVisits

OUTCOMES = ["detected", "interval", "neither"]


class _ByRound(LocalObjective):
    sums_chains = False
    no_e_step = "with Rounds, whose counts don't follow one person from round to round"


@dataclass(frozen=True, eq=False)
class RoundRecords(ReadVisits):
    """A subject stands for the `weight` people who had one outcome in one round."""

    kind = "Rounds"
    objective_type: ClassVar[Any] = _ByRound
    design = Design(
        "screened in rounds",
        "Outcomes by round.",
        "age",
        beside_data=("residuals", "Observed against expected counts, round by round."),
        finer=(),
    )
    rounds: list[str] = field(default_factory=list)  # a subject's id is 3 x its round + its outcome
    opening: Any = None  # by round: its group's first
    every: Any = None  # the same records, with the outcomes that nobody had

    prevalence = Records.prevalence

    def counted(self, counts: Floats) -> RoundRecords:
        """The records of these counts, by round and outcome."""
        every: RoundRecords = self.every or self
        weight = counts.ravel()[every.ids].astype(float)
        kept = (weight > 0)[every.subject]
        names = ("row", "z", "time", "code", "confirmed", "resumes", "is_given")
        own: dict[str, Any] = {
            name: np.compress(kept, getattr(every, name), axis=-1) for name in names
        }
        own["subject"] = (np.cumsum(every.is_first[kept]) - 1).astype(np.int32)
        return replace(
            every, **own, ids=every.ids[weight > 0], weight=weight[weight > 0], every=every
        )

    @cached_property
    def is_selected(self) -> Flags:
        """Whoever is screened has not surfaced."""
        return ~self.confirmed

    @cached_property
    def table_of_counts(self) -> Any:
        return totals(self.ids, self.weight, 3 * len(self.rounds)).reshape(-1, 3)

    @property
    def facts(self) -> DataFacts:
        most = pd.Series(self.table_of_counts.sum(axis=1)).groupby(self.opening).max()
        return replace(super().facts, n_people=float(most.sum()))

    def _chances(self, parameters: Parameters, engine: str, x: Floats) -> Floats:
        """rounds x outcomes."""
        logs, phi = np.zeros(len(self.every.ids)), parameters.to_phi(x)
        for strand in self.every.strands(parameters):
            chains = select(strand.chains, np.arange(len(strand.unit)))
            with kernel_for(strand.layout, engine) as kernel:
                found = kernel.contributions(chains, phi, Order.VALUE)
            np.add.at(logs, strand.unit, np.nan if found.missed else found.loglik)
        chances = np.bincount(self.every.ids, np.exp(logs), 3 * len(self.rounds))
        return np.asarray(chances, float).reshape(-1, 3)

    def forecasts(self, parameters: Parameters, engine: str, x: Floats, cuts: Cuts) -> Forecasts:
        round_, outcome = np.divmod(self.ids, 3)
        time, length, screen = self.clocks()

        def expected_at(x: Floats) -> Floats:
            return self._chances(parameters, engine, x)[round_]

        return Forecasts(
            outcome_name="outcome",
            outcomes=OUTCOMES,
            observed=np.eye(3)[outcome],
            expected=expected_at(x),
            is_draw=np.ones(len(outcome), bool),
            unit=np.arange(len(outcome)),
            row=self.row[screen],
            time=time[screen],
            interval=length[screen],
            strata={"round": Levels(round_.astype(np.int32), self.rounds)},
            expected_at=expected_at,
        )

    def clocks(self) -> tuple[Floats, Floats, Flags]:
        return self.time, self.time - self.since, ~(self.is_given | self.confirmed)  # type: ignore[operator]

    def _redrawer(self, parameters: Parameters, x: Floats) -> Redrawer:
        return partial(self._redrawn, normalised(self._chances(parameters, "compiled", x)))

    def _redrawn(self, chances: Floats, rng: np.random.Generator) -> Records:
        screened = np.rint(self.table_of_counts.sum(axis=1)).astype(np.int64)
        return self.counted(rng.multinomial(screened, chances).astype(float))

    def head_counts(self, survey: bool) -> Floats:
        return super().head_counts(survey and not are_counts(self.weight))

    def strata(self) -> Positions:
        return np.asarray(self.ids // 3, np.intp)

    def counts(self) -> tuple[pd.DataFrame, int]:
        labels = {"round": np.repeat(self.rounds, 3), "outcome": OUTCOMES * len(self.rounds)}
        return pd.DataFrame(labels | {"count": self.table_of_counts.ravel()}), 0

    def assumptions(self) -> Iterator[str]:
        yield f"Everyone was in state {self.model.states[0]} at time 0."
        yield "Those screened in a round were negative at all earlier ones, and not yet clinical."

    def population(self) -> tuple[Floats, Floats, str]:
        first = (self.ids // 3 == self.opening[self.ids // 3])[self.subject] & self.is_first
        return self.z[:, first], self.weight[self.subject[first]], ", as at their first round"
