"""Hazards over time, their ratios, and each move's median."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError
from fastmsm.model.rates import Rates
from fastmsm.prediction.arguments import NO_START
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.quantities import Amounts, Quantity


def hazards(
    predictor: Predictor, times: Any, covariates: Any = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """The hazard of each `transition` at each `time`. At a cut, it is the earlier rate.

    Parameters
    ----------
    entered
        With `reset`, `phases` or `stayers`: when the state was entered. By default at 0, so that
        the times are also times in the state.
    """
    ask = Prediction(predictor, times, NO_START, covariates, None, options)
    if np.isinf(ask.profiles.times).any():
        raise ModelError("Hazards need finite times.")
    return ask.table(hazards_of(ask), {"transition": [m.name for m in ask.model.transitions]})


def hazard_ratios_over_time(
    predictor: Predictor, times: Any, covariates: Any = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """For each `transition` and `time`, the hazard with `covariates` over that with `versus`.

    It is how to read an effect on a shape, or on any parameter but a hazard's multiplier.

    Parameters
    ----------
    versus
        The values to compare with, as in `{"sex": 0}`. It is needed.
    entered
        As in `hazards`.
    """
    if options.get("versus") is None:
        raise ModelError(
            'A ratio needs two kinds of people, as in covariates={"sex": 1}, versus={"sex": 0}.'
        )
    table = hazards(predictor, times, covariates, **options)
    return table[table.pop("contrast") == "ratio"].reset_index(drop=True)


def move_summary(
    predictor: Predictor, covariates: Any = None, start: Any = 0, **options: Unpack[Options]
) -> pd.DataFrame:
    """Each `transition` in the data's unit of time: its median, were it the only move.

    That is how long after `start` half would have made the move; inf if so many never would. It
    leaves out stayers and any background hazard. Moves out of a state with phases have no row.
    """
    for name in ("changes", "average"):
        if not (options.get(name) is None or options.get(name) is False):
            raise ModelError(f"move_summary takes no {name}=. Use sojourn_quantiles.")
    ask = Prediction(predictor, np.inf, start, covariates, None, options)
    layout, people, model = ask.process().layout, ask.people, ask.model
    moves = {i: move for i, move in enumerate(model.transitions) if move.source not in model.phases}
    spent = people.start - (people.start if people.entered is None else people.entered)

    def median(rates: Rates, i: int) -> Floats:
        since, left = spent if moves[i].reset else people.start, np.full(len(people), np.log(2))
        when = np.full(len(people), np.inf)
        for h in np.flatnonzero(layout.predictor == i)[: len(moves[i].family.windows)].tolist():
            when = np.minimum(when, np.where(left > 0, rates.advance(h, since, left), np.inf))
            if np.isfinite(layout.closes[h]):
                left = left - rates.cumulative_hazards(since, since * 0 + layout.closes[h])[:, h]
        return np.asarray(when - since)

    def medians(phi: Floats) -> Amounts:
        rates = Rates.of(layout, phi, people.z)
        return Amounts.unlimited(
            np.array([median(rates, i) for i in moves]).reshape(-1, len(people)).T
        )

    names = [move.name for move in moves.values()]
    return ask.table(medians, {"transition": names, "quantity": ["median"] * len(names)}, False)


def hazards_of(ask: Prediction) -> Quantity:
    """An item for each transition, at the end."""
    process = ask.process()
    return lambda phi: Amounts.unlimited(
        process.hazards(phi, ask.people, len(ask.model.transitions))
    )
