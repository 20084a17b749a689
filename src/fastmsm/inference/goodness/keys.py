"""Reads `by=`: what the occasions are grouped by, and where bands of a number may end."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from fastmsm._kernels.interface import Floats, Ints
from fastmsm.errors import DataError, ModelError, suggestion
from fastmsm.io import Table
from fastmsm.labels import as_label, as_number
from fastmsm.model.arguments import one_or_many
from fastmsm.model.covariates import levels_in
from fastmsm.model.limits import MOST_STATES
from fastmsm.studies.base import Records
from fastmsm.studies.forecasts import Cuts, Forecasts, Levels

MOST_LEVELS = 10  # a column of numbers with more distinct values is cut into bands
_MOST_BANDS = {1: 8, 2: 4}  # by the number of things to band; more cells dilute the test
_MOST_GROUPS = 500
_OUTCOMES = ("state", "path", "from")
_MISSING = "missing"


@dataclass(frozen=True, eq=False)
class Key:
    """One thing to group by: levels, or else the bands (a, b] between `cuts`."""

    name: str
    source: Literal["time", "interval", "column"]
    by_row: Ints | None = None  # a column's code for each row of the table
    levels: list[str] | None = None
    cuts: Floats | None = None
    is_automatic: bool = False  # neighbouring bands are joined where cells would be sparse

    @property
    def n_bands(self) -> int:
        assert self.cuts is not None
        return len(self.cuts) + 1

    def codes(self, forecasts: Forecasts) -> Ints:
        """Each occasion's level or band. The band after the last is for missing values."""
        if self.by_row is not None:
            return self.by_row[forecasts.row]
        assert self.cuts is not None
        return _bands(getattr(forecasts, self.source), self.cuts)

    def label(self, first: int, last: int) -> str:
        """The name of a run of bands, or of one level."""
        if self.levels is not None:
            return self.levels[first]
        assert self.cuts is not None
        if first > len(self.cuts):
            return _MISSING
        low = f"{self.cuts[first - 1]:.10g}" if first else ""
        high = f"{self.cuts[last]:.10g}" if last < len(self.cuts) else ""
        if low and high:
            return f"({low}, {high}]"
        return f"> {low}" if low else f"<= {high}" if high else "all"

    @classmethod
    def of_levels(cls, name: str, levels: Levels) -> Key:
        return cls(name, "column", levels.codes, levels.labels)


def read_keys(by: Any, records: Records) -> list[Key]:
    time, length, forecast = records.clocks()
    weight = records.weight[records.unit[forecast]]
    clocks = {"time": (time[forecast], weight), "interval": (length[forecast], weight)}
    asked: dict[Any, Any] = {}
    for item in [by] if isinstance(by, Mapping) else one_or_many(by):
        if not isinstance(item, Mapping | str | int):
            raise ModelError(
                f'by takes names, or names with cuts, as in {{"age": [40, 60]}}, not {item!r}.'
            )
        asked |= item if isinstance(item, Mapping) else {item: None}
    table, found = records.table, {}
    for name, cuts in asked.items():
        source = _source(name, records)
        if source is not None:
            found[source if source != "column" else table.resolve(name)] = name, source, cuts
    numbers = {
        name: clocks[source] if source != "column" else _numbers(records, name, cuts is not None)
        for name, source, cuts in found.values()
    }
    n_banded = sum(values is not None for values in numbers.values())
    keys = []
    for name, source, given in found.values():
        typical = numbers[name]
        if typical is None:
            keys.append(Key.of_levels(str(name), _levels(table, name)))
            continue
        most = _MOST_BANDS.get(n_banded, 2)
        cuts = _quantile_cuts(*typical, most) if given is None else _checked_cuts(name, given)
        by_row = _bands(table.numbers(name), cuts) if source == "column" else None
        keys.append(Key(str(name), source, by_row, None, cuts, is_automatic=given is None))
    return keys


def clock_cuts(keys: list[Key]) -> Cuts:
    cuts = {key.source: key.cuts for key in keys if key.cuts is not None}
    by_columns = all(key.source == "column" for key in keys)
    return Cuts(cuts.get("time", np.empty(0)), cuts.get("interval", np.empty(0)), by_columns)


