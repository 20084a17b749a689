"""Old names, until their callers have moved."""

from types import SimpleNamespace
from typing import Any

from fastmsm.prediction.methods import PREDICTIONS, PredictingModel
from fastmsm.prediction.predictor import Predictor

Predictions: Any = PredictingModel


def with_params(method: Any) -> Any:
    return method


def GivenPredictions(model: Any, params: Any) -> Any:
    from functools import partial

    given = Predictor(model, params=params)
    bound = {name: partial(call, given) for name, call in PREDICTIONS.items()}
    return SimpleNamespace(_basis=given, _predictor=given, **bound)
