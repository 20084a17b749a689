"""What the three kinds of study share."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self, cast

import numpy as np

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.errors import DataError, ModelError, listing, suggestion
from fastmsm.io import Table, load_table
from fastmsm.labels import as_label, find_label
from fastmsm.model.covariates import Coding, learn_coding, variables_of
from fastmsm.model.structure import Structure, one_or_many
from fastmsm.studies.fingerprint import Hashes, fingerprint_of
from fastmsm.studies.partitioned import Partition, Partitioned, is_partitioned

Censored = Mapping[Any, Iterable[object]]


@dataclass(frozen=True)
class DataFacts:
    """What a fit says about its data. It outlives them in a saved fit."""

    kind: str  # "CrossSection", "Paths" or "Panel"
    n_people: float
    n_rows: int
    source: str | None  # the file's name
    notes: tuple[str, ...]
    dropped: tuple[str, ...]
    fingerprint: float = 0.0  # of the outcomes that were used, and how; partitions' add up
    weighting: str = "counts"  # of people; "fractional" if they can't be; "survey" if said to be
    errors: str = "model"  # or "sandwich"

    @property
    def headline(self) -> str:
        source = f" of {self.source}" if self.source else ""
        rows = "1 row" if self.n_rows == 1 else f"{self.n_rows} rows"
        return f"{self.kind}: {self.n_people:.10g} people in {rows}{source}."

    @property
    def dropped_in_numbers(self) -> tuple[str, ...]:
        """For what is sent on: `dropped` without the lines and ids, which follow "(" or ":"."""
        return tuple(re.sub(r"(?s)( \(|:).*", ".", sentence) for sentence in self.dropped)


@dataclass(frozen=True, eq=False)
class Records:
    """A study's rows as arrays, checked against a model.

    A *unit* is what was sampled: a subject of a panel, or else one record, which stands for
    `weight` like people.
    """

    kind: ClassVar[str]
    model: Structure
    coding: Coding
    table: Table
    row: Positions  # by record: its position in the table
    z: Floats  # covariate columns x records
    weight: Floats  # by unit
    dropped: tuple[str, ...]  # sentences on what was left out
    notes: tuple[str, ...]  # sentences on how the data were read

    @property
    def facts(self) -> DataFacts:
        people, table = float(self.weight.sum()), self.table
        mark = fingerprint_of(self.unit_hashes(), self.weight)
        weighting = "counts" if are_counts(self.weight) else "fractional"
        return DataFacts(
            self.kind, people, len(table), table.name, self.notes, self.dropped, mark, weighting
        )

    def unit_hashes(self) -> Hashes:
        """By unit: of what was seen and how, whatever the model and its covariates."""
        raise NotImplementedError


class Study(ABC):
    """Rows of data, and what their columns mean."""

    def __new__(cls, data: object = None, *args: Any, **options: Any) -> Self:
        if is_partitioned(data):  # `__init__` then runs on each partition, where that lies
            return cast(Self, Partitioned.of(cls, data, *args, **options))
        return super().__new__(cls)

    def __init__(self, data: object) -> None:
        self.table = load_table(data)
        if not len(self.table):
            raise DataError(f"{self.table.name or 'The DataFrame'} has no rows.")

    @abstractmethod
    def check(self, model: Structure, coding: Coding | None = None) -> Records:
        """The rows as this model sees them. Without `coding`, it is learned from them."""

    def __repr__(self) -> str:
        source = f" of {self.table.name}" if self.table.name else ""
        return f"<{type(self).__name__}: {len(self.table)} rows{source}>"


@dataclass(frozen=True, eq=False)
class Codes:
    """What can be recorded: each state, then each code that means "one of these"."""

    labels: list[str]
    members: Flags  # codes x states

    @classmethod
    def of(cls, model: Structure, censored: Censored | None) -> Codes:
        labels, members = list(model.states), list(np.eye(len(model.states), dtype=bool))
        for code, states in (censored or {}).items():
            if as_label(code) in labels:
                raise ModelError(f"censored: {code!r} is a state already. Use a code of its own.")
            labels.append(as_label(code))
            members.append(state_mask(model, states, f"censored[{code!r}]"))
            if not members[-1].any():
                raise ModelError(f"censored[{code!r}] lists no states. List those it may mean.")
        return cls(labels, np.array(members))

    def read(self, table: Table, column: str, seen: tuple[Ints, list[str]]) -> Ints:
        """Each row's code, -1 if missing, from `table.labels(column)`."""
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
        return np.array([*found, -1], dtype=np.int32)[codes]

    def support(self, model: Structure) -> Flags:
        """codes x states: the true states that can be recorded as each code."""
        support = self.members.copy()
        for true, recorded in model.misread:
            support[:, true] |= self.members[:, recorded]
        return support


