"""Old names, until their callers have moved."""

from functools import partial
from types import SimpleNamespace
from typing import Any

from fastmsm.prediction.hazards import hazards_of
from fastmsm.prediction.paths import paths_of
from fastmsm.prediction.predictor import Options, Prediction, Predictor
from fastmsm.prediction.probabilities import occupancy_of

__all__ = ["Basis", "Inquiry", "Options"]
Basis = Predictor


class Inquiry(Prediction):
    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.question, self.table_given = self.profiles, self.profiles.table
        self.band = self.intervals
        known = {"occupancy": occupancy_of, "paths": paths_of, "hazards": hazards_of}
        self.of = SimpleNamespace(**{name: partial(f, self) for name, f in known.items()})
