"""What every kind of study has, and what each must answer for itself."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import permutations
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats, Ints, Positions
from fastmsm.errors import DataError, ModelError, listing
from fastmsm.io import Table, load_table
from fastmsm.io.placeholders import check_numbers
from fastmsm.labels import as_label, folded, in_natural_order
from fastmsm.model.arguments import one_or_many
from fastmsm.model.covariates import Coding, learn_coding, variables_of
from fastmsm.model.parameters import Parameters
from fastmsm.model.structure import Structure
from fastmsm.studies.design import DESIGNS, Design, Shares, Strand
from fastmsm.studies.fingerprint import Hashes, fingerprint_of
from fastmsm.studies.forecasts import Cuts, Forecasts
from fastmsm.studies.frozen import frozen
from fastmsm.studies.partitioned import Partition, Partitioned, is_partitioned

Redrawer = Callable[[np.random.Generator], "Records"]

_MOST_FREE_STATES = 40  # every move between them stays under the limit on rates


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
    conventions: tuple[tuple[str, str], ...] = ()  # what each option came to; none: not known
    doubts: tuple[str, ...] = ()  # sentences on rows that may not mean what they are taken to

    @property
    def design(self) -> Design:
        return DESIGNS.get(self.kind, Design())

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
    design: ClassVar[Design]
    model: Structure
    coding: Coding
    table: Table
    row: Positions  # by record: its position in the table
    z: Floats  # covariate columns x records
    weight: Floats  # by unit
    dropped: tuple[str, ...]  # sentences on what was left out
    notes: tuple[str, ...]  # sentences on how the data were read
    doubts: tuple[str, ...] = field(default=(), kw_only=True)

    def __init_subclass__(cls) -> None:
        DESIGNS[cls.kind] = cls.design

    @property
    def facts(self) -> DataFacts:
        people, table = float(self.weight.sum()), self.table
        mark = fingerprint_of(self.unit_hashes(), self.weight)
        weighting = "counts" if are_counts(self.weight) else "fractional"
        said = self.kind, people, len(table), table.name, self.notes, self.dropped, mark, weighting
        conventions = tuple((name, text) for name, text in self.conventions().items() if text)
        return DataFacts(*said, conventions=conventions, doubts=self.doubts)

    def conventions(self) -> dict[str, str]:
        """By option that says what the likelihood is of: what it came to, or "" if unused."""
        return {}

    def named(self, states: Any) -> str:
        """The states at a mask or a position, whatever their order in the model."""
        return ", ".join(sorted(np.atleast_1d(np.array(self.model.states)[states])))

    def move_times(self, transition: int) -> tuple[Floats, Floats]:
        """When a move was made, or may have been, on its own clock; and each time's weight."""
        raise NotImplementedError

    def unit_hashes(self) -> Hashes:
        """By unit: of what was seen and how, whatever the model and its covariates."""
        raise NotImplementedError

    @property
    def unit(self) -> Ints:
        """Each record's."""
        return np.arange(len(self.row), dtype=np.int32)

    def strands(self, parameters: Parameters, all_lost: bool = False) -> list[Strand]:
        """The study's likelihood. With `all_lost`, the E-step counts all who were kept out."""
        raise NotImplementedError

    @property
    def objective_type(self) -> Any:
        """A `LocalObjective` of its own, where the likelihood is not a sum over `strands`."""
        return None

    def initial_tally(self) -> Floats:
        """By state, where the first states' mix is estimated: if it is possible, its readings."""
        return np.zeros((2, len(self.model.states)))

    def forecasts(self, parameters: Parameters, engine: str, x: Floats, cuts: Cuts) -> Forecasts:
        """What χ² compares."""
        raise NotImplementedError

    def clocks(self) -> tuple[Floats, Floats, Flags]:
        """By record: its time, the length of its interval, and whether it is forecast."""
        raise NotImplementedError

    def is_outcome(self, column: Any) -> bool:
        """Whether a column holds what is forecast, under a name of its own."""
        return False

    def prevalence(self, parameters: Parameters, engine: str, x: Floats, times: Any) -> Any:
        """See `Fit.prevalence`."""
        raise ModelError(
            f"prevalence is for a Panel, and this is a fit to a {self.kind}. "
            'Use goodness_of_fit(by="age"), or plot().'
        )

    def redrawer(self, parameters: Parameters, x: Floats) -> Redrawer:
        """Draws new data that keep all that the likelihood conditions on.

        A new record's `row` is the one whose design it follows.
        """
        if not are_counts(self.weight):
            raise ModelError(
                "New data can't be simulated for weights that are not whole numbers, since they "
                'are not counts of people. Use errors="sandwich", or a bootstrap with '
                'kind="subject".'
            )
        return self._redrawer(parameters, x)

    def _redrawer(self, parameters: Parameters, x: Floats) -> Redrawer:
        raise NotImplementedError

    def head_counts(self, survey: bool) -> Floats:
        """By unit: how many people were seen. With `survey`, `weight=` holds survey weights."""
        return np.ones(len(self.weight)) if survey else np.rint(self.weight)

    def strata(self) -> Positions:
        """By unit: the groups whose sizes the design fixed."""
        return np.zeros(len(self.weight), np.intp)

    def resampled(self, weight: Floats, heads: Floats, rng: np.random.Generator) -> Self | None:
        """The records of a resample, where more than their weights must change."""
        return None

    def counts(self) -> tuple[pd.DataFrame, int]:
        """What was seen, as in `DataSummary.counts`, and the state where most people begin."""
        raise NotImplementedError

    def assumptions(self) -> Iterator[str]:
        """Sentences on what the likelihood allows for."""
        yield from ()

    @property
    def times(self) -> Floats:
        """All at which something was seen."""
        return self.clocks()[0]

    @property
    def span(self) -> tuple[float, float, int | None]:
        """For curves: the first and last time, and the state that everyone began in."""
        raise NotImplementedError

    def population(self) -> tuple[Floats, Floats, str]:
        """For averages over people: their z, their weights, and words on how those were taken."""
        return self.z, self.weight, ""

    def observed_shares(self, parameters: Parameters, x: Floats, reach: float) -> Shares | None:
        """To draw beside the occupancy, with limits that are `reach` standard errors away."""
        return None

    def observed_occupancy(
        self,
        times: Any,
        start: float | None = None,
        from_state: object = None,
        by: Any = None,
        level: float | None = 0.95,
    ) -> pd.DataFrame | None:
        """The Aalen-Johansen estimate, where every move is dated."""
        return None

    def path_shares(self, path: tuple[int, ...], start: float, last: float) -> tuple[Floats, ...]:
        """Ends of intervals from `start`, and the share who took a path, of those who could."""
        return np.empty(0), np.empty(0)