def are_counts(weight: Floats) -> bool:
    """Whether every weight could be a number of people."""
    rounded = np.rint(weight)
    return np.array_equal(weight, rounded) or np.allclose(weight, rounded, rtol=1e-12, atol=0)


def state_mask(model: Structure, states: object, where: str) -> Flags:
    """True at the states that the user listed in `where`."""
    mask = np.zeros(len(model.states), dtype=bool)
    mask[[model.state_index(state, where) for state in one_or_many(states)]] = True
    return mask


def by_state(model: Structure, given: Any, where: str, default: object = None) -> list[Any]:
    """One item for each state, from a list in their order or a mapping by state."""
    items = [default] * len(model.states)
    if hasattr(given, "items"):
        for state, item in given.items():
            items[model.state_index(state, where)] = item
    else:
        items = one_or_many(given)
    if len(items) != len(model.states) or any(item is None for item in items):
        raise ModelError(
            f"{where} needs one entry for each of the model's {len(model.states)} states "
            f"({', '.join(model.states)}), but has {len(one_or_many(given))}."
        )
    return items


def refuse(table: Table, bad: Flags, problem: str, rows: Positions | None = None) -> None:
    """Raise a DataError that names the rows where `bad` is true, if there are any."""
    if bad.any():
        where = np.flatnonzero(bad) if rows is None else np.unique(rows[bad])
        more = f" and {len(where) - 5} more" if len(where) > 5 else ""
        raise DataError(f"{table.place(*where[:5])}{more}: {problem}")


def amounts(table: Table, column: str, what: str) -> Floats:
    """A column that must be complete and not negative."""
    values = table.numbers(column)
    refuse(table, np.isnan(values), f"the {what} in {column!r} is missing. Fill it in.")
    refuse(table, values < 0, f"the {what} in {column!r} is negative. Correct it.")
    return values


def refuse_negative_times(model: Structure, table: Table, times: Floats, rows: Positions) -> None:
    """Most families have no hazard before time 0."""
    for move in model.transitions:
        if not move.family.allows_negative_time:
            problem = f"the time is negative, but the {move.family} hazard of {move.name} starts"
            refuse(table, times < 0, f"{problem} at 0. Measure time from an earlier origin.", rows)
            return


def left_out(table: Table, rows: Flags, why: str) -> tuple[str, ...]:
    """A sentence on dropped rows, if there are any."""
    where = np.flatnonzero(rows)
    if not where.size:
        return ()
    more = ", …" if len(where) > 5 else ""
    count = "1 row is" if len(where) == 1 else f"{len(where)} rows are"
    return (f"{count} left out for {why} ({table.place(*where[:5])}{more}).",)


def code_covariates(
    model: Structure, coding: Coding | None, table: Table, rows: Positions
) -> tuple[Coding, Floats]:
    """The coding, and the z of the table's `rows`."""
    if not len(rows) and coding is not None and isinstance(table, Partition):
        return coding, np.empty((len(coding.columns), 0))
    if not len(rows):
        empty = [name for name, column in table.frame.items() if column.isna().all()]
        raise DataError(
            f"{table.name or 'The DataFrame'} has no row left that adds anything: each lacks a "
            "value that is needed, counts nobody, or is its subject's only one."
            + (f" Column {listing(map(repr, empty))} is empty." if empty else "")
        )
    if not variables_of(model.formulas):
        return Coding(model.formulas), np.empty((0, len(rows)))
    used = np.zeros(len(table), dtype=bool)
    used[rows] = True
    part = table if used.all() else table.take(used)
    coding, z = (
        learn_coding(model.formulas, part) if coding is None else (coding, coding.encode(part))
    )
    if len(rows) == len(part) and (rows[1:] > rows[:-1]).all():
        return coding, z
    return coding, z.take(np.cumsum(used)[rows] - 1, axis=1)
