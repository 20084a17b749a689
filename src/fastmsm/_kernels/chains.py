"""Chains, the one form that every study takes, and the factor of each row in NumPy.

`records.pxd` works out the same factors for the compiled kernels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

_Floats = NDArray[np.float64]
_Ints = NDArray[np.int32]

_BY_STEP = ("start", "end", "outcome", "given", "ending", "entered")


class Density(Protocol):
    """The distribution of a measurement. Derivatives are by its values' logs, where logged."""

    @property
    def size(self) -> int: ...

    @property
    def has_closed_form(self) -> bool: ...

    def log_density(self, y: _Floats, values: _Floats) -> _Floats: ...

    def scores(self, y: _Floats, values: _Floats) -> Sequence[Any]: ...

    def information(self, values: _Floats) -> Sequence[Any]: ...

    def maximum(self, values: _Floats, scores: _Floats, information: _Floats) -> _Floats: ...


@dataclass(frozen=True, eq=False)
class Terms:
    """The parts of a row's factor that depend on its own columns, `Chains.y`.

    A *value* is an entry of phi, with effects added to it or, if it is logged, to its log. The
    values of a *mix* are then scaled to add up to 1.
    """

    values: _Ints  # each: index in phi, whether it is logged
    effects: _Ints  # each: value, index in phi, column
    mixes: _Ints  # each: first value, the one after its last
    entries: _Ints  # each: value, row of the table, state. As `Chains.entries`
    measures: _Ints  # each: number of the density in `records.pxd`, state, first value, column
    constants: _Floats  # by measure: what its density takes besides values
    densities: tuple[Density, ...]  # by measure
    n_columns: int

    def values_at(self, phi: _Floats, y: _Floats) -> _Floats:
        """values x steps."""
        base, is_logged = phi[self.values[:, 0]], self.values[:, 1] > 0
        with np.errstate(all="ignore"):
            linked = np.repeat(np.where(is_logged, np.log(base), base)[:, None], y.shape[1], axis=1)
            for value, index, column in self.effects:
                linked[value] += phi[index] * y[column]
            for first, stop in self.mixes:
                linked[first:stop] -= logsumexp(linked[first:stop], axis=0)
            return np.where(is_logged[:, None], np.exp(linked), linked)

    def slopes(self, values: _Floats, y: _Floats, states: _Floats) -> tuple[_Floats, _Floats]:
        """values x steps: the measurements' scores and information, weighted by `states`."""
        scores, information = np.zeros((2, *values.shape))
        with np.errstate(all="ignore"):
            for (_, state, first, column), density in zip(
                self.measures, self.densities, strict=True
            ):
                seen = ~np.isnan(y[column]) & (states[:, state] != 0)
                own, weight = values[first : first + density.size, seen], states[seen, state]
                both = density.scores(y[column, seen], own), density.information(own)
                for i, (score, curvature) in enumerate(zip(*both, strict=True), first):
                    scores[i, seen] += weight * score
                    information[i, seen] += abs(weight) * curvature
        return scores, information

    def log_densities(self, values: _Floats, y: _Floats, n_states: int) -> _Floats:
        """steps x states: of all that was measured."""
        logs = np.zeros((y.shape[1], n_states))
        with np.errstate(all="ignore"):
            for (_, state, first, column), density in zip(
                self.measures, self.densities, strict=True
            ):
                seen = ~np.isnan(y[column])
                own = values[first : first + density.size, seen]
                logs[seen, state] += density.log_density(y[column, seen], own)
        return logs


