"""A panel's rows as arrays, and what each row allows the true state to be."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastmsm._kernels.interface import Ending, Flags, Floats, Ints
from fastmsm.model.records.codes import Codes
from fastmsm.studies.base import Records
from fastmsm.studies.design import Design


@dataclass(frozen=True, eq=False)
class Visits(Records):
    """A record for each row that is used, in order of subject and time.

    A record's `z` holds from it until the next. Where none is needed, it is 0.
    """

    kind = "Panel"
    design = Design(
        "followed over repeated visits",
        "Pairs of successive records, by the state at the first and at the second.",
        beside_data=("prevalence", "Fitted and observed shares of the states."),
        cells="time",
        follows_people=True,
    )
    subject: Ints  # 0, 1, ...: the unit
    ids: NDArray[Any]  # by subject
    time: Floats
    code: Ints
    codes: Codes
    confirmed: Flags
    resumes: Flags  # the time since the record before is left out, for want of covariates
    exact: Flags  # by state: entry is timed exactly
    all_exact: bool
    born_in: int | None
    truncated: Flags  # by state
    truncated_every: bool
    initial: Floats | None  # by state; all NaN if they are to be estimated

    @cached_property
    def is_first(self) -> Flags:
        return np.diff(self.subject, prepend=-1).astype(bool)

    @cached_property
    def is_selected(self) -> Flags:
        """The records that could not have been made in a truncated state."""
        if not self.truncated.any():
            return np.zeros(len(self.time), dtype=bool)
        return self.is_first | self.truncated_every

    @cached_property
    def reading(self) -> Ints:
        """Each record's row of `supports`."""
        kind = self.confirmed + 2 * self.is_selected
        return np.asarray(self.code + len(self.codes.labels) * kind, dtype=np.int32)

    @cached_property
    def supports(self) -> Flags:
        """The true states behind each code; then if confirmed; then both again if selected."""
        plain = np.vstack([self.codes.support(self.model), self.codes.members])
        return np.vstack([plain, plain & ~self.truncated])

    @cached_property
    def true_state(self) -> Ints:
        """The state where the record leaves no doubt, else -1."""
        sole = np.where(self.supports.sum(axis=1) == 1, self.supports.argmax(axis=1), -1)
        return sole.astype(np.int32)[self.reading]

    @cached_property
    def is_conditioned_on(self) -> Flags:
        """The records that a history starts from, and that add nothing themselves."""
        if self.born_in is not None:
            return self.resumes
        known = self.true_state >= 0
        if self.initial is not None and self.model.misread:
            # A reading that happens to leave no doubt is still evidence on the initial mix.
            known &= self.confirmed
        return (self.is_first & known) | self.resumes

    @cached_property
    def ending(self) -> Ints:
        """How the step that leads to each record ends."""
        if self.all_exact:
            return np.where(self.is_first, Ending.VISIT, Ending.EITHER).astype(np.int32)
        timed = np.take(~(self.codes.members & ~self.exact).any(axis=1), self.code)
        before = np.roll(self.code, 1)
        before[self.is_first] = self.code[self.is_first] if self.born_in is None else self.born_in
        return np.where(timed & (before != self.code), Ending.MOVE, Ending.VISIT).astype(np.int32)
