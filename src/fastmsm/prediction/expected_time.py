"""Mean sojourn, expected time in each state, and life expectancy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.prediction.arguments import chosen_states, discount_rate, end_states
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.process import Process
from fastmsm.prediction.propagation import People
from fastmsm.prediction.quantities import Amounts, Quantity


def sojourn(
    predictor: Predictor,
    start: Any = 0,
    covariates: Any = None,
    *,
    states: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The mean length of one stay in each `state`, for someone who is in it at `start`.

    Age keeps rising during the stay. With `entered`, it is the mean of what is left of the stay.

    Parameters
    ----------
    states
        By default, all that can be left.
    """
    ask = Prediction(predictor, math.inf, start, covariates, None, options)
    chosen = chosen_states(ask.model, states, "states")
    items = {"state": [ask.model.states[r] for r in chosen]}
    return ask.table(sojourn_of(ask, chosen), items, timed=False)


def time_in_states(
    predictor: Predictor,
    t: Any = math.inf,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    discount: float = 0,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The expected time in each `state` between `start` and t, over all stays."""
    ask = Prediction(predictor, t, start, covariates, from_state, options)
    process = ask.process(discount=discount_rate(discount))

    def times(phi: Floats) -> Amounts:
        value, rest = Amounts.parts(process.time_in_states(phi, ask.people))
        return Amounts(value, np.where(_has_no_limit(process, ask.people), np.inf, rest))

    return ask.table(times, {"state": ask.model.states})


def life_expectancy(
    predictor: Predictor,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    t: Any = math.inf,
    until: Any = None,
    discount: float = 0,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The expected time left, from `start` until an absorbing state, one in `until`, or t.

    Without `from_state`, there is a row for each `state` that someone could be in at `start`.
    """
    ask = Prediction(predictor, t, start, covariates, from_state, options)
    ends = end_states(ask.model, until)
    process, groups, items = ask.process(ends, discount_rate(discount)), [ask.people], {}
    if from_state is None and options.get("history") is None:
        groups = [ask.people.all_in(r, len(ends)) for r in np.flatnonzero(~ends).tolist()]
        items = {"state": np.array(ask.model.states)[~ends].tolist()}
    return ask.table(
        lambda phi: Amounts.beside([_time_outside(process, phi, g, ends) for g in groups]), items
    )


def sojourn_of(ask: Prediction, states: Sequence[int], of_movers: bool = False) -> Quantity:
    """For each state, the time until it is first left."""
    stays = [replace(ask.stay(state), of_movers=of_movers) for state in states]

    def mean(stay: Process, phi: Floats) -> Amounts:
        k = stay.n_states
        return _time_outside(stay, phi, ask.people.all_in(0, k), np.arange(k) > 0)

    return lambda phi: Amounts.beside([mean(stay, phi) for stay in stays])


def _has_no_limit(process: Process, people: People) -> Flags:
    return np.isinf(people.end)[:, None] & (not process.discount)


def _time_outside(process: Process, phi: Floats, people: People, ends: Flags) -> Amounts:
    time = process.time_in_states(phi, people)
    kept, lost = (time[:, some].sum(axis=1, keepdims=True) for some in (~ends, ends))
    return Amounts(kept, np.where(_has_no_limit(process, people), np.inf, lost))
