"""What can be written in a study's column of states."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Ints
from fastmsm.errors import DataError, ModelError, suggestion
from fastmsm.io import Table
from fastmsm.labels import as_label, find_label
from fastmsm.model.arguments import one_or_many
from fastmsm.model.structure import Structure

Censored = Mapping[Any, Iterable[object]]
BLANK = "(blank)"


@dataclass(frozen=True, eq=False)
class Codes:
    """What can be recorded: each state, then each code that means "one of these".

    With outcomes, a blank is one more code: any state that can be left, or `censored[None]`.
    """

    labels: list[str]
    members: Flags  # codes x states
    blank: int = -1

    @classmethod
    def of(cls, model: Structure, censored: Censored | None) -> Codes:
        labels, members = list(model.states), list(np.eye(len(model.states), dtype=bool))
        given = censored or {}
        codes = {BLANK if code in (None, "") else code: own for code, own in given.items()}
        if model.outcomes:
            codes.setdefault(BLANK, [state for state in labels if state not in model.absorbing])
        for code, states in codes.items():
            if as_label(code) in labels:
                raise ModelError(f"censored: {code!r} is a state already. Use a code of its own.")
            labels.append(as_label(code))
            members.append(state_mask(model, states, f"censored[{code!r}]"))
            if not members[-1].any():
                raise ModelError(f"censored[{code!r}] lists no states. List those it may mean.")
        return cls(labels, np.array(members), labels.index(BLANK) if BLANK in codes else -1)

    def read(self, table: Table, column: str, seen: tuple[Ints, list[str]]) -> Ints:
        """Each row's code, `blank` if missing, from `table.labels(column)`."""
        codes, labels = seen
        found = [find_label(label, self.labels) for label in labels]
        if None in found:
            unknown = found.index(None)
            raise DataError(
                f"{table.place(*np.flatnonzero(codes == unknown)[:3])}: {labels[unknown]!r} in "
                f"column {column!r} is not a state of the model. "
                f"{suggestion(labels[unknown], self.labels)} If it means one of several states, "
                "say which with censored=."
            )
        return np.array([*found, self.blank], dtype=np.int32)[codes]

    def without_idle_blank(self, model: Structure) -> Codes:
        """A blank that allows every state that can be left means the same in any model."""
        if self.blank < 0 or (model.reach.sum(axis=1) > 1)[~self.members[self.blank]].any():
            return self
        labels = [label for label in self.labels if label != BLANK]
        return Codes(labels, self.members[self.is_reading])

    @property
    def is_reading(self) -> Flags:
        """By code: false for the blank, which says nothing and so can't be wrong."""
        return np.asarray(np.arange(len(self.labels)) != self.blank)

    def support(self, model: Structure) -> Flags:
        """codes x states: the true states that can be recorded as each code."""
        support = self.members.copy()
        for true, recorded in model.misread:
            support[:, true] |= self.members[:, recorded] & self.is_reading
        return support

    def coarsening(self, code: Ints, weight: Floats) -> Floats:
        """old code x new state x new code: how a record would have been coded in another state.

        A censored record stays so if its code covers the new state, and an exact one stays exact
        within any code that covers its old state. Otherwise the old record says nothing, and a
        code is used as often as it was in the data.
        """
        members, k = self.members, self.members.shape[1]
        counts = np.bincount(code, weight, len(members))
        within = ~(members[None] & ~members[:, None]).any(axis=2)  # [c, d]: d is part of c
        usage = counts / np.maximum(within @ counts, 1e-300)
        chances = np.where(within.T, 0, usage)[:, None, :] * members.T
        chances[..., :k] = 0
        for censored in range(k, len(members)):
            chances[censored, members[censored]] = np.eye(len(members))[censored]
        chances /= np.maximum(chances.sum(axis=2, keepdims=True), 1)
        chances[:, np.arange(k), np.arange(k)] = np.maximum(1 - chances.sum(axis=2), 0)
        return np.asarray(chances)


def state_mask(model: Structure, states: object, where: str) -> Flags:
    """True at the states that the user listed in `where`."""
    mask = np.zeros(len(model.states), dtype=bool)
    mask[[model.state_index(state, where) for state in one_or_many(states)]] = True
    return mask