@dataclass(frozen=True, eq=False)
class Chains:
    """Weighted chains. Chain i has the steps `offsets[i]` to `offsets[i + 1] - 1`.

    `first`, `outcome` and `given` are rows of the *table*: `table`, with `phi[index]` added at
    `[row, state]` for each (index, row, state) of `entries`. A step's *factor* f is its row
    `outcome` of the table, times the densities of what it measured. With a = table[first], it does

        p = a P(start, end);  q = p, p Q_off(end) or their sum, by its ending;
        loglik += log(q . f) - log(p . table[given]);   (no second term if given < 0)
        a = q * f, scaled to sum to 1.

    `table[given]` is each state's chance of being in the data, and may have entries too. The row
    `first` is read under the columns `y` of the chain's first step.
    """

    table: _Floats  # rows x states
    entries: _Ints  # any number x 3
    # By chain.
    offsets: _Ints
    first: _Ints
    weight: _Floats
    # By step.
    start: _Floats
    end: _Floats
    outcome: _Ints
    given: _Ints
    ending: _Ints
    z: _Floats  # covariate columns x steps, for the hazards
    y: _Floats = field(default_factory=lambda: np.empty((0, 0)))  # columns x steps, for `terms`
    terms: Terms | None = None
    entered: _Floats | None = None  # by step: when the state at its start was; None for `start`

    def __post_init__(self) -> None:
        if not len(self.y):
            object.__setattr__(self, "y", np.empty((0, len(self.start))))

    @property
    def by_step(self) -> list[str]:
        """The names of the arrays that have one number for each step."""
        return [name for name in _BY_STEP if getattr(self, name) is not None]

    def with_steps(self, steps: slice | NDArray[np.intp], **by_chain: Any) -> Chains:
        """The steps at a slice or at positions, as the chains that `by_chain` describes."""
        taken = {name: getattr(self, name)[steps] for name in self.by_step}
        for name, columns in (("z", self.z), ("y", self.y)):
            part = columns[:, steps] if isinstance(steps, slice) else columns.take(steps, axis=1)
            taken[name] = np.ascontiguousarray(part)
        return replace(self, **taken, **by_chain)

    def widened(self, node_of: NDArray[np.intp]) -> Chains:
        """With a column for each hidden sub-state, recorded as its state `node_of` is."""

        def copied(items: _Ints, place: int) -> tuple[_Ints, NDArray[np.intp]]:
            item, sub_state = np.nonzero(items[:, place, None] == node_of)
            copies = items[item]
            copies[:, place] = sub_state
            return copies, item

        terms = self.terms
        if terms is not None:
            measures, item = copied(terms.measures, 1)
            terms = replace(
                terms,
                entries=copied(terms.entries, 2)[0],
                measures=measures,
                constants=terms.constants[item],
                densities=tuple(terms.densities[i] for i in item),
            )
        table = self.table.take(node_of, axis=1)
        return replace(self, table=table, entries=copied(self.entries, 2)[0], terms=terms)

    def table_at(self, phi: _Floats) -> _Floats:
        """The table with `entries` added. It lacks those of `terms`, which differ by step."""
        table = self.table.copy()
        np.add.at(table, (self.entries[:, 1], self.entries[:, 2]), phi[self.entries[:, 0]])
        return table

    def rows_at(self, phi: _Floats, rows: _Ints, steps: Any = slice(None)) -> _Floats:
        """Rows of the table with all their entries, under the columns of these steps."""
        found = self.table_at(phi)[rows]
        if self.terms is not None and len(self.terms.entries):
            values = self.terms.values_at(phi, self.y[:, steps])
            for value, row, state in self.terms.entries:
                found[:, state] += (rows == row) * values[value]
        return found

    def log_densities(self, phi: _Floats) -> _Floats:
        """steps x states: of all that was measured."""
        if self.terms is None:
            return np.zeros((len(self.start), self.table.shape[1]))
        values = self.terms.values_at(phi, self.y)
        return self.terms.log_densities(values, self.y, self.table.shape[1])

    def log_factors(self, phi: _Floats) -> tuple[_Floats, _Floats]:
        """The logs of each chain's first vector, and of each step's factor."""
        first = self.rows_at(phi, self.first, self.offsets[:-1])
        with np.errstate(divide="ignore"):
            seen = np.log(np.maximum(self.rows_at(phi, self.outcome), 0))
            return np.log(np.maximum(first, 0)), seen + self.log_densities(phi)
