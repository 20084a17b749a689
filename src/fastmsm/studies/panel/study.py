"""People seen repeatedly: a row for each subject, time and state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.errors import DataError, ModelError, listing
from fastmsm.model.covariates import Coding, missing_covariates
from fastmsm.model.records.codes import Censored, Codes, state_mask
from fastmsm.model.structure import Structure, one_or_many
from fastmsm.studies.base import (
    Study,
    by_state,
    code_covariates,
    left_out,
    refuse,
    refuse_negative_times,
    states_named,
)
from fastmsm.studies.panel.clock import gaps_complaint, read_times
from fastmsm.studies.panel.design import PanelDesign
from fastmsm.studies.panel.history_checks import check_histories


class Panel(Study):
    """Visits, in any order. Moves between them go unseen, and covariates hold until the next.

    Parameters
    ----------
    data
        A pandas, Polars or Dask DataFrame, or the path of a file or a folder of Parquet files.
    subject, time, state
        Their columns.
    exact
        States whose entry is timed exactly, such as death. True: every move is seen as it happens.
    censored
        Codes that mean "one of these states", as in `{99: [1, 2, 3]}`.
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
    """

    def __init__(
        self,
        data: object,
        subject: str = "subject",
        time: str = "time",
        state: str = "state",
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
    ) -> None:
        super().__init__(data)
        table = self.table
        self.subject, self.time, self.state, self.weight = subject, time, state, weight
        self.exact = True if exact is True else one_or_many(None if exact is False else exact)
        self.censored, self.confirmed, self.born_in = dict(censored or {}), confirmed, born_in
        self.truncated, self.truncated_at = one_or_many(truncated), truncated_at
        self.initial, self.unit, self.origin = initial, unit, origin
        self._check_options()
        self._subjects, self._ids = table.groups(subject)
        self._times, self._notes = read_times(table, time, self._subjects, unit, origin, dayfirst)
        self._states = table.labels(state)
        self._confirmed = (
            np.zeros(len(table), bool) if confirmed is None else table.flags(confirmed)
        )
        self._weights = self._weights_by_subject()
        if born_in is not None:
            refuse(table, self._times < 0, "the time is before 0, when born_in= holds. Correct it.")
        if complaint := self._gaps_complaint(sure=True):
            raise DataError(complaint)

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
        if self.born_in is not None and self.origin is None and self.table.is_dates(self.time):
            raise DataError("born_in= holds at time 0, so dates need origin=, such as birth dates.")

    def _gaps_complaint(self, sure: bool) -> str:
        if self._notes:  # dates can't be gaps
            return ""
        return gaps_complaint(self.table, self._subjects, self._ids, self._times, sure)

    def _weights_by_subject(self) -> Floats:
        """With a spare last entry, for rows that have no subject."""
        weights = np.ones(len(self._ids) + 1)
        if self.weight is None:
            return weights
        given = self.table.numbers(self.weight)
        refuse(self.table, given < 0, f"the weight in {self.weight!r} is negative. Correct it.")
        known = ~np.isnan(given) & (self._subjects >= 0)
        weights[:] = np.nan
        weights[self._subjects[known]] = given[known]
        differs = known & (weights[self._subjects] != given)
        whose = listing(self._ids[np.unique(self._subjects[differs])])
        problem = f"the weight of subject {whose} changes from row to row. Give each one weight."
        refuse(self.table, differs, problem)
        return weights

    def check(self, model: Structure, coding: Coding | None = None) -> PanelDesign:
        table, codes = self.table, Codes.of(model, self.censored)
        code = codes.read(table, self.state, self._states)
        row, lacking, dropped = self._usable_rows(model, code)
        refuse_negative_times(model, table, self._times[row], row)
        first = np.diff(self._subjects[row], prepend=-1) != 0
        needs_z = self._needs_covariates(row) & ~lacking[row]
        coding, needed = code_covariates(model, coding, table, row[needs_z])
        z = np.zeros((len(needed), len(row)))
        z[:, needs_z] = needed
        all_exact = self.exact is True
        visits = PanelDesign(
            model=model,
            coding=coding,
            table=table,
            row=row,
            z=z,
            weight=self._weights[self._subjects[row[first]]],
            dropped=dropped,
            notes=self._notes,
            subject=(np.cumsum(first) - 1).astype(np.int32),
            ids=self._ids[self._subjects[row[first]]],
            time=self._times[row],
            code=code[row],
            codes=codes,
            confirmed=self._confirmed[row],
            resumes=np.roll(lacking[row], 1) & ~first,
            exact=state_mask(model, () if all_exact else self.exact, "exact"),
            all_exact=all_exact,
            born_in=None if self.born_in is None else model.state_index(self.born_in, "born_in"),
            truncated=state_mask(model, self.truncated, "truncated"),
            truncated_every=self.truncated_at == "every",
            initial=self._initial(model),
        )
        try:
            check_histories(visits)
        except DataError as error:
            if complaint := self._gaps_complaint(sure=False):
                raise DataError(f"{complaint} Taken as they are: {error}") from None
            raise
        return visits

    def states_mentioned(self) -> list[Any]:
        seen = [*one_or_many(self.born_in), *self.truncated, *self._states[1]]
        return states_named(seen, self.censored)

    @classmethod
    def subject_column(cls, options: Mapping[str, Any]) -> str:
        return str(options.get("subject", "subject"))

    def _needs_covariates(self, row: Positions) -> Flags:
        """A row's covariates act until the next row, and from birth until the first."""
        subjects = self._subjects[row]
        needed: Flags = np.diff(subjects, append=-1) == 0
        return needed if self.born_in is None else needed | (np.diff(subjects, prepend=-1) != 0)

    def _usable_rows(
        self, model: Structure, code: Ints
    ) -> tuple[Positions, Flags, tuple[str, ...]]:
        """The rows to use in order, which rows lack covariates, and what was left out."""
        table, subject, time = self.table, self._subjects, self._times
        weight = self._weights[subject]
        missing = (subject < 0) | (code < 0) | np.isnan(time) | np.isnan(weight)
        row = np.flatnonzero(~missing & (weight > 0))
        step, gap = np.diff(subject[row]), np.diff(time[row])
        if ((step < 0) | ((step == 0) & (gap <= 0))).any():
            row = row[np.lexsort((~self._confirmed[row], time[row], subject[row]))]
        repeats = np.zeros(len(table), dtype=bool)
        same = (np.diff(subject[row]) == 0) & (np.diff(time[row]) == 0) & (np.diff(code[row]) == 0)
        repeats[row[1:][same]] = True
        row = row[~repeats[row]]

        lacking = missing_covariates(model.formulas, table)
        skipped = np.zeros(len(table), dtype=bool)
        if lacking.any():
            # Where every move is seen, dropping a row would hide one. The time after it goes.
            keeps_rows = self.exact is True and not (model.misread or self.censored)
            if keeps_rows and self.born_in is None:
                skipped[row[lacking[row] & self._needs_covariates(row)]] = True
            for _ in range(0 if skipped.any() else 2):  # a last row may become a first
                unusable = lacking[row] & self._needs_covariates(row)
                missing[row[unusable]] = True
                row = row[~unusable]

        if self.born_in is None and self.initial is None:
            row = row[np.bincount(subject[row])[subject[row]] > 1] if row.size else row
        idle = self._ids[np.bincount(subject[row], minlength=len(self._ids)) == 0]
        dropped = (
            *left_out(table, missing, "missing values"),
            *left_out(table, skipped, "missing covariates, up to the next row"),
            *left_out(table, repeats, "repeating a subject, time and state"),
        )
        if idle.size:
            count = "1 subject adds" if len(idle) == 1 else f"{len(idle)} subjects add"
            why = "too few usable rows" + (" or weight 0" if self.weight else "")
            dropped += (f"{count} nothing, having {why}: {listing(idle, 5)}.",)
        return row, lacking, dropped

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
