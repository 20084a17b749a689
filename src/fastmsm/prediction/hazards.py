"""Hazards over time."""

from __future__ import annotations

from typing import Any, Unpack

import numpy as np
import pandas as pd

from fastmsm.errors import ModelError
from fastmsm.prediction.arguments import (
    NO_START,
)
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.quantities import Amounts, Quantity


def hazards(
    predictor: Predictor, times: Any, covariates: Any = None, **options: Unpack[Options]
) -> pd.DataFrame:
    """The hazard of each `transition` at each `time`. At a cut, it is the earlier rate."""
    ask = Prediction(predictor, times, NO_START, covariates, None, options)
    if np.isinf(ask.profiles.times).any():
        raise ModelError("Hazards need finite times.")
    names = [move.name for move in predictor.model.transitions]
    return ask.table(hazards_of(ask), {"transition": names})


def hazards_of(ask: Prediction) -> Quantity:
    """An item for each transition, at the end."""
    process = ask.process()
    firsts = np.unique(process.layout.predictor, return_index=True)[1]
    return lambda phi: Amounts.unlimited(
        np.add.reduceat(process.hazards(phi, ask.people), firsts, axis=1)
    )