class Study(ABC):
    """Rows of data, and what their columns mean. It can't be changed once it is made."""

    time: str | None = None  # the column of times, where it may hold dates

    def __new__(cls, data: object = None, *args: Any, **options: Any) -> Self:
        if is_partitioned(data):  # `__init__` then runs on each partition, where that lies
            return cast(Self, Partitioned.of(cls, data, *args, **options))
        return super().__new__(cls)

    def __init__(self, data: object) -> None:
        self.table = load_table(data)
        self.latest: list[Any] = []  # for `bind`: one model only, as its arrays may be large
        if not len(self.table):
            raise DataError(f"{self.table.name or 'The DataFrame'} has no rows.")

    @abstractmethod
    def check(self, model: Structure, coding: Coding | None = None) -> Records:
        """The rows as this model sees them. Without `coding`, it is learned from them."""

    def new_people(self, model: Structure, coding: Coding) -> Records:
        """`check`, for decoding and predicting: a lone row is kept, and a last one is coded."""
        raise ModelError(
            f"This takes a Panel, not {type(self).__name__} data. Say what the columns are, as in "
            'Panel(data, subject="id", time="years").'
        )

    @abstractmethod
    def states_mentioned(self) -> list[Any]:
        """The states that the rows or the options name."""

    def moves_seen(self) -> Structure | None:
        """A model of the moves in the rows, where the layout leaves no doubt about them."""
        return None

    def any_moves(self) -> Structure:
        """A model that allows all that the rows show, for what needs none of the user's."""
        if seen := self.moves_seen():
            return seen
        spellings: dict[str, str] = {}
        for label in self.states_mentioned():
            spellings.setdefault(folded(label), as_label(label))
        states = in_natural_order(spellings.values())
        if not 2 <= len(states) <= _MOST_FREE_STATES:
            raise DataError(
                f"The data name too {'few' if len(states) < 2 else 'many'} states to do without a "
                f"model ({listing(states)}). Check the column, or give the model's transitions."
            )
        return Structure([f"{a}>{b}" for a, b in permutations(states, 2)], states=states)

    def states_implied(self) -> list[str]:
        """The states of a progressive model in order, if the data show them."""
        return []

    @classmethod
    def subject_column(cls, options: Mapping[str, Any]) -> str | None:
        """Under these arguments, the column that says which rows belong together."""
        return None

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            self.__delattr__(name)
        vars(self)[name] = value if name.startswith("_") or name == "latest" else frozen(value)

    def __delattr__(self, name: str) -> None:
        kind = type(self).__name__
        raise AttributeError(f"A {kind} can't be changed. Make a new one with the {name} you want.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"latest": []}

    def __repr__(self) -> str:
        source = f" of {self.table.name}" if self.table.name else ""
        return f"<{type(self).__name__}: {len(self.table)} rows{source}>"


def are_counts(weight: Floats) -> bool:
    """Whether every weight could be a number of people."""
    rounded = np.rint(weight)
    return np.array_equal(weight, rounded) or np.allclose(weight, rounded, rtol=1e-12, atol=0)


def totals(index: Ints, weight: Floats, size: int) -> Any:
    """The weight at each index, as whole numbers if they are."""
    sums = np.bincount(index, weight, size)
    return sums.astype(np.int64) if (sums == sums.round()).all() else sums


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
    if not model.formulas:
        return Coding(model.formulas), np.empty((0, len(rows)))
    used = np.zeros(len(table), dtype=bool)
    used[rows] = True
    part = table if used.all() else table.take(used)
    is_new = coding is None or isinstance(table, Partition)
    coding, z = (
        learn_coding(model.formulas, part) if coding is None else (coding, coding.encode(part))
    )
    for name in variables_of(list(coding.names)) if is_new else ():
        if name not in coding.levels:
            check_numbers(part, name, part.numbers(name))
    if len(rows) == len(part) and (rows[1:] > rows[:-1]).all():
        return coding, z
    return coding, z.take(np.cumsum(used)[rows] - 1, axis=1)
