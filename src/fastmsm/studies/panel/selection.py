"""Which of a panel's rows can be used, and their covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.errors import listing
from fastmsm.io import Table
from fastmsm.model.covariates import Coding, missing_covariates, variables_of
from fastmsm.studies.base import code_covariates, left_out, refuse
from fastmsm.studies.panel.ties import Ties


def last_known(subject: Ints, missing: Flags) -> Positions:
    """For rows in order: the subject's latest that is not missing, or else their first."""
    opens = np.diff(subject, prepend=-2) != 0
    return np.maximum.accumulate(np.where(missing & ~opens, 0, np.arange(len(subject))))


@dataclass(eq=False)
class Selection:
    """Its `row` has the rows to use, in order, and `dropped` says what was left out."""

    table: Table
    ties: Ties
    ids: NDArray[Any]
    weights: Floats  # by subject
    sees_all: Flags  # by row
    obstype: Ints | None
    from_birth: bool
    has_initial: bool

    def __post_init__(self) -> None:
        table, ties, subject = self.table, self.ties, self.ties.subject
        weight = self.weights[subject]
        self.missing = (subject < 0) | (ties.code < 0) | np.isnan(ties.time) | np.isnan(weight)
        row = ties.ordered(np.flatnonzero(~self.missing & (weight > 0)))
        repeats, spare = np.zeros((2, len(table)), dtype=bool)
        if ties.pairs(row)[0].size:
            repeats[ties.repeats(row)] = True
            row = row[~repeats[row]]
            spare[ties.implied(row)] = True
            row = row[~spare[row]]
        self.skipped = np.zeros(len(table), dtype=bool)
        self.advice: tuple[str, ...] = ()
        row = self._with_covariates(row)
        if not (self.from_birth or self.has_initial) and row.size:
            measured = ~np.isnan(ties.measured[:, row]).all(axis=0)
            row = row[(np.bincount(subject[row])[subject[row]] > 1) | measured]
        self.row: Positions = row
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
        needed: Flags = np.diff(subjects, append=-1) == 0
        return needed | (np.diff(subjects, prepend=-1) != 0) if self.from_birth else needed

    def _with_covariates(self, row: Positions) -> Positions:
        model = self.ties.model
        lacking = missing_covariates(model.formulas, self.table)
        if not (lacking[row] & self._acts_onward(row)).any():
            return row
        self._advise(row)
        # Where every move is seen, dropping a row would hide one. The time after it goes.
        sure = len(self.ties.codes.labels) == len(model.states) and not model.misread
        if (
            sure
            and not self.from_birth
            and (self.sees_all.all() or self.obstype is not None or self._has_living_entries(row))
        ):
            self.skipped[row[lacking[row] & self._acts_onward(row)]] = True
            return row
        for _ in range(2):  # a last row may become a first
            unusable = lacking[row] & self._acts_onward(row)
            hides = (self.ties.is_dated[row] | np.roll(self.sees_all[row], -1)) & unusable
            problem = "a covariate is missing, and leaving the row out would hide a dated move."
            refuse(
                self.table,
                hides & (np.diff(self.ties.subject[row], prepend=-1) == 0),
                f"{problem} Fill it in, or use carry_forward=.",
                row,
            )
            self.missing[row[unusable]] = True
            row = row[~unusable]
        return row

    def _has_living_entries(self, row: Positions) -> bool:
        return bool((self.ties.is_dated[row] & self._acts_onward(row)).any())

    def _advise(self, row: Positions) -> None:
        """Name the covariates that are mostly blank after having been given."""
        subject, names = self.ties.subject[row], []
        later = self._acts_onward(row) & (np.diff(subject, prepend=-1) == 0)
        for name in variables_of(self.ties.model.formulas):
            blank = self.table.labels(name)[0][row] < 0
            if 2 * (later & blank & ~blank[last_known(subject, blank)]).sum() > later.sum():
                names.append(name)
        if names:
            self.advice = (
                f"Covariate {listing(map(repr, names))} seems to be written once for each subject, "
                "and leaving out their other rows biases the rates. To carry its value forward, "
                f"give carry_forward={names}.",
            )

    def covariates(self, coding: Coding | None) -> tuple[Coding, Floats]:
        """The coding, and each record's z."""
        row = self.row
        needs_z = self._acts_onward(row) & ~self.skipped[row]
        coding, needed = code_covariates(self.ties.model, coding, self.table, row[needs_z])
        z = np.zeros((len(needed), len(row)))
        z[:, needs_z] = needed
        return coding, z
