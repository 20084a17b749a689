"""Whom a prediction is for, and when; and what is done across people: averages and contrasts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats, Positions
from fastmsm.io import Table
from fastmsm.prediction.propagation import People
from fastmsm.prediction.quantities import Amounts

Items = Mapping[str, Sequence[Any]]  # the columns that label a quantity's items


@dataclass(frozen=True, eq=False)
class Profiles:
    """Each person at each time. People who are alike are worked out once."""

    people: People  # distinct people x times, flattened
    kind: Positions  # by person: which of the distinct ones
    versus: Positions | None  # the same, of whom each is compared with
    weights: Floats | None  # by person, where they are averaged; they add up to 1
    times: Floats  # people x times, as they were given
    names: pd.Index[Any] | None  # None for an average, or one person who did not come in a table
    table: Table  # the covariates as they were given
    traits: Mapping[str, Any]  # the values of some of them, by row of `people`
    assumed: Sequence[str] = ()  # those that were not given

    @property
    def shares(self) -> Floats | None:
        """averages x distinct people: that of the people, then of those they are compared with."""
        if self.weights is None:
            return None
        size = len(self.people) // self.times.shape[1]
        sides = [self.kind] if self.versus is None else [self.kind, self.versus]
        return np.array([np.bincount(kind, self.weights, size) for kind in sides])

    def _by_person(self, values: Floats) -> Floats:
        return values.reshape(-1, self.times.shape[1], values.shape[1])

    def averaged(self, amounts: Amounts) -> Amounts:
        """From rows of `people`, to averages x times. Without weights, nothing changes."""
        if (shares := self.shares) is None:
            return amounts
        with np.errstate(invalid="ignore"):
            value, rest = (
                np.vstack([np.tensordot(s[s > 0], self._by_person(a)[s > 0], 1) for s in shares])
                for a in amounts
            )
        return Amounts(value, rest)

    def contrasted(self, amounts: Amounts) -> Amounts:
        """From what `averaged` gives, to people x times with each item's difference and ratio."""
        if self.versus is None:
            return amounts
        sides = (self.kind, self.versus) if self.weights is None else (0, 1)
        own, other = (
            self._by_person(amounts.value)[side].reshape(-1, amounts.value.shape[1])
            for side in sides
        )
        difference = Amounts.sums(np.stack([own, -other], axis=-1))
        ratio = Amounts.ratios(own, other)
        with np.errstate(invalid="ignore"):  # a ratio of what has either sign may have either
            rest = np.where((amounts.rest < 0).any(axis=0), -abs(ratio.value), ratio.rest)
        pairs = zip(difference, (ratio.value, np.where(ratio.rest == 0, 0, rest)), strict=True)
        return Amounts(*(np.stack(pair, axis=-1).reshape(len(own), -1) for pair in pairs))

    def spread(self, values: Floats) -> Floats:
        """From rows of `people` x items, to people x items x times."""
        return self._by_person(values)[self.kind].transpose(0, 2, 1)

    def shown(self, values: Floats) -> Floats:
        """The same, from what `contrasted` gives."""
        if self.weights is None and self.versus is None:
            return self.spread(values)
        return self._by_person(values).transpose(0, 2, 1)

    def tidy(self, items: Items, values: Mapping[str, Floats], timed: bool) -> pd.DataFrame:
        """A row for each person, item, contrast and time, in that order."""
        times = self.times if self.weights is None else self.times[:1]
        (n, n_times), n_items = times.shape, values["estimate"].shape[1]
        columns: dict[str, Any] = {}
        if self.names is not None:
            columns["person"] = self.names.to_flat_index().repeat(n_items * n_times)
        item = np.tile(np.repeat(np.arange(n_items), n_times), n)
        own = item if self.versus is None else item // 2
        columns |= {name: pd.Index(list(labels)).take(own) for name, labels in items.items()}
        if self.versus is not None:
            columns["contrast"] = pd.Index(["difference", "ratio"]).take(item % 2)
        if timed and (self.times == times).all():  # an average over people's own times has none
            columns["time"] = np.repeat(times, n_items, axis=0).ravel()
        return pd.DataFrame(columns | {k: self.shown(v).ravel() for k, v in values.items()})
