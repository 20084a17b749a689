"""People seen repeatedly: a row for each subject, time and state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastmsm._kernels.interface import Flags, Floats, Ints
from fastmsm.errors import DataError, DataWarning, ModelError, listing, warn
from fastmsm.io import Table
from fastmsm.labels import find_label
from fastmsm.model.arguments import one_or_many
from fastmsm.model.covariates import Coding, variables_of
from fastmsm.model.records.codes import Censored, Codes, state_mask
from fastmsm.model.records.measurements import read_outcomes, settled_by_study, wild_values
from fastmsm.model.structure import Structure
from fastmsm.studies.base import Study, by_state, refuse, refuse_negative_times
from fastmsm.studies.panel.clock import read_clock
from fastmsm.studies.panel.design import PanelDesign
from fastmsm.studies.panel.doubts import doubts_about
from fastmsm.studies.panel.gaps import gaps_complaint
from fastmsm.studies.panel.history_checks import check_histories
from fastmsm.studies.panel.runs import opens, previous
from fastmsm.studies.panel.selection import Selection, last_known
from fastmsm.studies.panel.ties import Ties
from fastmsm.studies.panel.visits import Obstype
from fastmsm.studies.refusals import refuse_idle_formulas, refuse_unseen_restarts
from fastmsm.studies.summaries import states_named


class Rows(NamedTuple):
    """What a panel's main columns hold."""

    subjects: Ints  # positions in `ids`
    ids: NDArray[Any]
    times: list[Floats]  # and then those of `entered`, if it is given
    notes: tuple[str, ...]
    states: tuple[Ints, list[str]]


