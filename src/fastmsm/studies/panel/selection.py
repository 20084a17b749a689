"""Which of a panel's rows can be used, and their covariates."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.errors import DataError, listing
from fastmsm.io import Table
from fastmsm.model.covariates import Coding, is_text, texts_of, variables_of
from fastmsm.studies.base import code_covariates, left_out, refuse
from fastmsm.studies.panel.runs import following, latest, opens
from fastmsm.studies.panel.ties import Ties


def last_known(subject: Ints, missing: Flags) -> Positions:
    """For rows in order: the subject's latest that is not missing, or else their first."""
    return latest(opens(subject) | ~missing)


@dataclass(eq=False)
class Selection:
    """Its `row` has the rows to use, in order, and `dropped` says what was left out."""

    table: Table
    ties: Ties
    ids: NDArray[Any]
    weights: Floats  # by subject
    sees_all: Flags  # by row
    from_birth: bool
    has_initial: bool
    every_row: bool

    def __post_init__(self) -> None:
        table, ties, subject = self.table, self.ties, self.ties.subject
        weight = self.weights[subject]
        self.missing = (subject < 0) | (ties.code < 0) | np.isnan(ties.time) | np.isnan(weight)
        row, is_tied = ties.ordered(np.flatnonzero(~self.missing & (weight > 0)))
        repeats, spare = np.zeros((2, len(table)), dtype=bool)
        if is_tied:
            repeats[ties.repeats(row)] = True
            row = row[~repeats[row]]
            spare[ties.implied(row)] = True
            row = row[~spare[row]]
        self.skipped = np.zeros(len(table), dtype=bool)
        self.advice: tuple[str, ...] = ()
        row = self._with_covariates(row)
        if not (self.from_birth or self.has_initial or self.every_row) and row.size:
            first = opens(subject[row])
            lone = np.flatnonzero(first & following(first))
            row = (
                np.delete(row, lone[np.isnan(ties.measured[:, row[lone]]).all(axis=0)])
                if lone.size
                else row
            )
        self.row: Positions = row
        self.doubts = ties.doubts(row) if is_tied else ()
        self.dropped: tuple[str, ...] = (
            *left_out(table, self.missing, "missing values"),
            *left_out(table, self.skipped, "missing covariates, up to the next row"),
            *self.advice,
            *left_out(table, repeats, "repeating a subject, time and state"),
        )
        idle = self.ids[np.bincount(subject[row], minlength=len(self.ids)) == 0]
        if idle.size:
            count = "1 subject adds" if len(idle) == 1 else f"{len(idle)} subjects add"
            why = "too few usable rows" + " or weight 0" * bool((self.weights == 0).any())
            self.dropped += (f"{count} nothing, having {why}: {listing(idle, 5)}.",)

    def _acts_onward(self, row: Positions) -> Flags:
        """A row's covariates act until the next row, and from birth until the first."""
        subjects = self.ties.subject[row]
        needed: Flags = ~following(opens(subjects))
        return needed | (opens(subjects)) if self.from_birth else needed

    def _needs(self, row: Positions) -> dict[str, Flags]:
        """By covariate: the rows where it acts."""
        ties, model = self.ties, self.ties.model
        uses = [(text, self._acts_onward(row)) for text in model.hazard_formulas]
        if model.record_formulas:
            support = ties.codes.support(model)[ties.code[row]] & ~ties.confirmed[row, None]
            where = {f"{model.move_name(r, s)}.misread": support[:, r] for r, s in model.misread}
            where |= {
                name: ~np.isnan(y[row])
                for name, y in zip(model.outcomes, ties.measured, strict=True)
            }
            first = opens(ties.subject[row])
            for p in model.record_parameters([0, *range(len(model.states))]):
                owner = next((n for n in model.outcomes if p.name.startswith(f"{n}[")), p.name)
                uses.append((model.formula_on(p) or "", where.get(owner, first)))
        needs: dict[str, Flags] = {}
        for text, rows in uses:
            needs |= {name: rows | needs.get(name, False) for name in variables_of([text])}
        return needs

    @cached_property
    def _blank(self) -> dict[str, Flags]:
        """By covariate: the table's rows that lack it."""
        table, formulas = self.table, self.ties.model.formulas
        return {
            name: table.labels(name)[0] < 0
            if is_text(table, name, formulas)
            else np.isnan(table.numbers(name))
            for name in variables_of(texts_of(formulas))  # one that a life table lacks is an error
        }

    def _lacks(self, row: Positions) -> Flags:
        lacks = np.zeros(len(row), bool)
        if any(blank.any() for blank in self._blank.values()):
            needs = self._needs(row)
            for name, blank in self._blank.items():
                lacks |= needs.get(name, False) & blank[row]
        return lacks

    def _with_covariates(self, row: Positions) -> Positions:
        model, lacks = self.ties.model, self._lacks(row)
        if not lacks.any():
            return row
        self._advise(row)
        # Where moves are dated, dropping a row would hide one. The time after it goes.
        sure = len(self.ties.codes.labels) == len(model.states) and not model.misread
        if sure and not self.from_birth and (self.sees_all.any() or self._has_living_entries(row)):
            self.skipped[row[lacks]] = True
            return row
        while lacks.any():  # another row may become a first
            follows = ~opens(self.ties.subject[row])
            hides = self.ties.is_dated[row] | (
                self.sees_all[row] != following(self.sees_all[row])
            ) & self._acts_onward(row)
            problem = "a covariate is missing, and leaving the row out would hide a dated move."
            refuse(
                self.table,
                hides & lacks & follows,
                f"{problem} Fill it in, or use carry_forward=.",
                row,
            )
            self.missing[row[lacks]] = True
            row = row[~lacks]
            lacks = self._lacks(row)
        return row

    def _has_living_entries(self, row: Positions) -> bool:
        return bool((self.ties.is_dated[row] & self._acts_onward(row)).any())

    def _advise(self, row: Positions) -> None:
        """Name the covariates that are mostly blank after having been given."""
        subject, names = self.ties.subject[row], []
        later = self._acts_onward(row) & (~opens(subject))
        for name in self._blank:
            blank = self._blank[name][row]
            if 2 * (later & blank & ~blank[last_known(subject, blank)]).sum() > later.sum():
                names.append(name)
        if names:
            self.advice = (
                f"Covariate {listing(map(repr, names))} seems to be written once for each subject, "
                "and leaving out their other rows biases the rates. To carry its value forward, "
                f"give carry_forward={names}.",
            )

    def covariates(self, coding: Coding | None) -> tuple[Coding, Floats, Flags]:
        """The coding, each record's z, and whether that is all its own."""
        row, table, model = self.row, self.table, self.ties.model
        if not model.formulas and len(row):
            return coding or Coding(()), np.empty((0, len(row))), np.ones(len(row), bool)
        complete = ~np.any([blank[row] for blank in self._blank.values()], axis=0) | np.zeros(
            len(row), bool
        )
        coded = self._acts_onward(row) & ~self.skipped[row]
        if self.every_row:
            coded |= complete
        if model.record_formulas:
            coded |= np.any(list(self._needs(row).values()), axis=0)
            table = self._padded(row[coded], coding)
        if not coded.any() and len(row) and (coding is not None or not self._blank):
            coding = coding or Coding(model.formulas)
            return coding, np.zeros((len(coding.columns), len(row))), complete
        try:
            coding, own = code_covariates(model, coding, table, row[coded])
        except DataError as error:
            raise self._naming_subjects(table, row[coded]) or error from None
        z = np.zeros((len(own), len(row)))
        z[:, coded] = own
        return coding, z, complete

    def _naming_subjects(self, table: Table, rows: Positions) -> DataError | None:
        """The error, if a life table lacks some of these rows' subjects."""
        try:
            for life_table in self.ties.model.life_tables:
                life_table.encode(table.take(rows), self.ids[self.ties.subject[rows]])
        except DataError as error:
            return error
        return None

    def _padded(self, rows: Positions, coding: Coding | None) -> Table:
        """The table, with some value where a covariate is blank but has nothing to act on."""
        frame = self.table.frame.copy(deep=False)
        for name, blank in self._blank.items():
            column, given = self.table.resolve(name), rows[~blank[rows]]
            if len(given) == len(rows):
                continue
            if given.size:
                frame[column] = frame[column].array.take(
                    np.where(blank, given[0], np.arange(len(blank)))
                )
            else:
                frame[column] = coding.levels.get(name, [1.0])[0] if coding else 1.0
        return replace(self.table, frame=frame)
