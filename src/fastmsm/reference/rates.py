"""A layout's hazards under one parameter vector, for many rows of covariates at once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fastmsm._kernels.interface import Flags, Floats, Formula, Hazards, Ints, Layout, Positions
from fastmsm.reference.formulas import FORMULAS, LOG_HUGE, Hazard, gamma_tail, gamma_tail_start

POWER_LAWS = (Formula.WEIBULL, Formula.LOGLOGISTIC, Formula.GAMMA)  # not smooth at time 0
EARLIEST = 1e-300  # the first time after 0 that is ever looked at


@dataclass(frozen=True)
class Rates:
    """The parameters of every hazard, in the terms of `formulas.Hazard`."""

    layout: Layout
    log_rate: Floats  # rows x hazards
    log_factor: Floats  # rows x hazards
    shape: Floats  # hazards
    acting: Flags  # hazards: the others count as 0

    @classmethod
    def of(cls, layout: Layout, phi: Floats, z: Floats) -> Rates:
        predictor = np.zeros((z.shape[1], len(layout.formula)))
        effects = (layout.effect_index, layout.effect_column, layout.effect_predictor)
        for index, column, owner in zip(*effects, strict=True):
            predictor[:, layout.predictor == owner] += phi[index] * z[column, :, None]
        apart = np.isin(layout.formula, (Formula.LOGLOGISTIC, Formula.GAMMA))
        apart &= not layout.scales_rate
        return cls(
            layout,
            log_rate=phi[layout.rate_index] + np.where(apart, 0.0, predictor),
            log_factor=np.where(apart, predictor, 0.0),
            shape=np.where(layout.shape_index >= 0, phi[layout.shape_index], 1.0),
            acting=np.ones(len(layout.formula), dtype=bool),
        )

    def __getitem__(self, rows: Positions | Flags | slice) -> Rates:
        return replace(self, log_rate=self.log_rate[rows], log_factor=self.log_factor[rows])

    def between(self, low: float, high: float) -> Rates:
        """Only the hazards that act between two neighbouring cuts."""
        return replace(self, acting=(self.layout.opens <= low) & (high <= self.layout.closes))

    @property
    def power_laws(self) -> Flags:
        return self.acting & np.isin(self.layout.formula, POWER_LAWS)

    @property
    def defined(self) -> Flags:
        """The rows whose parameters give every formula a meaning."""
        shapes = np.isfinite(self.shape).all() and (self.shape[self.power_laws] > 0).all()
        finite = (self.log_rate < np.inf) & np.isfinite(self.log_factor)
        return np.asarray(shapes & finite.all(axis=1))

    def scalars(self, hazard: int) -> list[Hazard]:
        """One hazard in each row."""
        formula, shape = FORMULAS[self.layout.formula[hazard]], float(self.shape[hazard])
        rates, factors = self.log_rate[:, hazard].tolist(), self.log_factor[:, hazard].tolist()
        return [formula(rate, shape, factor) for rate, factor in zip(rates, factors, strict=True)]

    def cumulative(self, start: Floats, length: Floats) -> Floats:
        """Rows x hazards, over intervals of positive length that cross no cut."""
        total = np.zeros_like(self.log_rate)
        for hazard in np.flatnonzero(self.acting).tolist():
            if self.layout.formula[hazard] == Formula.EXPONENTIAL:
                total[:, hazard] = _capped_exp(self.log_rate[:, hazard] + np.log(length))
            else:
                rows = zip(self.scalars(hazard), start.tolist(), length.tolist(), strict=True)
                total[:, hazard] = [row.cumulative(since, span) for row, since, span in rows]
        return total

    def quiet_until(self, end: Floats, share: float) -> Floats:
        """A time by which each hazard has done only `share` of its work from 0 to `end`, or of
        one event. It is `EARLIEST` if there is none."""
        zero = np.zeros_like(end)
        allowed = share * np.minimum(self.cumulative(zero, end), 1)
        time = np.maximum(end * share, EARLIEST)
        late = np.arange(len(end))
        while late.size:
            done = self[late].cumulative(zero[late], time[late])
            late = late[(done > allowed[late]).any(axis=1) & (time[late] > EARLIEST)]
            time[late] = np.maximum(time[late] * 1e-3, EARLIEST)
        return time

    def values(self, time: Floats) -> Floats:
        """Rows x hazards, at times where the `acting` hazards do act."""
        logs = np.full_like(self.log_rate, -np.inf)
        for hazard in np.flatnonzero(self.acting).tolist():
            formula, shape = self.layout.formula[hazard], self.shape[hazard]
            logs[:, hazard] = _log_hazard(formula, self.log_rate[:, hazard], shape, time)
        return _capped_exp(logs + self.log_factor)

    def open_at(self, time: Floats) -> Flags:
        return (self.layout.opens < time[:, None]) & (time[:, None] <= self.layout.closes)

    def with_derivatives(self, time: Floats) -> Hazards:
        by_log_rate, by_shape = np.empty_like(self.log_rate), np.empty_like(self.log_rate)
        for hazard, formula in enumerate(self.layout.formula):
            by_log_rate[:, hazard], by_shape[:, hazard] = _derivatives(
                formula, self.log_rate[:, hazard], self.shape[hazard], time
            )
        by_predictor = by_log_rate if self.layout.scales_rate else np.ones_like(by_log_rate)
        parts = (self.values(time), by_predictor, by_log_rate, by_shape)
        return Hazards(*(np.where(self.open_at(time), part, 0.0) for part in parts))


def off_diagonal(layout: Layout, hazards: Floats, destination: Ints) -> Floats:
    """Rows x hazards placed on their edges: rows x states x states."""
    matrices = np.zeros((len(hazards), layout.n_states, layout.n_states))
    for source, target, hazard in zip(layout.source, destination, layout.hazard, strict=True):
        matrices[:, source, target] += hazards[:, hazard]
    return matrices


def generators(layout: Layout, hazards: Floats) -> Floats:
    matrices = off_diagonal(layout, hazards, layout.target)
    states = np.arange(layout.n_states)
    matrices[:, states, states] -= matrices.sum(axis=2)
    return matrices


def _capped_exp(x: Floats) -> Floats:
    return np.exp(np.minimum(x, LOG_HUGE))


def _log_hazard(formula: int, log_rate: Floats, shape: float, time: Floats) -> Floats:
    if formula == Formula.EXPONENTIAL:
        return log_rate
    if formula == Formula.LINEAR:
        return log_rate + np.log(time)
    if formula == Formula.GOMPERTZ:
        return log_rate + shape * time
    power = np.asarray(special.xlogy(shape - 1, time), dtype=float)
    if formula == Formula.GAMMA:
        log_x = log_rate + np.log(time)
        x = _capped_exp(log_x)
        # Where x underflows, the leading term of the series still gives the survival.
        early = -np.expm1(shape * log_x - special.gammaln(shape + 1))
        survival = np.where(log_x < -LOG_HUGE, early, special.gammaincc(shape, x))
        logs: Floats = shape * log_rate + power - x - special.gammaln(shape) - np.log(survival)
        late = x > gamma_tail_start(shape)
        if late.any():
            logs[late] = np.log((x[late] - shape + gamma_tail(shape, x[late])) / time[late])
        return logs
    weibull: Floats = log_rate + np.log(shape) + power
    if formula == Formula.LOGLOGISTIC:
        weibull -= np.logaddexp(0, log_rate + shape * np.log(time))
    return weibull


def _derivatives(
    formula: int, log_rate: Floats, shape: float, time: Floats
) -> tuple[Floats | float, Floats | float]:
    """Of the log of a hazard, by the log of its rate and by its shape."""
    if formula == Formula.GOMPERTZ:
        return 1.0, time
    if formula == Formula.WEIBULL:
        return 1.0, 1 / shape + np.log(time)
    if formula == Formula.LOGLOGISTIC:
        survival = special.expit(-log_rate - shape * np.log(time))
        return survival, 1 / shape + survival * np.log(time)
    if formula == Formula.GAMMA:
        x = _capped_exp(log_rate + np.log(time))
        slope = np.exp(_log_hazard(formula, log_rate, shape, time) + np.log(time))
        by_log_rate = np.where(x > gamma_tail_start(shape), gamma_tail(shape, x), shape - x + slope)
        # SciPy has no derivative of the incomplete gamma function by its shape.
        step = 1e-3 * min(shape, shape**0.5)
        near, far = (
            _log_hazard(formula, log_rate, shape + shift, time)
            - _log_hazard(formula, log_rate, shape - shift, time)
            for shift in (step, 2 * step)
        )
        return by_log_rate, (8 * near - far) / (12 * step)
    return 1.0, 0.0
