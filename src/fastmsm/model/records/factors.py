"""The factor of a row given each true state, in the form that the kernels take."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fastmsm._kernels.chains import Terms
from fastmsm._kernels.interface import Flags, Floats, Ints
from fastmsm.model.parameters import Parameters
from fastmsm.model.records.values import Values, first_values, outcome_values, reading_values


class Factors:
    """Builds the table of `Chains`. Each method adds rows, and returns the number of its first."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters, self.n_states = parameters, len(parameters.model.states)
        self._table = np.empty((0, self.n_states))
        self._entries: list[tuple[int, int, int]] = []  # place among the values, row, state
        self._readings = [reading_values(parameters, true) for true in range(self.n_states)]
        self._first = first_values(parameters)
        # The values of the readings come first, then those of the first states.
        self._chances = [values for _, values in (*self._readings, self._first)]
        self._places = np.cumsum([0, *(len(values.slots) for values in self._chances)])
        self._outcomes = [outcome_values(parameters, name) for name in parameters.model.outcomes]
        every = [*self._chances, *(values for own in self._outcomes for values in own.values())]
        self.covariates = sorted({column for values in every for *_, column in values.effects})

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
        for true, (readings, _) in enumerate(self._readings):
            for place, reading in enumerate(readings, self._places[true]):
                self._table[first + rows, true] = 0
                used = rows[members[rows, reading] & (possible[rows, true] > 0)]
                self._entries += [(place, first + row, true) for row in used]
        return first

    def first_states(self, given: Floats | None) -> int:
        """The mix at the first visit: `given`, or NaN where it is estimated."""
        is_estimated = given is None or np.isnan(given).any()
        states, row = self._first[0] if is_estimated else [], len(self._table)
        self._entries += [(place, row, r) for place, r in enumerate(states, self._places[-2])]
        known = np.zeros(self.n_states) if states or given is None else np.nan_to_num(given, nan=1)
        return self.plain(known)

    def columns(self, z: Floats, measured: Floats | None = None, rows: Any = slice(None)) -> Floats:
        """`Chains.y` for these `rows` of the coding's columns and of the outcomes."""
        outcomes = np.empty((0, z.shape[1])) if measured is None else measured
        return np.ascontiguousarray(np.vstack([outcomes, z[self.covariates]])[:, rows])

    def fields(self) -> dict[str, Any]:
        """The arguments of `Chains` that say what a row's factor is, all but `y`."""
        entries = _array(sorted(self._entries, key=lambda entry: entry[1]), 3)
        if any(values.effects for values in self._chances):
            terms = self._terms(self._chances, entries)
            return {"table": self._table, "entries": _array([], 3), "terms": terms}
        slots = np.array([slot for values in self._chances for slot in values.slots], np.int32)
        entries[:, 0] = slots[entries[:, 0]]
        fields = {"table": self._table, "entries": entries}
        return fields | ({"terms": self._terms([], entries[:0])} if self._outcomes else {})

    def _terms(self, chances: Sequence[Values], entries: Ints) -> Terms:
        listed: list[tuple[int, bool]] = []
        effects, mixes, measures, densities = [], [], [], []
        column_of = {column: i for i, column in enumerate(self.covariates, len(self._outcomes))}

        def add(values: Values) -> int:
            first = len(listed)
            listed.extend(zip(values.slots, values.is_logged, strict=True))
            effects.extend([(first + i, slot, column_of[c]) for i, slot, c in values.effects])
            mixes.extend([(first, first + values.n_mixed)] if values.n_mixed else [])
            return first

        for values in chances:
            add(values)
        for column, outcome in enumerate(self.parameters.model.outcomes.values()):
            for state, values in self._outcomes[column].items():
                measures.append((outcome.number, state, add(values), column))
                densities.append(outcome)
        return Terms(
            values=_array(listed, 2),
            effects=_array(effects, 3),
            mixes=_array(mixes, 2),
            entries=entries,
            measures=_array(measures, 4),
            constants=np.array([outcome.constant for outcome in densities], dtype=float),
            densities=tuple(densities),
            n_columns=len(self._outcomes) + len(self.covariates),
        )


def _array(rows: Sequence[Sequence[Any]], width: int) -> Ints:
    return np.array(rows, dtype=np.int32).reshape(-1, width)
