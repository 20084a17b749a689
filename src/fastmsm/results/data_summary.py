"""What was observed, in totals that hold nobody's row. A saved fit keeps them for its report."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats, Ints, Positions
from fastmsm.errors import listing
from fastmsm.labels import as_label, as_number
from fastmsm.studies.base import Records
from fastmsm.studies.cross_section.study import Examinations
from fastmsm.studies.panel.visits import Visits
from fastmsm.studies.paths.study import PathCounts

_BIRTH = "(time 0)"


class _Seen(NamedTuple):
    counts: pd.DataFrame
    first_state: int
    start: float
    times: Floats
    rows: Positions  # one for each unit


@dataclass(frozen=True, eq=False)
class Overview:
    """`counts` has the columns `state`, `path`, or `from` and `to`, and then `count`."""

    counts: pd.DataFrame
    first_state: str  # where most people begin
    start: float  # when the first of them do
    times: tuple[float, float]  # the span of the data, rounded outwards
    typical: dict[str, Any]  # each covariate's commonest level, or rounded mean
    design: list[str]  # sentences on what the likelihood allows for

    @classmethod
    def of(cls, records: Records) -> Overview:
        if isinstance(records, Examinations):
            seen = _examined(records)
        elif isinstance(records, PathCounts):
            seen = _travelled(records)
        else:
            assert isinstance(records, Visits)
            seen = _visited(records)
        low, high = float(seen.times.min()), float(seen.times.max())
        digits = _digits(high - low or high)
        first, last = math.floor(low * 10.0**digits), math.ceil(high * 10.0**digits)
        times = round(first / 10.0**digits, digits), round(last / 10.0**digits, digits)
        typical = {name: _typical(records, name, seen.rows) for name in records.coding.variables}
        state = records.model.states[seen.first_state]
        start = 0.0 if seen.start == 0 else times[0]
        return cls(seen.counts, state, start, times, typical, list(_design(records)))

    @property
    def table(self) -> pd.DataFrame:
        """The counts for reading: a panel's have a row for each state left."""
        if "from" not in self.counts:
            return self.counts.set_index(self.counts.columns[0])
        sources = list(dict.fromkeys(self.counts["from"]))
        targets = [s for s in dict.fromkeys([*sources, *self.counts["to"]]) if s != _BIRTH]
        table = self.counts.set_index(["from", "to"])["count"].unstack().loc[sources, targets]
        return table.rename(columns="to {}".format).rename_axis(columns=None)


def _digits(spread: float) -> int:
    """The decimal places that keep two significant digits of a spread."""
    return 1 - math.floor(math.log10(abs(spread))) if spread else 0


def _totals(index: Ints, weight: Floats, size: int) -> Any:
    totals = np.bincount(index, weight, size)
    return totals.astype(np.int64) if (totals == totals.round()).all() else totals


def _examined(records: Examinations) -> _Seen:
    labels = records.codes.labels
    counts = {"state": labels, "count": _totals(records.code, records.weight, len(labels))}
    return _Seen(pd.DataFrame(counts), records.born_in, 0.0, records.age, records.row)


def _travelled(records: PathCounts) -> _Seen:
    names = [">".join(records.model.states[r] for r in path) for path in records.paths]
    totals = _totals(records.path, records.weight, len(names))
    first = int(np.bincount([path[0] for path in records.paths], totals).argmax())
    times = np.array([records.start.min(), records.end.max()])
    return _Seen(
        pd.DataFrame({"path": names, "count": totals}), first, times[0], times, records.row
    )


def _visited(records: Visits) -> _Seen:
    labels, code, opens = records.codes.labels, records.code, records.is_first
    n, counted = len(labels), ~opens | (records.born_in is not None)
    before = np.where(opens, 0, np.roll(code, 1) + 1)  # with born_in, a first record counts too
    totals = _totals(
        (before * n + code)[counted], records.weight[records.subject[counted]], n * n + n
    )
    sources = np.repeat([_BIRTH, *labels], n)
    counts = pd.DataFrame({"from": sources, "to": labels * (n + 1), "count": totals})
    counts = counts[np.repeat(totals.reshape(-1, n).any(axis=1), n)].reset_index(drop=True)
    if records.born_in is not None:
        return _Seen(counts, records.born_in, 0.0, records.time, records.row[opens])
    first = int((np.bincount(code[opens], records.weight, n) @ records.codes.members).argmax())
    return _Seen(counts, first, records.time.min(), records.time, records.row[opens])


def _design(records: Records) -> Iterator[str]:
    states = np.array(records.model.states)
    if isinstance(records, Examinations):
        yield f"Everyone was in state {states[records.born_in]} at age 0."
        if records.is_selected:
            yield "The likelihood allowed for each state's chance of being in the sample."
        if records.transform is not None:
            yield "The states' probabilities were transformed into those of what was counted."
            return
    if isinstance(records, Visits):
        if records.born_in is not None:
            yield f"Everyone was in state {states[records.born_in]} at time 0."
        if records.all_exact:
            yield "Every move was timed exactly."
        elif records.exact.any():
            yield f"Entry to state {listing(states[records.exact])} was timed exactly."
        if records.truncated.any():
            when = "each visit" if records.truncated_every else "entry"
            yield f"State {listing(states[records.truncated])} was truncated at {when}."
    if isinstance(records, Examinations | Visits):
        for code in range(len(states), len(records.codes.labels)):
            meant = listing(states[records.codes.members[code]])
            yield f"The code {records.codes.labels[code]} meant one of the states {meant}."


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
    distinct, index = np.unique(values, return_inverse=True)
    if len(distinct) <= 5:
        return as_number(str(distinct[np.bincount(index, weight).argmax()]))
    mean = round(float(np.average(values, weights=weight)), _digits(float(values.std())))
    return as_number(str(np.clip(mean, distinct[0], distinct[-1])))