def categorical_covariates(records: Records) -> list[str]:
    """The model's covariates that divide people into a few groups."""
    return [name for name in records.coding.variables if _numbers(records, name, False) is None]


def _source(name: Any, records: Records) -> Literal["time", "interval", "column"] | None:
    """None for the outcome, which every table is by."""
    table = records.table
    if name in _OUTCOMES:
        return None
    if not table.has(name):
        if name in ("age", "time", "interval"):
            return "interval" if name == "interval" else "time"
        choices = ["state", "age", "time", "interval", *table.frame.columns]
        raise DataError(f"by: there is no column {name!r}. {suggestion(name, choices)}")
    if table.is_dates(name):
        if name == "time":
            return "time"
        raise DataError(f'by: {name!r} holds dates. Use "time", or a column of years.')
    values = _as_numbers(table, name)
    if values is not None and np.array_equal(values[records.row], records.clocks()[0]):
        return "time"
    if values is not None and len(np.unique(values[:1000])) > MOST_STATES:
        return "column"  # without reading a million numbers as labels
    return None if records.is_outcome(name) else "column"


def _as_numbers(table: Table, name: Any) -> Floats | None:
    column = table.frame[table.resolve(name)]
    if column.dtype.name == "category":
        return None
    if column.dtype.kind not in "iuf" and None in map(as_number, table.labels(name)[1]):
        return None
    return table.numbers(name)


def _numbers(records: Records, name: Any, has_cuts: bool) -> tuple[Floats, Floats] | None:
    """The values and weights of a column that is to be banded."""
    values = records.table.numbers(name) if has_cuts else _as_numbers(records.table, name)
    if values is None or (name in records.coding.levels and not has_cuts):
        return None
    values = values[records.row]
    weight = records.weight[records.unit]
    known = ~np.isnan(values)
    few = len(np.unique(values[known])) <= MOST_LEVELS
    return None if few and not has_cuts else (values[known], weight[known])


def _levels(table: Table, name: Any) -> Levels:
    codes, labels = table.labels(name)
    if len(labels) > _MOST_GROUPS:
        raise DataError(f"by: column {name!r} has {len(labels)} levels, too many. Group them.")
    ordered = [as_label(level) for level in levels_in(table, name)]
    place = np.array([*map(ordered.index, labels), len(ordered)], np.int32)
    return Levels(place[codes], [*ordered, _MISSING])


def _bands(values: Floats, cuts: Floats) -> Ints:
    # An interval that is 1 but for rounding belongs with those that are 1.
    bands = np.searchsorted(cuts + 1e-9 * abs(cuts), values)
    return np.where(np.isnan(values), len(cuts) + 1, bands).astype(np.int32)


def _quantile_cuts(values: Floats, weight: Floats, n_bands: int) -> Floats:
    """Round numbers that make bands of about equal weight."""
    if not len(values):
        return np.empty(0)
    order = np.argsort(values)
    values, below = values[order], np.cumsum(weight[order])
    spread = values[-1] - values[0]
    if spread <= 1e-9 * abs(values[-1]):
        return np.empty(0)
    distinct = values[np.diff(values, append=np.inf) > 1e-9 * spread]
    if len(distinct) <= n_bands:
        return np.array([float(f"{value:.10g}") for value in distinct[:-1]])
    cuts = values[np.searchsorted(below, below[-1] * np.arange(1, n_bands) / n_bands)]
    width = (cuts[-1] - cuts[0]) or spread
    cuts = np.unique(cuts.round(2 - int(np.floor(np.log10(2 * width)))))
    return np.asarray(cuts[cuts < values[-1]])


def _checked_cuts(name: Any, given: Any) -> Floats:
    try:
        cuts = np.array(one_or_many(given), dtype=float)
    except (TypeError, ValueError):
        cuts = np.array([np.nan])
    if cuts.ndim != 1 or not cuts.size or np.isnan(cuts).any() or (np.diff(cuts) <= 0).any():
        raise ModelError(
            f"by: the cuts for {name!r} are {given!r}. Give rising numbers, as in [40, 60]."
        )
    return np.asarray(cuts[np.isfinite(cuts)])
