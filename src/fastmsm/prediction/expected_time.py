"""Mean sojourn, expected time in each state, and life expectancy."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.prediction import long_run
from fastmsm.prediction.arguments import (
    chosen_states,
    end_states,
)
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.propagation import People, Process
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

    Age keeps rising during the stay. By default, the `states` are all that can be left.
    """
    model = predictor.model
    ask = Prediction(predictor, math.inf, start, covariates, None, options)
    chosen = chosen_states(model, states, "states")
    return ask.table(sojourn_of(ask, chosen), {"state": [model.states[r] for r in chosen]}, False)


def time_in_states(
    predictor: Predictor,
    t: Any = math.inf,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The expected time in each `state` between `start` and t, over all stays."""
    ask = Prediction(predictor, t, start, covariates, from_state, options)
    process, endless = ask.process(), np.isinf(ask.people.end)[:, None]

    def times(phi: Floats) -> Amounts:
        value, rest = Amounts.parts(long_run.time_in_states(process, phi, ask.people))
        return Amounts(value, np.where(endless, np.inf, rest))

    return ask.table(times, {"state": ask.model.states})


def life_expectancy(
    predictor: Predictor,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    t: Any = math.inf,
    until: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The expected time left, from `start` until an absorbing state, one in `until`, or t.

    Without `from_state`, there is a row for each `state` that someone could be in at `start`.
    """
    model = predictor.model
    ask = Prediction(predictor, t, start, covariates, from_state, options)
    ends = end_states(model, until)
    process, groups, items = ask.process(ends), [ask.people], {}
    if from_state is None:
        groups = [ask.people.all_in(r, len(ends)) for r in np.flatnonzero(~ends).tolist()]
        items = {"state": np.array(model.states)[~ends].tolist()}
    return ask.table(
        lambda phi: Amounts.beside([_time_outside(process, phi, g, ends) for g in groups]), items
    )


def sojourn_of(ask: Prediction, states: Sequence[int]) -> Quantity:
    """For each state, the time until it is first left."""
    stays = [ask.stay(state) for state in states]

    def mean(stay: Process, phi: Floats) -> Amounts:
        k = stay.layout.n_states
        return _time_outside(stay, phi, ask.people.all_in(0, k), np.arange(k) > 0)

    return lambda phi: Amounts.beside([mean(stay, phi) for stay in stays])


def _time_outside(process: Process, phi: Floats, people: People, ends: Flags) -> Amounts:
    time = long_run.time_in_states(process, phi, people)
    lost = np.where(np.isinf(people.end), np.inf, time[:, ends].sum(axis=1))
    return Amounts(time[:, ~ends].sum(axis=1, keepdims=True), lost[:, None])
