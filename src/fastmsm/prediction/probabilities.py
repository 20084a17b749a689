"""Transition probabilities, occupancy, survival, cumulative incidence and the next state."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Flags, Floats
from fastmsm.errors import ModelError
from fastmsm.model.records.measurements import can_be_left
from fastmsm.model.structure import Structure
from fastmsm.prediction.arguments import (
    chosen_states,
    end_states,
    living_states,
    one_each,
)
from fastmsm.prediction.given import Needs
from fastmsm.prediction.predictor import Options, PointOptions, Prediction, Predictor
from fastmsm.prediction.process import Process
from fastmsm.prediction.quantities import Amounts, Quantity


def transition_matrix(
    predictor: Predictor,
    t: Any,
    start: Any = 0,
    covariates: Any = None,
    **options: Unpack[PointOptions],
) -> pd.DataFrame:
    """The chance of each state at time t (columns), from each at `start` (rows).

    Several people's matrices are stacked. `transition_probabilities` gives a tidy table.
    """
    ask = Prediction(predictor, one_each(t), start, covariates, None, options)
    matrix = ask.one_time(_matrices_of(ask), ask.model.states, "from")
    return matrix.set_axis(pd.Index(ask.model.states, name="to"), axis=1)


def transition_probabilities(
    predictor: Predictor,
    times: Any,
    start: Any = 0,
    covariates: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The transition matrix as a table: a row for each `from`, `to` and `time`."""
    ask = Prediction(predictor, times, start, covariates, None, options)
    states = predictor.model.states
    items = {"from": [r for r in states for _ in states], "to": list(states) * len(states)}
    return ask.table(_matrices_of(ask), items)


def occupancy(
    predictor: Predictor,
    times: Any,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The chance of being in each `state` at each `time`."""
    needs = Needs(end_only=True)
    ask = Prediction(predictor, times, start, covariates, from_state, options, needs)
    return ask.table(occupancy_of(ask), {"state": ask.model.states})


def survival(
    predictor: Predictor,
    times: Any,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    until: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The chance of having entered no absorbing state by each `time`, nor any in `until`."""
    groups = [end_states(predictor.model, until)]
    needs = _needs(predictor.model, groups)
    ask = Prediction(predictor, times, start, covariates, from_state, options, needs)
    ended = _reached_of(ask, groups)
    return ask.table(lambda phi: Amounts(*reversed(ended(phi))), {})


def cumulative_incidence(
    predictor: Predictor,
    times: Any,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    states: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The chance of having entered each `state` by each `time`, with the other risks acting.

    Parameters
    ----------
    states
        By default the absorbing ones. For any other, it is the chance of ever having been in it.
    """
    model = predictor.model
    if states is None and not model.absorbing:
        raise ModelError("The model has no absorbing state. Name some others with states=.")
    chosen = chosen_states(model, model.absorbing if states is None else states, "states")
    groups = list(np.eye(len(model.states), dtype=bool)[chosen])
    ask = Prediction(
        predictor, times, start, covariates, from_state, options, _needs(model, groups)
    )
    return ask.table(_reached_of(ask, groups), {"state": [model.states[r] for r in chosen]})


def next_state(
    predictor: Predictor, start: Any = 0, covariates: Any = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """For someone in the state `from` at `start`, the chance that the next is `to`.

    A state's chances add up to less than 1 if some people never leave it.
    """
    model = predictor.model
    ask = Prediction(predictor, math.inf, start, covariates, None, options)
    moves = sorted(model.transitions, key=lambda move: move.source)
    items = {
        "from": [model.states[move.source] for move in moves],
        "to": [model.states[move.target] for move in moves],
    }
    stays = [ask.stay(state) for state in living_states(model)]

    def first_move(stay: Process, phi: Floats) -> Amounts:
        k = stay.n_states
        final = stay.occupancy(phi, ask.people.all_in(0, k))
        return Amounts.chances(final).items(range(1, k))

    return ask.table(lambda phi: Amounts.beside([first_move(s, phi) for s in stays]), items, False)


def occupancy_of(ask: Prediction) -> Quantity:
    """An item for each state."""
    process = ask.process()
    return lambda phi: Amounts.chances(process.occupancy(phi, ask.people))


def _matrices_of(ask: Prediction) -> Quantity:
    """An item for each pair of states, row after row."""
    process = ask.process()
    return lambda phi: Amounts.chances(process.matrices(phi, ask.people))


def _needs(model: Structure, groups: Sequence[Flags]) -> Needs:
    """Whoever has reached an absorbing state is in it at the end."""
    return Needs(end_only=not (np.array(groups) & can_be_left(model)).any())


def _reached_of(ask: Prediction, groups: Sequence[Flags]) -> Quantity:
    """For each group of states, the chance of having been in it by the end."""
    whole = ask.process()
    is_left = can_be_left(ask.model)
    stopped = [ask.process(group) if (group & is_left).any() else whole for group in groups]

    def reached(phi: Floats) -> Amounts:
        found = {p: p.occupancy(phi, ask.people) for p in set(stopped)}
        split = [found[p] @ np.array([g, ~g]).T for p, g in zip(stopped, groups, strict=True)]
        return Amounts.beside([Amounts.chances(pair).items([0]) for pair in split])

    return reached
