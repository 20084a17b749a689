"""A life table: known hazards by age, year and group, and where each person stands in it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats, Positions
from fastmsm.errors import DataError, DataWarning, ModelError, listing, warn
from fastmsm.io import Table, load_table
from fastmsm.labels import find_label
from fastmsm.model.families.background import Background

_NAMES = ("rate", "age", "year", "by", "age_at_0", "year_at_0")
_FLAGS = {"True": "1", "False": "0"}  # one group, however each table writes it
_OLDEST = 120  # a greater age is not in years
_STALE = 30  # years beyond a table's end: a study so far out has the wrong column


class LifeTable:
    """Known hazards of a population, such as national death rates, for `Model(background=...)`.

    A row covers the ages from its own up to the next in the table, and likewise the years. The
    first and last rows hold beyond the table's ends. The study's time must be in years, or in
    whatever unit the table's ages and rates are.

    Parameters
    ----------
    table : DataFrame or path
        One row for each combination of group, age and year.
    rate, age : str
        Its columns of hazards (not probabilities of dying), and of ages.
    year : str, optional
        Its column of calendar years.
    by : str or list of str, optional
        Columns that make groups, such as sex. The study must have them too.
    age_at_0 : str, optional
        The study's column of ages at time 0. Without it, time is age.
    year_at_0 : str, optional
        The study's column of years at time 0, such as 1987.5; of birth, if time is age.
    """

    def __init__(
        self,
        table: Any,
        rate: str = "rate",
        age: str = "age",
        year: str | None = None,
        by: str | Iterable[str] | None = None,
        age_at_0: str | None = None,
        year_at_0: str | None = None,
    ) -> None:
        self.rate, self.age, self.year = rate, age, year
        self.by = [by] if isinstance(by, str) else list(by or ())
        self.age_at_0, self.year_at_0 = age_at_0, year_at_0
        if (year is None) != (year_at_0 is None):
            raise ModelError(
                "LifeTable: year and year_at_0 go together. Name the table's column of years, and "
                "the study's column of years at time 0 (of birth, if time is age), or neither."
            )
        self._read(load_table(table))

    def _read(self, table: Table) -> None:
        rates = _numbers(table, self.rate)
        if not len(table):
            raise DataError("The life table has no rows.")
        if (rates < 0).any():
            raise DataError(
                f"{table.place(*np.flatnonzero(rates < 0))}: the life table's {self.rate!r} is "
                "negative. Give hazards, which are 0 or more."
            )
        self._ages, row = np.unique(_numbers(table, self.age), return_inverse=True)
        self._years, column = np.unique(_numbers(table, self.year), return_inverse=True)
        self._levels = [table.labels(name)[1] for name in self.by]
        self._groups, group = np.unique(self._keys(table), return_inverse=True)
        shape = len(self._groups), len(self._ages), len(self._years)
        cell = np.ravel_multi_index((group, row, column), shape)
        cells, counts = np.unique(cell, return_counts=True)
        if counts.max() > 1:
            twice = cells[counts.argmax()]
            raise DataError(
                f"{table.place(*np.flatnonzero(cell == twice))}: the life table has several rates "
                f"for {self._cell(twice, shape)}. Name what tells them apart in by= or year=, or "
                "keep one."
            )
        if len(cells) < np.prod(shape):
            absent = np.append(cells != np.arange(len(cells)), True).argmax()
            raise DataError(
                f"The life table has no rate for {self._cell(absent, shape)}. Give one for each "
                "combination of its groups, ages and years."
            )
        if np.median(rates) > 1:
            warn(
                f"Most of the life table's {self.rate!r} are above 1. If they are per 1,000 or per "
                "100,000 people, divide them: they are taken as hazards.",
                DataWarning,
            )
        grid = rates[cell.argsort()].reshape(shape)
        self.family = Background(self._ages[1:], self._years[1:], grid)

    def _labels(self, key: Any) -> list[str]:
        places = np.unravel_index(key, [*map(len, self._levels), 1])
        return [levels[i] for levels, i in zip(self._levels, places, strict=False)]

    def _cell(self, cell: Any, shape: tuple[int, ...]) -> str:
        group, row, column = np.unravel_index(cell, shape)
        labels = zip(self.by, self._labels(self._groups[group]), strict=True)
        year = [f"{self.year} {self._years[column]:g}"] if self.year else []
        return listing([*map(" ".join, labels), f"{self.age} {self._ages[row]:g}", *year])

    def _keys(self, table: Table) -> Positions:
        """A number for each row's labels, and a negative one if the life table lacks some."""
        keys, known = np.zeros(len(table), np.intp), np.ones(len(table), bool)
        for name, levels in zip(self.by, self._levels, strict=True):
            codes, labels = table.labels(name)
            _require(table, name, codes >= 0)
            known_as = [_FLAGS.get(level, level) for level in levels]
            found = [find_label(_FLAGS.get(label, label), known_as) for label in labels]
            place = np.array([-1 if i is None else i for i in found], np.intp)[codes]
            keys, known = keys * len(levels) + place, known & (place >= 0)
        return np.where(known, keys, -1)

    @property
    def variables(self) -> list[str]:
        """The study's columns that it reads."""
        return list(dict.fromkeys([*self.by, *filter(None, (self.age_at_0, self.year_at_0))]))

    @property
    def columns(self) -> list[str]:
        """The names of the three rows that `encode` gives."""
        reads = self.by, self._levels, self._groups.tolist(), self.age_at_0, self.year_at_0
        return [f"{p.name} in the life table of {reads}" for p in self.family.parameters]

    def encode(self, table: Table, ids: Any = None) -> Floats:
        """3 x rows: each row's group in the life table, and its age and year at time 0.

        `ids` are the rows' subjects, for errors.
        """
        for name in () if ids is None else self.variables:
            blank = table.labels(name)[0] < 0 if name in self.by else np.isnan(table.numbers(name))
            _require(table, name, ~blank, ids)
        keys = self._keys(table)
        if (absent := np.flatnonzero(~np.isin(keys, self._groups))).size:
            labels = (table.labels(name) for name in self.by)
            own = (f"{n} {t[c[absent[0]]]!r}" for n, (c, t) in zip(self.by, labels, strict=True))
            groups = (" and ".join(map(repr, self._labels(key))) for key in self._groups)
            raise DataError(
                f"{_whose(table, absent, ids)}: the life table has no rows for {listing(own)}. It "
                f"has {listing(groups)}. Spell the groups alike, or add this one to the table."
            )
        ages, years = _numbers(table, self.age_at_0), _numbers(table, self.year_at_0)
        return np.array([np.searchsorted(self._groups, keys), ages, years], dtype=float)

    def doubts(self, age: float, year: float) -> Iterator[str]:
        """On a study whose mean age and year when seen suggest other units than the table's."""
        youngest, oldest = self._ages[[0, -1]]
        is_past = age > max(oldest, _OLDEST) if oldest <= _OLDEST else age < oldest / _OLDEST
        if len(self._ages) > 1 and (is_past or age < youngest / 2):
            origin = "" if self.age_at_0 else " If time is not age, give age_at_0=."
            yield (
                f"The life table has ages {youngest:g} to {oldest:g}, but the study's mean age "
                f"is {age:.4g}. Give the study's time in the table's unit.{origin}"
            )
        elif self.year and not self._years[0] - _STALE < year < self._years[-1] + _STALE:
            yield (
                f"The life table has years {self._years[0]:g} to {self._years[-1]:g}, but the "
                f"study's mean year is {year:.5g}. Check {self.year_at_0!r}, which must be "
                f"the year {'at time 0' if self.age_at_0 else 'of birth'}."
            )

    def by_age(self, person: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """The times at which one person's hazard changes, and its values before and after each."""
        if absent := [name for name in self.variables if name not in person]:
            raise ModelError(f"The life table needs the person's {listing(absent)}. Give a value.")
        row = pd.DataFrame({name: [person[name]] for name in self.variables}, index=[0])
        values = self.encode(Table(row))[:, 0]
        times = np.union1d(self.family.ages - values[1], self.family.years - values[2])
        with np.errstate(divide="ignore"):
            return times, np.exp(self.family.log_hazard(np.append(-np.inf, times), *values))

    @property
    def spec(self) -> dict[str, Any]:
        """What a saved fit keeps of it: all of it."""
        return {name: getattr(self, name) for name in _NAMES} | {
            "groups": [self._labels(key) for key in self._groups],
            "levels": self._levels,
            "ages": self._ages.tolist(),
            "years": self._years.tolist(),
            "rates": self.family.rates.tolist(),
        }

    @classmethod
    def from_spec(cls, spec: Mapping[str, Any]) -> LifeTable:
        """The table that gave this `spec`."""
        self = cls.__new__(cls)
        vars(self).update({name: spec[name] for name in _NAMES})
        self._levels, self._ages, self._years = (
            spec["levels"],
            *map(np.array, (spec["ages"], spec["years"])),
        )
        self._groups = self._keys(Table(pd.DataFrame(spec["groups"], columns=self.by)))
        shape = len(self._groups), len(self._ages), len(self._years)
        rates = np.array(spec["rates"], dtype=float).reshape(shape)
        self.family = Background(self._ages[1:], self._years[1:], rates)
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LifeTable) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[str, str]:
        return self.family.digest, self.columns[0]

    def __repr__(self) -> str:
        ages = f"ages {self._ages[0]:g} to {self._ages[-1]:g}"
        years = f", years {self._years[0]:g} to {self._years[-1]:g}" if self.year else ""
        return f"LifeTable({ages}{years}{', by ' + listing(self.by) if self.by else ''})"


def _numbers(table: Table, name: str | None) -> Floats:
    values = np.zeros(len(table)) if name is None else table.numbers(name)
    _require(table, name, ~np.isnan(values))
    return values


def _require(table: Table, name: str | None, known: Any, ids: Any = None) -> None:
    if not known.all():
        raise DataError(
            f"{_whose(table, np.flatnonzero(~known), ids)}: {name!r} is missing, and the life "
            "table needs it. Give a value."
        )


def _whose(table: Table, rows: Positions, ids: Any) -> str:
    if ids is None:
        return table.place(*rows)
    subjects = pd.unique(ids[rows])
    return f"{table.place(*rows)} (subject{'s' * (len(subjects) > 1)} {listing(subjects)})"
