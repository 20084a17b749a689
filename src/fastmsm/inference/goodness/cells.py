"""Gathers forecasts into cells: bands are joined, and outcomes if asked, until none is sparse."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fastmsm._kernels.collapse import distinct_rows
from fastmsm._kernels.interface import Flags, Floats, Positions
from fastmsm.inference.goodness.keys import Key, clock_cuts
from fastmsm.likelihood.local import LocalObjective
from fastmsm.studies.forecasts import Forecasts

AMPLE = 5.0  # the expected count that bands aim for: Cochran's rule
_NOBODY = 1e-5  # people: the search leaves a rate about here on its way to 0


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells in which something could have been seen, in the order of the table."""

    forecasts: Forecasts
    keys: list[Key]
    group: Positions  # by occasion: those of one group agree in every key
    cell: Positions  # groups x outcomes; -1 where nothing can be
    bands: Positions  # cells x keys x (first, last)
    observed: Floats
    expected: Floats
    person: float  # the weight of a typical person: 1 unless there are survey weights

    @property
    def residuals(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray((self.observed - self.expected) / np.sqrt(self.expected))

    @property
    def statistic(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def can_fill(self) -> Flags:
        """False for the cells of a rate that has run to 0, which test nothing."""
        return (self.expected > _NOBODY * self.person) | (self.observed > 0)

    def spread(self, values: Floats, row: Positions, n_rows: int) -> sparse.csr_array:
        """rows x cells: the sums of occasions x outcomes, where each occasion is in some row."""
        cell = self.cell.astype(np.int32)[self.group]
        kept = (cell >= 0) & (values != 0)
        rows = np.repeat(row.astype(np.int32), kept.sum(axis=1))
        entries = values[kept], (rows, cell[kept])
        return sparse.csr_array(entries, shape=(n_rows, len(self.expected)))

    def total(self, values: Floats, weight: Floats) -> Floats:
        """By cell: the weighted sum of occasions x outcomes."""
        sums = _by_group(self.group, values, weight)
        return _sums(self.cell[self.cell >= 0], sums[self.cell >= 0])

    @property
    def n_totals(self) -> int:
        """How many sets of cells have a total that the design fixes."""
        group, outcome = np.nonzero(self.cell >= 0)
        shape = len(self.cell), len(self.expected)
        links = sparse.csr_array((np.ones(len(group)), (group, self.cell[group, outcome])), shape)
        return int(connected_components(links.T @ links, directed=False)[0])

    def table(self) -> pd.DataFrame:
        """Indexed by the keys and the outcome."""
        forecasts, inside = self.forecasts, [set[int]() for _ in self.expected]
        for group, outcome in np.argwhere(self.cell >= 0).tolist():
            inside[self.cell[group, outcome]].add(outcome)
        labels = [
            [key.label(*run) for run in self.bands[:, i].tolist()]
            for i, key in enumerate(self.keys)
        ]
        labels.append([" or ".join(forecasts.outcomes[j] for j in sorted(js)) for js in inside])
        names = [*(key.name for key in self.keys), forecasts.outcome_name]
        index = pd.MultiIndex.from_arrays(labels, names=names)
        columns = {"observed": self.observed, "expected": self.expected, "residual": self.residuals}
        return pd.DataFrame(columns, index if self.keys else index.get_level_values(0))


class Grouping(NamedTuple):
    """What the user asked for, for the data and every replicate alike. See `gather`."""

    keys: list[Key]
    person: float
    least: float | None

    def cells(self, objective: LocalObjective, x: Floats) -> Cells:
        records, cuts = objective.records, clock_cuts(self.keys)
        forecasts = records.forecasts(objective.parameters, objective.engine, x, cuts)
        return gather(forecasts, objective.weight, *self)


def gather(
    forecasts: Forecasts, weight: Floats, keys: list[Key], person: float, least: float | None
) -> Cells:
    """`weight` is by unit, and `person` is the weight of a typical one. With `least`, outcomes are
    merged until each cell expects that many people."""
    codes = [levels.codes for levels in forecasts.strata.values()]
    codes += [key.codes(forecasts) for key in keys]
    keys = [*(Key.of_levels(*item) for item in forecasts.strata.items()), *keys]
    by_key = np.array(codes, dtype=np.uint64).reshape(len(keys), len(forecasts.unit))
    example, group = np.zeros(1, np.intp), np.zeros(len(forecasts.unit), np.intp)
    if keys:
        example, group = distinct_rows(by_key)
    observed = _by_group(group, forecasts.observed, weight[forecasts.unit])
    expected = _by_group(group, forecasts.expected, weight[forecasts.unit])

    # A part is one outcome of one group. Parts that end with equal bands and outcomes are a cell.
    live = (expected > 0) | (observed > 0)
    part_group, outcome = np.nonzero(live)
    bands = np.repeat(by_key[:, example[part_group]].T[:, :, None], 2, axis=2).astype(np.intp)
    people = expected[live] / person
    automatic = [i for i, key in enumerate(keys) if key.is_automatic]
    while automatic:
        # Room is left in each band for the keys that are yet to divide it.
        i, enough = automatic.pop(0), (least or AMPLE) * 2 ** len(automatic)
        settled = np.delete(bands, [i, *automatic], axis=1).reshape(len(bands), -1)
        n_bands = keys[i].n_bands
        for parts in _alike(settled, bands[:, i, 0] < n_bands):
            own = bands[parts, i, 0], outcome[parts], people[parts]
            bands[parts, i] = _joined_bands(*own, n_bands, enough)
    flat = bands.reshape(len(bands), -1)
    if least:
        for parts in _alike(flat, np.ones(len(flat), dtype=bool)):
            outcome[parts] = _merged_outcomes(outcome[parts], people[parts], least)

    order = np.column_stack([flat, outcome])
    _, first, cell_of = np.unique(order, axis=0, return_index=True, return_inverse=True)
    cell = np.full(live.shape, -1, np.intp)
    cell[live] = cell_of = cell_of.ravel()
    sums = _sums(cell_of, observed[live]), _sums(cell_of, expected[live])
    return Cells(forecasts, keys, group, cell, bands[first], sums[0], sums[1], person)


def _sums(kind: Positions, values: Floats) -> Floats:
    return np.asarray(np.bincount(kind, values), dtype=float)


def _by_group(group: Positions, values: Floats, weight: Floats) -> Floats:
    return np.column_stack([np.bincount(group, column * weight) for column in values.T])


def _alike(rows: Positions, among: Flags) -> list[Positions]:
    """The positions of each set of equal rows."""
    at = np.flatnonzero(among)
    if not rows.shape[1] or not at.size:
        return [at] if at.size else []
    kind = np.unique(rows[at], axis=0, return_inverse=True)[1].ravel()
    return np.split(at[np.argsort(kind, kind="stable")], np.cumsum(np.bincount(kind))[:-1])


def _joined_bands(
    band: Positions, outcome: Positions, people: Floats, n_bands: int, enough: float
) -> Positions:
    """parts x (first, last). An outcome too rare to divide stays whole, and lets the rest be."""
    counts = np.zeros((n_bands, outcome.max() + 1))
    np.add.at(counts, (band, outcome), people)
    totals = counts.sum(axis=0)
    common = totals >= 3 * enough
    if common.sum() < 2:
        common = totals >= 2 * enough
    starts, gathered = [0], np.zeros(common.sum())
    for i, row in enumerate(counts[:, common]):
        gathered += row
        left = counts[i + 1 :, common].sum(axis=0)
        if common.any() and (gathered >= enough).all() and (left >= enough).all():
            starts.append(i + 1)
            gathered[:] = 0
    run = np.searchsorted(starts, band, side="right") - 1
    edges = np.array([*starts, n_bands])
    divided = np.column_stack([edges[run], edges[run + 1] - 1])
    return np.where(common[outcome, None], divided, [0, n_bands - 1])


def _merged_outcomes(outcome: Positions, people: Floats, least: float) -> Positions:
    """Each part's new outcome: the two rarest are merged until none is under `least`."""
    outcome = outcome.copy()
    while True:
        present = np.unique(outcome)
        totals = np.bincount(outcome, people)[present]
        if len(present) == 1 or totals.min() >= least:
            return outcome
        kept, lost = sorted(present[np.argsort(totals, kind="stable")[:2]])
        outcome[outcome == lost] = kept
