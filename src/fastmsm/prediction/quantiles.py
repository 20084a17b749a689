"""Medians and other quantiles: of a stay, and of the time until a state is entered."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import special

from fastmsm._kernels.interface import Flags, Floats, Positions
from fastmsm.errors import ModelError
from fastmsm.model.arguments import one_or_many
from fastmsm.model.records.codes import state_mask
from fastmsm.prediction.arguments import chosen_states, end_states
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.process import Process
from fastmsm.prediction.propagation import People
from fastmsm.prediction.quantities import Amounts

_TOLERANCE = 1e-10  # in the log of the time
_FARTHEST = 690.0  # the same; past it, a time is 0 or out of reach
_MOST_STEPS = 200


def sojourn_quantiles(
    predictor: Predictor,
    q: Any = 0.5,
    start: Any = 0,
    covariates: Any = None,
    *,
    states: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """How long it takes a share q of those in each `state` at `start` to leave it.

    It is inf if so many never do. With `average`, it is the quantile of all the people together.

    Parameters
    ----------
    q
        One share or several. By default the median.
    states
        By default, all that can be left.
    """
    ask = Prediction(predictor, math.inf, start, covariates, None, options)
    shares, chosen = _shares(q), chosen_states(ask.model, states, "states")
    waits = [
        _Wait(ask, stay, ask.people.all_in(0, stay.n_states), np.arange(stay.n_states) > 0, shares)
        for stay in map(ask.stay, chosen)
    ]
    labels = np.repeat([ask.model.states[r] for r in chosen], len(shares)).tolist()
    return _table(ask, waits, {"state": labels, "q": shares.tolist() * len(chosen)})


def time_to_state(
    predictor: Predictor,
    states: Any = None,
    q: Any = 0.5,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    conditional: bool = False,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """How long after `start` a share q of people have entered one of some states.

    It is inf if so many never do. With `average`, it is the quantile of all the people together.

    Parameters
    ----------
    states
        By default the absorbing ones, which gives the median survival time.
    q
        One share or several. By default the median.
    conditional
        Whether q is a share of those who ever enter them, and not of everyone.
    """
    ask = Prediction(predictor, math.inf, start, covariates, from_state, options)
    model, shares = ask.model, _shares(q)
    ends = (
        end_states(model, None)
        if states is None
        else state_mask(model, one_or_many(states), "states")
    )
    if not ends.any():
        raise ModelError("There is no state to wait for. Name one with states=.")
    wait = _Wait(ask, ask.process(ends), ask.people, ends, shares, conditional)
    return _table(ask, [wait], {"q": shares.tolist()})


def _shares(q: Any) -> Floats:
    shares = one_or_many(q)
    if not (shares and all(isinstance(s, float | np.floating) and 0 < s < 1 for s in shares)):
        raise ModelError(f"q must lie between 0 and 1, as in 0.5 or [0.25, 0.75], not {q!r}.")
    return np.array(shares, dtype=float)


def _table(ask: Prediction, waits: Sequence[_Wait], items: dict[str, list[Any]]) -> pd.DataFrame:
    table = ask.table(
        lambda phi: Amounts.beside([wait.quantiles(phi) for wait in waits]), items, False, True
    )
    if ask.profiles.versus is None and table["upper"].notna().any():
        # If the share that ever gets there may be under q, no slope of the quantile shows it.
        ever = ask.intervals(lambda phi: Amounts.beside([wait.ever(phi) for wait in waits]), True)
        may_never = ask.profiles.shown(ever.lower).ravel() <= table["q"]
        table.loc[may_never & table["upper"].notna(), "upper"] = np.inf
    return table


class _Wait:
    """The time until one of `ends`, which hold their people, for each person or each average."""

    def __init__(
        self,
        ask: Prediction,
        process: Process,
        people: People,
        ends: Flags,
        shares: Floats,
        conditional: bool = False,
    ) -> None:
        self.process, self.people, self.shares, self.conditional = (
            process,
            people,
            shares,
            conditional,
        )
        self.split, self.weights = np.array([ends, ~ends]).T, ask.profiles.shares
        n = len(people) if self.weights is None else len(self.weights)
        self.guess = np.zeros(n * len(shares))  # the last roots: the next phi is seldom far off

    def _there(self, phi: Floats, people: People, who: Positions, waited: Floats) -> Floats:
        """rows x 2: the shares that are and are not yet there, of some people or averages."""
        row, person, weight = np.arange(len(who)), who, np.ones(len(who))
        if self.weights is not None:
            row, person = np.nonzero(self.weights[who])
            weight = self.weights[who[row], person]
        some = people.take(person)
        found = self.process.occupancy(phi, replace(some, end=some.start + waited[row]))
        return np.column_stack([np.bincount(row, weight * part) for part in (found @ self.split).T])

    def _at(self, phi: Floats, people: People, waited: float) -> Floats:
        who = np.arange(len(self.guess) // len(self.shares))
        return self._there(phi, people, who, np.full(len(who), waited)).repeat(len(self.shares), 0)

    def ever(self, phi: Floats) -> Amounts:
        """For each share: the chance of ever getting there, among those that it is a share of."""
        there = self._at(phi, self.people.at(phi), np.inf) if not self.conditional else None
        parts = np.tile([1.0, 0.0], (len(self.guess), 1)) if there is None else there
        return Amounts(*(part.reshape(-1, len(self.shares)) for part in parts.T))

    def quantiles(self, phi: Floats) -> Amounts:
        people, n_shares = self.people.at(phi), len(self.shares)
        share = np.resize(self.shares, len(self.guess))
        at_once, ever = (self._at(phi, people, waited)[:, 0] for waited in (0, np.inf))
        target = share * ever if self.conditional else share
        found = np.select([target == 0, at_once >= target, ever <= target], [np.nan, 0, np.inf], -1)
        sought = np.flatnonzero((found < 0) & ~np.isnan(target))

        def excess(rows: Positions, log_time: Floats) -> Floats:
            there = self._there(phi, people, sought[rows] // n_shares, np.exp(log_time))
            with np.errstate(divide="ignore"):
                odds = np.clip(np.log(there[:, 0]) - np.log(there[:, 1]), -50, 50)
            return np.asarray(odds - special.logit(target[sought[rows]]))

        roots = _roots(excess, self.guess[sought])
        found[found < 0] = np.nan
        found[sought], self.guess[sought] = np.exp(roots), np.nan_to_num(roots, posinf=0, neginf=0)
        rest = np.where(target == 0, 0, np.inf)
        return Amounts(found.reshape(-1, n_shares), rest.reshape(-1, n_shares))


def _roots(rising: Callable[[Positions, Floats], Floats], guess: Floats) -> Floats:
    """Of many rising functions: by ever longer steps to a bracket, then by the Illinois rule."""
    roots, rows = np.full(len(guess), np.nan), np.arange(len(guess))
    if not len(rows):
        return roots
    a, at_a = guess, rising(rows, guess)
    b, at_b, step = a, at_a, np.clip(abs(at_a), 1e-6, 1)
    for _ in range(_MOST_STEPS):
        holds = at_a * at_b < 0
        done = (at_b == 0) | (holds & (abs(b - a) < _TOLERANCE)) | (abs(at_b) < 1e-13)
        roots[rows[done]] = b[done]
        roots[rows[~holds & (b <= -_FARTHEST)]] = -np.inf
        going = ~done & ~np.isnan(at_b) & (holds | (abs(b) < _FARTHEST))
        rows, a, at_a, b, at_b, step, holds = (
            v[going] for v in (rows, a, at_a, b, at_b, step, holds)
        )
        if not len(rows):
            break
        with np.errstate(all="ignore"):
            inside = b - at_b * (b - a) / (at_b - at_a)
        c = np.where(holds, inside, np.clip(b - np.sign(at_b) * step, -_FARTHEST, _FARTHEST))
        at_c, step = rising(rows, c), 3 * step
        keeps = holds & (at_c * at_b > 0)
        a, at_a, b, at_b = np.where(keeps, a, b), np.where(keeps, at_a / 2, at_b), c, at_c
    return roots
