"""A layout's hazards in NumPy, under one parameter vector and many rows of covariates."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats, Layout, Positions
from fastmsm.model.families import Family

LOG_HUGE = 690.0  # `values` and `cumulative` are capped here, so that sums of them stay finite


@dataclass(frozen=True)
class Rates:
    """Hazard h of row i is exp(`log_factor[i, h]`) times its family's, at `arguments[i, h]`."""

    layout: Layout
    arguments: Floats  # rows x hazards x width
    log_factor: Floats  # rows x hazards; 0 where a rate has taken it in
    acting: Flags  # hazards: the others count as 0

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, layout: Layout, phi: Floats, z: Floats) -> Rates:
        # A stay's layout has only some of the hazards, but all the effects.
        used = (
            layout.predictor,
            layout.slot_predictors,
            layout.shares[:, 1],
            layout.effect_predictor,
        )
        size = 2 + max(a.max(initial=-1) for a in used)
        predictors = np.zeros((z.shape[1], size))  # the last stays 0
        effects = (layout.effect_index, layout.effect_column, layout.effect_predictor)
        for index, column, predictor in zip(*effects, strict=True):
            predictors[:, predictor] += phi[index] * z[column]
        base, shifts = np.append(phi, 0)[layout.slots], predictors[:, layout.slot_predictors]
        arguments = base + shifts
        if (scaled := layout.is_positive & (layout.slot_predictors >= 0)).any():
            arguments[:, scaled] = base[scaled] * np.exp(shifts[:, scaled])
        log_factor, taken = predictors[:, layout.predictor], layout.flags("rate_is_factor")
        if (facts := layout.slot_columns >= 0).any():
            arguments[:, facts], log_factor[:, facts[:, 0]] = z[layout.slot_columns[facts]].T, 0
        for h in np.flatnonzero(layout.shares[:, 0] >= 0):
            slot, predictor, sign = layout.shares[h]
            logit = np.clip(special.logit(phi[slot]), -700, 700) + predictors[:, predictor]
            log_factor[:, h] += special.log_expit(sign * logit)
        arguments[:, :, 0] += np.where(taken, log_factor, 0)
        return cls(layout, arguments, np.where(taken, 0, log_factor), np.ones_like(taken))

    def __getitem__(self, rows: Positions | Flags | slice) -> Rates:
        return replace(self, arguments=self.arguments[rows], log_factor=self.log_factor[rows])

    def between(self, low: float, high: float) -> Rates:
        """Only the hazards that act between two neighbouring cuts."""
        return replace(self, acting=(self.layout.opens <= low) & (high <= self.layout.closes))

    @np.errstate(all="ignore")
    def next_break(self, time: Floats) -> Floats:
        """By row: the next time after `time` at which a hazard is not smooth, cuts aside."""
        found = np.full(len(time), np.inf)
        for h, family in enumerate(self.layout.families):
            if family.most_breaks and not self.layout.restarts[h]:
                found = np.minimum(found, family.next_break(time, *self.arguments_of(h)))
        return found

    @np.errstate(all="ignore")
    def settled(self, time: Floats) -> Rates:
        """With each life table's hazard held at what it is at `time`."""
        if not (known := self.layout.flags("is_known")).any():
            return self
        arguments, families = self.arguments.copy(), list(self.layout.families)
        for h in np.flatnonzero(known).tolist():
            arguments[:, h, 0] = families[h].log_hazard(time, *self.arguments_of(h))
            arguments[:, h, 1:], families[h] = 0, Family()
        return replace(
            self, layout=replace(self.layout, families=tuple(families)), arguments=arguments
        )

    def open_at(self, time: Floats) -> Flags:
        return (self.layout.opens < time[:, None]) & (time[:, None] <= self.layout.closes)

    @property
    def singular(self) -> bool:
        """Whether some acting hazard is not smooth at time 0."""
        return bool((self.acting & self.layout.flags("singular")).any())

    @property
    def defined(self) -> Flags:
        """The rows whose parameters give every formula a meaning."""
        allowed = (self.arguments < np.inf) & ((self.arguments > 0) | ~self.layout.is_positive)
        return np.asarray(allowed.all(axis=(1, 2)) & np.isfinite(self.log_factor).all(axis=1))

    def arguments_of(self, hazard: int) -> Floats:
        """The `values` that its family's methods take: values x rows."""
        return self.arguments[:, hazard, : 1 + len(self.layout.families[hazard].shapes)].T

    def values(self, time: Floats) -> Floats:
        """Rows x hazards, at times where the `acting` hazards do act."""
        logs = self._logs(lambda family, _, values: family.log_hazard(time[:, None], *values))
        return np.exp(np.minimum(logs, LOG_HUGE))

    def cumulative(self, start: Floats, length: Floats) -> Floats:
        """Rows x hazards, over intervals of positive length that cross no cut."""
        spans = start[:, None], length[:, None]
        logs = self._logs(lambda family, _, values: family.log_cumulative(*spans, *values))
        return np.exp(np.minimum(logs, LOG_HUGE))

    @np.errstate(all="ignore")
    def log_hazards(self, time: Floats) -> Floats:
        """Rows x hazards, with no cap, and -inf outside their windows."""
        logs = self._logs(lambda family, _, values: family.log_hazard(time[:, None], *values))
        return np.where(self.open_at(time), logs, -np.inf)

    @np.errstate(all="ignore")
    def cumulative_hazards(self, start: Floats, end: Floats) -> Floats:
        """Rows x hazards, over any finite intervals, with no cap."""
        since = np.maximum(start[:, None], self.layout.opens)
        length = np.minimum(end[:, None], self.layout.closes) - since
        logs = self._logs(
            lambda family, h, at: family.log_cumulative(since[:, h], length[:, h], *at)
        )
        return np.where(length > 0, np.exp(logs), 0.0)

    @np.errstate(all="ignore")
    def advance(self, hazard: int, start: Floats, amount: Floats) -> Floats:
        """When a hazard has gathered `amount` since `start`; inf if it never does."""
        layout, amount = self.layout, amount * np.exp(-self.log_factor[:, hazard])
        since = np.maximum(start, layout.opens[hazard])
        when = layout.families[hazard].advance(since, amount, *self.arguments_of(hazard))
        return np.where(when <= layout.closes[hazard], when, np.inf)

    @cached_property
    def _by_family(self) -> list[tuple[Family, list[int], Floats]]:
        hazards: dict[Family, list[int]] = {}
        for hazard in np.flatnonzero(self.acting).tolist():
            hazards.setdefault(self.layout.families[hazard], []).append(hazard)
        return [
            (family, some, self.arguments[:, some, : 1 + len(family.shapes)].transpose(2, 0, 1))
            for family, some in hazards.items()
        ]

    def _logs(self, of: Callable[[Family, list[int], Floats], Floats]) -> Floats:
        logs = np.full(self.log_factor.shape, -np.inf)
        for family, hazards, values in self._by_family:
            logs[:, hazards] = of(family, hazards, values)
        logs += self.log_factor
        return logs
