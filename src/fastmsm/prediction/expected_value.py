"""Expected entries to each state, and the value of a history: adjusted years of life, or costs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError
from fastmsm.prediction.arguments import discount_rate, transition_index
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.process import sums_by
from fastmsm.prediction.quantities import Amounts


def expected_entries(
    predictor: Predictor,
    t: Any = math.inf,
    start: Any = 0,
    covariates: Any = None,
    *,
    from_state: Any = None,
    discount: float = 0,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """How often each `state` is expected to be entered between `start` and t.

    Starting in a state is not an entry.
    """
    ask = Prediction(predictor, t, start, covariates, from_state, options)
    process, model = ask.process(discount=discount_rate(discount)), ask.model
    targets, k = np.array([move.target for move in model.transitions]), len(model.states)
    # A state that nobody comes back to is entered at most once, so its count is a probability.
    returns = np.isin(
        range(k), [m.target for m in model.transitions if model.reach[m.target, m.source]]
    )

    def entries(phi: Floats) -> Amounts:
        found = sums_by(process.moves(phi, ask.people, len(targets)), targets, k)
        found = np.where(returns, found, np.minimum(found, 1))
        # So close to 1, the integral's own error would be all that the logit showed.
        rest = np.where(found > 1 - 1e-7, 0, 1 - found)
        return Amounts(found, np.where(returns, np.inf, rest))

    return ask.table(entries, {"state": model.states})


def expected_value(
    predictor: Predictor,
    t: Any = math.inf,
    start: Any = 0,
    covariates: Any = None,
    *,
    states: Mapping[Any, float] | None = None,
    moves: Mapping[str, float] | None = None,
    from_state: Any = None,
    discount: float = 0,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The expected total between `start` and t of values by state and by move.

    With utilities it gives quality-adjusted years, and with prices the cost. The values are taken
    as known, so the interval is that of the model's parameters alone.

    Parameters
    ----------
    states
        The value of a unit of time in each, as in `{"Well": 1, "Ill": 0.6}`. Others have none.
    moves
        The value of each move that is made, as in `{"Well>Ill": 12000}`.
    """
    ask = Prediction(predictor, t, start, covariates, from_state, options)
    process, model = ask.process(discount=discount_rate(discount)), ask.model
    by_state = _values(states, "states", lambda name: model.state_index(name, "states"))
    by_move = _values(moves, "moves", lambda name: transition_index(model, name, "moves"))
    parts: list[tuple[Callable[..., Floats], dict[int, float]]] = [
        (process.time_in_states, by_state),
        (partial(process.moves, n_transitions=len(model.transitions)), by_move),
    ]
    if not (by_state or by_move):
        raise ModelError('Nothing has a value. Give some, as in states={"Well": 1, "Ill": 0.6}.')
    is_signed = min([*by_state.values(), *by_move.values()]) < 0

    def value(phi: Floats) -> Amounts:
        terms = [of(phi, ask.people)[:, list(v)] * list(v.values()) for of, v in parts if v]
        total = Amounts.sums(np.hstack(terms)[:, None])
        return total if is_signed else Amounts.unlimited(total.value)

    return ask.table(value, {})


def _values(given: Any, where: str, index: Callable[[Any], int]) -> dict[int, float]:
    """Those that are not 0, which must never meet an infinite time."""
    if given is not None and not hasattr(given, "items"):
        raise ModelError(f"{where} must map names to values, not be {given!r:.80}.")
    values: dict[int, float] = {}
    for name, value in () if given is None else given.items():
        if not (isinstance(value, int | float | np.number) and math.isfinite(value)):
            raise ModelError(f"{where}: the value of {name} is {value!r}. Give a finite number.")
        if index(name) in values:
            raise ModelError(f"{where}: {name} is given twice. Keep one.")
        values[index(name)] = float(value)
    return {place: value for place, value in values.items() if value}