class Panel(Study):
    """Visits, in any order. Moves between them go unseen, and covariates hold until the next.

    Parameters
    ----------
    data
        A pandas, Polars or Dask DataFrame, or the path of a file or a folder of Parquet files.
    subject, time, state
        Their columns. Where the model has `outcomes`, a state may be blank, and `state` None.
    exact
        States whose every entry has a row at its very time, such as death, and codes that date an
        entry to one of their states. True: every move is seen as it happens.
    censored
        Codes that mean "one of these states", as in `{99: [1, 2, 3]}`. With `misread`, a code
        means one of these readings, unless its row is confirmed.
    confirmed
        A column that marks rows known to be true, where the model has `misread`.
    born_in
        The state that everyone was in at time 0. Without it, a history is conditional on its
        first state.
    truncated
        States whose people could not have had a first row.
    truncated_at
        "entry", or "every" if they could not have had any later row either.
    initial
        Where first states are in doubt: their probabilities by state, or "estimate".
    weight
        A column of weights, one for each subject.
    unit, origin, dayfirst
        If the times are dates: "days", "weeks", "months" or "years"; time 0, as a date or a
        column such as the date of birth (by default, each subject's first row); and whether
        01/02/2024 is in February.
    obstype
        A column that says how the interval that ends at each row was observed: 1 a visit, 2 every
        move seen, 3 an exactly timed entry. Where it is blank, `exact` decides.
    entered
        A column of times at which the first state was entered, for clocks that restart. By
        default that is each subject's first row.
    carry_forward
        Covariates whose last value holds where they are blank, as when they are written on first
        rows only. True: all of them.
    """

    def __init__(
        self,
        data: object,
        subject: str = "subject",
        time: str = "time",
        state: str | None = "state",
        *,
        exact: Iterable[object] | bool = (),
        censored: Censored | None = None,
        confirmed: str | None = None,
        born_in: object = None,
        truncated: Iterable[object] = (),
        truncated_at: str = "entry",
        initial: Sequence[float] | Mapping[Any, float] | str | None = None,
        weight: str | None = None,
        unit: str | None = None,
        origin: object = None,
        dayfirst: bool | None = None,
        obstype: str | None = None,
        entered: str | None = None,
        carry_forward: Iterable[str] | bool = (),
    ) -> None:
        super().__init__(data)
        table = self.table
        self.subject, self.time, self.state, self.weight = subject, time, state, weight
        self.exact = True if exact is True else one_or_many(None if exact is False else exact)
        self.censored, self.confirmed, self.born_in = dict(censored or {}), confirmed, born_in
        self.truncated, self.truncated_at = one_or_many(truncated), truncated_at
        self.initial, self.unit, self.origin = initial, unit, origin
        self.obstype, self.entered = obstype, entered
        self.carry_forward = carry_forward is True or one_or_many(carry_forward or None)
        self._check_options()
        self._subjects, self._ids, times, self._notes, self._states = self._read_rows(dayfirst)
        self._times = times[0]
        self._obstypes = self._read_obstypes()
        self._entered = None if entered is None else self._read_entered(entered, times[1])
        for name in () if self.carry_forward is True else self.carry_forward:
            table.resolve(name)
        self._confirmed = (
            np.zeros(len(table), bool) if confirmed is None else table.flags(confirmed)
        )
        self._weights = self._weights_by_subject()
        if born_in is not None:
            refuse(table, self._times < 0, "the time is before 0, when born_in= holds. Correct it.")
        if complaint := self._gaps_complaint(sure=True):
            warn(complaint, DataWarning)

    def _read_rows(self, dayfirst: bool | None) -> Rows:
        table, state = self.table, self.state
        if self.born_in is not None and self.origin is None and table.is_dates(self.time):
            raise DataError("born_in= holds at time 0, so dates need origin=, such as birth dates.")
        subjects, ids = table.groups(self.subject)
        columns = [name for name in (self.time, self.entered) if name is not None]
        times, notes = read_clock(table, columns, subjects, self.unit, self.origin, dayfirst)
        # Whether the states may be missing is not known until there is a model.
        unnamed = state is None or (state == "state" and not table.has(state))
        states = (np.full(len(table), -1, np.int32), []) if unnamed else table.labels(state)
        return Rows(subjects, ids, times, notes, states)

    def _check_options(self) -> None:
        if self.truncated_at not in ("entry", "every"):
            raise ModelError(f'truncated_at must be "entry" or "every", not {self.truncated_at!r}.')
        if self.truncated_at == "every" and not self.truncated:
            raise ModelError('truncated_at="every" needs the states, as in truncated=[3].')
        if isinstance(self.initial, str) and self.initial != "estimate":
            raise ModelError(f'initial must be probabilities or "estimate", not {self.initial!r}.')
        if self.born_in is not None and self.initial is not None:
            raise ModelError(
                "born_in= already gives the chances of the first state. Drop initial=."
            )
        if self.born_in is not None and self.entered is not None:
            raise ModelError("born_in= says that the first state was entered at 0. Drop entered=.")

    def _gaps_complaint(self, sure: bool) -> str:
        if self._notes:  # dates can't be gaps
            return ""
        states = self._states[0] if self._states[1] else None
        return gaps_complaint(self.table, self._subjects, self._ids, self._times, sure, states)

    def _by_subject(self, given: Floats, what: str) -> Floats:
        """The one value of each, with a spare last entry for rows that have no subject."""
        values, known = (
            np.full(len(self._ids) + 1, np.nan),
            ~np.isnan(given) & (self._subjects >= 0),
        )
        values[self._subjects[known]] = given[known]
        differs = known & (values[self._subjects] != given)
        whose = listing(self._ids[np.unique(self._subjects[differs])])
        problem = f"the {what} of subject {whose} changes from row to row. Give each one {what}."
        refuse(self.table, differs, problem)
        return values

    def _weights_by_subject(self) -> Floats:
        if self.weight is None:
            return np.ones(len(self._ids) + 1)
        given = self.table.numbers(self.weight)
        refuse(self.table, given < 0, f"the weight in {self.weight!r} is negative. Correct it.")
        return self._by_subject(given, "weight")

    def _read_obstypes(self) -> Ints | None:
        if self.obstype is None:
            return None
        given = self.table.numbers(self.obstype)
        problem = f"{self.obstype!r} must be 1 (a visit), 2 (every move seen) or 3 (a timed entry)."
        refuse(self.table, ~np.isnan(given) & ~np.isin(given, [1, 2, 3]), problem)
        return np.nan_to_num(given).astype(np.int32)

    def _read_entered(self, column: str, given: Floats) -> Floats:
        """By subject, from their earliest row."""
        table, known = self.table, np.flatnonzero((self._subjects >= 0) & ~np.isnan(self._times))
        known = known[np.lexsort((self._times[known], self._subjects[known]))]
        first = known[opens(self._subjects[known])]
        whose = listing(self._ids[self._subjects[first[~(given[first] <= self._times[first])]]])
        problem = (
            f"subject {whose} needs a time in {column!r} on their first row, and no later than it."
        )
        refuse(table, ~(given[first] <= self._times[first]), problem, first)
        entered = np.full(len(self._ids), np.nan)
        entered[self._subjects[first]] = given[first]
        return entered

    def check(
        self, model: Structure, coding: Coding | None = None, every_row: bool = False
    ) -> PanelDesign:
        """With `every_row`, as for new patients, a lone row is kept and a last one is coded."""
        refuse_idle_formulas(model, isinstance(self.initial, str))
        codes = Codes.of(model, self.censored)
        code = self._read_states(model, codes)
        exact, dated, doubts = self._read_exact(model, codes, code)
        table, all_exact = self._carried_forward(model), self.exact is True
        is_dated = (dated | (all_exact & (codes.members.sum(axis=1) == 1)))[code]
        if self._obstypes is not None:
            is_dated = np.where(self._obstypes > 0, self._obstypes > Obstype.VISIT, is_dated)
        confirmed = self._confirmed | (code == codes.blank)
        members = codes.members[code if model.outcomes else 0]
        model, measured = self._read_outcomes(model, members, exact | all_exact)
        ties = Ties(model, codes, self._subjects, self._times, code, confirmed, is_dated, measured)
        watched = (
            np.full(len(table), all_exact)
            if self._obstypes is None
            else np.where(self._obstypes > 0, self._obstypes == Obstype.EVERY_MOVE, all_exact)
        )
        chosen = Selection(
            table,
            ties,
            self._ids,
            self._weights,
            watched,
            self.born_in is not None,
            self.initial is not None,
            every_row,
        )
        row = chosen.row
        refuse_negative_times(model, table, self._times[row], row)
        first = opens(self._subjects[row])
        subjects = self._subjects[row[first]]
        coding, z, has_z = chosen.covariates(coding)
        visits = PanelDesign(
            model=model,
            coding=coding,
            table=table,
            row=row,
            z=z,
            weight=self._weights[subjects],
            dropped=chosen.dropped,
            notes=self._notes,
            subject=(np.cumsum(first) - 1).astype(np.int32),
            ids=self._ids[subjects],
            time=self._times[row],
            code=code[row],
            codes=codes,
            confirmed=confirmed[row],
            resumes=previous(chosen.skipped[row]) & ~first,
            exact=exact,
            all_exact=all_exact,
            born_in=None if self.born_in is None else model.state_index(self.born_in, "born_in"),
            truncated=state_mask(model, self.truncated, "truncated"),
            truncated_every=self.truncated_at == "every",
            initial=self._initial(model),
            dated=dated,
            entered=None if self._entered is None else self._entered[subjects],
            has_z=has_z if every_row else None,
            obstype=None if self._obstypes is None else self._obstypes[row],
            measured=measured[:, row] if model.outcomes else None,
        )
        try:
            check_histories(visits)
        except DataError as error:
            if complaint := self._gaps_complaint(sure=False):
                raise DataError(f"{complaint} Taken as they are: {error}") from None
            raise
        if not model.is_markov:
            sets, watch = visits.watches
            used = sets[np.unique(watch[visits.time > visits.since])]
            if not (used | visits.absorbing | ~visits.direct.any(axis=0)).all():
                refuse_unseen_restarts(model)
        if self.entered is not None and (hidden := [*model.phases, *model.stayers]):
            # Such a stay is followed from its entry, on the study's clock.
            at = np.flatnonzero(first & visits.supports[:, hidden][visits.reading].any(axis=1))
            refuse_negative_times(model, table, visits.origin[visits.subject[at]], visits.row[at])
        doubts += wild_values(model, table, row, measured)
        # Not by `replace`, which would lose what has been worked out.
        vars(visits)["doubts"] = (*doubts, *chosen.doubts, *doubts_about(visits))
        return visits

    def new_people(self, model: Structure, coding: Coding) -> PanelDesign:
        return self.check(model, coding, every_row=True)

    def _read_states(self, model: Structure, codes: Codes) -> Ints:
        if not model.outcomes and self.state is None:
            raise ModelError("state=None needs a model with outcomes=. Name the column of states.")
        if not model.outcomes:
            self.table.resolve(self.state)
        return codes.read(self.table, str(self.state), self._states)

    def _read_outcomes(
        self, model: Structure, members: Flags, timed: Flags
    ) -> tuple[Structure, Floats]:
        """The model, now knowing which states have each outcome; and the measurements."""
        if not model.outcomes:
            return model, np.empty((0, len(self.table)))
        if self._obstypes is not None:
            timed = timed | members[self._obstypes == Obstype.ENTRY].any(axis=0)
        model = settled_by_study(model, timed, self.table, members)
        return model, read_outcomes(model, self.table, members)

    def _read_exact(
        self, model: Structure, codes: Codes, code: Ints
    ) -> tuple[Flags, Flags, list[str]]:
        """The exactly timed states, the codes that date an entry, and any doubt about those."""
        k, dated = len(model.states), np.zeros(len(codes.labels), bool)
        for label in () if isinstance(self.exact, bool) else self.exact:
            found = find_label(label, codes.labels)
            dated[model.state_index(label, "exact") if found is None else found] = True
        exact = dated[:k].copy()
        unlisted = ~dated & ~codes.members[:, ~exact].any(axis=1) & (codes.members.sum(axis=1) > 1)
        unlisted &= codes.is_reading
        left_to_exact = code if self._obstypes is None else code[self._obstypes == 0]
        doubts = [
            f"The code {codes.labels[c]} stands for several exactly timed states, and is read as "
            "an entry to one of them at that very time. If that is meant, list it in exact= too. "
            "If it only says where someone was by then, give its rows obstype 1."
            for c in np.flatnonzero(unlisted)
            if c in left_to_exact
        ]
        return exact, dated | unlisted, doubts

    def _carried_forward(self, model: Structure) -> Table:
        """The table, with each subject's last value where the chosen covariates are blank."""
        table = self.table
        names = variables_of(model.formulas) if self.carry_forward is True else self.carry_forward
        if not names:
            return table
        recorded = [
            self.subject,
            self.time,
            self.state,
            self.confirmed,
            self.obstype,
            *model.outcomes,
        ]
        own = {table.resolve(name) for name in recorded if table.has(name)}
        for name in () if self.carry_forward is True else names:
            if table.resolve(name) in own:
                raise ModelError(
                    f"carry_forward is for covariates, and {name!r} is not one. Drop it."
                )
        frame, order = table.frame.copy(deep=False), np.lexsort((self._times, self._subjects))
        for name in names:
            source = np.empty(len(order), np.intp)
            source[order] = order[
                last_known(self._subjects[order], table.labels(name)[0][order] < 0)
            ]
            frame[table.resolve(name)] = frame[table.resolve(name)].array.take(source)
        return replace(table, frame=frame)

    def states_mentioned(self) -> list[Any]:
        seen = [*one_or_many(self.born_in), *self.truncated, *self._states[1]]
        return states_named(seen, self.censored)

    @classmethod
    def subject_column(cls, options: Mapping[str, Any]) -> str:
        return str(options.get("subject", "subject"))

    def _initial(self, model: Structure) -> Floats | None:
        if self.initial is None:
            return None
        if isinstance(self.initial, str):
            return np.full(len(model.states), np.nan)
        try:
            chances = np.array(by_state(model, self.initial, "initial", 0.0), dtype=float)
        except TypeError:
            chances = np.array([np.nan])
        if not ((chances >= 0).all() and abs(chances.sum() - 1) < 1e-6):
            raise ModelError(f"initial must be probabilities that add up to 1, not {self.initial}.")
        return chances
