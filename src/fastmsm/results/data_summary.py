"""What was observed, in totals that hold nobody's row. A saved fit keeps them for its report."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Positions
from fastmsm.labels import as_label, as_number
from fastmsm.studies.base import Records
from fastmsm.studies.design import BIRTH


@dataclass(frozen=True, eq=False)
class DataSummary:
    """`counts` has the columns `state`, `path`, or `from` and `to`, and then `count`."""

    counts: pd.DataFrame
    first_state: str  # where most people begin
    start: float  # when the first of them do
    times: tuple[float, float]  # the span of the data, rounded outwards
    typical: dict[str, Any]  # each covariate's commonest level, or rounded mean
    design: list[str]  # sentences on what the likelihood allows for

    @classmethod
    def of(cls, records: Records) -> DataSummary:
        (counts, state), low, high = records.counts(), records.times.min(), records.times.max()
        digits = _digits(high - low or high)
        first, last = math.floor(low * 10.0**digits), math.ceil(high * 10.0**digits)
        times = round(first / 10.0**digits, digits), round(last / 10.0**digits, digits)
        rows = records.row[np.unique(records.unit, return_index=True)[1]]
        typical = {name: _typical(records, name, rows) for name in records.coding.variables}
        start = times[0] if records.span[2] is None and low else 0.0
        design = list(records.assumptions())
        return cls(counts, records.model.states[state], start, times, typical, design)

    @property
    def table(self) -> pd.DataFrame:
        """The counts for reading: a panel's have a row for each state left."""
        if "round" in self.counts:
            table = self.counts.pivot_table("count", "round", "outcome", "sum", sort=False)
            return table.rename_axis(columns=None)
        if "from" not in self.counts:
            return self.counts.set_index(self.counts.columns[0])
        sources = list(dict.fromkeys(self.counts["from"]))
        targets = [s for s in dict.fromkeys([*sources, *self.counts["to"]]) if s != BIRTH]
        table = self.counts.set_index(["from", "to"])["count"].unstack().loc[sources, targets]
        return table.rename(columns="to {}".format).rename_axis(columns=None)


def _digits(spread: float) -> int:
    """The decimal places that keep two significant digits of a spread."""
    return 1 - math.floor(math.log10(abs(spread))) if spread else 0


def _typical(records: Records, name: str, rows: Positions) -> Any:
    """The commonest of levels, or of a few numbers such as 0 and 1. Otherwise a rounded mean."""
    levels = records.coding.levels.get(name)
    if levels is not None:
        codes, labels = records.table.labels(name)
        people = np.bincount(codes[rows] + 1, records.weight, len(labels) + 1)[1:]
        by_label = dict(zip(labels, people, strict=True))
        return max(levels, key=lambda level: by_label.get(as_label(level), 0))
    values = records.table.numbers(name)[rows]
    known = ~np.isnan(values)
    values, weight = values[known], records.weight[known]
    if not known.any():  # a measurement's covariate need not be on any first row
        values = records.table.numbers(name)
        values = values[~np.isnan(values)] if not np.isnan(values).all() else np.zeros(1)
        weight = np.ones(len(values))
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) <= 5:
        return as_number(str(distinct[np.bincount(index, weight).argmax()]))
    mean = round(float(np.average(values, weights=weight)), _digits(float(values.std())))
    return as_number(str(np.clip(mean, distinct[0], distinct[-1])))
