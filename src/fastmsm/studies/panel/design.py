"""What the rest of the package asks of a panel."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Ending, Flags, Floats, Ints
from fastmsm.errors import listing
from fastmsm.model.parameters import Parameters
from fastmsm.studies.base import Redrawer, totals
from fastmsm.studies.design import BIRTH, Strand
from fastmsm.studies.fingerprint import Hashes, label_hashes, mixed
from fastmsm.studies.panel.chains import changes_watch, visit_strands
from fastmsm.studies.panel.forecasts import forecast_visits
from fastmsm.studies.panel.prevalence import prevalence
from fastmsm.studies.panel.product_limit import are_all_dated, occupancy_seen
from fastmsm.studies.panel.replicates import FollowUp
from fastmsm.studies.panel.runs import latest, previous
from fastmsm.studies.panel.spells import SpellObjective, spell_strands
from fastmsm.studies.panel.visits import Visits
from fastmsm.studies.summaries import meanings, meant_by, through


class PanelDesign(Visits):
    """See `Records` for each method."""

    forecasts = forecast_visits
    prevalence = prevalence

    @property
    def unit(self) -> Ints:
        return self.subject

    @property
    def objective_type(self) -> Any:
        return SpellObjective if changes_watch(self) else None

    def strands(self, parameters: Parameters, all_lost: bool = False) -> list[Strand]:
        return (spell_strands if changes_watch(self) else visit_strands)(self, parameters)

    def unit_hashes(self) -> Hashes:
        how = self.ending + 4 * self.is_conditioned_on + 8 * self.is_selected
        if self.is_given is not None:
            how += 16 * self.is_given
        by_record = mixed(label_hashes(self.codes.labels)[self.code], self.time, how)
        if self.measured is not None:
            mixed(
                by_record,
                *np.nan_to_num(self.measured[np.argsort(list(self.model.outcomes))], nan=np.inf),
            )
        sums = np.add.reduceat(by_record, np.flatnonzero(self.is_first))
        return mixed(sums, np.zeros(1))

    def conventions(self) -> dict[str, str]:
        initial = "given"
        if self.initial is not None and not self.is_conditioned_on[self.is_first].all():
            mix = (
                f"{s}: {p:.12g}" for s, p in zip(self.model.states, self.initial, strict=True) if p
            )
            initial = "estimated" if np.isnan(self.initial).all() else ", ".join(sorted(mix))
        return {
            "initial": initial * (self.born_in is None),
            "born_in": "" if self.born_in is None else self.named(self.born_in),
            "entered": "given" * (self.entered is not None),
            "truncated": self.named(self.truncated),
            "exact": "" if self.all_exact else self.named(self.exact & ~self.absorbing),
            "censored": meant_by(self.codes.without_idle_blank(self.model), self.model),
            "outcomes": ", ".join(sorted(self.model.outcomes)),
        }

    def move_times(self, transition: int) -> tuple[Floats, Floats]:
        """Dated moves at their times. Others all through their intervals."""
        move, members, reach = (
            self.model.transitions[transition],
            self.codes.members,
            self.model.reach,
        )
        before = np.where(self.is_first, self.born_in or 0, self.code[self.earlier])
        lasts = ~self.is_conditioned_on & (~self.is_first | (self.born_in is not None))
        dated = (self.ending != Ending.VISIT) & members[self.code, move.target]
        leads = np.where(
            self.sees_all, members[before, move.source], (members @ reach)[before, move.source]
        )
        leads &= lasts & np.where(self.sees_all, dated, (members @ reach.T)[self.code, move.target])
        made = leads & ~(members @ members.T)[before, self.code]
        made = next(which for which in (made, leads, lasts | ~lasts.any()) if which.any())
        start, end, weight = self.since[made], self.time[made], self.weight[self.subject[made]]
        zero = np.zeros(len(end))
        if move.reset:  # the stay began no later than where it was first seen
            opened = latest(~(self.is_no_change & ~self.is_first))
            began = np.where(
                np.isnan(self.entry), ((self.since + self.time) / 2)[opened], self.entry
            )
            began = np.where(self.is_first, 0, began[self.earlier])
            inside = members[before, move.source]
            zero = np.where(
                inside, began, np.where(dated, self.since + self.time, 2 * self.since) / 2
            )[made]
        exact = dated[made]
        spread = through((start - zero)[~exact], (end - zero)[~exact], weight[~exact])
        return np.append((end - zero)[exact], spread[0]), np.append(weight[exact], spread[1])

    def initial_tally(self) -> Floats:
        if self.initial is None or not np.isnan(self.initial).all():
            return super().initial_tally()
        opening = self.is_first & ~self.is_conditioned_on
        possible = self.supports[np.unique(self.reading[opening])].any(axis=0)
        members = self.codes.members[self.code[opening]]
        return np.array([possible, (members / members.sum(axis=1, keepdims=True)).sum(axis=0)])

    def clocks(self) -> tuple[Floats, Floats, Flags]:
        since = np.where(self.is_first, 0, self.since)
        return self.time, self.time - since, ~self.is_conditioned_on

    def _redrawer(self, parameters: Parameters, x: Floats) -> Redrawer:
        return FollowUp(self, parameters, x).draw

    def counts(self) -> tuple[pd.DataFrame, int]:
        labels, code, opens = self.labels, self.code, self.is_first
        n, counted = len(labels), ~opens | (self.born_in is not None)
        before = np.where(opens, 0, previous(code) + 1)  # with born_in, a first record counts too
        count = totals((before * n + code)[counted], self.weight[self.subject[counted]], n * n + n)
        sources = np.repeat([BIRTH, *labels], n)
        counts = pd.DataFrame({"from": sources, "to": labels * (n + 1), "count": count})
        counts = counts[np.repeat(count.reshape(-1, n).any(axis=1), n)].reset_index(drop=True)
        if self.codes.blank >= 0:  # most states are then never written down
            written = np.array(labels)[np.bincount(code, minlength=n) > 0]
            counts = counts[counts["to"].isin(written)].reset_index(drop=True)
        first = int((np.bincount(code[opens], self.weight, n) @ self.codes.members).argmax())
        return counts, first if self.born_in is None else self.born_in

    def assumptions(self) -> Iterator[str]:
        states = np.array(self.model.states)
        if self.born_in is not None:
            yield f"Everyone was in state {states[self.born_in]} at time 0."
        if self.all_exact:
            yield "Every move was timed exactly."
        elif self.exact.any():
            yield f"Entry to state {listing(states[self.exact])} was timed exactly."
        if self.obstype is not None:
            yield "Each row said if it was a visit, a timed entry or the end of a watched spell."
        if self.entered is not None and not self.model.is_markov:
            yield "The time already spent in the first state was known."
        if self.truncated.any():
            when = "each visit" if self.truncated_every else "entry"
            yield f"State {listing(states[self.truncated])} was truncated at {when}."
        yield from meanings(self.codes, self.model)

    @property
    def span(self) -> tuple[float, float, int | None]:
        first = float(self.time.min()) if self.born_in is None else 0.0
        return first, float(self.time.max()), self.born_in

    def observed_occupancy(
        self,
        times: Any,
        start: float | None = None,
        from_state: object = None,
        by: Any = None,
        level: float | None = 0.95,
    ) -> pd.DataFrame | None:
        dated = are_all_dated(self)
        return occupancy_seen(self, times, start, by, from_state, level) if dated else None

    def population(self) -> tuple[Floats, Floats, str]:
        holds = np.append(~(self.is_first | self.resumes)[1:], False)
        holds |= self.is_first & (self.born_in is not None)
        subjects, first = np.unique(self.subject[holds], return_index=True)
        return self.z[:, holds][:, first], self.weight[subjects], ", held as at the first visit"
