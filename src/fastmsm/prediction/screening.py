"""What a screening test looks for: its sensitivity, and the mean sojourn."""

from __future__ import annotations

import math
from typing import Any, Unpack

import numpy as np
import pandas as pd

from fastmsm._kernels.interface import Floats
from fastmsm.errors import ModelError, listing
from fastmsm.model.records.chances import reading_slots
from fastmsm.model.structure import Structure
from fastmsm.prediction import intervals
from fastmsm.prediction.expected_time import sojourn_of
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.quantities import Amounts


def screening_summary(
    predictor: Predictor,
    start: Any = 0,
    covariates: Any = None,
    *,
    state: Any = None,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """The mean sojourn time in the state that screening looks for, and the test's sensitivity.

    Both rows hold the `correlation` of the two estimates. By default, the `state` is the one
    after the first that can be misread.
    """
    model = predictor.model
    sought = _screened_state(model, state)
    ask = Prediction(predictor, math.inf, start, covariates, None, options)
    sojourn = sojourn_of(ask, [sought])
    readings = list(reading_slots(ask.parameters, sought).values())

    def quantity(phi: Floats) -> Amounts:
        chances = np.tile(np.maximum(phi[readings], 0), (len(ask.people), 1))
        return Amounts.beside([sojourn(phi), Amounts.chances(chances).items([0])])

    values = ask.intervals(quantity)._asdict()
    correlation = np.full(len(ask.people), np.nan)
    if ask.solution is not None and (known := (values["se"] > 0).all(axis=1)).any():
        correlation[known] = intervals.correlation(quantity, ask.solution, ask.replicates)[known]
    values["correlation"] = np.column_stack([correlation, correlation])
    items = {
        "quantity": ["mean sojourn time", "sensitivity"],
        "state": [model.states[sought]] * 2,
    }
    return ask.profiles.tidy(items, values, False)


def _screened_state(model: Structure, given: Any) -> int:
    misread = sorted({true for true, _ in model.misread})
    choices = [r for r in misread if r > 0] or misread
    if given is not None:
        choices = [r for r in misread if r == model.state_index(given, "state")]
    if not choices:
        raise ModelError(
            "The model gives the test no chance to miss the state, so it has no sensitivity. "
            'Add one, as in misread=["2>1"], or use sojourn().'
        )
    if len(choices) > 1:
        names = listing(model.states[r] for r in choices)
        raise ModelError(f"Several states can be misread ({names}). Choose one with state=.")
    return choices[0]
