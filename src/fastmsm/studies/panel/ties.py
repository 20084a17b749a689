"""A subject's rows at one time: their order, and which of them add nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.model.records.codes import Codes
from fastmsm.model.structure import Structure


@dataclass(frozen=True, eq=False)
class Ties:
    """The arrays are by row of the table."""

    model: Structure
    codes: Codes
    subject: Ints
    time: Floats
    code: Ints
    confirmed: Flags
    is_dated: Flags  # it may mark the moment of a move
    measured: Floats  # outcomes x rows

    def ordered(self, row: Positions) -> tuple[Positions, bool]:
        """By subject and time. Visits come first, the surest at their head; then dated moves, in
        the order of the graph, or within a cycle in that of the table. And whether any are tied."""
        subject, time = self.subject[row], self.time[row]
        if not (
            (subject[1:] < subject[:-1]) | (subject[1:] == subject[:-1]) & (time[1:] <= time[:-1])
        ).any():
            return row, False
        order = np.lexsort((time, subject))
        if not self.pairs(row[order])[0].size:
            return row[order], False
        members, code, dated = self.codes.members, self.code[row], self.is_dated[row]
        ahead = (members @ self.model.reach).sum(axis=1)
        rank = np.where(
            dated,
            5 * len(self.model.states) - 2 * ahead[code] - (code >= len(self.model.states)),
            2 * members.sum(axis=1)[code] - self.confirmed[row],
        )
        return row[np.lexsort((rank, time, subject))], True

    def pairs(self, row: Positions) -> tuple[Positions, Positions]:
        """The neighbours, of rows in order, that are of one subject and time."""
        tied = np.flatnonzero((np.diff(self.subject[row]) == 0) & (np.diff(self.time[row]) == 0))
        return row[tied], row[tied + 1]

    def _is_reading(self, row: Positions) -> Flags:
        """Whether each is evidence of its own, even if another says the same."""
        doubtful = self.codes.members[:, [s for pair in self.model.misread for s in pair]].any(
            axis=1
        )
        read = np.take(doubtful, self.code[row]) & ~self.confirmed[row] & ~self.is_dated[row]
        return np.asarray(read | self._is_measured(row))

    def _is_measured(self, row: Positions) -> Flags:
        return np.asarray(~np.isnan(self.measured[:, row]).all(axis=0))

    def repeats(self, row: Positions) -> Positions:
        """The rows that repeat another's state. Of a visit and a dated row, the visit goes."""
        a, b = self.pairs(row)
        spare = np.where(self.is_dated[b] & ~self.is_dated[a], a, b)
        return np.asarray(spare[(self.code[a] == self.code[b]) & ~self._is_reading(spare)])

    def implied(self, row: Positions) -> Positions:
        """The rows whose code is sure to hold, given the row beside them."""
        a, b = self.pairs(row)
        vague, other = np.append(a, b), np.append(b, a)
        members, k = self.codes.members, len(self.model.states)
        sure, leaves = members.copy(), self.model.reach.sum(axis=1) > 1
        for true, recorded in self.model.misread:
            sure[:, true] &= members[:, recorded] | ~self.codes.is_reading
        follows = ~(self.codes.support(self.model) @ ~sure.T)  # [c, d]: whatever gives c, gives d
        follows &= ~follows.T | (np.arange(len(members))[:, None] < np.arange(len(members)))
        follows[:, :k] = False
        needless = follows[self.code[other], self.code[vague]] & ~self._is_measured(vague)
        dates = self.is_dated[vague] & (
            ~self.is_dated[other]
            | (members @ leaves)[self.code[vague]] & (members.sum(axis=1) == 1)[self.code[vague]]
        )
        return np.asarray(vague[needless & ~dates])

    def doubts(self, row: Positions) -> tuple[str, ...]:
        """On ties that could be read in another way."""
        (a, b), found = self.pairs(row), []
        read = self._is_reading(a) & self._is_reading(b)
        alike = np.array_equal(self.measured[:, a[read]], self.measured[:, b[read]], equal_nan=True)
        if read.any() and alike and (self.code[a] == self.code[b])[read].all():
            found.append(
                "Rows of one subject and time count as separate readings, but here they always "
                "agree. If they are copies of one reading, drop them."
            )
        members = self.codes.members
        onward = members @ self.model.reach @ members.T
        either_way = (onward & onward.T & ~(members @ members.T))[self.code[a], self.code[b]]
        shuffled = ((np.diff(self.subject[row]) == 0) & (np.diff(row) < 0)).any()
        if shuffled and (either_way & self.is_dated[a] & self.is_dated[b]).any():
            found.append(
                "Some moves at one time could have come in either order, and are taken in that of "
                "the rows, which are not in order of time. Sort the rows as the moves were made."
            )
        return tuple(found)
