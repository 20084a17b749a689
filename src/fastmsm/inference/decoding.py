"""The true states behind a panel's rows: each one's chances, and the likeliest history."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

from fastmsm._kernels.interface import Chains, Flags, Floats, Layout, Positions
from fastmsm.errors import DataWarning, ModelError, listing, warn
from fastmsm.inference.hidden_states import ByMatrices, BySpells, hidden_states
from fastmsm.io import Table
from fastmsm.likelihood.local import LocalObjective
from fastmsm.likelihood.objective import Objective
from fastmsm.model.parameters import Parameters
from fastmsm.studies.panel.chains import changes_watch, visit_parts
from fastmsm.studies.panel.runs import following
from fastmsm.studies.panel.spells import Spells
from fastmsm.studies.panel.visits import Visits


class Decoder:
    """A panel's rows under a fit's parameters, whether or not it was fitted to them."""

    def __init__(self, visits: Visits, parameters: Parameters, engine: str) -> None:
        self.visits, self.parameters, self.engine = visits, parameters, engine
        self.states = list(visits.model.states)

    @classmethod
    def of_fit(cls, objective: Objective, what: str) -> Decoder:
        """Of the people that were fitted."""
        if not objective.facts.design.follows_people:
            raise ModelError(
                f"{what} is for a Panel, not for {objective.facts.kind} data. "
                "See expected_moves() and expected_time() for what went unseen."
            )
        if not isinstance(objective, LocalObjective):
            raise ModelError(
                f"{what} needs the data in memory. Give it a Panel of the subjects that you want."
            )
        return cls(cast(Visits, objective.records), objective.parameters, objective.engine)

    @classmethod
    def of_study(cls, study: object, parameters: Parameters, engine: str, what: str) -> Decoder:
        """Of new people, even those who have one row."""
        if not hasattr(study, "new_people"):
            raise ModelError(
                f"{what} takes a Panel in memory, not a {type(study).__name__}. Say what the "
                'columns are, as for the fit: Panel(data, subject="id", time="years", ...).'
            )
        visits = cast(Visits, study.new_people(parameters.model, parameters.coding))
        if visits.dropped:
            warn(" ".join(visits.dropped), DataWarning)
        is_open = visits.is_first & (visits.true_state < 0)
        estimated = visits.initial is not None and np.isnan(visits.initial).any()
        if estimated and is_open.any() and not parameters.initial:
            raise ModelError(
                f'{what}: the Panel has initial="estimate", but the fit estimated no first states. '
                "Give their chances, as in initial={1: 0.9, 2: 0.1}."
            )
        return cls(visits, parameters, engine)

    def smoothed_states(self, x: Floats) -> pd.DataFrame:
        """By row: the chance of each true state, given all of the subject's rows."""
        chances = self.smoothed(self.parameters.to_phi(x))
        return self.table(pd.DataFrame(chances, columns=self.states))

    def likeliest_history(self, x: Floats) -> pd.DataFrame:
        """By row: the true state in the subject's likeliest sequence of them."""
        labels = np.array(self.states, dtype=object)[self.likeliest(self.parameters.to_phi(x))]
        return self.table(pd.DataFrame(labels[:, None], columns=["state"]))

    def smoothed(self, phi: Floats) -> Floats:
        """records x states."""
        chances = np.eye(len(self.states))[self.visits.true_state]
        for records, hidden in self._in_doubt(phi):
            chances[records] = hidden.smoothed()[:, : len(self.states)]
        self._refuse_impossible(np.isnan(chances[:, 0]))
        return chances

    def at_last_rows(self, phi: Floats) -> Floats:
        """subjects x states: what `smoothed` has there, for less work."""
        chances = np.eye(len(self.states))[self.visits.true_state]
        for records, hidden in self._in_doubt(phi):
            chances[records[hidden.chains.offsets[1:] - 1]] = hidden.final()[:, : len(self.states)]
        self._refuse_impossible(np.isnan(chances[:, 0]))
        return np.asarray(chances[following(self.visits.is_first)])

    def likeliest(self, phi: Floats) -> NDArray[Any]:
        """By record."""
        state = self.visits.true_state.copy()
        for records, hidden in self._in_doubt(phi):
            state[records] = hidden.likeliest()
        self._refuse_impossible(state < 0)
        return state

    def foreseen(self, phi: Floats) -> Floats:
        """records x states: the chances given the rows so far, but for a row's own measurements."""
        chances = np.eye(len(self.states))[self.visits.true_state]
        for records, hidden in self._in_doubt(phi):
            logs = hidden.filtered()
            with np.errstate(invalid="ignore"):
                logs = np.where(logs > -np.inf, logs - hidden.chains.log_densities(phi), logs)
                chances[records] = softmax(logs, axis=1)[:, : len(self.states)]
        self._refuse_impossible(np.isnan(chances[:, 0]))
        return chances

    @cached_property
    def _parts(self) -> list[tuple[Layout, Chains, Positions, Positions]]:
        """By layout: all chains, those with a state in doubt, and the records of their steps."""
        parts = []
        for layout, chains, record in visit_parts(self.visits, self.parameters):
            in_doubt = self.visits.true_state[record] < 0
            doubtful = np.logical_or.reduceat(in_doubt, chains.offsets[:-1])
            if doubtful.any():
                records = record[np.repeat(doubtful, np.diff(chains.offsets))]
                parts.append((layout, chains, np.flatnonzero(doubtful), records))
        return parts

    def _in_doubt(self, phi: Floats) -> Iterator[tuple[Positions, ByMatrices]]:
        if changes_watch(self.visits):
            spells = Spells(self.visits, self.parameters)
            yield spells.record, BySpells(spells, phi, self.engine)
            return
        is_markov = self.visits.model.is_markov
        for layout, chains, which, records in self._parts:
            yield records, hidden_states(layout, chains, which, phi, self.engine, is_markov)

    def _refuse_impossible(self, failed: Flags) -> None:
        if failed.any():
            ids = self.visits.ids[np.unique(self.visits.subject[failed])]
            raise ModelError(
                f"The rows of subject {listing(ids)} are impossible at these estimates. Loosen the "
                "fixed values and bounds, and fit again."
            )

    def table(self, found: pd.DataFrame, records: Positions | None = None) -> pd.DataFrame:
        """What was found for records, in the order of the user's rows and with their index."""
        visits = self.visits
        records = np.arange(len(found)) if records is None else records
        order = np.argsort(visits.row[records], kind="stable")
        records, labels = records[order], np.array(visits.codes.labels, dtype=object)
        labels[np.arange(len(labels)) == visits.codes.blank] = None
        known = {
            "subject": visits.ids[visits.subject[records]],
            "time": visits.time[records],
            "recorded": labels[visits.code[records]],
        }
        table = pd.concat([pd.DataFrame(known), found.take(order).reset_index(drop=True)], axis=1)
        return table.set_axis(visits.table.frame.index[visits.row[records]])


class LastVisits(NamedTuple):
    """Each subject's last row."""

    subjects: pd.Index[Any]
    time: Floats
    decoder: Decoder
    table: Table


def last_visits(study: object, parameters: Parameters, engine: str) -> LastVisits:
    """Where predictions for these people start from."""
    decoder = Decoder.of_study(study, parameters, engine, "history=")
    visits = decoder.visits
    last = np.flatnonzero(following(visits.is_first))
    return LastVisits(
        pd.Index(visits.ids, name="subject"),
        visits.time[last],
        decoder,
        visits.table.take(visits.row[last]),
    )
