"""The factor of a row given each true state, in the form that the kernels take."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.chances import first_slots, reading_slots


class Factors:
    """Builds the table of `Chains`. Each method adds rows, and returns the number of its first."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters, self.n_states = parameters, len(parameters.model.states)
        self._table = np.empty((0, self.n_states))
        self._entries: list[tuple[int, int, int]] = []

    def plain(self, rows: Floats | Flags) -> int:
        """Rows that no parameter changes."""
        first, self._table = len(self._table), np.vstack([self._table, rows])
        return first

    def readings(self, members: Flags, allowed: Floats | Flags, misread: Any = True) -> int:
        """Codes that stand for their `members`, made in the `allowed` true states.

        Where `misread` holds, for all rows or by row, the members are readings.
        """
        first, possible = self.plain(members * allowed), np.broadcast_to(allowed, members.shape)
        rows = np.flatnonzero(np.broadcast_to(misread, len(members)))
        for true in range(self.n_states):
            for reading, slot in reading_slots(self.parameters, true).items():
                self._table[first + rows, true] = 0
                used = rows[members[rows, reading] & (possible[rows, true] > 0)]
                self._entries += [(slot, first + row, true) for row in used]
        return first

    def first_states(self, given: Floats | None) -> int:
        """The mix at the first visit: `given`, or NaN where it is estimated."""
        slots = first_slots(self.parameters)
        self._entries += [(slot, len(self._table), r) for r, slot in slots.items()]
        known = np.zeros(self.n_states) if slots or given is None else np.nan_to_num(given, nan=1)
        return self.plain(known)

    def fields(self) -> dict[str, Any]:
        """The arguments of `Chains` that say what a row's factor is."""
        by_row = sorted(self._entries, key=lambda entry: entry[1])
        return {"table": self._table, "entries": np.array(by_row, dtype=np.int32).reshape(-1, 3)}
